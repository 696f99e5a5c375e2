"""Picking tables by year and sex."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from gdsurv.data._life_tables._draft import Draft
from gdsurv.data._life_tables._labels import as_sex, as_year
from gdsurv.data._life_tables._measures import RATES
from gdsurv.data._messages import first_few

_NO_TABLE = (
    "No life table was found. It needs a header with a column of ages, such as 'age' or 'x', and "
    "one of qx, mx, lx, dx, or deaths with exposure. If the columns are sexes or years, name the "
    "measure in a title."
)
_READERS: dict[str, Callable[[object], Any]] = {"year": as_year, "sex": as_sex}


def with_rates(drafts: Sequence[Draft]) -> list[Draft]:
    """Keep the tables that could give death rates, and refuse if there is none."""
    usable = [draft for draft in drafts if draft.measures & {*RATES, "deaths", "rate", "px", "Lx"}]
    if not usable:
        found = sorted({str(name) for draft in drafts for name in draft.measures} - {"width"})
        raise ValueError(_NO_TABLE + (f" It has only {', '.join(found)}." if found else ""))
    return usable


def choose_all(drafts: Sequence[Draft], year: object, sex: object) -> list[Draft]:
    """Return the tables of the given years and sexes, in the file's order. All must be there."""
    wanted: dict[str, list[Any]] = {}
    for name, given in (("year", year), ("sex", sex)):
        if given is None:
            continue
        items = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        wanted[name] = list(dict.fromkeys(map(_READERS[name], items)))
        if not wanted[name]:
            raise ValueError(f"{name} is empty. Name at least one, or pass None for all.")
        if not _choices(drafts, name) and len(wanted[name]) == 1:
            # Where the file is silent, the caller's word labels the table.
            label = {name: wanted[name][0]}
            drafts = [replace(draft, labels=draft.labels._replace(**label)) for draft in drafts]
    keys = [tuple(getattr(draft.labels, name) for name in wanted) for draft in drafts]
    combinations = list(product(*wanted.values()))
    for combination in combinations:
        if combination not in keys:
            asked = " and ".join(f"{n}={v!r}" for n, v in zip(wanted, combination, strict=True))
            raise ValueError(f"There is no table for {asked}. It has {_offer(drafts, wanted)}.")
    return [draft for draft, key in zip(drafts, keys, strict=True) if key in combinations]


def choose_one(drafts: Sequence[Draft], year: object, sex: object) -> Draft:
    """Return the one table of a year and a sex, or list the choices."""
    for name, given in (("year", year), ("sex", sex)):
        if given is not None:
            _READERS[name](given)
    chosen = choose_all(drafts, year, sex)
    if len(chosen) == 1:
        return chosen[0]
    if open_choices := [name for name in _READERS if len(_choices(chosen, name)) > 1]:
        raise ValueError(
            f"It holds {len(chosen):,} tables. Choose from {_offer(chosen, open_choices)}."
        )
    raise ValueError(
        f"It holds {len(chosen):,} tables that year and sex do not tell apart: "
        f"{first_few([draft.place for draft in chosen])}. Keep one, name its sheet "
        "(--sheet), or use read_life_tables."
    )


def _choices(drafts: Sequence[Draft], name: str) -> list[Any]:
    return sorted({getattr(draft.labels, name) for draft in drafts} - {None}, key=str)


def _offer(drafts: Sequence[Draft], names: Iterable[str]) -> str:
    return "; ".join(f"{name} {_listed(_choices(drafts, name))}" for name in names)


def _listed(choices: list[Any]) -> str:
    """List every choice, with a long run of years by its ends."""
    runs: list[list[Any]] = []
    for choice in choices:
        if runs and isinstance(choice, int) and runs[-1][-1] == choice - 1:
            runs[-1].append(choice)
        else:
            runs.append([choice])
    parts = [
        f"{run[0]} to {run[-1]}" if len(run) > 12 else ", ".join(map(repr, run)) for run in runs
    ]
    return ", ".join(parts) or "unstated"
