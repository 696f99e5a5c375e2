"""One subject of a joint model: what is known of their markers, and their outlook."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gdsurv._typing import Table
from gdsurv.data._columns import as_count, as_number
from gdsurv.data._grid import whole_steps
from gdsurv.data._messages import first_few
from gdsurv.data._subjects import Subjects
from gdsurv.data._visits import visit_table
from gdsurv.estimators._follow_up import cause_names, marker_number, read_visits
from gdsurv.estimators._residuals import true_markers, with_blank_rows
from gdsurv.estimators._unwrapping import unwrapped
from gdsurv.inference._summary import normal_quantile
from gdsurv.plots._canvas import GREY, canvas, legend, literal, shade, spread_over

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS, _MOST_DOTS = 200, 60


def subject_markers(
    fit: Any,
    X: Table,
    y: Any = None,
    *,
    subject: Any = None,
    marker: str | int | None = None,
    smooth: bool = False,
    level: float = 0.95,
    entry: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one subject's measurements of a marker, and the estimate of its true value.

    Parameters
    ----------
    fit : fitted joint model, or a Pipeline that ends in one
    X, y, entry
        As in its `fit`. With `y`, the estimate runs on to the exit, which is marked.
    subject : optional
        The id, if `X` holds several.
    marker : str or int, optional
        Which, if there are several.
    smooth : bool
        Whether to use all visits and any outcome, or only what was known at each moment.
    level : float
        The probability that the true value lies in the band, with the parameters as known.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    model, X = unwrapped(fit, X)
    at, reach = marker_number(model, marker), normal_quantile(level)
    one, name = _one(model, X, y, subject, entry), literal(model._structure.markers[at])
    grid = np.linspace(one.entry[0], one.exit[0], _POINTS)
    if (step := model._system.step) is not None:
        grid = grid[0] + step * whole_steps(grid - grid[0], step)
    # A blank row at the time of a visit goes before it, so that the estimate jumps there.
    grid = np.union1d(grid, one.row_time)[1:]
    before = np.searchsorted(one.row_time, grid)
    dense = with_blank_rows(one, before, before - 1, grid)
    mean, variance, _ = (part[:, at] for part in true_markers(model, dense, smooth=bool(smooth)))
    if np.isnan(mean).any():
        raise ValueError(f"The model says nothing of marker {name!r} for this subject.")

    ax = canvas(ax, "Time", name)
    label = (
        f"True value given {'all visits' if smooth else 'visits so far'}, {100 * level:.4g}% band"
    )
    (line,) = ax.plot(dense.row_time, mean, label=label)
    width = reach * np.sqrt(variance)
    shade(ax, dense.row_time, (mean - width, mean + width), line.get_color())
    if len(grid) == 0:
        # At a single moment the band has no width.
        ax.errorbar(dense.row_time[-1], mean[-1], width[-1], fmt="_", color=line.get_color())
    _, time, value = one.measurements(at)
    size = 4.5 if len(time) <= _MOST_DOTS else 1.5
    ax.plot(time, value, "o", color="0.15", markersize=size, label="Measured")
    _mark_exit(ax, model, one, y)
    legend(ax)
    return ax


def subject_survival(
    fit: Any,
    X: Table,
    y: Any = None,
    *,
    subject: Any = None,
    horizon: float | None = None,
    visits: int = 4,
    level: float | None = 0.95,
    entry: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one subject's predicted survival, as it is updated at their visits.

    Parameters
    ----------
    fit, X, y, subject, entry, ax
        As in `subject_markers`.
    horizon : float, optional
        How far each curve runs after its visit. By default, the fit's median follow-up.
    visits : int
        From how many to predict. They are evenly spread, and the last is among them.
    level : float or None
        Of the confidence bands; None for none.

    Returns
    -------
    matplotlib Axes
    """
    model, X = unwrapped(fit, X)
    one = _one(model, X, y, subject, entry)
    span = np.median(model.unique_times_) if horizon is None else as_number(horizon, "horizon")
    if not span > 0:
        raise ValueError(f"horizon is a duration and must be positive, not {span:g}.")
    latest = np.flatnonzero(np.diff(one.row_time, append=np.inf) > 0)[::-1]
    rows = latest[spread_over(len(latest), as_count(visits, "visits"))][::-1]
    ahead = np.linspace(0, span, _POINTS // 2)
    alive = replace(one, cause=np.zeros_like(one.cause))

    def curves(each: Any) -> Any:
        return each._forecast_rows(alive).rows(rows).curves("survival", ahead)

    estimate = curves(model)
    band = None if level is None else model.interval(curves, level, "loglog")
    ylabel = "Survival from each visit" + (f", {100 * level:.4g}% bands" if level else "")
    ax = canvas(ax, "Time", ylabel)
    for i, time in enumerate(one.row_time[rows]):
        label = f"From {time:.4g}" if len(rows) <= 8 else None
        (line,) = ax.plot(time + ahead, estimate[i], marker="o", markevery=[0], label=label)
        if band is not None:
            shade(ax, time + ahead, (band[0][i], band[1][i]), line.get_color())
    _mark_exit(ax, model, one, y)
    ax.set_ylim(0, 1.03)
    legend(ax, "lower left")
    return ax


def _one(model: Any, X: Table, y: Any, subject: Any, entry: Any) -> Subjects:
    visits, subjects = read_visits(model, X, y, None, entry)
    ids = pd.Index(visit_table(X)[model._design.form.subject])
    if subject is None and len(subjects) == 1:
        return subjects
    rows = ids.get_indexer_for([subject]) if isinstance(subject, Hashable) else np.array([-1])
    if rows[0] < 0:
        raise ValueError(
            f"subject must be one of the ids in X, {first_few(ids.unique().tolist())}; "
            f"not {subject!r}."
        )
    return subjects.take(visits.subject_of_rows()[rows[:1]])


def _mark_exit(ax: Axes, model: Any, one: Subjects, y: Any) -> None:
    if y is not None:
        names = [
            "Censored",
            *([f"Exit: {literal(name)}" for name in cause_names(model)] or ["Event"]),
        ]
        ax.axvline(one.exit[0], color=GREY, linewidth=0.9, linestyle=":", label=names[one.cause[0]])
