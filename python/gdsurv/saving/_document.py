"""The contents of a model file, apart from its envelope."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

from sklearn.base import clone

from gdsurv.data._outcomes import read_cause_codes
from gdsurv.estimators._causes import Cause, SurvivalOnly
from gdsurv.estimators._competing import CompetingRisks
from gdsurv.estimators._first_exit._estimator import FirstExitSurvival
from gdsurv.estimators._joint import JointDiffusionSurvival
from gdsurv.estimators._latent import LatentDiffusionSurvival
from gdsurv.estimators._life_table._estimator import LifeTableCurve
from gdsurv.estimators._monitored._estimator import MonitoredDiffusionSurvival
from gdsurv.estimators._parametric import ParametricSurvival
from gdsurv.models._laws._custom import CustomLaw
from gdsurv.saving import _diffusion, _first_exit, _laws, _life_tables, _monitored, _parts
from gdsurv.saving._values import from_array, plain_json, to_array

Estimator: TypeAlias = (
    JointDiffusionSurvival
    | MonitoredDiffusionSurvival
    | SurvivalOnly
    | CompetingRisks
    | LifeTableCurve
)
_SURVIVAL_ONLY = ("LatentDiffusionSurvival", "ParametricSurvival", "FirstExitSurvival")


def describe(estimator: Any) -> dict[str, Any]:
    """Return all that a fitted estimator needs, as JSON values."""
    if isinstance(estimator, CompetingRisks):
        return {"estimator": "CompetingRisks"} | _describe_causes(estimator)
    if isinstance(estimator, ParametricSurvival):
        return {"estimator": "ParametricSurvival"} | _laws.describe(estimator)
    if isinstance(estimator, FirstExitSurvival):
        return {"estimator": "FirstExitSurvival"} | _first_exit.describe(estimator)
    if isinstance(estimator, LifeTableCurve):
        return {"estimator": "LifeTableCurve"} | _life_tables.describe(estimator)
    if isinstance(estimator, MonitoredDiffusionSurvival):
        return {"estimator": "MonitoredDiffusionSurvival"} | _monitored.describe(estimator)
    if isinstance(estimator, JointDiffusionSurvival | LatentDiffusionSurvival):
        return _diffusion.describe(estimator)
    raise ValueError(f"Only gdsurv's estimators can be saved, not a {type(estimator).__name__}.")


def rebuild(document: dict[str, Any], custom: Sequence[CustomLaw]) -> Estimator:
    """Undo `describe`, given any laws of the user's own."""
    if document["estimator"] == "CompetingRisks":
        return _rebuild_causes(document, custom)
    if document["estimator"] == "ParametricSurvival":
        return _laws.rebuild(document, custom)
    if document["estimator"] == "FirstExitSurvival":
        return _first_exit.rebuild(document)
    if document["estimator"] == "LifeTableCurve":
        return _life_tables.rebuild(document, custom)
    if document["estimator"] == "MonitoredDiffusionSurvival":
        return _monitored.rebuild(document)
    return _diffusion.rebuild(document)


def _describe_causes(estimator: CompetingRisks) -> dict[str, Any]:
    return {
        "settings": plain_json(estimator._settings),
        "data": _parts.describe_data(estimator) | {"n_subjects": estimator._estimates.n_subjects},
        "covariance": from_array(estimator._covariance),
        "causes": [
            {"name": str(cause.name), "code": cause.code, "fit": describe(cause.estimator)}
            for cause in estimator._causes
        ],
    }


def _rebuild_causes(document: dict[str, Any], custom: Sequence[CustomLaw]) -> CompetingRisks:
    parts, settings = document["causes"], document["settings"]
    codes = read_cause_codes({part["name"]: part["code"] for part in parts}) or {}
    if any(part["fit"]["estimator"] not in _SURVIVAL_ONLY for part in parts):
        raise ValueError("a cause's estimator is not survival-only")
    causes = [
        Cause(code if name == str(code) else name, code, rebuild(part["fit"], custom))
        for (name, code), part in zip(codes.items(), parts, strict=True)
    ]
    template = {cause.name: clone(cause.estimator) for cause in causes}
    estimator = CompetingRisks(
        template if settings["by_cause"] else template[causes[0].name], causes=settings["causes"]
    )
    estimator._settings = settings
    estimator._adopt(causes, _parts.read_count(document["data"]))
    _parts.restore_data(estimator, document["data"])
    if "covariance" in document:
        shape = estimator._covariance.shape
        estimator._covariance = to_array(document["covariance"], shape, "covariance", finite=False)
    return estimator
