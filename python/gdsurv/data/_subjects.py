"""The one validated form of a cohort, with or without measurements."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gdsurv._typing import Flags, Floats, Integers
from gdsurv.data._grid import refuse_off_grid
from gdsurv.data._outcomes import Outcomes


@dataclass(frozen=True)
class Subjects:
    """Subjects in the user's units, each with rows sorted by time and the first at entry."""

    event: Flags
    exit: Floats
    origin: Floats
    """When m0 and gamma0 describe the subject."""
    weight: Floats
    weight_squares: Floats | None
    """Of the rows merged into each subject, for survey weights; None if weights are counts."""
    covariates: Floats
    first_row: Integers
    """(subjects + 1,)"""
    row_time: Floats
    value: Floats
    """The measurement on each row, or NaN."""

    def __len__(self) -> int:
        return len(self.exit)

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
        """How many measurements each subject has."""
        return np.add.reduceat(~np.isnan(self.value), self.first_row[:-1], dtype=np.int64)

    @property
    def count(self) -> Floats:
        """How many real people each subject stands for; survey weights do not add any."""
        if self.weight_squares is None:
            return self.weight
        return self.weight**2 / self.weight_squares

    @property
    def row_end(self) -> Floats:
        """The time of the subject's next row, or of their exit."""
        end = np.append(self.row_time[1:], 0.0)
        end[self.first_row[1:] - 1] = self.exit
        return end

    def measurements(self) -> tuple[Integers, Floats, Floats]:
        """Return the subject, time and value of each row that has a measurement."""
        measured = ~np.isnan(self.value)
        owner = np.repeat(np.arange(len(self)), self.n_rows)
        if measured.all():
            return owner, self.row_time, self.value
        return owner[measured], self.row_time[measured], self.value[measured]

    def take(self, chosen: Integers, scale: Floats | float = 1.0) -> Subjects:
        """Return the chosen subjects, in that order, with their weights times `scale`."""
        n_rows = self.n_rows[chosen]
        first_row = np.append(0, np.cumsum(n_rows))
        rows = np.repeat(self.first_row[chosen] - first_row[:-1], n_rows) + np.arange(first_row[-1])
        return Subjects(
            self.event[chosen],
            self.exit[chosen],
            self.origin[chosen],
            self.weight[chosen] * scale,
            None if self.weight_squares is None else self.weight_squares[chosen] * scale,
            self.covariates[chosen],
            first_row,
            self.row_time[rows],
            self.value[rows],
        )

    def sample(self, size: int) -> Subjects:
        """Return about `size` subjects, reweighted to stand for all; the same ones every time.

        Events and censorings get half of the places each, so that rare events are kept.
        """
        chosen, scales = [], []
        for stratum in (np.flatnonzero(self.event), np.flatnonzero(~self.event)):
            kept = min(len(stratum), size // 2)
            chosen.append(
                stratum[((np.arange(kept) + 0.5) * len(stratum) / max(kept, 1)).astype(int)]
            )
            scales.append(np.full(kept, len(stratum) / max(kept, 1)))
        return self.take(np.concatenate(chosen), np.concatenate(scales))


def survey_squares(weight: Floats) -> Floats | None:
    """Square the weights if they are survey weights, which is to say not all whole numbers."""
    return None if (weight == np.round(weight)).all() else weight**2


def count_of(weight: Floats) -> float:
    """Count the people that weights stand for: their sum, or for survey weights their number."""
    return float(weight.sum() if survey_squares(weight) is None else np.count_nonzero(weight))


def unmeasured_subjects(outcomes: Outcomes, covariates: Floats, step: float | None) -> Subjects:
    """Make each row a subject who starts at time 0 and is never measured.

    Rows are sorted and identical ones merged, so neither their order nor writing a weight
    as repeated rows changes a single bit of a fit. Rows that add nothing are left out.
    """
    outcomes.check_length(len(covariates))
    entry = np.zeros(len(outcomes)) if outcomes.entry is None else outcomes.entry
    if step is not None:
        refuse_off_grid(outcomes.time, step, f"Column {outcomes.time_name!r}")
        refuse_off_grid(entry, step, "Column 'entry'")
    adds = (outcomes.weight > 0) & (outcomes.event | (outcomes.time > entry))
    keys = np.vstack([covariates.T[::-1], outcomes.event, entry, outcomes.time])[:, adds]
    order = np.lexsort(keys)
    keys, weight = keys[:, order], outcomes.weight[adds][order]
    is_new = np.ones(len(order), dtype=bool)
    is_new[1:] = (keys[:, 1:] != keys[:, :-1]).any(axis=0)
    starts = np.flatnonzero(is_new)
    squares = survey_squares(weight)
    return Subjects(
        event=keys[-3, starts] > 0,
        exit=keys[-1, starts],
        origin=np.zeros(len(starts)),
        weight=np.add.reduceat(weight, starts),
        weight_squares=None if squares is None else np.add.reduceat(squares, starts),
        covariates=keys[:-3, starts][::-1].T,
        first_row=np.arange(len(starts) + 1),
        row_time=keys[-2, starts],
        value=np.full(len(starts), np.nan),
    )
