"""The quick sort by several keys, against NumPy's."""

import numpy as np
import pytest

from gdsurv.data._sorting import sorted_order


@pytest.mark.parametrize("n", [0, 10, 20_000])
@pytest.mark.parametrize("distinct", [3, 15_000, 10**12])
def test_it_is_lexsort(n, distinct):
    rng = np.random.default_rng(0)
    keys = [rng.integers(2, size=n), rng.integers(3, size=n), rng.integers(distinct, size=n) / 7]
    assert np.array_equal(sorted_order(keys), np.lexsort(keys))
