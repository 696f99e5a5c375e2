"""A pandas or polars frame as a sheet."""

from __future__ import annotations

import narwhals as nw
import numpy as np
import pandas as pd

from gdsurv._typing import Table
from gdsurv.data._columns import Columns
from gdsurv.data._sheets._sheet import Sheet, as_cell, padded


def frame_as_sheet(frame: Table) -> Sheet:
    """Lay out a frame's names above its values. A named index counts among the columns."""
    if not isinstance(frame, pd.DataFrame):
        if not isinstance(nw.from_native(frame, pass_through=True), nw.DataFrame):
            raise ValueError(
                f"frame must be a pandas or polars DataFrame, not {type(frame).__name__}."
            )
        table = Columns(frame)
        frame = pd.DataFrame({name: table[name] for name in table.names})
    if named := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(named)
    header = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    # By way of text, a float32 keeps the digits that it was given and gains no others.
    columns = [
        column.to_numpy().astype(str).astype(float) if column.dtype == np.float32 else column
        for _, column in frame.items()
    ]
    rows = [*header, *zip(*columns, strict=True)]
    return Sheet(padded([as_cell(value) for value in row] for row in rows), first_row=-len(header))
