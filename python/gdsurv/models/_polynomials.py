"""Chebyshev series: from values at nodes, and as the plain polynomials that kernels evaluate."""

import functools

import numpy as np
from numpy.polynomial import chebyshev

from gdsurv._typing import Floats


@functools.cache
def chebyshev_rule(n: int) -> tuple[Floats, Floats]:
    """Return nodes, and the matrix that turns values at them into a series."""
    nodes = chebyshev.chebpts1(n)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, n - 1)).astype(float)


def chebyshev_to_powers(n_terms: int) -> Floats:
    """Return the matrix whose row n holds the coefficients of the nth Chebyshev polynomial."""
    rows = (chebyshev.cheb2poly(np.eye(n + 1)[n]) for n in range(n_terms))
    return np.array([np.pad(row, (0, n_terms - len(row))) for row in rows])
