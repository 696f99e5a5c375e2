"""Python functions within a formula, for what cannot be recorded. They go by differences."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gdsurv._typing import Floats
from gdsurv.models._formulas._terms import Term

# By how large a share a step should change the result.
_CHANGE = 1e-3
# Steps and their weights in a derivative, by whether it is one-sided and whether it is a second
# one. First derivatives place the maximum, so their error is of the fourth order; second
# ones take fewer and shorter steps.
_STENCILS: dict[tuple[bool, bool], tuple[tuple[float, float], ...]] = {
    (False, False): ((-2, 1 / 12), (-1, -2 / 3), (1, 2 / 3), (2, -1 / 12)),
    (True, False): ((0, -25 / 12), (1, 4.0), (2, -3.0), (3, 4 / 3), (4, -1 / 4)),
    (False, True): ((-0.1, -5.0), (0.1, 5.0)),
    (True, True): ((0, -15.0), (0.1, 20.0), (0.2, -5.0)),
}

Function = Callable[[Floats, Floats], Floats]
"""Of times and of the parameters' values."""


class Call(NamedTuple):
    """The detail of a "call" term, whose operands are the time and then the parameters."""

    function: Function
    non_negative: tuple[bool, ...]
    by: tuple[int, ...] = ()
    """The parameters by which it is differentiated."""

    def __call__(self, times: Floats, values: Floats) -> Floats:
        steps = {j: sensible_step(self.function, times, values, j) for j in set(self.by)}

        def derivative(at: Floats, by: tuple[int, ...]) -> Floats:
            if not by:
                return self.function(times, at)
            j, unit = by[0], np.arange(len(at)) == by[0]
            near_zero = self.non_negative[j] and values[j] <= 4 * steps[j]
            parts = (
                weight * derivative(at + count * steps[j] * unit, by[1:])
                for count, weight in _STENCILS[bool(near_zero), len(self.by) > 1]
            )
            return np.asarray(sum(parts) / steps[j])

        return derivative(values, self.by)


def call(function: Function, t: Term, values: Sequence[Term], non_negative: Sequence[bool]) -> Term:
    """Return the term that calls `function`."""
    return Term("call", t, *values, detail=Call(function, tuple(non_negative)))


def sensible_step(function: Function, times: Floats, values: Floats, j: int) -> float:
    """Return a step in one parameter that changes the results a little, whatever its unit."""
    return _step_at(function, tuple(times[:: len(times) // 64 + 1]), tuple(values), j)


# Every derivative by a parameter asks for the same step.
@functools.lru_cache(maxsize=64)
def _step_at(function: Function, some: tuple[float, ...], at: tuple[float, ...], j: int) -> float:
    times, values = np.array(some), np.array(at)
    here, step = function(times, values), _CHANGE * (abs(values[j]) or 1.0)
    first = step
    for _ in range(8):
        moved = function(times, values + step * (np.arange(len(values)) == j))
        shares = np.abs(moved / here - 1)[np.isfinite(here) & (here != 0)]
        change = float(np.nan_to_num(shares, nan=np.inf).max(initial=0.0))
        if _CHANGE / 3 < change < 3 * _CHANGE:
            return step
        step *= float(np.clip(_CHANGE / max(change, 1e-300), 1e-4, 1e2))
    # A parameter that does next to nothing gives no measure.
    return min(step, first)
