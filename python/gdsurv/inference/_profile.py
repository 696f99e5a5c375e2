"""Profile likelihoods: one parameter held at a series of values, the rest refitted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from gdsurv._typing import Floats
from gdsurv._warnings import warn
from gdsurv.data._messages import first_few
from gdsurv.inference._bounds import maximise_within
from gdsurv.inference._fit import Fit
from gdsurv.inference._problem import with_jacobian
from gdsurv.inference._summary import normal_quantile
from gdsurv.inference._survey import HOPELESS

_MOST_POINTS_A_SIDE = 16
_QUICK_STARTS = 3


@dataclass(frozen=True, eq=False)
class Profile:
    """The highest log-likelihood at each value of one parameter.

    Attributes
    ----------
    name : str
        The parameter or covariate.
    values : ndarray of shape (points,)
        In increasing order, in the parameter's unit.
    log_likelihood : ndarray of shape (points,)
        With every other free parameter refitted.
    interval : tuple of float
        The values that a likelihood-ratio test at `level` accepts, around the estimate. Where
        the profile never falls far enough, that end is the parameter's bound or infinite.
    level : float
        The interval's confidence level.
    """

    name: str
    values: Floats
    log_likelihood: Floats
    interval: tuple[float, float]
    level: float


class Tracer:
    """Refits at any value, starting also from the nearest value already done."""

    def __init__(self, fit: Fit, name: str, n_quick_starts: int = _QUICK_STARTS) -> None:
        self.fit, self.name, self._n_quick_starts = fit, name, n_quick_starts
        self.index = fit.problem.constraints.names.index(name)
        self.estimate = float(fit.estimate[self.index])
        self.heights = {self.estimate: fit.log_likelihood}
        self._settled = {self.estimate}
        self._solutions = {self.estimate: (fit.problem, fit.x)}

    def height(self, value: float, *, thorough: bool = True) -> float:
        """Refit from all starts, or from a few that differ from one value to the next."""
        if value in self._settled or (value in self.heights and not thorough):
            return self.heights[value]
        self.heights[value] = self._refit(value, thorough)
        if thorough:
            self._settled.add(value)
        return self.heights[value]

    def _refit(self, value: float, thorough: bool) -> float:
        source, x = self._solutions[min(self._solutions, key=lambda old: abs(old - value))]
        try:
            problem = self.fit.posed.holding(self.name, value)
        except ValueError:
            # No model is possible with the parameter there.
            return -np.inf
        try:
            starts = problem.starts() if self._n_quick_starts else []
            stride = 1 if thorough or not starts else -(-len(starts) // self._n_quick_starts)
            starts = starts[len(self.heights) % stride :: stride]
            problem, optimum = maximise_within(problem, [problem.start_near(source, x), *starts])
        except ValueError as error:
            if str(error) != HOPELESS:
                warn(
                    f"The refit with {self.name} at {value:g} failed, so that value is taken to "
                    f"be impossible and the interval may be too short. {error}"
                )
            return -np.inf
        self._solutions[value] = (problem, optimum.x)
        return optimum.log_likelihood

    def fit_at(self, value: float) -> Fit | None:
        """Return the best point with the parameter held there, if any is possible."""
        height = self.height(value, thorough=False)
        if not np.isfinite(height):
            return None
        problem, x = self._solutions[value]
        estimate = with_jacobian(problem.values, x)[0]
        posed = self.fit.posed.holding(self.name, value)
        estimate = np.clip(estimate, posed.constraints.lower, posed.constraints.upper)
        return replace(
            self.fit, posed=posed, problem=problem, x=x, log_likelihood=height, estimate=estimate
        )

    def warn_if_above(self, height: float, where: str = "") -> None:
        """Say so if a refit has beaten the fit."""
        if height > self.fit.log_likelihood + 0.01 * self.fit.problem.mean_weight:
            warn(
                f"The profile of {self.name} rises above the fit, to {height:.3f}{where}. Refit "
                "with that value in start, or with bounds that exclude it."
            )

    def distance(self, value: float, *, thorough: bool = False) -> float:
        """Return the root of the likelihood-ratio statistic, which is near linear."""
        fall = max(self.fit.log_likelihood - self.height(value, thorough=thorough), 0.0)
        return min(float(np.sqrt(2 * fall / self.fit.design_effect[self.index])), 1e3)

    def end(self, bound: float, reach: float, precision: float = 1e-3) -> float:
        """Walk towards `bound`, and return where the distance reaches `reach`."""
        stride = np.copysign(self._first_stride(), bound - self.estimate)
        here = self.estimate
        for _ in range(_MOST_POINTS_A_SIDE):
            if here == bound:
                break
            there = float(bound if abs(stride) >= abs(bound - here) else here + stride)
            if self.distance(there) > reach and self.distance(there, thorough=True) > reach:
                return float(
                    optimize.brentq(
                        lambda value: self.distance(value) - reach,
                        here,
                        there,
                        xtol=precision * abs(there - here),
                    )
                )
            stride *= np.clip(0.5 / max(self.distance(there) - self.distance(here), 1e-9), 1, 3)
            here = there
        return bound

    def _first_stride(self) -> float:
        error = self.fit.std_error[self.index]
        if np.isfinite(error):
            return float(error / 2)
        # Without an error bar, a small move of its coordinate is the only scale there is.
        problem, x = self.fit.problem, self.fit.x
        own = problem.free == self.index
        shift = np.where(x + 0.05 > problem.upper, -0.05, 0.05) * own
        moved = with_jacobian(problem.values, x + shift)[0][self.index]
        return float(abs(moved - self.estimate)) or 0.05


def free_range(fit: Fit, name: str, values: Floats | None) -> tuple[float, float]:
    """Return a parameter's bounds; refuse one that is not free, or values outside them."""
    constraints = fit.posed.constraints
    free = [constraints.names[index] for index in fit.posed.free]
    if name not in free:
        fault = "is fixed in this fit" if name in constraints.names else "is not in this model"
        raise ValueError(f"{name!r} {fault}. Profile one of {first_few(free, 30)}.")
    low, high = constraints.range_of(name)
    if values is not None and ((values < low) | (values > high)).any():
        raise ValueError(f"values for {name} must lie between {low:g} and {high:g}.")
    return low, high


def profile(fit: Fit, name: str, values: Floats | None, level: float) -> Profile:
    """Trace the profile at `values`, or on a grid that covers the interval."""
    (low, high), reach = free_range(fit, name, values), normal_quantile(level)
    tracer = Tracer(fit, name)
    interval = (tracer.end(low, reach), tracer.end(high, reach))
    grid = np.unique(list(tracer.heights) if values is None else values)
    heights = np.array(
        [tracer.height(value, thorough=values is not None) for value in grid.tolist()]
    )
    best = max(tracer.heights, key=tracer.heights.__getitem__)
    tracer.warn_if_above(tracer.heights[best], f" at {best:g}")
    return Profile(name, grid, heights, interval, level)
