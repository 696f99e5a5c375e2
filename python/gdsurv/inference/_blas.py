"""Keeping BLAS to one thread during a search."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from threadpoolctl import ThreadpoolController

_is_lowered = ContextVar("within one_blas_thread", default=False)


@functools.cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def keep_one_blas_thread() -> None:
    """Lower the limit for good. threadpoolctl lets only one thread of a process change it."""
    for library in _libraries():
        library.set_num_threads(1)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Lower the limit, unless it is 1 already; so only the thread that lowered it restores it.

    A search's matrices are tiny, and idle BLAS threads spin on the cores that the kernels
    need, which can make a fit ten times slower.
    """
    if _is_lowered.get():
        yield
        return
    token = _is_lowered.set(True)
    limits = [(library, library.get_num_threads()) for library in _libraries()]
    lowered = [(library, before) for library, before in limits if before != 1]
    try:
        for library, _ in lowered:
            library.set_num_threads(1)
        yield
    finally:
        _is_lowered.reset(token)
        for library, before in lowered:
            library.set_num_threads(before)
