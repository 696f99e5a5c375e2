"""Filtering a table of visits under a model whose coefficients are known."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gdcore.layout import System, Timetable
from gdsurv._typing import Floats, Integers
from gdsurv.data._subjects import Subjects
from gdsurv.data._visits import Visits
from gdsurv.models._dynamics import Dynamics, Gauges
from gdsurv.models._past import Past, past_of
from gdsurv.models._states import States, states_of
from gdsurv.models._system import SystemLikelihood, mean_and_variance
from gdsurv.models._timetable import assemble, cover, shared_timetable

# Subjects whose coefficients depend on their past each have their own pieces, which take memory.
_ROWS_AT_ONCE = 20_000


def filter_visits(
    dynamics: Dynamics,
    gauges: Gauges,
    effects: Floats,
    visits: Visits,
    subjects: Subjects,
    markers: list[str],
    step: float | None,
    n_threads: int,
    *,
    smooth: bool,
) -> States:
    """Return the state at each row of the table behind `visits`."""
    low, high = float(subjects.origin.min()), float(subjects.exit.max())
    table = None
    if not dynamics.uses_past:
        on_grid = bool((subjects.origin == low).all())
        table = shared_timetable(dynamics, low, high, step, on_grid=on_grid)
    states, by_row, total = [], [], 0.0
    waits = visits.waits.astype(np.int64)
    batch = subjects.first_row[:-1] // _ROWS_AT_ONCE
    for people in np.split(np.arange(len(subjects)), np.flatnonzero(np.diff(batch)) + 1):
        history = _History(subjects.take(people), people, waits[people])
        own, first_piece = (table, 0.0) if table else history.timetable(dynamics, step, high - low)
        by_row.append(history.gauges(gauges))
        likelihood = SystemLikelihood(
            history.subjects, step or 0.0, n_threads, first_piece, by_row[-1], standardised=False
        )
        result = likelihood.states(
            System(own, dynamics.start, by_row[-1][0].copy(), effects.copy()), smooth=smooth
        )
        states.append(result.states)
        total += float(result.log_likelihood @ history.subjects.weight)
    mean, variance = mean_and_variance(np.concatenate(states)[visits.latest_rows()], dynamics.k)
    rows = visits.table_rows()
    variables = [f"Y{i + 1}" for i in range(dynamics.k)]
    return states_of(
        mean,
        variance,
        np.concatenate(by_row)[rows],
        subjects.value[rows],
        total,
        (variables, markers),
    )


class _History:
    """Hands users' functions everyone's first visit at once, then everyone's second, and so on."""

    def __init__(self, subjects: Subjects, person: Integers, waits: Integers) -> None:
        self.subjects, self._person = subjects, person
        # Whoever enters before their first visit has a row at entry, which is no visit.
        self._first_visit = subjects.first_row[:-1] + waits
        self._n_visits = subjects.n_rows - waits

    def _past(self, who: Integers, n_visits: int) -> Past:
        rows = self._first_visit[who, None] + np.arange(n_visits)
        return past_of(self._person[who], self.subjects.row_time[rows], self.subjects.value[rows])

    def _rounds(self) -> Iterator[tuple[int, Integers, Integers]]:
        for made in range(self._n_visits.max()):
            who = np.flatnonzero(self._n_visits > made)
            yield made, who, self._first_visit[who] + made

    def gauges(self, gauges: Gauges) -> Floats:
        """Return each row's gauges, which depend only on the visits before it."""
        times = self.subjects.row_time
        if not gauges.uses_past:
            return gauges.at(times)
        result = np.zeros((len(times), gauges.n_markers, gauges.loading.shape[1] + 2))
        for made, who, rows in self._rounds():
            result[rows] = gauges.at(times[rows], self._past(who, made))
        return result

    def timetable(
        self, dynamics: Dynamics, step: float | None, reach: float
    ) -> tuple[Timetable, Floats]:
        """Return a table with a run of pieces for each subject, and where each run starts."""
        subjects, everyone = self.subjects, np.arange(len(self.subjects))
        times, ends = subjects.row_time, subjects.row_end
        spans = [(0, everyone, subjects.origin, times[self._first_visit])]
        spans += [(made + 1, who, times[rows], ends[rows]) for made, who, rows in self._rounds()]
        parts = []
        for made, who, low, high in spans:
            pieces = cover(dynamics, low, high, self._past(who, made), step, reach)
            if step is not None:
                # The grid point at a visit comes after its measurement, in the next span.
                at_visit = (pieces.high > high[pieces.span]) & (self._n_visits[who] > made)[
                    pieces.span
                ]
                pieces = pieces.take(~at_visit)
            parts.append(pieces._replace(span=who[pieces.span]))
        return assemble(dynamics, parts, step)
