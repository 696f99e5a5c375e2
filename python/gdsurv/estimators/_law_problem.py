"""A mortality law's likelihood as a problem for the inference layer."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import cast

import numpy as np

from gdsurv._typing import Floats, Numbers
from gdsurv.data._spells import Spells
from gdsurv.estimators._law_chart import LawChart
from gdsurv.estimators._law_spikes import spike
from gdsurv.inference._constraints import Constraints
from gdsurv.inference._newton import ascend
from gdsurv.inference._problem import Problem
from gdsurv.models._laws._baseline import Baseline
from gdsurv.models._laws._catalogue import BUILT_IN
from gdsurv.models._laws._law import Law
from gdsurv.models._laws._likelihood import Derivatives, LawLikelihood, Order
from gdsurv.models._laws._scales import Scales

_PILOT_ROWS = 8000
_SMALL, _FEW = 3e6, 12


class LawProblem(Problem):
    """With `alternates`, the search takes turns at the effects and at the baseline."""

    has_curvature = True

    def __init__(
        self,
        law: Law,
        spells: Spells,
        constraints: Constraints,
        scales: Scales,
        n_threads: int,
        *,
        alternates: bool = False,
    ) -> None:
        self.law, self.constraints, self.scales = law, constraints, scales
        self._alternates = alternates
        self.chart = chart = LawChart(law, law.axes(scales), constraints, *scales.covariates)
        self.likelihood = LawLikelihood(
            law, chart.free_names, spells, chart.centre, chart.scale, n_threads
        )
        self.free, self.lower, self.upper = chart.free, chart.lower, chart.upper
        self.keeps_bounds = chart.keeps_bounds
        self.folds = self.spreads = np.zeros(len(self.free), dtype=bool)
        self.is_direct = ~self.folds
        self.size, self.mean_weight = scales.total_events, scales.mean_weight
        self._n = len(chart.free_names)
        # Where the free effects are among the likelihood's derivatives.
        self._effects = self.free[self._n :] - len(law.parameters) + self._n
        # Nearly every point's curvature is wanted next, and with few effects it costs little more.
        is_cheap = len(spells) * len(self.free) ** 2 < _SMALL or len(self.free) <= _FEW
        self._order: Order = 0 if len(self.free) == 0 else 2 if is_cheap else 1
        self._latest: tuple[bytes, Derivatives] | None = None

    def _with(self, constraints: Constraints, spells: Spells | None = None) -> LawProblem:
        likelihood = self.likelihood
        return LawProblem(
            self.law,
            likelihood.spells if spells is None else spells,
            constraints,
            self.scales,
            likelihood.n_threads,
            alternates=self._alternates,
        )

    def _by_coordinates(self, derivatives: Floats, jacobian: Floats) -> Floats:
        return np.concatenate([jacobian.T @ derivatives[: self._n], derivatives[self._effects]])

    def _derivatives(self, x: Floats, order: Order) -> Derivatives:
        with np.errstate(all="ignore"):
            values, jacobian, bend = self.chart.expansion(x)
            value, gradient, hessian = self.likelihood(values, self.chart.effects(x), order)
            if order == 2:
                hessian = self._by_coordinates(self._by_coordinates(hessian, jacobian).T, jacobian)
                if bend is not None:
                    hessian[: self._n, : self._n] += bend @ gradient[: self._n]
            return Derivatives(value, self._by_coordinates(gradient, jacobian), hessian)

    def _at(self, x: Floats) -> Derivatives:
        latest = self._latest
        if latest is None or latest[0] != x.tobytes():
            latest = self._latest = (x.tobytes(), self._derivatives(x, self._order))
        return latest[1]

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        value, gradient, _ = self._at(x)
        if np.isfinite(value) and np.abs(gradient).max(initial=0.0) < 1e150:
            return value, gradient
        return -np.inf, np.zeros(len(x))

    def information(self, x: Floats) -> Floats:
        return -(self._at(x) if self._order == 2 else self._derivatives(x, 2)).hessian

    def values(self, x: Numbers) -> Numbers:
        return self.chart.values(x)

    def baseline(self, x: Floats) -> Baseline:
        """Return the law at its working parameters."""
        with np.errstate(all="ignore"):
            return Baseline(self.law, self.chart.working(x), self.likelihood.n_threads)

    def plain_starts(self) -> list[Floats]:
        """Return the user's start, if any, and the law's own."""
        names, wanted = self.constraints.names, self.constraints.start
        coef = np.array([wanted.get(name, 0.0) for name in names[len(self.law.parameters) :]])
        with np.errstate(all="ignore"):
            points = [self.chart.coordinates(s, 0 * coef) for s in self.law.starts(self.scales)]
            if wanted:
                first = self.chart.coordinates(self.law.starts(self.scales)[0], coef)
                user = dict(zip(names, self.values(first), strict=True)) | wanted
                points.insert(0, self._from(np.array(list(user.values())), 0 * self.chart.centre))
        return list({point.round(9).tobytes(): point for point in points}.values())

    def starts(self) -> list[Floats]:
        points = self.plain_starts()
        # A law should never fit worse than one of its special cases.
        for case in self.law.special_cases.values() if self._n > 2 else ():
            (name, value), *_ = case.items()
            low, high = self.constraints.range_of(name)
            if value is not None and low < high and low <= value <= high:
                held = self.holding(name, value)
                scout = held.pilot() or held
                ends = [ascend(scout, x) for x in held.plain_starts()]
                ends = [end for end in ends if np.isfinite(end[0]) and not held.degeneracy(end[1])]
                if ends:
                    points.append(self.start_near(held, max(ends, key=lambda end: end[0])[1]))
        return points

    def _from(self, values: Floats, centre: Floats) -> Floats:
        """Return coordinates for parameters at covariates of `centre`, followed by effects."""
        law, coef = np.split(values, [len(self.law.parameters)])
        p = SimpleNamespace(**dict(zip(self.law.parameters, law, strict=True)))
        return self.chart.coordinates(self.chart.moved(p, coef, self.chart.centre - centre), coef)

    def start_near(self, other: Problem, x: Floats) -> Floats:
        chart = cast(LawProblem, other).chart
        with np.errstate(all="ignore"):
            values = np.append(chart.working(x), chart.effects(x) / chart.scale)
            return self._from(values, chart.centre)

    def score_variance(self, x: Floats) -> Floats | None:
        spells = self.likelihood.spells
        if not spells.has_survey_weights:
            return None
        values, jacobian, _ = self.chart.expansion(x)
        scores = self.likelihood.scores(values, self.chart.effects(x))
        scores = self._by_coordinates(scores, jacobian) * spells.weight
        if spells.person is not None and len(scores):
            scores = np.array([np.bincount(spells.person, row) for row in scores])
        return np.asarray(scores @ scores.T)

    def pilot(self) -> LawProblem | None:
        return self._pilot

    @cached_property
    def _pilot(self) -> LawProblem | None:
        spells, size = self.likelihood.spells, max(_PILOT_ROWS, 200 * len(self.free))
        return (
            None
            if 4 * size > len(spells)
            else self._with(self.constraints, self.scales.sample(size))
        )

    def holding(self, name: str, value: float) -> LawProblem:
        return self._with(self.constraints.holding(name, value))

    def relaxed(self) -> LawProblem | None:
        loose, tight = self.constraints.without_bounds(), self.constraints
        same = np.array_equal([loose.lower, loose.upper], [tight.lower, tight.upper])
        # Bounds that the box keeps are simply searched within, which may be what rules out a peak.
        return (
            None
            if same or (self.keeps_bounds and not self._loses_centre(loose))
            else self._with(loose)
        )

    def _loses_centre(self, loose: Constraints) -> bool:
        return not np.array_equal(self._with(loose).chart.centre, self.chart.centre)

    def canonical(self, x: Floats) -> Floats:
        limits, n = self.constraints, len(self.law.parameters)
        if (limits.lower > limits.least)[:n].any() or (limits.upper < np.inf)[:n].any():
            return x
        with np.errstate(all="ignore"):
            p = dict(zip(self.law.parameters, self.chart.working(x), strict=True))
            other = self.law.canonical(SimpleNamespace(**p))
            coef = self.chart.effects(x) / self.chart.scale
            return x if other is None else self.chart.coordinates(other, coef)

    def degeneracy(self, x: Floats) -> str | None:
        if self._n == 0:
            return None
        pressed = self.chart.guards & np.array([x <= self.lower, x >= self.upper])
        for j in np.flatnonzero(pressed.any(axis=0)):
            # A term that has vanished may be as steep as it likes.
            eased = np.where(np.arange(len(x)) == j, x / 2, x)
            if (
                x[j]
                and abs(self.evaluate(eased)[0] - self.evaluate(x)[0]) > 1e-3 * self.mean_weight
            ):
                name = self.chart.free_names[j]
                return (
                    f"The fit is degenerate: {name} runs off towards a hazard with a spike or a "
                    f"step at a few events. Fix or bound {name}, or choose a simpler law."
                )
        return None if self.chart.is_unguarded else spike(self.baseline(x), self.scales)

    def turns(self) -> Sequence[Callable[[Floats], Floats]]:
        return (self.poisson_step, self._baseline_step) if self._alternates else ()

    def poisson_step(self, x: Floats) -> Floats:
        """Return `x` with the effects of a Poisson regression of the events.

        Its offset is the logarithm of the baseline's integral over each row. That is the
        exponential law's likelihood at a rate of 1, for rows at risk as long as that integral.
        """
        if self._n == len(x):
            return x
        spells, n = self.likelihood.spells, len(self.law.parameters)
        expected = self.baseline(x).integral_until(spells.entry, spells.exit)
        rows = replace(spells, entry=np.broadcast_to(0.0, len(spells)), exit=expected)
        limits = self.constraints
        lower, upper, least = (
            np.append(1.0, a[n:]) for a in (limits.lower, limits.upper, limits.least)
        )
        limits = Constraints(("rate", *limits.names[n:]), lower, upper, {}, least)
        n_threads = self.likelihood.n_threads
        poisson = LawProblem(BUILT_IN["exponential"], rows, limits, self.scales, n_threads)
        poisson.likelihood = replace(poisson.likelihood, centre=self.chart.centre)
        return np.append(x[: self._n], ascend(poisson, x[self._n :], exactly=True)[1])

    def _baseline_step(self, x: Floats) -> Floats:
        pinned = copy.copy(self)
        is_effect = np.arange(len(x)) >= self._n
        pinned.lower, pinned.upper = (
            np.where(is_effect, x, end) for end in (self.lower, self.upper)
        )
        return ascend(pinned, x, exactly=True)[1]
