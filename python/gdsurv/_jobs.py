"""Many independent fits, through joblib, behind one progress bar."""

import numbers
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

Task = TypeVar("Task")
Result = TypeVar("Result")


def run_jobs(
    work: Callable[[Task], Result],
    tasks: Sequence[Task],
    n_jobs: Any,
    progress: bool | None,
    label: str,
    n_done: int = 0,
) -> Iterator[Result]:
    """Yield each task's result, in order. With `progress` None, only a person is shown the bar."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None, a positive integer or -1 for all, not {n_jobs!r}.")
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    results = Parallel(n_jobs=n_jobs, return_as="generator")(delayed(work)(task) for task in tasks)
    total = n_done + len(tasks)
    with tqdm(desc=label, total=total, initial=n_done, unit="fit", disable=not progress) as bar:
        for result in results:
            yield result
            bar.update()
