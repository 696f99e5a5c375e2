import numpy as np
from numpy.typing import NDArray

from gdcore.layout import Floats, People, Plan, Records

def draw_exits(
    parameters: Floats,
    people: People,
    plan: Plan,
    are_alike: bool,
    time: Floats,
    event: NDArray[np.uint8],
    n_threads: int,
) -> None:
    """Fill `time` and `event`, (n,), for lives that pass through the plan's stops.

    People who `are_alike` in all but their luck take a faster route, which rounds differently.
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
