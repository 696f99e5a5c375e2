"""How finely a column was printed."""

import numpy as np

from gdsurv._typing import Floats

_FINEST = 12


def last_place(values: Floats) -> Floats:
    """Return the unit of each value's last digit, for fixed decimals or significant digits."""
    known = np.isfinite(values) & (values > 0)
    magnitude = 10.0 ** np.floor(np.log10(np.where(known, values, 1.0)).clip(-300))
    significant = np.where(known, magnitude * _unit((values / magnitude)[known]), 0.0)
    # Round numbers, such as 1000, 900 and 500, were not rounded to hundreds.
    return np.maximum(_unit(values[known]), np.minimum(significant, np.maximum(1, values / 1e3)))


def _unit(values: Floats) -> float:
    """Return the largest power of ten, up to 1, of which all the values are multiples."""
    scales = 10.0 ** np.arange(_FINEST)[:, None]
    with np.errstate(over="ignore"):
        is_multiple = np.abs(np.rint(values * scales) / scales - values) <= 1e-13 * values
    return 10.0 ** -int(np.append(is_multiple.all(axis=1), True).argmax())
