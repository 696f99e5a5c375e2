"""What every estimator predicts, given a forecast for each row."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from gdsurv._typing import Floats, Table
from gdsurv.data._columns import as_number, as_times
from gdsurv.estimators._curves import Forecast
from gdsurv.estimators._lifetimes import (
    hazard_since,
    life_table,
    round_ages,
    time_to_live,
    with_ages,
)


class Predictor(BaseEstimator, ABC):  # type: ignore[misc]
    """Curves, expectancies and life tables, whatever the model."""

    unique_times_: Floats

    @abstractmethod
    def _forecast(self, X: Table) -> Forecast:
        """Return the state of each row of `X`."""

    def predict_survival(self, X: Table, times: ArrayLike, age: ArrayLike | None = None) -> Floats:
        """Predict the probability of no event by each time.

        Parameters
        ----------
        X : array-like or frame of shape (rows, columns)
            As in `fit`. For a model without covariates, None stands for one row.
        times : array-like of shape (times,)
            In the data's unit. For the joint model, durations after each row's visit.
        age : float or array-like of shape (rows,), optional
            The present age, on the same scale as `times`: survival is given alive then, and is 1
            before. A single row is repeated for each age.

        Returns
        -------
        ndarray of shape (rows, times)
        """
        if age is not None:
            return np.exp(-self.predict_cumulative_hazard(X, times, age))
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

    def predict_cumulative_hazard(
        self, X: Table, times: ArrayLike, age: ArrayLike | None = None
    ) -> Floats:
        """Predict minus the logarithm of survival.

        Parameters
        ----------
        X, times, age
            As in `predict_survival`.

        Returns
        -------
        ndarray of shape (rows, times)
        """
        forecast = self._checked_forecast(X)
        if age is None:
            return forecast.curves("cumulative_hazard", as_times(times))
        return np.asarray(hazard_since(*with_ages(forecast, age), as_times(times)).sum(axis=1))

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

    def life_expectancy(self, X: Table = None, age: ArrayLike = 0.0) -> Floats:
        """Predict the mean time still to be lived by those alive at an age.

        Parameters
        ----------
        X, age
            As in `predict_survival`.

        Returns
        -------
        ndarray of shape (rows,)
            In the data's unit. Infinite if survival levels off or falls too slowly.
        """
        return time_to_live(*with_ages(self._checked_forecast(X), age), np.inf)

    def restricted_mean(self, X: Table, horizon: float, age: ArrayLike = 0.0) -> Floats:
        """Predict the mean time lived between an age and a horizon, by those alive at that age.

        Parameters
        ----------
        X, age
            As in `predict_survival`.
        horizon : float
            On the same scale as `age`.

        Returns
        -------
        ndarray of shape (rows,)
            In the data's unit; 0 for an age past the horizon.
        """
        is_open = isinstance(horizon, float) and horizon == np.inf
        end = np.inf if is_open else float(as_times(as_number(horizon, "horizon"), "horizon")[0])
        return time_to_live(*with_ages(self._checked_forecast(X), age), end)

    def life_table(
        self, X: Table = None, ages: ArrayLike | None = None, radix: float = 100_000
    ) -> pd.DataFrame:
        """Tabulate the fitted model as a life table, by exact integration.

        Parameters
        ----------
        X : array-like or frame of shape (rows, columns)
            As in `predict_survival`. Each row gets a table.
        ages : array-like of shape (ages,), optional
            Where the intervals start, in increasing order; the last is open. By default, round
            steps from the data's first entry to its last exit.
        radix : float
            How many are alive at the first age.

        Returns
        -------
        DataFrame of shape (rows * ages, columns)
            ``row`` (if `X` is given), ``age``, ``width``, the death rate ``mx``, the probability
            of death ``qx``, survivors ``lx``, deaths ``dx``, time lived in the interval ``Lx`` and
            from it on ``Tx``, and life expectancy ``ex``. `CompetingRisks` adds ``dx_<cause>``.
        """
        forecast = self._checked_forecast(X)
        if ages is None:
            ages = round_ages(self._first_age(), float(self.unique_times_[-1]))
        table = life_table(
            forecast, as_times(ages, "ages"), as_number(radix, "radix"), self._cause_names()
        )
        return table.drop(columns="row") if X is None else table

    @abstractmethod
    def _first_age(self) -> float:
        """Return the earliest time that the data speak of, on the scale of predictions."""

    def _cause_names(self) -> list[str]:
        """Return the causes that the forecast tells apart, if it does."""
        return []

    def _checked_forecast(self, X: Table) -> Forecast:
        check_is_fitted(self)
        return self._forecast(X)
