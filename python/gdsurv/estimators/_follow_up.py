"""A fit beside its data: who was at risk when, and the hazard that the model gave them then.

Residuals and pictures tell the kinds of estimator apart only here.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gdsurv._typing import Floats, Integers, Table
from gdsurv.data._kaplan_meier import Lives
from gdsurv.data._messages import first_few
from gdsurv.data._outcomes import Outcomes
from gdsurv.data._subjects import Subjects
from gdsurv.data._visits import Visits
from gdsurv.estimators._base import SurvivalEstimator
from gdsurv.estimators._competing import CompetingRisks
from gdsurv.estimators._curves import Forecast
from gdsurv.estimators._joint_base import JointEstimator
from gdsurv.estimators._life_table._estimator import LifeTableCurve
from gdsurv.estimators._monitored._estimator import MonitoredDiffusionSurvival
from gdsurv.estimators._own_times import hazard_between
from gdsurv.estimators._rows import RowEstimator


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Subjects' lives, cut into spans over each of which one row of a forecast holds."""

    lives: Lives
    lower: Floats | None
    """Each event came after this and by the exit; None if all times are exact."""
    subject_of_rows: Integers
    """For each row of the user's table."""
    forecast: Forecast
    owner: Integers
    """This and the rest have an entry for each span."""
    start: Floats
    end: Floats
    clock: Floats
    """When the forecast's durations begin."""

    def hazard(self, spans: Integers, start: Floats, end: Floats, *, by_cause: bool) -> Floats:
        """Return (spans, causes or 1) hazards, integrated between points on the data's scale."""
        clock = self.clock[spans]
        return hazard_between(self.forecast.rows(spans), start - clock, end - clock, by_cause)


class VisitLayout(NamedTuple):
    """How an estimator reads a table that has several rows for each subject."""

    subject: Hashable
    time: Hashable
    enters_early: bool
    """Whether predictions want a column named 'entry'."""
    visits: Callable[[Table, Outcomes], Visits]


def visit_layout(model: Any) -> VisitLayout | None:
    """Return None if each row is a life or a spell. A new kind of estimator is added here."""
    if isinstance(model, RowEstimator | CompetingRisks | LifeTableCurve):
        return None
    if isinstance(model, JointEstimator):
        form = model._design.form
        return VisitLayout(form.subject, form.time, model._enters_before_visits, model._visits_with)
    if isinstance(model, MonitoredDiffusionSurvival):
        columns = model._settings["subject"], model._settings["time"]
        return VisitLayout(
            *columns, model._enters_before_samples, lambda *data: model._read(*data).visits
        )
    raise ValueError(f"A {type(model).__name__} has no residuals or pictures.")


def has_visits(model: Any) -> bool:
    """Say whether its rows are visits, from each of which it predicts."""
    return visit_layout(model) is not None


def has_markers(model: Any) -> bool:
    """Say whether it is the joint model, which has measurements, strata and its own causes."""
    return isinstance(model, JointEstimator)


def has_records(model: Any) -> bool:
    """Say whether it is fitted to individuals, and not to a life table."""
    return isinstance(model, SurvivalEstimator)


def cause_names(model: Any) -> list[str]:
    """Return the causes that it tells apart, if any."""
    return list(model._structure.causes if has_markers(model) else model._cause_names())


def cause_number(model: Any, cause: Any) -> int:
    """Count a cause from 1, given its name or its code in y; 0 stands for any cause."""
    if cause is None:
        return 0
    names = cause_names(model)
    if not names:
        raise ValueError("This model has one kind of event. Leave cause out.")
    codes = model._design.causes.values() if has_markers(model) else (c.code for c in model._causes)
    for choices in (names, list(map(str, codes))):
        if str(cause) in choices:
            return choices.index(str(cause)) + 1
    raise ValueError(f"cause must be one of {first_few(names, 20)}, not {cause!r}.")


def follow(model: Any, X: Table, y: Any, sample_weight: Any, entry: Any) -> FollowUp:
    """Read the data as the model's `fit` does."""
    if not has_records(model):
        raise ValueError(
            "This needs individual records, and a LifeTableCurve has none. Its observed and "
            "expected deaths are in fitted_, and plots.deaths draws them."
        )
    outcomes = model._read_outcomes(y, entry, sample_weight)
    if not outcomes.weight.any():
        raise ValueError("The data have no rows, or sample_weight is zero for all of them.")
    if layout := visit_layout(model):
        subjects = model._subjects_of(X, outcomes)
        return FollowUp(
            Lives(subjects.entry, subjects.exit, subjects.cause, subjects.weight),
            None,
            layout.visits(X, outcomes).subject_of_rows(),
            model._forecast_rows(subjects),
            np.repeat(np.arange(len(subjects)), subjects.n_rows),
            subjects.row_time,
            subjects.row_end,
            subjects.row_time,
        )
    rows, zeros, forecast = np.arange(len(outcomes)), np.zeros(len(outcomes)), model._forecast(X)
    if X is None:
        forecast = forecast.rows(np.zeros_like(rows))
    outcomes.check_length(len(forecast))
    start, end, lower = zeros if outcomes.entry is None else outcomes.entry, outcomes.time, None
    if outcomes.lower is not None and (outcomes.lower < end).any():
        lower = outcomes.lower
    lives = Lives(start, end, outcomes.cause, outcomes.weight)
    return FollowUp(lives, lower, rows, forecast, rows, start, end, zeros)


def _refuse_no_markers(model: Any) -> None:
    if not has_markers(model):
        raise ValueError(
            f"This needs measured markers, and a {type(model).__name__} has none. "
            "JointDiffusionSurvival fits them."
        )


def read_visits(
    model: Any, X: Table, y: Any, sample_weight: Any, entry: Any
) -> tuple[Visits, Subjects]:
    """Read a table of visits. Without outcomes, each subject is censored at their last."""
    _refuse_no_markers(model)
    if y is None:
        if entry is not None or sample_weight is not None:
            raise ValueError("entry and sample_weight go with y. Give y too.")
        visits = model._visits_alone(X)
        return visits, visits.without_outcomes()
    outcomes = model._read_outcomes(y, entry, sample_weight)
    visits = model._visits_with(X, outcomes)
    return visits, visits.with_outcomes(outcomes)


def marker_number(model: Any, marker: Any) -> int:
    """Find a marker by its name or its column; None stands for the only one."""
    _refuse_no_markers(model)
    names = model._structure.markers
    if marker is None and len(names) == 1:
        return 0
    for choices in (names, model._design.form.markers):
        if marker in choices:
            return int(choices.index(marker))
    raise ValueError(f"marker must be one of {first_few(names, 20)}, not {marker!r}.")
