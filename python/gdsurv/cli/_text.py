"""A fit as JSON for a program."""

import json
from typing import Any

import pandas as pd

from gdsurv import CompetingRisks, JointDiffusionSurvival
from gdsurv.estimators._fitted import LikelihoodEstimator
from gdsurv.reports._text import breaks_of, laws_of
from gdsurv.saving._values import plain_json


def _effects(estimator: LikelihoodEstimator) -> dict[str, float]:
    if isinstance(estimator, CompetingRisks):
        parts = ((prefix, _effects(fit)) for prefix, fit in laws_of(estimator).items())
        return {prefix + name: value for prefix, own in parts for name, value in own.items()}
    names = estimator._estimates.names
    effects = estimator.coef_.ravel().tolist()
    return dict(zip(names[len(names) - len(effects) :], effects, strict=True))


def as_json(
    estimator: LikelihoodEstimator, counts: dict[str, int], ranking: pd.DataFrame | None = None
) -> str:
    """Return one JSON object. A figure that cannot be given is null."""
    result = as_dict(estimator, counts)
    if ranking is not None:
        result["ranking"] = ranking.rename_axis("law").reset_index().to_dict("records")
    return json.dumps(plain_json(result), indent=2)


def as_dict(estimator: LikelihoodEstimator, counts: dict[str, int]) -> dict[str, Any]:
    """Return what `as_json` says of one fit."""
    summary = estimator.summary()
    result: dict[str, Any] = {
        "log_likelihood": estimator.log_likelihood_,
        "aic": estimator.aic_,
        "bic": estimator.bic_,
        "converged": estimator.converged_,
        **counts,
        "params": estimator.params_,
        "coef": _effects(estimator),
        "std_error": summary["std_error"].to_dict(),
        "notes": {name: note for name, note in summary["note"].items() if note},
    }
    if isinstance(estimator, JointDiffusionSurvival):
        result["readings"] = estimator.readings().to_dict("index")
    for fit in laws_of(estimator).values():
        result["law"] = fit._fitted.law.name
    return result | breaks_of(estimator)
