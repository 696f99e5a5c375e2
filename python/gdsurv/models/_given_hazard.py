"""A hazard as a user states it: values at times, a number, a function or a life table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate

from gdsurv._typing import Floats
from gdsurv.data._columns import as_numbers, as_times
from gdsurv.data._life_tables._table import LifeTable
from gdsurv.data._messages import refuse_rows
from gdsurv.models._breaks import find_breaks
from gdsurv.models._coefficient import Coefficient

# Shares of the whole span. They crowd at its start, where a hazard may be infinite.
_SHARES = np.append(0.5 ** np.arange(7.0, 200.0), np.linspace(0, 1, 65)[:-1])


@dataclass(frozen=True, eq=False)
class GivenHazard:
    """With the times at which a result is wanted."""

    times: Floats
    knots: Floats
    """Where it starts, and then wherever it has a corner or a jump."""
    at: Callable[[Floats], Floats]
    may_jump: bool = False
    """Whether it may also do so between the knots."""

    def edges(self, rates: Sequence[Callable[[Floats], Floats]]) -> Floats:
        """Return a sorted grid up to the last of `times`, with those and any function's breaks."""
        first, last = self.knots[0], self.times.max(initial=self.knots[0])
        points = np.concatenate([self.times, self.knots, first + (last - first) * _SHARES])
        for function in [*rates, self.at] if self.may_jump else rates:
            points = np.append(points, find_breaks(function, first, last))
        return np.unique(points[points <= last])


def read_hazard(times: Any, hazard: Any, name: str) -> GivenHazard:
    """Validate both. `name` is the hazard's argument."""
    if isinstance(times, LifeTable):
        if hazard is not None:
            raise ValueError(f"A life table holds its own hazard. Leave {name} out, or give times.")
        times, hazard = times.age + np.append(times.width[:-1] / 2, 0.0), times
    if hazard is None:
        raise ValueError(f"Give {name}: the hazard at those times, a function or a LifeTable.")
    points = as_times(times)
    if isinstance(hazard, LifeTable):
        return _of_table(points, hazard)
    if callable(hazard) or np.ndim(hazard) == 0:
        return _of_function(points, Coefficient.read(hazard, name, ()))
    return _of_values(points, as_numbers(hazard, name), name)


def _of_table(times: Floats, table: LifeTable) -> GivenHazard:
    first = table.age[0]
    refuse_rows(times < first, f"times is before the table's first age, {first:g},", "Drop those.")
    # These rates reproduce the table's survivors, which mx does only roughly in a wide interval.
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = np.where(table.qx < 1, -np.log1p(-table.qx) / table.width, table.mx)
    return GivenHazard(
        times, table.age, lambda t: rates[np.searchsorted(table.age, t, side="right") - 1]
    )


def _of_function(times: Floats, function: Coefficient) -> GivenHazard:
    if function.uses_past:
        raise ValueError(f"The function given for {function.name} must take one time, t.")

    def at(t: Floats) -> Floats:
        values = function.at(t)
        if (negative := values < 0).any():
            raise ValueError(
                f"{function.name} is a hazard and cannot be negative, but is "
                f"{values[negative][0]:g} at time {t[negative][0]:.6g}."
            )
        return values

    at(times)
    return GivenHazard(times, np.zeros(1), at, may_jump=True)


def _of_values(times: Floats, values: Floats, name: str) -> GivenHazard:
    if len(values) != len(times):
        raise ValueError(f"{name} has {len(values):,} values, but there are {len(times):,} times.")
    refuse_rows(values < 0, f"{name} is negative", "A hazard is zero or more.")
    knots, first, restore = np.unique(times, return_index=True, return_inverse=True)
    distinct = values[first]
    refuse_rows(distinct[restore] != values, f"{name} has a second value at one time", "Keep one.")
    if len(knots) < 2:
        start = knots if len(knots) else np.zeros(1)
        return GivenHazard(times, start, lambda t: np.resize(distinct, len(t)))
    if distinct.all():
        # Mortality is nearly straight on this scale, so that ages may be far apart.
        logarithm = _joined(knots, np.log(distinct))
        return GivenHazard(times, knots, lambda t: np.exp(logarithm(t)))
    cubic = _joined(knots, distinct)
    return GivenHazard(times, knots, lambda t: np.maximum(cubic(t), 0.0))


def _joined(x: Floats, y: Floats) -> Callable[[Floats], Any]:
    """Return a cubic spline whose slopes are limited, so that it does not ring beside a jump."""
    secants = np.pad(np.diff(y) / np.diff(x), 2, mode="edge")
    most = 3 * np.minimum(np.abs(secants[1:-2]), np.abs(secants[2:-1]))
    # A smooth peak bends the same way at three points running, and keeps its slopes.
    bends = np.lib.stride_tricks.sliding_window_view(np.diff(secants), 3)
    most = np.maximum(most, np.maximum(bends.min(axis=1), -bends.max(axis=1)))
    slopes = np.clip(interpolate.CubicSpline(x, y)(x, 1), -most, most)
    return interpolate.CubicHermiteSpline(x, y, slopes)
