"""Subjects laid out side by side for the vector kernels."""

from dataclasses import dataclass

import numpy as np

from gdcore.layout import GROUP, Histories
from gdsurv._typing import Floats, Integers
from gdsurv.data._subjects import Subjects


@dataclass(frozen=True)
class Packed:
    """The kernels' arrays, and where each subject and row went in them."""

    histories: Histories
    slot: Integers
    cell: Integers


def pack(
    subjects: Subjects, value: Floats, covariates: Floats, time_unit: float, step: float | None
) -> Packed:
    """Pack subjects, with their measurements and covariates as given and times rescaled."""
    n_rows = subjects.n_rows
    n_groups = -(-len(subjects) // GROUP)
    # Neighbours of similar length waste the fewest lanes on padding.
    order = np.argsort(-n_rows, kind="stable")
    slot = np.empty_like(order)
    slot[order] = np.arange(len(order))
    first_row = np.append(0, np.cumsum(n_rows[order[::GROUP]]))
    first_cell = first_row[slot // GROUP] * GROUP + slot % GROUP
    cell = np.repeat(first_cell - subjects.first_row[:-1] * GROUP, n_rows)
    cell += np.arange(0, len(cell) * GROUP, GROUP)

    def by_row(values: Floats, padding: float) -> Floats:
        packed = np.full(first_row[-1] * GROUP, padding)
        packed[cell] = values
        return packed.reshape(-1, GROUP)

    def by_subject(values: Floats) -> Floats:
        packed = np.zeros((len(values), n_groups * GROUP))
        packed[:, : len(order)] = values[:, order]
        return packed.reshape(len(values), n_groups, GROUP)

    def lengths(durations: Floats) -> Floats:
        return durations / time_unit if step is None else np.round(durations / step)

    entry = subjects.entry
    lead = lengths(entry - subjects.origin)
    span = lengths(subjects.row_end - subjects.row_time)
    closing = subjects.event | (lengths(subjects.exit - entry) > 0)
    histories = Histories(
        first_row=first_row,
        lead=by_subject(lead[None])[0],
        value=by_row(value, np.nan),
        span=by_row(span, 0.0),
        covariates=np.ascontiguousarray(by_subject(covariates.T).transpose(1, 0, 2)),
        outcomes=by_subject(np.array([subjects.event, closing, subjects.weight])),
        step=0.0 if step is None else step / time_unit,
        most_rows=int(n_rows.max()),
        most_steps=0 if step is None else int(max(lead.max(), span.max())),
    )
    return Packed(histories, slot, cell)
