"""The part of a model file that holds a few parameters and the effects of centred covariates."""

from __future__ import annotations

import math
from typing import Any

from gdsurv._typing import Floats
from gdsurv.estimators._first_exit._estimator import FirstExitSurvival
from gdsurv.estimators._parametric import ParametricSurvival
from gdsurv.saving import _parts
from gdsurv.saving._values import from_array, to_array


def describe(estimator: ParametricSurvival | FirstExitSurvival) -> dict[str, Any]:
    """Return all but its settings, as JSON values."""
    fitted = estimator._fitted
    return {
        "data": {
            **_parts.describe_data(estimator),
            "covariates": list(map(_parts.describe_feature, estimator._encoder.features)),
        },
        "estimates": _parts.describe_estimates(estimator._estimates),
        "units": {"time": fitted.time_unit, "covariate": from_array(fitted.centre)},
        "working": {"law": from_array(fitted.working), "coef": from_array(fitted.coef)},
        "slopes": from_array(fitted.slopes),
        "covariance": from_array(fitted.covariance),
    }


def read_working(
    document: dict[str, Any], n_parameters: int, effects: tuple[int, ...]
) -> tuple[Floats, Floats, Floats, float, Floats, Floats]:
    """Return a fitted model's fields, each checked against the shape that the kernels will read."""
    covariance = _parts.read_covariance(document)
    shape = (len(covariance), n_parameters + math.prod(effects))
    return (
        to_array(document["working"]["law"], (n_parameters,), "the working parameters"),
        to_array(document["working"]["coef"], effects, "the working effects"),
        to_array(document["units"]["covariate"], effects, "the covariates' centres"),
        _parts.read_time_unit(document),
        to_array(document["slopes"], shape, "slopes", finite=False),
        covariance,
    )
