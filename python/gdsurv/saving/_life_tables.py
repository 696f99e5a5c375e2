"""A curve fitted to a life table, in a model file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gdsurv.estimators._life_table._cells import LOSSES
from gdsurv.estimators._life_table._curves import LawCurve, find_curve
from gdsurv.estimators._life_table._estimator import LifeTableCurve, entry_names, tested
from gdsurv.models._laws._custom import CustomLaw
from gdsurv.saving import _parts
from gdsurv.saving._laws import describe_law, read_law
from gdsurv.saving._values import from_array, plain_json, to_array


def describe(estimator: LifeTableCurve) -> dict[str, Any]:
    """Return all that it needs, as JSON values."""
    settings, curve = estimator._settings, estimator._curve
    return {
        "settings": plain_json(settings | {"curve": describe_law(settings["curve"])}),
        "breaks": curve.breaks if isinstance(curve, LawCurve) else None,
        "data": {"fitted": from_array(estimator._fitted), "radix": estimator._radix},
        "estimates": _parts.describe_estimates(estimator._estimates),
        "slopes": from_array(estimator._slopes),
        "covariance": from_array(estimator._covariance),
    }


def rebuild(document: dict[str, Any], custom: Sequence[CustomLaw]) -> LifeTableCurve:
    """Undo `describe`."""
    settings = document["settings"] | {"curve": read_law(document["settings"]["curve"], custom)}
    estimator, data = LifeTableCurve(**settings), document["data"]
    curve = find_curve(settings["curve"], document["breaks"], None)
    names = entry_names(curve, settings["loss"])
    estimates = _parts.read_estimates(document["estimates"], names, tested(names))
    fitted = to_array(data["fitted"], (-1, 4), "fitted", finite=False)
    is_sound = np.isfinite(fitted[:, [0, 2]]).all() and fitted[:, 2].sum() > 0 and fitted.min() >= 0
    if not (is_sound and settings["loss"] in LOSSES and np.isfinite(estimates.estimate).all()):
        raise ValueError("its loss, its ages or its counts are wrong")
    estimator._settings = estimator.get_params()
    estimator._covariance = _parts.read_covariance(document)
    shape = (len(estimator._covariance), len(names))
    estimator._slopes = to_array(document["slopes"], shape, "slopes", finite=False)
    estimator._adopt(estimates, curve, fitted, _parts.read_number(data, "radix"), None)
    return estimator
