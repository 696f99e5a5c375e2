"""Simulating the general model, in rounds of visits by everyone who is still alive.

Where anything depends on past measurements a round is one visit, so that users' functions
are called once for all people.
"""

from __future__ import annotations

from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import gdcore
from gdcore.layout import Route, Starters, Timetable
from gdsurv._memory import check_fits
from gdsurv._typing import Flags, Floats, Integers
from gdsurv.data._blocks import on_threads, run_all
from gdsurv.data._subjects import runs
from gdsurv.models._cohort import Cohort, Measurements
from gdsurv.models._dynamics import Dynamics
from gdsurv.models._past import Past, past_of
from gdsurv.models._recruits import first_person, random_keys
from gdsurv.models._schedule import plan_stops
from gdsurv.models._states import plain
from gdsurv.models._study import IN_CHUNKS, Study
from gdsurv.models._system import project_system, starters
from gdsurv.models._timetable import assemble, cover, shared_timetable

_VISITS_A_ROUND = 16
_VALUES_AT_ONCE = 4_000_000
# Only the calling thread sees Ctrl-C, so the others' batches must end within these seconds.
_LONGEST_UNWATCHED = 0.5
_VISIT, _POINT, _END = range(3)


class _Stops(NamedTuple):
    """One round's stops, by person and time."""

    walker: Integers
    """The position of each stop's person among those in the round."""
    time: Floats
    kind: Integers
    number: Integers
    """Of the visit or the path point."""


class _Visits(NamedTuple):
    person: Integers
    time: Floats
    value: Floats
    covariates: Floats


class _Walkers(NamedTuple):
    """Those still under observation."""

    person: Integers
    label: Integers
    """Their ids, which in a chunk do not start from 0."""
    now: Floats
    state: Floats
    covariates: Floats
    stops_passed: Floats
    next_point: Integers
    past_times: Floats
    past_values: Floats

    def take(self, chosen: Flags | Integers) -> _Walkers:
        return _Walkers._make(column[chosen] for column in self)

    @property
    def past(self) -> Past:
        return past_of(self.label, self.past_times, self.past_values)


class SystemSimulation:
    """One run of a study."""

    def __init__(
        self, dynamics: Dynamics, study: Study, step: float | None, seed: Any, n_threads: int
    ) -> None:
        self._dynamics, self._study, self._step, self._n_threads = dynamics, study, step, n_threads
        self._life_key, self._error_key = random_keys(seed)
        self._first_id = first_person(seed)
        n, k = study.n, dynamics.k
        self._entry, self._end = np.broadcast_to(study.entry, n), np.broadcast_to(study.end, n)
        clock = study.clock(step)
        self._path_times = np.empty(0) if clock.path_times is None else clock.path_times
        check_fits(8.0 * n * k * (2 + len(self._path_times)), "The people and paths", IN_CHUNKS)
        entry, end = np.broadcast_to(clock.entry, n), np.array(np.broadcast_to(clock.end, n))
        self._plan = plan_stops(study.visits, clock.path_ticks, entry, end, step)
        self._n_visits = np.empty(n, dtype=np.int64)
        gdcore.visits.count_attended(self._plan, end, self._n_visits, n_threads)
        self._end_tick = end

        low = float(study.entry.min()) if study.origin is None else study.origin
        self._reach = float(study.end.max()) - low
        self._table = None
        if not dynamics.uses_past:
            self._table = shared_timetable(dynamics, low, float(study.end.max()), step)
        self._one_by_one = (
            dynamics.uses_past or study.gauges.uses_past or study.covariates.has_functions
        )
        self._exits = np.empty((n, 2 + k))
        self._paths = np.full((n, len(self._path_times), k), np.nan)
        self._initial = np.empty((n, len(study.covariates.columns)))
        self._visits: list[_Visits] = []
        self._drawn: list[tuple[int, float]] = []

    def run(self) -> Cohort:
        """Draw everyone."""
        study, k = self._study, self._dynamics.k
        per_person = (_VISITS_A_ROUND + len(self._path_times)) * (k + 4)
        if self._dynamics.uses_past:
            n_points = 100 if self._step is None else self._reach / self._step
            per_person += int(n_points * (3 + 2 * len(self._dynamics.hazards)) * k * k)
        size = max(_VALUES_AT_ONCE // per_person, 8)
        batches = [range(first, min(first + size, study.n)) for first in range(0, study.n, size)]
        began = perf_counter()
        self._draw(batches[0])
        is_quick = (perf_counter() - began) * self._n_threads < _LONGEST_UNWATCHED
        calls_functions = self._one_by_one or not study.gauges.is_constant
        # A quarter of the work is NumPy's, so threads do better with a batch each.
        side_by_side = 1
        if is_quick and not calls_functions and len(batches) > 2 * min(self._n_threads, 4):
            side_by_side, self._n_threads = self._n_threads, 1
        with on_threads(side_by_side):
            run_all(self._draw, batches[1:])
        return self._cohort()

    def _draw(self, batch: range) -> None:
        walkers, made = self._recruit(np.arange(batch.start, batch.stop)), 0
        n_visits, n_bytes = 1 if self._one_by_one else _VISITS_A_ROUND, 0.0
        while len(walkers.person):
            walkers, visits = self._round(walkers, made, n_visits)
            self._visits.append(visits)
            made, n_bytes = made + n_visits, n_bytes + 3.0 * sum(c.nbytes for c in visits)
        self._drawn.append((len(batch), n_bytes))
        n_people, n_bytes = map(sum, zip(*self._drawn[:], strict=True))
        check_fits(n_bytes * self._study.n / n_people, "The visits", IN_CHUNKS)

    def _timetable(self, low: Floats, high: Floats, past: Past) -> tuple[Timetable, Floats | float]:
        if self._table is not None:
            return self._table, 0.0
        pieces = cover(self._dynamics, low, high, past, self._step, self._reach)
        return assemble(self._dynamics, [pieces], self._step)

    def _recruit(self, person: Integers) -> _Walkers:
        """Return people as they are at entry, given that they are alive then."""
        study, k, n = self._study, self._dynamics.k, len(person)
        entry = self._entry[person]
        times, values = np.empty((n, 0)), np.empty((n, 0, study.gauges.n_markers))
        past = past_of(self._first_id + person, times, values)
        covariates = study.covariates.at(person, np.zeros_like(person), entry, past)
        self._initial[person] = covariates
        exposure, shift = study.covariates.exposure(covariates, k)
        state = np.tile(self._dynamics.start, (n, 1))
        state[:, :k] += shift
        if study.origin is not None and (entry > study.origin).any():
            origin = np.full(n, study.origin)
            table, first_piece = self._timetable(origin, entry, past)
            who, lead = starters(origin, state, first_piece), (entry - origin)[:, None]
            entered = project_system(table, who, exposure, lead, ["states"], self._n_threads)
            state = entered["states"][:, 0]
            if not np.isfinite(state).all():
                raise ValueError(
                    "Y overflows between the origin and entry. Check a1 and the time unit."
                )
        first_point = self._plan.first_point[person].astype(np.int64)
        return _Walkers(
            person, past.person, entry, state, covariates, np.zeros(n), first_point, times, values
        )

    def _stops(self, walkers: _Walkers, made: int, n_visits: int) -> tuple[_Stops, Integers]:
        """Plan the next visits, with the path points before them; then the end, if it is next."""
        plan, person, everyone = self._plan, walkers.person, np.arange(len(walkers.person))
        count = np.minimum(self._n_visits[person] - made, n_visits)
        visitor, visit = np.repeat(everyone, count), runs(np.full_like(count, made), count)
        at = plan.first_visit[person].astype(np.int64)[visitor] + visit
        visit_tick = plan.visit_shift[person][visitor] + plan.visit_times[at]
        limit, ends = self._end_tick[person], count < n_visits
        limit[~ends] = visit_tick[np.cumsum(count)[~ends] - 1]
        next_point = np.maximum(
            np.searchsorted(plan.path_times, limit, "right"), walkers.next_point
        )
        n_points = next_point - walkers.next_point
        point = runs(walkers.next_point, n_points)

        walker = np.concatenate([visitor, np.repeat(everyone, n_points), everyone[ends]])
        tick = np.concatenate([visit_tick, plan.path_times[point], limit[ends]])
        kind = np.repeat([_VISIT, _POINT, _END], [len(visit), len(point), ends.sum()])
        index = np.concatenate([visit, point, np.zeros(ends.sum(), dtype=np.int64)])
        order = np.lexsort((tick, walker) if len(point) else (walker,))
        walker, tick = walker[order], tick[order]
        time = tick
        if self._step is not None:
            # Rounding must not put a visit before entry or after exit.
            time = np.clip(
                tick * self._step, self._entry[person][walker], self._end[person][walker]
            )
            time = np.where(tick == self._end_tick[person][walker], self._end[person][walker], time)
        return _Stops(walker, time, kind[order], index[order]), next_point

    def _round(self, walkers: _Walkers, made: int, n_visits: int) -> tuple[_Walkers, _Visits]:
        study, k, person = self._study, self._dynamics.k, walkers.person
        stops, next_point = self._stops(walkers, made, n_visits)
        n_stops = np.bincount(stops.walker)
        first_stop = np.append(0, np.cumsum(n_stops))
        is_visit = stops.kind == _VISIT
        covariates = walkers.covariates[stops.walker]
        if study.covariates.changing and not self._one_by_one:
            before = np.cumsum(is_visit) - is_visit
            latest = np.maximum(made + before - before[first_stop[:-1]][stops.walker] - 1, 0)
            covariates = study.covariates.at(person[stops.walker], latest, stops.time, None)
        exposure = study.covariates.exposure(covariates, k)[0]
        last_time = stops.time[first_stop[1:] - 1]
        table, first_piece = self._timetable(walkers.now, last_time, walkers.past)
        route = Route(
            self._life_key,
            person.astype(float),
            walkers.stops_passed,
            self._entry[person],
            first_stop,
            stops.time,
            exposure,
        )
        y, exits = self._walk(table, starters(walkers.now, walkers.state, first_piece), route)
        if self._step is not None:
            on_grid = np.round(exits[:, 0] / self._step) * self._step
            exits[:, 0] = np.minimum(on_grid, self._end[person])
            # Everything planned at the grid point of a death takes place.
            at_exit = np.abs(stops.time - exits[stops.walker, 0]) < self._step / 2
            y[at_exit] = exits[stops.walker[at_exit], 2:]
            np.maximum.at(exits[:, 0], stops.walker[at_exit], stops.time[at_exit])
        self._exits[person] = exits

        reached = ~np.isnan(y[:, 0])
        kept = reached & (stops.kind == _POINT)
        self._paths[person[stops.walker[kept]], stops.number[kept]] = y[kept]
        attended = reached & is_visit
        visitors = stops.walker[attended]
        state = np.hstack([exits[:, 2:], np.zeros((len(person), k * k))])
        walkers = walkers._replace(
            now=last_time,
            state=state,
            stops_passed=walkers.stops_passed + n_stops,
            next_point=next_point,
        )
        goes_on = (exits[:, 1] == 0) & (stops.kind[first_stop[1:] - 1] != _END)
        visited, visits = self._visit(
            walkers.take(visitors), stops.number[attended], stops.time[attended], y[attended]
        )
        # Whoever goes on has just made a visit, their last of the round.
        is_last = np.append(np.diff(visitors) != 0, True)[: len(visitors)]
        return visited.take(is_last & goes_on[visitors]), visits

    def _walk(self, table: Timetable, who: Starters, route: Route) -> tuple[Floats, Floats]:
        y = np.full((len(route.stop_time), self._dynamics.k), np.nan)
        exits = np.empty((len(who.time), self._dynamics.k + 2))
        gdcore.system_paths.walk(table, who, route, y, exits, self._n_threads)
        if not np.isfinite(exits).all():
            raise ValueError(
                "Y overflows before the horizon, or changes too fast to follow. Check a1 and the "
                "time unit."
            )
        return y, exits

    def _visit(
        self, walkers: _Walkers, visit: Integers, time: Floats, y: Floats
    ) -> tuple[_Walkers, _Visits]:
        """Measure the markers, and return the visitors as they are just afterwards."""
        study, person = self._study, walkers.person
        gauges = study.gauges.at(time, walkers.past)
        value = (gauges[:, :, :-2] * y[:, None, :]).sum(axis=2) + gauges[:, :, -2]
        if gauges[:, :, -1].any():
            value += np.sqrt(gauges[:, :, -1]) * self._normals(self._error_key, person, visit)
        if study.missing is not None:
            chance = special.ndtr(self._normals(self._error_key[::-1].copy(), person, visit))
            missing = study.missing[person]
            value[(chance < missing) | (missing == 1)] = np.nan
        if self._one_by_one:
            walkers = walkers._replace(
                past_times=np.column_stack([walkers.past_times, time]),
                past_values=np.concatenate([walkers.past_values, value[:, None]], axis=1),
            )
        covariates = study.covariates.at(person, visit, time, walkers.past)
        return walkers._replace(covariates=covariates), _Visits(person, time, value, covariates)

    def _normals(self, key: Any, person: Integers, visit: Integers) -> Floats:
        n_markers = self._study.gauges.n_markers
        number = (visit[:, None] * n_markers + np.arange(n_markers)).ravel().astype(float)
        normals = np.empty(len(number))
        people = np.repeat(person, n_markers).astype(float)
        gdcore.visits.draw_errors(key, people, number, normals, self._n_threads)
        return normals.reshape(len(person), n_markers)

    def _cohort(self) -> Cohort:
        study, names = self._study, list(self._study.covariates.columns)
        measurements = None
        if study.visits is not None:
            visits = _Visits._make(map(np.concatenate, zip(*self._visits, strict=True)))
            order = np.argsort(visits.person, kind="stable")
            measurements = Measurements(
                np.bincount(visits.person, minlength=study.n),
                visits.time[order],
                dict(zip(study.markers, visits.value[order].T, strict=True)),
                {n: visits.covariates[order, names.index(n)] for n in study.covariates.changing},
            )
        cause = self._exits[:, 1].astype(np.int64)
        keeps_paths = study.path_step is not None
        return Cohort(
            self._exits[:, 0].copy(),
            cause > 0,
            self._entry.copy() if study.report_entry else None,
            self._path_times if keeps_paths else None,
            plain(self._paths) if keeps_paths else None,
            plain(self._exits[:, 2:]) if keeps_paths else None,
            cause if self._dynamics.causes else None,
            measurements,
            dict(zip(names, self._initial.T, strict=True)),
        )
