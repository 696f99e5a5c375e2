import numpy as np
from numpy.typing import NDArray

from gdcore.layout import ExitTable, Floats, Integers

def likelihood_terms(
    table: ExitTable,
    rows: Integers,
    log_c: Floats,
    log_ell: Floats,
    entry: Floats,
    time: Floats,
    event: NDArray[np.uint8],
    terms: Floats,
    n_threads: int,
) -> None:
    """Fill the `rows`' columns of `terms`, (10, n), from a table with three orders.

    They are the log-likelihood; its derivatives by log c, log ell and log b; and the lower
    triangle of its second derivatives, by rows. Times must be positive.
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
