"""Finding gdsurv's estimator inside scikit-learn's and scikit-survival's."""

from __future__ import annotations

from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from gdsurv._typing import Table
from gdsurv.estimators._fitted import LikelihoodEstimator


def unwrapped(estimator: Any, X: Table) -> tuple[Any, Table]:
    """Return the fitted model within any pipelines, searches and wrappers, and X as it gets it."""
    if isinstance(estimator, LikelihoodEstimator):
        check_is_fitted(estimator)
        return estimator, X
    if isinstance(estimator, Pipeline):
        check_is_fitted(estimator)
        for _, step in estimator.steps[:-1]:
            X = X if X is None or step in (None, "passthrough") else step.transform(X)
        return unwrapped(estimator[-1], X)
    if hasattr(estimator, "best_estimator_"):
        return unwrapped(estimator.best_estimator_, X)
    # Other holders of an `estimator_`, such as RFE, change X in ways of their own.
    if hasattr(estimator, "estimator_") and type(estimator).__module__ == "sksurv.metrics":
        return unwrapped(estimator.estimator_, X)
    raise ValueError(
        "This needs one of gdsurv's estimators, or a fitted Pipeline or search that ends in "
        f"one, not a {type(estimator).__name__}."
    )
