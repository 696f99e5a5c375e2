"""Coordinates for a law's free parameters and for the covariate effects.

If the law can absorb a factor on its hazard, and no constraint is upset by that, the covariates
are centred and the working parameters describe the average row. Everything here also works on
complex numbers.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from gdsurv._typing import Flags, Floats, Numbers
from gdsurv.inference._constraints import Constraints
from gdsurv.inference._problem import COMPLEX_STEP, stepped
from gdsurv.models._laws._law import Axis, Family, Values, check_value
from gdsurv.models._laws._scales import Scales

_DIFFERENCE = 1e-5


class LawChart:
    """Maps coordinates to working parameters and to the user's, and back."""

    def __init__(self, law: Family, scales: Scales, constraints: Constraints) -> None:
        self.law, self._scales = law, scales
        axes, (mean, spread) = self._axes, self._covariate_moments()
        self.scale = spread
        self._names, n = list(law.parameters), len(law.parameters)
        self._held, self._fixed = constraints.lower, constraints.fixed
        for name in np.array(self._names)[self._fixed[:n]].tolist():
            check_value(law, name, constraints.range_of(name)[0], f"fixed[{name!r}]")
        self.free = np.flatnonzero(~self._fixed)
        self.free_names = tuple(self._names[j] for j in self.free if j < n)
        self.centre = np.where(self._can_centre(constraints), mean, 0.0)
        is_curved = any(callable(part) for name in self.free_names for part in axes[name][:2])
        unit = np.eye(len(self.free_names))
        shifts = np.hstack([np.zeros((len(unit), 1)), *[unit, -unit] * is_curved]) * _DIFFERENCE
        self._probes = stepped(np.zeros(len(unit)))[:, :, None] + shifts[:, None, :]

        self.keeps_bounds = True
        self.lower = constraints.lower[self.free] * np.append(np.ones(n), spread)[self.free]
        self.upper = constraints.upper[self.free] * np.append(np.ones(n), spread)[self.free]
        self.guards = np.zeros((2, len(self.free)), dtype=bool)
        """Which ends of the box are the law's own guards, not the user's bounds."""
        for j, name in enumerate(self.free_names):
            self._set_box(j, name, constraints)
        has_guards = any(np.isfinite(axis.guard).any() for axis in axes.values())
        self.is_unguarded = has_guards and not self.guards.any()
        """Whether the user's constraints have replaced all of the law's guards."""

    def __getstate__(self) -> dict[str, Any]:
        # Axes hold local functions, which cannot be pickled.
        return {name: value for name, value in vars(self).items() if name != "_axes"}

    @cached_property
    def _axes(self) -> Mapping[str, Axis]:
        return self.law.axes(self._scales)

    def _covariate_moments(self) -> tuple[Floats, Floats]:
        """Return the mean and spread of the covariate behind each effect."""
        return self._scales.covariates

    def _can_centre(self, constraints: Constraints) -> bool | Flags:
        """Say so for all effects, or for each."""

        def moves(name: str, end: float) -> bool:
            if np.isinf(end) or end == constraints.least[self._names.index(name)]:
                return False
            values = SimpleNamespace(**dict.fromkeys(self._names, 1.0) | {name: end})
            return bool((self.law.scaled(values, 1.0) or {}).get(name, end) != end)

        return self.law.has_level and not any(
            moves(name, end) for name in self._names for end in constraints.range_of(name)
        )

    def _set_box(self, j: int, name: str, constraints: Constraints) -> None:
        (origin, size, guard), domain = self._axes[name], self.law.parameters[name]
        ends, least = np.array(constraints.range_of(name)), constraints.least[self.free[j]]
        unlimited = ends == (least, np.inf)
        self.guards[:, j] = unlimited & (ends[0] < guard) & (guard < ends[1])
        ends = np.where(self.guards[:, j], guard, ends)
        with np.errstate(divide="ignore"):
            ends = np.log(ends) if domain.is_logged else ends
        if callable(origin) or callable(size):
            # Such a bound moves with other parameters, unless it is a floor at the origin.
            self.keeps_bounds &= bool(unlimited.all())
            ends = np.array(
                [0.0 if ends[0] >= 0 and not domain.is_logged and least == 0 else -np.inf, np.inf]
            )
        else:
            ends = (ends - origin) / size
        self.lower[j], self.upper[j] = ends

    def _frame(self, name: str, p: Values) -> tuple[Any, Any]:
        origin, size, _ = self._axes[name]
        return origin(p) if callable(origin) else origin, size(p) if callable(size) else size

    def _walk(self, x: Numbers) -> tuple[Numbers, Values]:
        linked, p = np.empty((len(self._names), *x.shape[1:]), dtype=x.dtype), SimpleNamespace()
        for name in self.law.setting_order:
            j = self._names.index(name)
            if self._fixed[j]:
                linked[j] = value = self._held[j]
            else:
                origin, size = self._frame(name, p)
                linked[j] = origin + size * x[self.free_names.index(name)]
                value = np.exp(linked[j]) if self.law.parameters[name].is_logged else linked[j]
            setattr(p, name, value)
        return linked, p

    def expansion(self, x: Floats) -> tuple[Floats, Floats, Floats | None]:
        """Return the law's values as its likelihood takes them, and the free ones' derivatives.

        The Jacobian is (parameters, coordinates). The second derivatives are (coordinates,
        coordinates, parameters), by differences of that; None if they are zero.
        """
        n = len(self.free_names)
        linked = self._walk(x[:n, None, None] + self._probes)[0]
        slopes = linked[self.free[:n], :n].imag / COMPLEX_STEP
        bend = None
        if slopes.shape[2] > 1:
            bend = (slopes[:, :, 1 : n + 1] - slopes[:, :, n + 1 :]).T / (2 * _DIFFERENCE)
            bend = (bend + bend.swapaxes(0, 1)) / 2
        return linked[:, n, 0].real.copy(), slopes[:, :, 0], bend

    def working(self, x: Numbers) -> Numbers:
        """Return the law's working parameters, for coordinates of shape (free, ...)."""
        return self._stack(vars(self._walk(x)[1]), x)

    def effects(self, x: Numbers) -> Numbers:
        """Return the effects of the covariates over `scale`."""
        n = len(self._names)
        if len(x) == len(self.free_names) + len(self.scale):
            return x[len(self.free_names) :].copy()
        effects = np.empty((len(self.scale), *x.shape[1:]), dtype=x.dtype)
        effects.T[:] = np.where(self._fixed[n:], self._held[n:], 0.0) * self.scale
        effects[~self._fixed[n:]] = x[len(self.free_names) :]
        return effects

    def values(self, x: Numbers) -> Numbers:
        """Return the user's parameters and effects."""
        coef = (self.effects(x).T / self.scale).T
        return np.concatenate(
            [self._stack(self.moved(self._walk(x)[1], coef, -self.centre), x), coef]
        )

    def moved(self, p: Values, coef: Numbers, shift: Floats) -> dict[str, Any]:
        """Return the parameters for a baseline whose covariates are greater by `shift`."""
        return vars(p) | ((self.law.scaled(p, shift @ coef) or {}) if shift.any() else {})

    def _stack(self, values: Mapping[str, Any], x: Numbers) -> Numbers:
        stacked = np.empty((len(self._names), *x.shape[1:]), dtype=x.dtype)
        for j, name in enumerate(self._names):
            stacked[j] = values[name]
        return stacked

    def coordinates(self, working: Mapping[str, float], coef: Floats) -> Floats:
        """Return the nearest point in the box. A parameter that is left out is at its origin."""
        n, x = len(self.free_names), np.zeros(len(self.free))
        x[n:] = (coef * self.scale)[~self._fixed[len(self._names) :]]
        x = np.clip(x, self.lower, self.upper)
        for name in self.law.setting_order:
            if name in working and name in self.free_names:
                j = self.free_names.index(name)
                origin, size = self._frame(name, self._walk(x)[1])
                value = (
                    np.log(working[name]) if self.law.parameters[name].is_logged else working[name]
                )
                found = np.divide(value - origin, size)
                x[j] = min(max(found if np.isfinite(found) else 0.0, self.lower[j]), self.upper[j])
        return x
