"""Filtering a table of visits or of samples of a watched path, many subjects at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from gdsurv._memory import check_fits
from gdsurv._typing import Floats, Integers
from gdsurv.data._messages import name_rows, refuse_rows
from gdsurv.data._subjects import Subjects
from gdsurv.data._visits import Visits
from gdsurv.models._fokker_planck._accuracy import Accuracy, Refinement
from gdsurv.models._fokker_planck._densities import (
    Densities,
    LogDensity,
    Resolution,
    StandstillError,
    on_nodes,
)
from gdsurv.models._fokker_planck._grid import on_one_grid
from gdsurv.models._fokker_planck._process import (
    Process,
    Term,
    refuse_heaviest,
    refuse_value,
    unusable,
)
from gdsurv.models._fokker_planck._start import Start

_NODES_AT_ONCE = 1 << 15


@dataclass(frozen=True, eq=False)
class DensityStates:
    """Y at each row, in the order given, from that subject's data up to the row's time.

    Attributes
    ----------
    mean, variance : ndarray of shape (rows,)
    hazard : ndarray of shape (rows,)
        The mean of the individual hazard, per unit of time.
    log_likelihood : float
        Of the measurements, the watched path and the outcomes; without outcomes, of being alive
        at the last row.
    grid : ndarray of shape (points,), or None
    density : ndarray of shape (rows, points), or None
        If asked for. Each row integrates to one by ``np.trapezoid(density, grid)``.
    """

    mean: Floats
    variance: Floats
    hazard: Floats
    log_likelihood: float
    grid: Floats | None = None
    density: Floats | None = None

    def to_frame(self) -> pd.DataFrame:
        """Return a table with the same rows, and columns ``Y1``, ``Y1_sd`` and ``hazard``."""
        columns = {"Y1": self.mean, "Y1_sd": np.sqrt(self.variance), "hazard": self.hazard}
        return pd.DataFrame(columns)


class Readings(NamedTuple):
    """How the markers measure Y. They are the first columns of values; a watched X is the last."""

    noise_variance: Floats
    """(markers,)"""
    log_likelihood: Term | None


class Filter:
    """Takes everyone's first row at once, then everyone's second, and so on."""

    def __init__(
        self, process: Process, start: Start, readings: Readings, visits: Visits, subjects: Subjects
    ) -> None:
        self._process, self._start, self._readings = process, start, readings
        self._visits, self._subjects = visits, subjects
        self._owner = np.repeat(np.arange(len(subjects)), subjects.n_rows)
        self._summary = np.zeros((len(self._owner), 3))
        self._log_likelihood = np.zeros(len(subjects))
        self._at_exit = Densities.at_points(subjects.exit, 1).track
        self._x = None
        if process.watched_drift is not None:
            self._x = subjects.value[:, -1].copy()
            refuse_rows(
                np.isnan(self._x[visits.table_rows()]),
                "The watched column is missing",
                "Fill in or remove those rows.",
            )
            # Before the first sample, X is taken to have had that value.
            at_entry = np.flatnonzero(np.isnan(self._x))
            self._x[at_entry] = self._x[at_entry + 1]

    def run(self, accuracy: Accuracy, n_threads: int, *, densities: bool) -> DensityStates:
        """Filter everyone, and again more finely whoever's two latest passes disagree."""
        subjects, rows = self._subjects, self._visits.latest_rows()
        refinement = Refinement(subjects.first_row[:-1], accuracy.tolerance, least_mean=1.0)
        kept: list[tuple[Integers, Densities, Resolution]] = []
        for resolution in accuracy.passes(subjects.origin.min(), subjects.exit.max(), n_threads):
            pending = refinement.pending
            if densities:
                size = 16.0 * resolution.points * subjects.n_rows[pending].sum()
                check_fits(size, "The densities", "Filter fewer subjects at once.")
            n_batches = min(-(-len(pending) * resolution.points // _NODES_AT_ONCE), len(pending))
            try:
                for people in np.array_split(pending, n_batches):
                    self._follow(people, resolution, kept if densities else None)
            except StandstillError:
                if not resolution.is_optional:
                    raise
                break
            per_row = np.nan_to_num(self._log_likelihood / subjects.n_rows, neginf=0.0)
            refinement.add(np.column_stack([self._summary, per_row[self._owner]]))
            if not len(refinement.pending):
                break
        worst = np.isin(self._owner[rows], refinement.pending)
        accuracy.warn_of_gap(refinement.gap.max(), f"in {name_rows(worst)}")
        accuracy.warn_of_contact(self._at_exit)
        mean, variance, hazard = refinement.curves[rows, :3].T.copy()
        # A death where the hazard is zero is impossible at any resolution.
        total = (
            -np.inf if np.isneginf(self._log_likelihood).any() else refinement.curves[:, 3].sum()
        )
        gridded = _latest_densities(kept, rows, accuracy) if densities else (None, None)
        return DensityStates(mean, variance, hazard, float(total), *gridded)

    def _follow(
        self,
        people: Integers,
        resolution: Resolution,
        kept: list[tuple[Integers, Densities, Resolution]] | None,
    ) -> None:
        """Record a batch's states, log-likelihoods and tracks at exit."""
        subjects, process = self._subjects, self._process
        first, n_rows = subjects.first_row[people], subjects.n_rows[people]
        hazard = None if process.hazard.n_arrays > 1 else process.hazard
        state = self._start.on_mesh(hazard, subjects.origin[people[0]], resolution)[0 * people]
        state.track["time"] = subjects.origin[people]
        state.evolve(process, subjects.entry[people], resolution, self._held(first))
        state.track["log_mass"] = 0.0
        row_end = subjects.row_end
        for number in range(n_rows.max()):
            who = np.flatnonzero(n_rows > number)
            rows, part = first[who] + number, state[who]
            self._measure(part, rows, resolution)
            observed = part.mean_hazard(process.hazard, self._held(rows))
            self._summary[rows] = np.c_[part.track["mean"], part.track["variance"], observed]
            if kept is not None:
                kept.append((rows, part[np.arange(len(part))], resolution))
            if self._x is not None:
                self._watch(part, rows, np.flatnonzero(n_rows[who] > number + 1), resolution)
            part.evolve(process, row_end[rows], resolution, self._held(rows))
            state[who] = part
        at_exit = state.mean_hazard(process.hazard, self._held(first + n_rows - 1))
        deaths = np.where(subjects.event[people], np.log(at_exit), 0.0)
        self._log_likelihood[people] = state.track["log_mass"] + deaths
        self._at_exit[people] = state.track

    def _held(self, rows: Integers) -> Floats | None:
        return None if self._x is None else self._x[rows]

    def _measure(self, state: Densities, rows: Integers, resolution: Resolution) -> None:
        noise_variance, own = self._readings
        values = self._subjects.value[rows, : len(noise_variance)]
        if own is not None:
            times = self._subjects.row_time[rows]

            def likelihood(who: Integers, y: Floats) -> Floats:
                logs = on_nodes(own, times[who], y, *values[who].T)
                return self._checked(logs, own.name, state, who, y, resolution)

            seen = np.flatnonzero(~np.isnan(values).all(axis=1))
            self._weigh(state, rows, seen, likelihood, resolution)
            return
        for value, variance in zip(values.T, noise_variance, strict=True):
            seen = np.flatnonzero(~np.isnan(value))
            if variance > 0:
                self._weigh(state, rows, seen, _normal(value, variance), resolution)
            elif len(seen):
                prior = state[seen]
                logs = prior.log_density(value[seen, None], resolution)[:, 0]
                self._refuse_impossible(rows[seen], np.where(prior.is_point, -np.inf, logs))
                known = Densities.at_points(value[seen], resolution.points)
                for name in ("time", "low_contact", "high_contact"):
                    known.track[name] = prior.track[name]
                known.track["log_mass"] = prior.track["log_mass"] + logs
                state[seen] = known

    def _watch(
        self, state: Densities, rows: Integers, continuing: Integers, resolution: Resolution
    ) -> None:
        """Weigh by X's next increment, which is normal given Y at its start."""
        drift, diffusion = self._process.watched_drift, self._process.watched_diffusion
        assert drift is not None
        assert diffusion is not None
        assert self._x is not None
        times, x = self._subjects.row_time[rows], self._x[rows]
        later = np.minimum(rows + 1, len(self._x) - 1)
        span, rise = self._subjects.row_time[later] - times, self._x[later] - x
        continuing = continuing[~np.isnan(self._subjects.value[rows[continuing], -1])]
        self._refuse(
            rows[continuing][(span[continuing] == 0) & (rise[continuing] != 0)],
            "The watched column has two values at one time",
            "Keep one of them.",
        )
        continuing = continuing[span[continuing] > 0]
        if not len(continuing):
            return
        noise = np.ones(len(rows))
        noise[continuing] = on_nodes(diffusion, times[continuing], x[continuing, None])[:, 0]
        for row in np.flatnonzero(unusable(noise, diffusion.name) | (noise == 0)):
            raise ValueError(
                f"watched_diffusion is {noise[row]:g} at time {times[row]:g} and x = {x[row]:g}. "
                "It must be finite and not zero."
            )
        variance = noise**2 * span

        def likelihood(who: Integers, y: Floats) -> Floats:
            error = rise[who, None] - on_nodes(drift, times[who], y, x[who]) * span[who, None]
            logs = -0.5 * (error**2 / variance[who, None] + np.log(2 * np.pi * variance[who, None]))
            return self._checked(logs, drift.name, state, who, y, resolution)

        self._weigh(state, rows, continuing, likelihood, resolution)

    @staticmethod
    def _checked(
        logs: Floats, name: str, state: Densities, who: Integers, y: Floats, resolution: Resolution
    ) -> Floats:
        """Refuse a log-likelihood that is NaN or infinite where the state has mass."""
        bad = ~(logs < np.inf)
        for row in np.flatnonzero(bad.any(axis=1)):
            prior, time = state[who[[row]]], state.track["time"][who[row]]
            if prior.is_point[0]:
                refuse_value(name, logs[row, 0], time, y[row, 0])
            mass = np.exp(prior.log_density(y[[row]], resolution)[0]) * np.gradient(y[row])
            if mass[bad[row]].sum() > 1e-10:
                refuse_heaviest(name, np.where(bad[row], logs[row], 0.0), time, y[row], mass)
        return np.where(bad, -np.inf, logs)

    def _weigh(
        self,
        state: Densities,
        rows: Integers,
        chosen: Integers,
        likelihood: LogDensity,
        resolution: Resolution,
    ) -> None:
        """Multiply the chosen densities by a likelihood, and fit their meshes to the product."""
        points, spread = chosen[state.is_point[chosen]], chosen[~state.is_point[chosen]]
        if len(points):
            logs = likelihood(points, state.nodes[points, :1])[:, 0]
            self._refuse_impossible(rows[points], logs)
            state.track["log_mass"][points] += logs
        if not len(spread):
            return
        prior = state[spread]

        def product(who: Integers, y: Floats) -> Floats:
            return prior[who].log_density(y, resolution) + likelihood(spread[who], y)

        def hazard(who: Integers, y: Floats) -> Floats:
            held = self._held(rows[spread[who]])
            return on_nodes(self._process.hazard, prior.track["time"][who], y, held)

        posterior = prior.refitted(product, hazard, resolution)
        self._refuse_impossible(rows[spread], posterior.track["log_mass"])
        posterior.track["log_mass"] += prior.track["log_mass"]
        for name in ("low_contact", "high_contact"):
            posterior.track[name] = np.maximum(posterior.track[name], prior.track[name])
        state[spread] = posterior

    def _refuse_impossible(self, rows: Integers, logs: Floats) -> None:
        self._refuse(
            rows[~np.isfinite(logs)],
            "The model makes the measurement impossible, or has no room for error,",
            "Check the units and the domain, or allow more measurement noise.",
        )

    def _refuse(self, rows: Integers, fault: str, remedy: str) -> None:
        if len(rows):
            refuse_rows(np.isin(self._visits.table_rows(), rows), fault, remedy)


def _normal(values: Floats, variance: float) -> Callable[[Integers, Floats], Floats]:
    def likelihood(who: Integers, y: Floats) -> Floats:
        squares = (y - values[who, None]) ** 2
        return np.asarray(-0.5 * (squares / variance + np.log(2 * np.pi * variance)))

    return likelihood


def _latest_densities(
    kept: list[tuple[Integers, Densities, Resolution]], wanted: Integers, accuracy: Accuracy
) -> tuple[Floats, Floats]:
    """Put the wanted rows on one grid, each from the last pass that made it."""
    missing = np.zeros(1 + max(rows.max() for rows, _, _ in kept), dtype=bool)
    missing[wanted] = True
    groups, order = [], []
    for rows, densities, resolution in reversed(kept):
        if (needed := missing[rows]).any():
            groups.append((densities[needed], resolution))
            order.append(rows[needed])
            missing[rows] = False
    grid, density = on_one_grid(groups, accuracy)
    position = np.empty(len(missing), dtype=np.int64)
    position[np.concatenate(order)] = np.arange(len(density))
    return grid, density[position[wanted]]
