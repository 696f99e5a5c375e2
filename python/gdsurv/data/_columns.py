"""Any table or column as pandas Series, and those as numbers."""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, cast

import narwhals as nw
import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.utils.validation import validate_data

from gdsurv._typing import Floats, Integers, Table
from gdsurv.data._blocks import copied, repeated, rowwise
from gdsurv.data._messages import first_few, refuse_rows


def is_dask(*values: Any) -> bool:
    """Say whether any is a Dask frame, column or array, without importing Dask."""
    return any(type(value).__module__.startswith(("dask.", "dask_expr.")) for value in values)


def refuse_dask(values: Any, name: str) -> None:
    """Raise in place of quietly bringing a cluster's data to this machine."""
    if is_dask(values):
        raise ValueError(
            f"{name} is a Dask collection, which this cannot take. The joint, latent and "
            "parametric estimators take a Dask frame in fit, log_likelihood, profile and contour, "
            "with a list of its columns as y. Predict with frame.map_partitions, and give anything "
            "else a part that fits in memory, by compute()."
        )


def as_series(values: Any, name: str) -> pd.Series[Any]:
    """View one column, from any library, as a Series. The data is never changed."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values, copy=False)
    if not isinstance(values, np.ndarray):
        refuse_dask(values, name)
        values = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(values, nw.Series):
        if isinstance(values.dtype, nw.Enum):
            return pd.Series(pd.Categorical(values.to_numpy(), list(values.dtype.categories)))
        if values.dtype == nw.Categorical:
            return pd.Series(pd.Categorical(values.cast(nw.String).to_numpy()))
        values = values.to_numpy()
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    array = np.asarray(values)
    if array.ndim != 1:
        raise ValueError(f"{name} must be one column of values, but has shape {array.shape}.")
    if array.dtype.kind == "S":
        array = array.astype(str)
    return pd.Series(array.astype(array.dtype.newbyteorder("="), copy=False), copy=False)


class Columns:
    """A user's table, read one column at a time, so that unused columns cost nothing."""

    def __init__(self, table: Table) -> None:
        refuse_dask(table, "The table")
        if scipy.sparse.issparse(table):
            table = cast(Any, table).toarray()
        elif isinstance(table, Mapping) or getattr(getattr(table, "dtype", 0), "names", None):
            table = pd.DataFrame(table)
        elif not isinstance(table, pd.DataFrame | np.ndarray):
            table = nw.from_native(table, eager_only=True, pass_through=True)
        if isinstance(table, pd.DataFrame | nw.DataFrame):
            self.names: list[Hashable] = list(table.columns)
        else:
            table = table if isinstance(table, np.ma.MaskedArray) else np.asarray(table)
            if table.ndim != 2:
                raise ValueError(
                    f"X must be a table with rows and columns, but has shape {table.shape}. "
                    "Reshape your data: for a single column use X.reshape(-1, 1) or frame[[name]]."
                )
            self.names = list(range(table.shape[1]))
        self._table = table
        self.n_rows = len(table)

    def header(self) -> pd.DataFrame | Floats:
        """Return a stand-in from which scikit-learn reads the columns' names and number."""
        row = np.empty((1, len(self.names)))
        return row if isinstance(self._table, np.ndarray) else pd.DataFrame(row, columns=self.names)

    def introduce(self, estimator: Any, *, reset: bool = True) -> None:
        """Set an estimator's `n_features_in_` and `feature_names_in_`, or else check them."""
        is_named = bool(self.names) and all(type(name) is str for name in self.names)
        is_plain = isinstance(self._table, np.ndarray)
        if not (reset and (is_plain or (is_named and len(set(self.names)) == len(self.names)))):
            validate_data(estimator, self.header(), skip_check_array=True, reset=reset)
            return
        # The same as that does, in a twentieth of the time.
        estimator.n_features_in_ = len(self.names)
        vars(estimator).pop("feature_names_in_", None)
        if is_named:
            estimator.feature_names_in_ = np.array(self.names, dtype=object)

    def position(self, name: Hashable) -> int:
        """Find a column, or raise."""
        if self.names.count(name) != 1:
            fault = "more than one column" if name in self.names else "no column"
            raise ValueError(
                f"The table has {fault} named {name!r}; "
                f"its columns are {first_few(self.names, 30)}."
            )
        return self.names.index(name)

    def __getitem__(self, name: Hashable) -> pd.Series[Any]:
        at = self.position(name)
        column = self._table[:, at] if isinstance(self._table, np.ndarray) else self._table[name]
        return as_series(column.to_native() if isinstance(column, nw.Series) else column, str(name))

    def take(self, rows: Integers, names: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """Return a copy of some rows, of all columns or of those named."""
        columns = {
            name: self[name].take(rows).array for name in (self.names if names is None else names)
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)))


def as_frame(table: Table) -> pd.DataFrame:
    """Return a copy of any table as a pandas frame. One that is so already keeps its index."""
    columns = Columns(table)
    if isinstance(table, pd.DataFrame):
        for name in table.columns[table.columns.duplicated()]:
            columns.position(name)
        return table.copy()
    return columns.take(np.arange(columns.n_rows))


def as_numbers(values: Any, name: str, *, allow_missing: bool = False) -> Floats:
    """Read a column as finite doubles, or NaN where allowed. `name` opens any error."""
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype == np.float64:
        # A Series costs more than the rest of reading a short column.
        result: Floats = values.view()
        result.flags.writeable = False
    else:
        result = _as_doubles(as_series(values, name), name)
    if not rowwise(np.isfinite, result).all():
        refuse_rows(
            rowwise(np.isinf, result), f"{name} is infinite", "Correct or remove those rows."
        )
        if not allow_missing:
            refuse_rows(
                np.isnan(result), f"{name} is missing", "Fill in each NaN, or remove those rows."
            )
    return result


def _as_doubles(series: pd.Series[Any], name: str) -> Floats:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        values = np.asarray(series)
        return values if values.dtype == np.float64 else copied(values)
    if series.dtype.kind in "mMc":
        aside = "Complex data not supported. " * (series.dtype.kind == "c")
        raise ValueError(
            f"{name} has type {series.dtype}. {aside}Convert it to real numbers first."
        )
    if series.dtype.kind not in "biuf":
        parsed = pd.to_numeric(series.astype(object), errors="coerce")
        unreadable = (parsed.isna() & series.notna()).to_numpy()
        examples = first_few(series[unreadable].unique().tolist())
        refuse_rows(unreadable, f"{name} is not a number ({examples})", "Correct those values.")
        series = parsed
    return series.to_numpy(dtype=np.float64, na_value=np.nan)


def one_per_row(values: Any, name: str, n_rows: int) -> Floats:
    """Read a number or a column as `n_rows` finite doubles, broadcast if it is one number."""
    if np.isscalar(values) or getattr(values, "ndim", None) == 0:
        return repeated(as_number(values, name), n_rows)
    result = as_numbers(values, name)
    if len(result) != n_rows:
        raise ValueError(f"{name} has {len(result):,} values, but there are {n_rows:,} rows.")
    return result


def as_number(value: Any, name: str) -> float:
    """Read one finite real number; an array that holds just one will do."""
    if isinstance(value, np.ndarray | list | tuple) and np.size(value) == 1:
        value = np.ravel(value)[0]
    if not isinstance(value, float | int | numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be one finite number, not {value!r}.")
    return float(value)


def as_count(value: Any, name: str) -> int:
    """Read a positive whole number, which may be written as 1e6."""
    number = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if not isinstance(number, numbers.Real) or not 1 <= float(number) < np.inf or float(number) % 1:
        raise ValueError(f"{name} must be a positive whole number, not {value!r}.")
    return int(float(number))


def as_list(columns: Any) -> list[Hashable]:
    """Read no name of a column, one, or several."""
    if columns is None:
        return []
    return [columns] if np.isscalar(columns) else list(columns)


def as_times(values: Any, name: str = "times") -> Floats:
    """Read one or several points in time, none of them negative."""
    times = as_numbers(np.ravel(values) if np.ndim(values) == 0 else values, name)
    refuse_negative(times, name, "Measure time from a point before all of them.")
    return times


def refuse_negative(values: Floats, name: str, remedy: str) -> None:
    """Raise if any is below zero."""
    refuse_rows(rowwise(lambda own: own < 0, values), f"{name} is negative", remedy)


def as_time_array(values: Any, name: str) -> Floats:
    """Read points in time of any shape, and keep that shape."""
    flat = values if np.ndim(values) == 1 else np.ravel(values)
    return as_times(flat, name).reshape(np.shape(values))


def as_levels(values: Any) -> Floats:
    """Read one or several probabilities."""
    levels = as_numbers(np.ravel(values) if np.ndim(values) == 0 else values, "levels")
    if ((levels < 0) | (levels > 1)).any():
        raise ValueError(f"levels must lie from 0 to 1, such as 0.5, not be {first_few(levels)}.")
    return levels


def as_array(value: Any, name: str, shape: tuple[int, ...], *, allow_nan: bool = False) -> Floats:
    """Read finite numbers of one shape, as a read-only copy. A plain 0 stands for all zeros."""
    try:
        array = np.array(value)
        if array.dtype.kind not in ("biufO" if allow_nan else "biuf"):
            raise ValueError
        array = array.astype(float)
    except (TypeError, ValueError):
        array = np.array(np.inf)
    size = int(np.prod(shape))
    if not (np.isfinite(array) | (allow_nan & np.isnan(array))).all():
        wanted = "be one finite number" if size == 1 else "hold finite numbers"
        raise ValueError(f"{name} must {wanted}, not {value!r}.")
    if array.ndim == 0 and (array == 0 or np.isnan(array)):
        array = np.full(shape, array)
    if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        wanted = "be one number" if size == 1 else f"have shape {shape}"
        found = f"has shape {array.shape}" if array.ndim else "is one number"
        raise ValueError(f"The shapes disagree: {name} must {wanted} here, but {found}.")
    array = array.reshape(shape)
    array.flags.writeable = False
    return array
