"""People stepping together on one grid of times."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import gdcore
from gdsurv._memory import check_fits
from gdsurv._typing import Floats, Integers
from gdsurv.data._columns import one_per_row
from gdsurv.data._grid import MOST_STEPS
from gdsurv.models._cohort import Cohort
from gdsurv.models._fokker_planck._bridges import BridgedVisits, Move
from gdsurv.models._fokker_planck._process import LARGEST, Process, Term, refuse_value, unusable
from gdsurv.models._fokker_planck._request import Request
from gdsurv.models._schedule import regular_times
from gdsurv.models._study import IN_CHUNKS

_PEOPLE_AT_ONCE = 1 << 15
_PEOPLE_PER_THREAD = 8192
_SAMPLED = 64
_BESIDE = 1e-14


def _values(term: Term, time: float, y: Floats, x: Floats | None) -> Floats:
    """Evaluate a function at people's states, and refuse what cannot be used."""
    if term.constant is not None and abs(term.constant) < LARGEST:
        return np.full(len(y), term.constant)
    y = y.view()
    y.setflags(write=False)
    values = np.asarray(term(np.float64(time), y, x), dtype=float)
    least, most = values.min(), values.max()
    if term.name == "hazard" and -1e-9 * most < least < 0:
        # A square that is written out can round to just below zero.
        values, least = np.maximum(values, 0.0), 0.0
    if not (least >= (0 if term.name == "hazard" else -LARGEST) and most < LARGEST):
        at = np.argmax(unusable(np.ravel(values), term.name))
        refuse_value(term.name, np.ravel(values)[at], time, y[at])
    return values if values.shape == y.shape else np.full(len(y), values)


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
        self._process, self._request, self._key = process, request, life_key
        n, last = len(request.entry), float(request.end.max())
        # Counting from zero keeps each life apart from the others' entries, where it can be done.
        zero = 0.0 if request.paths or last <= MOST_STEPS * step else request.entry.min()
        ticks = zero + regular_times(step, last - zero, "step")
        # The hazard is a line over each step, so a jump gets a very short one.
        sides = np.outer(process.breaks, [1 - _BESIDE, 1 + _BESIDE])
        self._grid = np.append(np.union1d(ticks[ticks < last], sides[sides < last]), last)
        self._path_times = ticks if request.paths else ticks[:0]
        check_fits(8.0 * n * len(self._path_times), "The paths", IN_CHUNKS)
        self._paths = np.full((n, len(self._path_times)), np.nan)
        self._time, self._event = request.end.copy(), np.zeros(n, dtype=bool)
        self._exit_state = np.empty(n)
        self._first_x = None
        if process.watched_drift is not None:
            self._first_x = one_per_row(request.watched_start, "watched_start", n)
        self._visits = BridgedVisits(process, request, step, error_key)
        self._deaths, self._moves = np.zeros(2), np.zeros(2)

    @property
    def abrupt_share(self) -> float:
        """The share of deaths in steps over which the hazard changes too much to be a line."""
        # A few such deaths are no evidence.
        return float(self._deaths[0] / (self._deaths.sum() + 50))

    @property
    def reflected_share(self) -> float:
        """The share of people's steps that diffuse past an end of the domain."""
        return float(self._moves[0] / (self._moves[1] + 50))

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
        owner = self._visits.owner
        joins = _by_step(people, np.searchsorted(grid, entry[people], side="right") - 1)
        rows = np.arange(*np.searchsorted(owner, [people[0], people[-1] + 1]))
        # A visit belongs to the step that ends at or after it, unless that is before entry.
        steps = np.maximum(
            np.searchsorted(grid, self._visits.time[rows]) - 1,
            np.searchsorted(grid, entry[owner[rows]], side="right") - 1,
        )
        visits, slot = _by_step(rows, steps), np.full(len(people), -1)
        columns = {time: column for column, time in enumerate(self._path_times.tolist())}
        # The state's rows are Y, X, the hazard, and the cumulative hazard left to live.
        person, state, pace = people[:0], np.empty((4, 0)), _Pace()
        for number in range(min(joins), len(grid)):
            now, later = grid[number], grid[min(number + 1, len(grid) - 1)]
            if (new := joins.pop(number, None)) is not None:
                x = np.zeros(len(new)) if self._first_x is None else self._first_x[new]
                hazard = _values(self._process.hazard, now, first_y[new], x)
                person = np.append(person, new)
                state = np.hstack([state, [first_y[new], x, hazard, budget[new]]])
            if not len(person):
                if not joins:
                    break
                continue
            since = np.full(len(person), now) if new is None else np.maximum(entry[person], now)
            if (column := columns.get(now)) is not None:
                self._paths[person, column] = np.where(since <= now, state[0], np.nan)
            move = self._step(number, now, later, person, since, state, pace)
            if len(person) > len(people) / 2:
                hazards = np.sort(state[2, :_SAMPLED])
                pace.fastest = max(pace.fastest, hazards[(len(hazards) - 1) // 2])
            if pace.fastest > steepest:
                break
            if number in visits:
                slot[person - people[0]] = np.arange(len(person))
                self._visits.record(move, visits[number], slot[owner[visits[number]] - people[0]])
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
        span, supports, new_y = later - since, np.empty((5, n)), np.empty(n)
        # Just inside the step, so that a coefficient may jump at either end.
        start, stop = now + 1e-9 * (later - now), later - 1e-9 * (later - now)
        drift, diffusion = (_values(term, start, y, x) for term in process.terms[:2])
        before, walls = (y, span, drift, diffusion), self._walls(start, y, diffusion, x)
        kernel.predict(before, walls, self._key, person.astype(float), number, supports, threads)
        after = (
            _values(process.drift, stop, supports[0], x),
            _values(process.diffusion, stop, supports[1], x),
            _values(process.diffusion, stop, supports[2], x),
            supports[3],
        )
        kernel.correct(before, walls, after, new_y, threads)
        few = slice(_SAMPLED)
        change = after[0][few] - _values(process.drift, stop, y[few], None if x is None else x[few])
        if later - now > 4 * _BESIDE * later:
            spreads = after[1][few] - after[2][few], supports[1, few] - supports[2, few]
            pace.add(change, supports[0, few] - y[few], *spreads)
        if walls[:2] != walls[2:]:
            spread = diffusion[few] * np.sqrt(span[few])
            free = y[few] + drift[few] * span[few] + spread * supports[3, few]
            is_hard = (walls[2] < free) & (free < walls[3]) & (spread != 0)
            self._moves += (is_hard & ((free < walls[0]) | (free > walls[1]))).sum(), len(free)
        new_x = noise = None
        if x is not None and process.watched_drift and process.watched_diffusion:
            noise = _values(process.watched_diffusion, start, x, None)
            rise = _values(process.watched_drift, start, y, x) * span
            new_x = x + rise + noise * np.sqrt(span) * supports[4]
        return Move(person, since, span, y, new_y, diffusion, x, new_x, noise)

    def _walls(
        self, time: float, y: Floats, diffusion: Floats, x: Floats | None
    ) -> tuple[float, ...]:
        """Return the domain's ends, and then those at which the diffusion vanishes steeply."""
        domain, soft = self._process.domain, [-np.inf, np.inf]
        for side, wall in enumerate(domain):
            if math.isfinite(wall):
                far = np.argmax(np.abs(y - wall), keepdims=True)
                beside, held = wall + 1e-10 * (y[far] - wall), None if x is None else x[far]
                there = self._process.diffusion(np.float64(time), beside, held)
                share = abs((there / diffusion[far]).item())
                # One that falls in a straight line does not take ordinary steps past the wall.
                if not share > 0 or 1e-8 < share <= 0.01:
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
            is_abrupt = (np.abs(new_hazard[who] - rate) * span > 1)[death <= end[who]]
            self._deaths += is_abrupt.sum(), (~is_abrupt).sum()
            if self._request.paths:
                self._exit_state[person] = self._visits.at_exit(move, who, time)
        state[0], state[2], state[3] = move.new_y, new_hazard, left
        if move.new_x is not None:
            state[1] = move.new_x
            if self._process.hazard.n_arrays > 1:
                state[2] = _values(self._process.hazard, later, move.new_y, move.new_x)
        return leaves

    def cohort(self) -> Cohort:
        """Assemble the result."""
        request, measurements = self._request, self._visits.measurements(self._time)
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
