"""The contents of a model file, apart from its envelope."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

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


def describe(estimator: Any) -> dict[str, Any]:
    """Return all that a fitted estimator needs, as JSON values."""
    for name, (kind, describe_kind, _) in _KINDS.items():
        if isinstance(estimator, kind):
            check_is_fitted(estimator)
            return {"estimator": name} | describe_kind(estimator)
    raise ValueError(f"Only gdsurv's estimators can be saved, not a {type(estimator).__name__}.")


def rebuild(document: dict[str, Any], custom: Sequence[CustomLaw]) -> Estimator:
    """Undo `describe`, given any laws of the user's own."""
    if document["estimator"] not in _KINDS:
        raise ValueError(f"it holds an unknown estimator, {document['estimator']!r}")
    return _KINDS[document["estimator"]][2](document, custom)


def _describe_causes(estimator: CompetingRisks) -> dict[str, Any]:
    settings = estimator._settings
    return {
        "settings": {"causes": plain_json(settings["causes"]), "by_cause": settings["by_cause"]},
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
    causes = [
        Cause(code if name == str(code) else name, code, rebuild(part["fit"], custom))
        for (name, code), part in zip(codes.items(), parts, strict=True)
    ]
    if not all(isinstance(cause.estimator, SurvivalOnly) for cause in causes):
        raise ValueError("a cause's estimator is not survival-only")
    template = {cause.name: clone(cause.estimator) for cause in causes}
    given, by_cause = _parts.causes_in_order(settings["causes"], list(codes)), settings["by_cause"]
    estimator = CompetingRisks(template if by_cause else template[causes[0].name], causes=given)
    estimator._settings = {"causes": given, "by_cause": by_cause}
    estimator._adopt(causes, _parts.read_count(document["data"]))
    _parts.restore_data(estimator, document["data"])
    if "covariance" in document:
        shape = estimator._covariance.shape
        estimator._covariance = to_array(document["covariance"], shape, "covariance", finite=False)
    return estimator


# By their names in a file.
_KINDS: dict[str, tuple[type, Callable[[Any], dict[str, Any]], Callable[..., Estimator]]] = {
    "CompetingRisks": (CompetingRisks, _describe_causes, _rebuild_causes),
    "FirstExitSurvival": (FirstExitSurvival, _first_exit.describe, _first_exit.rebuild),
    "JointDiffusionSurvival": (JointDiffusionSurvival, _diffusion.describe, _diffusion.rebuild),
    "LatentDiffusionSurvival": (LatentDiffusionSurvival, _diffusion.describe, _diffusion.rebuild),
    "LifeTableCurve": (LifeTableCurve, _life_tables.describe, _life_tables.rebuild),
    "MonitoredDiffusionSurvival": (
        MonitoredDiffusionSurvival,
        _monitored.describe,
        _monitored.rebuild,
    ),
    "ParametricSurvival": (ParametricSurvival, _laws.describe, _laws.rebuild),
}
