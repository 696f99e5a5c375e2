"""Work on many rows, a block at a time, on several threads.

A block's temporaries stay in the cache and reuse their memory, so this also pays on one thread.
Blocks depend on the number of rows alone, so the number of threads changes no result.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gdsurv._threads import thread_count
from gdsurv._typing import Flags, Integers

Item = TypeVar("Item")
Result = TypeVar("Result")

BLOCK = 2**17
# More would only wait for the GIL and for memory.
_MOST_THREADS = 8
_n_threads: ContextVar[int | None] = ContextVar("threads for blocks of rows", default=1)


@contextmanager
def on_threads(n_threads: int | None) -> Iterator[None]:
    """Let the blocks within have a user's `n_threads`. Elsewhere they have one."""
    token = _n_threads.set(n_threads)
    try:
        yield
    finally:
        _n_threads.reset(token)


def run_all(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return its result for each item, in order."""
    count = 1 if len(items) < 2 else min(thread_count(_n_threads.get()), len(items), _MOST_THREADS)
    if count == 1:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting = deque(enumerate(items))

    def work() -> None:
        _n_threads.set(1)
        try:
            while True:
                try:
                    number, item = waiting.popleft()
                except IndexError:
                    return
                results[number] = function(item)
        finally:
            # After an error or Ctrl-C, the other threads stop too.
            waiting.clear()

    # Threads that end here leave nothing behind for a fork to trip over.
    with ThreadPoolExecutor(count - 1) as pool:
        helpers = [pool.submit(copy_context().run, work) for _ in range(count - 1)]
        copy_context().run(work)
    for helper in helpers:
        helper.result()
    return results


def blocks_of(n_items: int, n_rows: int | None = None) -> list[slice]:
    """Split items, which are rows or else hold `n_rows` between them, into equal blocks."""
    count = min(-(-(n_items if n_rows is None else n_rows) // BLOCK), n_items)
    if count < 2:
        return [slice(0, n_items)]
    return [slice(n_items * i // count, n_items * (i + 1) // count) for i in range(count)]


def rowwise(function: Callable[..., NDArray[Any]], *columns: NDArray[Any]) -> NDArray[Any]:
    """Return ``function(*columns)``, for a function that treats each row by itself."""
    if len(columns[0]) <= BLOCK:
        return function(*columns)
    empty = function(*(column[:0] for column in columns))
    result = np.empty((len(columns[0]), *empty.shape[1:]), empty.dtype)

    def fill(at: slice) -> None:
        result[at] = function(*(column[at] for column in columns))

    run_all(fill, blocks_of(len(result)))
    return result


def copy_into(target: NDArray[Any], source: NDArray[Any]) -> NDArray[Any]:
    """Fill the target, and return it."""
    run_all(lambda at: np.copyto(target[at], source[at]), blocks_of(len(target)))
    return target


def copied(values: NDArray[Any], dtype: type = np.float64) -> NDArray[Any]:
    """Return a contiguous copy."""
    if len(values) <= BLOCK:
        return values.astype(dtype, order="C")
    return copy_into(np.empty(values.shape, dtype), values)


def taken(values: NDArray[Any], rows: Integers) -> NDArray[Any]:
    """Return ``values[rows]``."""
    if is_repeated(values):
        return repeated(values.flat[0], (len(rows), *values.shape[1:]))
    return rowwise(values.__getitem__, rows)


def joined(pieces: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Concatenate."""
    if len(pieces) == 1:
        return pieces[0]
    ends = np.cumsum([0, *map(len, pieces)])
    result = np.empty(ends[-1], pieces[0].dtype)
    run_all(lambda i: np.copyto(result[ends[i] : ends[i + 1]], pieces[i]), range(len(pieces)))
    return result


def flagged(flags: Flags, ranks: Integers | None = None) -> Integers:
    """Return the positions of the flags that are set: all, or those of some rising ranks."""
    blocks = blocks_of(len(flags))
    if ranks is None:
        return joined(run_all(lambda at: flags[at].nonzero()[0] + at.start, blocks))
    before = np.cumsum([0, *(np.count_nonzero(flags[at]) for at in blocks)])
    own = np.split(ranks, np.searchsorted(ranks, before[1:-1]))

    def find(i: int) -> Integers:
        return np.asarray(flags[blocks[i]].nonzero()[0][own[i] - before[i]] + blocks[i].start)

    return np.concatenate(run_all(find, range(len(blocks))))


def counting(n: int) -> Integers:
    """Return ``np.arange(n)``."""
    if n <= BLOCK:
        return np.arange(n)
    result = np.empty(n, dtype=np.int64)
    run_all(lambda at: np.copyto(result[at], np.arange(at.start, at.stop)), blocks_of(n))
    return result


def repeated(value: Any, shape: int | tuple[int, ...]) -> NDArray[Any]:
    """Return one number as a read-only array that takes no memory; a quick `np.broadcast_to`."""
    one = np.array(value)
    strides = (0,) * len(shape) if isinstance(shape, tuple) else (0,)
    return np.ndarray(shape, one.dtype, one.tobytes(), 0, strides)


def is_repeated(values: NDArray[Any]) -> bool:
    """Say whether an array is one number, broadcast."""
    return values.size > 0 and not any(values.strides)
