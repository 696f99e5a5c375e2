"""Sampled signals, from a long table or from padded arrays, as the kernels' tracks."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gdcore.layout import Tracks
from gdsurv._typing import Flags, Floats, Integers, Table
from gdsurv._warnings import warn
from gdsurv.data._columns import Columns, as_list, as_times, one_per_row
from gdsurv.data._covariates import Encoder
from gdsurv.data._messages import first_few, name_subjects
from gdsurv.data._outcomes import Outcomes, read_entry
from gdsurv.data._subjects import Subjects
from gdsurv.data._visits import VisitFormat, Visits


class Signals(NamedTuple):
    """Validated samples. Every subject has at least one row."""

    tracks: Tracks
    entry: Floats
    ids: NDArray[Any]
    longest: float
    """No step is longer, from entry to exit."""

    @classmethod
    def of_subjects(cls, subjects: Subjects, ids: NDArray[Any], skipped: Any = 0) -> Signals:
        """Take subjects' rows, less the `skipped` one that only marks an entry."""
        first, count = subjects.first_row[:-1] + skipped, subjects.n_rows - skipped
        time, value = map(np.ascontiguousarray, (subjects.row_time, subjects.value))
        tracks = tracks_of(first, count, first, time, value, subjects.exit, subjects.event)
        return cls(tracks, subjects.entry, ids, float((subjects.row_end - time).max()))

    def refuse(self, faulty: Flags, fault: str, remedy: str) -> None:
        """Raise if any subject is flagged."""
        _refuse(self.ids, faulty, fault, remedy)


def tracks_of(
    first_row: Integers,
    count: Integers,
    first_time: Integers,
    time: Floats,
    value: Floats,
    exit_time: Floats | None = None,
    event: Flags | None = None,
) -> Tracks:
    """Bundle rows for the kernel. Without an exit, each subject stops at their last row."""
    n = len(count)
    return Tracks(
        first_row,
        count,
        first_time,
        time,
        value,
        np.full(n, np.nan) if exit_time is None else np.array(exit_time),
        np.zeros(n) if event is None else event.astype(float),
        np.argsort(-count, kind="stable"),
    )


def default_names(n_signals: int) -> list[str]:
    """Return the signals' columns in a simulated table."""
    return [f"x{number}" for number in range(1, n_signals + 1)]


def signal_columns(X: Table, signals: Any) -> tuple[Columns, tuple[Hashable, ...]]:
    """Open a long table and read its signals' names; by default x1, x2 and so on."""
    if X is None:
        raise ValueError("X is None, but the monitored model needs a table with a row per sample.")
    table, names = Columns(X), as_list(signals)
    if signals is None:
        names = [name for name in default_names(len(table.names)) if name in table.names]
    if not names:
        raise ValueError(
            f"signals must name the sampled columns, among {first_few(table.names, 30)}."
        )
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise ValueError(f"signals names {first_few(repeated)} twice. Keep one of each.")
    return table, tuple(names)


class SignalTable:
    """A long table's subjects, in the order in which they first appear."""

    def __init__(
        self,
        table: Columns,
        subject: Hashable,
        time: Hashable,
        signals: tuple[Hashable, ...],
        outcomes: Outcomes | None,
        entry: Any = None,
    ) -> None:
        """`entry` serves only without `outcomes`."""
        if outcomes is not None:
            outcomes = _by_row(outcomes, table, subject)
            entry = outcomes.entry
        elif entry is not None:
            entry = read_entry(entry, "entry", table.n_rows)
        form = VisitFormat(subject, time, signals, Encoder(()), None, None)
        self.visits = visits = Visits(table, form, entry)
        self.subjects = visits.with_outcomes(outcomes) if outcomes else visits.without_outcomes()
        self.ids = np.asarray(table[subject].iloc[visits.last_table_rows()])
        if visits.has_repeats:
            self._check_repeats(time, signals)

    @property
    def signals(self) -> Signals:
        """The table's own rows, placed as they are among the subjects'."""
        return Signals.of_subjects(self.subjects, self.ids, self.visits.waits)

    def moved_rows(self) -> Integers | None:
        """For each row of the table, find the subjects' last at that time; None if it is itself."""
        if self.visits.has_repeats:
            return self.visits.latest_rows()
        rows = self.visits.table_rows()
        is_same = len(rows) == len(self.subjects.row_time) and (rows[1:] > rows[:-1]).all()
        return None if is_same else rows

    def _check_repeats(self, time: Hashable, signals: tuple[Hashable, ...]) -> None:
        for column, name in enumerate(signals):
            owner, times, values = self.subjects.measurements(column)
            repeats = (np.diff(times) == 0) & (np.diff(owner) == 0)
            if (clashes := repeats & (np.diff(values) != 0)).any():
                raise ValueError(
                    f"Column {name!r} has two values at one {time!r} for "
                    f"{name_subjects(self.ids[np.unique(owner[1:][clashes])])}. A signal is read "
                    "without error, so keep one of them or give finer times."
                )
            if repeats.any():
                warn(
                    f"There are exact duplicates of {name!r} at one {time!r} for "
                    f"{name_subjects(self.ids[np.unique(owner[1:][repeats])])}. Each counts once."
                )


def _by_row(outcomes: Outcomes, table: Columns, subject: Hashable) -> Outcomes:
    """Repeat outcomes that are given once for each subject, if their order is beyond doubt."""
    if len(outcomes) != table.n_rows:
        codes, ids = pd.factorize(table[subject])
        if len(ids) == len(outcomes) and pd.Index(ids).is_monotonic_increasing:
            entry = None if outcomes.entry is None else outcomes.entry[codes]
            cause, time, weight = outcomes.cause, outcomes.time, outcomes.weight
            names = (outcomes.event_name, outcomes.time_name)
            return Outcomes(cause[codes], time[codes], entry, weight[codes], *names)
    outcomes.check_length(table.n_rows)
    return outcomes


def real_numbers(values: Any, name: str) -> Floats:
    """Read an array of any shape, without a copy if it holds doubles; missing values are NaN."""
    try:
        array = np.asanyarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError
        if array.dtype.kind == "O":
            array = np.where(pd.isna(array), np.nan, np.ma.filled(array, np.nan))
        return np.asarray(np.ma.filled(array.astype(float, copy=False), np.nan))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be an array of real numbers. Pad paths of unequal length with NaN."
        ) from None


def read_arrays(
    times: Any, X: Any, n_signals: int, *, has_padding: bool
) -> tuple[Signals, tuple[int, ...]]:
    """Read paths, and return also their shape: (samples,) or (n, samples).

    A path ends with its times or, if it `has_padding`, with its last value.
    """
    if isinstance(times, str):
        raise ValueError(f"times takes an array. For a table's column, give time={times!r}.")
    time, value = real_numbers(times, "times"), real_numbers(X, "X")
    is_column = value.shape == (time.size, 1) and time.shape == (time.size,) != (1,)
    has_axis = n_signals > 1 or value.ndim == 3 or is_column
    shape = value.shape[:-1] if has_axis else value.shape
    if not (
        len(shape) in (1, 2)
        and time.shape in (shape, shape[-1:])
        and value.size == math.prod(shape) * n_signals > 0
    ):
        last = f", {n_signals}" if n_signals > 1 else ""
        raise ValueError(
            f"X has shape {value.shape} and times {time.shape}. For this model X must be "
            f"(samples{last or ','}) or (n, samples{last}), and times (samples,) or (n, samples)."
        )
    length = shape[-1]
    time = np.ascontiguousarray(time).reshape(-1, length)
    value = np.ascontiguousarray(value).reshape(-1, length, n_signals)
    ids = np.arange(len(value))
    count = np.full(len(value), length)
    if np.isnan(value[:, -1]).all(axis=1).any():
        is_there = np.asarray(~np.isnan(value).all(axis=2))
        if not has_padding:
            is_there |= ~np.isnan(time)
        count = np.where(is_there.any(axis=1), length - is_there[:, ::-1].argmax(axis=1), 1)

    own = ids if len(time) > 1 else np.zeros_like(ids)
    first, last_time = time[own, 0], time[own, count - 1]
    is_sound = (first >= 0) & (last_time < np.inf)
    if not (rises := time[:, 1:] > time[:, :-1]).all():
        is_sound &= np.where(rises.all(axis=1), length, rises.argmin(axis=1) + 1)[own] >= count
    _refuse(
        ids,
        ~is_sound,
        "times is missing, infinite, negative or not increasing",
        "Give each sample its own time, in order; or pass a long table, which may be in any order.",
    )
    tracks = tracks_of(
        ids * length, count, own * length, time.ravel(), value.reshape(-1, n_signals)
    )
    return Signals(tracks, first, ids, float((last_time - first).max())), shape


def with_window(signals: Signals, outcomes: Outcomes | None, entry: Any) -> Signals:
    """Give paths their outcomes or, without those, an `entry`: one for each subject."""
    tracks, n, start = signals.tracks, len(signals.ids), signals.entry
    end = tracks.time[tracks.first_time + tracks.n_rows - 1]
    if outcomes is not None:
        if len(outcomes) != n:
            raise ValueError(
                f"X has {n:,} paths but y has {len(outcomes):,} outcomes. Give one for each path."
            )
        signals.refuse(
            outcomes.time < end,
            f"X has a sample after the exit in {outcomes.time_name!r}",
            "Check that both are on one scale, and replace those samples by NaN.",
        )
        end, entry = outcomes.time, outcomes.entry
        tracks = tracks._replace(exit=np.array(end), event=outcomes.event.astype(float))
    if entry is not None:
        start = as_times(one_per_row(entry, "entry", n), "entry")
        signals.refuse(
            start > signals.entry,
            "X has a sample before the entry",
            "A subject enters at or before their first sample: correct either of them.",
        )
    return Signals(tracks, start, signals.ids, float((end - start).max()))


def _refuse(ids: NDArray[Any], faulty: Flags, fault: str, remedy: str) -> None:
    if faulty.any():
        raise ValueError(f"{fault} for {name_subjects(ids[faulty])}. {remedy}")
