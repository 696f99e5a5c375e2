"""A matrix of noise, as fits report it."""

import numpy as np

from gdsurv._typing import Floats


def lower_triangular(b: Floats) -> Floats:
    """Return the factor of ``b b'`` that a fit reports, with NaN where it is not unique."""
    factor = np.linalg.qr(b.T).R.T
    factor *= np.where(np.diag(factor) < 0, -1.0, 1.0)
    # After a variable with no noise of its own, the later ones can share theirs in many ways.
    is_zero = np.abs(factor) <= 1e-12 * np.abs(b).max(axis=1, keepdims=True)
    if np.diag(is_zero).any():
        at = np.argmax(np.diag(is_zero))
        factor[at:, at:] = np.where(is_zero[at:, at:].all(axis=1, keepdims=True), 0.0, np.nan)
    return np.asarray(factor + 0.0)
