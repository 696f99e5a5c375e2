"""The variance that the noise has built up, which serves as the process's own time."""

from __future__ import annotations

from typing import Any

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._columns import as_number
from gdsurv.models._coefficient import Coefficient
from gdsurv.models._first_exit._pieces import octaves, tabulate

# Of the last time or of 1, whichever is less: what comes before is too short to matter.
EARLIEST = 2.0**-60
_SLOWEST = 1e-6


def function_of_time(function: Any, name: str) -> Coefficient:
    """Accept a user's function of one time or of an array of them."""
    if not callable(function) or (read := Coefficient.read(function, name, ())).uses_past:
        raise ValueError(f"{name} must be a function of time alone, not {function!r}.")
    return read


def read_sigma(sigma: Any) -> float | Coefficient:
    """Read a positive number, or a function of time."""
    if callable(sigma):
        return function_of_time(sigma, "sigma")
    if not 1e-100 <= (value := as_number(sigma, "sigma")) <= 1e100:
        raise ValueError(f"sigma must be positive, from 1e-100 to 1e100, not {value:g}.")
    return value


class Clock:
    """For a constant sigma."""

    def __init__(self, sigma: float) -> None:
        self._rate = sigma * sigma

    def rate(self, times: Floats) -> Floats:
        """Return sigma squared."""
        return np.full(len(times), self._rate)

    def variance(self, times: Floats) -> Floats:
        """Return the rate's integral from 0."""
        with np.errstate(over="ignore"):
            return self._rate * times

    def time(self, variances: Floats) -> Floats:
        """Undo `variance`."""
        return variances / self._rate


class VaryingClock(Clock):
    """For a sigma that changes, good until some time."""

    def __init__(self, sigma: Coefficient, until: float) -> None:
        self._sigma = sigma
        edges = octaves(EARLIEST * min(until, 1.0), until * (1 + 1e-6))
        rough = float(np.diff(edges)[edges[1:] <= 1] @ self.rate(edges[1:][edges[1:] <= 1]))
        self._rates = tabulate(self.rate, edges, rough, "sigma")
        self._total = self._rates.integral(float(edges[0] * self.rate(edges[:1])[0]))
        self.at_edges = self._total(self._total.edges)

    def rate(self, times: Floats) -> Floats:
        values = self._sigma.at(times)
        if (faulty := (values < 0) | ((values == 0) & (times > 1e-9))).any():
            raise ValueError(
                f"sigma must be positive after time 0, but is {values[faulty][0]:g} at time "
                f"{times[faulty][0]:.6g}."
            )
        return np.asarray(values * values)

    def variance(self, times: Floats) -> Floats:
        first = self._total.edges[0]
        return np.where(times < first, self.at_edges[0] * (times / first), self._total(times))

    def refuse_standstill(self) -> None:
        """Raise if the noise all but stops, so that the variance no longer tells the time."""
        edges = self._total.edges
        middle = (edges[:-1] + edges[1:]) / 2
        if (is_still := self.rate(middle) * middle < _SLOWEST * self.at_edges[:-1]).any():
            raise ValueError(
                f"By time {middle[is_still][0]:.4g}, sigma is under a thousandth of its usual "
                "size until then, too little for the exact density. Give it a floor, or simulate."
            )

    def time(self, variances: Floats) -> Floats:
        edges = self._total.edges
        piece = np.clip(np.searchsorted(self.at_edges, variances) - 1, 0, len(edges) - 2)
        low, high = edges[piece], edges[piece + 1]
        times = np.interp(variances, self.at_edges, edges)
        for _ in range(60):
            excess = self._total(times, piece) - variances
            if (is_found := np.abs(excess) <= 4e-15 * variances).all():
                break
            low, high = np.where(excess < 0, times, low), np.where(excess < 0, high, times)
            with np.errstate(all="ignore"):
                newton = times - excess / self._rates(times, piece)
            better = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
            times = np.where(is_found, times, better)
        return times


def clock_for(sigma: float | Coefficient, times: Floats) -> Clock:
    """Return one that is good at all these times."""
    if isinstance(sigma, Coefficient):
        return VaryingClock(sigma, float(times.max(initial=0.0)) or 1.0)
    return Clock(sigma)
