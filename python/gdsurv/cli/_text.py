"""A fit as text for a person, or as JSON for a program."""

import json
from typing import Any

import pandas as pd

from gdsurv import JointDiffusionSurvival
from gdsurv.estimators._diffusion import DiffusionEstimator
from gdsurv.saving._values import plain_json


def _laid_out(table: pd.DataFrame) -> str:
    figures = table.drop(columns="note").rename_axis(None)
    figures = figures.loc[:, figures.notna().any() | (figures.columns == "estimate")]
    lines = figures.to_string(float_format="{:.5g}".format, na_rep="", col_space=11).splitlines()
    notes = ["", *table["note"]]
    return "\n".join(f"{line}  {note}".rstrip() for line, note in zip(lines, notes, strict=True))


def as_text(estimator: DiffusionEstimator, title: str) -> str:
    """Lay out the summary table and any readings under a title, with the fit's criteria."""
    tables = [estimator.summary()]
    if isinstance(estimator, JointDiffusionSurvival):
        tables.append(estimator.readings())
    criteria = (
        f"log-likelihood {estimator.log_likelihood_:.4f}, AIC {estimator.aic_:.2f}, "
        f"BIC {estimator.bic_:.2f}{'' if estimator.converged_ else '; NOT CONVERGED'}"
    )
    closing = f"lower and upper bound a 95% interval.\n{criteria}"
    return "\n\n".join([title, *map(_laid_out, tables), closing])


def as_json(estimator: DiffusionEstimator, counts: dict[str, int]) -> str:
    """Return one JSON object. A figure that cannot be given is null."""
    summary = estimator.summary()
    result: dict[str, Any] = {
        "log_likelihood": estimator.log_likelihood_,
        "aic": estimator.aic_,
        "bic": estimator.bic_,
        "converged": estimator.converged_,
        **counts,
        "params": estimator.params_,
        "coef": summary["estimate"].iloc[len(summary) - estimator.coef_.size :].to_dict(),
        "std_error": summary["std_error"].to_dict(),
        "notes": {name: note for name, note in summary["note"].items() if note},
    }
    if isinstance(estimator, JointDiffusionSurvival):
        result["readings"] = estimator.readings().to_dict("index")
    return json.dumps(plain_json(result), indent=2)
