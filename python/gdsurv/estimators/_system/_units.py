"""The general model's working units, and its parameters in them.

Working families hold values at a trend's nodes, and one matrix, "hazard", in place of mu0,
mu1 and mu2. Everything here also works on complex numbers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gdsurv._typing import Floats, Numbers
from gdsurv.data._subjects import Subjects
from gdsurv.estimators._chart import LARGEST_LOG_RISK
from gdsurv.estimators._system._structure import PROCESS, Families, Structure
from gdsurv.models._dynamics import HAZARD
from gdsurv.models._validity import hazard_coefficients, hazard_matrix


@dataclass(frozen=True, eq=False)
class SystemUnits:
    """A change of the origin and scale of time, Y, the markers and the covariates."""

    structure: Structure
    time_centre: float
    time: float
    y_centre: Floats
    y_scale: Floats
    marker_centre: Floats
    marker_scale: Floats
    covariate_centre: Floats
    covariate_scale: Floats
    y_carries_risk: bool = False
    """Whether centring the covariates and time rescales an unmeasured Y, and leaves mu2 alone."""

    def clock(self, times: Floats) -> Floats:
        """Return points in working time."""
        return (times - self.time_centre) / self.time

    def standardised(self, covariates: Floats) -> Floats:
        """Return covariates in working units."""
        return (covariates - self.covariate_centre) / self.covariate_scale

    def convert(self, subjects: Subjects) -> Subjects:
        """Return subjects in working units."""
        changing = subjects.row_covariates
        return replace(
            subjects,
            exit=self.clock(subjects.exit),
            origin=self.clock(subjects.origin),
            covariates=self.standardised(subjects.covariates),
            row_time=self.clock(subjects.row_time),
            value=(subjects.value - self.marker_centre) / self.marker_scale,
            row_covariates=None if changing is None else self.standardised(changing),
        )

    def log_jacobian(self, subjects: Subjects) -> float:
        """Return what turns a working log-likelihood into the user's."""
        each = subjects.event * np.log(self.time) + subjects.n_measured @ np.log(self.marker_scale)
        return -float((subjects.weight * each).sum())

    def log_factor(self, working: Families, rate: Numbers = 0.0) -> Numbers:
        """Return the log hazard at the centres, relative to covariates and a time of zero."""
        at_centre = working["coef"] @ self._offsets["coef"]
        return at_centre + (working["theta"] + rate) * (self.time_centre / self.time)

    def factors(self, working: Families) -> tuple[Numbers, Numbers, Numbers]:
        """Return the user's Y per working Y, and the working hazard and Gompertz per the user's."""
        log_factors = (self.log_factor(working, rate) for rate in (0.0, working["gompertz_rate"]))
        # Far from covariates of zero these factors overflow, though a fit may not need them.
        risk, gompertz = (
            np.exp(np.where(abs(value) > LARGEST_LOG_RISK, LARGEST_LOG_RISK, value))
            for value in log_factors
        )
        scale = self.y_scale / np.sqrt(risk)[..., None] if self.y_carries_risk else self.y_scale
        return scale, self.time * risk, self.time * gompertz

    @cached_property
    def _offsets(self) -> dict[str, Floats]:
        offsets = self.covariate_centre / self.covariate_scale
        return {family: offsets[columns] for family, columns in self.structure.acting.items()}

    @cached_property
    def a1_for_a0(self) -> Floats:
        """(a0's nodes, a1's nodes) The a1 that centring Y adds to each of a0's values."""
        own, other = self.structure.trend("a0"), self.structure.trend("a1")
        return other.weights(np.array([self.time_centre] if len(own) == 1 else own.nodes))

    def pull_at_centre(self, a1: Numbers) -> Numbers:
        """Return what a working a1 adds to the working drift when Y is centred."""
        return a1 @ (self.y_centre / self.y_scale)

    def _shifts(self, working: Families) -> tuple[Numbers, Numbers]:
        """Return what centring adds to the working a0 and m0."""
        drift, start = (
            self._offsets[name] @ working[name] for name in ("drift_coef", "start_coef")
        )
        drift = drift + self.a1_for_a0 @ self.pull_at_centre(working["a1"])
        return drift, start - self.y_centre / self.y_scale

    def _multipliers(self, s: Numbers, gompertz: Numbers) -> dict[str, Numbers]:
        """Return the user's value per working value."""
        t, row, column = self.time, s[..., :, None], s[..., None, :]
        per_x = {name: 1 / self.covariate_scale[at] for name, at in self.structure.acting.items()}
        return {
            "a0": s / t,
            "a1": self.y_scale[:, None] / self.y_scale / t,
            "b": row / np.sqrt(t),
            "theta": 1 / t,
            "gompertz_level": 1 / gompertz,
            "gompertz_rate": 1 / t,
            "m0": s,
            "gamma0": row * column,
            "loading": self.marker_scale[:, None] / self.y_scale,
            "offset": self.marker_scale,
            "noise_variance": self.marker_scale**2,
            "drift_coef": per_x["drift_coef"][:, None] * self.y_scale / t,
            "start_coef": per_x["start_coef"][:, None] * self.y_scale,
            "coef": per_x["coef"],
        }

    def shift_hazard(self, matrix: Numbers, sign: int) -> Numbers:
        """Centre a hazard matrix in scaled Y, or with a sign of -1 undo that."""
        move = np.eye(self.structure.k + 1)
        move[:-1, -1] = sign * self.y_centre / self.y_scale
        return move.T @ matrix @ move

    def hazard_scale(self, s: Numbers, rate: Numbers) -> Numbers:
        """Return the uncentred working hazard matrix per the user's."""
        s = np.concatenate([s, np.ones((*s.shape[:-1], 1))], axis=-1)
        return rate[..., None, None] * s[..., :, None] * s[..., None, :]

    def _marker_shift(self, working: Families) -> Numbers:
        at_centre = working["loading"] @ (self.y_centre / self.y_scale)
        return at_centre - self.marker_centre / self.marker_scale

    def at_nodes(self, working: Families) -> Families:
        """Return families in the user's units, but still by their values at the nodes."""
        s, rate, gompertz = self.factors(working)
        drift, start = self._shifts(working)
        moved = working | {
            "a0": working["a0"] - drift,
            "m0": working["m0"] - start,
            "offset": working["offset"] - self._marker_shift(working),
        }
        user = {name: moved[name] * per for name, per in self._multipliers(s, gompertz).items()}
        matrix = self.shift_hazard(working["hazard"], -1) / self.hazard_scale(s, rate)
        for name, values in zip(HAZARD, hazard_coefficients(matrix), strict=True):
            user[name] = values[:, :, :, : len(self.structure.trend(name))]
        return user

    def to_user(self, working: Families) -> Numbers:
        """Return the flat vector of the user's parameters, of shape (points, entries)."""
        user = self.at_nodes(working)
        for name, trend in self.structure.trends.items():
            user[name] = np.einsum("ij,pscj...->psci...", trend.to_user, user[name])
        return self.structure.flatten(user)

    def nodes_of(self, flat: Floats) -> Families:
        """Return what `at_nodes` does, from the user's parameters."""
        user = self.structure.unflatten(flat[None])
        for name in user.keys() & {*PROCESS, *HAZARD}:
            trend = self.structure.trend(name)
            if trend.kind == "line":
                line = np.column_stack([np.ones(2), trend.nodes])
                user[name] = np.einsum("ij,pscj...->psci...", line, user[name])
        return user

    def to_working(self, flat: Floats) -> Families:
        """Convert one vector of the user's parameters."""
        user, per = self.nodes_of(flat), self._multipliers(self.y_scale, 1.0)
        rates = {name: user[name] / per[name] for name in ("coef", "theta", "gompertz_rate")}
        s, rate, gompertz = self.factors(rates)
        working = {name: user[name] / per for name, per in self._multipliers(s, gompertz).items()}
        drift, start = self._shifts(working)
        matrix = hazard_matrix(*(user[name] for name in HAZARD)) * self.hazard_scale(s, rate)
        return working | {
            "a0": working["a0"] + drift,
            "m0": working["m0"] + start,
            "offset": working["offset"] + self._marker_shift(working),
            "hazard": self.shift_hazard(matrix, 1),
        }
