"""Densities on their own meshes: fitting a mesh to a function, and stepping through time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

import gdcore
from gdsurv._typing import Flags, Floats, Integers
from gdsurv.models._fokker_planck._process import (
    STATE_THE_DOMAIN,
    Process,
    Term,
    refuse_heaviest,
    shared_time,
    unusable,
)

_TRACK = np.dtype([(name, float) for name in gdcore.density_steps.FIELDS])
_QUARTERS = np.linspace(0, 1, 5)[:, None]
# The first and last stages lie just inside the step, so a jump at a requested time costs nothing.
_INWARDS = np.array([1e-14, 0, 0, 0, -1e-14])[:, None]
_SAME_TIME = 5e-15
_MOST_REFITS = 60
_MOST_CRAWLING = 500
_MOST_STEPS = 100_000
_MOST_WORK = 20_000_000
"""Steps times points."""
_NODES_PER_THREAD = 4096

LogDensity = Callable[[Integers, Floats], Floats]
"""Gets the numbers of some rows and their nodes."""


class StandstillError(ValueError):
    """The steps have become too short to arrive."""


@dataclass(frozen=True)
class Resolution:
    """How finely one pass solves."""

    points: int
    depth: float
    """Tails are kept down to exp(-depth)."""
    walls: tuple[float, float]
    tolerance: float = 0.0
    """Of one step."""
    longest: float = 0.0
    shortest: float = 0.0
    order: int = 3
    is_optional: bool = False
    """Whether earlier passes give an answer if this one is given up."""
    n_threads: int = 1

    @cached_property
    def rules(self) -> Floats:
        """As the kernels read them."""
        limits = (self.depth, self.tolerance, self.longest, self.shortest, self.order)
        return np.array([*self.walls, *limits], dtype=float)

    @property
    def spare_steps(self) -> int:
        """How many steps error control may add to those that the stops and `longest` need."""
        return _MOST_WORK // self.points if self.is_optional else _MOST_STEPS

    def scratch(self, n_rows: int, points: int) -> Floats:
        """Return working memory, with a row for each thread worth starting."""
        threads = max(1, min(self.n_threads, n_rows, n_rows * points // _NODES_PER_THREAD))
        return np.empty((threads, gdcore.density_steps.SCRATCH_ROWS * points))


class Densities:
    """Rows of masses that sum to one, each with its nodes, its clock and the log of its total."""

    def __init__(self, nodes: Floats, mass: Floats, tracks: Floats) -> None:
        self.nodes, self.mass, self.tracks = nodes, mass, tracks
        self.track: NDArray[Any] = tracks.view(_TRACK)[:, 0]
        """A view of `tracks` with named fields."""
        self._extra_steps = 0.0
        self._stages, self._scratch = np.empty((4, 5, 0, 0)), np.empty((0, 0))

    @classmethod
    def at_points(cls, values: Floats, points: int) -> Densities:
        """Return point masses."""
        nodes = np.repeat(values[:, None], points, axis=1)
        tracks = np.zeros((len(values), len(gdcore.density_steps.FIELDS)))
        result = cls(nodes, np.full(nodes.shape, 1 / points), tracks)
        for name in ("low", "high", "mean"):
            result.track[name] = values
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return Densities, (self.nodes, self.mass, self.tracks)

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, rows: Integers | Flags) -> Densities:
        return Densities(self.nodes[rows], self.mass[rows], self.tracks[rows])

    def __setitem__(self, rows: Integers | Flags | slice, other: Densities) -> None:
        self.nodes[rows], self.mass[rows], self.tracks[rows] = other.nodes, other.mass, other.tracks

    @property
    def is_point(self) -> Flags:
        """Which rows are point masses."""
        return np.asarray(self.track["low"] == self.track["high"])

    def log_density(self, at: Floats, resolution: Resolution) -> Floats:
        """Interpolate at increasing points: one row of them, or a row for each density."""
        result = np.empty((len(self), at.shape[1]))
        scratch = resolution.scratch(*self.nodes.shape)
        gdcore.density_steps.interpolate(
            resolution.rules, self.tracks, self.nodes, self.mass, at, result, scratch
        )
        return result

    def mean_hazard(self, hazard: Term, x: Floats | None = None) -> Floats:
        """Return the observed hazard of each row at its own time."""
        values, means = on_nodes(hazard, self.track["time"], self.nodes, x), np.empty(len(self))
        gdcore.density_steps.mean_hazard(values, self.mass, means)
        for row in np.isnan(means).nonzero()[0]:
            time = self.track["time"][row]
            refuse_heaviest("hazard", values[row], time, self.nodes[row], self.mass[row])
        return means

    def refitted(
        self, log_density: LogDensity, hazard: LogDensity, resolution: Resolution
    ) -> Densities:
        """Return the densities that a function describes, starting the search from these meshes.

        Each one's `log_mass` is the log of the function's integral.
        """
        n, points = len(self), resolution.points
        result = Densities(np.empty((n, points)), np.empty((n, points)), self.tracks.copy())
        rows, trial = np.arange(n), Densities(self.nodes, self.mass.copy(), self.tracks.copy())
        for attempt in range(_MOST_REFITS + 1):
            better, ends = np.empty((len(rows), points)), np.empty((len(rows), 2))
            fits = np.empty(len(rows), dtype=bool)
            gdcore.density_steps.refit(
                resolution.rules,
                trial.tracks,
                trial.nodes,
                log_density(rows, trial.nodes),
                hazard(rows, trial.nodes),
                trial.mass,
                better,
                ends,
                fits.view(np.uint8),
                resolution.scratch(len(rows), max(points, trial.nodes.shape[1])),
            )
            done = (fits | (attempt == _MOST_REFITS)) & (trial.nodes.shape[1] == points)
            if done.any():
                result[rows[done]] = trial[done]
            if done.all():
                break
            rows, better = rows[~done], better[~done]
            trial = Densities(better, np.empty_like(better), trial.tracks[~done])
            trial.track["low"], trial.track["high"] = ends[~done].T
        return result

    def evolve(
        self, process: Process, stops: Any, resolution: Resolution, x: Floats | None = None
    ) -> None:
        """Advance each row to its stop, with any watched value held."""
        if len(process.breaks):
            breaks, time = np.append(process.breaks, np.inf), self.track["time"]
            while True:
                # A break within rounding of another stop is that stop.
                ahead = breaks[np.searchsorted(breaks, time + _SAME_TIME * abs(time), side="right")]
                if not (is_due := ahead < stops - _SAME_TIME * abs(stops)).any():
                    break
                self._reach(process, np.where(is_due, ahead, stops), resolution, x)
        self._reach(process, stops, resolution, x)

    def _reach(
        self, process: Process, stops: Any, resolution: Resolution, x: Floats | None
    ) -> None:
        track, shortest = self.track, resolution.shortest
        time, stop, step = track["time"], track["stop"], track["step"]
        stop[:] = stops
        step[step == 0] = resolution.longest
        left = stop - time
        self._extra_steps -= 2 + 2 * float(left.max()) / resolution.longest
        inwards, n_crawling = _INWARDS * np.maximum(stop, -time), 0
        # Nearer than this to a pole at the start, the shortest step would give it too much weight.
        np.maximum(inwards[0], 0.01 * np.minimum(shortest, left), out=inwards[0])
        while len(rows := (time < stop).nonzero()[0]):
            self._step(process, rows, time + inwards, resolution, x)
            self._extra_steps += 1
            slowest = rows[step[rows].argmin()]
            n_crawling = n_crawling + 1 if step[slowest] < shortest else 0
            if n_crawling > _MOST_CRAWLING or self._extra_steps > resolution.spare_steps:
                self._refuse_standstill(slowest)

    def _step(
        self,
        process: Process,
        rows: Integers,
        clock: Floats,
        resolution: Resolution,
        x: Floats | None,
    ) -> None:
        """Try one step for some rows. `clock`, of shape (stages, all rows), is at its start."""
        track, kernel, rules = self.track, gdcore.density_steps, resolution.rules
        points, (drift, diffusion, hazard) = self.nodes.shape[1], process.terms
        if self._stages.shape[2] != len(rows):
            self._stages = np.empty((4, 5, len(rows), points))
            self._scratch = resolution.scratch(len(rows), points)
        stages, scratch = self._stages, self._scratch
        # A slice costs far less than a list of rows.
        own = slice(None) if len(rows) == len(track) else rows
        stages[0, 0], clock = self.nodes[own], clock[:, own]
        flat = stages.reshape(4, 5, -1)
        nodes, a, b, mu = flat[0], flat[1], flat[2], flat[3]
        nodes.setflags(write=False)
        held = None if x is None else x[own].repeat(points)
        t, y = shared_time(clock[0]), nodes[0]
        a[0], b[0], mu[0] = drift(t, y, held), diffusion(t, y, held), hazard(t, y, held)
        kernel.plan(rules, rows, self.tracks, self.mass, stages, scratch)
        clock += _QUARTERS * track["span"][own]
        times = clock[:, 0] if len(rows) == 1 else [shared_time(stage) for stage in clock]
        if np.count_nonzero(track["carried"][own]):
            for stage, quarter in enumerate((0, 2, 2, 4)):
                if stage:
                    a[stage] = drift(times[quarter], nodes[stage], held)
                kernel.carry(rules, rows, self.tracks, self.mass, stages, stage, len(scratch))
        for k in range(1, 5):
            t, y = times[k], nodes[k]
            a[k], b[k], mu[k] = drift(t, y, held), diffusion(t, y, held), hazard(t, y, held)
        kernel.advance(rules, rows, self.tracks, self.nodes, self.mass, stages, scratch)
        if np.count_nonzero(track["faulty"]):
            self._refuse_stage(process, rows, stages, clock)

    def _refuse_stage(
        self, process: Process, rows: Integers, stages: Floats, clock: Floats
    ) -> None:
        slot = np.flatnonzero(self.track["faulty"][rows])[0]
        stage = int(self.track["faulty"][rows[slot]]) - 1
        y, *values = stages[:, stage, slot]
        time = clock[stage, slot] if stage else self.track["time"][rows[slot]]
        for term, value in zip(process.terms, values, strict=True):
            if unusable(value, term.name).any():
                refuse_heaviest(term.name, value, time, y, self.mass[rows[slot]])

    def _refuse_standstill(self, row: int) -> None:
        track = self.track[row]
        raise StandstillError(
            f"The density changes too fast to follow past time {track['time']:g}, where Y has mean "
            f"{track['mean']:g} and variance {track['variance']:g}. Check the units, and that Y "
            f"does not explode. {STATE_THE_DOMAIN}"
        )


def on_nodes(term: Term, times: Floats, nodes: Floats, *by_row: Floats | None) -> Floats:
    """Evaluate a function on rows of nodes. Each row has its own time and further arguments."""
    further = [None if values is None else values.repeat(nodes.shape[1]) for values in by_row]
    result = np.empty(nodes.shape)
    result.ravel()[:] = term(shared_time(times), nodes.flatten(), *further)
    return result
