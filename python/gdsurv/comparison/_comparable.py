"""Whether fits' likelihoods are densities of the same observations."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._fingerprint import Fingerprint, agree
from gdsurv.estimators._base import SurvivalEstimator
from gdsurv.estimators._competing import CompetingRisks
from gdsurv.estimators._diffusion import DiffusionEstimator
from gdsurv.estimators._fitted import LikelihoodEstimator
from gdsurv.estimators._life_table._curves import HazardCurve
from gdsurv.estimators._life_table._estimator import LifeTableCurve
from gdsurv.estimators._monitored._estimator import MonitoredDiffusionSurvival


def check_comparable(fits: Mapping[Any, LikelihoodEstimator]) -> bool:
    """Refuse fits that cannot be ranked together. Return whether they have survey weights."""
    if any(isinstance(fit, LifeTableCurve) for fit in fits.values()):
        _refuse_faults(fits, _table_fault)
        return False
    prints: dict[Any, Fingerprint] = {}
    for name, fit in fits.items():
        if not isinstance(fit, SurvivalEstimator) or fit._fingerprint is None:
            raise ValueError(f"The file of {name!r} does not say what data it had. Fit it again.")
        prints[name] = fit._fingerprint
    _refuse_faults(fits, _record_fault)
    return any(each.has_survey_weights for each in prints.values())


def _refuse_faults(fits: Mapping[Any, Any], find_fault: Callable[[Any, Any], str | None]) -> None:
    first, *others = fits
    for name in others:
        if fault := find_fault(fits[first], fits[name]):
            raise ValueError(
                f"The likelihoods of {first!r} and {name!r} are not comparable: {fault}."
            )


def _record_fault(a: Any, b: Any) -> str | None:
    if isinstance(a, MonitoredDiffusionSurvival) != isinstance(b, MonitoredDiffusionSurvival):
        return (
            "a monitored fit's includes the density of the signals' changes, and the other's "
            "does not. Compare their predictions instead"
        )
    fault = _data_fault(a._fingerprint, b._fingerprint)
    if not fault and _steps(a) != _steps(b):
        return (
            "the Euler scheme's likelihood is biased by the order of its step. "
            "Fit both with scheme='exact'"
        )
    return fault


def _table_fault(a: Any, b: Any) -> str | None:
    if not (isinstance(a, LifeTableCurve) and isinstance(b, LifeTableCurve)):
        return "one is of a life table, and the other of individual records"
    if (loss := a._settings["loss"]) != b._settings["loss"]:
        return "their losses differ"
    if not agree(a._fitted[:, :2], b._fitted[:, :2]):
        return "their ages differ. Give both the same, as in ages=(1, 99)"
    kinds = {isinstance(fit._curve, HazardCurve) for fit in (a, b)}
    is_same = agree(a._fitted[:, 2], b._fitted[:, 2])
    if len(kinds) > 1 and loss != "least_squares" and not (is_same and loss == "poisson"):
        return (
            f"under the {loss} loss a published curve is fitted to dx alone, and a model to other "
            "counts. Use least squares"
        )
    return None if is_same else "their deaths differ. Fit both to one table, with the same total"


def _steps(fit: SurvivalEstimator) -> dict[int, float | None]:
    """Return the Euler step of each cause that has one."""
    parts = {c.code: c.last for c in fit._causes} if isinstance(fit, CompetingRisks) else {0: fit}
    return {
        code: part._system.step
        for code, part in parts.items()
        if isinstance(part, DiffusionEstimator) and part._system.step is not None
    }


def _unordered(sums: Floats) -> Floats:
    """Sort each column, since the order of causes and of markers does not matter."""
    return np.sort(sums, axis=0)


def _data_fault(a: Fingerprint, b: Fingerprint) -> str | None:
    if (len(a.markers) == 0) != (len(b.markers) == 0):
        return (
            "a joint fit's includes the markers' density, and a survival-only fit's does not. "
            "Compare their predictions instead"
        )
    if not agree(_unordered(a.markers), _unordered(b.markers)):
        return "their measurements differ. Fit both to the same markers, on the same scale"
    if len(a.events) != len(b.events):
        return f"they tell apart {len(a.events)} and {len(b.events)} causes. Fit both to the same y"
    if not (agree(_unordered(a.events), _unordered(b.events)) and agree(a.exposure, b.exposure)):
        first, second = (
            f"{each.events[:, 0].sum():,.10g} events in {each.exposure[0]:,.10g} units of time"
            for each in (a, b)
        )
        return (
            f"their data differ ({first}, against {second}). Fit both to the same rows, "
            "outcomes and weights, in one unit of time"
        )
    return None
