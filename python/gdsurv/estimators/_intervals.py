"""What follows from a fit's covariance: bands on predictions, and what is left undetermined."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from gdsurv._memory import FEWER_ROWS, check_fits
from gdsurv._typing import Floats, Table
from gdsurv.estimators._predictions import Predictor
from gdsurv.inference._delta import Axes, Scale, band
from gdsurv.inference._identifiability import Identifiability, account
from gdsurv.inference._resamples import evaluate
from gdsurv.inference._summary import Estimates, normal_quantile


class Intervals(Predictor):
    """It needs no data, so a loaded model gives the same bands."""

    _estimates: Estimates
    _covariance: Floats
    """Of the fit's coordinates."""

    @abstractmethod
    def _shift(self, shift: Floats) -> None:
        """Become the model at coordinates this far on. Only a shallow copy is asked."""

    def _conventions(self) -> list[str]:
        """Say what no data could show, and so is set by a convention."""
        return []

    def interval(
        self, quantity: Callable[[Self], ArrayLike], level: float = 0.95, scale: Scale = "linear"
    ) -> tuple[Floats, Floats]:
        """Put a confidence band on any prediction or function of the parameters.

        Bands are pointwise, by the delta method, with any boundary held in place. They show the
        doubt about the parameters, and not how far individuals scatter.

        Parameters
        ----------
        quantity : callable
            Takes a fitted estimator and returns numbers, as does
            ``lambda fit: fit.predict_quantile(X)``. It is called twice for each free parameter.
        level : float
            The confidence level.
        scale : {"linear", "log", "logit", "loglog"}
            Where the band is symmetric: "log" for what is positive, "logit" for a probability
            and "loglog" for survival.

        Returns
        -------
        lower, upper : ndarray
            In the shape and unit of the quantity.
        """
        check_is_fitted(self)
        reach, axes = normal_quantile(level), Axes.of(self._covariance)

        def moved(shift: Floats) -> Floats:
            return evaluate(quantity, self._moved(shift))

        centre = evaluate(quantity, self)
        check_fits(80.0 * centre.size, "The bands", FEWER_ROWS)
        return band(centre, moved, axes, scale, reach)

    def survival_interval(
        self, X: Table, times: ArrayLike, level: float = 0.95, *, age: ArrayLike | None = None
    ) -> tuple[Floats, Floats]:
        """Put a band on `predict_survival`, as `interval` does on the log-log scale.

        Parameters
        ----------
        X, times, age
            As in `predict_survival`.
        level : float
            The confidence level.

        Returns
        -------
        lower, upper : ndarray of shape (rows, times)
        """
        return self.interval(lambda fit: fit.predict_survival(X, times, age), level, "loglog")

    def hazard_interval(
        self, X: Table, times: ArrayLike, level: float = 0.95
    ) -> tuple[Floats, Floats]:
        """Put a band on `predict_hazard`, as `interval` does on the log scale.

        Parameters
        ----------
        X, times, level
            As in `survival_interval`.

        Returns
        -------
        lower, upper : ndarray of shape (rows, times)
            Per unit of time.
        """
        return self.interval(lambda fit: fit.predict_hazard(X, times), level, "log")

    def cumulative_hazard_interval(
        self, X: Table, times: ArrayLike, level: float = 0.95, *, age: ArrayLike | None = None
    ) -> tuple[Floats, Floats]:
        """Put a band on `predict_cumulative_hazard`, as `interval` does on the log scale.

        Parameters
        ----------
        X, times, level, age
            As in `survival_interval`.

        Returns
        -------
        lower, upper : ndarray of shape (rows, times)
        """
        return self.interval(lambda fit: fit.predict_cumulative_hazard(X, times, age), level, "log")

    def life_expectancy_interval(
        self, X: Table = None, age: ArrayLike = 0.0, level: float = 0.95
    ) -> tuple[Floats, Floats]:
        """Put a band on `life_expectancy`, as `interval` does on the log scale.

        Parameters
        ----------
        X, age, level
            As in `survival_interval`.

        Returns
        -------
        lower, upper : ndarray of shape (rows,)
            In the data's unit. An infinite expectancy has no error, and gets 0 and infinity.
        """
        lower, upper = self.interval(lambda fit: fit.life_expectancy(X, age), level, "log")
        return np.where(lower == np.inf, 0.0, lower), upper

    def covariance(self) -> pd.DataFrame:
        """Tabulate the covariance of the estimates.

        Returns
        -------
        DataFrame of shape (parameters + covariates, parameters + covariates)
            In the order and units of `summary`; NaN for those that have no error there.
        """
        check_is_fitted(self)
        changes, estimates = self._changes(Axes.of(self._covariance)), self._estimates
        with np.errstate(all="ignore"):
            changes *= estimates.std_error / np.hypot.reduce(changes, axis=0, initial=0.0)
            values = changes.T @ changes + 0 * np.outer(*[estimates.std_error] * 2)
        return pd.DataFrame(values, index=list(estimates.names), columns=list(estimates.names))

    def identifiability(self) -> Identifiability:
        """Say which parameters, and which combinations of them, the data do not determine.

        It reads the likelihood's curvature at the estimate, so each trade holds for small changes.
        `profile` and `contour` follow one further.

        Returns
        -------
        Identifiability
            It prints as sentences, and has ``undetermined`` and ``directions``.
        """
        check_is_fitted(self)
        axes = Axes.of(self._covariance)
        return account(self._estimates, axes, self._changes(axes), self._conventions())

    def _moved(self, shift: Floats) -> Self:
        twin = copy.copy(self)
        twin._shift(shift)
        return twin

    def _estimates_at(self, values: Any) -> Estimates:
        """Return the estimates with other values for the free ones."""
        old = self._estimates
        is_fixed = np.equal(np.array(old.notes, dtype=object), "fixed")
        return replace(old, estimate=np.where(is_fixed, old.estimate, values))

    def _changes(self, axes: Axes) -> Floats:
        """Return (axes, parameters): how far one error along each moves the estimates."""
        changes = list(axes.changes(lambda shift: self._moved(shift)._estimates.estimate))
        shape = (len(changes), len(self._estimates.names))
        return np.nan_to_num(np.reshape(changes, shape), posinf=0.0, neginf=0.0)
