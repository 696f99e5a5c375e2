"""A monitored study simulated again from its fit."""

from __future__ import annotations

import numpy as np

from gdsurv.data._sampling import Censoring, individuals, usual_gap
from gdsurv.data._signals import default_names
from gdsurv.data._subjects import Subjects
from gdsurv.estimators._redraw import Data
from gdsurv.models._monitored._model import MonitoredDiffusionModel


class SimulatedSignals:
    """Everyone keeps their entry, and all signals are read at the cohort's median interval."""

    def __init__(
        self, model: MonitoredDiffusionModel, subjects: Subjects, columns: list[object]
    ) -> None:
        """`columns` are the names of the ids, the times and the signals."""
        people, self._weight = individuals(subjects.weight, 100.0 * subjects.n_rows.mean())
        self._model, self._entry, self._columns = model, subjects.entry[people], columns
        self._censoring = Censoring(self._entry, subjects.exit[people], subjects.event[people])
        self._step = usual_gap(subjects, np.asarray(~np.isnan(subjects.value).all(axis=1)))

    def __call__(self, random: np.random.Generator) -> Data:
        end = self._censoring.draw(random)
        cohort = self._model.simulate(len(end), end, self._step, random, entry=self._entry)
        frame = cohort.to_frame()[["id", "visit_time", *default_names(len(self._columns) - 2)]]
        person = frame["id"].to_numpy()
        return frame.set_axis(self._columns, axis=1), cohort.y[person], self._weight[person]
