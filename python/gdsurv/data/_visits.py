"""A table with one row per visit, grouped into subjects."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gdsurv._memory import ON_DASK, check_fits
from gdsurv._typing import Flags, Floats, Integers, Table
from gdsurv._warnings import warn
from gdsurv.data._blocks import copied, copy_into, flagged, is_repeated, repeated, rowwise, taken
from gdsurv.data._columns import Columns, as_list, as_numbers, refuse_negative
from gdsurv.data._covariates import Encoder, Feature
from gdsurv.data._grid import refuse_off_grid
from gdsurv.data._messages import first_few, name_subjects, refuse_rows
from gdsurv.data._outcomes import Outcomes
from gdsurv.data._sorting import sorted_order
from gdsurv.data._subjects import Subjects, survey_squares
from gdsurv.data._summaries import Summary


@dataclass(frozen=True)
class VisitFormat:
    """Which columns hold what, and where each subject's clock starts."""

    subject: Hashable
    time: Hashable
    markers: tuple[Hashable, ...]
    encoder: Encoder
    origin: float | None
    """None for each subject's own entry."""
    step: float | None
    summaries: tuple[Summary, ...] = ()
    """Covariates built from a marker's past; they follow the encoder's."""
    strata: Feature | None = None

    @property
    def covariates(self) -> Encoder:
        """A description of all covariates, summaries included."""
        built = (Feature.numeric(summary.label) for summary in self.summaries)
        return Encoder((*self.encoder.features, *built))

    @property
    def columns(self) -> list[Hashable]:
        """All that are read."""
        features = (*self.encoder.features, *filter(None, [self.strata]))
        return [self.subject, self.time, *self.markers, *(each.column for each in features)]


def visit_table(X: Table) -> Columns:
    """Open a table of visits."""
    if X is None:
        raise ValueError("X is None, but the joint model needs a table with one row per visit.")
    return Columns(X)


def read_markers(markers: Any, table: Columns) -> tuple[Hashable, ...]:
    """Read the names of the measured columns."""
    names = as_list(markers)
    if not names:
        raise ValueError(
            f"markers must name the measured columns, among {first_few(table.names, 30)}."
        )
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise ValueError(f"markers names {first_few(repeated)} twice. Keep one of each.")
    return tuple(names)


class Visits:
    """The rows of a table sorted by subject and time, and checked against each other."""

    def __init__(self, table: Columns, form: VisitFormat, entry: Floats | None) -> None:
        if table.n_rows == 0:
            raise ValueError("X has no rows. Give it one row per visit.")
        n_bytes = (120.0 + 40 * len(form.markers)) * table.n_rows
        check_fits(n_bytes, f"{table.n_rows:,} visits", ON_DASK)
        self._form = form
        codes, self._ids = _read_ids(table, form.subject)
        markers = [as_numbers(table[m], f"Column {m!r}", allow_missing=True) for m in form.markers]
        value = np.empty((table.n_rows, len(markers)))
        for target, marker in zip(value.T, markers, strict=True):
            copy_into(target, marker)
        time = _read_visit_times(table, form.time, value, entry)

        self._moved: Integers | None = None
        """The table's row for each sorted one; None if it came sorted, with no time repeated."""
        if not rowwise(_follows, codes[1:], codes[:-1], time[1:], time[:-1]).all():
            self._moved = sorted_order((*value.T, time, codes))
        codes, self._value = self._sorted(codes), self._sorted(value)
        # Never a view of the user's table.
        self._time = copied(time) if self._moved is None else self._sorted(time)
        self._continues = rowwise(np.equal, codes[1:], codes[:-1])
        """Whether each row but the first has the subject of the one before."""
        self._first = flagged(np.concatenate([[True], ~self._continues, [True]]))
        if self._ids is None:
            self._ids = taken(codes, self._first[:-1])
        n = len(self._ids)

        self._entry = self._first_visit = taken(self._time, self._first[:-1])
        if entry is not None:
            self._entry = self.per_subject(entry, "Column 'entry'")
            self._refuse(
                self._entry > self._first_visit,
                f"Column {form.time!r} has a visit before 'entry'",
                "A subject enters at or before their first visit: correct the entry or the visit.",
            )
        self._origin = self._entry if form.origin is None else np.full(n, form.origin)
        self._refuse(
            self._entry < self._origin,
            f"Entry is before origin={form.origin}",
            "Choose an origin no later than the first entry.",
        )
        self._covariates, self._row_covariates = self._read_covariates(table)
        self._stratum = repeated(0, n)
        if form.strata is not None:
            strata = form.strata.codes(table[form.strata.column])
            self._stratum = self.per_subject(strata, f"Column {form.strata.label!r}")
        self._refuse_off_grid(time, f"Column {form.time!r}")
        if entry is not None:
            self._refuse_off_grid(entry, "Column 'entry'")

    @cached_property
    def _order(self) -> Integers:
        return np.arange(len(self._time)) if self._moved is None else self._moved

    @cached_property
    def _subject(self) -> Integers:
        return np.repeat(np.arange(len(self._ids)), np.diff(self._first))

    def _sorted(self, values: NDArray[Any]) -> NDArray[Any]:
        """Put the table's rows in order; without a copy if they came so."""
        return values if self._moved is None else taken(values, self._moved)

    def _changes(self, in_order: NDArray[Any]) -> Flags:
        """Flag each row but the first that differs from its subject's row before."""
        return rowwise(
            lambda a, b, same: (a != b) & same, in_order[1:], in_order[:-1], self._continues
        )

    def _read_covariates(self, table: Columns) -> tuple[Floats, Floats | None]:
        """Return each subject's until the first visit, and if any change, each row's."""
        form = self._form
        by_row = self._sorted(form.encoder.encode(table))
        initial = taken(by_row, self._first[:-1])
        if not form.summaries and not any(self._changes(column).any() for column in by_row.T):
            return initial, None
        repeats = self._repeats(np.arange(len(by_row)))
        for name, column in zip(form.encoder.names, by_row.T, strict=True):
            self._refuse_rows(
                np.append(False, repeats & (np.diff(column) != 0)),
                f"Covariate {name!r} has two values at one {form.time!r}",
                "Rows of one visit must agree on the covariates.",
            )
        built = [summary.running(self._subject, self._value) for summary in form.summaries]
        before = np.tile([summary.default for summary in form.summaries], (len(initial), 1))
        return np.hstack([initial, before]), np.column_stack([by_row, *built])

    def per_subject(self, values: NDArray[Any], name: str) -> NDArray[Any]:
        """Reduce a column to the one value that each subject's rows must share."""
        in_order = self._sorted(values)
        if not is_repeated(in_order) and (changes := self._changes(in_order)).any():
            self._refuse_rows(
                np.append(False, changes),
                f"{name} differs between the rows",
                "It must be the same on all of a subject's rows.",
            )
        return taken(in_order, self._first[:-1])

    @property
    def waits(self) -> Flags:
        """Which subjects enter before their first visit."""
        return np.asarray(self._entry < self._first_visit)

    def with_outcomes(self, outcomes: Outcomes) -> Subjects:
        """Return the subjects."""
        time_name = f"Column {outcomes.time_name!r}"
        cause = self.per_subject(outcomes.cause, f"Column {outcomes.event_name!r}")
        exit_time = self.per_subject(outcomes.time, time_name)
        weight = self.per_subject(outcomes.weight, "sample_weight")
        self._refuse(
            rowwise(lambda stop, exit: self._time[stop - 1] > exit, self._first[1:], exit_time),
            f"Column {self._form.time!r} has a visit after the exit in {outcomes.time_name!r}",
            "Check that both are on one scale, and correct or remove those visits.",
        )
        self._refuse_off_grid(outcomes.time, time_name)
        return self._subjects(cause, exit_time, weight)

    def without_outcomes(self) -> Subjects:
        """Return the subjects, each censored at their last visit."""
        n = len(self._ids)
        last_visit = self._time[self._first[1:] - 1]
        return self._subjects(np.zeros(n, dtype=np.int64), last_visit, np.ones(n))

    def latest_rows(self) -> Integers:
        """For each row of the table, find the last of the subjects' rows at that time."""
        is_last = np.append(~self._repeats(np.arange(len(self._time))), True)
        rows = np.empty_like(self._order)
        rows[self._order] = np.flatnonzero(is_last)[np.cumsum(is_last) - is_last]
        rows[self._order] += np.cumsum(self.waits)[self._subject]
        return rows

    def table_rows(self) -> Integers:
        """For each row of the table, find the same row among the subjects'."""
        rows = np.empty_like(self._order)
        rows[self._order] = np.arange(len(rows)) + np.cumsum(self.waits)[self._subject]
        return rows

    def subject_of_rows(self) -> Integers:
        """For each row of the table, number its subject."""
        subject = np.empty_like(self._subject)
        subject[self._order] = self._subject
        return subject

    def ignore(self, unwanted: Flags) -> Flags:
        """Treat markers as missing by (stratum, marker), and return those that had values."""
        found = np.zeros_like(unwanted)
        if unwanted.any():
            stratum = self._stratum[self._subject]
            rows, markers = np.nonzero(unwanted[stratum] & ~np.isnan(self._value))
            self._value[rows, markers], found[stratum[rows], markers] = np.nan, True
        return found

    def last_table_rows(self) -> Integers:
        """Find each subject's last row in the table."""
        return np.asarray(self._order[self._first[1:] - 1])

    @property
    def has_repeats(self) -> bool:
        """Whether any subject has two rows at one time."""
        if self._moved is None and self._form.step is None:
            return False
        return bool(self._repeats(np.arange(len(self._time))).any())

    def check_repeats(self, *, noiseless: Sequence[bool], warn_of_duplicates: bool) -> None:
        """Refuse two measurements at one time of a marker without noise; warn of identical ones."""
        if self.has_repeats:
            for marker, exact in enumerate(noiseless):
                self._check_repeats_of(marker, exact, warn_of_duplicates)

    def _check_repeats_of(self, marker: int, noiseless: bool, warn_of_duplicates: bool) -> None:
        value = self._value[:, marker]
        measured = np.flatnonzero(~np.isnan(value))
        repeats = self._repeats(measured)
        if not repeats.any():
            return
        faulty = np.zeros(len(self._time), dtype=bool)
        faulty[measured[1:][repeats]] = True
        columns = f"{self._form.markers[marker]!r} at one {self._form.time!r}"
        if noiseless:
            self._refuse_rows(
                faulty,
                f"With noise_variance at zero, there cannot be two measurements of {columns}",
                "Allow noise_variance to be positive, or keep one of them.",
            )
        faulty[measured[1:]] &= np.diff(value[measured]) == 0
        if warn_of_duplicates and faulty.any():
            warn(
                f"There are exact duplicates of {columns} for "
                f"{name_subjects(self._ids[np.unique(self._subject[faulty])])}. "
                "All are counted; remove them if they are copies of one measurement."
            )

    def _repeats(self, rows: Integers) -> Flags:
        """Flag each of `rows` but the first that is at the subject and time of the one before."""
        gaps = np.diff(self._time[rows])
        same_time = gaps == 0 if self._form.step is None else gaps < self._form.step / 2
        return np.asarray(same_time & (np.diff(self._subject[rows]) == 0))

    def _subjects(self, cause: Integers, exit_time: Floats, weight: Floats) -> Subjects:
        """Assemble the subjects, adding a row at entry for those who enter before any visit."""
        waits = self.waits
        at = self._first[:-1][waits]

        def with_entries(by_row: Floats, at_entry: Floats | float) -> Floats:
            return np.insert(by_row, at, at_entry, axis=0) if len(at) else by_row

        changing = self._row_covariates
        return Subjects(
            cause,
            exit_time,
            self._origin,
            weight,
            survey_squares(weight),
            self._stratum,
            self._covariates,
            self._first + np.append(0, np.cumsum(waits)) if len(at) else self._first,
            with_entries(self._time, self._entry[waits]),
            with_entries(self._value, np.nan),
            None if changing is None else with_entries(changing, self._covariates[waits]),
        )

    def _refuse_off_grid(self, times: Floats, name: str) -> None:
        if self._form.step is not None:
            origin = np.empty(len(times))
            origin[self._order] = self._origin[self._subject]
            refuse_off_grid(times - origin, self._form.step, f"{name}, counted from the origin,")

    def _refuse_rows(self, faulty: Flags, fault: str, remedy: str) -> None:
        if faulty.any():
            self._refuse(np.bincount(self._subject, faulty) > 0, fault, remedy)

    def _refuse(self, faulty: Flags, fault: str, remedy: str) -> None:
        if faulty.any():
            raise ValueError(f"{fault} for {name_subjects(self._ids[faulty])}. {remedy}")


def _read_ids(table: Columns, column: Hashable) -> tuple[Integers, Any]:
    """Return a number for each row that rises as subjects first appear, and any ids that differ."""
    series = table[column]
    if series.dtype == np.int64:
        ids = np.asarray(series)
        if rowwise(np.greater_equal, ids[1:], ids[:-1]).all():
            return ids, None
    codes, found = pd.factorize(series)
    refuse_rows(codes < 0, f"Column {column!r} is missing", "Replace each NaN by an id.")
    return codes, np.asarray(found)


def _follows(subject: Integers, last_subject: Integers, time: Floats, last_time: Floats) -> Flags:
    return np.asarray((subject > last_subject) | ((subject == last_subject) & (time > last_time)))


def _read_visit_times(
    table: Columns, column: Hashable, value: Floats, entry: Floats | None
) -> Floats:
    name = f"Column {column!r}"
    time = as_numbers(table[column], name, allow_missing=True)
    if rowwise(np.isnan, time).any():
        if entry is not None:
            # Someone who left before any visit has a row with nothing in it.
            time = np.where(np.isnan(time) & np.isnan(value).all(axis=1), entry, time)
        remedy = "Fill it in; or, for subjects who left before any visit, give everyone's entry."
        refuse_rows(np.isnan(time), f"{name} is missing", remedy)
    refuse_negative(time, name, "Measure time from a point before all visits.")
    return time


def in_standard_order(subjects: Subjects) -> Subjects:
    """Drop subjects of no weight and sort the rest by their data, so ids and row order are moot."""

    def sums(part: Subjects) -> Floats:
        is_missing = np.isnan(part.value)
        measured = np.where(is_missing, 0.0, part.value) if is_missing.any() else part.value
        return np.add.reduceat(measured, part.first_row[:-1])

    marker_sums = np.concatenate(subjects.split().each(sums))
    order = sorted_order((*marker_sums.T, subjects.cause, subjects.exit))
    return subjects.take(order if subjects.weight.all() else order[subjects.weight[order] > 0])
