"""The general model's likelihood as a problem for the inference layer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self, cast

import numpy as np

from gdcore.layout import System
from gdsurv._typing import Floats, Integers, Numbers
from gdsurv.data._messages import first_few
from gdsurv.data._subjects import Subjects
from gdsurv.estimators._system._chart import SystemChart, SystemScales
from gdsurv.estimators._system._conventions import feasible
from gdsurv.estimators._system._structure import Families
from gdsurv.estimators._system._tables import Tables
from gdsurv.estimators._system._units import SystemUnits
from gdsurv.inference._constraints import Constraints
from gdsurv.inference._problem import COMPLEX_STEP, Problem, stepped
from gdsurv.models._system import SystemLikelihood

# A trial point that needs more steps than this in one span is passed over.
_MOST_STEPS = 2000
_PILOT_ROWS = 4000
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


class SystemProblem(Problem):
    """The likelihood of measurements and exits under any structure."""

    keeps_bounds = False
    is_costly = True

    def __init__(
        self,
        data: Stratified,
        constraints: Constraints,
        scales: SystemScales,
        guesses: Sequence[Families],
    ) -> None:
        self.data, self.scales, self._requested, self._guesses = data, scales, constraints, guesses
        self.units, self.structure, subjects = data.units, data.units.structure, data.subjects
        self.constraints = feasible(self.structure, constraints)
        self.chart = chart = SystemChart(self.constraints, data.units, scales)
        self.free, self.folds, self.spreads = chart.free, chart.folds, chart.spreads
        self.lower, self.upper, self.is_direct = chart.lower, chart.upper, chart.is_direct
        counts = subjects.event + subjects.n_measured.mean(axis=1)
        self.size = float((subjects.weight * counts).sum()) / self.structure.n_strata
        self.mean_weight = subjects.mean_weight

    def families(self, x: Numbers) -> Families:
        """Return working families, signed by convention, for points of shape (free, points)."""
        return self.chart.orientation(self.chart.working(x))

    def _systems(self, x: Floats) -> tuple[list[System], Floats]:
        """Return each stratum's system, and its derivatives: (coordinates, strata, parameters)."""
        arrays = self.data.tables.arrays(self.chart.working(stepped(x)))
        flat = [
            array[:-1].imag.reshape(len(x), array.shape[1], array[0, 0].size) for array in arrays
        ]
        return self.data.tables.systems(arrays), np.concatenate(flat, axis=2) / COMPLEX_STEP

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        value, gradient = self.data.offset, np.zeros(len(x))
        with np.errstate(all="ignore"):
            systems, jacobian = self._systems(x)
            if all(np.isfinite(a).all() for system in systems for a in system.parameters):
                for stratum, _, likelihood in self.data.parts:
                    total = likelihood(systems[stratum], _MOST_STEPS if len(x) else np.inf)
                    value, gradient = value + total[0], gradient + jacobian[:, stratum] @ total[1:]
                if np.isfinite(value + gradient @ gradient):
                    return self.ridge.deducted(x, float(value), gradient)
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

    def _score_products(self, x: Floats, weight: Floats) -> Floats:
        total = np.zeros((len(x), len(x)))
        with np.errstate(all="ignore"):
            systems, jacobian = self._systems(x)
            for stratum, own, likelihood in self.data.parts:
                scores = likelihood.scores(systems[stratum]) @ jacobian[:, stratum].T
                total += scores.T @ (scores * weight[own, None])
        return total

    def score_variance(self, x: Floats) -> Floats | None:
        squares = self.data.subjects.weight_squares
        return None if squares is None else self._score_products(x, squares)

    def rough_information(self, x: Floats) -> Floats:
        return self.ridge.added_to(self._score_products(x, self.data.subjects.weight))

    def pilot(self) -> Self | None:
        return self._pilot

    @cached_property
    def _pilot(self) -> Self | None:
        data, subjects = self.data, self.data.subjects
        size = max(
            len(subjects) * _PILOT_ROWS // (len(subjects.value) + 3 * len(subjects)),
            30 * len(self.free),
        )
        if 3 * size > len(subjects):
            return None
        sample = Stratified(subjects.sample(size), data.units, data.step, data.n_threads)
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
        if (spikes := np.abs(x) > 0.99 * self.upper).any():
            return (
                f"The fit is degenerate: {first_few(names[spikes])} runs to its limit, which makes "
                "the hazard a spike at the first or last events. Fix or bound it."
            )
        return None
