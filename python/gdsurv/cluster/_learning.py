"""What a fit must know of the whole table before it can read any partition."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gdsurv.cluster._partitions import Partitions, Piece
from gdsurv.data._columns import Columns, as_numbers
from gdsurv.data._covariates import MOST_LEVELS, Encoder, Feature
from gdsurv.data._outcomes import read_weights
from gdsurv.data._summaries import Summary


def specimen(
    partitions: Partitions, covariates: Sequence[Hashable], groups: Sequence[Hashable] = ()
) -> Columns:
    """Return a small table with the categories of the whole, and zeros in place of numbers.

    In the columns of `groups`, numbers are categories too.
    """
    present = partitions.layout.columns
    wanted = {name: name in groups for name in present if name in groups or name in covariates}
    found = partitions.summarise(partial(_categories, wanted)) if wanted else []
    columns = {name: _united([own[name] for own in found]) for name in wanted}
    n_rows = max(map(len, columns.values()), default=1)
    return Columns(
        pd.DataFrame(
            {
                name: columns[name].array.take(np.arange(n_rows) % len(columns[name]))
                if name in columns
                else np.zeros(n_rows)
                for name in partitions.header.names
            },
            pd.RangeIndex(n_rows),
        )
    )


def _categories(wanted: Mapping[Hashable, bool], piece: Piece) -> dict[Hashable, Any]:
    """Return each column's distinct values, or None if they are numbers."""
    table, found = Columns(piece.X), dict[Hashable, Any].fromkeys(wanted)
    for name, is_group in wanted.items():
        column = table[name]
        if is_group or column.dtype.kind not in "biufmMc":
            values = column.drop_duplicates().reset_index(drop=True)
            if len(values) > MOST_LEVELS:
                # So many are refused here, unless they are numbers written as text.
                Feature.grouping(table, name) if is_group else Encoder.learn(table, [name])
            else:
                found[name] = values
    return found


def _united(parts: Sequence[pd.Series[Any] | None]) -> pd.Series[Any]:
    """Join partitions' values. Categories keep their order, or are sorted if each one's are."""
    columns = [part for part in parts if part is not None and len(part)]
    # A partition in which text is always missing may hold it as numbers.
    if not columns or (len(columns) < len(parts) and all(map(_are_numbers, columns))):
        return pd.Series([0.0])
    values: pd.Series[Any] = pd.concat([c.astype(object) for c in columns]).drop_duplicates()
    own = [c.cat.categories for c in columns if isinstance(c.dtype, pd.CategoricalDtype)]
    if not own:
        return values
    order = pd.Index([*(level for levels in own for level in levels), *values.dropna()]).unique()
    if all(levels.is_monotonic_increasing for levels in own):
        order = order.sort_values(key=None if order.dtype != object else lambda o: o.map(str))
    return values.astype(pd.CategoricalDtype(order))


def _are_numbers(values: pd.Series[Any]) -> bool:
    is_text = not isinstance(values.dtype, pd.CategoricalDtype)
    return is_text and bool(pd.to_numeric(values.astype(object), errors="coerce").notna().any())


def with_defaults(
    partitions: Partitions, summaries: Sequence[Summary], markers: Sequence[Hashable]
) -> tuple[Summary, ...]:
    """Give each the mean of its marker over all partitions."""
    if not summaries:
        return ()
    names = [markers[summary.marker] for summary in summaries]

    def sums(piece: Piece) -> list[tuple[float, float]]:
        weight = read_weights(piece.sample_weight, "sample_weight", len(piece.X))
        values = (as_numbers(piece.X[n], f"Column {n!r}", allow_missing=True) for n in names)
        return [(np.nansum(weight * value), weight[~np.isnan(value)].sum()) for value in values]

    return tuple(
        replace(summary, default=float(total / count) if count else 0.0)
        for summary, (total, count) in zip(
            summaries, np.sum(partitions.summarise(sums), axis=0), strict=True
        )
    )
