"""Working units, in which every data set looks alike, and the parameters in them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gdcore.layout import Histories
from gdsurv._typing import Floats, Numbers
from gdsurv.data._packing import Seating, pack_histories
from gdsurv.data._subjects import Subjects, observations


@dataclass(frozen=True)
class Units:
    """A change of the origin and scale of Y and of the covariates, and of the scale of time.

    Parameter arrays are in the order of `gdcore.layout.PARAMETERS`, then the covariate
    effects, along their first axis. The user's hold b; working ones hold b squared.
    """

    time: float
    y_centre: float
    y_scale: float
    covariate_centre: Floats
    covariate_scale: Floats
    y_carries_risk: bool = False
    """Whether centring the covariates rescales an unmeasured Y, and so leaves mu2 alone."""

    def pack(self, subjects: Subjects, seating: Seating, step: float | None) -> Histories:
        """Lay subjects out for the kernels, in working units."""
        return pack_histories(subjects, seating, self, step)

    def standardised(self, covariates: Floats) -> Floats:
        """Return covariates in working units."""
        return (covariates - self.covariate_centre) / self.covariate_scale

    def log_jacobian(self, subjects: Subjects) -> float:
        """Return what turns a working log-likelihood into the user's."""
        n_events, n_measured = subjects.split().total(observations)
        return -float(n_events * np.log(self.time) + n_measured * np.log(self.y_scale))

    def log_risk(self, working_effects: Numbers) -> Numbers:
        """Return the log hazard at the covariates' centre, relative to that at zero."""
        return (self.covariate_centre / self.covariate_scale) @ working_effects

    def factors(self, log_risk: Numbers) -> tuple[Numbers, Numbers]:
        """Return the user's Y per working Y, and the working hazard per user's hazard."""
        risk = np.exp(log_risk)
        scale = self.y_scale / np.sqrt(risk) if self.y_carries_risk else self.y_scale
        return scale, self.time * risk

    def to_working(self, user: Floats) -> Floats:
        """Convert one array of the user's parameters."""
        a0, a1, b, mu0, mu1, mu2, m0, gamma0, noise = user[:9]
        effects = user[9:] * self.covariate_scale
        s, rate = self.factors(self.log_risk(effects))
        c, t = self.y_centre, self.time
        mu0, mu1, mu2 = shift_hazard(mu0, mu1, mu2, c)
        drift = ((a0 + a1 * c) * t / s, a1 * t, (b / s) ** 2 * t)
        hazard = (mu0 * rate, mu1 * s * rate, mu2 * s * s * rate)
        return np.array([*drift, *hazard, (m0 - c) / s, gamma0 / s**2, noise / s**2, *effects])

    def to_user(self, working: Numbers) -> Numbers:
        """Convert working parameters, of shape (parameters, ...), real or complex."""
        a0, a1, b2, mu0, mu1, mu2, m0, gamma0, noise = working[:9]
        s, rate = self.factors(self.log_risk(working[9:]))
        c, t = self.y_centre, self.time
        drift = ((a0 * s - a1 * c) / t, a1 / t, np.sqrt(b2 / t) * s)
        hazard = shift_hazard(mu0 / rate, mu1 / (s * rate), mu2 / (s * s * rate), -c)
        effects = (working[9:].T / self.covariate_scale).T
        return np.array([*drift, *hazard, m0 * s + c, gamma0 * s * s, noise * s * s, *effects])


def shift_hazard(
    mu0: Numbers, mu1: Numbers, mu2: Numbers, origin: float
) -> tuple[Numbers, Numbers, Numbers]:
    """Rewrite a quadratic in Y as one in Y - origin."""
    return mu0 + (mu1 + mu2 * origin) * origin, mu1 + 2 * mu2 * origin, mu2
