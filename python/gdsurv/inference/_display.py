"""Tables of estimates for people to read, in a terminal or a notebook."""

from __future__ import annotations

from typing import Any

import pandas as pd

# Significant digits, since one column holds parameters of very different sizes.
_FIGURE = "{:.5g}".format


class Readable(pd.DataFrame):
    """A frame that prints whole, with blanks for NaN. Anything made from it is a plain one."""

    def __repr__(self) -> str:
        return super().__repr__() if self.empty else as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    def copy(self, deep: bool = True) -> Readable:  # type: ignore[misc]
        return Readable(super().copy(deep))

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A pickle must open without this private class.
        return pd.DataFrame, (pd.DataFrame(self),)


def as_text(table: pd.DataFrame, *, index: bool = True, col_space: int = 11) -> str:
    """Lay out the columns that hold anything, with any notes after them."""
    figures = _filled(table).drop(columns="note", errors="ignore").rename_axis(None)
    lines = figures.to_string(
        float_format=_FIGURE, na_rep="", col_space=col_space, index=index
    ).splitlines()
    notes = [""] * (len(lines) - len(table)) + list(table.get("note", [""] * len(table)))
    return "\n".join(f"{line}  {note}".rstrip() for line, note in zip(lines, notes, strict=True))


def as_html(table: pd.DataFrame, *, index: bool = True) -> str:
    """Return the same as an HTML table, with all text escaped."""
    shown = _filled(table).rename_axis(None)
    return shown.to_html(float_format=_FIGURE, na_rep="", index=index, border=0)


def _filled(table: pd.DataFrame) -> pd.DataFrame:
    return table.loc[:, (table.notna() & table.ne("")).any() | (table.columns == table.columns[0])]
