"""The monitored likelihood as a problem for the inference layer."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gdsurv._typing import Floats, Numbers
from gdsurv.data._signals import Signals
from gdsurv.data._subjects import Subjects
from gdsurv.estimators._monitored._chart import Chart
from gdsurv.estimators._monitored._fitted import at_entry, flat_working
from gdsurv.estimators._monitored._parameters import Parameters
from gdsurv.estimators._monitored._scales import Scales
from gdsurv.inference._constraints import Constraints
from gdsurv.inference._problem import Problem, with_jacobian
from gdsurv.models._dynamics import HAZARD
from gdsurv.models._monitored._coefficients import Values, fastest_rate
from gdsurv.models._monitored._filter import follow

_PILOT_ROWS, _PILOT_SUBJECTS = 50_000, 400
# In relaxations for each sample. Anything faster is white noise, and slow to compute.
_FASTEST = 30.0
_LEAST_LOG_NOISE = -9.0
# A curvature, for each subject, too slight to move what the data determine.
_NUDGE = 1e-4
# How fast Y is beside what the signals suggest, and the hazard's slope.
_STARTS = ((1.0, 0.3), (0.3, -0.3), (3.0, 0.0))


@dataclass(eq=False)
class MonitoredProblem(Problem):
    """`dataclasses.replace` poses a related one."""

    subjects: Subjects
    parameters: Parameters
    scales: Scales
    constraints: Constraints
    is_held: bool
    n_threads: int
    shuns_shared_noise: bool = False
    """Whether to prefer, of equally likely points, the one whose noises are most independent."""
    guess: Values | None = None
    """A working model that is known to be all but the best, in place of other starts."""

    keeps_bounds = False
    is_costly = True

    def __post_init__(self) -> None:
        subjects, parameters = self.subjects, self.parameters
        self._signals = Signals.of_subjects(subjects, np.arange(len(subjects)))
        self._weight = np.array(subjects.weight)
        self._mean_step = float((subjects.exit - subjects.entry).sum()) / len(subjects.row_time)
        self.chart = chart = Chart(parameters, self.scales, self.constraints)
        self.free = chart.free
        coordinates = np.arange(len(self.free))
        self._is_noise = np.isin(coordinates, chart.logarithms)
        self.lower = np.where(self._is_noise, _LEAST_LOG_NOISE, -np.inf)
        self.upper = np.full(len(self.free), np.inf)
        self.folds = np.isin(coordinates, chart.folds)
        self.spreads = np.isin(coordinates, chart.spreads)
        self.is_direct = ~parameters.members(*HAZARD, "gamma0")[self.free]
        self.size, self.mean_weight = float(subjects.weight.sum()), subjects.mean_weight
        self._penalty = self.shuns_shared_noise * _NUDGE * self.size * parameters.shared[self.free]

    def working(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the kernel's parameters and their derivatives by the coordinates."""
        return with_jacobian(
            lambda points: flat_working(self.chart.working(points.T), is_held=self.is_held).T, x
        )

    def _follow(self, x: Floats, weight: Floats | None) -> tuple[Floats, Floats] | None:
        """Return the log-likelihood and its gradient: each subject's, or their weighted sum."""
        k, p = self.parameters.k, self.parameters.p
        with np.errstate(all="ignore"):
            working, slopes = self.working(x)
            if not np.isfinite(working).all():
                return None
            if len(x) and not fastest_rate(working[None], k, p) * self._mean_step < _FASTEST:
                return None
            monitor, state = at_entry(working, k, p, self._signals)
            tracks, n_terms = self._signals.tracks, 1 + len(working)
            terms = follow(monitor, tracks, state, self.n_threads, n_terms, weight=weight)
            return (terms[..., 0], terms[..., 1:] @ slopes) if abs(terms).max() < 1e150 else None

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        if (found := self._follow(x, self._weight)) is None:
            return -np.inf, np.zeros(len(x))
        pull = self._penalty * x
        return float(found[0] - pull @ x / 2), found[1] - pull

    def scores(self, x: Floats) -> Floats | None:
        """Return each subject's unweighted gradient, or None where there is none."""
        return None if (found := self._follow(x, None)) is None else found[1]

    def _outer_product(self, x: Floats, weight: Floats) -> Floats | None:
        return None if (scores := self.scores(x)) is None else (scores.T * weight) @ scores

    def rough_information(self, x: Floats) -> Floats | None:
        return self._outer_product(x, self._weight)

    def score_variance(self, x: Floats) -> Floats | None:
        squares = self.subjects.weight_squares
        return None if squares is None else self._outer_product(x, squares)

    def values(self, x: Numbers) -> Numbers:
        return self.chart.in_users_units(self.chart.working(x.T)).T

    def starts(self) -> list[Floats]:
        if self.guess is not None:
            return [self.chart.near(self.guess, 1e-8)]
        models = [self.scales.start(pace, slope) for pace, slope in _STARTS]
        if self.constraints.start:
            models.insert(0, self.chart.with_start(models[0], self.constraints.start))
        with np.errstate(all="ignore"):
            return [self.chart.near(model, 1e-4) for model in models]

    def start_at(self, wanted: Mapping[str, float]) -> Floats:
        with np.errstate(all="ignore"):
            usual = self.scales.start(*_STARTS[0])
            return self.chart.near(self.chart.with_start(usual, dict(wanted)), 1e-4)

    def start_near(self, other: Problem, x: Floats) -> Floats:
        assert isinstance(other, MonitoredProblem)
        with np.errstate(all="ignore"):
            return self.chart.near(other.chart.working(x[None]), 1e-4)

    def pilot(self) -> MonitoredProblem | None:
        return self._pilot

    @cached_property
    def _pilot(self) -> MonitoredProblem | None:
        return self.larger_pilot(1)

    def larger_pilot(self, times: int) -> MonitoredProblem | None:
        n = len(self.subjects)
        size = times * max(n * _PILOT_ROWS // len(self.subjects.row_time), _PILOT_SUBJECTS)
        return None if 4 * size > n else replace(self, subjects=self.subjects.sample(size))

    def holding(self, name: str, value: float) -> MonitoredProblem:
        constraints = self.constraints.holding(name, value)
        self.parameters.refuse_impossible(constraints)
        return replace(self, constraints=constraints)

    def relaxed(self) -> None:
        return None

    def joint_boundary(self, index: int) -> str:
        is_start = self.parameters.members("gamma0")[index]
        return "gamma0 is singular" if is_start else super().joint_boundary(index)

    def degeneracy(self, x: Floats) -> str | None:
        if (x[self._is_noise] < _LEAST_LOG_NOISE + 1).any() and self.parameters.p > 1:
            return (
                "The fit is degenerate: a signal, or some combination of them, has no noise of "
                "its own. Leave out any signal that repeats the others, or bound B."
            )
        return None
