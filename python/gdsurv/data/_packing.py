"""Subjects laid out side by side for the vector kernels."""

import numpy as np

from gdcore.layout import GROUP, Histories, Panel
from gdsurv._typing import Floats, Integers
from gdsurv.data._subjects import Subjects


class Seating:
    """Where each subject and row goes in groups of `GROUP`."""

    def __init__(self, subjects: Subjects, *, by_span: bool = False) -> None:
        """`by_span` also seats alike those whose last spans take a similar number of steps."""
        n_rows = subjects.n_rows
        self.n_groups = -(-len(subjects) // GROUP)
        # Neighbours of similar length waste the fewest lanes on padding.
        if by_span:
            last_span = subjects.exit - subjects.row_time[subjects.first_row[1:] - 1]
            order = np.lexsort((last_span, -n_rows))
        else:
            order = np.argsort(-n_rows, kind="stable")
        self.slot: Integers = np.empty_like(order)
        self.slot[order] = np.arange(len(order))
        self.first_row = np.append(0, np.cumsum(n_rows[order[::GROUP]]))
        first_cell = self.first_row[self.slot // GROUP] * GROUP + self.slot % GROUP
        self.cell: Integers = np.repeat(first_cell - subjects.first_row[:-1] * GROUP, n_rows)
        self.cell += np.arange(0, len(self.cell) * GROUP, GROUP)

    def by_row(self, values: Floats, padding: float) -> Floats:
        """Turn (rows, ...) into (packed rows, ..., GROUP)."""
        return _seat(values, self.cell, self.first_row[-1], padding)

    def by_subject(self, values: Floats) -> Floats:
        """Turn (subjects, ...) into (groups, ..., GROUP), padded with zeros."""
        return _seat(values, self.slot, self.n_groups, 0.0)

    def rows_from(self, packed: Floats) -> Floats:
        """Undo `by_row`."""
        return np.moveaxis(packed, -1, 1)[self.cell // GROUP, self.cell % GROUP]


def _seat(values: Floats, places: Integers, n_lines: int, padding: float) -> Floats:
    packed = np.full((n_lines * GROUP, *values.shape[1:]), padding)
    packed[places] = values
    packed = packed.reshape(n_lines, GROUP, *values.shape[1:])
    return np.ascontiguousarray(packed.transpose(0, *range(2, packed.ndim), 1))


def pack_histories(
    subjects: Subjects,
    seating: Seating,
    value: Floats,
    covariates: Floats,
    time_unit: float,
    step: float | None,
) -> Histories:
    """Pack for the one-variable kernels, with `value` and `covariates` as given."""

    def lengths(durations: Floats) -> Floats:
        return durations / time_unit if step is None else np.round(durations / step)

    entry = subjects.entry
    lead = lengths(entry - subjects.origin)
    span = lengths(subjects.row_end - subjects.row_time)
    closing = subjects.event | (lengths(subjects.exit - entry) > 0)
    outcomes = (subjects.event.astype(float), closing.astype(float), subjects.weight)
    return Histories(
        first_row=seating.first_row,
        lead=seating.by_subject(lead),
        value=seating.by_row(value, np.nan),
        span=seating.by_row(span, 0.0),
        covariates=seating.by_subject(covariates),
        outcomes=np.array([seating.by_subject(values) for values in outcomes]),
        step=0.0 if step is None else step / time_unit,
        most_rows=int(subjects.n_rows.max()),
        most_steps=0 if step is None else int(max(lead.max(), span.max())),
    )


def pack_panel(
    subjects: Subjects,
    seating: Seating,
    step: float,
    first_piece: Floats | float = 0.0,
    row_gauges: Floats | None = None,
) -> Panel:
    """Pack for the general kernels, in the subjects' own units."""
    closing = subjects.event | (subjects.exit - subjects.entry > step / 2)
    facts = (subjects.origin, subjects.entry, subjects.cause, closing, subjects.weight, first_piece)
    changing = subjects.row_covariates
    return Panel(
        first_row=seating.first_row,
        facts=seating.by_subject(np.column_stack(np.broadcast_arrays(*facts))),
        until=seating.by_row(subjects.row_end, -np.inf),
        value=seating.by_row(subjects.value, np.nan),
        end_covariates=seating.by_subject(
            np.stack([subjects.covariates, subjects.exit_covariates], axis=1)
        ),
        row_covariates=None if changing is None else seating.by_row(changing, 0.0),
        row_gauges=None if row_gauges is None else seating.by_row(row_gauges, 0.0),
    )
