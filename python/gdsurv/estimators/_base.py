"""What every estimator offers, given a likelihood to fit."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from gdsurv._typing import Table
from gdsurv.data._columns import as_numbers
from gdsurv.data._fingerprint import Fingerprint
from gdsurv.data._outcomes import Outcomes, read_outcomes
from gdsurv.estimators._predictions import Predictor
from gdsurv.inference._fit import Fit
from gdsurv.inference._profile import Profile, profile
from gdsurv.inference._summary import Estimates


class LikelihoodEstimator(Predictor):
    """Summaries and criteria, whatever was fitted."""

    _estimates: Estimates
    _fit: Fit | None
    """With its data; None in a model that was loaded."""

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_estimates")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.categorical = tags.input_tags.string = tags.input_tags.sparse = True
        return tags

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimates and their errors, in the data's units.

        Errors come from the observed information, or from the sandwich if any weight is not
        a whole number.

        Parameters
        ----------
        level : float
            The confidence level of the Wald intervals.

        Returns
        -------
        DataFrame of shape (parameters + covariates, 6)
            ``estimate``, ``std_error``, ``lower``, ``upper``, ``p_value`` (effects and slopes)
            and ``note``. A parameter that is fixed, on a boundary or not determined by the
            data has no error or interval, and its note says which. Other errors hold any
            boundary in place.
        """
        check_is_fitted(self)
        return self._estimates.summary(level)

    def _keep(self, estimates: Estimates, fit: Fit | None) -> None:
        """Set the fitted attributes, other than `params_` and `coef_`."""
        self._estimates, self._fit = estimates, fit
        self.log_likelihood_, n_free = estimates.log_likelihood, estimates.degrees_of_freedom
        self.aic_ = 2 * n_free - 2 * self.log_likelihood_
        self.bic_ = float(np.log(estimates.n_subjects) * n_free - 2 * self.log_likelihood_)
        self.converged_ = estimates.converged


class SurvivalEstimator(LikelihoodEstimator):
    """Profiles and likelihoods of individual records, whatever the model."""

    _fingerprint: Fingerprint | None = None
    """Of the data; None in a model whose file does not hold it."""

    @abstractmethod
    def _fit_of(self, name: str, X: Table, outcomes: Outcomes | None) -> tuple[Fit | None, str]:
        """Return the fit that holds a parameter, made afresh if given data, and its name there."""

    @abstractmethod
    def _log_likelihood(self, X: Table, outcomes: Outcomes) -> float:
        """Evaluate the fitted model on any data."""

    def _read_outcomes(self, y: Any, entry: Any, sample_weight: Any) -> Outcomes:
        """Validate outcomes for the fitted model."""
        return read_outcomes(y, entry, sample_weight)

    def profile(
        self,
        name: str,
        X: Table = None,
        y: Any = None,
        *,
        values: ArrayLike | None = None,
        level: float = 0.95,
        entry: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Profile:
        """Trace the profile likelihood of one parameter: hold it and refit the rest.

        Parameters
        ----------
        name : str
            A free parameter or a covariate, as `summary` names it.
        X, y, entry, sample_weight : optional
            As in `fit`. By default, the data that was fitted; a loaded model needs it again.
        values : array-like of shape (points,), optional
            Where to evaluate. By default, a grid that covers the interval.
        level : float
            The confidence level of the interval.

        Returns
        -------
        Profile
            With ``values`` and ``log_likelihood``, of shape (points,), and ``interval``.
        """
        check_is_fitted(self)
        is_new = any(data is not None for data in (X, y, entry, sample_weight))
        outcomes = self._read_outcomes(y, entry, sample_weight) if is_new else None
        fit, name = self._fit_of(name, X, outcomes)
        if fit is None:
            raise ValueError("A loaded model holds no data. Give profile X and y.")
        grid = None if values is None else as_numbers(values, "values")
        return profile(fit, name, grid, level)

    def log_likelihood(
        self,
        X: Table,
        y: Any,
        sample_weight: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
    ) -> float:
        """Evaluate the fitted model's log-likelihood on any data.

        Parameters
        ----------
        X, y, sample_weight, entry
            As in `fit`.

        Returns
        -------
        float
            The sum over subjects, with all constants, in the data's units.
        """
        check_is_fitted(self)
        return self._log_likelihood(X, self._read_outcomes(y, entry, sample_weight))

    def _first_age(self) -> float:
        return 0.0 if self._fingerprint is None else self._fingerprint.first_entry


class OneLikelihood(SurvivalEstimator):
    """An estimator whose parameters are all found in one search."""

    @abstractmethod
    def _refit(self, X: Table, outcomes: Outcomes) -> Fit:
        """Fit these settings to other data, and leave this estimator as it is."""

    def _entry_name(self, name: str) -> str:
        """Return the summary's name for a parameter that may have others."""
        return name

    def _fit_of(self, name: str, X: Table, outcomes: Outcomes | None) -> tuple[Fit | None, str]:
        return self._fit if outcomes is None else self._refit(X, outcomes), self._entry_name(name)
