"""What the field reads from the parameters, with errors by the delta method."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gdsurv._typing import Floats
from gdsurv.estimators._system._fitted import FittedSystem
from gdsurv.estimators._system._units import SystemUnits
from gdsurv.inference._display import Readable
from gdsurv.inference._summary import normal_quantile

_DIFFERENCE = 1e-6
# A curvature below this share of the hazard matrix's trace counts as none.
_NEGLIGIBLE = 1e-6
Reading = tuple[str, Floats, str]


def readings(fitted: FittedSystem, time: float, covariates: Floats, level: float) -> pd.DataFrame:
    """Tabulate them at one time, for the given values of the covariates on the drift."""
    units, structure, n = fitted.units, fitted.units.structure, len(fitted.covariance)
    with np.errstate(all="ignore"):
        working = {
            name: fitted.working[name]
            + _DIFFERENCE * np.concatenate([np.zeros_like(fitted.working[name]), slope, -slope])
            for name, slope in fitted.slopes.items()
        }
        user = units.at_nodes(working)

    def now(values: Floats, family: str) -> Floats:
        weights = structure.trend(family).weights(np.array([time]))[0]
        return np.asarray(np.einsum("j,pscj...->psc...", weights, values))

    a0 = now(user["a0"], "a0")[:, :, 0] + covariates @ user["drift_coef"][:, :, 0, 0]
    a1, hazard = now(user["a1"], "a1")[:, :, 0], now(working["hazard"], "hazard")
    labels = [f"[{name}]" for name in structure.variables] if structure.k > 1 else [""]
    ranks = [f"[{i + 1}]" for i in range(structure.k)] if structure.k > 1 else [""]
    found: list[Reading] = []
    for s, stratum in enumerate(structure.stratum_prefixes):
        rates = np.sort(-np.linalg.eigvals(np.nan_to_num(a1[:, s])).real, axis=1)
        values, note = _equilibrium(a0[:, s], a1[:, s], rates[0], units)
        found += [
            (f"{stratum}equilibrium{at}", v, note) for at, v in zip(labels, values.T, strict=True)
        ]
        for at, rate in zip(ranks, rates.T, strict=True):
            found.append((f"{stratum}return_rate{at}", rate, "Y moves away" if rate[0] < 0 else ""))
        for c, cause in enumerate(structure.cause_prefixes):
            values, note = _least_risk(hazard[:, s, c], units)
            found += [
                (f"{stratum}{cause}least_risk{at}", v, note)
                for at, v in zip(labels, values.T, strict=True)
            ]

    names, points, notes = zip(*found, strict=True)
    values = np.array(points)
    slopes = (values[:, 1 : n + 1] - values[:, n + 1 :]) / (2 * _DIFFERENCE)
    error = np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", slopes, fitted.covariance, slopes), 0.0))
    is_fixed = ~(error > 1e-7 * np.abs(values[:, 0]))
    error[is_fixed] = np.nan
    reach = normal_quantile(level) * error
    return Readable(
        {
            "estimate": values[:, 0] + 0.0,
            "std_error": error,
            "lower": values[:, 0] - reach,
            "upper": values[:, 0] + reach,
            "note": [
                note or ("fixed" if fixed else "")
                for note, fixed in zip(notes, is_fixed, strict=True)
            ],
        },
        index=pd.Index(names, name="reading"),
    )


def _equilibrium(a0: Floats, a1: Floats, rates: Floats, units: SystemUnits) -> tuple[Floats, str]:
    scaled = np.nan_to_num(a1 * units.y_scale / units.y_scale[:, None])
    sizes = np.linalg.svd(scaled[0], compute_uv=False)
    if sizes[-1] <= 1e-12 * sizes[0]:
        return np.full(a0.shape, np.nan), "none: a1 is singular"
    point = -(np.linalg.pinv(scaled) @ (a0 / units.y_scale)[..., None])[..., 0] * units.y_scale
    return point, "" if rates[0] > 0 else "unstable: Y does not return to it"


def _least_risk(hazard: Floats, units: SystemUnits) -> tuple[Floats, str]:
    """Minimise working quadratics; where they are flat, stay at the centre of the data."""
    curvatures, directions = np.linalg.eigh(np.nan_to_num(hazard[:, :-1, :-1]))
    curves = curvatures[0] > _NEGLIGIBLE * np.trace(hazard[0])
    if not curves.any():
        return np.full(curvatures.shape, np.nan), "none: the hazard does not depend on Y"
    kept = directions[:, :, curves]
    steps = np.einsum("pij,pi->pj", kept, hazard[:, :-1, -1]) / curvatures[:, curves]
    point = units.y_centre - units.y_scale * np.einsum("pij,pj->pi", kept, steps)
    return point, "" if curves.all() else "not unique: the one nearest the markers' means"
