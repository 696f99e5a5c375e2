"""What a fitted joint model says about states, markers, causes and whole cohorts."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from gdsurv._typing import Floats, Table
from gdsurv.data._columns import as_number, as_times
from gdsurv.data._outcomes import read_weights
from gdsurv.data._subjects import Subjects
from gdsurv.data._visits import Visits
from gdsurv.estimators._joint_base import JointEstimator
from gdsurv.estimators._system._fitted import SystemForecast, refuse_lost
from gdsurv.estimators._system._projection import (
    MarkerForecast,
    Projection,
    forecast_markers,
    project_cohort,
)
from gdsurv.estimators._system._readings import readings
from gdsurv.estimators._system._scenario import added_drift, changed_covariates, changed_process
from gdsurv.models._moments import EXTINCT
from gdsurv.models._states import States, states_of


class JointForecasts(JointEstimator):
    """The methods of `JointDiffusionSurvival` that go beyond survival curves."""

    _midlife: float

    def filter(self, X: Table) -> States:
        """Estimate Y at each visit from that subject's visits up to and including it.

        Parameters
        ----------
        X : frame or array-like of shape (rows, columns)
            As in `fit`, for any subjects.

        Returns
        -------
        States
            With ``mean``, ``variance``, ``imputed`` and ``to_frame()``, a row for each of `X`.
        """
        check_is_fitted(self)
        visits = self._visits_alone(X)
        return self._states(visits, visits.without_outcomes(), smooth=False)

    def smooth(self, X: Table, y: Any = None, *, entry: ArrayLike | None = None) -> States:
        """Estimate Y at each visit from all of that subject's visits, later ones included.

        To get Y at another time, add a row with the markers missing.

        Parameters
        ----------
        X : frame or array-like of shape (rows, columns)
        y, entry : optional
            As in `fit`. With `y`, the outcome counts as evidence too; without, only that the
            subject was alive at their last visit.

        Returns
        -------
        States
            As from `filter`.
        """
        check_is_fitted(self)
        if y is None:
            if entry is not None:
                raise ValueError("entry goes with y. Without y, give X a column named 'entry'.")
            visits = self._visits_alone(X)
            return self._states(visits, visits.without_outcomes(), smooth=True)
        outcomes = self._read_outcomes(y, entry, None)
        visits = self._visits_with(X, outcomes)
        return self._states(visits, visits.with_outcomes(outcomes), smooth=True)

    def predict_markers(self, X: Table, times: ArrayLike) -> MarkerForecast:
        """Forecast the markers from each visit, among those who survive.

        Parameters
        ----------
        X, times
            As in `predict_survival`.

        Returns
        -------
        MarkerForecast
            With ``mean`` and ``variance``, of shape (rows, times) for one marker.
        """
        return forecast_markers(self._system_forecast(X), self._gauges(), as_times(times).copy())

    def predict_cumulative_incidence(self, X: Table, times: ArrayLike) -> Floats:
        """Predict the probability of having left by each cause.

        Parameters
        ----------
        X, times
            As in `predict_survival`.

        Returns
        -------
        ndarray of shape (rows, times, causes)
            In the order of `causes`. With survival, they sum to one.
        """
        result = self._system_forecast(X).project(
            as_times(times), ["cumulative", "integrals"], EXTINCT
        )
        refuse_lost(result["cumulative"])
        return np.minimum(result["integrals"][:, :, :-1], 1.0)

    def project(
        self,
        X: Table,
        times: ArrayLike,
        *,
        covariates: Mapping[Hashable, Any] | None = None,
        drift: Any = None,
        params: Mapping[str, Any] | None = None,
        horizon: float | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Projection:
        """Project a cohort from each subject's last row, as things are or with changes.

        Changes act from then on; each subject's state is estimated from the facts.

        Parameters
        ----------
        X : frame or array-like of shape (rows, columns)
            As in `fit`. For a cohort as it enters, pass the first visits; for the model's own
            population, rows with the markers missing.
        times : array-like of shape (times,)
            Durations, in the data's unit.
        covariates : mapping, optional
            New values of columns that act on the hazard or the drift: one for everyone, or one
            for each row of `X`, of which a subject's last counts.
        drift : float, array-like of shape (variables,) or mapping by variable, optional
            Added to `a0`, in units of Y per unit of time.
        params : mapping, optional
            New values for any of `a0`, `a1` and `b`, or single entries, named as in `fixed`.
        horizon : float, optional
            Restrict life expectancy to this duration.
        sample_weight : array-like of shape (rows,), optional
            The subject's weight on each row.

        Returns
        -------
        Projection
            With ``survival``, ``life_expectancy``, and the survivors' ``mean``, ``variance``
            and ``quantiles`` of the markers.
        """
        check_is_fitted(self)
        visits, structure = self._visits_alone(X), self._structure
        subjects, rows = visits.without_outcomes(), visits.last_table_rows()
        n_rows = len(visits.table_rows())
        weight = visits.per_subject(
            read_weights(sample_weight, "sample_weight", n_rows), "sample_weight"
        )
        if not weight.any():
            raise ValueError("sample_weight is zero for everyone.")
        last = subjects.first_row[1:] - 1
        present = subjects.covariates_by_row()[last]
        encoder = self._design.form.covariates
        acting = np.union1d(structure.acting["coef"], structure.acting["drift_coef"])
        future = changed_covariates(present, covariates, encoder, acting, rows, n_rows)
        exposure, units = self._system.exposure(future), self._system.units
        exposure[:, structure.n_causes :] += (
            added_drift(drift, structure) * units.time / units.y_scale
        )
        forecast = self._system.after_rows(subjects, self.n_threads).rows(last)
        forecast = replace(
            forecast, fitted=changed_process(self._system, params), exposure=exposure
        )
        end = (
            None
            if horizon is None or horizon == np.inf
            else float(as_times(as_number(horizon, "horizon"), "horizon")[0])
        )
        counted = np.flatnonzero(weight)
        return project_cohort(
            forecast.rows(counted), self._gauges(), weight[counted], as_times(times).copy(), end
        )

    def readings(
        self,
        time: float | None = None,
        level: float = 0.95,
        *,
        covariates: Mapping[Hashable, Any] | None = None,
    ) -> pd.DataFrame:
        """Tabulate the equilibrium, the rates of return to it, and the level of least risk.

        Parameters
        ----------
        time : float, optional
            When to read coefficients that have trends; by default, the middle of follow-up.
        level : float
            The confidence level of the Wald intervals.
        covariates : mapping, optional
            Values of columns that act on the drift; by default zero, or the first category.

        Returns
        -------
        DataFrame of shape (readings, 5)
            ``estimate``, ``std_error``, ``lower``, ``upper`` and ``note``. ``equilibrium`` is
            ``-inv(a1) a0`` and ``least_risk`` is ``-inv(mu2) mu1 / 2``, in the unit of Y.
            ``return_rate`` is minus the real part of each eigenvalue of `a1`, slowest first,
            per unit of time; a gap from the equilibrium halves in ``log(2) / return_rate``.
        """
        check_is_fitted(self)
        encoder, acting = self._design.form.covariates, self._structure.acting["drift_coef"]
        zeros, first = np.zeros((1, len(encoder.names))), np.zeros(1, dtype=np.int64)
        values = changed_covariates(zeros, covariates, encoder, acting, first, 1)[0, acting]
        when = self._midlife if time is None else as_number(time, "time")
        return readings(self._system, when, values, level)

    def _gauges(self) -> Floats:
        """Return each stratum's, with NaN for a marker of which the fit knows nothing."""
        return np.where(self._unmeasured[:, :, None], np.nan, self._system.gauges())

    def _system_forecast(self, X: Table) -> SystemForecast:
        check_is_fitted(self)
        visits = self._visits_alone(X)
        return self._system.after_rows(visits.without_outcomes(), self.n_threads).rows(
            visits.latest_rows()
        )

    def _states(self, visits: Visits, subjects: Subjects, *, smooth: bool) -> States:
        states, log_likelihood = self._system.states(subjects, self.n_threads, smooth=smooth)
        mean, variance = self._system.moments(states[visits.latest_rows()])
        rows = visits.table_rows()
        gauges = self._gauges()[np.repeat(subjects.stratum, subjects.n_rows)[rows]]
        names = (self._structure.variables, self._structure.markers)
        return states_of(mean, variance, gauges, subjects.value[rows], log_likelihood, names)
