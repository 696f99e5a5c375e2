"""What every estimator of individual records offers, given a likelihood to fit."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from gdsurv._typing import Floats, Table
from gdsurv.data._columns import as_numbers
from gdsurv.data._fingerprint import Fingerprint
from gdsurv.data._outcomes import Outcomes
from gdsurv.estimators._resampling import Resampling
from gdsurv.inference._contour import Contour, contour
from gdsurv.inference._fit import Fit
from gdsurv.inference._profile import Profile, profile

Located = tuple[Fit | None, list[str]]


class SurvivalEstimator(Resampling):
    """Profiles and likelihoods of individual records, whatever the model."""

    _fingerprint: Fingerprint | None = None
    """Of the data; None in a model whose file does not hold it."""

    @abstractmethod
    def _fit_of(self, names: list[str], X: Table, outcomes: Outcomes | None) -> Located:
        """Return the fit that holds parameters, made afresh on any data, and their names there."""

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
        fit, (name,) = self._fit_with([name], X, y, entry, sample_weight)
        return profile(fit, name, None if values is None else as_numbers(values, "values"), level)

    def contour(
        self,
        first: str,
        second: str,
        X: Table = None,
        y: Any = None,
        *,
        values: tuple[ArrayLike, ArrayLike] | None = None,
        level: float = 0.95,
        entry: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Contour:
        """Map the profile likelihood of two parameters: hold both and refit the rest.

        Parameters
        ----------
        first, second : str
            Free parameters or covariates, as `summary` names them.
        X, y, entry, sample_weight : optional
            As in `profile`.
        values : pair of array-likes, optional
            Where to evaluate each. By default, 13 by 13 points that cover the region.
        level : float
            The confidence level of the joint region.

        Returns
        -------
        Contour
            With ``x``, ``y``, ``log_likelihood`` and the region's ``threshold()``.
        """
        fit, (one, other) = self._fit_with([first, second], X, y, entry, sample_weight)
        return replace(contour(fit, (one, other), values, level), names=(first, second))

    def _fit_with(
        self, names: list[str], X: Table, y: Any, entry: Any, sample_weight: Any
    ) -> tuple[Fit, list[str]]:
        check_is_fitted(self)
        is_new = any(data is not None for data in (X, y, entry, sample_weight))
        outcomes = self._read_outcomes(y, entry, sample_weight) if is_new else None
        fit, names = self._fit_of(names, X, outcomes)
        if fit is None:
            raise ValueError("A loaded model holds no data. Give profile or contour X and y.")
        return fit, names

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
        return self._log_likelihood_of(X, y, entry, sample_weight)

    def _log_likelihood_of(self, X: Table, y: Any, entry: Any, sample_weight: Any) -> float:
        return self._log_likelihood(X, self._read_outcomes(y, entry, sample_weight))

    def _first_age(self) -> float:
        return 0.0 if self._fingerprint is None else self._fingerprint.first_entry


class OneLikelihood(SurvivalEstimator):
    """An estimator whose parameters are all found in one search."""

    _fitted: Any
    """A dataclass of the working parameters, with the `covariance` of the fit's coordinates."""

    @abstractmethod
    def _refit(self, X: Table, outcomes: Outcomes) -> Fit:
        """Fit these settings to other data, and leave this estimator as it is."""

    def _entry_name(self, name: str) -> str:
        """Return the summary's name for a parameter that may have others."""
        return name

    def _fit_of(self, names: list[str], X: Table, outcomes: Outcomes | None) -> Located:
        fit = self._fit
        if outcomes is not None:
            fit = self._with_own_errors(self._as_fitted()._refit(X, outcomes))
        return fit, list(map(self._entry_name, names))

    def _with_own_errors(self, refit: Fit) -> Fit:
        """Restore to a refit of the same data the errors that knew of clusters or subjects."""
        own, height = self._estimates, refit.log_likelihood + refit.problem.ridge(refit.x)
        if not self._is_own_height(height):
            return refit
        errors = dict(zip(own.names, own.std_error, strict=True))
        wanted = [errors.get(name, np.nan) for name in refit.posed.constraints.names]
        ratio = np.nan_to_num(wanted / refit.std_error, nan=1.0)
        return replace(
            refit, std_error=refit.std_error * ratio, design_effect=refit.design_effect * ratio**2
        )

    @property
    def _covariance(self) -> Floats:
        return cast(Floats, self._fitted.covariance)

    @_covariance.setter
    def _covariance(self, covariance: Floats) -> None:
        self._fitted = replace(self._fitted, covariance=covariance)
