"""Bringing each subject's rows into one partition, with as few of them moving as is easy."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

_HASH = "\x1fgdsurv:hash"
Range = tuple[Any, ...]
"""A partition's least and greatest id, and its number."""


def regrouped(client: Any, frames: list[Any], column: Hashable) -> list[Any]:
    """Return futures of frames in which no id occurs in two."""
    if len(frames) == 1:
        return frames
    ends = client.gather(client.map(partial(_ends, column), frames, pure=False))
    try:
        ranges = sorted((*own, number) for number, own in enumerate(ends) if own != ())
        is_sorted = all(a[1] <= b[0] for a, b in itertools.pairwise(ranges))
    except TypeError:
        is_sorted = False
    if is_sorted:
        return _mended(client, frames, column, ranges)
    return _shuffled(client, frames, column) if _any_split(client, frames, column) else frames


def _ends(column: Hashable, frame: pd.DataFrame) -> tuple[Any, ...] | None:
    """Return the least and the greatest id; none if there are none, and None if they are mixed."""
    ids = np.asarray(frame[column].dropna().unique())
    try:
        return (ids.min(), ids.max()) if len(ids) else ()
    except TypeError:
        return None


def _mended(client: Any, frames: list[Any], column: Hashable, ranges: list[Range]) -> list[Any]:
    """Move only the subjects who straddle a boundary, to the partition in which they begin."""
    frames, arrivals, home = list(frames), defaultdict(list), 0
    for before, (first, last, number) in zip([None, *ranges], ranges, strict=False):
        continues = before is not None and before[1] == first
        if continues:
            leaving, frames[number] = (
                client.submit(partial(_rows_of, column, first, keep), frames[number], pure=False)
                for keep in (True, False)
            )
            arrivals[home].append(leaving)
        if not continues or last != first:
            home = number
    for number, pieces in arrivals.items():
        frames[number] = client.submit(_joined, frames[number], *pieces, pure=False)
    return frames


def _rows_of(column: Hashable, subject: Any, keep: bool, frame: pd.DataFrame) -> pd.DataFrame:
    return frame[frame[column].isin([subject]) == keep]


def _joined(*frames: pd.DataFrame) -> pd.DataFrame:
    return pd.concat(frames)


def _with_hash(column: Hashable, frame: pd.DataFrame) -> pd.DataFrame:
    """Add a number that is the same for equal ids, even if partitions differ in their types."""
    codes, ids = pd.factorize(frame[column], use_na_sentinel=False)
    values = pd.Series(np.asarray(ids))
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan) + 0.0
    hashes, is_text = pd.util.hash_array(numbers), np.isnan(numbers)
    hashes[is_text] = pd.util.hash_array(values[is_text].map(str).to_numpy(object))
    return frame.assign(**{_HASH: hashes[codes]})


def _hashed_ids(column: Hashable, frame: pd.DataFrame) -> pd.DataFrame:
    return _with_hash(column, frame[[column]].drop_duplicates())[[_HASH]].reset_index(drop=True)


def _counts(ids: pd.DataFrame) -> int:
    return int(ids[_HASH].duplicated().sum())


def _any_split(client: Any, frames: list[Any], column: Hashable) -> bool:
    """Say whether any id is in two partitions. Only hashes of the ids move."""
    ids = _by_hash(client, client.map(partial(_hashed_ids, column), frames, pure=False))
    return any(client.gather(client.map(_counts, ids, pure=False)))


def _shuffled(client: Any, frames: list[Any], column: Hashable) -> list[Any]:
    groups = _by_hash(client, client.map(partial(_with_hash, column), frames, pure=False))
    return list(client.map(_in_first_order, groups, pure=False))


def _in_first_order(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.drop(columns=_HASH).sort_index()


def _by_hash(client: Any, frames: list[Any]) -> list[Any]:
    import dask
    import dask.dataframe as dd

    meta = client.submit(pd.DataFrame.head, frames[0], 0, pure=False).result()
    with dask.config.set({"dataframe.convert-string": False}):
        table = dd.from_delayed(frames, meta, verify_meta=False)
        # Plain tasks carry any type of column, and survive the loss of a worker one by one.
        return list(client.compute(table.shuffle(_HASH, shuffle_method="tasks").to_delayed()))
