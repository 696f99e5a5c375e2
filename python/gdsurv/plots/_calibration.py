"""Predicted risks against observed ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gdsurv._typing import Floats, Integers, Table
from gdsurv._warnings import warn
from gdsurv.data._columns import as_count, as_number
from gdsurv.data._kaplan_meier import Lives, RiskSets, log_log_band
from gdsurv.estimators._follow_up import (
    FollowUp,
    cause_names,
    cause_number,
    has_markers,
    has_visits,
)
from gdsurv.estimators._unwrapping import unwrapped
from gdsurv.inference._summary import normal_quantile
from gdsurv.plots._canvas import GREY, canvas, legend, literal, rounded
from gdsurv.plots._expected import incidence_from
from gdsurv.plots._survival import follow_exactly

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Within each of so many parts of the horizon, the causes' shares are taken as constant.
_PARTS = 12
_GROUP_SIZE, _MOST_GROUPS = 50, 10
# A probability below this is rounding.
_NONE = 1e-12


def calibration(
    fit: Any,
    X: Table,
    y: Any,
    horizon: float | None = None,
    *,
    landmark: float | None = None,
    cause: str | int | None = None,
    groups: int | None = None,
    level: float = 0.95,
    sample_weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw observed against predicted risk, for groups of like prediction.

    It follows those who are alive and under observation at the landmark. The joint model
    predicts from their visits up to then. Observed risks are Kaplan-Meier's, or for one cause
    Aalen-Johansen's.

    Parameters
    ----------
    fit : fitted estimator of individual records, or a Pipeline that ends in one
    X, y, sample_weight, entry
        As in its `fit`. Held-out data are the stricter test.
    horizon : float, optional
        A duration after the landmark. By default, about the median follow-up from there.
    landmark : float, optional
        A time on the data's scale. By default, when most are at risk: 0 without delayed entry.
        The monitored model waits until about a quarter have left.
    cause : str or int, optional
        A cause's name or code. By default, an exit by any.
    groups : int, optional
        How many, of equal weight. By default, one for each 50 subjects and at most ten.
    level : float
        Of the intervals on the observed risks.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    model, X = unwrapped(fit, X)
    number = cause_number(model, cause)
    normal_quantile(level)
    data = follow_exactly(model, X, y, sample_weight, entry)
    if landmark is None:
        times, crowd = data.lives.crowd()
        landmark = times[np.argmax(crowd)]
        if has_visits(model) and not has_markers(model):
            # Only a signal's changes tell people apart, and at entry there are none.
            landmark = max(landmark, rounded(float(np.quantile(data.lives.exit, 0.25))))
    landmark = as_number(landmark, "landmark")
    is_present = (data.start <= landmark) & (landmark < data.end)
    spans = np.flatnonzero(is_present & (data.lives.weight[data.owner] > 0))
    if len(spans) == 0:
        raise ValueError(
            f"Nobody is under observation at the landmark, {landmark:g}. The data run from "
            f"{data.start.min():g} to {data.end.max():g}."
        )
    lives = data.lives.take(data.owner[spans]).after(landmark)
    if horizon is None:
        horizon = rounded(float(np.median(lives.exit - landmark)))
    if not (horizon := as_number(horizon, "horizon")) > 0:
        raise ValueError(f"horizon is a duration and must be positive, not {horizon:g}.")
    n_people = int(lives.crowd()[1][0])
    if groups is None:
        groups = int(np.clip(n_people // _GROUP_SIZE, 2, _MOST_GROUPS))
    risk = _risks(data, spans, landmark, horizon, number)
    group = equal_groups(risk, lives.weight, as_count(groups, "groups"))
    points = [
        (np.average(risk[own], weights=lives.weight[own]), *seen)
        for own in (group == code for code in np.unique(group))
        if (seen := _observed(lives.take(own), landmark + horizon, number, level))
    ]
    if not (points and _observed(lives, landmark + horizon, number, level)):
        raise ValueError(
            f"Nobody is followed for {horizon:g} after the landmark: the longest is "
            f"{lives.exit.max() - landmark:g}. Choose a shorter horizon."
        )
    if lost := len(np.unique(group)) - len(points):
        warn(f"In {lost} of the groups nobody is followed to the horizon, so they are not drawn.")
    predicted, observed, lower, upper = np.array(points).T

    of_cause = f" of {literal(cause_names(model)[number - 1])}" if number else ""
    within = (
        f"within {horizon:.4g} of time {landmark:.4g}" if landmark else f"by time {horizon:.4g}"
    )
    ax = canvas(ax, f"Predicted risk{of_cause} {within}", "Observed risk")
    label = f"{n_people:,} at risk, in groups; {100 * level:.4g}% intervals"
    bars = np.maximum([observed - lower, upper - observed], 0.0)
    ax.errorbar(predicted, observed, bars, fmt="o", markersize=5, elinewidth=1, label=label)
    top = min(1.1 * max(upper.max(), predicted.max()), 1.02) or 1.0
    ax.axline((0, 0), (top, top), color=GREY, linewidth=0.9, linestyle="--", zorder=1)
    ax.set(xlim=(-0.02 * top, top), ylim=(-0.02 * top, top))
    legend(ax, "upper left")
    return ax


def equal_groups(values: Floats, weight: Floats, n: int) -> Integers:
    """Put each in one of up to n groups of about equal weight; equal values stay together."""
    at = np.unique(values, return_inverse=True)[1]
    share = np.bincount(at, weight) / weight.sum()
    return np.asarray(((np.cumsum(share) - share / 2) * n).astype(np.int64)[at])


def _risks(data: FollowUp, spans: Integers, landmark: float, horizon: float, cause: int) -> Floats:
    edges = landmark + np.linspace(0, horizon, 1 + (_PARTS if cause else 1))
    times = np.broadcast_to(edges[:, None], (len(edges), len(spans)))
    parts = [
        data.hazard(spans, *times[i : i + 2], by_cause=cause > 0) for i in range(len(edges) - 1)
    ]
    return incidence_from(np.stack(parts, axis=1))[:, -1, max(cause - 1, 0)]


def _observed(lives: Lives, end: float, cause: int, level: float) -> tuple[float, ...]:
    """Return the risk and its interval; nothing if the last to leave is censored before the end."""
    sets = RiskSets(lives)
    left, passed = sets.survival(), int(np.searchsorted(sets.time, end, side="right"))
    if lives.exit.max() < end and (passed == 0 or left.value[-1] > _NONE):
        return ()
    steps = sets.incidence(cause) if cause else left._replace(value=1 - left.value)
    risk, error = (np.append(0.0, part)[passed] for part in steps[1:])
    if _NONE < risk < 1 - _NONE:
        upper, lower = 1 - np.array(log_log_band(1 - risk, error, normal_quantile(level)))
        return risk, lower, upper
    # None or all have left, so there is no error. Clopper and Pearson's limit stands in.
    known = lives.take((lives.exit >= end) | (lives.cause > 0)).crowd()[1][0]
    reach = 1 - ((1 - level) / 2) ** (1 / known)
    return (0.0, 0.0, reach) if risk < 0.5 else (1.0, 1 - reach, 1.0)
