"""Residuals against what they would be under the true model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from gdsurv._typing import Floats, Table
from gdsurv.data._kaplan_meier import Lives, RiskSets, log_log_band
from gdsurv.data._subjects import are_counts
from gdsurv.estimators import _residuals
from gdsurv.estimators._follow_up import cause_names, cause_number, marker_number, read_visits
from gdsurv.estimators._unwrapping import unwrapped
from gdsurv.inference._summary import normal_quantile
from gdsurv.plots._calibration import equal_groups
from gdsurv.plots._canvas import GREY, canvas, legend, literal, shade, visible_steps
from gdsurv.plots._survival import follow_exactly

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS, _EXTREMES, _BINS = 3000, 20, 12


def cox_snell(
    fit: Any,
    X: Table,
    y: Any,
    *,
    cause: str | int | None = None,
    level: float = 0.95,
    sample_weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the Cox-Snell residuals' own cumulative hazard. The true model's is the diagonal.

    Parameters
    ----------
    fit : fitted estimator of individual records, or a Pipeline that ends in one
    X, y, sample_weight, entry
        As in its `fit`.
    cause : str or int, optional
        A cause's name or code. By default, all together.
    level : float
        Of the pointwise band, which takes the parameters as known.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    model, X = unwrapped(fit, X)
    number, reach = cause_number(model, cause), normal_quantile(level)
    data = follow_exactly(model, X, y, sample_weight, entry)
    event, residual = _residuals.cox_snell(data, number)
    lives = Lives(np.zeros(len(event)), residual, event.astype(np.int64), data.lives.weight)
    steps = RiskSets(lives).survival()
    # If the greatest residual is an event's, the estimate ends at infinity.
    time, value, error = (part[(steps.value > 1e-12) & np.isfinite(steps.time)] for part in steps)
    if len(time) == 0:
        raise ValueError("There are too few events to draw their residuals.")
    shown = visible_steps(time, np.log(value))
    time, value = np.append(0.0, time[shown]), np.append(1.0, value[shown])
    with np.errstate(divide="ignore"):
        upper, lower = -np.log(log_log_band(value, np.append(0.0, error[shown]), reach))

    of_cause = f" for {literal(cause_names(model)[number - 1])}" if number else ""
    ax = canvas(ax, f"Cox-Snell residual{of_cause}", "Cumulative hazard of the residuals")
    label = f"Residuals, {100 * level:.4g}% band"
    (line,) = ax.step(time, -np.log(value), where="post", label=label)
    shade(ax, time, (lower, upper), line.get_color(), step="post")
    ax.plot(time[[0, -1]], time[[0, -1]], "--", color=GREY, linewidth=0.9, label="A true model")
    ax.set(xlim=(0, None), ylim=(0, 1.15 * max(time[-1], -np.log(value[-1]))))
    legend(ax, "upper left")
    return ax


def measurement_residuals(
    fit: Any,
    X: Table,
    y: Any = None,
    *,
    marker: str | int | None = None,
    against: Literal["time", "forecast", "normal"] = "time",
    sample_weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the errors of one-step forecasts of a marker. The true model's are standard normal.

    Of more than 3,000 it draws a sample and the extremes. The means and quantiles use them all.

    Parameters
    ----------
    fit : fitted joint model, or a Pipeline that ends in one
    X, y, sample_weight, entry
        As in its `fit`. `y` is needed only for its entry times, or with weights.
    marker : str or int, optional
        Which, if there are several.
    against : {"time", "forecast", "normal"}
        The visit's time or the forecast value, with means by bin; or normal quantiles.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    if not isinstance(against, str) or against not in ("time", "forecast", "normal"):
        raise ValueError(f"against must be 'time', 'forecast' or 'normal', not {against!r}.")
    model, X = unwrapped(fit, X)
    at = marker_number(model, marker)
    subjects, name = read_visits(model, X, y, sample_weight, entry)[1], model._structure.markers[at]
    error, forecast = (part[:, at] for part in _residuals.innovations(model, subjects))
    weight = np.repeat(subjects.weight, subjects.n_rows)
    if not (kept := np.isfinite(error) & (weight > 0)).any():
        raise ValueError(f"Marker {name!r} has no measurements whose forecast is in any doubt.")
    order = np.flatnonzero(kept)[np.argsort(error[kept])]
    error, weight = error[order], weight[order]
    if against == "normal":
        x = special.ndtri((np.cumsum(weight) - weight / 2) / weight.sum())
    else:
        x = (subjects.row_time if against == "time" else forecast)[order]
    labels = {"time": "Time", "forecast": f"Forecast of {literal(name)}"}
    ylabel = f"Standardised residual of {literal(name)}"
    ax = canvas(ax, labels.get(against, "Standard normal quantile"), ylabel)
    shown = np.arange(len(x))
    if len(x) > _MOST_DOTS:
        sample = np.random.default_rng(0).choice(len(x), _MOST_DOTS, replace=False)
        shown = np.union1d(sample, np.append(shown[:_EXTREMES], shown[-_EXTREMES:]))
    dots: dict[str, Any] = {"markersize": 4, "markeredgewidth": 0, "rasterized": True}
    if against == "normal":
        ax.plot(x[shown], error[shown], ".", **dots)
        ax.plot(x[[0, -1]], x[[0, -1]], "--", color=GREY, linewidth=0.9, label="A true model")
    else:
        ax.plot(x[shown], error[shown], ".", color=GREY, alpha=0.4, **dots)
        ax.axhline(0, color=GREY, linewidth=0.9)
        for sign, label in ((1, "A true model's 95% range"), (-1, None)):
            edge = sign * normal_quantile(0.95)
            ax.axhline(edge, color=GREY, linewidth=0.9, linestyle="--", label=label)
        _draw_means(ax, x, error, weight)
        ax.margins(y=0.15)
    legend(ax, "upper left" if against == "normal" else "upper right")
    return ax


def _draw_means(ax: Axes, x: Floats, error: Floats, weight: Floats) -> None:
    group = np.unique(equal_groups(x, weight, _BINS), return_inverse=True)[1]
    total = np.bincount(group, weight)
    centre, mean = (np.bincount(group, weight * values) / total for values in (x, error))
    squares = total if are_counts(weight) else np.bincount(group, weight**2)
    reach = normal_quantile(0.95) * np.sqrt(squares) / total
    label = "Means, with 95% intervals"
    ax.errorbar(centre, mean, reach, fmt="o-", markersize=4, linewidth=1.2, label=label, zorder=3)
