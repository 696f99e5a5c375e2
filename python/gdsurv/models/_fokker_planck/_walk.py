"""People step together on one grid of times, and visits are bridged between its points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import gdcore
from gdsurv._memory import check_fits
from gdsurv._typing import Floats, Integers
from gdsurv.data._columns import one_per_row
from gdsurv.models._cohort import Cohort, Measurements
from gdsurv.models._fokker_planck._process import LARGEST, Process, Term, refuse_value, unusable
from gdsurv.models._schedule import plan_stops, regular_times
from gdsurv.models._study import IN_CHUNKS

_PEOPLE_AT_ONCE = 1 << 15
_PEOPLE_PER_THREAD = 8192
_SAMPLED = 64


@dataclass(frozen=True)
class Request:
    """A validated request. `entry` and `end` have shape (n,)."""

    entry: Floats
    end: Floats
    report_entry: bool
    origin: float | None
    visits: Any
    noise_variance: float
    paths: bool
    watched_start: Any
    random_state: Any
    n_threads: int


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


def _values(term: Term, time: float, y: Floats, x: Floats | None) -> Floats:
    """Evaluate a function at people's states, and refuse what cannot be used."""
    y = y.view()
    y.flags.writeable = False
    values = np.asarray(term(np.float64(time), y, x), dtype=float)
    least = values.min()
    if term.name == "hazard" and -1e-9 * values.max() < least < 0:
        # A square that is written out can round to just below zero.
        values, least = np.maximum(values, 0.0), 0.0
    if not (least >= (0 if term.name == "hazard" else -LARGEST) and values.max() < LARGEST):
        at = np.argmax(unusable(np.ravel(values), term.name))
        refuse_value(term.name, np.ravel(values)[at], time, y[at])
    return values if values.shape == y.shape else np.broadcast_to(values, y.shape)


class _Pace:
    """The fastest rate seen so far: the drift's slope, or the square of the diffusion's."""

    def __init__(self) -> None:
        self.fastest, self._sums = 0.0, np.zeros(4)

    def add(self, *changes: Floats) -> None:
        """Take changes in the drift and in Y, then in the diffusion and in Y."""
        # With few people left, earlier steps make up the sample.
        self._sums = self._sums * (1 - len(changes[0]) / _SAMPLED) + np.abs(changes).sum(axis=1)
        drift, diffusion = self._sums[::2] / (self._sums[1::2] + 1e-300)
        self.fastest = max(self.fastest, drift, diffusion**2)


class Walk:
    """One attempt, with one length of step."""

    def __init__(
        self, process: Process, request: Request, step: float, life_key: Any, error_key: Any
    ) -> None:
        self._process, self._request, self._keys = process, request, (life_key, error_key)
        n, last = len(request.entry), float(request.end.max())
        ticks = regular_times(step, last, "step")
        self._grid = np.append(ticks[ticks < last], last)
        self._path_times = ticks if request.paths else ticks[:0]
        check_fits(8.0 * n * len(self._path_times), "The paths", IN_CHUNKS)
        self._paths = np.full((n, len(self._path_times)), np.nan)
        self._time, self._event = request.end.copy(), np.zeros(n, dtype=bool)
        self._exit_state = np.empty(n)
        self._first_x = None
        visits = request.visits
        if process.watched_drift is not None:
            self._first_x = one_per_row(request.watched_start, "watched_start", n)
            visits = step if visits is None else visits
        self._plan = plan_stops(visits, None, request.entry, request.end, None)
        self._has_visits = visits is not None
        planned = np.empty(n, dtype=np.int64)
        gdcore.visits.count_attended(self._plan, self._time, planned, request.n_threads)
        check_fits(64.0 * planned.sum(), "The visits", IN_CHUNKS)
        self._first_row = np.cumsum(planned) - planned
        owner = np.repeat(np.arange(n), planned)
        number = np.arange(len(owner)) - self._first_row[owner]
        in_plan = self._plan.first_visit[owner].astype(np.int64) + number
        self._owner, self._number = owner, number
        self._visit_time = self._plan.visit_shift[owner] + self._plan.visit_times[in_plan]
        self._visit_y, self._visit_x = np.empty((2, len(owner)))

    def run(self, first_y: Floats, budget: Floats, steepest: float) -> float:
        """Follow everyone, and return the fastest rate of change; give up past `steepest`."""
        rate = 0.0
        for first in range(0, len(first_y), _PEOPLE_AT_ONCE):
            people = np.arange(first, min(first + _PEOPLE_AT_ONCE, len(first_y)))
            rate = max(rate, self._follow(people, first_y, budget, steepest))
            if rate > steepest:
                break
        return rate

    def _follow(self, people: Integers, first_y: Floats, budget: Floats, steepest: float) -> float:
        grid, entry, end = self._grid, self._request.entry, self._request.end
        joins = _by_step(people, np.searchsorted(grid, entry[people], side="right") - 1)
        rows = np.arange(*np.searchsorted(self._owner, [people[0], people[-1] + 1]))
        # A visit belongs to the step that ends at or after it, unless that is before entry.
        steps = np.maximum(
            np.searchsorted(grid, self._visit_time[rows]) - 1,
            np.searchsorted(grid, entry[self._owner[rows]], side="right") - 1,
        )
        visits, slot = _by_step(rows, steps), np.full(len(people), -1)
        # The state's rows are Y, X, the hazard, and the cumulative hazard left to live.
        person, state, pace = people[:0], np.empty((4, 0)), _Pace()
        for number in range(min(joins), len(grid)):
            now, later = grid[number], grid[min(number + 1, len(grid) - 1)]
            since = np.array(now)
            if (new := joins.pop(number, None)) is not None:
                x = np.zeros(len(new)) if self._first_x is None else self._first_x[new]
                hazard = _values(self._process.hazard, now, first_y[new], x)
                person = np.append(person, new)
                state = np.hstack([state, [first_y[new], x, hazard, budget[new]]])
                since = np.maximum(entry[person], now)
            if not len(person):
                if not joins:
                    break
                continue
            if number < len(self._path_times):
                self._paths[person, number] = np.where(since <= now, state[0], np.nan)
            move = self._step(number, now, later, person, since, state, pace)
            if len(person) > len(people) / 2:
                pace.fastest = max(pace.fastest, np.median(state[2, :_SAMPLED]))
            if pace.fastest > steepest:
                break
            if number in visits:
                slot[person - people[0]] = np.arange(len(person))
                self._record(move, visits[number], slot[self._owner[visits[number]] - people[0]])
                slot[person - people[0]] = -1
            leaves = self._leave(move, later, state, end[person], last=later == now)
            if leaves.any():
                person, state = person[~leaves], state[:, ~leaves].copy()
        return pace.fastest

    def _step(
        self,
        number: int,
        now: float,
        later: float,
        person: Integers,
        since: Floats,
        state: Floats,
        pace: _Pace,
    ) -> Move:
        process, n, kernel = self._process, len(person), gdcore.density_paths
        y, x = state[0].copy(), None if self._first_x is None else state[1].copy()
        threads = max(1, min(self._request.n_threads, n // _PEOPLE_PER_THREAD))
        span, supports, new_y = np.broadcast_to(later - since, n), np.empty((5, n)), np.empty(n)
        # Just inside the step, so that a coefficient may jump at either end.
        start, stop = now + 1e-9 * (later - now), later - 1e-9 * (later - now)
        drift, diffusion = (_values(term, start, y, x) for term in process.terms[:2])
        before, walls = (y, span, drift, diffusion), self._walls(start, y, diffusion, x)
        kernel.predict(
            before, walls, self._keys[0], person.astype(float), number, supports, threads
        )
        after = (
            _values(process.drift, stop, supports[0], x),
            _values(process.diffusion, stop, supports[1], x),
            _values(process.diffusion, stop, supports[2], x),
            supports[3],
        )
        kernel.correct(before, walls, after, new_y, threads)
        few = slice(_SAMPLED)
        change = after[0][few] - _values(process.drift, stop, y[few], None if x is None else x[few])
        pace.add(
            change,
            supports[0, few] - y[few],
            after[1][few] - after[2][few],
            supports[1, few] - supports[2, few],
        )
        new_x = noise = None
        if x is not None and process.watched_drift and process.watched_diffusion:
            noise = _values(process.watched_diffusion, start, x, None)
            rise = _values(process.watched_drift, start, y, x) * span
            new_x = x + rise + noise * np.sqrt(span) * supports[4]
        since = np.broadcast_to(since, n)
        return Move(person, since, span, y, new_y, diffusion, x, new_x, noise)

    def _walls(
        self, time: float, y: Floats, diffusion: Floats, x: Floats | None
    ) -> tuple[float, ...]:
        """Return the domain's ends, and then those at which the diffusion vanishes."""
        domain, soft = self._process.domain, [-np.inf, np.inf]
        for side, wall in enumerate(domain):
            if np.isfinite(wall):
                far = np.argmax(np.abs(y - wall), keepdims=True)
                beside, held = wall + 1e-10 * (y[far] - wall), None if x is None else x[far]
                there = self._process.diffusion(np.float64(time), beside, held)
                if (np.abs(there) <= 0.01 * np.abs(diffusion[far])).all():
                    soft[side] = wall
        return (*domain, *soft)

    def _leave(self, move: Move, later: float, state: Floats, end: Floats, *, last: bool) -> Any:
        """Spend the hazard, which is linear over the step, update `state`, and flag who leaves."""
        x, hazard, budget = state[1:]
        new_hazard = _values(self._process.hazard, later, move.new_y, x)
        left = budget - 0.5 * (hazard + new_hazard) * move.span
        leaves = (left <= 0) | (end < later) | last
        if leaves.any():
            who = np.flatnonzero(leaves)
            rate, spent, span = hazard[who], budget[who], move.span[who]
            root = np.sqrt(np.maximum(rate**2 + 2 * (new_hazard[who] - rate) * spent / span, 0))
            death = np.where(left[who] <= 0, move.since[who] + 2 * spent / (rate + root), np.inf)
            person, time = move.person[who], np.minimum(np.minimum(death, later), end[who])
            self._time[person], self._event[person] = time, death <= end[who]
            if self._request.paths:
                normals = self._normals(person, 0 * person)
                self._exit_state[person] = self._bridge(move, who, time, normals, watched=False)
        state[0], state[2], state[3] = move.new_y, new_hazard, left
        if move.new_x is not None:
            state[1] = move.new_x
            if self._process.hazard.n_arrays > 1:
                state[2] = _values(self._process.hazard, later, move.new_y, move.new_x)
        return leaves

    def _record(self, move: Move, rows: Integers, slots: Integers) -> None:
        """Draw the visits within a step. Each bridge starts from the person's last visit in it."""
        rows, slots = rows[slots >= 0], slots[slots >= 0]
        x = None if move.x is None else move.x.copy()
        move = move._replace(since=move.since.copy(), span=move.span.copy(), y=move.y.copy(), x=x)
        while len(rows):
            first = np.append(True, slots[1:] != slots[:-1])
            row, who, time = rows[first], slots[first], self._visit_time[rows[first]]
            normals = self._errors(row, 2)
            self._visit_y[row] = move.y[who] = self._bridge(move, who, time, normals, watched=False)
            if x is not None:
                normals = self._errors(row, 3)
                self._visit_x[row] = x[who] = self._bridge(move, who, time, normals, watched=True)
            move.span[who] = np.maximum(move.span[who] - (time - move.since[who]), 0.0)
            move.since[who] = time
            rows, slots = rows[~first], slots[~first]

    def _bridge(
        self, move: Move, who: Integers, time: Floats, normals: Floats, *, watched: bool
    ) -> Floats:
        """Draw Y or X within a step, given both its ends."""
        ends = (move.x, move.new_x, move.noise) if watched else (move.y, move.new_y, move.diffusion)
        before, after, noise = (np.asarray(values)[who] for values in ends)
        share = np.clip(np.nan_to_num((time - move.since[who]) / move.span[who]), 0, 1)
        value = (1 - share) * before + share * after
        value += noise * np.sqrt(share * (1 - share) * move.span[who]) * normals
        low, high = (-np.inf, np.inf) if watched else self._process.domain
        value = np.where(value < low, 2 * low - value, value)
        return np.asarray(np.clip(np.where(value > high, 2 * high - value, value), low, high))

    def _errors(self, rows: Integers, use: int) -> Floats:
        """Return one of a visit's independent draws, 1 to 3. A person's draw 0 is for the exit."""
        return self._normals(self._owner[rows], 3 * self._number[rows] + use)

    def _normals(self, person: Integers, number: Integers) -> Floats:
        result = np.empty(len(person))
        if len(person):
            who, which = person.astype(float), number.astype(float)
            gdcore.visits.draw_errors(self._keys[1], who, which, result, 1)
        return result

    def cohort(self) -> Cohort:
        """Assemble the result."""
        request, measurements = self._request, None
        if self._has_visits:
            rows = np.flatnonzero(self._visit_time <= self._time[self._owner])
            markers = {}
            if request.visits is not None:
                errors = np.sqrt(request.noise_variance) * self._errors(rows, 1)
                markers["y1"] = self._visit_y[rows] + errors
            if self._first_x is not None:
                markers["x"] = self._visit_x[rows]
            counts = np.bincount(self._owner[rows], minlength=len(self._time))
            measurements = Measurements(counts, self._visit_time[rows], markers, {})
        kept = (self._path_times, self._paths, self._exit_state)
        path_times, paths, exit_state = kept if request.paths else (None, None, None)
        entry = request.entry.copy() if request.report_entry else None
        return Cohort(
            self._time, self._event, entry, path_times, paths, exit_state, None, measurements
        )


def _by_step(items: Integers, steps: Integers) -> dict[int, Integers]:
    order = np.argsort(steps, kind="stable")
    numbers, first = np.unique(steps[order], return_index=True)
    return dict(zip(numbers.tolist(), np.split(items[order], first)[1:], strict=True))
