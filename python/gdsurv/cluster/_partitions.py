"""A Dask frame with its outcomes, as one table on the workers."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gdsurv._typing import Table
from gdsurv.cluster._regrouping import regrouped
from gdsurv.cluster._spread import Spread
from gdsurv.cluster._workers import Held
from gdsurv.data._columns import Columns, is_dask
from gdsurv.data._messages import ROWS_A_PARTITION, first_few
from gdsurv.data._parts import Result

_OPTIONAL = ("entry", "lower")
# Before the names of columns that join X's, so that they cannot clash.
_OURS = "\x1fgdsurv:"
SUBJECT = f"{_OURS}subject"


class Piece(NamedTuple):
    """One partition, as the arguments of a fit on one machine."""

    X: pd.DataFrame
    y: NDArray[np.void]
    entry: Any = None
    sample_weight: Any = None
    subject: Any = None


@dataclass(frozen=True, eq=False)
class Layout:
    """Which of the joined columns are which."""

    columns: list[Hashable]
    fields: list[str]
    numbers: Mapping[str, Any]
    """Arguments that are the same for every row."""

    def split(self, frame: pd.DataFrame) -> Piece:
        """Undo the join."""
        frame = frame.reset_index(drop=True)
        fields = {name: frame[f"{_OURS}y:{name}"].to_numpy() for name in self.fields}
        y = np.empty(len(frame), [(name, values.dtype) for name, values in fields.items()])
        for name, values in fields.items():
            y[name] = values
        own = {name: frame[_OURS + name] for name in Piece._fields if _OURS + name in frame}
        beside = {name: column.rename(None) for name, column in own.items()}
        return Piece(frame[self.columns], y, **beside, **self.numbers)


@dataclass(frozen=True, eq=False)
class Partitions:
    """Each frame's index holds its rows' places in the user's frame."""

    header: Columns
    """X without rows."""
    layout: Layout
    client: Any
    frames: list[Any]

    def by_subject(self, column: Hashable) -> Partitions:
        """Return them with all rows of each subject in one partition."""
        return replace(self, frames=regrouped(self.client, self.frames, column))

    @cached_property
    def _filled(self) -> Spread[pd.DataFrame]:
        return Spread.made(self.client, _held, dict(enumerate(self.frames))).filled()

    def read(self, function: Callable[[Piece], Result]) -> Spread[Result]:
        """Apply a function to each partition that has rows, and keep the results there."""
        split = self.layout.split
        return self._filled.map(lambda frame: function(split(frame)), by_row=True)

    def summarise(self, function: Callable[[Piece], Result]) -> list[Result]:
        """Likewise, but return the results."""
        split = self.layout.split
        return self._filled.each(lambda frame: function(split(frame)))


def _held(frame: pd.DataFrame) -> Held:
    return Held(frame, frame.index)


def open_partitions(
    X: Table, y: Any, arguments: Mapping[str, Any], wanted: Collection[Hashable] | None = None
) -> Partitions:
    """Join X, y and the `arguments` that have a value for each row.

    X keeps its `wanted` columns, or by default all that y and the arguments do not name.
    """
    client = _client()
    import dask
    import dask.dataframe as dd

    if not (X is None or isinstance(X, dd.DataFrame)):
        raise ValueError(
            f"On a cluster, X must be a Dask DataFrame or None, not a {type(X).__name__}. For one "
            "column use frame[[name]]."
        )
    names = Columns(pd.DataFrame(columns=[] if X is None else X.columns))
    taken: list[Hashable] = []

    def column(name: Hashable) -> Any:
        taken.append(names.names[names.position(name)])
        return cast(Any, X)[name]

    fields = _read_fields(y, column)
    series = {f"{_OURS}y:{name}": values for name, values in fields.items()}
    numbers = {}
    for name, value in arguments.items():
        if isinstance(value, str | dd.Series):
            series[_OURS + name] = column(value) if isinstance(value, str) else value
        elif value is None or (np.isscalar(value) and name != "subject"):
            numbers[name] = value
        else:
            raise ValueError(
                f"Beside a Dask frame, {name} must be a Dask Series or the name of a column of X, "
                f"not a {type(value).__name__}."
            )
    shown = [name for name in names.names if wanted is not None or name not in taken]
    kept = [name for name in shown if wanted is None or name in wanted]
    series |= {name: column(name) for name in kept}  # type: ignore[misc]
    if len(counts := {values.npartitions for values in series.values()}) > 1:
        raise ValueError(
            f"X, y and any other columns have {first_few(sorted(counts))} partitions, but must be "
            "partitioned alike. Take them all from one Dask frame."
        )
    # Tuning would merge small files, so that messages could not name the user's partitions.
    with dask.config.set({"optimization.tune.active": False}):
        joined = dd.map_partitions(  # type: ignore[no-untyped-call]
            _Join(list(series)), *series.values(), meta=pd.DataFrame(), enforce_metadata=False
        )
        frames = client.compute(joined.to_delayed())
    header = Columns(pd.DataFrame(columns=shown))
    return Partitions(header, Layout(kept, list(fields), numbers), client, frames)


def _client() -> Any:
    try:
        from distributed import get_client

        return get_client()
    except (ImportError, ValueError):
        raise ValueError(
            "A Dask frame is fitted on a cluster, but there is none. With gdsurv's 'dask' extra, "
            "start one by dask.distributed.Client(); or pass frame.compute() if it fits in memory."
        ) from None


def _read_fields(y: Any, column: Callable[[Hashable], Any]) -> dict[str, Any]:
    """Return y's columns by name."""
    is_frame = is_dask(y) and hasattr(y, "columns")
    is_named = isinstance(y, list | tuple) and len(y) < 5 and all(isinstance(n, str) for n in y)
    names = list(y.columns if is_frame else y if is_named else ())
    if len(set(names)) < max(len(names), 2) or not set(names[2:]) <= set(_OPTIONAL):
        found = f"columns {first_few(names)}" if names else f"type {type(y).__name__}"
        raise ValueError(
            "On a cluster, y must be a Dask frame of event, time and optionally a column named "
            f"'entry', or a list of such columns of X, but has {found}. Give any other column of "
            "entry times as entry=."
        )
    return {str(name): y[name] if is_frame else column(name) for name in names}


@dataclass(frozen=True, eq=False)
class _Join:
    names: list[Any]

    def __call__(self, *columns: pd.Series[Any], partition_info: Any = None) -> pd.DataFrame:
        number, index = partition_info["number"], columns[0].index
        if not all(column.index.equals(index) for column in columns):
            raise ValueError(
                f"X, y and any other columns differ in their index in partition {number}, so their "
                "rows may not match. Take them all from one Dask frame."
            )
        places = pd.RangeIndex(len(index)) + number * ROWS_A_PARTITION
        placed = (column.set_axis(places) for column in columns)
        return pd.DataFrame(dict(zip(self.names, placed, strict=True)), places, copy=False)
