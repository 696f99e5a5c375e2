"""Independent tasks on a cluster: the replicates of a study, or the chunks of a simulation."""

from __future__ import annotations

import itertools
import multiprocessing
import pickle
import threading
import uuid
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Mapping
from functools import partial
from typing import Any

from joblib import cpu_count

from gdsurv._thread_limits import limited_threads
from gdsurv.data._parts import Part, Result
from gdsurv.inference._blas import keep_one_blas_thread

# How many tasks may be under way or unread, for each of the cluster's threads and at least.
_AHEAD, _LEAST_AHEAD = 16, 64
_turn = threading.Lock()


def run_tasks(
    client: Any, work: Callable[[Part], Result], tasks: Iterable[Part], *, alone: bool
) -> Generator[Result, None, None]:
    """Yield each task's result, in order. Dask runs a task again if its worker is lost.

    Tasks that must be `alone` in their process take turns there, each with all of its threads.
    """
    import cloudpickle

    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    ahead = max(_AHEAD * sum(worker["nthreads"] for worker in workers), _LEAST_AHEAD)
    run = partial(_alone, Counter(worker["host"] for worker in workers)) if alone else _beside
    # It goes to each worker once. Scattered data would be lost with the workers that held it.
    shared = client.submit(pickle.loads, cloudpickle.dumps(work), pure=False)
    name, waiting, running = f"gdsurv-job-{uuid.uuid4().hex}", enumerate(tasks), deque[Any]()
    try:
        while True:
            for number, task in itertools.islice(waiting, ahead - len(running)):
                sealed = cloudpickle.dumps(task)
                running.append(client.submit(run, shared, sealed, key=(name, number)))
            if not running:
                return
            yield running.popleft().result()
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def is_in_a_task() -> bool:
    """Say whether a worker is running this. Were it to wait for more tasks, all of them might."""
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def _beside(work: Callable[[Any], Result], task: bytes, n_threads: int = 1) -> Result:
    if multiprocessing.parent_process():
        keep_one_blas_thread()
    with limited_threads(n_threads):
        return work(pickle.loads(task))


def _alone(workers_on: Mapping[str, int], work: Callable[[Any], Result], task: bytes) -> Result:
    from distributed import get_worker

    worker = get_worker()
    share = cpu_count() // max(workers_on.get(worker.ip, 1), 1)
    with _turn:
        return _beside(work, task, max(min(worker.state.nthreads, share), 1))
