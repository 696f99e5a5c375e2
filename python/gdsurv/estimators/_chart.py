"""Coordinates for the diffusion model's free parameters, in which every point is a valid model.

Constraints are in the user's units and the kernels' parameters in working units. The factors
between them depend on the covariate effects and on a1, so a bound moves with those, while
its coordinate keeps a constant box. The arithmetic is in `gdcore.chart`.
"""

import math
from typing import NamedTuple

import numpy as np

import gdcore
from gdcore.layout import PARAMETERS
from gdsurv._typing import Floats, Numbers
from gdsurv.inference._constraints import Constraints
from gdsurv.inference._problem import COMPLEX_STEP
from gdsurv.models._units import Units

A0, A1, B, MU0, MU1, MU2, M0, GAMMA0, NOISE = range(len(PARAMETERS))
EFFECTS = slice(len(PARAMETERS), None)
LARGEST_LOG_RISK = 500.0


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
        self._table = table = np.zeros((1 + len(constraints.names), 9))
        table[0, :4] = units.time, units.y_centre, units.y_scale, units.y_carries_risk
        table[0, 4:] = scales.hazard, *scales.a1_range, scales.least_noise, LARGEST_LOG_RISK
        low, high, factor, lever, lower, upper, folds, *_ = table[1:].T
        low[:], high[:] = constraints.lower, constraints.upper
        low[B], high[B] = (end * end for end in constraints.range_of("b"))
        factor[EFFECTS] = units.covariate_scale
        lever[EFFECTS] = units.covariate_centre / units.covariate_scale
        gdcore.chart.complete(table)
        self.free = free = (low != high).nonzero()[0]
        self.lower, self.upper, self.folds = lower[free], upper[free], folds[free] > 0

    def working(self, x: Numbers) -> Numbers:
        """Return working parameters for coordinates of shape (free, points), real or stepped."""
        points = np.ascontiguousarray(x.T)
        parameters = np.empty((len(points), len(self._table) - 1), dtype=x.dtype)
        gdcore.chart.working(self._table, points.view(float), parameters.view(float))
        return parameters.T

    def working_at(self, x: Floats) -> Floats:
        """Return the working parameters at one point."""
        parameters = np.empty(len(self._table) - 1)
        gdcore.chart.working_at(self._table, np.ascontiguousarray(x), parameters)
        return parameters

    def pulled_back(self, x: Floats, gradient: Floats) -> Floats | None:
        """Turn a gradient by the working parameters into one by `x`; None if that overflows."""
        slopes = np.empty(len(x))
        squares = gdcore.chart.pull_back(self._table, x, COMPLEX_STEP, gradient, slopes)
        return slopes if math.isfinite(squares) else None

    def coordinates(self, working: Floats) -> Floats:
        """Return the allowed points that best match working parameters, (..., parameters)."""
        points = np.array(working, dtype=float, order="C")
        n = len(self._table) - 1
        gdcore.chart.coordinates(self._table, points.reshape(-1, n), np.empty(n))
        return points[..., self.free]


def latent_sizes(a1: Numbers) -> tuple[Numbers, Numbers]:
    """Return the Y at time 0 that is of order one at time 1, and the rate at which Y changes."""
    pace = np.sqrt(1 + a1 * a1)
    return np.exp((1 - pace - a1) / 2), pace


def feasible(constraints: Constraints) -> Constraints:
    """Narrow the hazard's ranges to the values at which it can stay non-negative."""
    low, high = constraints.range_of("mu1")
    if low == high == 0:
        return constraints
    most0, most2 = constraints.upper[[MU0, MU2]]
    limit = 0.0 if min(most0, most2) == 0 else 2 * np.sqrt(most0) * np.sqrt(most2)
    nearest = min(max(0.0, low), high)
    if abs(nearest) > limit * (1 + 1e-9):
        raise ValueError(
            "With these values of mu0, mu1 and mu2 in fixed or bounds, the hazard is negative "
            "for some Y. It needs mu1**2 <= 4 * mu0 * mu2."
        )
    limit = max(limit, abs(nearest))
    return constraints.within("mu1", max(low, -limit), min(high, limit))
