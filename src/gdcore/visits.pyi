import numpy as np
from numpy.typing import NDArray

from gdcore.layout import Floats, Integers, Plan

def count_attended(plan: Plan, time: Floats, counts: Integers, n_threads: int) -> None:
    """Fill `counts`, (n,), with each person's planned visits up to and including `time`."""

def draw_errors(
    key: NDArray[np.uint64], person: Floats, visit: Floats, errors: Floats, n_threads: int
) -> None:
    """Fill `errors` with a standard normal for each (person, visit) pair of numbers."""
