"""The likelihood of many people who are never measured, from that of a few stand-ins.

Those with equal covariates share one hazard, so their likelihood sums two functions of time: the
log hazard at events, and the cumulative hazard at entries and exits. Interpolating each within
panels turns its sum into a weighted one over the nodes, and a stand-in exits at each node.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gdcore.layout import System
from gdsurv._typing import Flags, Floats, Integers
from gdsurv.data._subjects import Subjects, never_measured
from gdsurv.models._polynomials import chebyshev_rule
from gdsurv.models._system import SystemLikelihood

_TERMS = 24
# None is at a panel's end, where the hazard may jump.
_NODES, _TO_SERIES = chebyshev_rule(_TERMS)
# For the last terms of each derivative's series. The sums' errors are a hundredth of this.
_TOLERANCE = 1e-8
_PANELS = (1, 3, 9, 27, 81)
# People for each stand-in, below which an attempt that may fail is not worth making.
_LEAST_SAVING = 6
_FEW_GROUPS = 16


class _Cells(NamedTuple):
    """The pairs of a group and a panel that hold any times."""

    group: Integers
    mass: Floats
    times: Floats
    weights: Floats
    """This and `times` have shape (cells, nodes)."""


class _StandIns(NamedTuple):
    likelihood: SystemLikelihood
    cells: _Cells


class Condensed:
    """Tries ever finer panels, and takes the first on which every derivative is smooth."""

    def __init__(self, subjects: Subjects, knots: Floats, n_threads: int) -> None:
        """Take subjects in working units, and the times at which coefficients change formula."""
        self._subjects, self._knots, self._n_threads = subjects, knots, n_threads
        self._stand_ins: dict[int, _StandIns] = {}
        self._group = np.zeros(len(subjects), dtype=np.int64)
        for column in subjects.covariates.T:
            self._group = pd.factorize(self._group * len(column) + pd.factorize(column)[0])[0]
        self._covariates = subjects.covariates[np.unique(self._group, return_index=True)[1]]
        room = len(subjects) / (_LEAST_SAVING * 2 * _TERMS * len(self._covariates))
        self._panels = [n for n in _PANELS if n + len(knots) <= room]

    @property
    def pays(self) -> bool:
        """Whether the groups are few enough for any panels to be tried."""
        return bool(self._panels)

    @property
    def is_small(self) -> bool:
        """Whether it costs about as little as a pilot, and has finer panels to fall back on."""
        return len(self._covariates) <= _FEW_GROUPS and len(self._panels) > 1

    @staticmethod
    def suits(subjects: Subjects) -> bool:
        """Say whether nothing but covariates tells their hazards apart."""
        return (
            len(subjects) > 0
            and subjects.has_one_row_each
            and subjects.row_covariates is None
            and subjects.cause.max() == 1
            and np.ptp(subjects.origin) == 0
            and not subjects.n_measured.any()
        )

    def __call__(self, system: System, most_steps: float) -> Floats | None:
        """Return what `SystemLikelihood` does, or None if that must be asked."""
        for n_panels in self._panels:
            if n_panels not in self._stand_ins:
                self._stand_ins[n_panels] = self._build(n_panels)
            likelihood, cells = self._stand_ins[n_panels]
            value = likelihood(system, most_steps, gradient=False)
            if not np.isfinite(value).all():
                return None
            scores = likelihood.scores(system)
            by_cell = scores[:, _in_use(system)].reshape(*cells.times.shape, -1)
            error = cells.mass @ np.abs(_TO_SERIES[-2:] @ by_cell).sum(axis=1)
            if (error <= _TOLERANCE * cells.mass @ np.abs(by_cell).mean(axis=1)).all():
                return np.append(value, cells.weights.ravel() @ scores)
        return None

    def _build(self, n_panels: int) -> _StandIns:
        s, group = self._subjects, self._group
        events = self._cells(n_panels, group[s.event], s.exit[s.event], s.weight[s.event])
        ends = self._cells(
            n_panels, np.tile(group, 2), np.append(s.exit, s.entry), np.append(s.weight, -s.weight)
        )
        cells = _Cells._make(map(np.concatenate, zip(events, ends, strict=True)))
        exits = cells.times.ravel()
        is_event = np.arange(len(exits)) < events.times.size
        # An event at entry has no cumulative hazard, and leaves only the log hazard.
        stand_ins = never_measured(
            is_event.astype(np.int64),
            np.where(is_event, exits, s.entry.min()),
            exits,
            self._covariates[np.repeat(cells.group, _TERMS)],
            cells.weights.ravel(),
        )
        stand_ins = replace(
            stand_ins,
            origin=np.full(len(exits), s.origin[0]),
            value=np.full((len(exits), s.value.shape[1]), np.nan),
        )
        return _StandIns(SystemLikelihood(stand_ins, 0.0, self._n_threads), cells)

    def _cells(self, n_panels: int, group: Integers, times: Floats, weight: Floats) -> _Cells:
        low, high = times.min(), times.max()
        # A knot at the very start gets a panel of no width, since a time there belongs before it.
        knots = self._knots[(low <= self._knots) & (self._knots < high)]
        edges = np.sort(np.append(np.linspace(low, high, n_panels + 1), knots))
        cell, codes = pd.factorize(group * len(edges) + np.searchsorted(edges[1:-1], times))
        group, panel = np.divmod(codes, len(edges))
        start, half = edges[panel], np.diff(edges)[panel] / 2
        at = (times - start[cell]) / np.maximum(half, np.finfo(float).tiny)[cell] - 1
        sums, now, before = [], weight, weight * at
        for _ in range(_TERMS):
            sums.append(np.bincount(cell, now))
            now, before = 2 * at * now - before, now
        nodes = start[:, None] + half[:, None] * (_NODES + 1)
        weights = np.column_stack(sums) @ _TO_SERIES
        return _Cells(group, np.bincount(cell, np.abs(weight)).astype(float), nodes, weights)


def _in_use(system: System) -> Flags:
    """Flag the parameters. The kernel's derivatives by growth that the model lacks mean nothing."""
    table = system.timetable
    growth = np.array([table.has_age_factor, table.has_gompertz, table.has_gompertz])
    flags = (np.broadcast_to(a is not table.growth or growth, a.shape) for a in system.parameters)
    return np.concatenate(list(flags), axis=None)
