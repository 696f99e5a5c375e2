"""Sorting many rows by several keys."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gdsurv._typing import Integers

_MANY = 2000


def sorted_order(keys: Sequence[NDArray[Any]]) -> Integers:
    """Return what `np.lexsort` does, for a last key without NaN.

    That takes a slow, stable pass for each key. Here only the rows that tie on the last take them.
    """
    main = keys[-1]
    if len(main) < _MANY or len(np.unique(main[:: len(main) // 1000])) < 900:
        return np.asarray(np.lexsort(tuple(keys)))
    order = np.argsort(main)
    in_order = main[order]
    is_tied = np.zeros(len(main), dtype=bool)
    is_tied[1:] = in_order[1:] == in_order[:-1]
    is_tied[:-1] |= is_tied[1:].copy()
    tied = np.sort(order[is_tied])
    order[is_tied] = tied[np.lexsort(tuple(key[tied] for key in keys))]
    return np.asarray(order)
