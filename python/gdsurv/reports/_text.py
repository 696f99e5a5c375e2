"""A fit as text for a terminal."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gdsurv.estimators._causes import last_step
from gdsurv.estimators._competing import CompetingRisks
from gdsurv.estimators._fitted import LikelihoodEstimator
from gdsurv.estimators._joint_forecasts import JointForecasts
from gdsurv.estimators._life_table._curves import LawCurve
from gdsurv.estimators._life_table._estimator import LifeTableCurve
from gdsurv.estimators._life_table._many import Attempt, as_frame
from gdsurv.estimators._parametric import ParametricSurvival
from gdsurv.inference import _display

RANKING = "Laws by AIC, each tested against any simpler one within it"


def as_text(estimator: LikelihoodEstimator, title: str, ranking: pd.DataFrame | None = None) -> str:
    """Lay out the summary table and any readings under a title, with the fit's criteria."""
    closing = "\n".join(["lower and upper bound a 95% interval.", *criteria(estimator)])
    parts = [title, *map(_display.as_text, tables(estimator)), *breaks_text(estimator), closing]
    return "\n\n".join(parts if ranking is None else [_ranking_text(ranking), *parts])


def tables(estimator: LikelihoodEstimator) -> list[pd.DataFrame]:
    """Return the summary, and any readings."""
    readings = [estimator.readings()] if isinstance(estimator, JointForecasts) else []
    return [estimator.summary(), *readings]


def criteria(estimator: LikelihoodEstimator) -> list[str]:
    """Say how well it fits."""
    lines = [
        f"log-likelihood {estimator.log_likelihood_:.4f}, AIC {estimator.aic_:.2f}, "
        f"BIC {estimator.bic_:.2f}{'' if estimator.converged_ else '; NOT CONVERGED'}"
    ]
    if isinstance(estimator, LifeTableCurve):
        zero = estimator.zero_health_age_
        health = "" if np.isnan(zero) else f"; mean health reaches zero at age {zero:.2f}"
        lines.append(f"sum of squares {estimator.sum_of_squares_:.6g}{health}")
    return lines


def laws_of(estimator: LikelihoodEstimator) -> dict[str, ParametricSurvival]:
    """Return any fitted laws, by what stands before their parameters' names."""
    parts = {"": estimator}
    if isinstance(estimator, CompetingRisks):
        parts = {f"{cause}:": last_step(fit) for cause, fit in estimator.estimators_.items()}
    return {prefix: fit for prefix, fit in parts.items() if isinstance(fit, ParametricSurvival)}


def breaks_of(estimator: LikelihoodEstimator) -> dict[str, tuple[float, ...]]:
    """Return those of any piecewise laws."""
    if isinstance(estimator, LifeTableCurve) and isinstance(estimator._curve, LawCurve):
        return {"breaks": tuple(estimator._curve.breaks)} if estimator._curve.breaks else {}
    laws = {prefix: fit._fitted.law for prefix, fit in laws_of(estimator).items()}
    return {f"{prefix}breaks": law.kinks for prefix, law in laws.items() if law.kinks}


def breaks_text(estimator: LikelihoodEstimator) -> list[str]:
    """Return a line for each piecewise law."""
    return [
        f"{name}: {', '.join(f'{time:g}' for time in times)}"
        for name, times in breaks_of(estimator).items()
    ]


def ranking_table(ranking: pd.DataFrame) -> pd.DataFrame:
    """Return the columns of `compare` that are shown, as text."""
    figures = ranking[["log_likelihood", "aic", "delta_aic", "bic"]].map("{:.2f}".format)
    p_value = ranking["p_value"].map("{:.2g}".format).replace("nan", "")
    shown = ranking[["n_parameters"]].join(figures)
    return shown.assign(against=ranking["against"], p_value=p_value, note=ranking["note"])


def _ranking_text(ranking: pd.DataFrame) -> str:
    return f"{RANKING}\n\n{_display.as_text(ranking_table(ranking), col_space=8)}"


def curve_title(fit: LifeTableCurve, table: Any) -> str:
    """Name a curve, and what it was fitted to."""
    first, last = fit.unique_times_[[0, -1]]
    known = (getattr(table, name, None) for name in ("sex", "year"))
    labels = "".join(f"{label}, " for label in known if label is not None)
    loss = fit._settings["loss"].replace("_", " ")
    return f"Curve {fit._curve.name}, {loss} loss: {labels}ages {first:g} to {last:g}"


def attempts_text(attempts: Sequence[Attempt]) -> str:
    """Lay out one fit to a life table in full, or several with a line for each."""
    table, _, fit, _ = attempts[0]
    if len(attempts) == 1 and fit is not None:
        return as_text(fit, curve_title(fit, table))
    rows = as_frame(attempts)
    shown = [name for name in rows if not str(name).endswith(("_std_error", "converged"))]
    return _display.as_text(rows[shown], index=False, col_space=8)
