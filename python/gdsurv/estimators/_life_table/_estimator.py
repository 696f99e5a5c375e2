"""The estimator."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, Literal, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from gdsurv._typing import Flags, Floats, Table
from gdsurv.data._columns import as_numbers, as_times, one_per_row
from gdsurv.data._life_tables._table import LifeTable
from gdsurv.estimators._curves import Forecast
from gdsurv.estimators._fitted import LikelihoodEstimator
from gdsurv.estimators._latent_problem import latent_conventions
from gdsurv.estimators._law_fit import TESTED
from gdsurv.estimators._life_table._cells import Intervals
from gdsurv.estimators._life_table._curves import LATENT, Curve, HazardCurve, LawCurve
from gdsurv.estimators._life_table._fitting import cells_for, fit_table, scale_names, target_for
from gdsurv.estimators._life_table._losses import Counts, Squares
from gdsurv.estimators._life_table._problem import TableProblem
from gdsurv.estimators._life_table._redraw import TableRefitter
from gdsurv.estimators._rows import covariate_table
from gdsurv.inference._contour import Contour, contour
from gdsurv.inference._fit import Fit
from gdsurv.inference._problem import with_jacobian
from gdsurv.inference._profile import Profile, profile
from gdsurv.inference._resamples import Bootstrap, resample
from gdsurv.inference._summary import Estimates
from gdsurv.inference._warm import last_solution
from gdsurv.models._first_exit._model import FirstExitModel
from gdsurv.models._laws._custom import CustomLaw


class LifeTableCurve(LikelihoodEstimator):
    """A curve fitted to the deaths of a life table. Its parameters refer to true age.

    The methods that predict survival take ``X=None``. They refuse the three published curves,
    which are no probability densities.

    Parameters
    ----------
    curve : str or CustomLaw
        "first_exit", the exact density integrated over each interval; the published "skiadas2007",
        "skiadas2010" and "weibull_density"; one of `LAWS`; or "latent", the diffusion model's
        observed hazard.
    loss : {"least_squares", "poisson", "multinomial"}
        Least squares compares `dx` with the curve times a free scale `k`. Poisson compares real
        deaths with their exposure times the curve's rate, or failing those `dx` with `Lx`.
        Multinomial takes `dx` and the survivors of the last age for one cohort.
    ages : (first, last), optional
        The intervals that start from one to the other, both included; None stands for no limit.
        By default, all but the open one, and for a published curve all but age 0.
    total : float, optional
        The deaths at those ages are scaled to this sum. Errors by likelihood take it for the real
        number, which by default is that of the table's `deaths`, or failing those of `dx`.
    fixed : mapping of str to float, optional
        Parameters to hold. With all of them fixed, `fit` only evaluates.
    start : mapping of str to float, optional
        A point to search from, beside the built-in ones.
    bounds : mapping of str to (lower, upper), optional
        None stands for no limit.
    breaks : array-like of shape (pieces - 1,), optional
        Where the piecewise constant law's hazard changes.
    warm_start : bool
        Whether the next `fit` starts from the last solution.

    Attributes
    ----------
    params_ : dict of str to float
        Any `k`, then the curve's parameters, in the table's unit of time. For a curve that is not
        a published one, `k` is the number alive at the first age.
    fitted_ : DataFrame of shape (intervals, 4)
        ``age``, ``width``, and the ``observed`` and ``expected`` deaths that the loss compares.
    sum_of_squares_ : float
        Of their differences, under any loss.
    model_ : FirstExitModel, ParametricModel or DiffusionModel
        With the curve's parameters.
    zero_health_age_ : float
        When mean health reaches zero; NaN for a curve that is not of first exit.
    log_likelihood_, aic_, bic_ : float
        Under least squares, of normal errors with one variance. The BIC counts intervals.
    converged_ : bool
        False if the search warned.
    coef_ : ndarray of shape (0,)
        A table has no covariates.
    unique_times_ : ndarray of shape (intervals,)
        The ages that were fitted.
    """

    # scikit-learn takes any argument not named X or y for metadata.
    __metadata_request__fit = __metadata_request__score = {"table": UNUSED}  # noqa: RUF012

    def __init__(
        self,
        curve: str | CustomLaw = "first_exit",
        loss: Literal["least_squares", "poisson", "multinomial"] = "least_squares",
        ages: tuple[float | None, float | None] | range | None = None,
        total: float | None = None,
        fixed: Mapping[str, float] | None = None,
        *,
        start: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        breaks: ArrayLike | None = None,
        warm_start: bool = False,
    ) -> None:
        self.curve = curve
        self.loss = loss
        self.ages = ages
        self.total = total
        self.fixed = fixed
        self.start = start
        self.bounds = bounds
        self.breaks = breaks
        self.warm_start = warm_start

    def fit(self, table: LifeTable | Table, y: None = None) -> Self:
        """Find the parameters that fit best.

        Parameters
        ----------
        table : LifeTable, or a frame that `LifeTable.from_frame` takes
        y : None
            For scikit-learn's sake.

        Returns
        -------
        self
        """
        if y is not None:
            raise ValueError("A life table holds its own deaths. Give fit the table alone.")
        result = fit_table(table, self.get_params(), earlier=last_solution(self))
        problem = cast(TableProblem, result.problem)
        curve, cells = problem.target.curve, problem.target.cells
        names = np.array(result.posed.constraints.names)
        shown = entry_names(curve, self.loss)
        # A name alone does not tell what a user's parameter means.
        is_tested = tested(tuple(names)) & (not isinstance(self.curve, CustomLaw))
        estimates = result.estimates(np.isin(names, shown), is_tested, len(cells))
        expected = problem.expected(result.x[:, None])[0, : len(cells)]
        fitted = np.column_stack([cells.age, cells.width, cells.observed, expected])
        with np.errstate(all="ignore"):
            jacobian = with_jacobian(problem.values, result.x)[1]
        self._slopes = jacobian[[names.tolist().index(name) for name in shown]].T
        self._covariance = result.covariance
        self._settings = copy.deepcopy(self.get_params())
        self._adopt(estimates.in_order(shown), curve, fitted, cells.radix, result)
        return self

    @property
    def model_(self) -> Any:
        """The model with the curve's parameters."""
        return self._curve.model(self._values)

    @property
    def zero_health_age_(self) -> float:
        """When mean health reaches zero; NaN for a curve that is not of first exit."""
        model = self.model_
        return model.zero_health_age if isinstance(model, FirstExitModel) else np.nan

    def predict(self, ages: ArrayLike, width: ArrayLike = 1.0) -> Floats:
        """Predict the table's deaths, `dx`, at any ages.

        Parameters
        ----------
        ages : array-like of shape (ages,)
            Where the intervals start.
        width : float or array-like of shape (ages,)
            Their finite widths.

        Returns
        -------
        ndarray of shape (ages,)
            On the scale of the fitted table's `dx`, after any scaling to a total.
        """
        check_is_fitted(self)
        starts = as_times(ages, "ages")
        widths = as_times(one_per_row(width, "width", len(starts)), "width")
        if len(starts) == 0:
            return starts
        with np.errstate(all="ignore"):
            shares = self._curve.shares(self._values, Intervals(starts, widths), self._first_age())
        return np.asarray(shares * (self._scale or [self._radix])[0])

    def log_likelihood(self, table: LifeTable | Table) -> float:
        """Evaluate the fitted curve on any table, under the fit's loss, ages and total.

        Parameters
        ----------
        table
            As in `fit`.

        Returns
        -------
        float
            With all constants. Under least squares, the variance is fitted afresh.
        """
        check_is_fitted(self)
        loss = self._settings["loss"]
        target = target_for(self._curve, cells_for(table, self._settings), loss)
        observed = target.observed
        with np.errstate(all="ignore"):
            expected = target.expected(self._values) * (self._scale or [1.0])[0]
        if loss == "least_squares":
            return Squares.of(observed).settled(expected, 0).value(expected)
        if loss == "multinomial":
            expected *= observed.sum() / expected.sum()
        return Counts.of(observed, has_fixed_total=loss == "multinomial").value(expected)

    def score(self, table: LifeTable | Table, y: None = None) -> float:
        """Return `log_likelihood`, so that higher is better.

        Parameters
        ----------
        table, y
            As in `fit`.

        Returns
        -------
        float
        """
        return self.log_likelihood(table)

    def profile(
        self,
        name: str,
        table: LifeTable | Table = None,
        *,
        values: ArrayLike | None = None,
        level: float = 0.95,
    ) -> Profile:
        """Trace the profile likelihood of one parameter: hold it and refit the rest.

        Parameters
        ----------
        name : str
            A free parameter.
        table : optional
            By default, the one that was fitted; a loaded model needs it again.
        values : array-like of shape (points,), optional
            Where to evaluate. By default, a grid that covers the interval.
        level : float
            The confidence level of the interval.

        Returns
        -------
        Profile
            With ``values`` and ``log_likelihood``, of shape (points,), and ``interval``.
        """
        grid = None if values is None else as_numbers(values, "values")
        return profile(self._fit_with(table), name, grid, level)

    def contour(
        self,
        first: str,
        second: str,
        table: LifeTable | Table = None,
        *,
        values: tuple[ArrayLike, ArrayLike] | None = None,
        level: float = 0.95,
    ) -> Contour:
        """Map the profile likelihood of two parameters: hold both and refit the rest.

        Parameters
        ----------
        first, second, values, level
            As in `ParametricSurvival.contour`.
        table : optional
            As in `profile`.

        Returns
        -------
        Contour
        """
        return contour(self._fit_with(table), (first, second), values, level)

    def bootstrap(
        self,
        table: LifeTable | Table,
        n_resamples: int = 200,
        *,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Refit to deaths drawn from the fitted curve, by the law that the loss assumes.

        Parameters
        ----------
        table
            The one that was fitted.
        n_resamples, random_state, n_jobs, progress
            As in `ParametricSurvival.bootstrap`.

        Returns
        -------
        Bootstrap
        """
        check_is_fitted(self)
        cells, (_, _, observed, expected) = cells_for(table, self._settings), self._fitted.T
        if len(cells) != len(observed) or not np.allclose(cells.observed, observed, 1e-9, 0.0):
            raise ValueError("This is not the table that was fitted. Pass the same one.")
        target = target_for(self._curve, cells, self._settings["loss"])
        refit = TableRefitter(self._template(), target, expected, self._estimates.n_free)
        return resample(self, refit, n_resamples, random_state, n_jobs, progress)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = False
        return tags

    def _adopt(
        self, estimates: Estimates, curve: Curve, fitted: Floats, radix: float, result: Fit | None
    ) -> None:
        self._keep(estimates, result)
        self._curve, self._radix = curve, radix
        self.params_ = dict(zip(estimates.names, estimates.estimate.tolist(), strict=True))
        scale, self._values = np.split(estimates.estimate.copy(), [-len(curve.names)])
        self._scale, self._fitted = scale.tolist(), fitted
        self.fitted_ = pd.DataFrame(fitted.copy(), columns=["age", "width", "observed", "expected"])
        self.sum_of_squares_ = float(((fitted[:, 2] - fitted[:, 3]) ** 2).sum())
        self.coef_, self.unique_times_ = np.empty(0), fitted[:, 0].copy()

    def _fit_with(self, table: LifeTable | Table) -> Fit:
        check_is_fitted(self)
        result = self._fit if table is None else fit_table(table, self._settings, self._curve)
        if result is None:
            raise ValueError("A loaded model holds no data. Give profile or contour the table.")
        return result

    def _shift(self, shift: Floats) -> None:
        estimates = self._estimates_at(self._estimates.estimate + shift @ self._slopes)
        self._adopt(estimates, self._curve, self._fitted, self._radix, None)

    def _template(self) -> Self:
        template = super()._template()
        template.breaks = self._curve.breaks if isinstance(self._curve, LawCurve) else None
        return template

    def _conventions(self) -> list[str]:
        return latent_conventions(self._estimates) if self._curve.name == LATENT else []

    def _first_age(self) -> float:
        return float(self._fitted[0, 0])

    def _forecast(self, X: Table) -> Forecast:
        if not isinstance(self._curve, HazardCurve):
            raise ValueError(
                f"The {self._curve.name} curve gives deaths, by predict, but no survival. Use "
                "model_, or fit curve='first_exit' or a law."
            )
        rows = covariate_table(X, 1)
        if rows.names:
            raise ValueError("A life table has no covariates. Pass X=None.")
        unit = float(np.average(self._fitted[:, 0], weights=self._fitted[:, 2])) or 1.0
        return self._curve.forecast(self._values, unit).rows(np.zeros(rows.n_rows, dtype=np.int64))


def entry_names(curve: Curve, loss: str) -> tuple[str, ...]:
    """Return the summary's names."""
    return (*scale_names(curve, loss), *curve.names)


def tested(names: tuple[str, ...]) -> Flags:
    """Flag those that get a p-value."""
    return np.isin(names, TESTED)
