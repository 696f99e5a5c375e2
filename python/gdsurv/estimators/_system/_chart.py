"""Coordinates for the general model's free parameters, in which every point is a valid model.

Fixed values are kept exactly. Bounds are not: the search holds any that it crosses.
Everything here also works on complex numbers.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gdsurv._typing import Floats, Integers, Numbers
from gdsurv.estimators._system._conventions import hazard_index, held_values
from gdsurv.estimators._system._orientation import Orientation
from gdsurv.estimators._system._semidefinite import Semidefinite
from gdsurv.estimators._system._structure import Families
from gdsurv.estimators._system._units import SystemUnits
from gdsurv.inference._constraints import Constraints
from gdsurv.models._dynamics import HAZARD
from gdsurv.models._validity import hazard_matrix

_SQUARES = ("noise_variance", "gompertz_level")
_FACTORED = ("gamma0", *HAZARD)


class SystemScales(NamedTuple):
    """What sets the size of the coordinates, in working units."""

    hazard: Floats
    """(causes,) The typical hazard."""
    fastest: float
    """The limit on exponential growth, which keeps the search from spikes."""
    least_noise: Floats
    """(markers,) Likewise."""
    sizes: Mapping[str, float]
    """The typical size of any family that is not of order one."""
    a1_range: tuple[float, float] = (-np.inf, np.inf)


class SystemChart:
    """Maps coordinates to working families and back."""

    def __init__(self, constraints: Constraints, units: SystemUnits, scales: SystemScales) -> None:
        self._units, self._scales = units, scales
        self._structure = structure = units.structure
        self._fixed, n = constraints.fixed, len(constraints.names)
        self.free = np.flatnonzero(~self._fixed)
        self._held = np.where(self._fixed, constraints.lower, 0.0)
        self._size = np.ones(n)
        for family, size in scales.sizes.items():
            self._size[structure.members(family)] = size
        self._solve_linear()

        index = structure.index
        self._starts = [
            self._semidefinite(at, held_values(constraints, at), "gamma0")
            for at in index["gamma0"][:, 0]
        ]
        hazards = hazard_index(structure)
        values = held_values(constraints, hazards) * hazard_matrix(
            1.0, np.ones(structure.k), np.ones((structure.k,) * 2)
        )
        self._hazards = {
            place: self._semidefinite(hazards[place], values[place], "hazard")
            for place in np.ndindex(hazards.shape[:2])
        }
        # Centring mixes mu2 into mu1 and both into mu0, so it cannot keep those two as given.
        dead = (values == 0).all(axis=(2, 4))[:, :, None, :]
        in_last_row = (hazards[..., -1, :] >= 0) & ~np.isnan(values[..., -1, :]) & ~dead
        trending = [family in structure.trends for family in HAZARD]
        self._is_centred = ~(in_last_row.any(axis=(2, 3)) | dead[:, :, 0, -1]) & (
            trending == sorted(trending, reverse=True)
        )
        # Uncentred, a variable far from zero acts on the hazard through a long lever.
        lever = np.append(np.hypot(1.0, units.y_centre / units.y_scale), 1.0)
        levers = np.where(self._is_centred[..., None, None], 1.0, np.outer(lever, lever))
        self._hazard_size = (scales.hazard[:, None, None] / levers)[:, :, None]
        self.orientation = Orientation(structure, constraints)

        factored = [part for part, _ in (*self._starts, *self._hazards.values())]
        folds = structure.members(*_SQUARES)
        folds[np.concatenate([part.folds for part in factored])] = True
        spreads = structure.members("noise_variance")
        spreads[np.concatenate([part.roots for part, _ in self._starts])] = True
        if structure.trend("b").kind in ("none", "steps"):
            for j in range(structure.k):
                alone = (held_values(constraints, index["b"][..., j + 1 :, j]) == 0).all(axis=-1)
                folds[index["b"][..., j, j][alone]] = spreads[index["b"][..., j, j]] = True
        upper = np.where(structure.members("theta", "gompertz_rate"), scales.fastest, np.inf)
        lower = -upper
        lower[index["a1"]], upper[index["a1"]] = scales.a1_range
        noise = np.broadcast_to(np.sqrt(scales.least_noise), index["noise_variance"].shape)
        guarded = index["noise_variance"][noise > 0]
        lower[guarded], folds[guarded] = noise[noise > 0], False
        self.lower, self.upper = lower[self.free], upper[self.free]
        self.folds, self.spreads = folds[self.free], spreads[self.free]
        self.is_direct = ~structure.members(*_FACTORED)[self.free] | self.spreads

    def _solve_linear(self) -> None:
        """Express the working values of fixed entries by the free ones.

        Outside the variances and the hazard, the user's parameters are linear in the working ones.
        """
        structure = self._structure
        is_linear = ~structure.members(*_SQUARES, *_FACTORED)
        linear = np.flatnonzero(is_linear)
        self._solved = np.flatnonzero(is_linear & self._fixed)
        probes = np.zeros((len(linear) + 1, len(is_linear)), dtype=complex)
        probes[np.arange(len(linear)), linear] = 1e-100j
        with np.errstate(all="ignore"):
            families = structure.unflatten(probes)
            families["hazard"] = hazard_matrix(*(families[family] for family in HAZARD))
            user = replace(self._units, y_carries_risk=False).to_user(families)[:, self._solved]
        slopes, is_held = user[:-1].imag / 1e-100, self._fixed[linear]
        # Rows are scaled, as their units may differ by many orders of magnitude.
        scale = np.abs(slopes[is_held]).max(axis=0, initial=0.0)
        self._from_user = np.linalg.inv(slopes[is_held] / scale) / scale[:, None]
        self._from_free = -slopes[~is_held] @ self._from_user
        self._driving, self._at_zero = linear[~is_held], user[-1].real
        self._in_y = structure.members("a0", "b", "m0")[self._solved]

    def _semidefinite(
        self, index: Integers, values: Floats, family: str
    ) -> tuple[Semidefinite, Floats]:
        """Return coordinates for one matrix at its nodes, and its constants in the user's units."""
        trend = self._structure.trend(family)
        is_free, constants = np.isnan(values), np.nan_to_num(values)
        owner, ratio = np.where(is_free, index, -1), (index < 0).astype(float)
        if trend.kind == "line":
            (first, last), (value, slope), (free_value, free_slope) = (
                trend.nodes,
                constants,
                is_free,
            )
            # One free parameter of the two is the coordinate of the first node, if it moves that.
            pivots = ~free_value & free_slope & (first != 0)
            owner[0], owner[1] = (
                np.where(pivots, index[1], owner[0]),
                np.where(pivots, -1, owner[1]),
            )
            ratio[1] = np.where(pivots, last / (first or 1.0), free_value & ~free_slope)
            at_first = value + first * slope
            constants = np.array([at_first, value + last * slope - ratio[1] * at_first])
        # The hazard at the centre is never near zero, though one variable's share of it may be.
        leader = self._structure.k if family == "hazard" and self._structure.k > 1 else 0
        return Semidefinite(owner, ratio, constants == 0, leader), constants

    def working(self, x: Numbers) -> Families:
        """Return working families for coordinates of shape (free, points)."""
        structure, units = self._structure, self._units
        coordinates = np.zeros((x.shape[1], len(self._fixed)), dtype=x.dtype)
        coordinates[:, self.free] = x.T
        working = self._linear(coordinates * self._size, 1.0)
        s, rate, gompertz = units.factors(working)
        if units.y_carries_risk:
            working = self._linear(coordinates * self._size, (units.y_scale / s).reshape(-1, 1))
        per_user = {"noise_variance": units.marker_scale**-2.0, "gompertz_level": gompertz}
        typical = {"noise_variance": 1.0, "gompertz_level": self._scales.hazard[:, None]}
        for family in _SQUARES:
            at = structure.index[family]
            square = working[family] ** 2 * typical[family]
            working[family] = np.where(self._fixed[at], self._held[at] * per_user[family], square)

        starts, hazards = self._constants(s, rate)
        size = self._scales.sizes.get("gamma0", 1.0) ** 2
        gamma0 = [part.matrices(coordinates, starts[i]) for i, (part, _) in enumerate(self._starts)]
        working["gamma0"] = size * np.stack(gamma0, axis=1)[:, :, None]
        shape = (len(coordinates), *rate.shape[1:3], len(structure.trend("hazard")))
        working["hazard"] = np.empty((*shape, structure.k + 1, structure.k + 1), dtype=x.dtype)
        for place, constants in hazards.items():
            working["hazard"][:, place[0], place[1]] = self._hazard(place, coordinates, constants)
        return working

    def _hazard(self, place: tuple[int, ...], coordinates: Numbers, constants: Numbers) -> Numbers:
        """Return the working matrices of one stratum and cause."""
        matrices = (
            self._hazards[place][0].matrices(coordinates, constants) * self._hazard_size[place]
        )
        return matrices if self._is_centred[place] else self._units.shift_hazard(matrices, 1)

    def _linear(self, flat: Numbers, per_y: Numbers) -> Families:
        user = self._held[self._solved] * np.where(self._in_y, per_y, 1.0) - self._at_zero
        flat[:, self._solved] = user @ self._from_user + flat[:, self._driving] @ self._from_free
        return self._structure.unflatten(flat)

    def _constants(
        self, s: Numbers, rate: Numbers
    ) -> tuple[list[Numbers], dict[tuple[int, ...], Numbers]]:
        """Return the given entries of gamma0 and the hazards, in the coordinates' units."""
        size = s.reshape(-1, 1, 1, s.shape[-1]) * self._scales.sizes.get("gamma0", 1.0)
        starts = [constants / (size * np.swapaxes(size, 2, 3)) for _, constants in self._starts]
        scale = self._units.hazard_scale(s, rate) / self._hazard_size
        return starts, {
            place: constants * scale[:, place[0], place[1]]
            for place, (_, constants) in self._hazards.items()
        }

    def coordinates(self, working: Families, ridge: float = 0.0) -> Floats:
        """Return a point that matches one point's families as far as the fixed values allow.

        A `ridge` moves it off the boundaries, where the gradient vanishes and a search would stay.
        """
        roots = {
            "noise_variance": np.sqrt(np.maximum(working["noise_variance"], 0.0) + ridge),
            "gompertz_level": np.sqrt(
                np.maximum(working["gompertz_level"], 0.0) / self._scales.hazard[:, None] + ridge
            ),
        }
        linear = {name: values for name, values in working.items() if name not in _FACTORED}
        x = self._structure.flatten(linear | roots)[0] / self._size
        s, rate, _ = self._units.factors(self.working(x[self.free, None]))
        starts, hazards = self._constants(s, rate)
        gamma0 = working["gamma0"][0, :, 0] / self._scales.sizes.get("gamma0", 1.0) ** 2
        for (part, _), target, constants in zip(self._starts, gamma0, starts, strict=True):
            part.place(x, target, constants[0], ridge)
        for place, constants in hazards.items():
            x = self._place_hazard(place, x, working["hazard"][0][place], constants, ridge)
        x = np.nan_to_num(x[self.free], posinf=0.0, neginf=0.0)
        x[self.folds & (x == 0)] = np.sqrt(ridge)
        return np.asarray(np.clip(x, self.lower, self.upper))

    def _place_hazard(
        self, place: tuple[int, ...], x: Floats, target: Floats, constants: Floats, ridge: float
    ) -> Floats:
        aims = [target / self._scales.hazard[place[1]]]
        if not self._is_centred[place]:
            # Far from zero, fixed values can undo the cancellation that the target relies on. The
            # same numbers, read as uncentred, then at least give a hazard of the right size.
            aims.insert(0, self._units.shift_hazard(target, -1) / self._hazard_size[place])
        points = [x.copy() for _ in aims]
        for point, aim in zip(points, aims, strict=True):
            self._hazards[place][0].place(point, aim, constants[0], ridge)
        misses = np.abs(self._hazard(place, np.array(points), constants) - target).sum(
            axis=(1, 2, 3)
        )
        return points[int(np.argmin(np.nan_to_num(misses, nan=np.inf)))]
