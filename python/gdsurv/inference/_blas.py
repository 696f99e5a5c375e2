"""Keeping BLAS to one thread during a search."""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_searches = 0


def _after_fork() -> None:
    """Replace the lock, which a thread that the child lacks may have held."""
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@functools.cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold the limit until the last search in the process ends.

    A search's matrices are tiny, and idle BLAS threads spin on the cores that the kernels
    need, which can make a fit ten times slower.
    """
    global _searches
    with _lock:
        if _searches == 0:
            for library in _libraries():
                if (before := library.get_num_threads()) != 1:
                    library.set_num_threads(1)
                    _limit.callback(library.set_num_threads, before)
        _searches += 1
    try:
        yield
    finally:
        with _lock:
            _searches -= 1
            if _searches == 0:
                _limit.close()
