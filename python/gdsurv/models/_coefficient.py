"""One of a model's coefficients: a constant, or a user's function of time and of the past."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._columns import as_array
from gdsurv.models._past import Past

# Fewer times than this are not worth trying a function on a whole array.
_MANY_TIMES = 64


@dataclass(frozen=True, eq=False)
class Coefficient:
    """Exactly one of `constant` and `function` is set."""

    name: str
    shape: tuple[int, ...]
    constant: Floats | None
    function: Callable[..., Any] | None
    uses_past: bool

    @classmethod
    def read(cls, value: Any, name: str, shape: tuple[int, ...]) -> Coefficient:
        """Validate a constant now, and a function whenever it is called."""
        if not callable(value):
            return cls(name, shape, as_array(value, name, shape), None, False)
        return cls(name, shape, None, value, _count_arguments(value, name) == 2)

    def at(self, times: Floats, past: Past | None = None) -> Floats:
        """Return its values, of shape (times, ...). A `past` has one person for each time."""
        shape = (len(times), *self.shape)
        if self.function is None or len(times) == 0:
            return np.broadcast_to(0.0 if self.constant is None else self.constant, shape)
        if self.uses_past:
            values = self._for_everyone(self.function(times.copy(), past), shape)
        else:
            values = self._of_time(self.function, times)
        broken = ~np.isfinite(values.reshape(len(times), -1)).all(axis=1)
        if broken.any():
            raise ValueError(
                f"The function given for {self.name} is not finite at time {times[broken][0]:.6g}."
            )
        return values

    def _for_everyone(self, result: Any, shape: tuple[int, ...]) -> Floats:
        try:
            values = np.asarray(result, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(f"The function given for {self.name} must return numbers.") from None
        if _squeezed(values.shape) == _squeezed(shape):
            return values.reshape(shape)
        if _squeezed(values.shape) == _squeezed(self.shape):
            return np.broadcast_to(values.reshape(self.shape), shape)
        raise ValueError(
            f"The function given for {self.name} returned shape {values.shape} for {shape[0]} "
            f"people, but it must return {_squeezed(shape)}: one value for each of them."
        )

    def _of_time(self, function: Callable[..., Any], times: Floats) -> Floats:
        def one(time: float) -> Floats:
            return as_array(function(time), f"{self.name}({time:.6g})", self.shape)

        distinct, restore = np.unique(times, return_inverse=True)
        if len(distinct) > _MANY_TIMES:
            # The function need only take one time. If it takes many, single calls must agree.
            probes = np.linspace(0, len(distinct) - 1, 5).astype(int)
            expected = [one(time) for time in distinct[probes].tolist()]
            try:
                with np.errstate(all="ignore"):
                    values = np.asarray(function(distinct.copy()), dtype=float)
            except Exception:
                values = np.empty(0)
            if _squeezed(values.shape) == _squeezed((len(distinct), *self.shape)):
                values = values.reshape(len(distinct), *self.shape)
                if np.allclose(values[probes], expected, rtol=1e-13, atol=0):
                    return values[restore]
        # Copied one by one, since a function may fill and return the same array each time.
        results = [copy.copy(function(time)) for time in distinct.tolist()]
        with suppress(TypeError, ValueError):
            values = np.array(results)
            if values.dtype.kind in "biuf" and _squeezed(values.shape[1:]) == _squeezed(self.shape):
                return values.astype(float).reshape(len(distinct), *self.shape)[restore]
        return np.array([one(time) for time in distinct.tolist()])[restore]


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _count_arguments(function: Callable[..., Any], name: str) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    positional = [p for p in parameters if p.kind not in (p.KEYWORD_ONLY, p.VAR_KEYWORD)]
    required = sum(p.default is p.empty and p.kind != p.VAR_POSITIONAL for p in positional)
    if not positional or required > 2:
        raise ValueError(f"The function given for {name} must take (t) or (t, past).")
    return 2 if len(positional) > 1 and positional[1].name == "past" else required
