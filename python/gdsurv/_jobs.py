"""Many independent fits, through joblib or on its Dask cluster, behind one progress bar."""

import functools
import numbers
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config
from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

from gdsurv._thread_limits import limited_threads
from gdsurv._threads import thread_count
from gdsurv.cluster._tasks import is_in_a_task, run_tasks

Task = TypeVar("Task")
Result = TypeVar("Result")


def worker_count(n_jobs: Any) -> int:
    """Resolve a user's `n_jobs`."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None, a positive integer or -1 for all, not {n_jobs!r}.")
    return int(effective_n_jobs(n_jobs))


def run_jobs(
    work: Callable[[Task], Result],
    tasks: Sequence[Task],
    n_jobs: Any,
    progress: bool | None,
    label: str,
    n_done: int = 0,
) -> Generator[Result, None, None]:
    """Yield each task's result, in order. With `progress` None, only a person is shown the bar."""
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    results = _start(work, tasks, n_jobs)
    total = n_done + len(tasks)
    try:
        with tqdm(desc=label, total=total, initial=n_done, unit="fit", disable=not progress) as bar:
            for result in results:
                yield result
                bar.update()
    finally:
        # After an interrupt, joblib would warn of the tasks that it cancels.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results.close()


def _start(
    work: Callable[[Task], Result], tasks: Sequence[Task], n_jobs: Any
) -> Generator[Result, None, None]:
    workers, client = worker_count(n_jobs), getattr(get_active_backend()[0], "client", None)
    if hasattr(client, "scheduler_info"):
        if n_jobs == 1 or is_in_a_task():
            return (work(task) for task in tasks)
        # joblib's Dask backend sends the data with every batch, and hangs if Dask gives a task up.
        # A study records warnings, which only one thread of a process can do at a time.
        work = functools.partial(_configured, get_config(), work)
        return run_tasks(client, work, tasks, alone=True)
    if workers > 1:
        # joblib's own limit gives way to OMP_NUM_THREADS, which each worker would take whole.
        work = functools.partial(_on_threads, max(thread_count(None) // workers, 1), work)
    with _deaf_to_interrupts() if workers > 1 else nullcontext():
        results: Generator[Result, None, None] = Parallel(n_jobs, return_as="generator")(
            delayed(work)(task) for task in tasks
        )
    return results


@contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Start workers that leave Ctrl-C to this process; each would print its own traceback."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _on_threads(n_threads: int, work: Callable[[Task], Result], task: Task) -> Result:
    with limited_threads(n_threads):
        return work(task)


def _configured(config: dict[str, Any], work: Callable[[Task], Result], task: Task) -> Result:
    with config_context(**config):
        return work(task)
