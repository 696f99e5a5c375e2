"""Chebyshev series as the plain polynomials that kernels evaluate."""

import numpy as np
from numpy.polynomial import chebyshev

from gdsurv._typing import Floats


def chebyshev_to_powers(n_terms: int) -> Floats:
    """Return the matrix whose row n holds the coefficients of the nth Chebyshev polynomial."""
    rows = (chebyshev.cheb2poly(np.eye(n + 1)[n]) for n in range(n_terms))
    return np.array([np.pad(row, (0, n_terms - len(row))) for row in rows])
