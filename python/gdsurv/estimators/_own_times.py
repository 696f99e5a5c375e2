"""Forecasts at each row's own times, where `Forecast` gives all rows the same ones."""

from __future__ import annotations

import itertools

import numpy as np

from gdsurv._threads import thread_count
from gdsurv._typing import Floats
from gdsurv.estimators._causes import CauseForecast
from gdsurv.estimators._curves import Forecast, PlainForecast
from gdsurv.estimators._first_exit._forecast import ExitForecast
from gdsurv.estimators._law_forecast import LawForecast
from gdsurv.estimators._system._fitted import SystemForecast, refuse_lost
from gdsurv.models._moments import project
from gdsurv.models._system import Output

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# Rows times distinct times, in a table of curves from which each row's own are picked.
_VALUES_AT_ONCE = 2_000_000


def hazard_between(forecast: Forecast, start: Floats, end: Floats, by_cause: bool) -> Floats:
    """Return (rows, causes or 1) hazards, integrated from each row's start to its end."""
    if isinstance(forecast, CauseForecast):
        each = np.hstack([hazard_between(part, start, end, False) for part in forecast.parts])
        return each if by_cause else each.sum(axis=1, keepdims=True)
    if isinstance(forecast, LawForecast):
        total = forecast.risk * forecast.baseline.integral(start, end - start)
    else:
        with np.errstate(invalid="ignore"):
            total = np.diff(_cumulative(forecast, np.column_stack([start, end])))[:, 0]
    total = np.where(end > start, np.maximum(total, 0.0), 0.0)
    if np.isnan(total).any():
        raise ValueError(
            f"The model's hazard is not a number by time {end[np.isnan(total)].min():g}. Check "
            "that the times and covariates are in the units of the fit."
        )
    if by_cause and isinstance(forecast, SystemForecast):
        return total[:, None] * _shares(forecast, start, end)
    return total[:, None]


def _cumulative(forecast: Forecast, times: Floats) -> Floats:
    """Return cumulative hazards at (rows, times), which rise along each row."""
    if isinstance(forecast, ExitForecast):
        return np.asarray(-forecast.logarithms(times)[1])
    if isinstance(forecast, SystemForecast):
        return _projected(forecast, times, "cumulative")[:, :, 0]
    if isinstance(forecast, PlainForecast) and forecast.step is None:
        state = (forecast.parameters, forecast.mean, forecast.variance, forecast.risk)
        durations, n_threads = times / forecast.time_unit, thread_count(forecast.n_threads)
        return project(*state, durations, None, ("cumulative_hazard",), n_threads)[0]
    result, size = np.empty(times.shape), max(_VALUES_AT_ONCE // len(np.unique(times)), 32)
    for first in range(0, len(times), size):
        rows = np.arange(first, min(first + size, len(times)))
        distinct, at = np.unique(times[rows], return_inverse=True)
        curves = forecast.rows(rows).curves("cumulative_hazard", distinct)
        result[rows] = np.take_along_axis(curves, at.reshape(len(rows), -1), axis=1)
    return result


def _projected(forecast: SystemForecast, times: Floats, output: Output) -> Floats:
    width = forecast.fitted.units.structure.n_causes if output == "hazards" else 1
    result = np.empty((*times.shape, width))
    for stratum in np.unique(forecast.stratum):
        own = np.flatnonzero(forecast.stratum == stratum)
        result[own] = forecast.rows(own).project(times[own], [output], np.inf)[output]
    return refuse_lost(result)


def _shares(forecast: SystemForecast, start: Floats, end: Floats) -> Floats:
    """Return each cause's share of the integral, by quadrature between the trends' knots."""
    structure = forecast.fitted.units.structure
    parts = np.zeros((len(start), structure.n_causes))
    if structure.n_causes == 1:
        return parts + 1
    knots = sorted({node for trend in structure.trends.values() for node in trend.nodes})
    for piece in itertools.pairwise([-np.inf, *knots, np.inf]):
        low, high = (np.clip(edge - forecast.time, start, end) for edge in piece)
        if len(rows := np.flatnonzero(high > low)):
            width = (high - low)[rows, None]
            times = low[rows, None] + width * (_NODES + 1) / 2
            parts[rows] += width * (_WEIGHTS @ _projected(forecast.rows(rows), times, "hazards"))
    total = parts.sum(axis=1, keepdims=True)
    return np.asarray(parts / np.where(total > 0, total, 1.0))
