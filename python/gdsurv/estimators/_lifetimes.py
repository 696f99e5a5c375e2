"""What any forecast says from a present age on: survival, time left to live and life tables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gdsurv._memory import FEWER_ROWS, check_fits
from gdsurv._typing import Flags, Floats, Integers
from gdsurv.data._columns import as_times
from gdsurv.data._messages import first_few
from gdsurv.estimators._curves import Forecast
from gdsurv.estimators._quadrature import Passage, integrate

# Rows that are followed together share their times, so they should have few ages among them.
_MOST_ROWS, _MOST_AGES = 1024, 32

Some = TypeVar("Some", bound=Forecast)


def with_ages(forecast: Some, age: Any) -> tuple[Some, Floats]:
    """Return one age for each row. A single row is repeated for any number of ages."""
    ages = as_times(age, "age")
    if len(forecast) == 1 and np.ndim(age):
        return forecast.rows(np.zeros(len(ages), dtype=np.int64)), ages
    if len(ages) not in (1, len(forecast)):
        raise ValueError(
            f"age has {len(ages):,} values, but X has {len(forecast):,} rows. Give one age, or one "
            "for each row; life_table gives every row at every age."
        )
    return forecast, np.broadcast_to(ages, len(forecast))


def _groups(ages: Floats) -> Iterator[Integers]:
    order = np.argsort(ages, kind="stable")
    firsts = np.flatnonzero(np.diff(ages[order], prepend=-1.0))
    for group in np.split(order, firsts[_MOST_AGES::_MOST_AGES]):
        yield from (group[at : at + _MOST_ROWS] for at in range(0, len(group), _MOST_ROWS))


def _alive_at(forecast: Forecast, ages: Floats) -> Forecast:
    """Refuse `ages`, of shape (rows, ages) or (1, ages), that their rows cannot reach."""
    if ages.any():
        distinct, at = np.unique(ages, return_inverse=True)
        gone = np.isinf(forecast.between(distinct, np.zeros(len(distinct)))).any(axis=1)
        if (own := np.take_along_axis(gone, at.reshape(ages.shape), axis=1)).any():
            raise ValueError(
                f"Under this model nobody lives to {np.where(own, ages, np.inf).min():g}, so "
                "nothing can be said of those who do. Ask for earlier ages."
            )
    return forecast


def _spans(ages: Floats, times: Floats) -> tuple[Floats, Integers, Flags]:
    """Return the edges of spans, where the `times` are among them, and which spans rows cross."""
    edges = np.unique(np.append(ages, np.maximum(times, ages.min())))
    return edges, np.searchsorted(edges, times), edges[:-1] >= ages[:, None]


def _running(parts: Floats) -> Floats:
    """Return sums along the last axis, from none of the parts to all."""
    return np.concatenate([np.zeros((*parts.shape[:-1], 1)), np.cumsum(parts, axis=-1)], axis=-1)


def hazard_since(forecast: Forecast, ages: Floats, times: Floats) -> Floats:
    """Return (rows, causes, times) hazards integrated from each row's age."""
    check_fits(40.0 * len(ages) * forecast.n_causes * len(times), "The curves", FEWER_ROWS)
    result = np.empty((len(ages), forecast.n_causes, len(times)))
    for rows in _groups(ages):
        edges, at, crossed = _spans(ages[rows], times)
        own = _alive_at(forecast.rows(rows), ages[rows, None])
        parts = own.between(edges[:-1], np.diff(edges))
        with np.errstate(over="ignore"):
            result[rows] = _running(np.where(crossed[:, None], parts, 0.0))[:, :, at]
    return result


def incidence_since(forecast: Forecast, ages: Floats, times: Floats) -> Floats:
    """Return (rows, causes, times) probabilities of having left since each row's age."""
    check_fits(40.0 * len(ages) * forecast.n_causes * len(times), "The curves", FEWER_ROWS)
    result = np.empty((len(ages), forecast.n_causes, len(times)))
    for rows in _groups(ages):
        edges, at, crossed = _spans(ages[rows], times)
        own = _alive_at(forecast.rows(rows), ages[rows, None])
        passage = integrate(own, edges[:-1], np.diff(edges))
        present = _survivors(np.where(crossed, passage.cumulative, 0.0)) * crossed
        result[rows] = _running(passage.exits * present[:, None])[:, :, at]
    return np.minimum(result, 1.0)


def _survivors(cumulative: Floats) -> Floats:
    """Return the share that is left at the start of each span."""
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(-_running(cumulative)[:, :-1]))


def _expectancies(passage: Passage) -> Floats:
    """Return the time still to be lived, at the start of each span and at the end of the last."""
    staying = np.exp(-passage.cumulative)
    left = np.zeros((len(staying), staying.shape[1] + 1))
    for span in reversed(range(staying.shape[1])):
        later = np.where(staying[:, span] > 0, left[:, span + 1], 0.0)
        left[:, span] = passage.time_lived[:, span] + staying[:, span] * later
    return left


def time_to_live(forecast: Forecast, ages: Floats, horizon: float) -> Floats:
    """Return the mean time that each row lives between its age and the horizon."""
    result, ages = np.empty(len(ages)), np.minimum(ages, horizon)
    for rows in _groups(ages):
        edges = np.unique(np.append(ages[rows], horizon))
        own = _alive_at(forecast.rows(rows), ages[rows, None])
        left = _expectancies(integrate(own, edges[:-1], np.diff(edges)))
        result[rows] = left[np.arange(len(rows)), np.searchsorted(edges, ages[rows])]
    return result


def round_ages(first: float, last: float) -> Floats:
    """Return ages that cover a range in steps of 1, or of another power of ten if need be."""
    span = last - first
    step = 1.0 if 5 <= span <= 150 or span <= 0 else 10 ** np.floor(np.log10(span / 12))
    return np.arange(np.floor(first / step), np.ceil(last / step) + 1) * step


def life_table(
    forecast: Forecast, ages: Floats, radix: float, causes: Sequence[str]
) -> pd.DataFrame:
    """Return each row's table, one under another."""
    if len(ages) == 0 or (np.diff(ages) <= 0).any():
        raise ValueError(f"ages must be one or more in increasing order, not [{first_few(ages)}].")
    if not radix > 0:
        raise ValueError(f"radix must be positive, not {radix:g}.")
    n, widths = len(forecast), np.diff(ages, append=np.inf)
    check_fits(250.0 * n * len(ages), "The life tables", FEWER_ROWS)
    empty = Passage(
        np.empty((0, len(ages))),
        np.empty((0, len(ages))),
        np.empty((0, forecast.n_causes, len(ages))),
    )
    groups = (_alive_at(forecast.rows(rows), ages[None]) for rows in _groups(np.zeros(n)))
    parts = [integrate(group, ages, widths) for group in groups]
    passage = Passage._make(map(np.concatenate, zip(empty, *parts, strict=True)))
    qx, lx = -np.expm1(-passage.cumulative), radix * _survivors(passage.cumulative)
    ex = _expectancies(passage)[:, :-1]
    with np.errstate(all="ignore"):
        columns = {
            "row": np.arange(n)[:, None],
            "age": ages,
            "width": widths,
            "mx": qx / passage.time_lived,
            "qx": qx,
            "lx": lx,
            "dx": lx * qx,
            "Lx": np.where(lx > 0, lx * passage.time_lived, 0.0),
            "Tx": np.where(lx > 0, lx * ex, 0.0),
            "ex": ex,
        } | {f"dx_{cause}": lx * passage.exits[:, c] for c, cause in enumerate(causes)}
    return pd.DataFrame({k: np.broadcast_to(v, qx.shape).ravel() for k, v in columns.items()})
