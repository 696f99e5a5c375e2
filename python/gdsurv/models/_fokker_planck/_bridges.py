"""States within a simulated step, at visits and at exit, drawn from a Brownian bridge."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

import gdcore
from gdsurv._memory import check_fits
from gdsurv._typing import Floats, Integers
from gdsurv.models._cohort import Measurements
from gdsurv.models._fokker_planck._process import Process
from gdsurv.models._fokker_planck._request import Request
from gdsurv.models._schedule import plan_stops
from gdsurv.models._study import IN_CHUNKS


class Move(NamedTuple):
    """One step of those who are under way."""

    person: Integers
    since: Floats
    span: Floats
    y: Floats
    new_y: Floats
    diffusion: Floats
    x: Floats | None
    new_x: Floats | None
    noise: Floats | None
    """The watched diffusion."""


class BridgedVisits:
    """A row for each planned visit, in order of `owner` and then of `time`."""

    def __init__(self, process: Process, request: Request, step: float, error_key: Any) -> None:
        self._domain, self._request, self._key = process.domain, request, error_key
        self._is_watched = process.watched_drift is not None
        visits = step if request.visits is None and self._is_watched else request.visits
        plan = plan_stops(visits, None, request.entry, request.end, None)
        planned = np.empty(len(request.end), dtype=np.int64)
        gdcore.visits.count_attended(plan, request.end.copy(), planned, request.n_threads)
        check_fits(64.0 * planned.sum(), "The visits", IN_CHUNKS)
        self.owner = owner = np.repeat(np.arange(len(planned)), planned)
        self._number = np.arange(len(owner)) - (np.cumsum(planned) - planned)[owner]
        in_plan = plan.first_visit[owner].astype(np.int64) + self._number
        self.time = plan.visit_shift[owner] + plan.visit_times[in_plan]
        self._y, self._x = np.empty((2, len(owner)))

    def record(self, move: Move, rows: Integers, slots: Integers) -> None:
        """Draw the visits within a step. Each bridge starts from the person's last visit in it."""
        rows, slots = rows[slots >= 0], slots[slots >= 0]
        x = None if move.x is None else move.x.copy()
        move = move._replace(since=move.since.copy(), span=move.span.copy(), y=move.y.copy(), x=x)
        while len(rows):
            first = np.append(True, slots[1:] != slots[:-1])
            row, who, time = rows[first], slots[first], self.time[rows[first]]
            normals = self._errors(row, 2)
            self._y[row] = move.y[who] = self._bridge(move, who, time, normals, watched=False)
            if x is not None:
                normals = self._errors(row, 3)
                self._x[row] = x[who] = self._bridge(move, who, time, normals, watched=True)
            move.span[who] = np.maximum(move.span[who] - (time - move.since[who]), 0.0)
            move.since[who] = time
            rows, slots = rows[~first], slots[~first]

    def at_exit(self, move: Move, who: Integers, time: Floats) -> Floats:
        """Draw Y for those who leave during a step."""
        normals = self._normals(move.person[who], 0 * who)
        return self._bridge(move, who, time, normals, watched=False)

    def measurements(self, exit_time: Floats) -> Measurements | None:
        """Return the visits that people lived to attend, if any were planned."""
        rows, markers = np.flatnonzero(self.time <= exit_time[self.owner]), {}
        if self._request.visits is not None:
            errors = np.sqrt(self._request.noise_variance) * self._errors(rows, 1)
            markers["y1"] = self._y[rows] + errors
        if self._is_watched:
            markers["x"] = self._x[rows]
        counts = np.bincount(self.owner[rows], minlength=len(exit_time))
        return Measurements(counts, self.time[rows], markers, {}) if markers else None

    def _bridge(
        self, move: Move, who: Integers, time: Floats, normals: Floats, *, watched: bool
    ) -> Floats:
        """Draw Y or X within a step, given both its ends."""
        ends = (move.x, move.new_x, move.noise) if watched else (move.y, move.new_y, move.diffusion)
        before, after, noise = (np.asarray(values)[who] for values in ends)
        share = np.clip(np.nan_to_num((time - move.since[who]) / move.span[who]), 0, 1)
        value = (1 - share) * before + share * after
        value += noise * np.sqrt(share * (1 - share) * move.span[who]) * normals
        low, high = (-np.inf, np.inf) if watched else self._domain
        value = np.where(value < low, 2 * low - value, value)
        return np.asarray(np.clip(np.where(value > high, 2 * high - value, value), low, high))

    def _errors(self, rows: Integers, use: int) -> Floats:
        """Return one of a visit's independent draws, 1 to 3. A person's draw 0 is for the exit."""
        return self._normals(self.owner[rows], 3 * self._number[rows] + use)

    def _normals(self, person: Integers, number: Integers) -> Floats:
        result = np.empty(len(person))
        if len(person):
            who, which = person.astype(float), number.astype(float)
            gdcore.visits.draw_errors(self._key, who, which, result, 1)
        return result
