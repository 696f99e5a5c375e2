import numpy as np
from numpy.typing import NDArray

from gdcore.layout import Floats

# A `state` is (y, span, drift, diffusion) at the start of a step, each (n,) and maybe broadcast.
# `walls` is the domain's ends, which reflect, then those again if the diffusion vanishes there
# and otherwise infinities.

def draw_starts(key: NDArray[np.uint64], person: Floats, draws: Floats) -> None:
    """Fill `draws`, (2, n), with a uniform and a unit exponential for each person's number."""

def predict(
    state: tuple[Floats, ...],
    walls: tuple[float, ...],
    key: NDArray[np.uint64],
    person: Floats,
    number: float,
    supports: Floats,
    n_threads: int,
) -> None:
    """Fill `supports`, (5, n), for the step with this number.

    Its rows are Euler's next state, the states one standard deviation above and below the
    mean of that, Y's standard normal, and another that is independent of it.
    """

def correct(
    state: tuple[Floats, ...],
    walls: tuple[float, ...],
    later: tuple[Floats, ...],
    y: Floats,
    n_threads: int,
) -> None:
    """Fill `y` with the next state.

    `later` is the drift at the first support, the diffusion at the next two, and Y's normal.
    """
