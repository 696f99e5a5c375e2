"""Subjects laid out side by side for the vector kernels."""

from functools import cached_property
from typing import Any

import numpy as np

import gdcore
from gdcore.layout import GROUP, Histories, Panel
from gdsurv._typing import Floats, Integers
from gdsurv.data._blocks import blocks_of, run_all
from gdsurv.data._sorting import sorted_order
from gdsurv.data._subjects import Subjects


class Seating:
    """Where each subject and row goes in groups of `GROUP`."""

    def __init__(self, subjects: Subjects, *, by_span: bool = False) -> None:
        """`by_span` also seats alike those whose last spans take a similar number of steps."""
        self._starts, self.n_groups = subjects.first_row, -(-len(subjects) // GROUP)
        self.order: Integers | None = None
        """Who takes each seat; None if everyone has one row, and so sits in the order given."""
        if subjects.has_one_row_each and not by_span:
            self.first_row = np.arange(self.n_groups + 1)
            return
        # Neighbours of similar length waste the fewest lanes on padding.
        n_rows = subjects.n_rows
        if by_span:
            last_span = subjects.exit - subjects.row_time[subjects.first_row[1:] - 1]
            self.order = sorted_order((last_span, -n_rows))
        else:
            # In the fewest bytes, which NumPy sorts by radix.
            narrow = n_rows.astype(np.min_scalar_type(n_rows.max(initial=0)))
            self.order = np.argsort(~narrow, kind="stable")
        self.first_row = np.append(0, np.cumsum(n_rows[self.order[::GROUP]]))

    @cached_property
    def slot(self) -> Integers:
        """Each subject's seat."""
        slot = np.arange(len(self._starts) - 1)
        if self.order is not None:
            slot[self.order] = slot.copy()
        return slot

    @cached_property
    def cell(self) -> Integers:
        """Each row's place in a flat (packed rows, GROUP) array."""
        first_cell = self.first_row[self.slot // GROUP] * GROUP + self.slot % GROUP
        cell = np.repeat(first_cell - self._starts[:-1] * GROUP, np.diff(self._starts))
        cell += np.arange(0, len(cell) * GROUP, GROUP)
        return cell

    def by_row(self, values: Floats, padding: float) -> Floats:
        """Turn (rows, ...) into (packed rows, ..., GROUP)."""
        places = slice(len(values)) if self.order is None else self.cell
        return _seat(values, places, self.first_row[-1], padding)

    def by_subject(self, values: Floats) -> Floats:
        """Turn (subjects, ...) into (groups, ..., GROUP), padded with zeros."""
        places = slice(len(values)) if self.order is None else self.slot
        return _seat(values, places, self.n_groups, 0.0)

    def rows_from(self, packed: Floats) -> Floats:
        """Undo `by_row`."""
        return np.moveaxis(packed, -1, 1)[self.cell // GROUP, self.cell % GROUP]


def _seat(values: Floats, places: Integers | slice, n_lines: int, padding: float) -> Floats:
    packed = np.full((n_lines * GROUP, *values.shape[1:]), padding)
    packed[places] = values
    packed = packed.reshape(n_lines, GROUP, *values.shape[1:])
    return np.ascontiguousarray(packed.transpose(0, *range(2, packed.ndim), 1))


def pack_histories(
    subjects: Subjects, seating: Seating, units: Any, step: float | None
) -> Histories:
    """Pack for the one-variable kernels, in the working units that `models.Units` describes."""
    n_groups, n_lines = seating.n_groups, int(seating.first_row[-1])
    histories = Histories(
        first_row=seating.first_row,
        lead=np.zeros((n_groups, GROUP)),
        value=np.empty((n_lines, GROUP)),
        span=np.zeros((n_lines, GROUP)),
        covariates=np.zeros((n_groups, subjects.covariates.shape[1], GROUP)),
        outcomes=np.zeros((3, n_groups, GROUP)),
        step=0.0 if step is None else step / units.time,
        most_rows=int(seating.first_row[1]),
        most_steps=0,
    )

    def fill(at: slice) -> float:
        return gdcore.arrange.pack_histories(
            subjects, seating.order, units, step or 0.0, histories, at.start, at.stop
        )

    longest = max(run_all(fill, blocks_of(n_groups, n_lines * GROUP)))
    return histories if step is None else histories._replace(most_steps=int(longest))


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
