import numpy as np
from numpy.typing import NDArray

from gdcore.layout import ExitTable, Floats, Integers

def add_chances(
    series: Floats,
    boxes: Floats,
    patches: Integers,
    rows: Integers,
    b: float,
    log_c: Floats,
    log_ell: Floats,
    log_time: Floats,
    event: NDArray[np.uint8],
    sign: float,
    terms: Floats,
    n_threads: int,
) -> None:
    """Add `sign` times the log of survival, or of an event's density, to the `rows` of `terms`.

    `terms` is (10, n): the value; its derivatives by log c, log ell and log b; and the lower
    triangle of its second derivatives, by rows. Each of the `rows` lies in one of the `patches`,
    whose `series` are (patches, layers, 3 orders of derivative by log b, 8, 8).
    """

def curves(
    table: ExitTable,
    rows: Integers,
    a: Floats,
    log_zero: Floats,
    log_times: Floats,
    results: Floats,
    n_threads: int,
) -> None:
    """Fill the `rows` of `results`, (2, n, times): the logarithms of the hazard and of survival."""
