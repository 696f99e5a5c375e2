"""What a fit leaves unexplained, in the times of events and in the measurements."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gdsurv._typing import Flags, Floats, Integers, Table
from gdsurv.data._subjects import Subjects
from gdsurv.estimators._follow_up import FollowUp, cause_number, follow, read_visits
from gdsurv.estimators._unwrapping import unwrapped
from gdsurv.models._states import marker_moments, plain

_KINDS = ("cox_snell", "martingale", "measurement")


def residuals(
    fit: Any,
    X: Table,
    y: Any = None,
    kind: Literal["cox_snell", "martingale", "measurement"] = "cox_snell",
    *,
    cause: str | int | None = None,
    entry: ArrayLike | None = None,
) -> Floats:
    """Compute a fit's residuals, on the data that was fitted or on any other.

    Parameters
    ----------
    fit : fitted estimator of individual records, or a Pipeline that ends in one
    X, y, entry
        As in its `fit`. Measurement residuals need no `y`.
    kind : {"cox_snell", "martingale", "measurement"}
        Cox-Snell's is the hazard integrated from entry to exit: under the true model, a unit
        exponential that is censored when the subject is. For an event within an interval it is
        the mean, given that interval. The martingale residual is the event less that integral.
        A measurement's is its distance from the forecast made from earlier visits, in that
        forecast's standard deviations: under the true model, a standard normal.
    cause : str or int, optional
        A cause's name or code, for its own hazard and events. By default, all together.

    Returns
    -------
    ndarray
        Of shape (rows,); for the joint model (subjects,), in the order of their first rows.
        Measurement residuals have shape (rows, markers), or (rows,) for one marker, and are NaN
        where a marker is missing.
    """
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(f"kind must be one of {', '.join(_KINDS)}; not {kind!r}.")
    model, X = unwrapped(fit, X)
    if kind == "measurement":
        if cause is not None:
            raise ValueError("Measurements belong to no cause. Leave cause out.")
        visits, subjects = read_visits(model, X, y, None, entry)
        return plain(innovations(model, subjects)[0][visits.table_rows()])
    event, hazard = cox_snell(follow(model, X, y, None, entry), cause_number(model, cause))
    return hazard if kind == "cox_snell" else event - hazard


def cox_snell(data: FollowUp, cause: int) -> tuple[Flags, Floats]:
    """Return each subject's event and integrated hazard, for a cause or, with 0, for any."""
    spans, known = np.arange(len(data.owner)), data.end if data.lower is None else data.lower
    hazard = data.hazard(spans, data.start, known, by_cause=cause > 0)[:, max(cause - 1, 0)]
    if data.lower is not None:
        # The mean of a unit exponential that is known to be less than the width.
        width = np.clip(data.hazard(spans, known, data.end, by_cause=False)[:, 0], 1e-300, 700.0)
        hazard += 1 - width / np.expm1(width)
    event = data.lives.cause == cause if cause else data.lives.cause > 0
    return event, np.bincount(data.owner, hazard, len(event)).astype(float)


def innovations(model: Any, subjects: Subjects) -> tuple[Floats, Floats]:
    """Return standardised errors and the forecasts behind them, both (subjects' rows, markers)."""
    # Rows of one visit are sorted by value, so none of them may inform another's forecast.
    is_new = np.diff(subjects.row_time, prepend=np.nan) != 0
    is_new[subjects.first_row[:-1]] = True
    visits = np.flatnonzero(is_new)
    blank = (visits + np.arange(len(visits)))[np.cumsum(is_new) - 1]
    padded = with_blank_rows(subjects, visits, visits, subjects.row_time[visits])
    mean, variance, noise = (part[blank] for part in true_markers(model, padded, smooth=False))
    spread = np.sqrt(variance + noise)
    return (subjects.value - mean) / np.where(spread > 0, spread, np.nan), mean


def with_blank_rows(subjects: Subjects, before: Integers, like: Integers, time: Floats) -> Subjects:
    """Insert rows that measure nothing, each with the subject and covariates of another."""
    changing = subjects.row_covariates
    return replace(
        subjects,
        first_row=subjects.first_row + np.searchsorted(like, subjects.first_row),
        row_time=np.insert(subjects.row_time, before, time),
        value=np.insert(subjects.value, before, np.nan, axis=0),
        row_covariates=None if changing is None else np.insert(changing, before, changing[like], 0),
    )


def true_markers(model: Any, subjects: Subjects, *, smooth: bool) -> tuple[Floats, Floats, Floats]:
    """Return the markers' means, variances and noise variances, each (subjects' rows, markers)."""
    states = model._system.states(subjects, model.n_threads, smooth=smooth)[0]
    gauges = model._gauges()[np.repeat(subjects.stratum, subjects.n_rows)]
    mean, variance = model._system.moments(states)
    mean, covariance = marker_moments(mean, variance, gauges)
    return mean, np.maximum(np.einsum("nii->ni", covariance), 0.0), gauges[:, :, -1]
