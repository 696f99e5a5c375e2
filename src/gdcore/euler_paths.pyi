import numpy as np
from numpy.typing import NDArray

from gdcore.layout import Floats, People, Plan, Records

def survivors(
    parameters: Floats,
    step: float,
    risk: Floats,
    n_steps: Floats,
    mean: Floats,
    variance: Floats,
    n_threads: int,
) -> None:
    """Fill in the stepped chain's own moments among those alive after `n_steps`; all (n,)."""

def draw_exits(
    parameters: Floats,
    step: float,
    origin: float,
    people: People,
    end_time: Floats,
    most_steps: float,
    time: Floats,
    event: NDArray[np.uint8],
    n_threads: int,
) -> None:
    """Fill `time` and `event`, (n,). The hazard at entry counts for entries up to `origin`.

    `time` and `end_time`, which matches `people.end`, are times and not counts of steps.
    """

def replay(
    parameters: Floats,
    step: float,
    people: People,
    plan: Plan,
    time: Floats,
    records: Records,
    n_threads: int,
) -> None:
    """Step the same lives again up to `time`, and record them."""
