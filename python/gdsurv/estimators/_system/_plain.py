"""A fit by the one-variable kernels, restated in the general model's terms."""

from __future__ import annotations

import numpy as np

from gdsurv._typing import Floats, Numbers
from gdsurv.estimators._chart import EFFECTS
from gdsurv.estimators._system._structure import Families, Structure
from gdsurv.estimators._system._units import SystemUnits
from gdsurv.models._units import Units
from gdsurv.models._validity import hazard_coefficients, hazard_matrix


def system_units(units: Units, structure: Structure, time_centre: float = 0.0) -> SystemUnits:
    """Return the same units."""
    centre, scale = np.array([units.y_centre]), np.array([units.y_scale])
    covariates = (units.covariate_centre, units.covariate_scale)
    return SystemUnits(
        structure,
        time_centre,
        units.time,
        centre,
        scale,
        centre,
        scale,
        *covariates,
        units.y_carries_risk,
    )


def plain_units(units: SystemUnits) -> Units:
    """Undo `system_units`."""
    covariates = (units.covariate_centre, units.covariate_scale)
    return Units(
        units.time, units.y_centre.item(), units.y_scale.item(), *covariates, units.y_carries_risk
    )


def system_families(working: Numbers, structure: Structure) -> Families:
    """Restate working parameters of shape (parameters, points), with no trend or growth."""
    a0, a1, b2, mu0, mu1, mu2, m0, gamma0, noise = working[: EFFECTS.start]
    given = {"a0": a0, "a1": a1, "b": np.sqrt(b2), "mu0": mu0, "mu1": mu1, "mu2": mu2}
    given |= {"m0": m0, "gamma0": gamma0, "noise_variance": noise, "loading": np.ones_like(m0)}
    families = structure.unflatten(np.zeros((len(m0), len(structure.names))))
    for name, values in given.items():
        families[name] = families[name] + values.reshape(-1, *[1] * (families[name].ndim - 1))
    families["coef"] = working[EFFECTS].T[:, None, None, None, :]
    families["hazard"] = hazard_matrix(*(families.pop(name) for name in ("mu0", "mu1", "mu2")))
    return families


def plain_working(families: Families) -> Floats:
    """Undo `system_families` at one point."""
    a0, a1, b, *rest = (
        families[name] for name in ("a0", "a1", "b", "m0", "gamma0", "noise_variance")
    )
    parts = (a0, a1, b**2, *hazard_coefficients(families["hazard"]), *rest, families["coef"])
    return np.concatenate([np.ravel(part) for part in parts])
