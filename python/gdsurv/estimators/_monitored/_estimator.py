"""The estimator."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from gdsurv._threads import thread_count
from gdsurv._typing import Floats, Integers, Table
from gdsurv._warnings import warn
from gdsurv.data import _fingerprint
from gdsurv.data._columns import Columns
from gdsurv.data._grid import is_euler
from gdsurv.data._outcomes import Outcomes, read_outcomes
from gdsurv.data._signals import Signals, SignalTable, signal_columns
from gdsurv.data._subjects import Subjects, count_of
from gdsurv.data._visits import in_standard_order
from gdsurv.estimators._curves import Forecast
from gdsurv.estimators._histories import HistoryEstimator
from gdsurv.estimators._monitored._fitted import FittedMonitor
from gdsurv.estimators._monitored._parameters import Parameters
from gdsurv.estimators._monitored._posing import pose
from gdsurv.estimators._monitored._problem import MonitoredProblem
from gdsurv.estimators._monitored._redraw import SimulatedSignals
from gdsurv.estimators._monitored._ridges import fit_on_ridges
from gdsurv.inference._fit import Fit
from gdsurv.inference._problem import with_jacobian
from gdsurv.inference._summary import Estimates
from gdsurv.inference._warm import last_solution
from gdsurv.models._dynamics import HAZARD
from gdsurv.models._monitored._model import MonitoredDiffusionModel
from gdsurv.models._validity import hazard_coefficients, hazard_matrix, without_rounding


class MonitoredDiffusionSurvival(HistoryEstimator):
    """Survival driven by a hidden state Y that shows in the drift of watched signals.

    It fits a `MonitoredDiffusionModel` with constant coefficients. `X` has one row per sample,
    and `y` repeats the subject's outcome on each, so split them with `GroupKFold`. A row's
    predictions use that subject's samples up to and including that time. They are conditional
    on being alive then, and their `times` are durations after it, with no more samples.

    Data cannot show Y's origin, scale or rotation, so by convention variable i is the drift of
    signal i: that row of `A1` is held at the identity's, and that entry of `A0` at 0. With more
    variables than the p signals, variable i is in the same way the drift of variable i - p.
    Nor can they tell apart models in which `b1`, `b2`, `gamma0` and `mu0` trade off, with a shift
    in `a0` and `a1`. Unless `fixed` settles that, as ``{"b2": 0}`` does for one variable, the fit
    reports the one with the least `b2` and the summary marks them. All predict alike.

    Parameters
    ----------
    subject : str or int
        The column of `X` that holds the subjects' ids; for an array, its position.
    time : str or int
        The column of sample times, on the same scale as the times in `y`.
    signals : str, int or a sequence of them
        The sampled columns; by default ``x1``, ``x2`` and so on. Any value may be missing.
    hidden : int
        How many variables Y has.
    scheme : {"exact", "euler"}
        As in `MonitoredDiffusionModel.filter`. "euler" is biased by the order of the step.
    fixed : mapping, optional
        Parameters to hold. A name may pick one entry, as ``"a1[0,1]"``, and an array may have NaN
        for entries left as they are. None frees what the convention holds: ``{"A1": None,
        "b1": 1}`` sets Y's scale by its noise. With all of them fixed, `fit` only evaluates.
    start : mapping, optional
        A point to search from, beside the built-in ones.
    bounds : mapping of str to (lower, upper), optional
        None stands for no limit.
    n_threads : int, optional
        By default, as many as OpenMP's settings and the CPU limit allow.
    warm_start : bool
        Whether the next `fit` starts from the last solution.

    Attributes
    ----------
    params_ : dict
        The model's parameters, in the data's units: floats where they have one entry, and
        otherwise arrays. `b1` and `B` are lower triangular.
    coef_ : ndarray of shape (0,)
        Empty, as this model takes no covariates.
    model_ : MonitoredDiffusionModel
        Built from `params_`.
    log_likelihood_, aic_, bic_ : float
        Of the signals' changes and the outcomes together. The BIC counts subjects.
    converged_ : bool
        False if the search warned.
    unique_times_ : ndarray of shape (times,)
        The distinct durations from entry to exit.

    References
    ----------
    Yashin, Manton and Vaupel (1985), equations 23 to 28.
    """

    _settings: dict[str, Any]
    """The arguments as they were in the fit, with the signals listed."""
    _enters_before_samples: bool
    _fitted: FittedMonitor

    def __init__(
        self,
        subject: str | int = "id",
        time: str | int = "visit_time",
        signals: str | int | Sequence[str | int] | None = None,
        hidden: int = 1,
        scheme: str = "exact",
        fixed: Mapping[str, Any] | None = None,
        start: Mapping[str, Any] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        n_threads: int | None = None,
        *,
        warm_start: bool = False,
    ) -> None:
        self.subject = subject
        self.time = time
        self.signals = signals
        self.hidden = hidden
        self.scheme = scheme
        self.fixed = fixed
        self.start = start
        self.bounds = bounds
        self.n_threads = n_threads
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
        X : frame or array-like of shape (rows, columns)
            One row per sample, in any order. Columns that are not named are ignored.
        y : structured array of shape (rows,)
            The subject's event, time and optionally ``entry``; see `outcome`. If the ids first
            appear in increasing order, one outcome for each subject will do.
        sample_weight : array-like of the shape of `y`, optional
            Whole numbers repeat subjects; other weights are taken as survey weights.
        entry : array-like of the shape of `y`, optional
            If `y` does not hold it. By default a subject enters at their first sample. `m0` and
            `gamma0` describe Y at entry.

        Returns
        -------
        self
        """
        outcomes = read_outcomes(y, entry, sample_weight)
        columns, signals = signal_columns(X, self.signals)
        settings = copy.deepcopy(self.get_params()) | {"signals": list(signals)}
        table = _table(columns, settings, outcomes)
        result = self._solve(table, settings, outcomes, last_solution(self))
        problem = cast(MonitoredProblem, result.problem)
        subjects, parameters = problem.subjects, problem.parameters
        columns.introduce(self)
        self._settings, self._enters_before_samples = settings, bool(table.visits.waits.any())
        self._fingerprint = _fingerprint.of_subjects(subjects, ())
        self.unique_times_ = np.unique(subjects.exit - subjects.entry)
        every = np.ones(len(parameters.names), dtype=bool)
        estimates = result.estimates(every, ~every, count_of(subjects.weight))
        working, slopes = problem.working(result.x)
        by_value, unit = with_jacobian(problem.values, result.x)[1], problem.scales.time
        fitted = FittedMonitor(
            parameters.k, parameters.p, working, unit, slopes, by_value, result.covariance
        )
        self._adopt(estimates, fitted, result)
        return self

    @property
    def model_(self) -> MonitoredDiffusionModel:
        """The fitted model."""
        check_is_fitted(self)
        arrays = self._parameters.arrays(self._estimates.estimate[None])
        values = {name: own[0] for name, own in arrays.items()}
        hazard = without_rounding(hazard_matrix(*(values[name] for name in HAZARD)))
        values |= zip(HAZARD, hazard_coefficients(hazard), strict=True)
        return MonitoredDiffusionModel(**values | {"gamma0": without_rounding(values["gamma0"])})

    def _solve(
        self,
        table: SignalTable,
        settings: dict[str, Any],
        outcomes: Outcomes,
        earlier: Estimates | None,
    ) -> Fit:
        signals: list[Hashable] = settings["signals"]
        parameters = Parameters(settings["hidden"], len(signals))
        problem = pose(
            in_standard_order(table.subjects),
            signals,
            outcomes.event_name,
            parameters,
            parameters.constraints(settings["fixed"], settings["bounds"], settings["start"]),
            is_euler(settings["scheme"]),
            thread_count(self.n_threads),
        )
        return fit_on_ridges(problem, earlier)

    def _adopt(self, estimates: Estimates, fitted: FittedMonitor, result: Fit | None) -> None:
        self._keep(estimates, result)
        self._fitted, self._parameters = fitted, Parameters(fitted.k, fitted.p)
        arrays = self._parameters.arrays(estimates.estimate[None])
        self.params_ = {n: own.item() if own.size == 1 else own[0] for n, own in arrays.items()}
        self.coef_ = np.empty(0)

    def _read(self, X: Table, outcomes: Outcomes) -> SignalTable:
        return _table(self._columns(X), self._settings, outcomes)

    def _columns(self, X: Table) -> Columns:
        table = signal_columns(X, self._settings["signals"])[0]
        if table.names == list(range(len(table.names))) and not hasattr(self, "feature_names_in_"):
            # Columns that are known by position must not shift.
            table.introduce(self, reset=False)
        return table

    def _refit(self, X: Table, outcomes: Outcomes) -> Fit:
        return self._solve(self._read(X, outcomes), self._settings, outcomes, None)

    def _entry_name(self, name: str) -> str:
        return self._parameters.entry(name)

    def _subjects_of(self, X: Table, outcomes: Outcomes) -> Subjects:
        return self._read(X, outcomes).subjects

    def _forecast_rows(self, subjects: Subjects) -> Forecast:
        signals = Signals.of_subjects(subjects, np.arange(len(subjects)))
        return self._fitted.forecast(signals, self.n_threads)

    def _shift(self, shift: Floats) -> None:
        fitted = replace(self._fitted, working=self._fitted.working + self._fitted.slopes @ shift)
        values = self._estimates.estimate + fitted.value_slopes @ shift
        self._adopt(self._estimates_at(values), fitted, None)

    def _conventions(self) -> list[str]:
        return [
            "No data can show Y's origin, scale or rotation. Entries of A0 and A1 hold them, "
            "unless you have fixed them otherwise."
        ]

    def _subject_terms(self, X: Table, outcomes: Outcomes) -> Floats:
        return self._fitted.log_likelihoods(self._read(X, outcomes).signals, self.n_threads)

    def _subject_of_rows(self, X: Table, outcomes: Outcomes) -> Integers:
        subject = self._read(X, outcomes).visits.subject_of_rows()
        return subject if len(subject) == len(outcomes) else np.arange(len(outcomes))

    def _simulator(self, X: Table, outcomes: Outcomes) -> SimulatedSignals:
        columns = [self._settings["subject"], self._settings["time"], *self._settings["signals"]]
        return SimulatedSignals(self.model_, self._subjects_of(X, outcomes), columns)

    def _log_likelihood(self, X: Table, outcomes: Outcomes) -> float:
        table = self._read(X, outcomes)
        terms = self._fitted.log_likelihoods(table.signals, self.n_threads)
        weight = table.subjects.weight
        return float((weight * np.where(weight > 0, terms, 0.0)).sum())

    def _forecast(self, X: Table) -> Forecast:
        columns, entry = self._columns(X), None
        if self._enters_before_samples and "entry" in columns.names:
            entry = columns["entry"]
        elif self._enters_before_samples:
            warn(
                "In the fit, subjects entered before their first sample. Give X a column named "
                "'entry' too; without one, each subject is taken to enter at their first row."
            )
        table = _table(columns, self._settings, None, entry)
        signals = Signals.of_subjects(table.subjects, table.ids)
        return self._fitted.forecast(signals, self.n_threads).rows(table.visits.latest_rows())


def _table(
    columns: Columns, settings: dict[str, Any], outcomes: Outcomes | None, entry: Any = None
) -> SignalTable:
    signals = tuple(settings["signals"])
    return SignalTable(columns, settings["subject"], settings["time"], signals, outcomes, entry)
