"""Filtering with a model's coefficients, which may be functions of time and of the past."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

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
from gdsurv.models._monitored._filter import IN_PARTS, Filtered, filter_rows, refuse_overflow
from gdsurv.models._monitored._logbook import Logbook

# Into how many steps functions cut an unwatched span, if samples suggest no number; and at most.
_CUTS, _MOST_CUTS = 64, 256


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
        count = tracks.n_rows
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
        check_fits(24.0 * len(time) * row_width(k, p), "The functions' values", IN_PARTS)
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
