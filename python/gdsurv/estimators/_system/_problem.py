"""The general model's likelihood as a problem for the inference layer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Self, cast

import numpy as np

from gdcore.layout import System
from gdsurv._typing import Floats, Integers, Numbers
from gdsurv.data._messages import first_few
from gdsurv.data._parts import Parts
from gdsurv.data._subjects import Subjects, mean_weight
from gdsurv.estimators._system._chart import SystemChart, SystemScales
from gdsurv.estimators._system._condensed import Condensed
from gdsurv.estimators._system._conventions import feasible
from gdsurv.estimators._system._quadratic import Quadratic
from gdsurv.estimators._system._structure import Families
from gdsurv.estimators._system._tables import Tables
from gdsurv.estimators._system._units import SystemUnits
from gdsurv.inference._constraints import Constraints
from gdsurv.inference._problem import Problem, with_jacobian
from gdsurv.models._system import MOST_STEPS, SystemLikelihood

# A trial point that needs more steps than this in one span is passed over.
_MOST_STEPS = 2000
_PILOT_ROWS = 4000
# In pilots: the sample whose scores guide a search on condensed data.
_FOR_SCORES = 4
_OFF_BOUNDARY = 4e-4


class Stratified:
    """Subjects in working units, with a likelihood for each stratum that has any."""

    def __init__(
        self, subjects: Subjects, units: SystemUnits, step: float | None, n_threads: int
    ) -> None:
        self.subjects, self.units, self.step, self.n_threads = subjects, units, step, n_threads
        self.tables, self.offset = Tables(units, step), units.log_jacobian(subjects)
        working = units.convert(subjects)
        self.parts: list[tuple[int, Integers, SystemLikelihood]] = []
        for stratum in np.unique(subjects.stratum).tolist():
            own = np.flatnonzero(subjects.stratum == stratum)
            likelihood = SystemLikelihood(working.take(own), self.tables.step, n_threads)
            self.parts.append((stratum, own, likelihood))

    def sums(self, systems: list[System], most_steps: float) -> dict[int, Floats]:
        """Return the working log-likelihood and gradient of each stratum that is present."""
        sums = {}
        for stratum, _, likelihood in self.parts:
            quick = self.condensed(systems[stratum], most_steps) if self.condensed else None
            sums[stratum] = likelihood(systems[stratum], most_steps) if quick is None else quick
        return sums

    @cached_property
    def condensed(self) -> Condensed | None:
        """A quicker likelihood, if these subjects allow one."""
        if self.step is not None or len(self.parts) > 1 or not Condensed.suits(self.subjects):
            return None
        condensed = Condensed(self.units.convert(self.subjects), self.tables.knots, self.n_threads)
        return condensed if condensed.pays else None


class PooledStrata:
    """`Stratified` for each part of the subjects, and the sums over them."""

    def __init__(
        self, subjects: Parts[Subjects], units: SystemUnits, step: float | None, n_threads: int
    ) -> None:
        self.subjects, self.units, self.step, self.n_threads = subjects, units, step, n_threads
        self.tables, self.mean_weight = Tables(units, step), mean_weight(subjects)
        self._parts = subjects.map(lambda part: Stratified(part, units, step, n_threads))

        def sizes(part: Stratified) -> tuple[float, int, int, float]:
            s = part.subjects
            observed = s.weight * (s.event + s.n_measured.mean(axis=1))
            return part.offset, len(s), len(s.value), float(observed.sum())

        self.offset, self.n_subjects, self.n_rows, self.n_observed = self._parts.total(sizes)

    @cached_property
    def is_condensed(self) -> bool:
        """Whether a few stand-ins take the place of each part's subjects."""
        return all(self._parts.each(lambda part: bool(part.condensed and part.condensed.is_small)))

    def sums(self, parameters: Floats, most_steps: float) -> Floats:
        """Return each stratum's working log-likelihood, then its gradient by `Tables.flat`."""
        systems = self.tables.systems(parameters)

        def of_part(part: Stratified) -> Floats:
            sums = np.zeros((len(systems), 1 + len(parameters) // len(systems)))
            for stratum, own in part.sums(systems, most_steps).items():
                sums[stratum] = own
            return sums

        return self._parts.total(of_part)

    def score_products(self, parameters: Floats, jacobian: Floats, *, survey: bool) -> Floats:
        """Sum the scores' outer products, by the weights or by survey weights' squares."""
        systems, n = self.tables.systems(parameters), jacobian.shape[1]
        slopes = np.split(jacobian, len(systems))

        def of_part(part: Stratified) -> Floats:
            weight = cast(Floats, part.subjects.weight_squares) if survey else part.subjects.weight
            total = np.zeros((n, n))
            for stratum, own, likelihood in part.parts:
                scores = likelihood.scores(systems[stratum]) @ slopes[stratum]
                total += scores.T @ (scores * weight[own, None])
            return total

        return self._parts.total(of_part)


class SystemProblem(Problem):
    """The likelihood of measurements and exits under any structure."""

    keeps_bounds = False
    is_costly = True

    def __init__(
        self,
        data: PooledStrata,
        constraints: Constraints,
        scales: SystemScales,
        guesses: Sequence[Families],
    ) -> None:
        self.data, self.scales, self._requested, self._guesses = data, scales, constraints, guesses
        self.units, self.structure = data.units, data.units.structure
        self.constraints = feasible(self.structure, constraints)
        self.chart = chart = SystemChart(self.constraints, data.units, scales)
        self.free, self.folds, self.spreads = chart.free, chart.folds, chart.spreads
        self.lower, self.upper, self.is_direct = chart.lower, chart.upper, chart.is_direct
        self.size, self.mean_weight = data.n_observed / self.structure.n_strata, data.mean_weight

    def families(self, x: Numbers) -> Families:
        """Return working families, signed by convention, for points of shape (free, points)."""
        return self.chart.orientation(self.chart.working(x))

    def _parameters(self, x: Numbers) -> Numbers:
        return self.data.tables.flat(self.chart.working(x))

    @cached_property
    def _quadratic(self) -> Quadratic | None:
        """`_parameters` is one, unless entries are fixed that the chart must solve for."""
        return Quadratic.matching(self._parameters, len(self.free)) if len(self.free) else None

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            if quick := self._quadratic:
                parameters, pull_back = quick(x), partial(quick.pull_back, x)
            else:
                parameters, jacobian = with_jacobian(self._parameters, x)
                pull_back = partial(np.dot, jacobian.T)
            if np.isfinite(parameters).all():
                sums = self.data.sums(parameters, _MOST_STEPS if len(x) else MOST_STEPS)
                value, gradient = sums[:, 0].sum(), pull_back(sums[:, 1:].ravel())
                if np.isfinite(value + gradient @ gradient):
                    return self.ridge.deducted(x, float(self.data.offset + value), gradient)
        return -np.inf, np.zeros(len(x))

    def values(self, x: Numbers) -> Numbers:
        return self.units.to_user(self.families(x)).T

    def starts(self) -> list[Floats]:
        guesses = list(self._guesses)
        with np.errstate(all="ignore"):
            if self.constraints.start:
                guesses.insert(0, self._guess_at(self.constraints.start))
            guesses += [m for guess in guesses for m in self.chart.orientation.mirrors(guess)]
            points = [self.chart.coordinates(guess, _OFF_BOUNDARY) for guess in guesses]
        return list({point.round(9).tobytes(): point for point in points}.values())

    def start_at(self, wanted: Mapping[str, float]) -> Floats:
        with np.errstate(all="ignore"):
            return self.chart.coordinates(self._guess_at(wanted), _OFF_BOUNDARY)

    def _guess_at(self, wanted: Mapping[str, float]) -> Families:
        usual = self.units.to_user(self._guesses[0])[0]
        return self.units.to_working(self.constraints.point(wanted, usual))

    def _score_products(self, x: Floats, *, survey: bool) -> Floats:
        with np.errstate(all="ignore"):
            return self.data.score_products(*with_jacobian(self._parameters, x), survey=survey)

    def score_variance(self, x: Floats) -> Floats | None:
        survey = self.data.subjects.any(lambda s: s.weight_squares is not None)
        return self._score_products(x, survey=True) if survey else None

    def rough_information(self, x: Floats) -> Floats:
        # Stand-ins have no scores of their own.
        source = (self._sample if self.data.is_condensed else None) or self
        return self.ridge.added_to(source._score_products(x, survey=False))

    def pilot(self) -> Self | None:
        """Return None for condensed data, all of which cost no more than a sample."""
        return None if self.data.is_condensed else self._sample

    @cached_property
    def _sample(self) -> Self | None:
        return self.larger_pilot(_FOR_SCORES if self.data.is_condensed else 1)

    def larger_pilot(self, times: int) -> Self | None:
        data, n = self.data, self.data.n_subjects
        size = times * max(n * _PILOT_ROWS // (data.n_rows + 3 * n), 30 * len(self.free))
        if 3 * size > n:
            return None
        sample = PooledStrata(data.subjects.sample(size), data.units, data.step, data.n_threads)
        return type(self)(sample, self._requested, self.scales, self._guesses)

    def holding(self, name: str, value: float) -> Self:
        return type(self)(
            self.data, self._requested.holding(name, value), self.scales, self._guesses
        )

    def relaxed(self) -> None:
        return None

    def start_near(self, other: Problem, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            working = cast(SystemProblem, other).families(x[:, None])
            return self.chart.coordinates(working, _OFF_BOUNDARY)

    def mirrors(self, x: Floats) -> list[Floats]:
        with np.errstate(all="ignore"):
            images = self.chart.orientation.mirrors(self.chart.working(x[:, None]))
            return [self.chart.coordinates(image, _OFF_BOUNDARY) for image in images]

    def joint_boundary(self, index: int) -> str:
        if self.structure.members("gamma0")[index]:
            return "gamma0 is singular"
        is_level = self.structure.members("mu0")[index]
        return "the hazard's minimum is 0" if is_level else "the hazard matrix is singular"

    def degeneracy(self, x: Floats) -> str | None:
        names = np.array(self.constraints.names)[self.free]
        is_noise = self.structure.members("noise_variance")[self.free]
        if (spikes := is_noise & (x < 10 * self.lower)).any():
            return (
                "The fit is degenerate: identical measurements make the likelihood rise without "
                f"limit as {first_few(names[spikes])} goes to zero. Remove duplicate rows, or fix "
                "or bound it."
            )
        # A floor that does not mirror its ceiling is no guard against a spike.
        if (spikes := np.where(self.lower == -self.upper, np.abs(x), x) > 0.99 * self.upper).any():
            return (
                f"The fit is degenerate: {first_few(names[spikes])} runs to its limit, which makes "
                "the hazard a spike at the first or last events. Fix or bound it."
            )
        return None
