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
from gdsurv.estimators._curves import Forecast, Passage
from gdsurv.estimators._quadrature import integrate, integrate_each

# Rows that are followed together share their times. Under Euler steps each age is one of those.
_MOST_ROWS, _MOST_EULER_AGES = 2048, 32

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


def _groups(forecast: Forecast, ages: Floats) -> Iterator[Integers]:
    """Split the rows into groups of similar age."""
    order = np.argsort(ages, kind="stable")
    firsts = np.flatnonzero(np.diff(ages[order], prepend=-1.0))
    cuts = firsts[_MOST_EULER_AGES::_MOST_EULER_AGES] if forecast.timing.steps else firsts[:0]
    for group in np.split(order, cuts):
        yield from (group[at : at + _MOST_ROWS] for at in range(0, len(group), _MOST_ROWS))


def _refuse_extinct(gone: Flags, ages: Floats) -> None:
    if gone.any():
        raise ValueError(
            f"Under this model nobody lives to {np.where(gone, ages, np.inf).min():g}, so "
            "nothing can be said of those who do. Ask for earlier ages."
        )


def _are_gone(forecast: Forecast, ages: Floats) -> Flags:
    """Flag ages that rows cannot reach. They have shape (ages,), or (rows, 1) for their own."""
    return np.asarray(np.isinf(forecast.between(ages, np.zeros(ages.shape))).any(axis=1))


class _Spans:
    """Cuts time for a group of rows. One whose age is inside a span enters it only then."""

    def __init__(self, forecast: Forecast, ages: Floats, times: Floats) -> None:
        _, _, kinks, steps = forecast.timing
        first, last = ages.min(), ages.max()
        cuts = ages if steps else np.clip([first, last, *kinks], first, last)
        self._forecast, edges = forecast, np.unique(np.append(cuts, np.maximum(times, first)))
        self._starts, self._widths = edges[:-1], np.diff(edges)
        self.at = np.searchsorted(edges, times)
        """Where the times are among the spans' edges."""
        self.crossed = edges[1:] > ages[:, None]
        self.first_span = np.searchsorted(edges, ages, side="right") - 1
        self._late = late = np.flatnonzero(ages > edges[self.first_span])
        self._own = forecast.rows(late), ages[late], edges[self.first_span[late] + 1] - ages[late]
        if last > 0:
            distinct, at = np.unique(edges[self.first_span], return_inverse=True)
            gone = _are_gone(forecast, distinct)[np.arange(len(ages)), at]
            if len(late):
                gone[late] = _are_gone(self._own[0], ages[late, None])[:, 0]
            _refuse_extinct(gone, ages)

    def hazards(self) -> Floats:
        """Return (rows, causes, spans) integrated hazards, which are 0 before each row's age."""
        parts = self._forecast.between(self._starts, self._widths)
        if len(self._late):
            forecast, ages, widths = self._own
            self._enter(parts, forecast.between(ages[:, None], widths[:, None]))
        return np.where(self.crossed[:, None], parts, 0.0)

    def passage(self) -> Passage:
        """Follow the rows; what it says of spans that are not `crossed` means nothing."""
        passage = integrate(self._forecast, self._starts, self._widths)
        if len(self._late):
            for whole, own in zip(passage, integrate_each(*self._own), strict=True):
                self._enter(whole, own)
        return passage

    def _enter(self, whole: Floats, own: Floats) -> None:
        whole[self._late, ..., self.first_span[self._late]] = own[..., 0]


def _running(parts: Floats) -> Floats:
    """Return sums along the last axis, from none of the parts to all."""
    return np.concatenate([np.zeros((*parts.shape[:-1], 1)), np.cumsum(parts, axis=-1)], axis=-1)


def hazard_since(forecast: Forecast, ages: Floats, times: Floats) -> Floats:
    """Return (rows, causes, times) hazards integrated from each row's age."""
    check_fits(40.0 * len(ages) * forecast.n_causes * len(times), "The curves", FEWER_ROWS)
    result = np.empty((len(ages), forecast.n_causes, len(times)))
    for rows in _groups(forecast, ages):
        spans = _Spans(forecast.rows(rows), ages[rows], times)
        with np.errstate(over="ignore"):
            result[rows] = _running(spans.hazards())[:, :, spans.at]
    return result


def incidence_since(forecast: Forecast, ages: Floats, times: Floats) -> Floats:
    """Return (rows, causes, times) probabilities of having left since each row's age."""
    check_fits(40.0 * len(ages) * forecast.n_causes * len(times), "The curves", FEWER_ROWS)
    result = np.empty((len(ages), forecast.n_causes, len(times)))
    for rows in _groups(forecast, ages):
        spans = _Spans(forecast.rows(rows), ages[rows], times)
        passage = spans.passage()
        present = _survivors(np.where(spans.crossed, passage.cumulative, 0.0)) * spans.crossed
        result[rows] = _running(passage.exits * present[:, None])[:, :, spans.at]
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
    for rows in _groups(forecast, ages):
        spans = _Spans(forecast.rows(rows), ages[rows], np.array([horizon]))
        result[rows] = _expectancies(spans.passage())[np.arange(len(rows)), spans.first_span]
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
    shape = (n, len(ages))
    passage = Passage(np.empty(shape), np.empty(shape), np.empty((n, forecast.n_causes, len(ages))))
    for rows in _groups(forecast, np.zeros(n)):
        own = forecast.rows(rows)
        _refuse_extinct(_are_gone(own, ages), ages)
        for whole, part in zip(passage, integrate(own, ages, widths), strict=True):
            whole[rows] = part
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
