"""A joint study simulated again from its fit, on the same schedule of visits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gdsurv._memory import check_fits
from gdsurv._typing import Flags, Floats, Integers
from gdsurv.data._columns import Columns
from gdsurv.data._outcomes import structured
from gdsurv.data._sampling import Censoring, individuals, usual_gap
from gdsurv.data._subjects import Subjects
from gdsurv.data._summaries import Summary
from gdsurv.data._visits import Visits
from gdsurv.estimators._redraw import Data
from gdsurv.estimators._system._design import Design
from gdsurv.estimators._system._fitted import FittedSystem, models_of
from gdsurv.estimators._system._structure import EFFECTS
from gdsurv.models._cohort import Cohort
from gdsurv.models._past import Past


class SimulatedVisits:
    """Everyone keeps their entry, covariates and visits, and which markers each visit measured.

    Whoever outlives their real exit goes on being seen at the cohort's median interval, with their
    last covariates, and is measured as at some real visit in their stratum.
    """

    def __init__(
        self,
        system: FittedSystem,
        estimate: Floats,
        design: Design,
        table: Columns,
        visits: Visits,
        subjects: Subjects,
    ) -> None:
        self._system, self._design, self._estimate = system, design, estimate
        people, self._weight = individuals(subjects.weight, 500.0 * subjects.n_rows.mean())
        source = np.full(len(subjects.value), -1)
        source[visits.table_rows()] = np.arange(table.n_rows)
        # A row at entry that the table does not have is no visit.
        waits = visits.waits[people]
        self._subjects = own = subjects.take(people)
        self._source = source[subjects.rows_of(people)]
        self._first, self._n_visits = own.first_row[:-1] + waits, own.n_rows - waits
        self._gap = usual_gap(own, self._source >= 0)
        self._censoring = Censoring(own.entry, own.exit, own.event)
        self._frame = table.take(np.arange(table.n_rows), design.form.columns)

    def __call__(self, random: np.random.Generator) -> Data:
        own, end = self._subjects, self._censoring.draw(random)
        rows, times, measured = self._plan(end, random)
        values = np.full(measured.shape, np.nan)
        made, cause = np.zeros((2, len(own)), dtype=np.int64)
        exits = np.empty(len(own))
        for stratum in np.unique(own.stratum).tolist():
            who = np.flatnonzero(own.stratum == stratum)
            cohort = self._simulate(stratum, who, end, rows[who], times[who], measured[who], random)
            assert cohort._measurements is not None
            made[who], _, markers, _ = cohort._measurements
            person, visit = np.nonzero(np.arange(times.shape[1]) < made[who, None])
            values[who[person], visit] = np.column_stack(list(markers.values()))
            cause[who], exits[who] = cohort._outcome, cohort.time
        # Whoever leaves before any visit has an empty row at entry.
        times[made == 0, 0] = own.entry[made == 0]
        person, visit = at = np.nonzero(np.arange(times.shape[1]) < np.maximum(made, 1)[:, None])
        form, frame = self._design.form, self._frame.iloc[self._source[rows[at]]].copy()
        frame[form.subject], frame[form.time] = person, times[at]
        for j, name in enumerate(form.markers):
            frame[name] = np.where(measured, values, np.nan)[person, visit, j]
        code = np.array([0, *(self._design.causes or {"": 1}).values()])[cause]
        return frame, structured(code, exits, own.entry)[person], self._weight[person]

    def _plan(self, end: Floats, random: np.random.Generator) -> tuple[Integers, Floats, Flags]:
        """Return each planned visit's real row to copy, its time or NaN, and what it measures."""
        own, last = self._subjects, self._first + self._n_visits - 1
        # Nobody was seen between their last visit and their exit.
        skipped = np.floor((own.exit - own.row_time[last]) / self._gap)
        n_more = np.floor((end - own.row_time[last]) / self._gap) - skipped
        width = int((self._n_visits + n_more).max())
        check_fits(100.0 * len(own) * width, "The planned visits", "Use method='subject'.")
        rows = np.minimum(self._first[:, None] + np.arange(width), last[:, None])
        beyond = np.arange(1, width + 1) - self._n_visits[:, None]
        times, measured = own.row_time[rows], ~np.isnan(own.value[rows])
        is_more = (beyond > 0) & (beyond <= n_more[:, None])
        times[is_more] += (beyond + skipped[:, None])[is_more] * self._gap
        times = np.where((beyond > 0) & ~is_more, np.nan, np.minimum(times, end[:, None]))
        seen = ~np.isnan(own.value)
        for stratum in np.unique(own.stratum).tolist():
            real = seen[seen.any(axis=1) & np.repeat(own.stratum == stratum, own.n_rows)]
            at = is_more & (own.stratum == stratum)[:, None]
            if len(real):
                measured[at] = random.choice(real, np.count_nonzero(at))
        return rows, times, measured

    def _simulate(
        self,
        stratum: int,
        who: Integers,
        end: Floats,
        rows: Integers,
        times: Floats,
        measured: Flags,
        random: np.random.Generator,
    ) -> Cohort:
        own, form, system = self._subjects, self._design.form, self._system
        structure, n_columns = system.units.structure, len(form.encoder.names)
        by_visit = (
            own.covariates[who, None] if own.row_covariates is None else own.row_covariates[rows]
        )
        columns: list[Any] = [by_visit[:, :, j] for j in range(n_columns)]
        columns += [_running(summary, measured) for summary in form.summaries]
        effects: dict[str, Any] = {}
        for family, values in ((name, self._estimate[structure.index[name]]) for name in EFFECTS):
            acting = values[0, :, 0].T if family == "coef" else values[0, 0, 0]
            effects[family] = np.zeros((len(columns), acting.shape[1]))
            effects[family][structure.acting[family]] = acting
        effects["coef"] = effects["coef"].T if structure.causes else effects["coef"]
        gauges = system.gauges()[stratum]
        return models_of(system.units, self._estimate)[stratum].simulate(
            len(who),
            end[who],
            "exact" if form.step is None else "euler",
            form.step,
            times,
            np.maximum(gauges[:, -1], 0.0),
            random,
            self._design.settings["n_threads"],
            covariates={f"x{j}": column for j, column in enumerate(columns)},
            entry=own.entry[who],
            origin="entry" if form.origin is None else form.origin,
            loading=gauges[:, :-2],
            offset=gauges[:, -2],
            **(effects if columns else {}),
        )


def _running(summary: Summary, measured: Flags) -> Callable[[Floats, Past], Floats]:
    """Return the summary as a function of a simulated past, of which only some is measured."""

    def covariate(t: Floats, past: Past) -> Floats:
        n, n_visits = past.times.shape
        values = past.values.reshape(n, n_visits, measured.shape[2])[:, :, summary.marker]
        seen = np.where(measured[past.person, :n_visits, summary.marker], values, np.nan)
        return np.asarray(getattr(replace(past, values=seen), summary.statistic)(summary.default))

    return covariate
