"""A grid of cells."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import TypeAlias

import pandas as pd

from gdsurv.data._sheets._limits import check_shape

# A number only where the source stored one. An empty cell is "".
Cell: TypeAlias = str | float
# What heads a row that sums up the others.
TOTAL = (
    r"(?:grand |sub[- ]?)?(?:tot(?:als?|ale|aal|alt|aux)(?: g.n.ral| complessivo| geral)?"
    r"|eindtotaal|sums?|summe|somme|suma|soma|insgesamt|gesamt(?:ergebnis|summe)?|zusammen"
    r"|mean|average|median|mittelwert|moyenne)"
)


class Share(float):
    """A stored fraction that is shown as a percentage, so no heading's unit applies to it."""


@dataclass(frozen=True)
class Sheet:
    """Rows of equal length, empty ones included, so that they keep their numbers."""

    rows: list[list[Cell]]
    name: str = ""
    # What the rows were split at, if they were text.
    delimiter: str | None = None
    # The number by which a user knows the first row.
    first_row: int = 1


def padded(rows: Iterable[list[Cell]]) -> list[list[Cell]]:
    """Make rows as long as the longest, not counting empty cells at its end."""
    kept, width = [], 0
    for row in rows:
        while row and row[-1] == "":
            row.pop()
        width = max(width, len(row))
        kept.append(row)
        check_shape(len(kept), width, is_sheet=True)
    return [row + [""] * (width - len(row)) for row in kept]


def as_cell(value: object) -> Cell:
    """Reduce a stored value to a number or text. Dates become ISO text."""
    if isinstance(value, str):
        return value.strip()
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    if isinstance(value, pd.Interval):
        return f"{value.left:g}-{value.right:g}"
    return str(value)


def as_text(cell: Cell) -> str:
    """Return a cell as a spreadsheet would show it."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"
