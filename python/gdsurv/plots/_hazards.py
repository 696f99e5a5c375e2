"""The hazard with its band, against time or against a marker."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gdsurv._typing import Floats, Integers, Table
from gdsurv.data._columns import Columns, as_list, as_number, as_numbers, as_times
from gdsurv.estimators._causes import CauseForecast
from gdsurv.estimators._curves import Forecast
from gdsurv.estimators._follow_up import (
    cause_names,
    cause_number,
    has_records,
    has_visits,
    marker_number,
    visit_layout,
)
from gdsurv.estimators._system._fitted import SystemForecast
from gdsurv.estimators._system._scenario import changed_covariates
from gdsurv.estimators._system._structure import GROWTH
from gdsurv.estimators._unwrapping import unwrapped
from gdsurv.models._dynamics import HAZARD
from gdsurv.plots._canvas import (
    GREY,
    MOST_CURVES,
    canvas,
    legend,
    literal,
    shade,
    spread_over,
    with_band,
)
from gdsurv.plots._life_tables import as_table, draw_rates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 200
_PERCENTILES = (10, 50, 90)
# Past this many rows the distinct ones stand for them, and past this many of those, percentiles.
_FEW, _KINDS = 6, 4
# Hazards that span more than this factor are drawn on a log scale.
_WIDE = 50.0


def hazard(
    fit: Any,
    X: Table = None,
    times: ArrayLike | None = None,
    *,
    cause: str | int | None = None,
    labels: Sequence[Any] | None = None,
    level: float | None = 0.95,
    log: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the hazard among those still alive, with its confidence band.

    Parameters
    ----------
    fit : fitted estimator, or a Pipeline that ends in one
    X : array-like or frame of shape (rows, columns), optional
        As in `predict_hazard`. Each row gets a curve. Of more than six, up to four distinct
        ones do, or else those at the 10th, 50th and 90th percentiles of risk. For a
        `LifeTableCurve`, a table whose death rates are drawn too.
    times : array-like of shape (times,), optional
        By default, the span of the fitted data.
    cause : str or int, optional
        A cause's name or code. By default, all together.
    labels : sequence of shape (rows,), optional
        The curves' names. With them, every row is drawn.
    level : float or None
        Of the pointwise bands; None for none.
    log : bool, optional
        Whether the scale is logarithmic. By default it is if the hazard varies widely.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    model, inner = unwrapped(fit, X)
    number, table = cause_number(model, cause), None
    if not has_records(model) and X is not None:
        table, X, inner = as_table(X), None, None
    grid = _span(model) if times is None else np.unique(as_times(times))
    if len(grid) < 2:
        raise ValueError("A curve needs two or more different times. Give them as times.")
    rows, names = _choose(model, X, inner, labels, number, grid)
    if inner is not None:
        inner, rows = _only(model, inner, rows)

    def curves(each: Any) -> Floats:
        return _hazards(each._forecast(inner).rows(rows), grid, number)

    estimate, band = curves(model), None if level is None else model.interval(curves, level, "log")
    xlabel = (
        "Time after the visit" if has_visits(model) else "Time" if has_records(model) else "Age"
    )
    name = f"Hazard of {literal(cause_names(model)[number - 1])}" if number else "Hazard"
    ax = canvas(ax, xlabel, with_band(name, level))
    _draw(ax, grid, estimate, band, names if table is None else ["Model"], log)
    if table is not None:
        draw_rates(ax, table, grid)
    legend(ax)
    return ax


def marker_hazard(
    fit: Any,
    X: Table = None,
    *,
    marker: str | int | None = None,
    values: ArrayLike | None = None,
    cause: str | int | None = None,
    covariates: Mapping[Hashable, Any] | None = None,
    time: float | None = None,
    level: float | None = 0.95,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the hazard against a marker's true value, with its confidence band.

    Other variables and the covariates are held at their means in the fitted data. Each stratum
    and each cause gets a curve.

    Parameters
    ----------
    fit : fitted joint model, or a Pipeline that ends in one
    X : frame or array-like of shape (rows, columns), optional
        Visits whose measurements are marked along the axis, and set its range.
    marker : str or int, optional
        Which, if there are several.
    values : array-like of shape (points,), optional
        In the marker's unit. Without `X`, the default is its mean give or take 2.5 deviations.
    cause : str or int, optional
        Draw only this one.
    covariates : mapping, optional
        Other values for columns that act on the hazard.
    time : float, optional
        For a hazard that changes with time. By default, the middle of follow-up.
    level, log, ax
        As in `hazard`.

    Returns
    -------
    matplotlib Axes
    """
    model, X = unwrapped(fit, X)
    at, number = marker_number(model, marker), cause_number(model, cause)
    structure, units, form = model._structure, model._system.units, model._design.form
    name, measured = structure.markers[at], np.empty(0)
    if X is not None:
        measured = as_numbers(Columns(X)[form.markers[at]], f"Column {name!r}", allow_missing=True)
        measured = np.sort(measured[~np.isnan(measured)])
    low, high = units.marker_centre[at] + units.marker_scale[at] * np.array([-2.5, 2.5])
    if len(measured) and measured[0] < measured[-1]:
        low, high = np.quantile(measured, [0.002, 0.998])
    grid = (
        np.linspace(low, high, _POINTS) if values is None else np.sort(as_numbers(values, "values"))
    )
    when = model._midlife if time is None else as_number(time, "time")
    first, centre = np.zeros(1, dtype=np.int64), units.covariate_centre[None]
    held = changed_covariates(
        centre, covariates, form.covariates, structure.acting["coef"], first, 1
    )
    strata = np.flatnonzero(~model._unmeasured[:, at]).tolist()
    if len(strata) == 0 or len(grid) < 2:
        raise ValueError(f"A curve needs measurements of {name!r} in the fit, and two values.")
    causes = [number] if number else list(range(1, 1 + structure.n_causes))

    def curves(each: Any) -> Floats:
        forecasts = (_at_values(each, stratum, at, grid, held, when) for stratum in strata)
        return np.array([_hazards(f, np.zeros(1), c)[:, 0] for f in forecasts for c in causes])

    estimate, band = curves(model), None
    if level is not None:
        # On the log scale the band would have a spike where the quadratic comes near zero.
        band = np.maximum(model.interval(lambda each: np.sqrt(curves(each)), level), 0.0) ** 2
    prefixes = [
        structure.stratum_prefixes[stratum] + " " + structure.cause_prefixes[c - 1]
        for stratum in strata
        for c in causes
    ]
    names = [
        literal(text) if (text := each.strip().removesuffix(":")) else None for each in prefixes
    ]
    changes = {*structure.trends, *structure.optional} & {*HAZARD, *GROWTH}
    ylabel = with_band(f"Hazard at time {when:.4g}" if changes else "Hazard", level)
    ax = canvas(ax, f"True {literal(name)}", ylabel)
    _draw(ax, grid, estimate, band, names, log)
    marks = measured[(grid[0] <= measured) & (measured <= grid[-1])]
    marks = marks[spread_over(len(marks), 300)]
    along = ax.get_xaxis_transform()
    ax.plot(marks, np.zeros(len(marks)), "|", color=GREY, alpha=0.35, transform=along, markersize=9)
    legend(ax)
    return ax


def _at_values(
    model: Any, stratum: int, marker: int, values: Floats, covariates: Floats, time: float
) -> SystemForecast:
    """Return the states nearest to the data's centre at which a marker has these true values."""
    system, n = model._system, len(values)
    *loading, offset, _ = system.systems[stratum].gauges[marker]
    if not (size := np.dot(loading, loading)) > 0:
        raise ValueError("This marker's loading is zero, so the hazard does not depend on it.")
    scaled = (values - system.units.marker_centre[marker]) / system.units.marker_scale[marker]
    mean = np.outer(scaled - offset, loading) / size
    state = np.hstack([mean, np.zeros((n, len(loading) ** 2))])
    exposure = np.repeat(system.exposure(covariates), n, axis=0)
    return SystemForecast(system, np.full(n, stratum), np.full(n, time), state, exposure, 1)


def _hazards(forecast: Forecast, times: Floats, cause: int) -> Floats:
    if cause and isinstance(forecast, SystemForecast):
        each = forecast.project(times, ["hazards"], np.inf)["hazards"]
        return np.maximum(each[:, :, cause - 1], 0.0) / forecast.fitted.units.time
    if cause and isinstance(forecast, CauseForecast):
        forecast = forecast.parts[cause - 1]
    return np.maximum(forecast.curves("hazard", times), 0.0)


def _span(model: Any) -> Floats:
    first, last = model._first_age(), model.unique_times_[-1]
    if has_visits(model):
        last = np.median(model.unique_times_)
    # Many a hazard is zero or infinite at time 0.
    return np.linspace(first, last, _POINTS + 1)[0 if first or has_visits(model) else 1 :]


def _choose(
    model: Any, X: Table, inner: Table, labels: Any, cause: int, times: Floats
) -> tuple[Integers, list[Any]]:
    """Return the rows to draw, and their names."""
    forecast = model._forecast(inner)
    rows = np.arange(len(forecast))
    if len(rows) == 0:
        raise ValueError("X has no rows. Give it one for each curve.")
    if labels is not None:
        if len(names := as_list(labels)) != len(rows) or len(rows) > MOST_CURVES:
            raise ValueError(
                f"labels has {len(names):,} names and X has {len(rows):,} rows. Give one name for "
                f"each row, and at most {MOST_CURVES} rows."
            )
        return rows, list(map(literal, names))
    if len(rows) > _FEW:
        middle = np.zeros(1) if has_visits(model) else times[[len(times) // 2]]
        risk = _hazards(forecast, middle, cause)[:, 0]
        rows = np.unique(risk, return_index=True)[1]
        if len(rows) > _KINDS:
            ranks = np.round(np.array(_PERCENTILES) / 100 * (len(risk) - 1)).astype(np.int64)
            return np.argsort(risk)[ranks], [f"{p}th percentile of risk" for p in _PERCENTILES]
    return rows, [None] if len(rows) == 1 else _describe(model, Columns(X), rows)


def _describe(model: Any, table: Columns, rows: Integers) -> list[Any]:
    """Name rows by what tells them apart, if that is short."""
    form = visit_layout(model)
    named = [name for name in (form.subject, form.time) if name in table.names] if form else None
    frame = table.take(rows, named)
    frame = frame.loc[:, frame.astype(str).nunique() > 1]
    if not 0 < frame.shape[1] <= 3:
        return [f"Row {row}" for row in rows]
    return [
        literal(", ".join(f"{name}={_short(value)}" for name, value in own.items()))
        for own in frame.to_dict("records")
    ]


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _only(model: Any, X: Table, rows: Integers) -> tuple[Table, Integers]:
    """Cut X down to what these rows' predictions need, since a band predicts many times."""
    table = Columns(X)
    if not table.names or table.n_rows <= _FEW:
        return X, rows
    kept = np.unique(rows)
    if layout := visit_layout(model):
        ids = table[layout.subject]
        kept = np.flatnonzero(ids.isin(ids.iloc[rows]))
    return X[kept] if isinstance(X, np.ndarray) else table.take(kept), np.searchsorted(kept, rows)


def _draw(
    ax: Axes, x: Floats, curves: Floats, band: Any, names: list[Any], log: bool | None
) -> None:
    shown = curves[np.isfinite(curves) & (curves > 0)]
    top = shown.max(initial=0.0)
    # Below this a hazard means nothing, and one that starts at zero would flatten the rest.
    bottom = max(shown.min(initial=top), top * 1e-5)
    if top > 0 and (top > _WIDE * np.quantile(shown, 0.1) if log is None else log):
        ax.set_yscale("log")
    is_log = ax.get_yscale() == "log"
    lines = [ax.plot(x, c, linewidth=1.8, label=n)[0] for c, n in zip(curves, names, strict=True)]
    if top == 0:
        return
    # The limits follow the curves. A band may be as wide as it likes, and then runs off the axes.
    low, high = bottom / 1.5 if is_log else 0.0, top
    if band is not None:
        high = np.clip(band[1].max(), top, top * (5 if is_log else 1.6))
        for line, lower, upper in zip(lines, *band, strict=True):
            shade(ax, x, (lower, np.minimum(upper, 1e6 * top)), line.get_color())
    high *= 1.3 if is_log else 1.05
    if not ax.get_autoscaley_on():
        low, high = min(low, ax.get_ylim()[0]), max(high, ax.get_ylim()[1])
    ax.set_ylim(low, high)
