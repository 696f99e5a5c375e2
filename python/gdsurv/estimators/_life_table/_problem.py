"""A curve's fit to a life table as a problem for the inference layer.

There are few cells and parameters, so derivatives are differences of the curve's deaths.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from gdsurv._typing import Flags, Floats, Numbers
from gdsurv.estimators._latent_problem import LatentProblem
from gdsurv.estimators._law_space import LawSpace
from gdsurv.estimators._life_table._cells import Cells
from gdsurv.estimators._life_table._curves import Curve, HazardCurve, Space
from gdsurv.estimators._life_table._losses import Counts, Loss
from gdsurv.inference._constraints import Constraints
from gdsurv.inference._optimise import maximise
from gdsurv.inference._problem import Problem

_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Target:
    """What the loss compares with the table's counts, before any scale k."""

    curve: Curve
    cells: Cells
    has_survivors: bool
    """Whether those who outlive the cells are one more count."""

    @property
    def observed(self) -> Floats:
        """The table's counts."""
        return np.append(self.cells.observed, [self.cells.survivors] * self.has_survivors)

    def expected(self, values: Floats) -> Floats:
        """Return the curve's."""
        curve, cells = self.curve, self.cells
        if cells.exposure is not None:
            rates = cast(HazardCurve, curve).rates(values, cells)
            return np.where(cells.exposure > 0, cells.exposure * rates, 0.0)
        if not self.has_survivors:
            return curve.shares(values, cells, float(cells.age[0]))
        return cells.radix * curve.shares(values, cells.with_survivors, float(cells.age[0]))


class _Slopes(NamedTuple):
    expected: Floats
    steps: Floats
    """(coordinates,) Signed, so that one and two of them stay within the bounds."""
    moved: Floats
    """(coordinates, cells) The differenced quantity after one step."""
    first: Floats
    second: Floats
    """(coordinates, cells) Of `expected`, relative to it; or of its logarithm, if it is steep."""


class TableProblem(Problem):
    """The coordinates of a curve's own space, then the logarithm of any free scale."""

    has_curvature = True

    def __init__(
        self,
        target: Target,
        loss: Loss,
        space: Space,
        scale: Constraints,
        near: tuple[TableProblem, Floats] | None = None,
    ) -> None:
        self.target, self.loss, self.space = target, loss, space
        self._scale, self._near, self._n = scale, near, len(space.free)
        self.constraints, self.keeps_bounds = space.constraints + scale, space.keeps_bounds
        own = np.flatnonzero(~scale.fixed)
        self.free = np.append(space.free, len(space.constraints.names) + own)
        with np.errstate(divide="ignore"):
            self.lower = np.append(space.lower, np.log(scale.lower[own]))
            self.upper = np.append(space.upper, np.log(scale.upper[own]))
        self.folds = np.pad(space.folds, (0, len(own)))
        self.spreads = np.pad(space.spreads, (0, len(own)))
        self.is_direct = np.pad(space.is_direct, (0, len(own)), constant_values=True)
        self.size, self.mean_weight = loss.size, 1.0
        self.n_redundant = getattr(space, "n_redundant", 0)
        self._latest: tuple[bytes, _Slopes] | None = None

    def with_loss(self, loss: Loss, near: tuple[TableProblem, Floats]) -> TableProblem:
        """Return the problem under a loss whose optimum is known."""
        return TableProblem(self.target, loss, self.space, self._scale, near)

    def values(self, x: Numbers) -> Numbers:
        fixed = self._scale.lower[self._scale.fixed, None] * np.ones(x.shape[1])
        return np.concatenate([self.space.values(x[: self._n]), np.exp(x[self._n :]), fixed])

    def expected(self, points: Floats) -> Floats:
        """Return (points, cells) counts, for points in columns."""
        n_own, found = len(self.target.curve.names), dict[bytes, Floats]()
        with np.errstate(all="ignore"):
            values = np.ascontiguousarray(self.values(points).real.T)
            for own in values[:, :n_own]:
                if own.tobytes() not in found:
                    found[own.tobytes()] = self.target.expected(own.copy())
            counts = np.array([found[own.tobytes()] for own in values[:, :n_own]])
            return counts * values[:, -1:] if self._scale.names else counts

    def _differenced(self, counts: Floats, expected: Floats) -> Floats:
        """Return the relative change; 0 in a cell that has underflowed."""
        change = np.log(counts / expected) if self.target.curve.is_steep else counts / expected - 1
        return np.where((expected < 1e-280) | (counts == 0), 0.0, change)

    def _slopes(self, x: Floats) -> _Slopes:
        if self._latest is None or self._latest[0] != x.tobytes():
            is_central = (self.lower <= x - _STEP) & (x + _STEP <= self.upper)
            steps = np.where(x + _STEP <= self.upper, _STEP, -_STEP)
            others = np.where(is_central, -1.0, 2.0)
            shifts = np.hstack([np.zeros((len(x), 1)), np.diag(steps), np.diag(others * steps)])
            counts = self.expected(x[:, None] + shifts)
            one, other = np.split(self._differenced(counts[1:], counts[0]), 2)
            # The parabola through the three points.
            second = 2 * (other / others[:, None] - one) / (others - 1)[:, None]
            first = (one - second / 2) / steps[:, None]
            self._latest = x.tobytes(), _Slopes(counts[0], steps, one, first, second / _STEP**2)
        return self._latest[1]

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            at = self._slopes(x)
            value, gradient = self.loss.value(at.expected), at.first @ self.loss.slope(at.expected)
            if np.isfinite(value + gradient @ gradient):
                return value, gradient
        return -np.inf, np.zeros(len(x))

    def information(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            at = self._slopes(x)
            information = (at.first * self.loss.curvature(at.expected)) @ at.first.T
            slope = self.loss.slope(at.expected)
            bend = np.diag(at.second @ slope)
            if pairs := list(itertools.combinations(range(len(x)), 2)):
                (i, j), shifts = np.array(pairs).T, np.diag(at.steps)
                counts = self.expected(x[:, None] + shifts[:, i] + shifts[:, j])
                mixed = self._differenced(counts, at.expected) - at.moved[i] - at.moved[j]
                bend[i, j] = bend[j, i] = mixed @ slope / (at.steps[i] * at.steps[j])
            if not self.target.curve.is_steep:
                bend -= (at.first * slope) @ at.first.T
            return np.asarray(information - bend)

    def reported_information(self, x: Floats, observed: Floats) -> Floats:
        """Under least squares, Gauss and Newton's, as in R's nls and SciPy's curve_fit."""
        if isinstance(self.loss, Counts):
            return observed
        with np.errstate(all="ignore"):
            at = self._slopes(x)
            return np.asarray((at.first * at.expected**2 / self.loss.variance) @ at.first.T)

    def starts(self) -> list[Floats]:
        if self._near is not None:
            return [self.start_near(*self._near)]
        points = self.space.starts()
        # A model with a likelihood of records finds its best shape far sooner by that.
        if isinstance(self.space, Problem) and self._n:
            best = maximise(self.space, points)
            points = [
                best.x,
                *(best.rivals[:1] if isinstance(self.space, LatentProblem) else points),
            ]
        return [self._with_best_scale(x) for x in points]

    def start_at(self, wanted: Mapping[str, float]) -> Floats:
        return self._with_best_scale(self.space.start_at(wanted))

    def _with_best_scale(self, own: Floats) -> Floats:
        if len(self.free) == self._n:
            return own
        with np.errstate(all="ignore"):
            scale = np.log(self.loss.best_scale(self.expected(np.append(own, 0.0)[:, None])[0]))
        scale = np.nan_to_num(scale, posinf=0.0, neginf=0.0)
        return np.append(own, np.clip(scale, self.lower[-1], self.upper[-1]))

    def start_near(self, other: Problem, x: Floats) -> Floats:
        known = cast(TableProblem, other)
        own = x[: known._n]
        if known.space is not self.space:
            own = self.space.start_near(cast(Problem, known.space), own)
        return self._with_best_scale(own)

    def holding(self, name: str, value: float) -> TableProblem:
        if name in self._scale.names:
            return TableProblem(
                self.target, self.loss, self.space, self._scale.holding(name, value)
            )
        return TableProblem(self.target, self.loss, self.space.holding(name, value), self._scale)

    def relaxed(self) -> TableProblem | None:
        if (space := self.space.relaxed()) is None:
            return None
        return TableProblem(self.target, self.loss, space, self._scale, self._near)

    def score_variance(self, x: Floats) -> None:
        return None

    def pilot(self) -> None:
        return None

    def canonical(self, x: Floats) -> Floats:
        return np.append(self.space.canonical(x[: self._n]), x[self._n :])

    def tied_to(self, undetermined: Flags) -> Flags:
        if not isinstance(self.space, LatentProblem):
            return undetermined
        own, scale = np.split(undetermined, [len(self.space.constraints.names)])
        return np.append(self.space.tied_to(own), scale)

    def degeneracy(self, x: Floats) -> str | None:
        if isinstance(self.space, LawSpace) and (name := self.space.runaway(self, x)):
            return (
                f"The fit is degenerate: {name} runs off towards a step at one age. Fix or bound "
                f"{name}, or change the ages or the curve."
            )
        return None
