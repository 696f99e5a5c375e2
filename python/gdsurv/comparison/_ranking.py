"""Ranking fits by their criteria, with tests between the nested ones."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from gdsurv._warnings import warn
from gdsurv.comparison._comparable import check_comparable
from gdsurv.comparison._nesting import Nesting, nesting
from gdsurv.estimators._causes import last_step
from gdsurv.estimators._competing import CompetingRisks
from gdsurv.estimators._first_exit._estimator import FirstExitSurvival
from gdsurv.estimators._fitted import LikelihoodEstimator
from gdsurv.estimators._joint import JointDiffusionSurvival
from gdsurv.estimators._life_table._estimator import LifeTableCurve
from gdsurv.estimators._monitored._estimator import MonitoredDiffusionSurvival
from gdsurv.estimators._parametric import ParametricSurvival
from gdsurv.inference._display import Readable

_NO_TEST = {"against": "", "statistic": np.nan, "df": np.nan, "p_value": np.nan, "note": ""}
# Statistics: as good as zero, and too far below it to be the searches' tolerance.
_ZERO, _SHORTFALL = 1e-6, 0.01


def compare(*fits: Any, by: Literal["aic", "bic", "log_likelihood"] = "aic") -> pd.DataFrame:
    """Rank fitted models of the same data, and test each against the largest nested within it.

    Parameters
    ----------
    *fits : fitted estimators, or one list of them, or one mapping of names to them
        Any of gdsurv's, or pipelines that end in one. Likelihoods that are
        not comparable are refused, such as a joint fit's against a survival-only one's.
    by : {"aic", "bic", "log_likelihood"}
        The order, best first. Fits that did not converge come last.

    Returns
    -------
    DataFrame of shape (fits, 12)
        Indexed by name: ``log_likelihood``, ``n_parameters``, ``aic``, ``delta_aic``, ``bic``,
        ``delta_bic`` and ``converged``; then the likelihood-ratio test's smaller model
        ``against``, ``statistic``, ``df``, ``p_value`` and a ``note``. Where the smaller model
        lies on a boundary, the p-value comes from an equal mixture of chi-squares with ``df`` and
        ``df - 1`` degrees of freedom. To test one pair, pass only those two.
    """
    if by not in ("aic", "bic", "log_likelihood"):
        raise ValueError(f"by must be 'aic', 'bic' or 'log_likelihood', not {by!r}.")
    named = _named(fits)
    has_survey_weights = check_comparable(named)
    if has_survey_weights:
        warn(
            "With survey weights the log-likelihood grows with their scale, so the AIC and BIC "
            "weigh it wrongly and no test is given. Use the sandwich errors in summary()."
        )
    estimates = [fit._estimates for fit in named.values()]
    # Splitting people into spells must not change the penalty between two fits.
    log_n = np.log(min(each.n_subjects for each in estimates))
    table = pd.DataFrame(
        {
            "log_likelihood": [each.log_likelihood for each in estimates],
            "n_parameters": [each.degrees_of_freedom for each in estimates],
        },
        index=pd.Index(list(named), name="model", tupleize_cols=False),
    )
    converged = np.array([each.converged for each in estimates])
    for name, penalty in (("aic", 2.0), ("bic", log_n)):
        table[name] = penalty * table["n_parameters"] - 2 * table["log_likelihood"]
        table[f"delta_{name}"] = table[name] - table[name][converged | ~converged.any()].min()
    table["converged"] = converged
    tests = [_test(fit, named, has_survey_weights) for fit in named.values()]
    table = table.join(pd.DataFrame(tests, index=table.index))
    order = [False, by != "log_likelihood"]
    return Readable(table.sort_values(["converged", by], ascending=order, kind="stable"))


def _named(fits: tuple[Any, ...]) -> dict[Any, LikelihoodEstimator]:
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    estimators = [
        last_step(fit) for fit in (given.values() if isinstance(given, Mapping) else given)
    ]
    if not estimators:
        raise ValueError("compare needs fitted models, and was given none.")
    for estimator in estimators:
        if not isinstance(estimator, LikelihoodEstimator):
            raise ValueError(f"compare takes gdsurv's fitted estimators, not {estimator!r}.")
        check_is_fitted(estimator)
    if isinstance(given, Mapping):
        return dict(zip(given, estimators, strict=True))
    labels = list(map(_label, estimators))
    return {
        f"{label} #{number}" if labels.count(label) > 1 else label: estimator
        for number, (label, estimator) in enumerate(zip(labels, estimators, strict=True), 1)
    }


def _label(estimator: LikelihoodEstimator) -> str:
    if isinstance(estimator, ParametricSurvival):
        return estimator._fitted.law.name
    if isinstance(estimator, CompetingRisks):
        return " + ".join(_label(cause.last) for cause in estimator._causes)
    if isinstance(estimator, LifeTableCurve):
        return estimator._curve.name
    if isinstance(estimator, FirstExitSurvival):
        return "first_exit"
    if isinstance(estimator, MonitoredDiffusionSurvival):
        return "monitored"
    return "joint" if isinstance(estimator, JointDiffusionSurvival) else "latent"


def _test(
    larger: LikelihoodEstimator, fits: Mapping[Any, LikelihoodEstimator], has_survey_weights: bool
) -> dict[str, Any]:
    if larger._estimates.shrinkage is not None:
        return _NO_TEST | {
            "note": "no test: penalised" if larger.converged_ else "did not converge"
        }
    within = {
        name: how
        for name, fit in fits.items()
        if fit._estimates.shrinkage is None
        and fit._estimates.n_free < larger._estimates.n_free
        and (how := nesting(fit, larger))
    }
    if not within:
        return _NO_TEST | {"note": "" if larger.converged_ else "did not converge"}

    def preference(name: Any) -> tuple[bool, bool, int, float]:
        own = fits[name]._estimates
        return own.converged, within[name].is_regular, own.n_free, own.log_likelihood

    name = max(within, key=preference)
    smaller, how = fits[name], within[name]
    statistic = 2 * (larger.log_likelihood_ - smaller.log_likelihood_)
    df = larger._estimates.n_free - smaller._estimates.n_free
    faults = {
        "did not converge": not larger.converged_,
        "no test: the smaller model did not converge": not smaller.converged_,
        "no test: survey weights": has_survey_weights,
        "no test: the smaller model leaves parameters undetermined": not how.is_regular,
        "no test: this fit is the worse, so it missed its maximum": statistic < -_SHORTFALL,
    }
    fault = next((text for text, applies in faults.items() if applies), None)
    statistic = 0.0 if -_SHORTFALL <= statistic < _ZERO else statistic
    notes = ("", "on a boundary", "on several boundaries: p_value is an upper bound")
    return {
        "against": name,
        "statistic": statistic,
        "df": df,
        "p_value": np.nan if fault else _p_value(statistic, df, how),
        "note": fault or notes[min(how.n_boundaries, 2)],
    }


def _p_value(statistic: float, df: int, how: Nesting) -> float:
    """With one boundary this is the large-sample law, and with more it is never too small."""
    if statistic == 0:
        return 1.0
    plain = float(special.chdtrc(df, statistic))
    if how.n_boundaries == 0:
        return plain
    return (plain + (float(special.chdtrc(df - 1, statistic)) if df > 1 else 0.0)) / 2
