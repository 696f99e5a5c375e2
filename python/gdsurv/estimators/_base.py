"""What every estimator offers, given a likelihood to fit and a forecast for each row."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from gdsurv._typing import Floats, Table
from gdsurv.data._columns import as_numbers, as_times
from gdsurv.data._outcomes import Outcomes, read_outcomes
from gdsurv.estimators._curves import Forecast
from gdsurv.inference._fit import Fit
from gdsurv.inference._profile import Profile, profile
from gdsurv.inference._summary import Estimates


class SurvivalEstimator(BaseEstimator, ABC):  # type: ignore[misc]
    """The public methods that do not depend on the model."""

    _estimates: Estimates
    _fit: Fit | None
    """With its data; None in a model that was loaded."""
    unique_times_: Floats

    @abstractmethod
    def _forecast(self, X: Table) -> Forecast:
        """Return the state of each row of `X`."""

    @abstractmethod
    def _refit(self, X: Table, outcomes: Outcomes) -> Fit:
        """Fit these settings to other data, and leave this estimator as it is."""

    @abstractmethod
    def _log_likelihood(self, X: Table, outcomes: Outcomes) -> float:
        """Evaluate the fitted model on any data."""

    def _read_outcomes(self, y: Any, entry: Any, sample_weight: Any) -> Outcomes:
        """Validate outcomes for the fitted model."""
        return read_outcomes(y, entry, sample_weight)

    def _entry_name(self, name: str) -> str:
        """Return the summary's name for a parameter that may have others."""
        return name

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_estimates")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.categorical = tags.input_tags.string = True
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
        fit = self._refit(X, self._read_outcomes(y, entry, sample_weight)) if is_new else self._fit
        if fit is None:
            raise ValueError("A loaded model holds no data. Give profile X and y.")
        grid = None if values is None else as_numbers(values, "values")
        return profile(fit, self._entry_name(name), grid, level)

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

    def predict_survival(self, X: Table, times: ArrayLike) -> Floats:
        """Predict the probability of no event by each time.

        Parameters
        ----------
        X : array-like or frame of shape (rows, columns)
            As in `fit`. For a model without covariates, None stands for one row.
        times : array-like of shape (times,)
            In the data's unit. For the joint model, durations after each row's visit.

        Returns
        -------
        ndarray of shape (rows, times)
        """
        return self._checked_forecast(X).curves("survival", as_times(times))

    def predict_hazard(self, X: Table, times: ArrayLike) -> Floats:
        """Predict the hazard among those still alive at each time.

        Parameters
        ----------
        X, times
            As in `predict_survival`.

        Returns
        -------
        ndarray of shape (rows, times)
            Per unit of time.
        """
        return self._checked_forecast(X).curves("hazard", as_times(times))

    def predict_cumulative_hazard(self, X: Table, times: ArrayLike) -> Floats:
        """Predict minus the logarithm of survival.

        Parameters
        ----------
        X, times
            As in `predict_survival`.

        Returns
        -------
        ndarray of shape (rows, times)
        """
        return self._checked_forecast(X).curves("cumulative_hazard", as_times(times))

    def predict_survival_function(self, X: Table, return_array: bool = False) -> NDArray[Any]:
        """Predict each row's survival as a function of time.

        Parameters
        ----------
        X : array-like or frame of shape (rows, columns)
            As in `predict_survival`.
        return_array : bool
            Whether to return the values at ``unique_times_`` instead.

        Returns
        -------
        ndarray
            Callables valid at every time from 0 on, of shape (rows,); or probabilities, of
            shape (rows, unique times).
        """
        forecast = self._checked_forecast(X)
        evaluate = forecast.curves if return_array else forecast.functions
        return evaluate("survival", self.unique_times_)

    def predict_cumulative_hazard_function(
        self, X: Table, return_array: bool = False
    ) -> NDArray[Any]:
        """Predict each row's cumulative hazard as a function of time.

        Parameters
        ----------
        X, return_array
            As in `predict_survival_function`.

        Returns
        -------
        ndarray
            Callables, of shape (rows,), or values, of shape (rows, unique times).
        """
        forecast = self._checked_forecast(X)
        evaluate = forecast.curves if return_array else forecast.functions
        return evaluate("cumulative_hazard", self.unique_times_)

    def _checked_forecast(self, X: Table) -> Forecast:
        check_is_fitted(self)
        return self._forecast(X)

    def _keep(self, estimates: Estimates, fit: Fit | None) -> None:
        """Set the fitted attributes, other than `params_` and `coef_`."""
        self._estimates, self._fit = estimates, fit
        self.log_likelihood_, n_free = estimates.log_likelihood, estimates.n_free
        self.aic_ = 2 * n_free - 2 * self.log_likelihood_
        self.bic_ = float(np.log(estimates.n_subjects) * n_free - 2 * self.log_likelihood_)
        self.converged_ = estimates.converged
