"""Type aliases shared by all layers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
# Real, or complex where a derivative is being taken by a complex step.
Numbers: TypeAlias = Any
# A NumPy array, or a frame of any library that narwhals reads.
Table: TypeAlias = Any
