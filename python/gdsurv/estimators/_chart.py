"""Coordinates for the diffusion model's free parameters, in which every point is a valid model.

Constraints are in the user's units and the kernels' parameters in working units. The factors
between them depend on the covariate effects and on a1, so a bound moves with those, while
its coordinate keeps a constant box. Everything here also works on complex numbers.
"""

from typing import NamedTuple

import numpy as np

from gdcore.layout import PARAMETERS
from gdsurv._typing import Floats, Numbers
from gdsurv.inference._constraints import Constraints
from gdsurv.models._diffusion import NON_NEGATIVE
from gdsurv.models._units import Units, shift_hazard

A0, A1, B, MU0, MU1, MU2, M0, GAMMA0, NOISE = range(len(PARAMETERS))
EFFECTS = slice(len(PARAMETERS), None)
LARGEST_LOG_RISK = 500.0
_TINY = 1e-300


class Scales(NamedTuple):
    """What sets the size of the coordinates, in working units."""

    hazard: float
    """The typical hazard."""
    a1_range: tuple[float, float] = (-np.inf, np.inf)
    """Limits that keep the search from spikes; a user's own bounds replace them."""
    least_noise: float = 0.0
    """Likewise."""


class Chart:
    """Maps coordinates to working parameters and back.

    A variance is its lower bound plus a square. The hazard is (u + v Y)^2 + w^2, unless mu0
    or mu1 is constrained; then mu1, mu2 and mu0 are chosen in turn, each from the range that
    the earlier ones leave.
    """

    def __init__(self, constraints: Constraints, units: Units, scales: Scales) -> None:
        self._units, self._scales = units, scales
        self._low, self._high = constraints.lower.copy(), constraints.upper.copy()
        self._low[B], self._high[B] = self._low[B] ** 2, self._high[B] ** 2
        self._is_square = np.isin(np.arange(len(self._low)), _indices(NON_NEGATIVE))
        unlimited = np.where(self._is_square, 0.0, -np.inf)
        self._open = (self._low == unlimited) & (self._high == np.inf)
        self._factored = bool(self._open[MU0] and self._open[MU1])
        # An unmeasured Y has no scale of its own, so a free mu2 rescales all of it.
        self._log_mu2 = bool(units.y_carries_risk and self._open[MU2] and self._low[MU1] == 0)
        self._fixed = constraints.fixed
        self.free = np.flatnonzero(~self._fixed)

        self._offset = units.y_centre / units.y_scale
        self._size = np.ones(len(self._low))
        lever = 1.0 if self._factored else np.hypot(1.0, self._offset)
        self._size[[MU0, MU1, MU2]] = scales.hazard / lever ** np.arange(3)
        self._factor = np.append(
            self._factors(np.zeros(len(units.covariate_scale)))[0], units.covariate_scale
        )
        self._shift = np.where(np.arange(len(self._low)) == M0, -self._offset, 0.0)

        lower, upper = (
            (end * self._factor + self._shift) / self._size for end in (self._low, self._high)
        )
        width = np.sqrt(upper[self._is_square] - lower[self._is_square])
        lower[self._is_square], upper[self._is_square] = -width, width
        if np.isinf(lower[A1]):
            lower[A1] = min(scales.a1_range[0], upper[A1] - 1)
        if np.isinf(upper[A1]):
            upper[A1] = max(scales.a1_range[1], lower[A1] + 1)
        lower[A1], upper[A1] = np.arcsinh(lower[A1]), np.arcsinh(upper[A1])
        folds = self._is_square.copy()
        if self._factored or self._log_mu2:
            folds[MU2] = self._factored and self._low[MU2] > 0
        if scales.least_noise and self._low[NOISE] == 0:
            lower[NOISE], folds[NOISE] = min(np.sqrt(scales.least_noise), upper[NOISE] / 2), False
        self.lower, self.upper, self.folds = lower[self.free], upper[self.free], folds[self.free]

    def working(self, x: Numbers) -> Numbers:
        """Return working parameters for coordinates of shape (free, points)."""
        p = np.zeros((len(self._low), x.shape[1]), dtype=x.dtype)
        p[self.free] = x
        held = np.where(self._fixed, self._low * self._factor, 0.0)
        p[EFFECTS] += held[EFFECTS, None]
        p[A1] = np.sinh(p[A1]) + held[A1]
        factor, a0_shift = self._factors(p[EFFECTS])
        p[MU0], p[MU1], p[MU2] = self._hazard(p, factor)
        typical = self._typical(p)
        for j, shift in ((A0, p[A1] * a0_shift), (M0, -a0_shift)):
            p[j] = p[j] * typical[j] if self._open[j] else self._real(j, p[j], factor[j]) + shift
        if self._units.y_carries_risk:
            # Where Y grows fast, only its distance from the equilibrium -a0 / a1 is amplified.
            near_inverse = p[A1] / (p[A1] * p[A1] + latent_sizes(p[A1])[0] ** 4)
            if self._open[M0]:
                p[M0] -= p[A0] * near_inverse
            elif self._open[A0]:
                p[A0] -= p[M0] * p[A1] * p[A1] * near_inverse
        for j in (B, GAMMA0, NOISE):
            if self._open[j]:
                p[j] = (p[j] * typical[j]) ** 2
            else:
                p[j] = self._square(j, p[j], factor[j], self._low[j] * factor[j])
        return p

    def coordinates(self, working: Floats) -> Floats:
        """Return the allowed point that best matches working parameters."""
        target = working.copy()
        x = np.zeros(len(target))
        x[EFFECTS], x[A1] = target[EFFECTS], np.arcsinh(target[A1])
        if not self._factored:
            target[MU0 : MU2 + 1] = self._uncentred(target)

        def reached(j: int, coordinate: float) -> float:
            x[j] = coordinate
            p = self.working(self._allowed(x)[:, None])[:, 0]
            if not self._factored:
                p[MU0 : MU2 + 1] = self._uncentred(p)
            return float(p[j])

        # Given those before it, each parameter is linear in its coordinate or in its square.
        order = (MU2, MU1, MU0) if self._factored else (MU1, MU2, MU0)
        for j in (*order, *((A0, M0) if self._open[M0] else (M0, A0)), B, GAMMA0, NOISE):
            if self._fixed[j]:
                continue
            position = np.searchsorted(self.free, j)
            near = np.clip(0.0, self.lower[position], self.upper[position])
            far = min(near + 1, self.upper[position])
            far = far if far > near else max(near - 1, self.lower[position])
            base, other = reached(j, near), reached(j, far)
            if j == MU2 and self._log_mu2:
                x[j] = np.log(max(target[j], _TINY) / base) / 2
                continue
            share = (target[j] - base) / (other - base) if other != base else 0.0
            if self._is_square[j]:
                x[j] = np.sqrt(max(near**2 + share * (far**2 - near**2), 0.0))
            else:
                x[j] = near + share * (far - near)
        return self._allowed(x)

    def _allowed(self, x: Floats) -> Floats:
        return np.clip(x[self.free], self.lower, self.upper)

    def _uncentred(self, working: Floats) -> tuple[float, float, float]:
        return shift_hazard(working[MU0], working[MU1], working[MU2], -self._offset)

    def _factors(self, effects: Numbers) -> tuple[list[Numbers], Numbers]:
        """Return each parameter's working value per user's value, and Y's centre as a shift."""
        log_risk = self._units.log_risk(effects)
        # Far from covariates of zero these factors overflow, though a fit may not need them.
        log_risk = np.where(abs(log_risk) > LARGEST_LOG_RISK, LARGEST_LOG_RISK, log_risk)
        s, rate = self._units.factors(log_risk)
        t, per_y = self._units.time, 1 / s
        per_y2 = per_y * per_y
        factor = [t * per_y, t, t * per_y2, rate, rate * s, rate / per_y2, per_y, per_y2, per_y2]
        return factor, self._units.y_centre * per_y

    def _typical(self, p: Numbers) -> dict[int, Numbers]:
        """Return the size that each unconstrained parameter's coordinate is measured in.

        For an unmeasured Y, that makes coordinates describe Y at the typical event time and
        not at time 0, which straightens the likelihood's ridges.
        """
        if not self._units.y_carries_risk:
            return dict.fromkeys((A0, B, M0, GAMMA0, NOISE), 1.0)
        y, pace = latent_sizes(p[A1])
        scale = np.sqrt(self._size[MU2] / p[MU2]) if self._log_mu2 else 1.0
        y = y * scale
        return {
            A0: pace * (scale if self._open[M0] else y),
            B: y * np.sqrt(pace),
            M0: y,
            GAMMA0: y,
            NOISE: 1.0,
        }

    def _real(self, j: int, x: Numbers, factor: Numbers) -> Numbers:
        """Return a bounded parameter, less its shift."""
        if self._fixed[j]:
            return self._low[j] * factor
        value = x * self._size[j] - self._shift[j]
        bounds = [end for end in (self._low[j], self._high[j]) if np.isfinite(end)]
        if len(bounds) == 2:
            return value * factor / self._factor[j]
        return value + sum(bounds) * (factor - self._factor[j])

    def _square(self, j: int, x: Numbers, factor: Numbers, least: Numbers) -> Numbers:
        """Return a parameter that runs from `least` to its upper bound."""
        if self._fixed[j]:
            return self._low[j] * factor
        rise = x * x * self._size[j]
        if self._high[j] == np.inf:
            return least + rise
        width = (self._high[j] - self._low[j]) * self._factor[j]
        return least + rise * (self._high[j] * factor - least) / width

    def _hazard(self, p: Numbers, factor: list[Numbers]) -> tuple[Numbers, Numbers, Numbers]:
        least0, least2 = self._low[MU0] * factor[MU0], self._low[MU2] * factor[MU2]
        level = self._scales.hazard
        if self._factored:
            mu2 = self._square(MU2, p[MU2], factor[MU2], least2)
            if self._low[MU2] > 0:
                v = np.sqrt(mu2 / level)
            else:
                v = p[MU2] * (1.0 if self._open[MU2] else np.sqrt(factor[MU2] / self._factor[MU2]))
            return level * (p[MU1] ** 2 + p[MU0] ** 2), 2 * level * p[MU1] * v, mu2
        mu1 = self._real(MU1, p[MU1], factor[MU1])
        tilted = not (self._fixed[MU1] and self._low[MU1] == 0)
        if tilted and self._high[MU0] < np.inf:
            least2 = _larger(least2, mu1 * mu1 / (4 * self._high[MU0] * factor[MU0]))
        if self._log_mu2:
            mu2 = self._size[MU2] * np.exp(2 * p[MU2])
        else:
            mu2 = self._square(MU2, p[MU2], factor[MU2], least2)
        if tilted:
            least0 = _larger(least0, mu1 * mu1 / (4 * mu2 + _TINY))
        return shift_hazard(self._square(MU0, p[MU0], factor[MU0], least0), mu1, mu2, self._offset)


def latent_sizes(a1: Numbers) -> tuple[Numbers, Numbers]:
    """Return the Y at time 0 that is of order one at time 1, and the rate at which Y changes."""
    pace = np.sqrt(1 + a1 * a1)
    return np.exp((1 - pace - a1) / 2), pace


def feasible(constraints: Constraints) -> Constraints:
    """Narrow the hazard's ranges to the values at which it can stay non-negative."""
    (low, high), most0, most2 = constraints.range_of("mu1"), *constraints.upper[[MU0, MU2]]
    limit = 0.0 if min(most0, most2) == 0 else 2 * np.sqrt(most0) * np.sqrt(most2)
    nearest = float(np.clip(0.0, low, high))
    if abs(nearest) > limit * (1 + 1e-9):
        raise ValueError(
            "With these values of mu0, mu1 and mu2 in fixed or bounds, the hazard is negative "
            "for some Y. It needs mu1**2 <= 4 * mu0 * mu2."
        )
    limit = max(limit, abs(nearest))
    return constraints.within("mu1", max(low, -limit), min(high, limit))


def _indices(names: tuple[str, ...]) -> list[int]:
    return [PARAMETERS.index(name) for name in names]


def _larger(first: Numbers, second: Numbers) -> Numbers:
    return np.where(np.real(first) >= np.real(second), first, second)
