"""A table as it was found, before its cells are read as numbers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from gdsurv.data._life_tables._headings import Heading
from gdsurv.data._life_tables._titles import Labels
from gdsurv.data._sheets._sheet import Cell


class Column(NamedTuple):
    """A heading that names a measure, and one cell for each age."""

    heading: Heading
    cells: list[Cell]


@dataclass(frozen=True)
class Draft:
    """One table's cells. Only the drafts that are asked for are checked and built."""

    labels: Labels
    age: list[Cell]
    # The number by which the user knows each row.
    rows: list[int]
    columns: list[Column]
    sheet: str = ""
    delimiter: str | None = None
    # Whether it has a column of numbers whose heading is not understood.
    has_unread: bool = False
    # Whether its values stop before the ages do.
    is_cut: bool = False
    # The decimal mark, if the caller has stated it.
    decimal: str | None = None

    @property
    def measures(self) -> set[str | None]:
        """Return what the headings name."""
        return {column.heading.measure for column in self.columns}

    @property
    def place(self) -> str:
        """Say where the table starts, for a user who must tell it from another."""
        sheet = f"sheet {self.sheet!r}" if self.sheet else ""
        return ", ".join(filter(None, (self.labels.other, sheet, f"row {self.rows[0]}")))
