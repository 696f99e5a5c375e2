"""Working families as the arrays that the general kernels read."""

from __future__ import annotations

import itertools
import math

import numpy as np

from gdcore.layout import System, Timetable
from gdsurv._typing import Floats, Numbers
from gdsurv.estimators._system._structure import GROWTH, PROCESS, Families, Structure
from gdsurv.estimators._system._units import SystemUnits
from gdsurv.models._validity import hazard_coefficients


class Tables:
    """Cuts time at every knot, so that each trend is a straight line within each piece."""

    def __init__(self, units: SystemUnits, step: float | None) -> None:
        self._units, self._structure = units, units.structure
        self.step = 0.0 if step is None else step / units.time
        trends = {name: self._structure.trend(name) for name in (*PROCESS, "hazard")}
        knots = np.unique([knot for trend in trends.values() for knot in trend.knots])
        self.knots = units.clock(knots)
        ends = knots if len(knots) else np.array([units.time_centre])
        edges = np.concatenate([[ends[0] - units.time], knots, [ends[-1] + units.time]])
        centres, reach = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 4
        # A grid point at a knot belongs to the later piece, whatever the rounding.
        ends = np.append(self.knots - 1e-6 * self.step, np.inf)
        self._pieces = np.column_stack([ends, units.clock(centres), np.ones(len(ends))])
        self._lines: dict[str, Floats] = {}
        for name, trend in trends.items():
            rise = trend.weights(centres + reach) - trend.weights(centres - reach)
            slope = rise * (units.time / (2 * reach))[:, None]
            terms = [trend.weights(centres), slope][: 1 + (trend.kind in ("line", "segments"))]
            self._lines[name] = np.stack(terms, axis=1)

        structure, k = self._structure, self._structure.k
        n_terms = {name: lines.shape[1] for name, lines in self._lines.items()}
        self._shapes = shapes = [
            (len(ends), max(n_terms["a0"], n_terms["a1"], 2 * n_terms["b"] - 1), k + 2 * k * k),
            (len(ends), structure.n_causes, n_terms["hazard"], 1 + k + k * k),
            (structure.n_causes, len(GROWTH)),
            (k + k * k,),
            (len(structure.markers), k + 2),
            (len(structure.covariates), structure.n_causes + 2 * k),
        ]
        """Of `System.parameters`."""
        edges_in_row = [0, *itertools.accumulate(map(math.prod, shapes))]
        self._places = list(itertools.starmap(slice, itertools.pairwise(edges_in_row)))

    def flat(self, working: Families) -> Numbers:
        """Return all strata's `System.parameters` end to end, with a column for each point."""
        k, lead = self._structure.k, working["a0"].shape[:2]
        a1, b = (self._polynomial(name, working[name])[:, :, 0] for name in ("a1", "b"))
        pull = self._units.pull_at_centre(working["a1"])
        # a0's own values are net of the a1 at its nodes; a1 may change between those.
        a0 = self._polynomial("a0", working["a0"] - self._units.a1_for_a0 @ pull * self._moves)
        process = np.zeros((*lead, *self._shapes[0]), dtype=a0.dtype)
        process[..., : a0.shape[4], :k] = a0[:, :, 0]
        if self._moves:
            process[..., : a1.shape[3], :k] += self._polynomial("a1", pull)[:, :, 0]
        process[..., : a1.shape[3], k : k + k * k] = a1.reshape(*a1.shape[:4], -1)
        for i, j in np.ndindex(b.shape[3], b.shape[3]):
            product = b[:, :, :, i] @ np.swapaxes(b[:, :, :, j], -1, -2)
            process[..., i + j, k + k * k :] += product.reshape(*b.shape[:3], -1)

        mu0, mu1, mu2 = hazard_coefficients(self._polynomial("hazard", working["hazard"]))
        hazard = np.concatenate([mu0[..., None], mu1, mu2.reshape(*mu0.shape, -1)], axis=-1)
        gauges = [
            working["loading"],
            *(working[n][..., None] for n in ("offset", "noise_variance")),
        ]
        arrays = [
            process,
            np.swapaxes(hazard, 2, 3),
            np.concatenate([working[name] for name in GROWTH], axis=-1),
            working["m0"],
            working["gamma0"],
            np.concatenate(gauges, axis=-1),
            effects_of(working, self._structure),
        ]
        rows = np.concatenate([array.reshape(*lead, array[0, 0].size) for array in arrays], axis=2)
        return rows.reshape(lead[0], -1).T

    def systems(self, flat: Floats) -> list[System]:
        """Return each stratum's system, from one point of `flat`."""
        structure, systems = self._structure, []
        for row in np.ascontiguousarray(flat).reshape(structure.n_strata, -1):
            process, hazard, growth, *rest = (
                row[at].reshape(shape) for at, shape in zip(self._places, self._shapes, strict=True)
            )
            table = Timetable(
                structure.k,
                self._pieces,
                process,
                hazard,
                growth,
                has_age_factor=structure.is_reported("theta"),
                has_gompertz=structure.is_reported("gompertz_level"),
                step=self.step,
            )
            systems.append(System(table, *rest))
        return systems

    @property
    def _moves(self) -> bool:
        """Whether a1 changes in a way that a0's own nodes do not follow."""
        return (
            self._structure.trend("a1") != self._structure.trend("a0")
            and "a1" in self._structure.trends
        )

    def _polynomial(self, name: str, values: Numbers) -> Numbers:
        """Turn (points, strata, causes, nodes, ...) into (..., causes, pieces, terms, ...)."""
        lines = self._lines[name]
        if lines.size == 1:
            return values[:, :, :, None]
        flat = lines.reshape(-1, lines.shape[2]) @ values.reshape(*values.shape[:4], -1)
        return flat.reshape(*values.shape[:3], *lines.shape[:2], *values.shape[4:])


def effects_of(working: Families, structure: Structure) -> Numbers:
    """Return `System.effects`, with leading axes (points, strata)."""
    k, n_causes, acting = structure.k, structure.n_causes, structure.acting
    shape = (*working["a0"].shape[:2], len(structure.covariates), n_causes + 2 * k)
    effects = np.zeros(shape, dtype=working["a0"].dtype)
    effects[:, :, acting["coef"], :n_causes] = np.swapaxes(working["coef"][:, :, :, 0], -1, -2)
    effects[:, :, acting["drift_coef"], n_causes:-k] = working["drift_coef"][:, :, 0, 0]
    effects[:, :, acting["start_coef"], -k:] = working["start_coef"][:, :, 0, 0]
    return effects
