"""Mortality laws fitted to individual records."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from gdsurv._typing import Floats, Table
from gdsurv.data._columns import as_levels
from gdsurv.data._outcomes import Outcomes, read_outcomes
from gdsurv.data._parts import Parts
from gdsurv.data._records import Records, people_in
from gdsurv.data._spells import Spells, read_spells
from gdsurv.estimators._fitted import threaded
from gdsurv.estimators._law_fit import fit_law, fitted_law, tested
from gdsurv.estimators._law_forecast import FittedLaw, LawForecast
from gdsurv.estimators._lifetimes import with_ages
from gdsurv.estimators._on_cluster import RowsOnCluster
from gdsurv.estimators._redraw import Exits, by_quantiles
from gdsurv.estimators._rows import warn_of_far_origin
from gdsurv.inference._fit import Fit
from gdsurv.inference._summary import Estimates
from gdsurv.inference._warm import last_solution
from gdsurv.models._laws._catalogue import PIECEWISE, find_law
from gdsurv.models._laws._custom import CustomLaw
from gdsurv.models._parametric import ParametricModel


class ParametricSurvival(RowsOnCluster):
    """A mortality law with proportional hazards, fitted by maximum likelihood.

    A row's hazard is the law's times ``exp(coef_ @ x)``. A person whose covariates change has one
    row for each spell, from its entry to its time.

    Parameters
    ----------
    law : str or CustomLaw
        One of `LAWS`; docs/laws.md has their formulas and parameters.
    fixed : mapping of str to float, optional
        Parameters or covariate effects to hold. With all of them fixed, `fit` only evaluates.
    start : mapping of str to float, optional
        A point to search from, beside the built-in ones.
    bounds : mapping of str to (lower, upper), optional
        None stands for no limit.
    n_threads : int, optional
        By default, as many as OpenMP's settings and the CPU limit allow.
    breaks : array-like of shape (pieces - 1,), optional
        Where the piecewise constant law's hazard changes. By default, up to five pieces share
        the events equally.
    solver : {"direct", "alternating"}
        Newton's method on all parameters; or turns at a Poisson regression for the effects,
        whose offset is the log of the baseline's integral, and at the baseline.
    alpha : float or array-like of shape (covariates,)
        A ridge penalty: the fit maximises the log-likelihood less ``sum(alpha * coef_**2) / 2``.
    warm_start : bool
        Whether the next `fit` starts from the last solution.

    Attributes
    ----------
    params_ : dict of str to float
        All of the law's parameters, in the data's time unit, at covariates of zero.
    coef_ : ndarray of shape (covariates,)
        Effects on the log hazard, in the order of the columns. A text or categorical column
        has one for each category after its first.
    model_ : ParametricModel
        Built from `params_`.
    log_likelihood_, aic_, bic_ : float
        The BIC counts rows, or subjects if `fit` was told them.
    converged_ : bool
        False if the search warned.
    unique_times_ : ndarray of shape (times,)
        The distinct exit times.

    References
    ----------
    Richards (2012), A handbook of parametric survival models for actuarial use.
    """

    _fitted: FittedLaw

    def __init__(
        self,
        law: str | CustomLaw = "gompertz",
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        n_threads: int | None = None,
        *,
        breaks: ArrayLike | None = None,
        solver: Literal["direct", "alternating"] = "direct",
        alpha: ArrayLike = 0.0,
        warm_start: bool = False,
    ) -> None:
        self.law = law
        self.fixed = fixed
        self.start = start
        self.bounds = bounds
        self.n_threads = n_threads
        self.breaks = breaks
        self.solver = solver
        self.alpha = alpha
        self.warm_start = warm_start

    @threaded
    def fit(
        self,
        X: Table,
        y: Any,
        sample_weight: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
        subject: ArrayLike | None = None,
    ) -> Self:
        """Find the maximum-likelihood parameters.

        Parameters
        ----------
        X : array-like or frame of shape (rows, columns), or None
            Every column is a covariate. Text and categorical columns are encoded.
        y : structured array of shape (rows,)
            From `outcome`, `interval_outcome` or `record_outcome`.
        sample_weight : array-like of shape (rows,), optional
            Whole numbers repeat rows. Other weights are taken as survey weights.
        entry : array-like of shape (rows,), optional
            Delayed entry, if `y` does not hold it.
        subject : array-like of shape (rows,), optional
            Whose spell each row is. It changes no estimate; but spells that overlap are then
            refused, and the BIC and the sandwich count people.

        Returns
        -------
        self

        Notes
        -----
        `X` may be a Dask frame, which is fitted where it lies. `y` is then a list of its columns,
        as in ``["event", "time"]``, or a Dask frame of them, and the other arguments are names of
        columns or Dask Series. See docs/large-jobs.md.
        """
        law = find_law(self.law, self.breaks)
        table, encoder, records = self._learn_records(X, y, entry, sample_weight, subject)
        result = fit_law(law, records, encoder, self.get_params(), last_solution(self))
        self._remember(table, encoder, records)
        fitted, n = fitted_law(result), len(result.estimate)
        estimates = result.estimates(
            np.ones(n, dtype=bool), tested(fitted.law, n), people_in(records)
        )
        self._adopt(estimates, fitted, result)
        shown = estimates.estimate[: len(fitted.working)]
        if (
            fitted.centre.any()
            and (~np.isfinite(shown) | ((shown == 0) & (fitted.working != 0))).any()
        ):
            warn_of_far_origin(float(fitted.coef @ fitted.centre))
        return self

    @property
    def model_(self) -> ParametricModel:
        """The fitted law, at covariates of zero."""
        law = self._fitted.law
        breaks = law.kinks if law.name == PIECEWISE else None
        return ParametricModel(self._settings["law"], breaks=breaks, **self.params_)

    def predict_quantile(self, X: Table, levels: ArrayLike = 0.5, age: ArrayLike = 0.0) -> Floats:
        """Predict the time by which a share of those alive at `age` have died.

        Parameters
        ----------
        X : array-like or frame of shape (rows, columns), or None
            As in `fit`.
        levels : array-like of shape (levels,)
            From 0 to 1; by default the median.
        age : float or array-like of shape (rows,)
            The time at which each row is known to be alive.

        Returns
        -------
        ndarray of shape (rows, levels)
            On the data's time scale; infinite where survival levels off too soon.
        """
        check_is_fitted(self)
        forecast, ages = with_ages(self._forecast(X), age)
        return forecast.quantiles(as_levels(levels), ages)

    def _adopt(self, estimates: Estimates, fitted: FittedLaw, result: Fit | None) -> None:
        self._keep(estimates, result)
        self._fitted = fitted
        values, self.coef_ = np.split(estimates.estimate.copy(), [len(fitted.working)])
        self.params_ = dict(zip(fitted.law.parameters, values.tolist(), strict=True))

    def _read_outcomes(self, y: Any, entry: Any, sample_weight: Any) -> Outcomes:
        return read_outcomes(y, entry, sample_weight, intervals=True)

    def _refit_records(self, records: Parts[Records]) -> Fit:
        return fit_law(self._fitted.law, records, self._encoder, self.get_params())

    def _log_likelihood(self, X: Table, outcomes: Outcomes) -> float:
        spells = read_spells(outcomes, self._covariates(X, len(outcomes)))
        return self._fitted.log_likelihood(spells, self.n_threads)

    def _shift(self, shift: Floats) -> None:
        fitted = self._fitted.moved(shift)
        self._adopt(self._estimates_at(fitted.values), fitted, None)

    def _lives(self, X: Table, entry: Floats, end: Floats, random: np.random.Generator) -> Exits:
        forecast = self._fitted.forecast(self._covariates(X, len(entry)), self.n_threads)
        return by_quantiles(forecast, entry, end, random)

    def _spell_terms(self, spells: Spells) -> Floats:
        fitted = self._fitted
        return fitted.likelihood(spells, self.n_threads).terms(fitted.working, fitted.coef)

    def _template(self) -> Self:
        template, law = super()._template(), self._fitted.law
        if law.name == PIECEWISE:
            template.breaks = law.kinks
        return template

    def _forecast(self, X: Table) -> LawForecast:
        return self._fitted.forecast(self._covariates(X, 1), self.n_threads)

    def _centred_log_risk(self, covariates: Floats) -> Floats:
        return self._fitted.log_risk(covariates)
