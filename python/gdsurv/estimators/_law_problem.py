"""A mortality law's likelihood as a problem for the inference layer."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._parts import Parts
from gdsurv.data._spells import Spells
from gdsurv.estimators._law_spikes import spike
from gdsurv.estimators._spell_problem import SpellProblem, score_products
from gdsurv.inference._constraints import Constraints
from gdsurv.inference._newton import End, ascend
from gdsurv.models._laws._baseline import Baseline
from gdsurv.models._laws._catalogue import BUILT_IN
from gdsurv.models._laws._law import Law
from gdsurv.models._laws._likelihood import Derivatives, LawLikelihood, Order
from gdsurv.models._laws._scales import Scales

# In standard deviations: a covariate whose mean is so far from zero scales the whole baseline.
_FAR = 4.0
_MOST_LOG_FACTOR, _GROWTH = 700.0, 1.5


@dataclass(frozen=True, eq=False)
class PooledLaw:
    """The sum of a `LawLikelihood` for each part of the spells."""

    law: Law
    free: tuple[str, ...]
    spells: Parts[Spells]
    centre: Floats
    scale: Floats
    n_threads: int

    def __call__(self, values: Floats, effects: Floats, order: Order) -> Derivatives:
        """Return the weighted sum, with derivatives up to `order`."""
        return Derivatives(*self.total(lambda part: part(values, effects, order)))

    def total(self, function: Callable[[LawLikelihood], Any]) -> Any:
        """Add up a function of each part's likelihood."""
        fields = {name: value for name, value in vars(self).items() if name != "spells"}
        return self.spells.whole().total(lambda s: function(LawLikelihood(spells=s, **fields)))


class LawProblem(SpellProblem):
    """With `alternates`, the search takes turns at the effects and at the baseline."""

    law: Law
    likelihood: PooledLaw

    def __init__(
        self,
        law: Law,
        spells: Parts[Spells],
        constraints: Constraints,
        scales: Scales,
        n_threads: int,
        *,
        alternates: bool = False,
    ) -> None:
        super().__init__(law, spells, constraints, scales)
        self._alternates, chart = alternates, self.chart
        self.likelihood = PooledLaw(
            law, chart.free_names, spells, chart.centre, chart.scale, n_threads
        )

    def _with(self, constraints: Constraints, spells: Parts[Spells] | None = None) -> Self:
        likelihood = self.likelihood
        return type(self)(
            self.law,
            likelihood.spells if spells is None else spells,
            constraints,
            self.scales,
            likelihood.n_threads,
            alternates=self._alternates,
        )

    def _score_products(self, values: Floats, effects: Floats) -> Floats:
        return np.asarray(
            self.likelihood.total(lambda p: score_products(p.scores(values, effects), p.spells))
        )

    def baseline(self, x: Floats) -> Baseline:
        """Return the law at its working parameters."""
        with np.errstate(all="ignore"):
            return Baseline(self.law, self.chart.working(x), self.likelihood.n_threads)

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
        return points + self._from_centred()

    @cached_property
    def _centred_optimum(self) -> End | None:
        """Where a far covariate scales the baseline: the pilot's maximum if it were centred."""
        mean, spread = self.scales.covariates
        is_free = ~self.constraints.fixed[len(self.law.parameters) :]
        if self.law.has_level or self._n == 0 or not (np.abs(mean) > _FAR * spread)[is_free].any():
            return None
        centred = (self.pilot() or self)._centred(1.0)
        best = max((ascend(centred, x) for x in self.plain_starts()), key=lambda end: end[0])
        return best if np.isfinite(best[0]) else None

    def centred_effects(self) -> tuple[Floats, Floats] | None:
        """Return the effects at that maximum, and about what each adds to the log-likelihood."""
        if self._centred_optimum is None:
            return None
        x, gain = self._centred_optimum[1], np.zeros(len(self.chart.scale))
        curvature = np.diag((self.pilot() or self)._centred(1.0).information(x))
        gain[self._effects - self._n] = (curvature * x**2 / 2)[self._n :]
        return self.chart.effects(x) / self.chart.scale, gain

    def _centred(self, share: float) -> Self:
        moved = copy.copy(self)
        moved.likelihood = replace(self.likelihood, centre=share * self.scales.covariates[0])
        moved._latest = None
        return moved

    def _from_centred(self) -> list[Floats]:
        """Follow the baseline, with the effects held, as the covariates move back from their means.

        From effects of zero, a search sees only their pull on the level of the hazard.
        """
        if self._centred_optimum is None:
            return []
        scout, x = self.pilot() or self, self._centred_optimum[1]
        whole = abs(float(self.chart.effects(x) @ np.divide(*self.scales.covariates)))
        before, done, stride = x, 0.0, 0.5
        while (left := whole - done) > 0 and whole < _MOST_LOG_FACTOR:
            ahead = x + (x - before) * _GROWTH * min(left / stride, 1.0)
            done, stride = min(done + stride, whole), stride * _GROWTH
            moved = scout._centred(1 - done / whole)
            ahead = np.clip(ahead, self.lower, self.upper)
            start = ahead if moved.evaluate(ahead)[0] > moved.evaluate(x)[0] else x
            before, x = x, moved._baseline_step(start, exactly=False)
        return [x] if done else []

    def degeneracy(self, x: Floats) -> str | None:
        if self._n == 0:
            return None
        if name := self.runaway(self, x):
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
        baseline, n = self.baseline(x), len(self.law.parameters)

        def at_unit_rate(spells: Spells) -> Spells:
            expected = baseline.integral_until(spells.entry, spells.exit)
            return replace(spells, entry=np.broadcast_to(0.0, len(spells)), exit=expected)

        rows = self.likelihood.spells.map(at_unit_rate)
        limits = self.constraints
        lower, upper, least = (
            np.append(1.0, a[n:]) for a in (limits.lower, limits.upper, limits.least)
        )
        limits = Constraints(("rate", *limits.names[n:]), lower, upper, {}, least, limits.ridge)
        n_threads = self.likelihood.n_threads
        poisson = LawProblem(BUILT_IN["exponential"], rows, limits, self.scales, n_threads)
        poisson.likelihood = replace(poisson.likelihood, centre=self.chart.centre)
        return np.append(x[: self._n], ascend(poisson, x[self._n :], exactly=True)[1])

    def _baseline_step(self, x: Floats, *, exactly: bool = True) -> Floats:
        pinned = copy.copy(self)
        is_effect = np.arange(len(x)) >= self._n
        pinned.lower, pinned.upper = (
            np.where(is_effect, x, end) for end in (self.lower, self.upper)
        )
        return ascend(pinned, x, exactly=exactly)[1]
