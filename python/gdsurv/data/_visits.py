"""A table with one row per visit, grouped into subjects."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gdsurv._typing import Flags, Floats, Integers
from gdsurv._warnings import warn
from gdsurv.data._columns import Columns, as_numbers
from gdsurv.data._covariates import Encoder
from gdsurv.data._grid import refuse_off_grid
from gdsurv.data._messages import name_subjects, refuse_rows
from gdsurv.data._outcomes import Outcomes
from gdsurv.data._subjects import Subjects, survey_squares


@dataclass(frozen=True)
class VisitFormat:
    """Which columns hold what, and where each subject's clock starts."""

    subject: Hashable
    time: Hashable
    marker: Hashable
    encoder: Encoder
    origin: float | None
    """None for each subject's own entry."""
    step: float | None


class Visits:
    """The rows of a table sorted by subject and time, and checked against each other."""

    def __init__(self, table: Columns, form: VisitFormat, entry: Floats | None) -> None:
        if table.n_rows == 0:
            raise ValueError("X has no rows. Give it one row per visit.")
        self._form = form
        codes, ids = pd.factorize(table[form.subject])
        refuse_rows(codes < 0, f"Column {form.subject!r} is missing", "Give every row an id.")
        self._ids: NDArray[Any] = np.asarray(ids)
        value = as_numbers(table[form.marker], f"Column {form.marker!r}", allow_missing=True)
        time = _read_visit_times(table, form.time, value, entry)

        same_subject = codes[1:] == codes[:-1]
        in_order = np.where(same_subject, time[1:] > time[:-1], codes[1:] > codes[:-1]).all()
        self._order: Integers = (
            np.arange(len(time)) if in_order else np.lexsort((value, time, codes))
        )
        self._subject: Integers = codes[self._order]
        self._time: Floats = time[self._order]
        self._value = value[self._order]
        self._first = np.append(0, np.cumsum(np.bincount(codes)))

        self._entry = self._time[self._first[:-1]]
        if entry is not None:
            first_visit, self._entry = self._entry, self._per_subject(entry, "Column 'entry'")
            self._refuse(
                self._entry > first_visit,
                f"Column {form.time!r} has a visit before 'entry'",
                "A subject enters at or before their first visit: correct the entry or the visit.",
            )
        self._origin = self._entry if form.origin is None else np.full(len(ids), form.origin)
        self._refuse(
            self._entry < self._origin,
            f"Entry is before origin={form.origin}",
            "Choose an origin no later than the first entry.",
        )
        covariates = form.encoder.encode(table)
        for name, column in zip(form.encoder.names, covariates.T, strict=True):
            self._per_subject(column, f"Covariate {name!r}")
        self._covariates = covariates[self._order[self._first[:-1]]]
        self._refuse_off_grid(time, f"Column {form.time!r}")
        if entry is not None:
            self._refuse_off_grid(entry, "Column 'entry'")

    def _per_subject(self, values: NDArray[Any], name: str) -> NDArray[Any]:
        """Reduce a column to the one value that each subject's rows must share."""
        in_order = values[self._order]
        shared: NDArray[Any] = in_order[self._first[:-1]]
        self._refuse_rows(
            in_order != shared[self._subject],
            f"{name} differs between the rows",
            "It must be the same on all of a subject's rows.",
        )
        return shared

    @property
    def waits(self) -> Flags:
        """Which subjects enter before their first visit."""
        return np.asarray(self._entry < self._time[self._first[:-1]])

    def with_outcomes(self, outcomes: Outcomes) -> Subjects:
        """Return the subjects."""
        time_name = f"Column {outcomes.time_name!r}"
        event = self._per_subject(outcomes.event, f"Column {outcomes.event_name!r}")
        exit_time = self._per_subject(outcomes.time, time_name)
        weight = self._per_subject(outcomes.weight, "sample_weight")
        self._refuse_rows(
            self._time > exit_time[self._subject],
            f"Column {self._form.time!r} has a visit after the exit in {outcomes.time_name!r}",
            "Check that both are on one scale, and correct or remove those visits.",
        )
        self._refuse_off_grid(outcomes.time, time_name)
        return self._subjects(event, exit_time, weight)

    def without_outcomes(self) -> Subjects:
        """Return the subjects, each censored at their last visit."""
        n = len(self._ids)
        return self._subjects(np.zeros(n, dtype=bool), self._time[self._first[1:] - 1], np.ones(n))

    def latest_rows(self) -> Integers:
        """For each row of the table, find the last of the subjects' rows at that time."""
        is_last = np.append(~self._repeats(np.arange(len(self._time))), True)
        rows = np.empty_like(self._order)
        rows[self._order] = np.flatnonzero(is_last)[np.cumsum(is_last) - is_last]
        rows[self._order] += np.cumsum(self.waits)[self._subject]
        return rows

    def check_repeats(self, *, noiseless: bool, warn_of_duplicates: bool) -> None:
        """Refuse two measurements at one time if there is no noise; warn of identical ones."""
        measured = np.flatnonzero(~np.isnan(self._value))
        repeats = self._repeats(measured)
        if not repeats.any():
            return
        faulty = np.zeros(len(self._time), dtype=bool)
        faulty[measured[1:][repeats]] = True
        columns = f"{self._form.marker!r} at one {self._form.time!r}"
        if noiseless:
            self._refuse_rows(
                faulty,
                f"With noise_variance at zero, there cannot be two measurements of {columns}",
                "Allow noise_variance to be positive, or keep one of them.",
            )
        faulty[measured[1:]] &= np.diff(self._value[measured]) == 0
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

    def _subjects(self, event: Flags, exit_time: Floats, weight: Floats) -> Subjects:
        """Assemble the subjects, adding a row at entry for those who enter before any visit."""
        waits = self.waits
        at = self._first[:-1][waits]
        return Subjects(
            event,
            exit_time,
            self._origin,
            weight,
            survey_squares(weight),
            self._covariates,
            self._first + np.append(0, np.cumsum(waits)),
            np.insert(self._time, at, self._entry[waits]) if len(at) else self._time,
            np.insert(self._value, at, np.nan) if len(at) else self._value,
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


def _read_visit_times(
    table: Columns, column: Hashable, value: Floats, entry: Floats | None
) -> Floats:
    name = f"Column {column!r}"
    time = as_numbers(table[column], name, allow_missing=True)
    if entry is not None:
        # Someone who left before any visit has a row with nothing in it.
        time = np.where(np.isnan(time) & np.isnan(value), entry, time)
    refuse_rows(np.isnan(time), f"{name} is missing", "Fill in or remove those rows.")
    refuse_rows(time < 0, f"{name} is negative", "Measure time from a point before all visits.")
    return time


def in_standard_order(subjects: Subjects) -> Subjects:
    """Drop subjects of no weight and sort the rest by their data, so ids and row order are moot."""
    marker_sums = np.add.reduceat(np.nan_to_num(subjects.value), subjects.first_row[:-1])
    order = np.lexsort((marker_sums, subjects.event, subjects.exit))
    return subjects.take(order[subjects.weight[order] > 0])
