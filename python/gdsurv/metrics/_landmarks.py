"""Discrimination and accuracy among those at risk at one moment, by what was known then."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gdsurv._typing import Flags, Floats, Integers, Table
from gdsurv.data._columns import as_number, as_times
from gdsurv.data._grid import grid_steps
from gdsurv.estimators._base import SurvivalEstimator
from gdsurv.estimators._concordance import concordance
from gdsurv.estimators._histories import HistoryEstimator
from gdsurv.estimators._joint_base import JointEstimator
from gdsurv.estimators._lifetimes import hazard_since, with_ages
from gdsurv.estimators._unwrapping import unwrapped


def landmark_auc(
    estimator: Any,
    X: Table,
    y: Any,
    landmark: float,
    horizons: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
) -> Floats:
    """Compute the time-dependent AUC: events within a horizon against those who outlive it.

    Only those at risk at the landmark count. Each one's prediction uses their visits up to and
    including it, and is conditional on being alive then. An exit by any cause is an event.
    Censoring is allowed for by inverse weights, from their own Kaplan-Meier curve.

    Parameters
    ----------
    estimator : estimator
        A fitted model of individual records, or a `Pipeline` or search that ends in one.
    X, y, sample_weight, entry
        As in `fit`, with all of each subject's visits.
    landmark : float
        On the scale of the times in `y`.
    horizons : float or array-like of shape (horizons,)
        Durations after the landmark.

    Returns
    -------
    ndarray of shape (horizons,)
        From 0 to 1; 0.5 is no better than chance.
    """
    windows = _windows(estimator, X, y, landmark, horizons, sample_weight, entry)
    return np.array([window.auc() for window in windows])


def landmark_brier_score(
    estimator: Any,
    X: Table,
    y: Any,
    landmark: float,
    horizons: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
) -> Floats:
    """Compute the mean squared error of the predicted chance of outliving each horizon.

    Parameters
    ----------
    estimator, X, y, landmark, horizons, sample_weight, entry
        As in `landmark_auc`.

    Returns
    -------
    ndarray of shape (horizons,)
        From 0 to 1; lower is better.
    """
    windows = _windows(estimator, X, y, landmark, horizons, sample_weight, entry)
    return np.array([window.brier_score() for window in windows])


def read_window(landmark: Any, horizons: Any) -> tuple[float, Floats]:
    """Validate a landmark and its horizons."""
    durations = as_times(horizons, "horizons")
    if len(durations) == 0 or not durations.all():
        raise ValueError("horizons must be one or more positive durations after the landmark.")
    return float(as_times(as_number(landmark, "landmark"), "landmark")[0]), durations


@dataclass(frozen=True, eq=False)
class _Window:
    """Those whose fate by `end` is known, weighted to stand also for those censored before."""

    end: float
    died: Flags
    weight: Floats
    cumulative_hazard: Floats

    def auc(self) -> float:
        if self.died.all() or not self.died.any():
            fault = "outlives" if self.died.any() else "has an event by"
            raise ValueError(
                f"Of those at risk at the landmark, nobody {fault} {self.end:g}, so there is no "
                "AUC. Choose another horizon, or score on more subjects."
            )
        # With all the events at one time, concordance compares them with the survivors alone.
        risk = np.log(np.clip(self.cumulative_hazard, 1e-300, 1e300))
        times = np.zeros(len(risk)), np.ones(len(risk))
        return concordance(*times, self.died, risk, self.weight)

    def brier_score(self) -> float:
        errors = np.exp(-self.cumulative_hazard) - ~self.died
        return float(np.average(errors**2, weights=self.weight))


def _windows(
    estimator: Any, X: Table, y: Any, landmark: Any, horizons: Any, sample_weight: Any, entry: Any
) -> list[_Window]:
    landmark, horizons = read_window(landmark, horizons)
    model, X = unwrapped(estimator, X)
    if not isinstance(model, SurvivalEstimator):
        raise ValueError("A landmark needs a model of individual records, not of a life table.")
    outcomes = model._read_outcomes(y, entry, sample_weight)
    if isinstance(model, HistoryEstimator):
        subjects = model._subjects_of(X, outcomes)
        known = subjects.take(_at_risk(subjects.entry, subjects.exit, subjects.weight, landmark))
        time, event, weight = known.exit, known.event, known.weight
        if isinstance(model, JointEstimator) and model._system.step is not None:
            grid_steps(landmark - known.origin, model._system.step, "landmark, from the origin,")
        known = known.until(landmark)
        forecast = model._forecast_rows(known).rows(known.first_row[1:] - 1)
        hazards = forecast.curves("cumulative_hazard", horizons)
    else:
        if outcomes.lower is not None and (outcomes.lower < outcomes.time).any():
            raise ValueError(
                "A landmark needs exact times, but y has intervals. Use likelihood_scorer."
            )
        start = np.zeros(len(outcomes)) if outcomes.entry is None else outcomes.entry
        rows = _at_risk(start, outcomes.time, outcomes.weight, landmark)
        time, event, weight = outcomes.time[rows], outcomes.event[rows], outcomes.weight[rows]
        forecast = model._forecast(X)
        if X is not None:
            outcomes.check_length(len(forecast))
        forecast = forecast.rows(0 * rows if X is None else rows)
        hazards = hazard_since(*with_ages(forecast, landmark), landmark + horizons).sum(axis=1)

    distinct, at = np.unique(time, return_inverse=True)
    uncensored = _uncensored(at, event, weight)
    windows = []
    for end, hazard in zip((landmark + horizons).tolist(), hazards.T, strict=True):
        past_end = np.searchsorted(distinct, end, side="right")
        if uncensored[past_end] == 0:
            raise ValueError(
                f"Of those at risk at the landmark, nobody is followed past {distinct[-1]:g}, so "
                f"nothing is known of {end:g}. Choose a shorter horizon."
            )
        died = event & (time <= end)
        counts = died | (time > end)
        inflated = weight / uncensored[np.minimum(at, past_end)]
        windows.append(_Window(end, died[counts], inflated[counts], hazard[counts]))
    return windows


def _at_risk(entry: Floats, time: Floats, weight: Floats, landmark: float) -> Integers:
    """Leave out later entrants, who had to survive part of the window to be seen at all."""
    chosen = np.flatnonzero((entry <= landmark) & (landmark < time) & (weight > 0))
    if len(chosen) == 0:
        raise ValueError(
            f"Nobody is at risk at the landmark, {landmark:g}. Choose one that lies between "
            "entries and exits, on the scale of the times in y."
        )
    return chosen


def _uncensored(at: Integers, event: Flags, weight: Floats) -> Floats:
    """Return the chance of no censoring before each distinct time, and then after the last.

    An event comes before any censoring at the same time.
    """
    censored = np.bincount(at, weight * ~event)
    staying = np.append(np.cumsum(np.bincount(at, weight)[:0:-1])[::-1], 0.0)
    kept = np.divide(staying, staying + censored, out=np.ones(len(censored)), where=censored > 0)
    return np.append(1.0, np.cumprod(kept))
