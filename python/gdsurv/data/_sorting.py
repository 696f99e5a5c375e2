"""Sorting many rows: they are dealt into ranges of one key, and each range is sorted alone."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

import gdcore
from gdsurv._typing import Floats, Integers
from gdsurv.data import _blocks
from gdsurv.data._blocks import blocks_of, counting, is_repeated, joined, repeated, run_all

Column = NDArray[Any]
"""Of doubles or 64-bit integers."""

_MANY = 2000
_BUCKETS_A_BLOCK, _SAMPLE_A_BUCKET = 2, 32
# Powers of two.
_FEWEST_BUCKETS, _MOST_BUCKETS = 16, 1024


def sorted_order(keys: Sequence[Column]) -> Integers:
    """Return what `np.lexsort` does."""
    if len(keys[-1]) <= _blocks.BLOCK:
        return _order(keys)
    return sorted_columns([counting(len(keys[-1])), *keys], len(keys))[0]


def sorted_columns(columns: Sequence[Column], n_keys: int) -> list[Column]:
    """Return columns in the order that `np.lexsort` gives the last `n_keys`. Ties keep theirs."""
    varying = [j for j, column in enumerate(columns) if not is_repeated(column)]
    n_keys = sum(j >= len(columns) - n_keys for j in varying)
    found = dict(zip(varying, _sorted([columns[j] for j in varying], n_keys), strict=True))
    return [
        found[j] if j in found else repeated(column[0], len(column))
        for j, column in enumerate(columns)
    ]


def distinct_values(values: Floats) -> Floats:
    """Return what `np.unique` does, for values without NaN."""
    if len(values) <= _blocks.BLOCK:
        return _distinct(values.copy())
    # Values alone sort quickly at any size, so there need only be enough buckets for the threads.
    (dealt,), buckets = _dealt([values], _FEWEST_BUCKETS)
    pieces = run_all(lambda at: _distinct(dealt[at]), buckets)
    return dealt if sum(map(len, pieces)) == len(dealt) else joined(pieces)


def _distinct(values: Floats) -> Floats:
    """Sort in place, and return the distinct ones."""
    values.sort()
    is_new = np.ones(len(values), dtype=bool)
    np.not_equal(values[1:], values[:-1], out=is_new[1:])
    return values if is_new.all() else values[is_new]


def _sorted(columns: list[Column], n_keys: int) -> list[Column]:
    if n_keys == 0:
        return [column.copy() for column in columns]
    if len(columns[-1]) <= _blocks.BLOCK:
        order = _order(columns[-n_keys:])
        return [column[order] for column in columns]
    wanted = _BUCKETS_A_BLOCK * len(columns[-1]) // _blocks.BLOCK
    dealt, buckets = _dealt(columns, min(1 << wanted.bit_length(), _MOST_BUCKETS))

    def sort(at: slice) -> bool:
        """Say instead, of very many rows, that they all tie on the last key."""
        own = [column[at] for column in dealt]
        if len(own[-1]) > _blocks.BLOCK and (own[-1] == own[-1][0]).all():
            return True
        order = _order(own[-n_keys:])
        for column in own:
            column[:] = column.take(order)
        return False

    for at in itertools.compress(buckets, run_all(sort, buckets)):
        others = [column[at] for column in dealt[:-1]]
        for column, in_order in zip(others, _sorted(others, n_keys - 1), strict=True):
            _blocks.copy_into(column, in_order)
    return dealt


def _order(keys: Sequence[Column]) -> Integers:
    """`np.lexsort` takes a slow, stable pass for each key. Here only rows that tie take them."""
    if len(keys[-1]) < _MANY:
        return np.asarray(np.lexsort(tuple(keys)))
    *others, main = [key for key in keys[:-1] if (key != key[0]).any()] + [keys[-1]]
    order = np.argsort(main)
    in_order = main.take(order)
    is_new = np.ones(len(main) + 1, dtype=bool)
    is_new[1:-1] = in_order[1:] != in_order[:-1]
    if np.isnan(in_order[-1]):
        is_new[np.argmax(np.isnan(in_order)) + 1 : -1] = False
    places = np.flatnonzero(~(is_new[1:] & is_new[:-1]))
    if len(places):
        # Ranks in the fewest bytes, which NumPy sorts by radix.
        ranks = np.cumsum(is_new[places])
        rank = np.zeros(len(main), np.min_scalar_type(ranks[-1]))
        rank[order[places]] = ranks
        tied = np.flatnonzero(rank > 0)
        order[places] = tied[np.lexsort([key[tied] for key in (*others, rank)])]
    return np.asarray(order)


def _dealt(columns: Sequence[Column], n_buckets: int) -> tuple[list[Column], list[slice]]:
    """Return copies whose rows are grouped by rising ranges of the last column, and the groups."""
    main, blocks = columns[-1], blocks_of(len(columns[-1]))

    def numbers(at: slice | Integers) -> Floats:
        return np.fmin(main[at], np.inf)  # NaN comes last

    rows = np.random.default_rng(0).integers(len(main), size=_SAMPLE_A_BUCKET * n_buckets)
    edges = np.sort(numbers(rows))[_SAMPLE_A_BUCKET::_SAMPLE_A_BUCKET].copy()
    # A value that fills a bucket gets one to itself.
    edges[1:] = np.where(edges[1:] == edges[:-1], np.nextafter(edges[1:], np.inf), edges[1:])
    bucket = np.empty(len(main), dtype=np.uint16)

    def count(at: slice) -> Integers:
        counts = np.zeros(n_buckets, dtype=np.int64)
        gdcore.arrange.find_buckets(numbers(at), edges, bucket[at], counts)
        return counts

    ends = np.append(0, np.cumsum(np.transpose(run_all(count, blocks))))
    places = ends[:-1].reshape(n_buckets, len(blocks)).T
    dealt = [np.empty(len(main), column.dtype) for column in columns]

    def deal(i: int) -> None:
        for column, target in zip(columns, dealt, strict=True):
            source = np.ascontiguousarray(column[blocks[i]]).view(np.int64)
            gdcore.arrange.deal(source, bucket[blocks[i]], places[i].copy(), target.view(np.int64))

    run_all(deal, range(len(blocks)))
    bounds = np.unique(ends[:: len(blocks)]).tolist()
    return dealt, list(itertools.starmap(slice, itertools.pairwise(bounds)))
