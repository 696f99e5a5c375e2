"""The diffusion model's likelihood as a problem for the inference layer."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Self, cast

import numpy as np

from gdsurv._typing import Floats, Numbers
from gdsurv.data._parts import Parts, Weighted
from gdsurv.data._subjects import Subjects, mean_weight, observations
from gdsurv.estimators._chart import GAMMA0, NOISE, B, Chart, Scales, feasible
from gdsurv.inference._constraints import Constraints, among
from gdsurv.inference._problem import Problem, with_jacobian
from gdsurv.models._likelihood import Likelihood
from gdsurv.models._units import Units

# The cost, in exact spans, of one evaluation of a pilot.
_PILOT_WORK = 8000


def weighted_spread(
    subjects: Parts[Subjects], values: Callable[[Subjects], Weighted]
) -> tuple[Floats, Floats]:
    """Return the mean and standard deviation along the first axis; 1 where there is no spread."""
    _, mean, variance = subjects.moments(values)
    spread = np.sqrt(variance)
    return mean, np.where(spread > 1e-14 * np.abs(mean), spread, np.where(mean, np.abs(mean), 1.0))


def covariate_spread(subjects: Parts[Subjects]) -> tuple[Floats, Floats]:
    """Return that of the covariates."""
    if not subjects.any(lambda s: s.covariates.shape[1]):
        return np.empty(0), np.empty(0)
    return weighted_spread(subjects, lambda s: (s.covariates, s.weight))


def event_times(subjects: Subjects) -> Weighted:
    """Return them with their weights."""
    return subjects.exit[subjects.event], subjects.weight[subjects.event]


def event_rate(subjects: Parts[Subjects]) -> float:
    """Return events per unit of time at risk, or 1 if there is no such time. None count as one."""
    events, exposure = subjects.total(
        lambda s: ((s.weight * s.event).sum(), (s.weight * (s.exit - s.entry)).sum())
    )
    return float((events or 1.0) / exposure) if exposure else 1.0


class PooledLikelihood:
    """The sum of a `Likelihood` for each part of the subjects."""

    def __init__(
        self, subjects: Parts[Subjects], units: Units, step: float | None, n_threads: int
    ) -> None:
        self.subjects, self.units, self.step, self.n_threads = subjects, units, step, n_threads
        self.parts = subjects.map(lambda part: Likelihood(part, units, step, n_threads))
        self.mean_weight = mean_weight(subjects)
        self.work = self.parts.total(lambda part: part.work)
        self.n_subjects, self.n_observed = subjects.total(
            lambda s: (len(s), float(sum(observations(s))))
        )

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        """Return the log-likelihood and its gradient."""
        return self.parts.total(lambda part: part(parameters))

    def on_sample(self, size: int) -> PooledLikelihood:
        """Return the same likelihood of about so many subjects, who stand for all."""
        return PooledLikelihood(self.subjects.sample(size), self.units, self.step, self.n_threads)


class DiffusionProblem(Problem):
    """What the latent and the joint fit share."""

    def __init__(
        self, likelihood: PooledLikelihood, constraints: Constraints, scales: Scales
    ) -> None:
        self.likelihood, self.scales, self._requested = likelihood, scales, constraints
        self.constraints = feasible(constraints)
        self.chart = Chart(self.constraints, likelihood.units, scales)
        self.free, self.folds = self.chart.free, self.chart.folds
        self.lower, self.upper = self.chart.lower, self.chart.upper
        self.spreads = self.folds & among(self.free, (B, GAMMA0, NOISE))
        self.is_direct = np.ones(len(self.free), dtype=bool)
        self.size, self.mean_weight = likelihood.n_observed, likelihood.mean_weight

    @abstractmethod
    def guesses(self) -> list[Floats]:
        """Return working parameters to start from, the most likely first."""

    def working(self, x: Floats) -> Floats:
        """Return the working parameters at one point."""
        return self.chart.working_at(x)

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        value, gradient = self.likelihood(self.chart.working_at(x))
        slopes = self.chart.pulled_back(x, gradient)
        if slopes is None or not math.isfinite(value):
            return -np.inf, np.zeros(len(x))
        return self.ridge.deducted(x, value, slopes)

    def values(self, x: Numbers) -> Numbers:
        return self.likelihood.units.to_user(self.chart.working(x))

    def starts(self) -> list[Floats]:
        with np.errstate(all="ignore"):
            points = self._start_from(np.array(self.guesses()))
        if self.constraints.start:
            points = np.vstack([self.start_at(self.constraints.start), points])
        # With few free parameters, many guesses come to the same point.
        return list(dict(zip(map(tuple, points.round(9).tolist()), points, strict=True)).values())

    def start_at(self, wanted: Mapping[str, float]) -> Floats:
        units = self.likelihood.units
        with np.errstate(all="ignore"):
            user = self.constraints.point(wanted, units.to_user(self.guesses()[0]))
            return self._start_from(units.to_working(user))

    def score_variance(self, x: Floats) -> Floats | None:
        if not self.likelihood.subjects.any(lambda s: s.weight_squares is not None):
            return None
        parameters, jacobian = self.working(x), with_jacobian(self.chart.working, x)[1]

        def products(part: Likelihood) -> Floats:
            scores = part.scores(parameters) @ jacobian
            return np.asarray((scores.T * cast(Floats, part.subjects.weight_squares)) @ scores)

        return self.likelihood.parts.total(products)

    def pilot(self) -> Self | None:
        return self._pilot

    @cached_property
    def _pilot(self) -> Self | None:
        return self.larger_pilot(1)

    def larger_pilot(self, times: int) -> Self | None:
        n_subjects = self.likelihood.n_subjects
        size = times * max(n_subjects * _PILOT_WORK // self.likelihood.work, 100 * len(self.free))
        if 2 * size > n_subjects:
            return None
        return type(self)(self.likelihood.on_sample(size), self._requested, self.scales)

    def holding(self, name: str, value: float) -> Self:
        return type(self)(self.likelihood, self._requested.holding(name, value), self.scales)

    def relaxed(self) -> Self | None:
        if not self._requested.has_bounds:
            return None
        loose = self._requested.without_bounds()
        return type(self)(self.likelihood, loose, self.scales)

    def start_near(self, other: Problem, x: Floats) -> Floats:
        return self._start_from(cast(DiffusionProblem, other).working(x))

    def _start_from(self, working: Floats) -> Floats:
        x = self.chart.coordinates(working)
        x[~np.isfinite(x)] = 0.0
        # The gradient is zero on a fold, so a search could never leave one.
        return np.where(self.folds & (x == 0), 0.02, x).clip(self.lower, self.upper)
