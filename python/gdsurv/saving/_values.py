"""Python and NumPy values as strict JSON, and back."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from gdsurv._typing import Floats

_SPECIAL = ("nan", "inf", "-inf")


def plain_json(value: Any) -> Any:
    """Return mappings, lists and scalars; a number that is not finite becomes None."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, numbers.Real):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): plain_json(item) for key, item in value.items()}
    if hasattr(value, "__array__"):
        return plain_json(np.asarray(value).tolist())
    if isinstance(value, list | tuple | set | frozenset | range):
        return [plain_json(item) for item in value]
    return str(value)


def from_array(values: Floats) -> list[Any]:
    """Return the numbers in one flat list, with "nan", "inf" and "-inf" as text."""
    return [x if math.isfinite(x) else str(x) for x in np.ravel(values).tolist()]


def to_array(values: Any, shape: tuple[int, ...], name: str, *, finite: bool = True) -> Floats:
    """Undo `from_array`, and refuse anything else."""
    are_numbers = isinstance(values, list) and all(
        type(x) in (int, float) or (x in _SPECIAL and not finite) for x in values
    )
    if not are_numbers:
        raise ValueError(f"{name} is not a list of numbers")
    array = np.array([float(x) for x in values])
    if (-1 not in shape and array.size != np.prod(shape, dtype=float)) or (
        finite and not np.isfinite(array).all()
    ):
        raise ValueError(f"{name} does not hold {shape} finite numbers")
    return array.reshape(shape)
