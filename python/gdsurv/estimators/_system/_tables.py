"""Working families as the arrays that the general kernels read."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gdcore.layout import System, Timetable
from gdsurv._typing import Floats, Numbers
from gdsurv.estimators._system._structure import GROWTH, PROCESS, WORKING, Families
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

    def flat(self, working: Families) -> Numbers:
        """Return all strata's `System.parameters` end to end, with a column for each point."""
        rows = [
            array.reshape(*array.shape[:2], array[0, 0].size) for array in self._arrays(working)
        ]
        return np.concatenate(rows, axis=2).reshape(len(rows[0]), -1).T

    def _arrays(self, working: Families) -> list[Numbers]:
        """Return `System.parameters`, each with leading axes (points, strata)."""
        structure, k = self._structure, self._structure.k
        lead = working["a0"].shape[:2]
        dtype = working["a0"].dtype
        a1, b = (self._polynomial(name, working[name])[:, :, 0] for name in ("a1", "b"))
        pull = self._units.pull_at_centre(working["a1"])
        # a0's own values are net of the a1 at its nodes; a1 may change between those.
        a0 = self._polynomial("a0", working["a0"] - self._units.a1_for_a0 @ pull * self._moves)
        n_terms = max(a0.shape[4], a1.shape[3], 2 * b.shape[3] - 1)
        process = np.zeros((*lead, len(self._pieces), n_terms, k + 2 * k * k), dtype=dtype)
        process[..., : a0.shape[4], :k] = a0[:, :, 0]
        if self._moves:
            process[..., : a1.shape[3], :k] += self._polynomial("a1", pull)[:, :, 0]
        process[..., : a1.shape[3], k : k + k * k] = a1.reshape(*a1.shape[:4], -1)
        for i, j in np.ndindex(b.shape[3], b.shape[3]):
            product = b[:, :, :, i] @ np.swapaxes(b[:, :, :, j], -1, -2)
            process[..., i + j, k + k * k :] += product.reshape(*b.shape[:3], -1)

        mu0, mu1, mu2 = hazard_coefficients(self._polynomial("hazard", working["hazard"]))
        hazard = np.concatenate([mu0[..., None], mu1, mu2.reshape(*mu0.shape, -1)], axis=-1)
        start = [working[name].reshape(*lead, -1) for name in ("m0", "gamma0")]
        gauges = [
            working["loading"],
            *(working[n][..., None] for n in ("offset", "noise_variance")),
        ]
        n_causes, acting = structure.n_causes, structure.acting
        effects = np.zeros((*lead, len(structure.covariates), n_causes + 2 * k), dtype=dtype)
        effects[:, :, acting["coef"], :n_causes] = np.swapaxes(working["coef"][:, :, :, 0], -1, -2)
        effects[:, :, acting["drift_coef"], n_causes:-k] = working["drift_coef"][:, :, 0, 0]
        effects[:, :, acting["start_coef"], -k:] = working["start_coef"][:, :, 0, 0]
        return [
            process,
            np.swapaxes(hazard, 2, 3),
            np.concatenate([working[name] for name in GROWTH], axis=-1),
            np.concatenate(start, axis=-1),
            np.concatenate(gauges, axis=-1)[:, :, 0, 0],
            effects,
        ]

    def systems(self, flat: Floats) -> list[System]:
        """Return each stratum's system, from one point of `flat`."""
        structure, systems = self._structure, []
        for row in np.ascontiguousarray(flat).reshape(structure.n_strata, -1):
            process, hazard, growth, *rest = (row[at].reshape(shape) for at, shape in self._places)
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

    @cached_property
    def _places(self) -> list[tuple[slice, tuple[int, ...]]]:
        """Where each of `System.parameters` lies in a stratum's part of `flat`, and its shape."""
        zeros = {name: np.zeros((1, *self._structure.working_shape(name))) for name in WORKING}
        arrays = [array[0, 0] for array in self._arrays(zeros)]
        ends = np.cumsum([array.size for array in arrays]).tolist()
        return [(slice(end - a.size, end), a.shape) for end, a in zip(ends, arrays, strict=True)]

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
