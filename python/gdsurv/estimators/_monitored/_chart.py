"""Coordinates of order one, in which every point is a valid model with the fixed values."""

from __future__ import annotations

import numpy as np

from gdsurv._typing import Floats, Integers, Numbers
from gdsurv.estimators._monitored._parameters import Parameters
from gdsurv.estimators._monitored._scales import Scales, moved
from gdsurv.estimators._system._semidefinite import Semidefinite
from gdsurv.inference._constraints import Constraints
from gdsurv.models._dynamics import HAZARD
from gdsurv.models._monitored._coefficients import Values
from gdsurv.models._validity import hazard_coefficients, hazard_matrix


class Chart:
    """The hazard and gamma0 have a factor's entries, and B's diagonal its logarithm.

    Every other coordinate is a working entry over its unit. Points are rows.
    """

    def __init__(self, parameters: Parameters, scales: Scales, constraints: Constraints) -> None:
        self._parameters, self._scales, index = parameters, scales, parameters.index
        self._is_fixed, self._held = constraints.fixed, constraints.lower
        self.free: Integers = np.flatnonzero(~self._is_fixed)
        k, zero = parameters.k, np.zeros(parameters.k)
        owner = np.append(np.where(self._is_fixed, -1, np.cumsum(~self._is_fixed) - 1), -1)
        self._owner = {name: owner[at] for name, at in index.items()}
        given = parameters.arrays(np.where(self._is_fixed, self._held, 0.0)[None])
        self._given, self._shift = (
            moved(given, 1 / scales.spread, zero),
            scales.centre / scales.spread,
        )
        self._units = scales.units()
        # A fixed mu0 or mu1 is about Y's own origin, so the factor must be too.
        self._is_centred = not self._is_fixed[parameters.members("mu0", "mu1")].any()

        mu0, mu1, mu2 = (self._owner[name] for name in HAZARD)
        owners = {"hazard": hazard_matrix(mu0, 2 * mu1, mu2), "gamma0": self._owner["gamma0"]}
        self._constants = self._matrices(self._given)
        self._factors = {
            name: Semidefinite(
                own[None], np.zeros((1, *own.shape)), self._constants[name] == 0, len(own) - 1
            )
            for name, own in owners.items()
        }
        # A column of b1 can change sign, unless that would change a fixed entry.
        self._can_flip = ~self._given["b1"][0].any(axis=0)
        b1 = self._owner["b1"]
        is_alone = self._can_flip & ((b1 >= 0) == np.eye(k, dtype=bool)).all(axis=0)
        self.folds = np.concatenate(
            [np.diag(b1)[is_alone], *(f.folds for f in self._factors.values())]
        )
        self.spreads = np.append(np.diag(b1), self._factors["gamma0"].roots)
        self.logarithms = np.diag(self._owner["B"])

    def _matrices(self, values: Values) -> dict[str, Numbers]:
        hazard = hazard_matrix(*(values[name] for name in HAZARD)) / self._scales.hazard
        return {"hazard": hazard, "gamma0": values["gamma0"]}

    def _recentred_hazard(self, values: Values, sign: float) -> Values:
        if self._is_centred:
            return values
        shifted = moved(values, np.ones(len(self._shift)), sign * self._shift)
        return values | {name: shifted[name] for name in HAZARD}

    def working(self, x: Numbers) -> Values:
        """Return the model of the working Y."""
        padded = np.concatenate([x, np.zeros((len(x), 1))], axis=1)
        own = {name: padded[:, self._owner[name]] for name in self._units}
        own["B"] = np.where(np.eye(self._parameters.p), np.exp(own["B"]), own["B"])
        is_negative = np.diagonal(own["b1"], axis1=1, axis2=2).real < 0
        own["b1"] = own["b1"] * np.where(is_negative & self._can_flip, -1, 1)[:, None]
        own = {name: own[name] * unit for name, unit in self._units.items()}
        own["A0"] = own["A0"] + self._scales.signal["mean"]

        given = dict(self._given)
        values = {name: np.where(self._owner[name] < 0, given[name], own[name]) for name in own}
        given["a0"] = given["a0"] + values["a1"] @ self._shift
        given["A0"] = given["A0"] + values["A1"] @ self._shift
        given["m0"] = given["m0"] - self._shift
        for name in ("a0", "A0", "m0"):
            values[name] = np.where(self._owner[name] < 0, given[name], own[name])
        hazard, values["gamma0"] = (
            factor.matrices(padded, self._constants[name][None])[:, 0]
            for name, factor in self._factors.items()
        )
        values |= zip(HAZARD, hazard_coefficients(hazard * self._scales.hazard), strict=True)
        return self._recentred_hazard(values, -1)

    def in_users_units(self, working: Values) -> Numbers:
        """Return all parameters, flat."""
        flat = self._parameters.flat(moved(working, self._scales.spread, self._scales.centre))
        return np.where(self._is_fixed, self._held, flat)

    def with_start(self, working: Values, start: dict[str, float]) -> Values:
        """Put in some of the user's values."""
        flat, scales = self.in_users_units(working), self._scales
        for name, value in start.items():
            flat[0, self._parameters.names.index(name)] = value
        return moved(self._parameters.arrays(flat), 1 / scales.spread, -self._shift)

    def near(self, working: Values, ridge: float) -> Floats:
        """Return the point nearest to one model, `ridge` away from any fold."""
        x = np.zeros(len(self.free) + 1)
        own = working | {"A0": working["A0"] - self._scales.signal["mean"]}
        for name, unit in self._units.items():
            x[self._owner[name]] = own[name][0] / unit
        x[self.logarithms] = np.log(np.maximum(x[self.logarithms], 1e-4))
        diagonal = np.diag(self._owner["b1"])
        x[diagonal] = np.sqrt(x[diagonal] ** 2 + ridge)
        targets = self._matrices(self._recentred_hazard(working, 1))
        for name, factor in self._factors.items():
            factor.place(x, targets[name], self._constants[name], ridge)
        return x[:-1]
