"""From validated spells to a fitted law: the checks, the problem and what is kept."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from gdsurv._typing import Flags, Floats
from gdsurv._warnings import warn
from gdsurv.data._covariates import Encoder
from gdsurv.data._estimability import check_spells, refuse_no_events
from gdsurv.data._messages import refuse_rows
from gdsurv.data._parts import Parts
from gdsurv.data._records import Records, spells_of
from gdsurv.data._spells import Spells
from gdsurv.estimators._law_forecast import FittedLaw
from gdsurv.estimators._law_problem import LawProblem
from gdsurv.estimators._law_space import family_constraints
from gdsurv.inference._blas import one_blas_thread
from gdsurv.inference._fit import Fit, fit
from gdsurv.inference._ridge import penalised
from gdsurv.inference._summary import Estimates
from gdsurv.models._laws._custom import UsersLaw
from gdsurv.models._laws._law import Law
from gdsurv.models._laws._piecewise import PiecewiseConstant
from gdsurv.models._laws._scales import Scales

# Slopes, whose being zero is a question that users ask.
TESTED = ("beta", "q")
# In standard deviations from zero, as a calendar year is.
_REMOTE = 10.0
_SCALES = "also scales the baseline: centre this covariate"


def entry_names(law: Law, covariates: Sequence[str]) -> tuple[str, ...]:
    """Return the summary's names: the law's parameters, then the effects."""
    effects = (f"coef[{name}]" if name in law.parameters else name for name in covariates)
    return (*law.parameters, *effects)


def tested(law: Law, n: int) -> Flags:
    """Flag, among the summary's n entries, those that get a p-value."""
    own = [name in TESTED and not isinstance(law, UsersLaw) for name in law.parameters]
    return np.array(own + [True] * (n - len(own)))


@one_blas_thread()
def fit_law(
    law: Law | None,
    records: Parts[Records],
    encoder: Encoder,
    settings: Mapping[str, Any],
    earlier: Estimates | None = None,
) -> Fit:
    """Fit by an estimator's settings. None is the piecewise law, with breaks to be chosen."""
    spells = spells_of(records)
    alternates = _is_alternating(settings["solver"], spells)
    event_name = records.each(lambda r: r.outcomes.event_name)[0]
    has_events = spells.any(lambda s: s.event.any())
    refuse_no_events(has_events or (law is not None and spells.any(len)), event_name)
    law = law or PiecewiseConstant.for_data(spells)
    given = (settings[name] for name in ("fixed", "bounds", "start"))
    names, n = entry_names(law, encoder.names), len(law.parameters)
    constraints = family_constraints(law, names, *given)
    constraints = penalised(constraints, settings["alpha"], encoder.names, names[n:])
    refuse_no_events(has_events or constraints.fixed.all(), event_name)
    free = constraints.left_to_data
    effects = check_spells(spells, encoder, free[None, n:], int(free.sum()))
    unbounded = np.append(np.zeros(n, dtype=bool), effects)
    scales, n_threads = Scales(spells), spells.threads(settings["n_threads"])
    problem = LawProblem(law, spells, constraints, scales, n_threads, alternates=alternates)
    if isinstance(law, PiecewiseConstant):
        law.check_exposure(spells, list(problem.chart.free_names))
    _check_custom(problem, problem.plain_starts()[0])
    _check_events_at_zero(problem, records)
    result = fit(problem, unbounded, earlier)
    _check_custom(cast(LawProblem, result.problem), result.x)
    _warn_of_lost_effects(problem, result)
    return replace(result, notes=_with_origin_notes(result.notes, law, spells))


def _warn_of_lost_effects(problem: LawProblem, result: Fit) -> None:
    """Warn where the far origin of a covariate has swallowed its effect."""
    if (effects := problem.centred_effects()) is None:
        return
    (centred, gain), n = effects, len(problem.law.parameters)
    found, (mean, spread) = result.estimate[n:], problem.scales.covariates
    is_lost = (np.abs(mean) > _REMOTE * spread) & (np.abs(found - centred) > np.abs(centred) / 2)
    for at in np.flatnonzero(is_lost & (gain > 2 * problem.mean_weight))[:1]:
        warn(
            f"Covariate {problem.constraints.names[n + at]!r} lies far from zero, and the "
            f"{problem.law.name} law cannot absorb the factor that this puts on its hazard. Its "
            f"effect is {found[at]:.3g}; centred, it would be {centred[at]:.3g}. Subtract its mean."
        )


def _with_origin_notes(notes: tuple[str, ...], law: Law, spells: Parts[Spells]) -> tuple[str, ...]:
    """Mark effects that double as a factor on a baseline that has none of its own."""
    n = len(law.parameters)
    if law.has_level or isinstance(law, UsersLaw):
        return notes
    lowest, highest = spells.extremes(lambda s: s.covariates.T)
    is_off_zero = (lowest > 0) | (highest < 0)
    own = (
        "; ".join(filter(None, [note, _SCALES])) if off and note != "fixed" else note
        for note, off in zip(notes[n:], is_off_zero, strict=True)
    )
    return (*notes[:n], *own)


def _is_alternating(solver: Any, spells: Parts[Spells]) -> bool:
    if solver not in ("direct", "alternating"):
        raise ValueError(f"solver must be 'direct' or 'alternating', not {solver!r}.")
    if solver == "alternating" and spells.any(lambda s: s.upper is not None):
        raise ValueError(
            "Events within intervals are not a Poisson regression, which solver='alternating' "
            "needs. Use solver='direct'."
        )
    return bool(solver == "alternating")


def _check_custom(problem: LawProblem, x: Floats) -> None:
    if isinstance(problem.law, UsersLaw):
        sample = problem.scales.sample(2000)
        times = sample.distinct(lambda s: np.append(s.latest, (s.entry + s.exit) / 2))
        problem.law.check(times[times > 0], problem.baseline(x).values)


def _check_events_at_zero(problem: LawProblem, records: Parts[Records]) -> None:
    if problem.scales.first > 0 or all(records.each(lambda r: r.outcomes.time.all())):
        return
    # Off the start, which may be the one shape whose hazard there is finite.
    x = problem.plain_starts()[0]
    x = np.clip(x + np.where(x + 0.01 <= problem.upper, 0.01, -0.01), problem.lower, problem.upper)
    if not np.isfinite(problem.baseline(x).log_hazard(np.zeros(1))).all():
        records.each(partial(_refuse_events_at_zero, problem.law.name))


def _refuse_events_at_zero(law: str, records: Records) -> None:
    outcomes = records.outcomes
    refuse_rows(
        (outcomes.time == 0) & outcomes.event & (outcomes.weight > 0),
        f"The {law} law's hazard at time 0 is zero or infinite, but column "
        f"{outcomes.time_name!r} has an event then",
        "Give such events an interval by interval_outcome, or a small positive time; or "
        "choose a law such as gompertz.",
    )


def fitted_law(result: Fit) -> FittedLaw:
    """Return what predictions need of a fit."""
    problem = cast(LawProblem, result.problem)
    law, coef, slopes = problem.working(result.x)
    centre, unit = problem.chart.centre, problem.scales.centre
    return FittedLaw(problem.law, law, coef, centre, unit, slopes, result.covariance)
