"""The mean of health, and the boundary that it makes for the first-exit equation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from gdcore.layout import Boundary
from gdsurv._typing import Floats
from gdsurv.data._columns import as_number
from gdsurv.models._first_exit._clock import EARLIEST, Clock, VaryingClock, function_of_time
from gdsurv.models._first_exit._pieces import Pieces, octaves, tabulate

# In the boundary's units: by this time, the chance of having left is far below 1e-300.
_UNTOUCHED = 2.0**-12


class Health(ABC):
    """A mean that starts at `start`, which is positive."""

    start: float

    @abstractmethod
    def at(self, times: Floats) -> Floats:
        """Return its values."""

    @abstractmethod
    def slope(self, times: Floats) -> Floats:
        """Return its derivative, at positive times."""

    @abstractmethod
    def first_zero(self) -> float:
        """Return when it first reaches 0; infinity if it never does."""

    def boundary(self, clock: Clock, until: float) -> Boundary:
        """Return it against the clock's variance, up to `until`, in the kernel's units."""
        unit = self.start**2
        end = np.inf
        if isinstance(clock, VaryingClock):
            clock.refuse_standstill()
            end = clock.at_edges[-1]
        edges = octaves(EARLIEST * min(until / unit, 1.0), max(until / unit, 1e-200))
        edges = np.unique(np.minimum(edges, end / unit))
        moved = np.abs(self.at(clock.time(unit * edges)) / self.start - 1) > 0.01
        first = int(np.argmax(np.append((moved | (edges > _UNTOUCHED))[:-1], True))) - 2
        if first < 0:
            raise ValueError("health jumps at time 0. It must be continuous, with health(0) > 0.")

        def slope(scaled: Floats) -> Floats:
            times = clock.time(unit * scaled)
            return np.asarray(self.start * self.slope(times) / clock.rate(times))

        slopes = tabulate(slope, edges[first:], 1.0, "The slope of health")
        times = clock.time(unit * slopes.edges)
        given = self.at(times) / self.start
        pieces = slopes.integral(float(given[0]))
        self._check_slope(pieces, given, times)
        return Boundary(0.0, 0.0, pieces.edges, pieces.powers)

    def _check_slope(self, integral: Pieces, given: Floats, times: Floats) -> None:
        found = integral(integral.edges)
        if (off := np.abs(found - given) > 1e-6 * np.maximum.accumulate(np.abs(given))).any():
            at = int(np.argmax(off))
            raise ValueError(
                f"slope is not the derivative of health: by time {times[at]:.6g} it adds up to "
                f"{self.start * found[at]:.8g}, where health is {self.start * given[at]:.8g}. "
                "Correct it, and make health continuous."
            )


@dataclass(frozen=True)
class PowerHealth(Health):
    """The mean is ``start - (ell t)^b``."""

    start: float
    ell: float
    b: float

    @classmethod
    def read(cls, c: Any, ell: Any, b: Any) -> PowerHealth:
        """Validate the three numbers."""
        health = cls(as_number(c, "c"), as_number(ell, "ell"), as_number(b, "b"))
        if not 1e-100 <= health.start <= 1e100:
            raise ValueError(f"c must be positive, from 1e-100 to 1e100, not {health.start:g}.")
        if health.ell < 0:
            raise ValueError(f"ell must be 0 or more, not {health.ell:g}.")
        if not 0.01 <= health.b <= 1000:
            raise ValueError(f"b must be positive, from 0.01 to 1000, not {health.b:g}.")
        return health

    def at(self, times: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(self.start - (self.ell * times) ** self.b)

    def slope(self, times: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(-self.b * (self.ell * times) ** self.b / times)

    def first_zero(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(self._log_zero))

    def boundary(self, clock: Clock, until: float) -> Boundary:
        if isinstance(clock, VaryingClock):
            return super().boundary(clock, until)
        pace = np.log(clock.rate(np.ones(1))[0]) - 2 * np.log(self.start)
        return Boundary(self.b, float(self._log_zero + pace))

    @property
    def _log_zero(self) -> float:
        return float(np.log(self.start) / self.b - np.log(self.ell)) if self.ell else np.inf


class UsersHealth(Health):
    """Any function, given with its slope."""

    def __init__(self, health: Any, slope: Any) -> None:
        self._health = function_of_time(health, "health")
        self._slope = function_of_time(slope, "slope")
        self.start = float(self.at(np.zeros(1))[0])
        if not 1e-100 <= self.start <= 1e100:
            raise ValueError(f"health must be positive at time 0, not {self.start:g}.")

    def at(self, times: Floats) -> Floats:
        return self._health.at(times)

    def slope(self, times: Floats) -> Floats:
        return self._slope.at(times)

    def first_zero(self) -> float:
        before = 0.0
        # An octave at a time, since a function may overflow once it is far from zero.
        for octave in range(-40, 50):
            times = 2.0 ** (octave + np.arange(1, 513) / 512)
            if (is_down := (values := self.at(times)) <= 0).any():
                at = int(np.argmax(is_down))
                bracket = times[at - 1] if at else before, times[at]
                return optimize.brentq(lambda t: self.at(np.array([t]))[0], *bracket, xtol=1e-300)
            if values[-1] > 1e12 * self.start:
                break
            before = times[-1]
        return np.inf
