"""Holding one task among many to its share of the cores."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

from gdsurv.inference._blas import one_blas_thread


@functools.cache
def _openmp() -> Any:
    return ThreadpoolController().select(user_api="openmp")


@contextmanager
def limited_threads(n_threads: int) -> Iterator[None]:
    """Give the kernels that this thread calls `n_threads` by default, and BLAS one."""
    with _openmp().limit(limits=n_threads), one_blas_thread():
        yield
