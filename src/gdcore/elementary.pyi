import numpy as np
from numpy.typing import NDArray

from gdcore.layout import Floats

def log_and_exp(x: Floats, log: Floats, exp: Floats) -> None:
    """Fill `log` and `exp`; all have shape (n,)."""

def transform_words(words: Floats, variates: Floats) -> None:
    """Fill `variates`, (n, 3), with the exponential and the two normals that each word gives.

    `words`, (n,), are 64-bit integers viewed as doubles.
    """

def fill_words(key: NDArray[np.uint64], words: Floats) -> None:
    """Fill each row with the raw words of that person's stream, viewed as doubles."""

def fill_normals(key: NDArray[np.uint64], normals: Floats) -> None:
    """Fill each row, of even length, with standard normals from that person's stream."""

def sum_normals(key: NDArray[np.uint64], n: int) -> float:
    """Draw about `n` normals as the stepping kernels do, and sum them: those kernels' limit."""
