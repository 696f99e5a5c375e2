"""The one validated form of a cohort, with or without measurements."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gdsurv._typing import Flags, Floats, Integers
from gdsurv.data._grid import refuse_off_grid
from gdsurv.data._outcomes import Outcomes
from gdsurv.data._parts import Parts
from gdsurv.data._sorting import sorted_order

# Its multiples fall evenly between whole numbers.
_GOLDEN = 0.6180339887498949


@dataclass(frozen=True)
class Subjects(Parts["Subjects"]):
    """Subjects in the user's units, each with rows sorted by time and the first at entry."""

    cause: Integers
    """0 for censored."""
    exit: Floats
    origin: Floats
    """When m0 and gamma0 describe the subject."""
    weight: Floats
    weight_squares: Floats | None
    """Of the rows merged into each subject, for survey weights; None if weights are counts."""
    stratum: Integers
    covariates: Floats
    """(subjects, covariates) Those that hold until the first visit."""
    first_row: Integers
    """(subjects + 1,)"""
    row_time: Floats
    value: Floats
    """(rows, markers) The measurements, or NaN."""
    row_covariates: Floats | None = None
    """(rows, covariates) Those that hold from each row on; None if they never change."""

    def __len__(self) -> int:
        return len(self.exit)

    @cached_property
    def event(self) -> Flags:
        """Who leaves by any cause."""
        return self.cause > 0

    @cached_property
    def entry(self) -> Floats:
        """When each subject comes under observation."""
        return self.row_time[self.first_row[:-1]]

    @cached_property
    def n_rows(self) -> Integers:
        """How many rows each subject has."""
        return np.diff(self.first_row)

    @cached_property
    def n_measured(self) -> Integers:
        """How many measurements each subject has, of shape (subjects, markers)."""
        return np.add.reduceat(~np.isnan(self.value), self.first_row[:-1], dtype=np.int64)

    @property
    def count(self) -> Floats:
        """How many real people each subject stands for; survey weights do not add any."""
        if self.weight_squares is None:
            return self.weight
        return self.weight**2 / self.weight_squares

    @property
    def mean_weight(self) -> float:
        """The log-likelihood's unit: 1, except with survey weights."""
        return mean_weight(self)

    @property
    def row_end(self) -> Floats:
        """The time of the subject's next row, or of their exit."""
        end = np.append(self.row_time[1:], 0.0)
        end[self.first_row[1:] - 1] = self.exit
        return end

    @property
    def final_row(self) -> Integers:
        """The row in force at exit: the last one before it, or failing that the last at entry."""
        before = self.row_time < np.repeat(self.exit, self.n_rows)
        n_before = np.add.reduceat(before, self.first_row[:-1], dtype=np.int64)
        return np.asarray(self.first_row[:-1] + np.where(n_before > 0, n_before, self.n_rows) - 1)

    @property
    def exit_covariates(self) -> Floats:
        """The covariates that the hazard at exit depends on."""
        if self.row_covariates is None:
            return self.covariates
        return self.row_covariates[self.final_row]

    def covariates_by_row(self) -> Floats:
        """Return the covariates that hold from each row on."""
        if self.row_covariates is None:
            return np.repeat(self.covariates, self.n_rows, axis=0)
        return self.row_covariates

    def measurements(self, marker: int = 0) -> tuple[Integers, Floats, Floats]:
        """Return the subject, time and value of each measurement of one marker."""
        value = self.value[:, marker]
        measured = ~np.isnan(value)
        owner = np.repeat(np.arange(len(self)), self.n_rows)
        if measured.all():
            return owner, self.row_time, value
        return owner[measured], self.row_time[measured], value[measured]

    def rows_of(self, chosen: Integers) -> Integers:
        """Return the rows of the chosen subjects, in that order."""
        return runs(self.first_row[chosen], self.n_rows[chosen])

    def take(self, chosen: Integers, scale: Floats | float = 1.0) -> Subjects:
        """Return the chosen subjects, in that order, with their weights times `scale`."""
        rows = self.rows_of(chosen)
        return Subjects(
            self.cause[chosen],
            self.exit[chosen],
            self.origin[chosen],
            self.weight[chosen] * scale,
            None if self.weight_squares is None else self.weight_squares[chosen] * scale,
            self.stratum[chosen],
            self.covariates[chosen],
            np.append(0, np.cumsum(self.n_rows[chosen])),
            self.row_time[rows],
            self.value.take(rows, axis=0),
            None if self.row_covariates is None else self.row_covariates[rows],
        )

    def until(self, time: float) -> Subjects:
        """Return what is known at a time when all are at risk, ending in an empty row then."""
        is_past = self.row_time <= time
        ends = np.cumsum(np.add.reduceat(is_past, self.first_row[:-1], dtype=np.int64))
        changing = self.row_covariates
        if changing is not None:
            changing = np.insert(changing[is_past], ends, changing[is_past][ends - 1], axis=0)
        return replace(
            self,
            cause=np.zeros_like(self.cause),
            exit=np.full(len(self), time),
            first_row=np.append(0, ends) + np.arange(len(self) + 1),
            row_time=np.insert(self.row_time[is_past], ends, time),
            value=np.insert(self.value[is_past], ends, np.nan, axis=0),
            row_covariates=changing,
        )

    def sample(self, size: int, variant: int = 0) -> Subjects:
        """Return about `size` subjects, reweighted to stand for all; the same ones every time.

        In each stratum, each cause and censoring get an equal share, so rare events are kept.
        Each `variant` takes other subjects.
        """
        chosen, scales, phase = [], [], (0.5 + variant * _GOLDEN) % 1
        n_kinds = self.cause.max() + 1
        kind = self.stratum * n_kinds + (self.cause - 1) % n_kinds
        n_groups = (self.stratum.max() + 1) * n_kinds
        for group in (np.flatnonzero(kind == code) for code in range(n_groups)):
            kept = min(len(group), max(size // n_groups, 1))
            places = (np.arange(kept) + phase) * len(group) / max(kept, 1)
            chosen.append(group[places.astype(int)])
            scales.append(np.full(kept, len(group) / max(kept, 1)))
        return self.take(np.concatenate(chosen), np.concatenate(scales))


def mean_weight(subjects: Parts[Subjects]) -> float:
    """Return the log-likelihood's unit: 1, except with survey weights."""
    squares, weight = subjects.total(
        lambda s: (0, 0) if s.weight_squares is None else (s.weight_squares.sum(), s.weight.sum())
    )
    return float(squares / weight) if weight else 1.0


def midlife(subjects: Parts[Subjects]) -> float:
    """Return the mean of the middle of each subject's follow-up."""
    return subjects.average(lambda s: ((s.exit + s.entry) / 2, s.weight))


def span(subjects: Parts[Subjects]) -> tuple[float, float]:
    """Return the first origin and the last exit."""
    firsts, lasts = zip(*subjects.each(lambda s: (s.origin.min(), s.exit.max())), strict=True)
    return float(min(firsts)), float(max(lasts))


def runs(first: Integers, length: Integers) -> Integers:
    """Join the ranges of `length` whole numbers from each `first`."""
    return np.asarray(
        np.repeat(first - np.cumsum(length) + length, length) + np.arange(length.sum())
    )


def are_counts(weight: Floats) -> bool:
    """Say whether weights are all whole numbers. Any others are survey weights."""
    distinct = weight[:1] if weight.strides == (0,) else weight
    return bool((distinct == np.round(distinct)).all())


def survey_squares(weight: Floats) -> Floats | None:
    """Square the weights if they are survey weights."""
    return None if are_counts(weight) else weight**2


def count_of(weight: Floats) -> float:
    """Count the people that weights stand for: their sum, or for survey weights their number."""
    return float(weight.sum() if are_counts(weight) else np.count_nonzero(weight))


def unmeasured_subjects(
    outcomes: Outcomes, covariates: Floats, step: float | None, *, survey: bool = False
) -> Subjects:
    """Make each row a subject who starts at time 0 and is never measured.

    Rows are sorted and identical ones merged, so neither their order nor writing a weight
    as repeated rows changes a single bit of a fit. Rows that add nothing are left out.
    With `survey`, even whole numbers are survey weights.
    """
    outcomes.check_length(len(covariates))
    entry = np.zeros(len(outcomes)) if outcomes.entry is None else outcomes.entry
    if step is not None:
        refuse_off_grid(outcomes.time, step, f"Column {outcomes.time_name!r}")
        refuse_off_grid(entry, step, "Column 'entry'")
    adds = outcomes.adds
    keys: list[Any] = [*covariates.T[::-1], outcomes.cause, entry, outcomes.time]
    rows = slice(None) if adds.all() else np.flatnonzero(adds)
    order = sorted_order([key[rows] for key in keys])
    order = order if isinstance(rows, slice) else rows[order]
    keys, weight = [key[order] for key in keys], outcomes.weight[order]
    is_new = np.arange(len(order)) == 0
    for key in keys:
        is_new[1:] |= key[1:] != key[:-1]
    squares = weight**2 if survey else survey_squares(weight)
    if not is_new.all():
        starts = np.flatnonzero(is_new)
        keys, weight = [key[starts] for key in keys], np.add.reduceat(weight, starts)
        squares = None if squares is None else np.add.reduceat(squares, starts)
    *columns, cause, entry, time = keys
    matrix = np.array(columns[::-1]).reshape(len(columns), len(time)).T
    return never_measured(cause, entry, time, matrix, weight, squares)


def never_measured(
    cause: Integers,
    entry: Floats,
    exit: Floats,
    covariates: Floats,
    weight: Floats,
    weight_squares: Floats | None = None,
) -> Subjects:
    """Return subjects who start at time 0, in the order given."""
    n = len(exit)
    return Subjects(
        cause=cause,
        exit=exit,
        origin=np.zeros(n),
        weight=weight,
        weight_squares=weight_squares,
        stratum=np.zeros(n, dtype=np.int64),
        covariates=covariates,
        first_row=np.arange(n + 1),
        row_time=entry,
        value=np.full((n, 1), np.nan),
    )
