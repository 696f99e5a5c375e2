"""Turning a draft into the arguments of a LifeTable."""

from __future__ import annotations

from typing import Any

import numpy as np

from gdsurv._typing import Floats
from gdsurv._warnings import warn
from gdsurv.data._life_tables._ages import Ages, read_age, read_ages, refuse_ages
from gdsurv.data._life_tables._agreement import following
from gdsurv.data._life_tables._completion import FEW_SURVIVORS
from gdsurv.data._life_tables._draft import Column, Draft
from gdsurv.data._life_tables._measures import Measured, settle
from gdsurv.data._messages import first_few
from gdsurv.data._sheets._numbers import (
    decimal_marks,
    is_error,
    is_share,
    may_be_zero,
    read_number,
    warn_if_half_converted,
)

# A central rate above 1 before this age was multiplied by something.
_OLD_AGE = 80


def table_arguments(draft: Draft) -> dict[str, Any]:
    """Read a draft's cells as numbers, with rates as plain fractions."""
    ages = draft_ages(draft)
    measured = [Measured(h, values[ages.order]) for h, values in draft_numbers(draft)]
    found = settle(measured, draft.has_unread)
    widths = found.pop("width", None)
    columns = {name: column.values for name, column in found.items()}
    for name in ("deaths", "exposure"):
        if name in found and (scale := found[name].heading.scale or 1.0) < 1:
            columns[name] = columns[name] / scale
    for name in ("qx", "mx"):
        if name in found:
            scale = found[name].heading.scale or _implied_scale(name, columns, ages)
            if scale > 1 and name == "qx" and columns[name][-1] == np.nanmax(columns[name]) == 1:
                raise ValueError(
                    f"qx is said to be per {scale:,.0f}, but ends at 1 as a fraction does. "
                    "Correct its heading or title."
                )
            columns[name] = columns[name] / scale
    if not {"qx", "lx", "dx", "deaths"} & columns.keys():
        refuse_ages(
            (columns["mx"] > 1) & (ages.start < _OLD_AGE) & np.isfinite(ages.width),
            ages.start,
            "mx is above 1",
            "If it is per 1,000 or per 100,000, say so in its heading.",
        )
    if columns.keys() - {"lx", "Tx", "ex"}:
        _refuse_gaps(ages, widths)
    if draft.is_cut:
        _refuse_early_end(ages, columns)
    age = [draft.age[at] for at in ages.order]
    return {"age": age, **columns, "year": draft.labels.year, "sex": draft.labels.sex}


def draft_ages(draft: Draft) -> Ages:
    """Read a draft's ages, naming the row of any that is unreadable."""
    for row, cell in zip(draft.rows, draft.age, strict=True):
        if read_age(cell) is None:
            raise ValueError(
                f"The age in row {row} cannot be read ({cell!r}). Write it as in 40, '1-4' or "
                "'100+', in a cell formatted as text, or remove the row."
            )
    return read_ages(draft.age)


def draft_numbers(draft: Draft) -> list[Measured]:
    """Read a draft's columns as numbers, in the order of its rows."""
    marks = decimal_marks([column.cells for column in draft.columns], draft.delimiter)
    return [
        _numbers(column, draft.decimal or mark, draft.rows)
        for column, mark in zip(draft.columns, marks, strict=True)
    ]


def _numbers(column: Column, mark: str | None, rows: list[int]) -> Measured:
    heading, values = column.heading, np.full(len(rows), np.nan)
    for at, cell in enumerate(column.cells):
        try:
            values[at] = read_number(cell, mark)
        except ValueError as error:
            # The last width is written in many ways, and none is needed.
            if heading.measure != "width":
                raise ValueError(f"In row {rows[at]}, under {heading.text!r}, {error}") from None
    _check_cells(column)
    signed = np.array(list(map(is_share, column.cells)))
    if signed.any():
        # A cell with its own sign is a fraction already.
        values = np.where(signed, values, values / (heading.scale or 1.0))
        heading = heading._replace(scale=1.0)
    return Measured(heading, values)


def _check_cells(column: Column) -> None:
    """Point out marks that may not mean "missing", and numbers that may be spoilt."""
    heading, texts = column.heading, [cell for cell in column.cells if isinstance(cell, str)]
    # Under a rate, a dash is the usual mark for the open interval.
    is_count = heading.measure in ("deaths", "dx")
    if marks := [it for it in texts if is_error(it) or (is_count and may_be_zero(it))]:
        warn(f"Under {heading.text!r}, {first_few(sorted(set(marks)))} is read as missing.")
    stored = (cell for cell in column.cells if not isinstance(cell, str))
    warn_if_half_converted(stored, texts, f"Under {heading.text!r}")


def _implied_scale(name: str, columns: dict[str, Floats], ages: Ages) -> float:
    """Return the power of ten by which a rate exceeds what the other columns make it."""
    with np.errstate(all="ignore"):
        if "lx" in columns:
            hazard = np.log(columns["lx"] / following(columns["lx"]))
        elif "deaths" in columns:
            hazard = ages.width * columns["deaths"] / columns["exposure"]
        elif name == "mx" and "qx" in columns:
            hazard = -np.log1p(-columns["qx"])
        else:
            return 1.0
        ratios = columns[name] / (-np.expm1(-hazard) if name == "qx" else hazard / ages.width)
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    power = np.log10(np.median(ratios)) if len(ratios) else 0.0
    return float(10 ** np.round(power)) if power > 1.9 and abs(power - round(power)) < 0.1 else 1.0


def _refuse_early_end(ages: Ages, columns: dict[str, Floats]) -> None:
    """Refuse rates that stop while many live, as those of a cohort that is not yet extinct."""
    if {"ex", "Tx"} & columns.keys():
        return
    width = np.append(ages.width[:-1], ages.last_width)
    with np.errstate(all="ignore"):
        if "qx" in columns:
            alive = np.nanprod(1 - columns["qx"])
        elif "lx" in columns:
            alive = columns["lx"][-1] / columns["lx"][0]
        elif "dx" in columns:
            return
        else:
            rate = columns["mx"] if "mx" in columns else columns["deaths"] / columns["exposure"]
            alive = np.exp(-np.nansum(rate * width))
    if alive > FEW_SURVIVORS:
        raise ValueError(
            f"The values stop at age {ages.start[-1]:g}, when {alive:.0%} are still alive. Fill in "
            "the rest or, to end the table there, remove the later rows."
        )


def _refuse_gaps(ages: Ages, widths: Measured | None) -> None:
    """Refuse a lost row, which would otherwise only widen the interval before it."""
    width = np.round(ages.width[:-1], 9)
    # A column n may be a count of people, which no width would match.
    if widths and np.mean(stated := np.isclose(widths.values[:-1], width)) > 0.5:
        faulty = ~stated & np.isfinite(widths.values[:-1])
    else:
        # Intervals may widen with age, but one wider than the next has swallowed a row.
        faulty = width > following(width)
        if len(width) > 3:
            faulty[-1] = width[-1] > width[-2] == width[-3] and ages.start[-2] >= 5
        faulty &= ~ages.bounded[:-1]
    refuse_ages(
        faulty,
        ages.start,
        "A row seems to be missing after the one",
        "Add it or, if the interval is meant to be so wide, give every width in a column n.",
    )
