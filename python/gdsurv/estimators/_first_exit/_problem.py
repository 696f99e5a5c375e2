"""The first-exit likelihood as a problem for the inference layer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from gdsurv._threads import thread_count
from gdsurv._typing import Flags, Floats, Numbers
from gdsurv.data._columns import as_list
from gdsurv.data._covariates import Encoder
from gdsurv.data._estimability import check_spells, refuse_no_events
from gdsurv.data._messages import first_few, refuse_rows
from gdsurv.data._outcomes import Outcomes
from gdsurv.data._spells import Spells
from gdsurv.estimators._law_chart import LawChart
from gdsurv.estimators._law_space import family_constraints
from gdsurv.estimators._spell_problem import SpellProblem, score_products
from gdsurv.inference._blas import one_blas_thread
from gdsurv.inference._constraints import Constraints
from gdsurv.inference._fit import Fit, fit
from gdsurv.inference._ridge import penalised
from gdsurv.inference._summary import Estimates
from gdsurv.models._first_exit._family import POWER
from gdsurv.models._first_exit._likelihood import B_RANGE, PARAMETERS, ExitLikelihood, Outline
from gdsurv.models._laws._law import Values
from gdsurv.models._laws._likelihood import Derivatives, Order
from gdsurv.models._laws._scales import Scales

MOVED = ("c", "ell")
# Of `early` and `late` together, per row. With c and ell free, a maximum has about a half.
_HOPELESS = 4.0
# How much better than by the events' own spread an event is timed, in a spike.
_SPIKE = 1000.0


class ExitChart(LawChart):
    """Each covariate has two effects, and centring it moves both c and ell."""

    def _covariate_moments(self) -> tuple[Floats, Floats]:
        mean, spread = self._scales.covariates
        return np.tile(mean, 2), np.tile(spread, 2)

    def _can_centre(self, constraints: Constraints) -> Flags:
        is_free = [constraints.range_of(name) == (0, np.inf) for name in MOVED]
        return np.repeat(is_free, len(self.scale) // 2)

    def moved(self, p: Values, coef: Numbers, shift: Floats) -> dict[str, Any]:
        halves = zip(MOVED, np.split(shift, 2), np.split(coef, 2), strict=True)
        return vars(p) | {name: getattr(p, name) * np.exp(by @ own) for name, by, own in halves}


class ExitProblem(SpellProblem):
    """The likelihood of records, with covariates on c and on ell."""

    chart_type = ExitChart
    likelihood: ExitLikelihood
    spells: Spells

    def __init__(
        self, spells: Spells, constraints: Constraints, scales: Scales, n_threads: int
    ) -> None:
        super().__init__(POWER, spells, constraints, scales)
        centre, scale = (each.reshape(2, -1) for each in (self.chart.centre, self.chart.scale))
        self.likelihood = ExitLikelihood(self.chart.free_names, spells, centre, scale, n_threads)
        self._order = 2
        self.noise = 1e-7 * self.mean_weight
        self._total_weight = float(spells.weight.sum())
        self.can_move = {name: constraints.range_of(name) == (0, np.inf) for name in MOVED}
        self._outlined: tuple[bytes, Outline] | None = None

    def _with(self, constraints: Constraints, spells: Spells | None = None) -> Self:
        spells = self.spells if spells is None else spells
        return type(self)(spells, constraints, self.scales, self.likelihood.n_threads)

    def outline(self, x: Floats) -> Outline:
        """Return the likelihood's."""
        latest = self._outlined
        if latest is None or latest[0] != x.tobytes():
            with np.errstate(all="ignore"):
                outline = self.likelihood.outline(self.chart.expansion(x)[0], self.chart.effects(x))
            latest = self._outlined = (x.tobytes(), outline)
        return latest[1]

    def _is_hopeless(self, x: Floats, most: float = _HOPELESS) -> bool:
        """Whether a smaller c, with the same age of zero health, would do far better."""
        early, late, *_ = self.outline(x)
        return all(self.can_move.values()) and not early + late < most * self._total_weight

    def _is_spike(self, x: Floats) -> bool:
        """Whether the effects have given a few events a lifetime of their own, with no spread."""
        limit = np.log(_SPIKE * max(self.scales.centre / self.scales.spread, 1.0))
        n_sharp = int((self.outline(x).log_sharpness > limit).sum())
        return len(x) > self._n and 0 < n_sharp <= len(x)

    def _eased(self, x: Floats) -> Floats:
        """Lower ell, then c, as Newton's method would, but without tables for every step."""
        strides, (of_c, of_ell) = 1.1 ** np.arange(60) / 2, self.free == [[0], [1]]
        for stride in strides if self.can_move["ell"] else ():
            if self.outline(x).late < self.size:
                break
            x = x - stride * of_ell
        for stride in strides:
            if not self._is_hopeless(x, _HOPELESS / 4):
                break
            x = x - stride * of_c
        return x

    def plain_starts(self) -> list[Floats]:
        return [self._eased(x) for x in super().plain_starts()]

    def start_near(self, other: Any, x: Floats) -> Floats:
        near = super().start_near(other, x)
        return self._eased(near) if self._is_hopeless(near) else near

    def _derivatives(self, x: Floats, order: Order) -> Derivatives:
        if self._is_hopeless(x):
            return Derivatives(-np.inf, np.zeros(len(x)), np.zeros((len(x), len(x))))
        return super()._derivatives(x, order)

    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        value, gradient = super().evaluate(x)
        # A spike has no top, so a climb that has entered one ends there.
        return value, 0 * gradient if self._is_spike(x) else gradient

    def _score_products(self, values: Floats, effects: Floats) -> Floats:
        return score_products(self.likelihood.scores(values, effects), self.spells)

    def degeneracy(self, x: Floats) -> str | None:
        if self.scales.are_tied and self._n and x[: self._n].max() > 6:
            return "The fit is degenerate: all events are at one time. Fix c and b."
        if self._is_spike(x):
            return (
                "The fit is degenerate: the effects on c run off, to time a few events exactly. "
                "Use fewer covariates, a larger alpha, or effects='ell'."
            )
        if self.runaway(self, x):
            return "The fit is degenerate: b runs off, as health becomes a step. Fix or bound b."
        return None


def entry_names(covariates: Sequence[str]) -> tuple[str, ...]:
    """Return the summary's names."""
    return (*PARAMETERS, *(f"{moved}:{name}" for moved in MOVED for name in covariates))


@one_blas_thread()
def fit_first_exit(
    spells: Spells,
    outcomes: Outcomes,
    encoder: Encoder,
    settings: Mapping[str, Any],
    earlier: Estimates | None = None,
) -> Fit:
    """Fit by an estimator's settings."""
    given = (settings[name] for name in ("fixed", "bounds", "start"))
    constraints = family_constraints(POWER, entry_names(encoder.names), *given)
    check_b(constraints)
    for name in _left_out(settings["effects"], encoder):
        if constraints.value_of(name):
            raise ValueError(f"fixed gives {name!r} a value, but effects leaves it out.")
        constraints = constraints.holding(name, 0.0)
    if len(spells) == 0 or not constraints.fixed.all():
        refuse_no_events(spells.event, outcomes.event_name)
    refuse_rows(
        (outcomes.time == 0) & outcomes.event & (outcomes.weight > 0),
        f"Health cannot reach zero at time 0, but column {outcomes.time_name!r} has an event then",
        "Give such events a small positive time, or choose a law such as gompertz.",
    )
    effects = constraints.names[len(PARAMETERS) :]
    constraints = penalised(constraints, settings["alpha"], encoder.names, effects)
    free = constraints.left_to_data
    by_moved = free[len(PARAMETERS) :].reshape(2, -1)
    unbounded = check_spells(spells, encoder, by_moved, int(free.sum()))
    problem = ExitProblem(spells, constraints, Scales(spells), thread_count(settings["n_threads"]))
    return fit(problem, np.append(np.zeros(len(PARAMETERS), dtype=bool), unbounded), earlier)


def check_b(constraints: Constraints) -> None:
    """Refuse a range of b that lies wholly outside the one that is tabulated."""
    low, high = constraints.range_of("b")
    if low > B_RANGE[1] or high < B_RANGE[0]:
        raise ValueError(f"In a fit, b must lie between {B_RANGE[0]:g} and {B_RANGE[1]:g}.")


def _left_out(effects: Any, encoder: Encoder) -> list[str]:
    """Return the names of the effects that the setting holds at zero."""
    columns = [feature.column for feature in encoder.features]
    chosen = effects if isinstance(effects, Mapping) else dict.fromkeys(as_list(effects), columns)
    if not set(chosen) <= set(MOVED):
        raise ValueError(f"effects may name 'c' and 'ell', not {first_few(list(chosen))}.")
    known = [each for feature in encoder.features for each in (feature.column, feature.label)]
    left = []
    for moved in MOVED:
        wanted = as_list(chosen.get(moved))
        if unknown := [column for column in wanted if column not in known]:
            raise ValueError(f"effects names {first_few(unknown)}, which X does not have.")
        for feature in encoder.features:
            if feature.column not in wanted and feature.label not in wanted:
                left += [f"{moved}:{name}" for name in feature.names]
    return left
