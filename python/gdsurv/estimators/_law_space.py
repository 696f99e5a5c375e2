"""The points among which a fit of a family of curves chooses, whatever it is fitted to."""

from __future__ import annotations

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from gdsurv._typing import Floats, Numbers
from gdsurv.estimators._law_chart import LawChart
from gdsurv.inference._constraints import Constraints, read_constraints
from gdsurv.inference._problem import Problem, with_jacobian
from gdsurv.models._laws._law import Family, check_value
from gdsurv.models._laws._scales import Scales


def family_constraints(
    law: Family, names: tuple[str, ...], fixed: Any, bounds: Any, start: Any
) -> Constraints:
    """Read a user's, for `names` that begin with the family's parameters."""
    non_negative = [name for name, domain in law.parameters.items() if not domain.can_be_negative]
    constraints = read_constraints(names, non_negative, fixed, bounds, start)
    for name in set(constraints.start) & set(law.parameters):
        check_value(law, name, constraints.start[name], f"start[{name!r}]")
    return constraints


class LawSpace:
    """The part of a `Problem` that does not depend on the likelihood."""

    chart_type = LawChart

    def __init__(self, law: Family, constraints: Constraints, scales: Scales) -> None:
        self.law, self.constraints, self.scales = law, constraints, scales
        self.chart = chart = self.chart_type(law, scales, constraints)
        self.free, self.lower, self.upper = chart.free, chart.lower, chart.upper
        self.keeps_bounds = chart.keeps_bounds
        self.folds = self.spreads = np.zeros(len(self.free), dtype=bool)
        self.is_direct = ~self.folds

    def _with(self, constraints: Constraints) -> Self:
        return type(self)(self.law, constraints, self.scales)

    def values(self, x: Numbers) -> Numbers:
        return self.chart.values(x)

    def working(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the working parameters, the effects, and the derivatives of both by `x`."""
        chart, n = self.chart, len(self.law.parameters)

        def both(x: Numbers) -> Numbers:
            return np.concatenate([chart.working(x), chart.effects(x) / chart.scale[:, None]])

        with np.errstate(all="ignore"):
            values, jacobian = with_jacobian(both, x)
        # Rounding must not take a parameter on its floor below it.
        return np.maximum(values[:n], self.constraints.least[:n]), values[n:].copy(), jacobian.T

    def plain_starts(self) -> list[Floats]:
        """Return the user's start, if any, and the law's own."""
        coef = np.zeros(len(self.chart.scale))
        with np.errstate(all="ignore"):
            points = [self.chart.coordinates(s, coef) for s in self.law.starts(self.scales)]
        if self.constraints.start:
            points.insert(0, self.start_at(self.constraints.start))
        return list({point.round(9).tobytes(): point for point in points}.values())

    def starts(self) -> list[Floats]:
        return self.plain_starts()

    def start_at(self, wanted: Mapping[str, float]) -> Floats:
        names = self.constraints.names
        coef = np.array([wanted.get(name, 0.0) for name in names[len(self.law.parameters) :]])
        with np.errstate(all="ignore"):
            first = self.chart.coordinates(self.law.starts(self.scales)[0], coef)
            user = self.constraints.point(wanted, self.values(first))
            return self._from(user, 0 * self.chart.centre)

    def _from(self, values: Floats, centre: Floats) -> Floats:
        """Return coordinates for parameters at covariates of `centre`, followed by effects."""
        law, coef = np.split(values, [len(self.law.parameters)])
        p = SimpleNamespace(**dict(zip(self.law.parameters, law, strict=True)))
        return self.chart.coordinates(self.chart.moved(p, coef, self.chart.centre - centre), coef)

    def start_near(self, other: Any, x: Floats) -> Floats:
        chart = other.chart
        with np.errstate(all="ignore"):
            values = np.append(chart.working(x), chart.effects(x) / chart.scale)
            return self._from(values, chart.centre)

    def holding(self, name: str, value: float) -> Self:
        return self._with(self.constraints.holding(name, value))

    def relaxed(self) -> Self | None:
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

    def runaway(self, problem: Problem, x: Floats) -> str | None:
        """Name a parameter that presses on its guard. Ours are the problem's first coordinates."""
        own = x[: len(self.free)]
        pressed = self.chart.guards & np.array([own <= self.lower, own >= self.upper])
        for j in np.flatnonzero(pressed.any(axis=0)):
            # A term that has vanished may be as steep as it likes.
            eased = np.where(np.arange(len(x)) == j, x / 2, x)
            loss = abs(problem.evaluate(eased)[0] - problem.evaluate(x)[0])
            if x[j] and loss > 1e-3 * problem.mean_weight:
                return self.chart.free_names[j]
        return None
