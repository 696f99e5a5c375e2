"""The first-exit likelihood as a problem for the inference layer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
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
from gdsurv.models._first_exit._likelihood import B_RANGE, PARAMETERS, ExitLikelihood
from gdsurv.models._laws._law import Values
from gdsurv.models._laws._scales import Scales

MOVED = ("c", "ell")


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
    """Its pilot has coarser tables, since building them is most of the cost of small data."""

    chart_type = ExitChart
    likelihood: ExitLikelihood
    spells: Spells

    def __init__(
        self,
        spells: Spells,
        constraints: Constraints,
        scales: Scales,
        n_threads: int,
        *,
        is_rough: bool = False,
    ) -> None:
        super().__init__(POWER, spells, constraints, scales)
        centre, scale = (each.reshape(2, -1) for each in (self.chart.centre, self.chart.scale))
        self.likelihood = ExitLikelihood(
            self.chart.free_names, spells, centre, scale, n_threads, is_rough
        )
        self._order = 2
        # The pilot does the climbing. What is still rising after that is an endless ridge.
        self.patience = 0.5 if is_rough else 0.08
        self.noise = (1e-3 if is_rough else 1e-7) * self.mean_weight

    def _with(self, constraints: Constraints, spells: Spells | None = None) -> Self:
        own, is_rough = self.likelihood, spells is not None or self.likelihood.is_rough
        spells = self.spells if spells is None else spells
        return type(self)(spells, constraints, self.scales, own.n_threads, is_rough=is_rough)

    def _score_products(self, values: Floats, effects: Floats) -> Floats:
        return score_products(self.likelihood.scores(values, effects), self.spells)

    @cached_property
    def _pilot(self) -> Self | None:
        if self.likelihood.is_rough:
            return None
        return self._with(self.constraints, self.scales.sample(self._pilot_rows))

    def degeneracy(self, x: Floats) -> str | None:
        if self.scales.are_tied and self._n and x[: self._n].max() > 6:
            return "The fit is degenerate: all events are at one time. Fix c and b."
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
