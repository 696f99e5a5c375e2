"""The exact first-exit curves of one boundary, in the kernel's units."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

import gdcore
from gdcore.layout import Boundary
from gdsurv._typing import Flags, Floats, Integers
from gdsurv.models._formulas._special import LOG_ROOT_TWO_PI

# Room for panels: what a smooth boundary needs, and the limit.
_ROOMS = (200, 6000)
_LOG_TIME_LIMIT = 600.0


class Curves(NamedTuple):
    """At some times t. The two layers are those of `ExitTable`."""

    log_rate: Floats
    """Of t times the hazard."""
    log_survival: Floats
    rate_layer: Floats
    tail_layer: Floats


class Solution:
    """Solved up to a log time, or to `reach`, where survival is too small to keep its digits.

    Past `reach`, the hazard goes on as the power of time that a power law's tends to.
    """

    def __init__(self, boundary: Boundary, until: float) -> None:
        self._boundary, self.until, b = boundary, until, boundary.b
        start = 0.0
        if b:
            # Before this nobody has left, and the tangent is off by less than 1e-13.
            bent = (b * boundary.log_zero - 30 - 2 * np.log(b)) / (b + 2)
            start = min(-8.0, boundary.log_zero - 0.7 / b, bent)
            if start < -_LOG_TIME_LIMIT:
                raise ValueError("Health falls to zero too soon to compute. Check c, ell and b.")
        for room in _ROOMS:
            self._panels, self.reach = gdcore.exit_density.solve(
                boundary, start, min(until, _LOG_TIME_LIMIT), room
            )
            if len(self._panels):
                self.reach = min(self.reach, _LOG_TIME_LIMIT)
                return
        raise ValueError(
            "health or sigma has too many corners or jumps for the exact density; the limit is "
            "about 200. Smooth them, as with a spline."
        )

    def of_power(self, log_times: Floats) -> Curves:
        """Return the curves under a power law."""
        return self.curves(log_times, self._z(log_times), self._z(np.array([self.reach]))[0])

    def curves(self, log_times: Floats, z: Floats, z_at_reach: float) -> Curves:
        """Return them, given health over the noise's standard deviation."""
        with np.errstate(all="ignore"):
            curves = self._within_reach(log_times, z)
            if not (is_beyond := log_times > self.reach).any():
                return curves
            last = self._within_reach(np.array([self.reach]), np.array([z_at_reach]))
            b = self._boundary.b
            # Where health has not yet fallen, survival goes as one over the root of time.
            power = max(2 * b - 1, 0.0) * (z_at_reach < -0.01) if b else 1.0
            onward = _beyond_reach(last, log_times - self.reach, z, power)
        return Curves._make(np.where(is_beyond, *pair) for pair in zip(onward, curves, strict=True))

    def _z(self, log_times: Floats) -> Floats:
        with np.errstate(all="ignore"):
            power = self._boundary.b * (log_times - self._boundary.log_zero)
            return np.where(power < 700, -np.expm1(power) * np.exp(-log_times / 2), -np.inf)

    def _within_reach(self, log_times: Floats, z: Floats) -> Curves:
        solved, (b, log_zero) = np.empty((2, len(z))), self._boundary[:2]
        gdcore.exit_density.evaluate(self._panels, np.ascontiguousarray(log_times), solved)
        power = b * (log_times - log_zero) if b else np.full(len(z), -np.inf)
        return _from_solved(solved, log_times, z, log_times < self._panels[0, 1], b, power)


def power_layers(solutions: Sequence[Solution], counts: Integers, log_times: Floats) -> Floats:
    """Return the (2, times) layers of many power laws, each at `counts` of the times in turn.

    They are NaN past a solution's reach.
    """
    solved, stops = [np.empty((2, count)) for count in counts.tolist()], np.cumsum(counts).tolist()
    for each, own, stop in zip(solutions, solved, stops, strict=True):
        gdcore.exit_density.evaluate(each._panels, log_times[stop - own.shape[1] : stop], own)
    facts = [(*each._boundary[:2], each._panels[0, 1], each.reach) for each in solutions]
    b, log_zero, start, reach = np.repeat(np.transpose(facts), counts, axis=1)
    with np.errstate(all="ignore"):
        power = b * (log_times - log_zero)
        z = -np.expm1(power) * np.exp(-log_times / 2)
        curves = _from_solved(np.hstack(solved), log_times, z, log_times < start, b, power)
    return np.where(log_times > reach, np.nan, [curves.rate_layer, curves.tail_layer])


def _from_solved(
    solved: Floats, log_times: Floats, z: Floats, is_before: Flags, b: float | Floats, power: Floats
) -> Curves:
    """`solved` is q and log j, and `power` the logarithm of a power law's (t / T)^b."""
    (q, log_j), is_early, log_normal = solved, z > 0, -z * z / 2 - LOG_ROOT_TWO_PI
    log_mills = np.log(special.erfcx(np.abs(z) / np.sqrt(2)) * np.sqrt(np.pi / 2))
    # Before the first panel the tangent is exact, and j has its leading term.
    if is_before.any():
        fall = np.exp(power)
        q = np.where(is_before & (b > 0), 1 + (b - 1) * fall, q)
        log_j = np.where(is_before, log_mills - np.log1p(2 * b * fall / (1 - fall)), log_j)
    share = np.exp(np.minimum(log_j - log_mills, -1e-16))
    tail = np.where(is_early, np.logaddexp(log_mills, log_j), log_mills + np.log1p(-share))
    gone = np.exp(np.minimum(tail + log_normal, -1e-16))
    log_survival = np.where(is_early, np.log1p(-gone), tail + log_normal)
    rate = np.log(np.maximum(q, 0.0)) - log_times / 2 - np.where(is_early, 0.0, tail)
    log_rate = np.where(is_early, rate + log_normal - log_survival, rate)
    return Curves(log_rate, log_survival, rate, tail)


def _beyond_reach(last: Curves, further: Floats, z: Floats, power: float) -> Curves:
    log_rate = last.log_rate + power * further
    growth = further * special.exprel(power * further)
    log_survival = last.log_survival - np.exp(last.log_rate) * growth
    # Survival never exceeds the chance of being above zero.
    log_survival = np.minimum(log_survival, special.log_ndtr(z))
    log_normal = -z * z / 2 - LOG_ROOT_TWO_PI
    rate = np.where(z > 0, log_rate + log_survival - log_normal, log_rate)
    tail = np.where(z > 0, np.log(-np.expm1(log_survival)), log_survival) - log_normal
    return Curves(log_rate, log_survival, rate, tail)
