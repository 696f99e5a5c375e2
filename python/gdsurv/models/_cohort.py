"""The result of a simulation."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gdsurv._typing import Flags, Floats, Integers
from gdsurv.data._messages import first_few
from gdsurv.data._outcomes import structured


def refuse_clashes(columns: list[str]) -> None:
    """Refuse markers or covariates that would share a column of the cohort's table."""
    names = ["id", "visit_time", "time", "event", "entry", *columns]
    if clashes := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(
            f"The cohort has its own column {first_few(clashes)}. Choose another name."
        )


class Measurements(NamedTuple):
    """The visits attended, sorted by person and time."""

    counts: Integers
    time: Floats
    markers: dict[str, Floats]
    covariates: dict[str, Floats]
    """Those that change, as they are from each visit on."""


@dataclass(frozen=True, eq=False)
class Cohort:
    """Simulated people. Times are in the model's unit.

    Attributes
    ----------
    time : ndarray of shape (n,)
        The time of death or censoring.
    event : ndarray of bool, shape (n,)
        True for a death.
    entry : ndarray of shape (n,), or None
        The entry times, if any were given.
    path_times : ndarray of shape (points,), or None
        The grid of the kept paths.
    paths : ndarray of shape (n, points) or (n, points, variables), or None
        Y without measurement error; NaN before entry and after exit.
    exit_state : ndarray of shape (n,) or (n, variables), or None
        Y at death or censoring, kept along with the paths.
    cause : ndarray of int, shape (n,), or None
        For a model with `causes`: 0 for censored, and otherwise the cause, counted from 1.
    """

    time: Floats
    event: Flags
    entry: Floats | None = None
    path_times: Floats | None = None
    paths: Floats | None = None
    exit_state: Floats | None = None
    cause: Integers | None = None
    _measurements: Measurements | None = field(default=None, repr=False)
    _covariates: dict[str, Floats] = field(default_factory=dict, repr=False)
    _first_id: int = field(default=0, repr=False)

    def __len__(self) -> int:
        return len(self.time)

    @property
    def y(self) -> NDArray[np.void]:
        """The outcomes as the estimators take them, one per person, of shape (n,)."""
        return structured(self._outcome, self.time, self.entry)

    @property
    def _outcome(self) -> Flags | Integers:
        return self.event if self.cause is None else self.cause

    def to_frame(self) -> pd.DataFrame:
        """Return the cohort as a table: one row per visit, or per person if none were planned.

        Returns
        -------
        DataFrame
            Columns ``id``, ``visit_time``, the markers (``y1``, ``y2``, ...), ``time`` and
            ``event``, which holds any cause; then ``entry``, if entries were given or anyone
            enters before their first visit; then the covariates. Someone who left before any
            visit has one row, at entry, with the markers missing.
        """
        person = np.arange(len(self))
        entry = self.entry
        visits: dict[str, NDArray[Any]] = {}
        changing: dict[str, Floats] = {}
        if self._measurements is not None:
            counts, time, markers, covariates = self._measurements
            start = np.zeros(len(self)) if entry is None else entry
            first = np.cumsum(counts) - counts
            unseen = counts == 0
            if unseen.any() or (time[first] > start).any():
                entry = start
            visits["visit_time"] = np.insert(time, first[unseen], start[unseen])
            for name, values in markers.items():
                visits[name] = np.insert(values, first[unseen], np.nan)
            for name, values in covariates.items():
                changing[name] = np.insert(values, first[unseen], self._covariates[name][unseen])
            person = np.repeat(person, np.maximum(counts, 1))
        personal: dict[str, NDArray[Any]] = {"time": self.time, "event": self._outcome}
        if entry is not None:
            personal["entry"] = entry
        repeated = {name: values[person] for name, values in (personal | self._covariates).items()}
        return pd.DataFrame({"id": self._first_id + person, **visits, **repeated} | changing)
