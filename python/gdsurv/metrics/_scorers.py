"""The metrics in the form that scikit-learn's `scoring` takes, where higher is better."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import MetadataRequest

from gdsurv._typing import Floats, Table
from gdsurv.estimators._base import SurvivalEstimator
from gdsurv.estimators._histories import HistoryEstimator
from gdsurv.estimators._unwrapping import unwrapped
from gdsurv.metrics._landmarks import landmark_auc, landmark_brier_score, read_window


class Scorer:
    """A measure for scikit-learn's `scoring`, where higher is better.

    Call it with a fitted estimator, `X` and `y`. Under metadata routing it asks for
    `sample_weight` and `entry`.
    """

    def __init__(self, measure: Callable[..., float], description: str) -> None:
        self._measure, self._description = measure, description
        self._requests: dict[str, bool | str | None] = {"sample_weight": True, "entry": True}

    def __call__(
        self,
        estimator: Any,
        X: Table,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
    ) -> float:
        """Score held-out data, given as in `fit`."""
        return self._measure(estimator, X, y, sample_weight=sample_weight, entry=entry)

    def set_score_request(self, **requests: bool | str | None) -> Self:
        """Decline `sample_weight` or `entry` by False, or take it under another name."""
        if not requests.keys() <= self._requests.keys():
            raise ValueError(f"A scorer takes sample_weight and entry, not {list(requests)}.")
        self._requests |= requests
        return self

    def get_metadata_routing(self) -> Any:
        """Return what scikit-learn's metadata routing is to pass."""
        routing = MetadataRequest(owner=self._description)
        for name, alias in self._requests.items():
            routing.score.add_request(param=name, alias=alias)
        return routing

    def _accept_sample_weight(self) -> bool:
        # Without routing, a search asks this of each scorer in a dict.
        return True

    def __repr__(self) -> str:
        return self._description


def likelihood_scorer() -> Scorer:
    """Make a scorer of the held-out log-likelihood for each subject, without any penalty.

    It judges the whole predicted distribution, where concordance judges only the ranking. It
    includes any markers or signals; for a `LifeTableCurve` it is the table's total.

    Returns
    -------
    callable
        Of a fitted estimator, `X` and `y`. The estimator may be within a `Pipeline` or a search.
    """
    return Scorer(_mean_log_likelihood, "likelihood_scorer()")


def landmark_auc_scorer(landmark: float, horizons: ArrayLike) -> Scorer:
    """Make a scorer of `landmark_auc`, averaged over the horizons.

    Parameters
    ----------
    landmark, horizons
        As in `landmark_auc`.

    Returns
    -------
    callable
        Of a fitted estimator, `X` and `y`.
    """
    measure = partial(_mean_over_horizons, landmark_auc, 1.0, *read_window(landmark, horizons))
    return Scorer(measure, f"landmark_auc_scorer({landmark!r}, {horizons!r})")


def landmark_brier_scorer(landmark: float, horizons: ArrayLike) -> Scorer:
    """Make a scorer of minus `landmark_brier_score`, averaged over the horizons.

    Parameters
    ----------
    landmark, horizons
        As in `landmark_auc`.

    Returns
    -------
    callable
        Of a fitted estimator, `X` and `y`.
    """
    window = read_window(landmark, horizons)
    measure = partial(_mean_over_horizons, landmark_brier_score, -1.0, *window)
    return Scorer(measure, f"landmark_brier_scorer({landmark!r}, {horizons!r})")


def _mean_over_horizons(
    metric: Callable[..., Floats],
    sign: float,
    landmark: float,
    horizons: Floats,
    *scored: Any,
    **metadata: Any,
) -> float:
    return sign * float(metric(*scored, landmark, horizons, **metadata).mean())


def _mean_log_likelihood(estimator: Any, X: Table, y: Any, sample_weight: Any, entry: Any) -> float:
    model, X = unwrapped(estimator, X)
    if not isinstance(model, SurvivalEstimator):
        if any(given is not None for given in (y, sample_weight, entry)):
            raise ValueError("A life table holds its own deaths. Give the scorer the table alone.")
        return float(model.score(X))
    outcomes = model._read_outcomes(y, entry, sample_weight)
    weight = outcomes.weight
    if isinstance(model, HistoryEstimator):
        weight = model._subjects_of(X, outcomes).weight
    if not weight.any():
        raise ValueError("There is nobody to score: y is empty, or sample_weight is all zero.")
    return model._log_likelihood(X, outcomes) / float(weight.sum())
