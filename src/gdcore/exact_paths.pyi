import numpy as np
from numpy.typing import NDArray

from gdcore.layout import Floats, People, Plan, Records

def draw_exits(
    parameters: Floats,
    people: People,
    plan: Plan,
    horizon: float | None,
    time: Floats,
    event: NDArray[np.uint8],
    n_threads: int,
) -> None:
    """Fill `time` and `event`, (n,), for lives that pass through the plan's stops.

    With a `horizon`, which no one's end is past, people must be alike in all but their luck and
    their end. They then take a faster route, which rounds differently.
    """

def replay(
    parameters: Floats,
    people: People,
    plan: Plan,
    time: Floats,
    event: Floats,
    records: Records,
    n_threads: int,
) -> None:
    """Draw the same lives again up to `time`, and record them."""
