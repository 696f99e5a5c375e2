"""The user's functions: calling them on arrays, and refusing what they return."""

import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._columns import as_number

STATE_THE_DOMAIN = "If Y lives on a half line or an interval, state its ends: domain=(0, None)."
LARGEST = 1e150
"""Past this, the kernels take a coefficient for infinite."""


def call(function: Callable[..., Any], name: str, size: int, *arguments: Any) -> Floats:
    """Return a function's values as one number or `size` of them."""
    try:
        result: Floats = np.asanyarray(function(*arguments))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} failed on an array of states ({error}). Write it with NumPy: np.exp for "
            "math.exp, np.where for a condition on y, and no change to y in place. If it is "
            "defined only between two ends, state them: domain=(lower, upper)."
        ) from error
    if result.dtype.kind not in "fbiu" or result.shape not in ((size,), (), (1,)):
        raise ValueError(
            f"{name} must return one real number or one for each of the {size:,} states, not "
            f"{result.dtype} of shape {result.shape}."
        )
    return result if type(result) is np.ndarray else np.ma.filled(result * 1.0, np.nan)


def accepts(function: Callable[..., Any], n_arguments: int) -> bool:
    """Whether a function can be called with so many arguments, as far as it tells."""
    if isinstance(function, np.ufunc):
        return function.nin == n_arguments
    try:
        _signature(function).bind(*range(n_arguments))
    except TypeError:
        return False
    return True


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(getattr(function, "pyfunc", function))
    except (TypeError, ValueError):
        return inspect.signature(lambda *_: None)


class Term:
    """A number, or a function of a time and some arrays."""

    def __init__(self, value: Any, name: str, *forms: str) -> None:
        """`forms` are the lists of arguments that it may take, the shortest first."""
        self.name = name
        self._takes_times: bool | None = None
        """Whether `t` may be an array; None until that has been tried."""
        self._function = value if callable(value) else None
        self.constant = None if callable(value) else np.array(as_number(value, name))
        usable = [form for form in forms if callable(value) and accepts(value, form.count(",") + 1)]
        if callable(value) and not usable:
            wanted = " or ".join(f"({form})" for form in forms)
            raise ValueError(f"{name} must be a number or a function of {wanted}.")
        if len(usable) > 1 and "x" in _signature(value).parameters:
            usable.reverse()
        self.n_arrays = usable[0].count(",") if usable else 0

    def __call__(self, t: Any, *arrays: Any) -> Floats:
        """Evaluate on flat arrays, at one time or at a time for each of their equal parts."""
        if self._function is None:
            assert self.constant is not None
            return self.constant
        arrays, size = arrays[: self.n_arrays], len(arrays[0])
        if isinstance(t, float):
            return call(self._function, self.name, size, t, *arrays)
        function, name, width = self._function, self.name, size // len(t)
        if self._takes_times is not False:
            # Such as math.exp(t), or `if t < 50`, fails here. A real fault will show again below.
            with suppress(Exception):
                values = call(function, name, size, t.repeat(width), *arrays)
                if self._takes_times or self._agrees(values, t, arrays):
                    self._takes_times = True
                    return values
            self._takes_times = False
        result = np.empty((len(t), width))
        parts = zip(t, *(array.reshape(result.shape) for array in arrays), strict=True)
        for row, arguments in enumerate(parts):
            result[row] = call(function, name, width, *arguments)
        return result.ravel()

    def _agrees(self, values: Floats, t: Floats, arrays: tuple[Floats, ...]) -> bool:
        """Whether single times give the same, which they do not if it sums over its terms."""
        rows = np.broadcast_to(values, len(arrays[0])).reshape(len(t), -1)
        for at in (0, len(t) // 2, -1):
            single = self(t[at], *(array.reshape(rows.shape)[at] for array in arrays))
            if (np.abs(rows[at] - 1.0 * single) > 1e-9 * np.abs(single)).any():
                return False
        return True


def shared_time(times: Floats) -> Any:
    """Return one number if the times are all the same, which any function can take."""
    return times[0] if len(times) == 1 or (times == times[0]).all() else times


def read_ends(ends: Any, name: str) -> tuple[float, float]:
    """Read (lower, upper), either of which may be None or infinite."""
    try:
        lower, upper = (None, None) if ends is None else ends
        low = -math.inf if lower is None else float(lower)
        high = math.inf if upper is None else float(upper)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise ValueError(f"{name} must be (lower, upper) with lower < upper, not {ends!r}.")
    return low, high


@dataclass(frozen=True)
class Process:
    """A model's coefficients, and the walls that reflect it."""

    drift: Term
    diffusion: Term
    hazard: Term
    domain: tuple[float, float]
    watched_drift: Term | None = None
    watched_diffusion: Term | None = None
    breaks: Floats = field(default_factory=lambda: np.empty(0))
    """Increasing times that no step may pass over."""

    @property
    def terms(self) -> tuple[Term, Term, Term]:
        """In the kernels' order."""
        return self.drift, self.diffusion, self.hazard

    @property
    def needs_watched(self) -> bool:
        """Whether Y or the hazard depends on X."""
        return any(term.n_arrays > 1 for term in self.terms)


def unusable(values: Floats, name: str) -> Any:
    """Flag NaN, infinities and a negative hazard."""
    return ~(np.abs(values) < LARGEST) | ((values < 0) & (name == "hazard"))


def refuse_value(name: str, value: float, time: float, state: float) -> NoReturn:
    """Name the function, the time and the state at which a value is unusable."""
    remedy = STATE_THE_DOMAIN
    if abs(value) >= LARGEST:
        remedy = "Check the units of time and of Y, and that Y does not explode."
    elif value < 0:
        remedy = f"It cannot be negative. {remedy}"
    shown = "NaN" if math.isnan(value) else f"{value:g}"
    raise ValueError(f"{name} is {shown} at time {time:g} and state y = {state:g}. {remedy}")


def refuse_heaviest(name: str, values: Floats, time: float, y: Floats, mass: Floats) -> NoReturn:
    """Refuse the unusable value that most mass meets."""
    at = np.argmax(np.where(unusable(values, name), mass, -1.0))
    refuse_value(name, values[at], time, y[at])
