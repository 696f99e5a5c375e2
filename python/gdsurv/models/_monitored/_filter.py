"""Running the filter over subjects' samples, from any state."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import gdcore
from gdcore.layout import Monitor, Tracks
from gdsurv._memory import check_fits
from gdsurv._typing import Flags, Floats, Integers
from gdsurv.data._signals import Signals, tracks_of
from gdsurv.models._dynamics import HAZARD
from gdsurv.models._monitored._coefficients import (
    Coefficients,
    Values,
    monitor_of,
    pack,
    row_width,
)
from gdsurv.models._monitored._logbook import Logbook
from gdsurv.models._states import plain

_ROWS_PER_THREAD = 5000
# Into how many steps functions cut an unwatched span, if samples suggest no number; and at most.
_CUTS, _MOST_CUTS = 64, 256
_IN_PARTS = "Filter fewer subjects at a time, or pass the samples in blocks to stream()."


@dataclass(frozen=True, eq=False)
class MonitoredStates:
    """Y at each sample, given the signals up to then and that the subject is alive.

    The first axes are those of the samples: the rows of a table, or (n, samples), with NaN for
    padding. An axis for one variable is left out.

    Attributes
    ----------
    mean : ndarray of shape (..., variables)
    variance : ndarray of shape (..., variables, variables)
        In Y's units.
    hazard : ndarray of shape (...)
        The mean of the individual hazard, per unit of time.
    log_likelihood : float
        Of the signals' changes and of survival, in the data's units.
    subject_log_likelihood : Series
        Its terms, indexed by the subjects' ids in the order in which they first appear.
    """

    mean: Floats
    variance: Floats
    hazard: Floats
    _terms: Floats
    _ids: NDArray[Any]

    @property
    def log_likelihood(self) -> float:
        """The sum over subjects."""
        return float(self._terms.sum())

    @property
    def subject_log_likelihood(self) -> pd.Series[float]:
        """Each subject's, by id."""
        return pd.Series(self._terms, pd.Index(self._ids, name="subject"), name="log_likelihood")


class Filtered(NamedTuple):
    """Y after each row, and each subject's log-likelihood."""

    mean: Floats
    variance: Floats
    hazard: Floats
    terms: Floats

    def rows(self, at: Integers) -> Filtered:
        """Return some of the rows."""
        return Filtered(self.mean[at], self.variance[at], self.hazard[at], self.terms)

    def states(self, shape: tuple[int, ...], ids: NDArray[Any]) -> MonitoredStates:
        """Return them as users get them, with the rows in some shape."""
        mean, variance, hazard = (part.reshape(shape + part.shape[1:]) for part in self[:3])
        return MonitoredStates(plain(mean), plain(variance, 2), hazard, self.terms, ids)


def first_state(start: Floats, k: int, p: int, entry: Floats) -> Floats:
    """Return the kernel's state of subjects at entry, given m0 and gamma0."""
    state = np.zeros((len(entry), 1 + p + (k + p) * (1 + k + p)))
    state[:, 0], state[:, 1 : 1 + p] = entry, np.nan
    mean, variance = belief_in(state, k, p)
    mean[...], variance[...] = start[:k], start[k:].reshape(k, k)
    return state


def belief_in(state: Floats, k: int, p: int) -> tuple[Floats, Floats]:
    """Return views of Y's mean and variance."""
    d = k + p
    return state[:, 1 + p : 1 + d], state[:, 1 + p + d :].reshape(-1, d, d)[:, :k, :k]


def follow(
    monitor: Monitor,
    tracks: Tracks,
    state: Floats,
    n_threads: int,
    n_terms: int = 1,
    *,
    weight: Floats | None = None,
    outputs: tuple[Floats, Floats, Floats] | None = None,
) -> Floats:
    """Run the kernel, and return each subject's terms or, with `weight`, their weighted sum."""
    terms = np.empty((len(state), n_terms))
    work = len(tracks.value) * (monitor.n_variables + monitor.n_signals - 1) ** 2
    n_threads = max(1, min(n_threads, work // _ROWS_PER_THREAD))
    rest = gdcore.monitored_filter.follow(monitor, tracks, state, terms, weight, outputs, n_threads)
    return terms if weight is None else rest + np.einsum("i,ij->j", weight, terms)


def filter_rows(monitor: Monitor, tracks: Tracks, state: Floats, n_threads: int) -> Filtered:
    """Run the kernel for every row's moments."""
    k, n_rows = monitor.n_variables, len(tracks.value)
    check_fits(8.0 * n_rows * (1 + k + k * k), "The filtered states", _IN_PARTS)
    # One block, since a large one gets large pages.
    block = np.empty(n_rows * (1 + k + k * k))
    if tracks.count.sum() < n_rows:
        block.fill(np.nan)
    mean, variance, hazard = block[: n_rows * k], block[n_rows * k : -n_rows], block[-n_rows:]
    terms = follow(monitor, tracks, state, n_threads, outputs=(mean, variance, hazard))
    return Filtered(mean.reshape(-1, k), variance.reshape(-1, k, k), hazard, terms[:, 0])


def refuse_overflow(signals: Signals, state: Floats, terms: Floats, p: int) -> None:
    """Raise unless the filter has come through. Only a death that cannot happen gives -inf."""
    is_sound = np.isfinite(state[:, 1 + p :]).all(axis=1) & ~np.isinf(state).any(axis=1)
    signals.refuse(
        ~(is_sound & (terms < np.inf)),
        "A sample is infinite, or the moments of Y overflow,",
        "Replace such samples by NaN, and check a1 and the units.",
    )


def advance(
    coefficients: Coefficients,
    is_held: bool,
    signals: Signals,
    state: Floats,
    n_threads: int,
    book: Logbook | None,
    people: Integers,
    is_new: Flags | bool = True,
) -> Filtered:
    """Move `state` through the samples, which `book` gains under the numbers `people`."""
    if coefficients.varying:
        stops = _Stops(signals, is_new)
        result = stops.filter(coefficients, is_held, state, n_threads, book, people)
    else:
        monitor = coefficients.monitor(signals.longest, is_held=is_held)
        result = filter_rows(monitor, signals.tracks, state, n_threads)
    refuse_overflow(signals, state, result.terms, coefficients.p)
    return result


class _Stops:
    """Subjects' samples, and the times that cut up the spans before the first and after the last.

    Functions are held over the step to each stop, at their values in its middle.
    """

    def __init__(self, signals: Signals, is_new: Flags | bool) -> None:
        self._signals, tracks, entry = signals, signals.tracks, signals.entry
        count = tracks.count
        first, last = tracks.time[tracks.first_time], tracks.time[tracks.first_time + count - 1]
        tail = np.nan_to_num(tracks.exit - last)
        with np.errstate(all="ignore"):
            in_steps = np.where(last > first, tail * (count - 1) / (last - first), _CUTS)
        n_after = np.where(tail > 0, np.clip(np.ceil(in_steps), 1, _MOST_CUTS), 0).astype(np.int64)
        n_before = np.where(is_new & (entry < first), _CUTS - 1, 0)

        total = n_before + count + n_after
        starts = np.cumsum(total) - total
        self._owner = owner = np.repeat(np.arange(len(count)), total)
        number = np.arange(len(owner)) - (starts + n_before)[owner]
        nearest = np.clip(number, 0, count[owner] - 1)
        self._is_sample = is_sample = number == nearest
        self._n_known = np.clip(number, 0, count[owner])
        self._rows = (tracks.first_row[owner] + nearest)[is_sample]
        cut = np.where(number < 0, ((first - entry) / _CUTS)[owner], 0.0)
        cut = np.where(number > nearest, (tail / np.maximum(n_after, 1))[owner], cut)
        time = tracks.time[tracks.first_time[owner] + nearest] + cut * (number - nearest)
        self._last = starts + total - 1
        time[self._last] = np.fmax(tracks.exit, last)
        value = np.full((len(time), tracks.value.shape[1]), np.nan)
        value[is_sample] = tracks.value[self._rows]
        signals.refuse(
            np.logical_or.reduceat(np.isinf(value).any(axis=1), starts),
            "A sample is infinite",
            "Replace it by NaN.",
        )
        self._tracks = tracks_of(starts, total, starts, time, value)
        self._step = np.diff(time, prepend=0.0)
        self._step[starts] = time[starts] - entry

    def filter(
        self,
        coefficients: Coefficients,
        is_held: bool,
        state: Floats,
        n_threads: int,
        book: Logbook | None,
        people: Integers,
    ) -> Filtered:
        k, p, time = coefficients.k, coefficients.p, self._tracks.time
        check_fits(24.0 * len(time) * row_width(k, p), "The functions' values", _IN_PARTS)
        is_wanted = self._is_sample.copy()
        is_wanted[self._last] = True
        steps, points = np.flatnonzero(self._step > 0), np.flatnonzero(is_wanted)
        middle = time[steps] - self._step[steps] / 2
        in_hazard = [name for name in coefficients.varying if name in HAZARD]
        entry = np.zeros(len(time), dtype=np.int64)
        if book is None:
            middle, entry[steps] = np.unique(middle, return_inverse=True)
            over_steps = coefficients.call(coefficients.varying, middle, None)
            at_points = coefficients.call(in_hazard, time[points], None)
            step_ids = point_ids = None
        else:
            entry[steps] = np.arange(len(steps))
            step_ids, point_ids = (self._signals.ids[self._owner[at]] for at in (steps, points))
            known_after = self._n_known + self._is_sample
            over_steps, at_points = self._replay(
                coefficients,
                book,
                people[self._owner],
                _Questions(coefficients.varying, steps, middle, self._n_known[steps]),
                _Questions(in_hazard, points, time[points], known_after[points]),
            )
        rows = np.zeros((1, row_width(k, p)))
        if len(steps):
            rows = pack(coefficients.checked(over_steps, middle, step_ids), is_held=is_held)
        values = coefficients.checked(at_points, time[points], point_ids)
        monitor = monitor_of(rows, k, p, float(self._step.max()), entry)
        mean, variance, hazard, terms = filter_rows(monitor, self._tracks, state, n_threads)

        with np.errstate(all="ignore"):
            hazard[points] = _observed_hazard(values, mean[points], variance[points])
            terms += np.where(self._signals.tracks.event > 0, np.log(hazard[self._last]), 0.0)
        n_rows = len(self._signals.tracks.value)
        outputs = [np.full((n_rows, *shape), np.nan) for shape in ((k,), (k, k), ())]
        for output, own in zip(outputs, (mean, variance, hazard), strict=True):
            output[self._rows] = own[self._is_sample]
        return Filtered(outputs[0], outputs[1], outputs[2], terms)

    def _replay(
        self, coefficients: Coefficients, book: Logbook, person: Integers, *asked: _Questions
    ) -> list[Values]:
        """Add everyone's samples to `book` in turn, and call functions when their past is there."""
        answers = [
            {n: np.empty((len(q.stops), *coefficients.by_name[n].shape)) for n in q.names}
            for q in asked
        ]
        n_rounds, samples = int(self._n_known.max()) + 2, np.flatnonzero(self._is_sample)
        rounds = [_by_value(q.n_known, n_rounds) for q in asked]
        for arrivals, *due in zip(
            _by_value(self._n_known[samples], n_rounds), *rounds, strict=True
        ):
            for questions, own, answer in zip(asked, due, answers, strict=True):
                if len(own) and questions.names:
                    for group, past in book.pasts(person[questions.stops[own]]):
                        called = coefficients.call(
                            questions.names, questions.time[own[group]], past
                        )
                        for name, value in called.items():
                            answer[name][own[group]] = value
            new = samples[arrivals]
            book.record(person[new], self._tracks.time[new], self._tracks.value[new])
        return answers


class _Questions(NamedTuple):
    """Which functions to call, for which stops, at what times and after how many new samples."""

    names: list[str]
    stops: Integers
    time: Floats
    n_known: Integers


def _by_value(values: Integers, n: int) -> Iterator[Integers]:
    """Yield where each of 0 to n - 1 is."""
    order, counts = np.argsort(values, kind="stable"), np.bincount(values, minlength=n)
    for stop, count in zip(np.cumsum(counts).tolist(), counts.tolist(), strict=True):
        yield order[stop - count : stop]


def _observed_hazard(values: Values, mean: Floats, variance: Floats) -> Floats:
    second = variance + mean[:, :, None] * mean[:, None, :]
    linear, square = (values["mu1"] * mean).sum(axis=1), (values["mu2"] * second).sum(axis=(1, 2))
    return np.asarray(np.maximum(values["mu0"] + linear + square, 0.0))
