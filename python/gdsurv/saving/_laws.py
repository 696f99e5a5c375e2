"""A fitted mortality law in a model file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from gdsurv.estimators._law_fit import entry_names, tested
from gdsurv.estimators._law_forecast import FittedLaw
from gdsurv.estimators._parametric import ParametricSurvival
from gdsurv.models._laws._catalogue import PIECEWISE, find_law
from gdsurv.models._laws._custom import CustomLaw
from gdsurv.models._laws._law import check_value
from gdsurv.saving import _parts, _regression
from gdsurv.saving._values import plain_json


class LawNeededError(Exception):
    """The file is sound, but its law is the user's own code."""


def describe(estimator: ParametricSurvival) -> dict[str, Any]:
    """Return all that it needs, as JSON values."""
    fitted, settings = estimator._fitted, estimator._settings
    return {
        "settings": plain_json(settings | {"law": describe_law(settings["law"])}),
        "breaks": list(fitted.law.kinks) if fitted.law.name == PIECEWISE else None,
    } | _regression.describe(estimator)


def rebuild(document: dict[str, Any], custom: Sequence[CustomLaw]) -> ParametricSurvival:
    """Undo `describe`."""
    settings = document["settings"] | {"law": read_law(document["settings"]["law"], custom)}
    law = find_law(settings["law"], document["breaks"])
    if law is None:
        raise ValueError("it lacks the breaks")
    estimator = ParametricSurvival(**settings)
    estimator._encoder = _parts.read_encoder(document["data"])
    estimator._settings = estimator.get_params()
    names = entry_names(law, estimator._encoder.names)
    p, q = len(law.parameters), len(estimator._encoder.names)
    fitted = FittedLaw(law, *_regression.read_working(document, p, (q,)))
    for name, value in zip(law.parameters, fitted.working.tolist(), strict=True):
        if value < 0:
            check_value(law, name, value, f"the working {name}")
    estimates = _parts.read_estimates(document["estimates"], names, tested(law, p + q))
    estimator._adopt(estimates, fitted, None)
    _parts.restore_data(estimator, document["data"])
    return estimator


def describe_law(law: Any) -> Any:
    """Return a name as it is; of a `CustomLaw`, only the names."""
    if not isinstance(law, CustomLaw):
        return law
    return {"custom": law._law.name, "parameters": list(law._law.parameters)}


def read_law(wanted: Any, laws: Sequence[CustomLaw]) -> Any:
    """Undo `describe_law`, given the user's own laws."""
    if not isinstance(wanted, dict):
        return wanted
    name, parameters = str(wanted["custom"]), list(map(str, wanted["parameters"]))
    matches = {law for law in laws if (law._law.name, [*law._law.parameters]) == (name, parameters)}
    if len(matches) != 1:
        raise LawNeededError(
            f"its law is a CustomLaw named {name!r}, of {', '.join(parameters)}, and a file holds "
            "no code. Pass that law, and no other of the same names, as gdsurv.load(path, law=...)"
        )
    return matches.pop()
