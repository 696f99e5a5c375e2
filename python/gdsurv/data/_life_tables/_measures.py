"""Settling by their values which measures a table's columns are, where headings leave doubt."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._life_tables._headings import Heading

RATES = frozenset({"qx", "mx", "lx", "dx"})
# No life expectancy in years is longer, so a larger Ex is an exposure.
_LONGEST_LIFE = 150


class Measured(NamedTuple):
    """A column's heading and its numbers, in order of age."""

    heading: Heading
    values: Floats


def settle(columns: Sequence[Measured], has_unread: bool) -> dict[str, Measured]:
    """Return one column for each of LifeTable's arguments that the table gives."""
    columns = _without_commutation([c for c in columns if not np.isnan(c.values).all()])
    names = [column.heading.measure or "" for column in columns]
    _settle_survivors(columns, names)
    _settle_counts(columns, names, has_unread)
    found: dict[str, Measured] = {}
    for name in dict.fromkeys(names):
        rivals = [column for column, other in zip(columns, names, strict=True) if other == name]
        best, *others = sorted(rivals, key=_precedence)
        for other in others:
            same = np.array_equal(other.values, best.values, equal_nan=True)
            if _precedence(other) == _precedence(best) and not same:
                raise ValueError(
                    f"The columns {best.heading.text!r} and {other.heading.text!r} both give "
                    f"{name}. Keep one, or head them with their sexes or years."
                )
        found[name] = best
    _settle_stand_ins(found)
    return found


def _precedence(column: Measured) -> tuple[bool, bool]:
    """Put a symbol before words, and a symbol alone before one with words beside it."""
    return not column.heading.letter, bool(column.heading.letter and column.heading.rest)


def _is_radix(value: float) -> bool:
    return bool(value > 0 and abs(np.log10(value) - np.round(np.log10(value))) < 2e-4)


def _without_commutation(columns: list[Measured]) -> list[Measured]:
    """Drop an actuary's Dx, Nx, Mx and ax, known by Nx being the sum of Dx."""
    letters = [column.heading.letter.lower() for column in columns]
    if "n" in letters and len(sums := columns[letters.index("n")].values) > 1:
        for at, column in enumerate(columns):
            if letters[at] == "d" and np.isclose(sums[0] - sums[1], column.values[0], rtol=1e-3):
                return [
                    other
                    for letter, other in zip(letters, columns, strict=True)
                    if other is not column and letter not in ("n", "a")
                    if not (letter == "m" and other.values[0] > column.values[0] / 100)
                ]
    return columns


def _settle_survivors(columns: Sequence[Measured], names: list[str]) -> None:
    """Tell lx from Lx in a header that has lost its case."""
    either = [at for at, column in enumerate(columns) if column.heading.letter in ("l", "L")]
    letters = [column.heading.letter for column in columns if column.heading.letter]
    if len(either) == 2 and len({columns[at].heading.text for at in either}) == 1:
        # Tables print lx first. Were it the other way round, the two would contradict each other.
        names[either[0]], names[either[1]] = "lx", "Lx"
    elif len(either) == 1 and "lx" not in names:
        flattened = len(letters) > 1 and "".join(letters).isupper()
        if flattened or _is_radix(columns[either[0]].values[0]):
            names[either[0]] = "lx"


def _settle_counts(columns: Sequence[Measured], names: list[str], has_unread: bool) -> None:
    """Tell a population's deaths and exposure from a life table's dx, ex and Lx."""
    has_deaths = "deaths" in names or any(column.heading.letter == "D" for column in columns)
    for at, (heading, values) in enumerate(columns):
        long = heading.letter in ("E", "e") and np.nanmax(values) > _LONGEST_LIFE
        lived = names[at] == "Lx" and not heading.letter and "lx" not in names
        is_population = names[at] == "px" and heading.letter == "P" and np.nanmax(values) > 1
        if (long and (has_deaths or "lx" not in names)) or (
            has_deaths and (lived or names[at] == "Nx" or is_population) and "exposure" not in names
        ):
            names[at] = "exposure"
    if "exposure" not in names and not {"lx", "qx", "mx"} & set(names):
        for at, (heading, values) in enumerate(columns):
            # Beside a column that may be an exposure, a total that is no radix is of real deaths.
            is_doubtful = heading.letter == "D" or has_unread or "px" in names or "Nx" in names
            if names[at] == "dx" and is_doubtful and not _is_radix(np.nansum(values)):
                names[at] = "deaths"
    if "exposure" in names and "deaths" not in names:
        dying = [at for at, name in enumerate(names) if name == "dx"]
        capitals = [at for at in dying if columns[at].heading.letter == "D"]
        if "lx" not in names or len(dying) > 1:
            for at in (capitals or dying)[:1]:
                names[at] = "deaths"


def _settle_stand_ins(found: dict[str, Measured]) -> None:
    """Use px, a vague "rate" or deaths without exposure only where their meaning is sure."""
    found.pop("Nx", None)
    survival, rate = found.pop("px", None), found.pop("rate", None)
    if "deaths" in found and "exposure" in found:
        return
    deaths = found.pop("deaths", None)
    found.pop("exposure", None)
    if deaths and ({"lx", "qx"} & found.keys() or _is_radix(np.nansum(deaths.values))):
        found.setdefault("dx", deaths)
    if RATES & found.keys():
        return
    if survival:
        certain = survival.heading.scale or 1.0
        found["qx"] = Measured(survival.heading, np.round(certain - survival.values, 15))
    elif rate and rate.values[-1] == (rate.heading.scale or 1.0) == np.nanmax(rate.values):
        found["qx"] = rate
    elif rate:
        raise ValueError(
            f"{rate.heading.text!r} may be a probability of dying or a central rate. "
            "Head the column qx or mx."
        )
    elif deaths:
        raise ValueError(
            "It has deaths but no exposure. Head a column 'exposure', or give its file as "
            "exposures=. If these are a life table's deaths, head them dx, with no other column."
        )
    else:
        raise ValueError("No column with values gives qx, mx, lx, dx, or deaths with exposure.")
