"""The one validated form of a cohort, with or without measurements."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

import gdcore
from gdsurv._typing import Flags, Floats, Integers
from gdsurv.data._blocks import (
    blocks_of,
    copy_into,
    counting,
    flagged,
    is_repeated,
    repeated,
    rowwise,
    run_all,
    taken,
)
from gdsurv.data._grid import refuse_off_grid
from gdsurv.data._outcomes import Outcomes
from gdsurv.data._parts import Parts
from gdsurv.data._sorting import sorted_columns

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
        return self.row_time if self.has_one_row_each else taken(self.row_time, self.first_row[:-1])

    @property
    def has_one_row_each(self) -> bool:
        """Whether rows and subjects are the same thing."""
        return len(self.row_time) == len(self.exit)

    @cached_property
    def n_rows(self) -> Integers:
        """How many rows each subject has."""
        return self.first_row[1:] - self.first_row[:-1]

    @cached_property
    def n_measured(self) -> Integers:
        """How many measurements each subject has, of shape (subjects, markers)."""
        is_measured = ~np.isnan(self.value)
        if self.has_one_row_each:
            return is_measured.astype(np.int64)
        if is_measured.all():
            return self.n_rows[:, None].repeat(self.value.shape[1], axis=1)
        return np.add.reduceat(is_measured, self.first_row[:-1], dtype=np.int64)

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
        first = taken(self.first_row[:-1], chosen)
        first_row = np.zeros(len(first) + 1, dtype=np.int64)
        np.cumsum(rowwise(np.subtract, taken(self.first_row[1:], chosen), first), out=first_row[1:])

        def rows(values: Floats) -> Floats:
            result = np.empty((first_row[-1], values.shape[1]))

            def fill(at: slice) -> None:
                places = first_row[at.start : at.stop + 1]
                gdcore.arrange.take_runs(np.asarray(values, float), first[at], places, result)

            run_all(fill, blocks_of(len(first), len(result)))
            return result

        return Subjects(
            taken(self.cause, chosen),
            taken(self.exit, chosen),
            taken(self.origin, chosen),
            taken(self.weight, chosen) * scale,
            None if self.weight_squares is None else taken(self.weight_squares, chosen) * scale,
            taken(self.stratum, chosen),
            taken(self.covariates, chosen),
            first_row,
            rows(self.row_time[:, None])[:, 0],
            rows(self.value),
            None if self.row_covariates is None else rows(self.row_covariates),
        )

    def _blocks(self) -> list[slice]:
        return blocks_of(len(self), len(self.row_time))

    def _block(self, at: slice) -> Subjects:
        first_row = self.first_row[at.start : at.stop + 1]
        rows = slice(first_row[0], first_row[-1])
        return Subjects(
            self.cause[at],
            self.exit[at],
            self.origin[at],
            self.weight[at],
            None if self.weight_squares is None else self.weight_squares[at],
            self.stratum[at],
            self.covariates[at],
            self.first_row[: len(first_row)] if self.has_one_row_each else first_row - rows.start,
            self.row_time[rows],
            self.value[rows],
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
        last = self.split().each(lambda s: (s.stratum.max(), s.cause.max()))
        n_strata, n_kinds = (np.max(last, axis=0) + 1).tolist()
        for stratum, cause in itertools.product(range(n_strata), [*range(1, n_kinds), 0]):
            group = rowwise(partial(_is_of, stratum, cause), self.stratum, self.cause)
            count = int(np.count_nonzero(group))
            kept = min(count, max(size // (n_strata * n_kinds), 1))
            places = (np.arange(kept) + phase) * count / max(kept, 1)
            chosen.append(flagged(group, places.astype(int)))
            scales.append(np.full(kept, count / max(kept, 1)))
        return self.take(np.concatenate(chosen), np.concatenate(scales))


def _is_of(stratum: int, cause: int, strata: Integers, causes: Integers) -> Flags:
    return np.asarray((strata == stratum) & (causes == cause))


def mean_weight(subjects: Parts[Subjects]) -> float:
    """Return the log-likelihood's unit: 1, except with survey weights."""
    squares, weight = subjects.total(
        lambda s: (0, 0) if s.weight_squares is None else (s.weight_squares.sum(), s.weight.sum())
    )
    return float(squares / weight) if weight else 1.0


def observations(subjects: Subjects) -> tuple[float, float]:
    """Return the weighted numbers of events, and of measurements of the first marker."""
    weight = subjects.weight
    return (weight * subjects.event).sum(), (weight * subjects.n_measured[:, 0]).sum()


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
    if is_repeated(weight):
        return float(weight[0]).is_integer()
    return bool(rowwise(lambda own: own == np.rint(own), weight).all())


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
    if step is not None:
        refuse_off_grid(outcomes.time, step, f"Column {outcomes.time_name!r}")
        if outcomes.entry is not None:
            refuse_off_grid(outcomes.entry, step, "Column 'entry'")
    columns = [outcomes.weight, *covariates.T[::-1], outcomes.cause, outcomes.start, outcomes.time]
    if not (adds := outcomes.adds).all():
        rows = flagged(adds)
        columns = [taken(column, rows) for column in columns]
    weight, *keys = sorted_columns(columns, len(columns) - 1)
    squares = weight**2 if survey else survey_squares(weight)
    is_new = rowwise(_differ, *(key[1:] for key in keys), *(key[:-1] for key in keys))
    if not is_new.all():
        starts = flagged(np.concatenate([[True], is_new]))
        keys, weight = [taken(key, starts) for key in keys], np.add.reduceat(weight, starts)
        squares = None if squares is None else np.add.reduceat(squares, starts)
    *columns, cause, entry, time = keys
    matrix = np.empty((len(time), len(columns)), order="F")
    for target, column in zip(matrix.T, reversed(columns), strict=True):
        copy_into(target, column)
    return never_measured(cause, entry, time, matrix, weight, squares)


def _differ(*columns: Any) -> Flags:
    """Flag the rows in which the first half of the columns is not the second."""
    differ, half = np.zeros(len(columns[0]), dtype=bool), len(columns) // 2
    for one, other in zip(columns[:half], columns[half:], strict=True):
        if not is_repeated(one):
            differ |= one != other
    return differ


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
        origin=repeated(0.0, n),
        weight=weight,
        weight_squares=weight_squares,
        stratum=repeated(0, n),
        covariates=covariates,
        first_row=counting(n + 1),
        row_time=entry,
        value=repeated(np.nan, (n, 1)),
    )
