"""A fit as text for a person, or as JSON for a program."""

import json
from typing import Any

import pandas as pd

from gdsurv import CompetingRisks, JointDiffusionSurvival, LifeTableCurve, ParametricSurvival
from gdsurv.estimators._fitted import LikelihoodEstimator
from gdsurv.estimators._life_table._curves import LawCurve
from gdsurv.inference import _display
from gdsurv.saving._values import plain_json


def laid_out_rows(table: pd.DataFrame) -> str:
    """Lay out a table of fits, without its index or its empty columns."""
    return _display.as_text(table, index=False, col_space=8)


def as_text(estimator: LikelihoodEstimator, title: str, ranking: pd.DataFrame | None = None) -> str:
    """Lay out the summary table and any readings under a title, with the fit's criteria."""
    tables = [estimator.summary()]
    if isinstance(estimator, JointDiffusionSurvival):
        tables.append(estimator.readings())
    criteria = (
        f"log-likelihood {estimator.log_likelihood_:.4f}, AIC {estimator.aic_:.2f}, "
        f"BIC {estimator.bic_:.2f}{'' if estimator.converged_ else '; NOT CONVERGED'}"
    )
    closing = f"lower and upper bound a 95% interval.\n{criteria}"
    parts = [title, *map(_display.as_text, tables), *_breaks_text(estimator), closing]
    return "\n\n".join(parts if ranking is None else [_ranking_text(ranking), *parts])


def _laws(estimator: LikelihoodEstimator) -> dict[str, ParametricSurvival]:
    """Return any fitted laws, by what stands before their parameters' names."""
    if isinstance(estimator, CompetingRisks):
        return {f"{cause}:": fit for cause, fit in estimator.estimators_.items()}
    return {"": estimator} if isinstance(estimator, ParametricSurvival) else {}


def _breaks(estimator: LikelihoodEstimator) -> dict[str, tuple[float, ...]]:
    if isinstance(estimator, LifeTableCurve) and isinstance(estimator._curve, LawCurve):
        return {"breaks": tuple(estimator._curve.breaks)} if estimator._curve.breaks else {}
    laws = {prefix: fit._fitted.law for prefix, fit in _laws(estimator).items()}
    return {f"{prefix}breaks": law.kinks for prefix, law in laws.items() if law.kinks}


def _breaks_text(estimator: LikelihoodEstimator) -> list[str]:
    return [
        f"{name}: {', '.join(f'{time:g}' for time in times)}"
        for name, times in _breaks(estimator).items()
    ]


def _ranking_text(ranking: pd.DataFrame) -> str:
    shown = ranking[["n_parameters", "log_likelihood", "aic", "delta_aic", "bic", "against"]]
    shown = shown.assign(p_value=ranking["p_value"].map("{:.2g}".format).replace("nan", ""))
    lines = shown.rename_axis(None).to_string(float_format="{:.2f}".format).splitlines()
    notes = ["", *ranking["note"]]
    table = (f"{line}  {note}".rstrip() for line, note in zip(lines, notes, strict=True))
    return "\n".join(["Laws by AIC, each tested against any simpler one within it", "", *table])


def _effects(estimator: LikelihoodEstimator) -> dict[str, float]:
    if isinstance(estimator, CompetingRisks):
        parts = ((prefix, _effects(fit)) for prefix, fit in _laws(estimator).items())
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
    for fit in _laws(estimator).values():
        result["law"] = fit._fitted.law.name
    return result | _breaks(estimator)
