"""A likelihood of spells with exact second derivatives, as a problem for the inference layer."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._parts import Parts
from gdsurv.data._spells import Spells
from gdsurv.estimators._law_space import LawSpace
from gdsurv.inference._constraints import Constraints
from gdsurv.inference._problem import Problem
from gdsurv.models._laws._law import Family
from gdsurv.models._laws._likelihood import Derivatives, Order
from gdsurv.models._laws._scales import Scales

_PILOT_ROWS = 8000
_SMALL, _FEW = 3e6, 12


class SpellLikelihood(Protocol):
    """See `LawLikelihood`."""

    def __call__(self, values: Floats, effects: Floats, order: Order) -> Derivatives: ...


def score_products(scores: Floats, spells: Spells) -> Floats:
    """Sum the outer products of people's weighted scores, given (parameters, spells) of them."""
    scores = scores * spells.weight
    if spells.person is not None and len(scores):
        scores = np.array([np.bincount(spells.person, row) for row in scores])
    return np.asarray(scores @ scores.T)


class SpellProblem(LawSpace, Problem):
    """A subclass sets `likelihood`."""

    has_curvature = True
    likelihood: SpellLikelihood

    def __init__(
        self, law: Family, spells: Parts[Spells], constraints: Constraints, scales: Scales
    ) -> None:
        super().__init__(law, constraints, scales)
        self.spells, self._n_rows = spells, spells.total(len)
        self.size, self.mean_weight = scales.total_events, scales.mean_weight
        self._n = len(self.chart.free_names)
        # Where the free effects are among the likelihood's derivatives.
        self._effects = self.free[self._n :] - len(law.parameters) + self._n
        self._kept = np.concatenate([np.arange(self._n), self._effects])
        # Nearly every point's curvature is wanted next, and with few effects it costs little more.
        is_cheap = self._n_rows * len(self.free) ** 2 < _SMALL or len(self.free) <= _FEW
        self._order: Order = 0 if len(self.free) == 0 else 2 if is_cheap else 1
        self._latest: tuple[bytes, Derivatives] | None = None

    @abstractmethod
    def _with(self, constraints: Constraints, spells: Any = None) -> Self:
        """Return the same problem under other constraints, or on other spells."""

    @abstractmethod
    def _score_products(self, values: Floats, effects: Floats) -> Floats:
        """Return `score_products` of the likelihood's scores."""

    def _by_coordinates(self, derivatives: Floats, jacobian: Floats) -> Floats:
        """Turn a vector, or both axes of a matrix, from the likelihood's terms into ours."""
        own, n = derivatives.take(self._kept, axis=0), self._n
        own[:n] = jacobian.T.dot(own[:n])
        if own.ndim == 2:
            own = own.take(self._kept, axis=1)
            own[:, :n] = own[:, :n].dot(jacobian)
        return own

    def _derivatives(self, x: Floats, order: Order) -> Derivatives:
        with np.errstate(all="ignore"):
            values, jacobian, bend = self.chart.expansion(x)
            value, gradient, hessian = self.likelihood(values, self.chart.effects(x), order)
            if order == 2:
                hessian = self._by_coordinates(hessian, jacobian)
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
        if math.isfinite(value) and all(-1e150 < slope < 1e150 for slope in gradient.tolist()):
            return self.ridge.deducted(x, value, gradient)
        return -np.inf, np.zeros(len(x))

    def information(self, x: Floats) -> Floats:
        derivatives = self._at(x) if self._order == 2 else self._derivatives(x, 2)
        return self.ridge.added_to(-derivatives.hessian)

    def score_variance(self, x: Floats) -> Floats | None:
        if not self.spells.any(lambda s: s.has_survey_weights):
            return None
        values, jacobian, _ = self.chart.expansion(x)
        products = self._score_products(values, self.chart.effects(x))
        return self._by_coordinates(products, jacobian)

    def pilot(self) -> Self | None:
        return self._pilot

    @property
    def _pilot_rows(self) -> int:
        return max(_PILOT_ROWS, 200 * len(self.free))

    @cached_property
    def _pilot(self) -> Self | None:
        return self.larger_pilot(1)

    def larger_pilot(self, times: int) -> Self | None:
        if 4 * times * self._pilot_rows > self._n_rows:
            return None
        return self._with(self.constraints, self.scales.sample(times * self._pilot_rows))
