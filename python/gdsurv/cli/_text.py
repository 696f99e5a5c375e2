"""A fit as text for a person, or as JSON for a program."""

import json
from typing import Any

import numpy as np
import pandas as pd

from gdsurv.estimators._base import SurvivalEstimator


def as_text(estimator: SurvivalEstimator, title: str) -> str:
    """Lay out the summary table under a title, with the fit's criteria."""
    summary = estimator.summary()
    figures = summary.drop(columns="note").dropna(axis="columns", how="all").rename_axis(None)
    lines = figures.to_string(float_format="{:.5g}".format, na_rep="", col_space=11).splitlines()
    notes = ["", *summary["note"]]
    table = "\n".join(f"{line}  {note}".rstrip() for line, note in zip(lines, notes, strict=True))
    criteria = (
        f"log-likelihood {estimator.log_likelihood_:.4f}, AIC {estimator.aic_:.2f}, "
        f"BIC {estimator.bic_:.2f}{'' if estimator.converged_ else '; NOT CONVERGED'}"
    )
    return f"{title}\n\n{table}\n\nlower and upper bound a 95% interval.\n{criteria}"


def as_json(estimator: SurvivalEstimator, counts: dict[str, int]) -> str:
    """Return one JSON object. A figure that cannot be given is null."""
    summary = estimator.summary()

    def column(name: str, rows: slice = slice(None)) -> dict[Any, Any]:
        values = summary[name].iloc[rows]
        return {
            key: None if value in (np.inf, -np.inf) or pd.isna(value) else value
            for key, value in values.items()
        }

    return json.dumps(
        {
            "log_likelihood": estimator.log_likelihood_,
            "aic": estimator.aic_,
            "bic": estimator.bic_,
            "converged": estimator.converged_,
            **counts,
            "params": column("estimate", slice(len(estimator.params_))),
            "coef": column("estimate", slice(len(estimator.params_), None)),
            "std_error": column("std_error"),
            "notes": {name: note for name, note in column("note").items() if note},
        },
        indent=2,
    )
