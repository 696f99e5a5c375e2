"""A fitted first-exit model in a model file."""

from __future__ import annotations

from typing import Any

from gdsurv.estimators._first_exit._estimator import FirstExitSurvival, tested
from gdsurv.estimators._first_exit._forecast import FittedExit
from gdsurv.estimators._first_exit._problem import entry_names
from gdsurv.models._first_exit._likelihood import PARAMETERS, is_computable
from gdsurv.saving import _parts, _regression
from gdsurv.saving._values import plain_json


def describe(estimator: FirstExitSurvival) -> dict[str, Any]:
    """Return all that it needs, as JSON values."""
    return {"settings": plain_json(estimator._settings)} | _regression.describe(estimator)


def rebuild(document: dict[str, Any], _: Any) -> FirstExitSurvival:
    """Undo `describe`."""
    estimator = FirstExitSurvival(**document["settings"])
    estimator._encoder = _parts.read_encoder(document["data"])
    estimator._settings = estimator.get_params()
    names, effects = entry_names(estimator._encoder.names), (2, len(estimator._encoder.names))
    fitted = FittedExit(*_regression.read_working(document, len(PARAMETERS), effects))
    if not ((fitted.working > 0).all() and is_computable(0.0, 0.0, fitted.working[2])):
        raise ValueError("c, ell or b is out of range")
    estimates = _parts.read_estimates(document["estimates"], names, tested(len(names)))
    estimator._adopt(estimates, fitted, None)
    _parts.restore_data(estimator, document["data"])
    return estimator
