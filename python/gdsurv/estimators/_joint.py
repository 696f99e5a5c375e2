"""The diffusion model fitted to repeated measurements and event times together."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted, validate_data

from gdsurv._threads import thread_count
from gdsurv._typing import Floats, Table
from gdsurv._warnings import warn
from gdsurv.data._columns import Columns
from gdsurv.data._covariates import Encoder
from gdsurv.data._estimability import check_events
from gdsurv.data._grid import euler_step
from gdsurv.data._messages import first_few
from gdsurv.data._outcomes import Outcomes, read_entry, read_outcomes
from gdsurv.data._subjects import Subjects, count_of
from gdsurv.data._visits import VisitFormat, Visits, in_standard_order
from gdsurv.estimators._concordance import concordance
from gdsurv.estimators._curves import Forecast
from gdsurv.estimators._diffusion import DiffusionEstimator
from gdsurv.estimators._joint_problem import joint_problem
from gdsurv.inference._fit import Fit
from gdsurv.models._diffusion import read_origin


class JointDiffusionSurvival(DiffusionEstimator):
    """Survival driven by a health state Y that is measured, with error, at visits.

    Y follows `DiffusionModel`, and ``exp(coef_ @ x)`` multiplies the whole hazard. `X` has one
    row per visit, and `y` repeats the subject's outcome on each, so split them with
    `GroupKFold`. A row's predictions use that subject's measurements up to and including that
    time, and are conditional on being alive then.

    Parameters
    ----------
    subject : str or int
        The column of `X` that holds the subjects' ids; for an array, its position.
    time : str or int
        The column of visit times, on the same scale as the times in `y`.
    markers : str, int or a sequence of one
        The column that measures Y. Values may be missing.
    covariates : sequence of str or int
        Columns that act on the hazard, constant within each subject. Text and categorical
        columns are encoded.
    origin : "entry" or float
        With "entry", `m0` and `gamma0` describe subjects as they enter. With a time, they
        describe that moment, and selection acts from there to each entry.
    scheme : {"exact", "euler"}
        The closed form, or the 1986 likelihood, which is biased by the order of `step`.
    step : float, optional
        The Euler step. All times must be whole steps after the origin.
    fixed : mapping of str to float, optional
        Parameters or covariate effects to hold; ``{"noise_variance": 0}`` for exact
        measurements. With all of them fixed, `fit` only evaluates.
    start : mapping of str to float, optional
        A point to search from, beside the built-in ones.
    bounds : mapping of str to (lower, upper), optional
        None stands for no limit.
    n_threads : int, optional
        By default, as many as OpenMP's settings and the CPU limit allow.

    Attributes
    ----------
    params_ : dict of str to float
        The model's parameters and ``noise_variance``, in the data's units, at covariates
        of zero.
    coef_ : ndarray of shape (covariates,)
        Effects on the log hazard, in the order of the columns of `X`. A text or categorical
        column has one for each category after its first.
    model_ : DiffusionModel
        Built from `params_`.
    log_likelihood_, aic_, bic_ : float
        Of measurements and outcomes together. The BIC counts subjects.
    converged_ : bool
        False if the search warned.
    unique_times_ : ndarray of shape (times,)
        The distinct durations from entry to exit.

    References
    ----------
    Yashin, Manton and Vaupel (1985), section IV; Rajulton and Yashin (1986), cases 2 and 3.
    """

    _is_measured = True

    def __init__(
        self,
        subject: str | int = "id",
        time: str | int = "visit_time",
        markers: str | int | Sequence[str | int] | None = None,
        covariates: str | Sequence[str | int] = (),
        origin: Literal["entry"] | float = "entry",
        scheme: str = "exact",
        step: float | None = None,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        n_threads: int | None = None,
    ) -> None:
        self.subject = subject
        self.time = time
        self.markers = markers
        self.covariates = covariates
        self.origin = origin
        self.scheme = scheme
        self.step = step
        self.fixed = fixed
        self.start = start
        self.bounds = bounds
        self.n_threads = n_threads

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
        X : frame or array-like of shape (rows, columns)
            One row per visit, in any order. Columns that are not named are ignored.
        y : structured array of shape (rows,)
            The subject's event, time and optionally ``entry``; see `outcome`.
        sample_weight : array-like of shape (rows,), optional
            The subject's weight on each row. Whole numbers repeat subjects; other weights
            are taken as survey weights.
        entry : array-like of shape (rows,), optional
            If `y` does not hold it. By default a subject enters at their first visit. If entry
            is earlier, those who left before any visit need a row too, with the marker missing.

        Returns
        -------
        self
        """
        outcomes = read_outcomes(y, entry, sample_weight)
        table = _table(X)
        form = self._read_format(table)
        result, subjects, waits = self._fit_table(table, outcomes, form)
        self._format = form
        validate_data(self, table.header(), skip_check_array=True)
        self._enters_before_visits = waits
        self.unique_times_ = np.unique(subjects.exit - subjects.entry)
        self._keep_diffusion(result, count_of(subjects.weight))
        return self

    def predict(self, X: Table) -> Floats:
        """Predict a risk score at each visit; higher is riskier.

        Parameters
        ----------
        X : frame or array-like of shape (rows, columns)
            As in `fit`. If subjects entered before their first visit there, a column named
            ``entry`` gives the entry times, here and in every other prediction.

        Returns
        -------
        ndarray of shape (rows,)
            The logarithm of the hazard just after the visit.
        """
        return _log_hazard(self._checked_forecast(X))

    def score(
        self,
        X: Table,
        y: Any,
        sample_weight: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
    ) -> float:
        """Compute concordance: each event against those then at risk, by their latest scores.

        A visit at the very time of an event is not used for it.

        Parameters
        ----------
        X, y, sample_weight, entry
            As in `fit`.

        Returns
        -------
        float
            From 0 to 1; 0.5 is no better than chance.
        """
        check_is_fitted(self)
        subjects = self._subjects(X, read_outcomes(y, entry, sample_weight))
        risk = _log_hazard(self._forecast_rows(subjects))
        start, stop, n_rows = subjects.row_time, subjects.row_end, subjects.n_rows
        # The row in force at exit: the last one before it, or failing that the last at entry.
        n_before = np.add.reduceat(
            start < np.repeat(subjects.exit, n_rows), subjects.first_row[:-1], dtype=np.int64
        )
        final = subjects.first_row[:-1] + np.where(n_before > 0, n_before, n_rows) - 1
        event = np.zeros(len(start), dtype=bool)
        event[final] = subjects.event
        return concordance(start, stop, event, risk, np.repeat(subjects.weight, n_rows))

    def _read_format(self, table: Columns) -> VisitFormat:
        markers, covariates = _as_list(self.markers), _as_list(self.covariates)
        if not markers:
            raise ValueError(
                f"markers must name the measured column: one of {first_few(table.names, 30)}."
            )
        if len(markers) > 1:
            raise ValueError(f"markers names {first_few(markers)}, but only one is supported.")
        encoder = Encoder.learn(table, sorted(covariates, key=table.position))
        step = euler_step(self.scheme, self.step)
        return VisitFormat(
            self.subject, self.time, markers[0], encoder, read_origin(self.origin), step
        )

    def _fit_table(
        self, table: Columns, outcomes: Outcomes, form: VisitFormat
    ) -> tuple[Fit, Subjects, bool]:
        constraints = self._constraints(form.encoder)
        outcomes.check_length(table.n_rows)
        visits = Visits(table, form, outcomes.entry)
        subjects = in_standard_order(visits.with_outcomes(outcomes))
        check_events(subjects, outcomes.event_name)
        visits.check_repeats(
            noiseless=constraints.value_of("noise_variance") == 0, warn_of_duplicates=True
        )
        if np.isnan(subjects.value).all():
            warn(f"Column {form.marker!r} is never measured, so nothing sets Y's origin or scale.")
        problem = joint_problem(subjects, constraints, form.step, thread_count(self.n_threads))
        return self._solve(problem, form.encoder), subjects, bool(visits.waits.any())

    def _refit(self, X: Table, outcomes: Outcomes) -> Fit:
        return self._fit_table(_table(X), outcomes, self._format)[0]

    def _log_likelihood(self, X: Table, outcomes: Outcomes) -> float:
        return self._evaluate(in_standard_order(self._subjects(X, outcomes)))

    def _forecast(self, X: Table) -> Forecast:
        table, entry = _table(X), None
        if self._enters_before_visits:
            if "entry" in table.names:
                entry = read_entry(table["entry"], "entry", table.n_rows)
            else:
                warn(
                    "In the fit, subjects entered before their first visit. Give X a column named "
                    "'entry' too; without one, each subject is taken to enter at their first row."
                )
        visits = self._visits(table, entry)
        return self._forecast_rows(visits.without_outcomes()).rows(visits.latest_rows())

    def _visits(self, table: Columns, entry: Floats | None) -> Visits:
        visits = Visits(table, self._format, entry)
        visits.check_repeats(
            noiseless=self.params_["noise_variance"] == 0, warn_of_duplicates=False
        )
        return visits

    def _subjects(self, X: Table, outcomes: Outcomes) -> Subjects:
        table = _table(X)
        outcomes.check_length(table.n_rows)
        return self._visits(table, outcomes.entry).with_outcomes(outcomes)

    def _forecast_rows(self, subjects: Subjects) -> Forecast:
        mean, variance = self._likelihood(subjects).filtered(self._working)
        covariates = np.repeat(subjects.covariates, subjects.n_rows, axis=0)
        return self._forecast_from(mean, variance, covariates)


def _table(X: Table) -> Columns:
    if X is None:
        raise ValueError("X is None, but the joint model needs a table with one row per visit.")
    return Columns(X)


def _as_list(columns: Any) -> list[Hashable]:
    if columns is None:
        return []
    return [columns] if np.isscalar(columns) else list(columns)


def _log_hazard(forecast: Forecast) -> Floats:
    return np.log(np.maximum(forecast.curves("hazard", np.zeros(1))[:, 0], np.finfo(float).tiny))
