"""What `fit` and `predict` both do to a file's columns."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from gdsurv._typing import Floats
from gdsurv.data._columns import Columns, as_numbers
from gdsurv.data._messages import refuse_rows


def take_logarithms(
    table: pd.DataFrame, names: Collection[str], used: Collection[Hashable]
) -> None:
    """Replace columns by their logarithms. Each must be among those `used` by the model."""
    for name in dict.fromkeys(names):
        if name not in used:
            raise ValueError(f"--log names {name!r}, which is neither a marker nor a covariate.")
        values = as_numbers(Columns(table)[name], f"Column {name!r}", allow_missing=True)
        refuse_rows(
            values <= 0,
            f"Column {name!r} is zero or negative, and so has no logarithm,",
            "Correct those values, or leave out --log.",
        )
        table[name] = np.log(values)


def read_times(
    table: pd.DataFrame, name: Hashable, divisor: float, *, allow_missing: bool = False
) -> Floats:
    """Read a column of times in the model's unit."""
    if not 0 < divisor < np.inf:
        raise ValueError(f"--time-divisor must be positive, not {divisor:g}.")
    return (
        as_numbers(Columns(table)[name], f"Column {name!r}", allow_missing=allow_missing) / divisor
    )
