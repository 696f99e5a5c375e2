"""Filtering with a model's coefficients, which may be functions of time and of the past."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from gdcore.layout import Tracks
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
from gdsurv.models._monitored._pieces import Pieces, call_with_past, cut_by_time, cut_steps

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

    Functions are held over each piece of the step to a stop, at their values in its middle.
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
        self._time, self._value, self._since = time, value, np.roll(time, 1)
        self._since[starts] = entry
        self._is_watched = is_sample & ((number > 0) | ~np.broadcast_to(is_new, len(count))[owner])

    def filter(
        self,
        coefficients: Coefficients,
        is_held: bool,
        state: Floats,
        n_threads: int,
        book: Logbook | None,
        people: Integers,
    ) -> Filtered:
        k, p, time = coefficients.k, coefficients.p, self._time
        check_fits(24.0 * len(time) * row_width(k, p), "The functions' values", IN_PARTS)
        is_wanted = self._is_sample.copy()
        is_wanted[self._last] = True
        steps, points = np.flatnonzero(time > self._since), np.flatnonzero(is_wanted)
        in_hazard = [name for name in coefficients.varying if name in HAZARD]
        # Euler's scheme is defined by whole steps between samples.
        may_cut = ~(self._is_watched & is_held)
        pieces, which, point_ids = None, np.arange(len(steps)), None
        if book is not None:
            person, point_ids = people[self._owner], self._signals.ids[self._owner[points]]
            pieces, at_points = self._replay(coefficients, book, person, steps, may_cut, points)
        else:
            at_points = coefficients.call(in_hazard, time[points], None)
            if len(steps):
                spans = self._since[steps], time[steps], may_cut[steps]
                pieces, which = cut_by_time(coefficients, *spans)
        rows = np.zeros((1, row_width(k, p)))
        count, first, share = np.ones_like(self._owner), np.zeros_like(self._owner), np.ones(1)
        if pieces is not None:
            ids = None if book is None else self._signals.ids[self._owner[steps[pieces.step]]]
            rows = pack(coefficients.checked(pieces.values, pieces.middle, ids), is_held=is_held)
            starts, share = pieces.starts(), pieces.share
            count[steps], first[steps] = np.diff(starts)[which], starts[which]
        check_fits(8.0 * count.sum() * (8 + p + k + k * k), "The pieces of the steps", IN_PARTS)
        values = coefficients.checked(at_points, time[points], point_ids)
        tracks, entry, row = self._in_pieces(count, first, share)
        monitor = monitor_of(rows, k, p, float((time - self._since).max()), entry)
        mean, variance, hazard, terms = filter_rows(monitor, tracks, state, n_threads).rows(row)

        with np.errstate(all="ignore"):
            hazard[points] = _observed_hazard(values, mean[points], variance[points])
            terms += np.where(self._signals.tracks.event > 0, np.log(hazard[self._last]), 0.0)
        n_rows = len(self._signals.tracks.value)
        outputs = [np.full((n_rows, *shape), np.nan) for shape in ((k,), (k, k), ())]
        for output, own in zip(outputs, (mean, variance, hazard), strict=True):
            output[self._rows] = own[self._is_sample]
        return Filtered(outputs[0], outputs[1], outputs[2], terms)

    def _in_pieces(
        self, count: Integers, first: Integers, share: Floats
    ) -> tuple[Tracks, Integers, Integers]:
        """Return a row for each piece, the number of its coefficients, and each stop's row."""
        row = np.cumsum(count) - 1
        entry = np.arange(row[-1] + 1) + (first + count - 1 - row).repeat(count)
        since, until = self._since.repeat(count), self._time.repeat(count)
        time = np.minimum(since + (until - since) * share[entry], until)
        value = np.full((len(time), self._value.shape[1]), np.nan)
        time[row], value[row] = self._time, self._value
        ends = row[self._last] + 1
        total = np.diff(ends, prepend=0)
        return tracks_of(ends - total, total, ends - total, time, value), entry, row

    def _replay(
        self,
        coefficients: Coefficients,
        book: Logbook,
        person: Integers,
        steps: Integers,
        may_cut: Flags,
        points: Integers,
    ) -> tuple[Pieces | None, Values]:
        """Add everyone's samples to `book` in turn, and call functions when their past is there.

        Returns the pieces of `steps`, and the hazard's coefficients at `points`.
        """
        in_hazard = [name for name in coefficients.varying if name in HAZARD]
        at_points = {n: np.empty((len(points), *coefficients.by_name[n].shape)) for n in in_hazard}
        parts: list[Pieces] = []
        n_rounds, samples = int(self._n_known.max()) + 2, np.flatnonzero(self._is_sample)
        known = self._n_known[steps], (self._n_known + self._is_sample)[points]
        for due, asked, arrivals in zip(
            *(_by_value(own, n_rounds) for own in (*known, self._n_known[samples])), strict=True
        ):
            for group in book.groups(person[steps[due]]):
                at = steps[due[group]]
                call = partial(call_with_past, coefficients, book, person[at])
                own = cut_steps(call, self._since[at], self._time[at], may_cut[at])
                parts.append(own._replace(step=due[group][own.step]))
            for group in book.groups(person[points[asked]]) if in_hazard else ():
                at = points[asked[group]]
                called = coefficients.call(in_hazard, self._time[at], book.past(person[at]))
                for name, value in called.items():
                    at_points[name][asked[group]] = value
            new = samples[arrivals]
            book.record(person[new], self._time[new], self._value[new])
        return Pieces.joined(parts) if parts else None, at_points


def _by_value(values: Integers, n: int) -> Iterator[Integers]:
    """Yield where each of 0 to n - 1 is."""
    order, counts = np.argsort(values, kind="stable"), np.bincount(values, minlength=n)
    for stop, count in zip(np.cumsum(counts).tolist(), counts.tolist(), strict=True):
        yield order[stop - count : stop]


def _observed_hazard(values: Values, mean: Floats, variance: Floats) -> Floats:
    second = variance + mean[:, :, None] * mean[:, None, :]
    linear, square = (values["mu1"] * mean).sum(axis=1), (values["mu2"] * second).sum(axis=(1, 2))
    return np.asarray(np.maximum(values["mu0"] + linear + square, 0.0))
