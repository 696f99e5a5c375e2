"""Whether fits' likelihoods are densities of the same observations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._fingerprint import Fingerprint, agree
from gdsurv.estimators._base import SurvivalEstimator
from gdsurv.estimators._competing import CompetingRisks
from gdsurv.estimators._diffusion import DiffusionEstimator


def check_comparable(fits: Mapping[Any, SurvivalEstimator]) -> bool:
    """Refuse fits that cannot be ranked together. Return whether they have survey weights."""
    prints: dict[Any, Fingerprint] = {}
    for name, fit in fits.items():
        if fit._fingerprint is None:
            raise ValueError(f"The file of {name!r} does not say what data it had. Fit it again.")
        prints[name] = fit._fingerprint
    first, *others = fits
    for name in others:
        fault = _data_fault(prints[first], prints[name])
        if not fault and _steps(fits[first]) != _steps(fits[name]):
            fault = (
                "the Euler scheme's likelihood is biased by the order of its step. "
                "Fit both with scheme='exact'"
            )
        if fault:
            raise ValueError(
                f"The likelihoods of {first!r} and {name!r} are not comparable: {fault}."
            )
    return any(each.has_survey_weights for each in prints.values())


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
