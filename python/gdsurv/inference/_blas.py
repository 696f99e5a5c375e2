"""Keeping BLAS to one thread during a search."""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_searches = 0


@functools.cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold the limit until the last search in the process ends.

    A search's matrices are tiny, and idle BLAS threads spin on the cores that the kernels
    need, which can make a fit ten times slower.
    """
    global _searches
    with _lock:
        if _searches == 0:
            _limit.enter_context(_libraries().limit(limits=1))
        _searches += 1
    try:
        yield
    finally:
        with _lock:
            _searches -= 1
            if _searches == 0:
                _limit.close()
