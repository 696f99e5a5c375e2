"""A fitted monitored model in a model file."""

from __future__ import annotations

from typing import Any

import numpy as np

from gdsurv.estimators._monitored._estimator import MonitoredDiffusionSurvival
from gdsurv.estimators._monitored._fitted import FittedMonitor
from gdsurv.estimators._monitored._parameters import Parameters
from gdsurv.models._monitored._coefficients import row_width
from gdsurv.saving import _parts
from gdsurv.saving._values import from_array, plain_json, to_array


def describe(estimator: MonitoredDiffusionSurvival) -> dict[str, Any]:
    """Return all that it needs, as JSON values."""
    fitted, waits = estimator._fitted, estimator._enters_before_samples
    return {
        "settings": plain_json(estimator._settings),
        "data": _parts.describe_data(estimator) | {"enters_before_visits": waits},
        "estimates": _parts.describe_estimates(estimator._estimates),
        "units": {"time": fitted.time_unit},
        "working": from_array(fitted.working),
        "slopes": from_array(fitted.slopes),
        "value_slopes": from_array(fitted.value_slopes),
        "covariance": from_array(fitted.covariance),
    }


def rebuild(document: dict[str, Any], _: Any) -> MonitoredDiffusionSurvival:
    """Undo `describe`."""
    estimator = MonitoredDiffusionSurvival(**document["settings"])
    estimator._settings = settings = estimator.get_params()
    if not settings["signals"]:
        raise ValueError("it names no signals")
    _parts.check_columns(settings["subject"], settings["time"], *settings["signals"])
    parameters = Parameters(settings["hidden"], len(settings["signals"]))
    k, p, covariance = parameters.k, parameters.p, _parts.read_covariance(document)
    width, n = row_width(k, p) + k + k * k, len(covariance)
    fitted = FittedMonitor(
        k,
        p,
        to_array(document["working"], (width,), "the working parameters"),
        _parts.read_time_unit(document),
        to_array(document["slopes"], (width, n), "slopes", finite=False),
        to_array(
            document["value_slopes"], (len(parameters.names), n), "value_slopes", finite=False
        ),
        covariance,
    )
    tested = np.zeros(len(parameters.names), dtype=bool)
    estimates = _parts.read_estimates(document["estimates"], parameters.names, tested)
    estimator._adopt(estimates, fitted, None)
    estimator._enters_before_samples = bool(document["data"]["enters_before_visits"])
    _parts.restore_data(estimator, document["data"])
    return estimator
