"""A pandas or polars frame as a sheet."""

from __future__ import annotations

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from gdsurv._typing import Table
from gdsurv.data._columns import Columns
from gdsurv.data._sheets._sheet import Sheet, as_cell, padded


def widened(column: pd.Series[Any]) -> pd.Series[Any]:
    """Make doubles of float32 by way of text, so that they keep their digits and gain no others."""
    if column.dtype != np.float32:
        return column
    values, codes = np.unique(column.to_numpy(), return_inverse=True)
    return pd.Series(values.astype(str).astype(float)[codes])


def with_named_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Make columns of an index's named levels, and drop the others."""
    named = [name for name in frame.index.names if name and name not in frame.columns]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)


def frame_as_sheet(frame: Table) -> Sheet:
    """Lay out a frame's names above its values. A named index counts among the columns."""
    if not isinstance(frame, pd.DataFrame):
        if not isinstance(nw.from_native(frame, pass_through=True), nw.DataFrame):
            raise ValueError(
                f"frame must be a pandas or polars DataFrame, not {type(frame).__name__}."
            )
        table = Columns(frame)
        frame = pd.DataFrame({name: table[name] for name in table.names})
    frame = with_named_index(frame)
    header = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    columns = [widened(column) for _, column in frame.items()]
    rows = [*header, *zip(*columns, strict=True)]
    return Sheet(padded([as_cell(value) for value in row] for row in rows), first_row=-len(header))
