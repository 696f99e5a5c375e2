"""A fitted monitored model in a model file."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gdsurv.estimators._monitored._estimator import MonitoredDiffusionSurvival
from gdsurv.estimators._monitored._fitted import FittedMonitor
from gdsurv.estimators._monitored._parameters import Parameters
from gdsurv.models._monitored._coefficients import row_width
from gdsurv.saving import _parts
from gdsurv.saving._values import from_array, plain_json, to_array

_ARRAYS = ("working", "slopes", "value_slopes", "covariance")


def describe(estimator: MonitoredDiffusionSurvival) -> dict[str, Any]:
    """Return all that it needs, as JSON values."""
    fitted, waits = estimator._fitted, estimator._enters_before_samples
    return {
        "settings": plain_json(estimator._settings),
        "data": _parts.describe_data(estimator) | {"enters_before_visits": waits},
        "estimates": _parts.describe_estimates(estimator._estimates),
        "units": {"time": fitted.time_unit},
        **{name: from_array(getattr(fitted, name)) for name in _ARRAYS},
    }


def rebuild(document: dict[str, Any]) -> MonitoredDiffusionSurvival:
    """Undo `describe`."""
    estimator = MonitoredDiffusionSurvival(**document["settings"])
    estimator._settings = settings = estimator.get_params()
    columns = [settings["subject"], settings["time"], *settings["signals"]]
    if len(columns) < 3 or not all(isinstance(name, str | int | float) for name in columns):
        raise ValueError("a column is described wrongly")
    parameters = Parameters(settings["hidden"], len(settings["signals"]))
    k, p, n = parameters.k, parameters.p, math.isqrt(len(document["covariance"]))
    width, unit = row_width(k, p) + k + k * k, _parts.read_number(document["units"], "time")
    if unit <= 0:
        raise ValueError("the unit of time is not positive")
    fitted = FittedMonitor(
        k,
        p,
        to_array(document["working"], (width,), "the working parameters"),
        unit,
        to_array(document["slopes"], (width, n), "slopes", finite=False),
        to_array(
            document["value_slopes"], (len(parameters.names), n), "value_slopes", finite=False
        ),
        to_array(document["covariance"], (n, n), "covariance", finite=False),
    )
    tested = np.zeros(len(parameters.names), dtype=bool)
    estimates = _parts.read_estimates(document["estimates"], parameters.names, tested)
    estimator._adopt(estimates, fitted, None)
    estimator._enters_before_samples = bool(document["data"]["enters_before_visits"])
    _parts.restore_data(estimator, document["data"])
    return estimator
