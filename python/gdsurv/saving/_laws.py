"""A fitted mortality law in a model file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from gdsurv.estimators._law_fit import entry_names, tested
from gdsurv.estimators._law_forecast import FittedLaw
from gdsurv.estimators._parametric import ParametricSurvival
from gdsurv.models._laws._catalogue import PIECEWISE, find_law
from gdsurv.models._laws._custom import CustomLaw
from gdsurv.saving import _parts
from gdsurv.saving._values import from_array, plain_json, to_array


class LawNeededError(Exception):
    """The file is sound, but its law is the user's own code."""


def describe(estimator: ParametricSurvival) -> dict[str, Any]:
    """Return all that it needs, as JSON values; of a `CustomLaw`, only the names."""
    fitted, settings = estimator._fitted, estimator._settings
    if isinstance(settings["law"], CustomLaw):
        names = {"custom": fitted.law.name, "parameters": list(fitted.law.parameters)}
        settings = settings | {"law": names}
    return {
        "settings": plain_json(settings),
        "data": {
            **_parts.describe_data(estimator),
            "covariates": list(map(_parts.describe_feature, estimator._encoder.features)),
        },
        "estimates": _parts.describe_estimates(estimator._estimates),
        "breaks": list(fitted.law.kinks) if fitted.law.name == PIECEWISE else None,
        "units": {"time": fitted.time_unit, "covariate": from_array(fitted.centre)},
        "working": {"law": from_array(fitted.working), "coef": from_array(fitted.coef)},
        "slopes": from_array(fitted.slopes),
        "covariance": from_array(fitted.covariance),
    }


def rebuild(document: dict[str, Any], custom: Sequence[CustomLaw]) -> ParametricSurvival:
    """Undo `describe`. Every array is checked against the shape that the kernels will read."""
    settings, data = dict(document["settings"]), document["data"]
    if isinstance(settings["law"], dict):
        settings["law"] = _choose(settings["law"], custom)
    law = find_law(settings["law"], document["breaks"])
    if law is None:
        raise ValueError("it lacks the breaks")
    estimator = ParametricSurvival(**settings)
    estimator._encoder, estimator._settings = _parts.read_encoder(data), settings
    names = entry_names(law, estimator._encoder.names)
    p, q = len(law.parameters), len(estimator._encoder.names)
    n, unit = (
        round(len(document["covariance"]) ** 0.5),
        _parts.read_number(document["units"], "time"),
    )
    if unit <= 0:
        raise ValueError("a unit is not positive")
    fitted = FittedLaw(
        law,
        to_array(document["working"]["law"], (p,), "the working parameters"),
        to_array(document["working"]["coef"], (q,), "the working effects"),
        to_array(document["units"]["covariate"], (q,), "the covariates' centres"),
        unit,
        to_array(document["slopes"], (n, p + q), "slopes", finite=False),
        to_array(document["covariance"], (n, n), "covariance", finite=False),
    )
    estimates = _parts.read_estimates(document["estimates"], names, tested(law, p + q))
    estimator._adopt(estimates, fitted, None)
    _parts.restore_data(estimator, data)
    return estimator


def _choose(wanted: dict[str, Any], laws: Sequence[CustomLaw]) -> CustomLaw:
    name, parameters = str(wanted["custom"]), list(map(str, wanted["parameters"]))
    matches = {law for law in laws if (law._law.name, [*law._law.parameters]) == (name, parameters)}
    if len(matches) != 1:
        raise LawNeededError(
            f"its law is a CustomLaw named {name!r}, of {', '.join(parameters)}, and a file holds "
            "no code. Pass that law, and no other of the same names, as gdsurv.load(path, law=...)"
        )
    return matches.pop()
