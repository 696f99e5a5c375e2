"""The estimator."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from gdsurv._typing import Flags, Floats, Table
from gdsurv._warnings import warn
from gdsurv.data._columns import as_levels
from gdsurv.data._outcomes import Outcomes, read_outcomes
from gdsurv.data._records import Records
from gdsurv.data._spells import Spells, count_people, read_spells
from gdsurv.estimators._first_exit._forecast import ExitForecast, FittedExit
from gdsurv.estimators._first_exit._problem import ExitProblem, fit_first_exit
from gdsurv.estimators._first_exit._verdict import warn_of_limits
from gdsurv.estimators._lifetimes import with_ages
from gdsurv.estimators._redraw import Exits, by_quantiles
from gdsurv.estimators._rows import RowEstimator, learn_covariates
from gdsurv.inference._fit import Fit
from gdsurv.inference._summary import Estimates
from gdsurv.inference._warm import last_solution
from gdsurv.models._first_exit._likelihood import PARAMETERS
from gdsurv.models._first_exit._model import FirstExitModel


class FirstExitSurvival(RowEstimator):
    """The exact first-exit model, fitted to individual records by maximum likelihood.

    A row's health is ``c - (ell t)^b`` plus a Brownian motion, and its covariates act on the
    logarithms of `c` and `ell`. Times of death cannot show the unit of health, so sigma is 1.

    Parameters
    ----------
    fixed : mapping of str to float, optional
        Parameters or effects to hold. An effect is named as ``"c:age"`` or ``"ell:age"``. With all
        of them fixed, `fit` only evaluates.
    start : mapping of str to float, optional
        A point to search from, beside the built-in ones.
    bounds : mapping of str to (lower, upper), optional
        None stands for no limit.
    n_threads : int, optional
        By default, as many as OpenMP's settings and the CPU limit allow.
    effects : "c", "ell", both, or a mapping of them to columns
        What the covariates act on, as in ``{"c": ["sex"], "ell": ["sex", "smoker"]}``. The other
        effects are held at 0.
    alpha : float or array-like of shape (covariates,)
        A ridge penalty: the fit maximises the log-likelihood less ``sum(alpha * coef_**2) / 2``.
    warm_start : bool
        Whether the next `fit` starts from the last solution.

    Attributes
    ----------
    params_ : dict of str to float
        `c`, `ell` and `b`, in the data's time unit, at covariates of zero.
    coef_ : ndarray of shape (2, covariates)
        Effects on log c, where higher is safer, and on log ell, where higher is riskier.
    model_ : FirstExitModel
        Built from `params_`.
    log_likelihood_, aic_, bic_ : float
        The BIC counts rows.
    converged_ : bool
        False if the search warned.
    unique_times_ : ndarray of shape (times,)
        The distinct exit times.
    """

    _fitted: FittedExit

    def __init__(
        self,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        n_threads: int | None = None,
        *,
        effects: str | Sequence[str] | Mapping[str, Sequence[Hashable]] = ("c", "ell"),
        alpha: ArrayLike = 0.0,
        warm_start: bool = False,
    ) -> None:
        self.fixed = fixed
        self.start = start
        self.bounds = bounds
        self.n_threads = n_threads
        self.effects = effects
        self.alpha = alpha
        self.warm_start = warm_start

    def fit(
        self,
        X: Table,
        y: Any,
        sample_weight: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
    ) -> Self:
        """Find the maximum-likelihood parameters.

        Parameters
        ----------
        X : array-like or frame of shape (rows, columns), or None
            Every column is a covariate that holds from time 0. Text and categorical columns are
            encoded.
        y : structured array of shape (rows,)
            Event, time and optionally ``entry``; see `outcome`.
        sample_weight : array-like of shape (rows,), optional
            Whole numbers repeat rows. Other weights are taken as survey weights.
        entry : array-like of shape (rows,), optional
            Delayed entry, if `y` does not hold it.

        Returns
        -------
        self
        """
        outcomes = read_outcomes(y, entry, sample_weight)
        table, encoder, covariates = learn_covariates(X, len(outcomes), self.alpha)
        spells = read_spells(outcomes, covariates)
        result = fit_first_exit(spells, outcomes, encoder, self.get_params(), last_solution(self))
        self._remember(table, encoder, Records(outcomes, covariates))
        n = len(result.estimate)
        estimates = result.estimates(
            np.ones(n, dtype=bool), tested(n), count_people(outcomes, None)
        )
        self._adopt(estimates, _fitted(result), result)
        warn_of_limits(result)
        if not all(1e-100 < value < 1e100 for value in self.params_.values()):
            warn(
                "With all covariates at zero, c and ell are too extreme for model_ to hold. "
                "Effects and predictions are unharmed. Centre the covariates to read them."
            )
        return self

    @property
    def model_(self) -> FirstExitModel:
        """The fitted model, at covariates of zero."""
        return FirstExitModel(*self.params_.values())

    def predict(self, X: Table) -> Floats:
        """Predict risk scores; higher is riskier.

        Parameters
        ----------
        X : array-like or frame of shape (rows, columns), or None
            As in `fit`.

        Returns
        -------
        ndarray of shape (rows,)
            Minus the logarithm of the median lifetime of those alive at the data's first entry,
            since the hazards of two rows may cross.
        """
        check_is_fitted(self)
        return self._centred_log_risk(self._covariates(X, 1))

    def predict_quantile(self, X: Table, levels: ArrayLike = 0.5, age: ArrayLike = 0.0) -> Floats:
        """Predict the time by which a share of those alive at `age` have died.

        Parameters
        ----------
        X, levels, age
            As in `ParametricSurvival.predict_quantile`.

        Returns
        -------
        ndarray of shape (rows, levels)
            On the data's time scale.
        """
        check_is_fitted(self)
        forecast, ages = with_ages(self._forecast(X), age)
        return forecast.quantiles(as_levels(levels), ages)

    def predict_zero_health_age(self, X: Table) -> Floats:
        """Predict when each row's mean health reaches zero, ``c^(1/b) / ell``.

        Parameters
        ----------
        X : array-like or frame of shape (rows, columns), or None
            As in `fit`.

        Returns
        -------
        ndarray of shape (rows,)
            On the data's time scale.
        """
        check_is_fitted(self)
        log_zero = self._fitted.places(self._covariates(X, 1))[1]
        with np.errstate(over="ignore"):
            return np.exp(log_zero)

    def _adopt(self, estimates: Estimates, fitted: FittedExit, result: Fit | None) -> None:
        self._keep(estimates, result)
        self._fitted = fitted
        values, effects = np.split(estimates.estimate.copy(), [len(PARAMETERS)])
        self.params_ = dict(zip(PARAMETERS, values.tolist(), strict=True))
        self.coef_ = effects.reshape(2, -1)

    def _refit(self, X: Table, outcomes: Outcomes) -> Fit:
        spells = read_spells(outcomes, self._covariates(X, len(outcomes)))
        return fit_first_exit(spells, outcomes, self._encoder, self.get_params())

    def _log_likelihood(self, X: Table, outcomes: Outcomes) -> float:
        spells = read_spells(outcomes, self._covariates(X, len(outcomes)))
        total = spells.weight @ self._spell_terms(spells)
        return float(np.nan_to_num(total, nan=-np.inf, neginf=-np.inf))

    def _spell_terms(self, spells: Spells) -> Floats:
        forecast = self._fitted.forecast(spells.covariates.T, self.n_threads)
        log_hazard, log_survival = forecast.logarithms(np.column_stack([spells.entry, spells.exit]))
        with np.errstate(invalid="ignore"):
            at_exit = np.where(spells.event, log_hazard[:, 1], 0.0)
            return np.asarray(at_exit + np.diff(log_survival)[:, 0])

    def _shift(self, shift: Floats) -> None:
        fitted = self._fitted.moved(shift)
        self._adopt(self._estimates_at(fitted.values), fitted, None)

    def _lives(self, X: Table, entry: Floats, end: Floats, random: np.random.Generator) -> Exits:
        forecast = self._fitted.forecast(self._covariates(X, len(entry)), self.n_threads)
        return by_quantiles(forecast, entry, end, random)

    def _forecast(self, X: Table) -> ExitForecast:
        return self._fitted.forecast(self._covariates(X, 1), self.n_threads)

    def _centred_log_risk(self, covariates: Floats) -> Floats:
        forecast = self._fitted.forecast(covariates, self.n_threads)
        # What the model says of ages before any entry rests on no data.
        ages = np.full(len(forecast), self._first_age())
        return -np.log(forecast.quantiles(np.array([0.5]), ages)[:, 0])


def tested(n: int) -> Flags:
    """Flag, among the summary's n entries, those that get a p-value."""
    return np.arange(n) >= len(PARAMETERS)


def _fitted(result: Fit) -> FittedExit:
    problem = cast(ExitProblem, result.problem)
    working, coef, slopes = problem.working(result.x)
    centre, unit = problem.likelihood.centre, problem.scales.centre
    return FittedExit(working, coef.reshape(2, -1), centre, unit, slopes, result.covariance)
