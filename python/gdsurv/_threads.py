"""How many OpenMP threads one call may use."""

import functools
import numbers
import os

import joblib

import gdcore

_threads_started = False
_inherited_threads = False
_is_forked = False


def _after_fork() -> None:
    global _inherited_threads, _is_forked
    _inherited_threads, _is_forked = _threads_started, True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@functools.cache
def _cores() -> int:
    """Count the cores that affinity and a container's limit leave to this process."""
    return int(joblib.cpu_count())


def thread_count(n_threads: int | None) -> int:
    """Resolve a user's `n_threads`; None follows OpenMP's settings and the CPU limit."""
    global _threads_started
    if n_threads is not None and (not isinstance(n_threads, numbers.Integral) or n_threads < 1):
        raise ValueError(f"n_threads must be None or a positive integer, not {n_threads!r}.")
    # libgomp hangs in a forked child that starts threads after its parent has.
    if _inherited_threads or not gdcore.runtime.has_openmp():
        return 1
    if n_threads is not None:
        # OpenMP ends the process if it cannot start as many threads as it is asked for.
        count = min(int(n_threads), 4 * _cores())
    elif _is_forked:
        # Its siblings have the other cores, and another library may have started libgomp.
        count = 1
    elif os.environ.get("OMP_NUM_THREADS"):
        count = gdcore.runtime.max_threads()
    else:
        count = min(gdcore.runtime.max_threads(), _cores())
    _threads_started = _threads_started or count > 1
    return count
