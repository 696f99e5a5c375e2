"""The diffusion model fitted to event times alone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from gdsurv._typing import Floats, Table
from gdsurv.data._covariates import Encoder
from gdsurv.data._estimability import refuse_no_events
from gdsurv.data._grid import euler_step
from gdsurv.data._outcomes import Outcomes
from gdsurv.data._parts import Parts
from gdsurv.data._records import Records, people_in, unmeasured_of
from gdsurv.data._spells import Spells
from gdsurv.data._subjects import never_measured, span, unmeasured_subjects
from gdsurv.estimators._chart import GAMMA0, M0
from gdsurv.estimators._curves import Forecast
from gdsurv.estimators._diffusion import DiffusionEstimator
from gdsurv.estimators._fitted import threaded
from gdsurv.estimators._latent_problem import (
    latent_conventions,
    latent_problem,
    pin_origin_and_scale,
)
from gdsurv.estimators._on_cluster import RowsOnCluster
from gdsurv.estimators._redraw import Exits
from gdsurv.estimators._rows import weighted_sum
from gdsurv.estimators._system._latent import (
    latent_constraints,
    latent_structure,
    latent_system_problem,
)
from gdsurv.estimators._system._structure import Structure
from gdsurv.inference._fit import Fit
from gdsurv.inference._summary import Estimates
from gdsurv.inference._warm import last_solution


class LatentDiffusionSurvival(DiffusionEstimator, RowsOnCluster):
    """Survival driven by a health state Y that is never measured.

    Y follows `DiffusionModel` from time 0, and ``exp(coef_ @ x)`` multiplies the whole hazard.
    Event times cannot show Y's origin, scale or sign, so `mu1` is held at 0; `mu2` is held at
    1 unless `fixed` gives `a0`, `b`, `m0` or `gamma0` a value other than zero; and `m0` is
    reported as positive. Without covariates, `mu0` trades off exactly against `a1`, `b` and
    `gamma0`: unless one of them is fixed, the solution with the least `mu0` is reported.

    Parameters
    ----------
    scheme : {"exact", "euler"}
        The closed form, or the 1986 likelihood, which is biased by the order of `step`.
    step : float, optional
        The Euler step, in the data's time unit. All times must be multiples of it.
    fixed : mapping of str to float, optional
        Parameters or covariate effects to hold. With all of them fixed, `fit` only evaluates.
    start : mapping of str to float, optional
        A point to search from, beside the built-in ones.
    bounds : mapping of str to (lower, upper), optional
        None stands for no limit.
    n_threads : int, optional
        By default, as many as OpenMP's settings and the CPU limit allow.
    trends, baseline, age_factor : optional
        Coefficients that change with time, as in `JointDiffusionSurvival`. The conventions for
        `mu1` and `mu2` then apply at time 0, or at their first knot.
    alpha : float or array-like of shape (covariates,)
        A ridge penalty: the fit maximises the log-likelihood less ``sum(alpha * coef_**2) / 2``.
    warm_start : bool
        Whether the next `fit` starts from the last solution.

    Attributes
    ----------
    params_ : dict of str to float
        All of the model's parameters, in the data's time unit, at covariates of zero.
    coef_ : ndarray of shape (covariates,)
        Effects on the log hazard, in the order of the columns. A text or categorical column
        has one for each category after its first.
    model_ : DiffusionModel
        Built from `params_`.
    log_likelihood_, aic_, bic_ : float
        The BIC counts rows.
    converged_ : bool
        False if the search warned.
    unique_times_ : ndarray of shape (times,)
        The distinct exit times.

    References
    ----------
    Rajulton and Yashin (1986), cases 1 and 3.
    """

    def __init__(
        self,
        scheme: str = "exact",
        step: float | None = None,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        n_threads: int | None = None,
        *,
        trends: Mapping[str, Any] | None = None,
        baseline: Literal["gompertz"] | None = None,
        age_factor: bool = False,
        alpha: ArrayLike = 0.0,
        warm_start: bool = False,
    ) -> None:
        self.scheme = scheme
        self.step = step
        self.fixed = fixed
        self.start = start
        self.bounds = bounds
        self.n_threads = n_threads
        self.trends = trends
        self.baseline = baseline
        self.age_factor = age_factor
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
    ) -> Self:
        """Find the maximum-likelihood parameters.

        Parameters
        ----------
        X : array-like or frame of shape (rows, columns), or None
            Every column is a covariate. Text and categorical columns are encoded.
        y : structured array of shape (rows,)
            Event, time and optionally ``entry``; see `outcome`.
        sample_weight : array-like of shape (rows,), optional
            Whole numbers repeat rows. Other weights are taken as survey weights.
        entry : array-like of shape (rows,), optional
            Delayed entry, if `y` does not hold it.

        Returns
        -------
        self

        Notes
        -----
        `X` may be a Dask frame, which is fitted where it lies. `y` is then a list of its columns,
        as in ``["event", "time"]``, or a Dask frame of them, and the other arguments are names of
        columns or Dask Series. See docs/large-jobs.md.
        """
        table, encoder, records = self._learn_records(X, y, entry, sample_weight)
        result, structure = self._fit_records(records, encoder, last_solution(self))
        self._remember(table, encoder, records)
        self._keep_diffusion(result, structure, people_in(records))
        return self

    def _fit_records(
        self, records: Parts[Records], encoder: Encoder, earlier: Estimates | None = None
    ) -> tuple[Fit, Structure]:
        step, n_threads = euler_step(self.scheme, self.step), records.threads(self.n_threads)
        subjects = unmeasured_of(records, step)
        event_name = records.each(lambda r: r.outcomes.event_name)[0]
        refuse_no_events(subjects.any(len), event_name)
        has_events = subjects.any(lambda s: s.event.any())
        structure = latent_structure(self.get_params(), encoder, span(subjects)[1])
        if structure.optional or structure.trends:
            constraints = latent_constraints(structure, self.fixed, self.bounds, self.start)
            constraints = self._penalised(constraints, structure)
            refuse_no_events(has_events or constraints.fixed.all(), event_name)
            general = latent_system_problem(subjects, structure, constraints, step, n_threads)
            return self._solve(general, subjects, structure, encoder, earlier), structure
        constraints = self._plain_constraints(structure)
        if constraints.range_of("noise_variance") != (0.0, np.inf):
            raise ValueError("The latent model has no noise_variance: Y is never measured.")
        constraints = pin_origin_and_scale(constraints)
        refuse_no_events(has_events or constraints.fixed.all(), event_name)
        problem = latent_problem(subjects, constraints, step, n_threads)
        return self._solve(problem, subjects, structure, encoder, earlier), structure

    def _refit_records(self, records: Parts[Records]) -> Fit:
        return self._fit_records(records, self._encoder)[0]

    def _log_likelihood(self, X: Table, outcomes: Outcomes) -> float:
        covariates = self._covariates(X, len(outcomes))
        return self._evaluate(unmeasured_subjects(outcomes, covariates, self._system.step))

    def _spell_terms(self, spells: Spells) -> Floats:
        cause, covariates = spells.event.astype(np.int64), spells.covariates.T
        subjects = never_measured(cause, spells.entry, spells.exit, covariates, spells.weight)
        return self._system.terms(subjects, self.n_threads)

    def _lives(self, X: Table, entry: Floats, end: Floats, random: np.random.Generator) -> Exits:
        cohort = self.model_.simulate(
            len(entry),
            end,
            self._settings["scheme"],
            self._system.step,
            random_state=random,
            n_threads=self.n_threads,
            covariates=weighted_sum(self._covariates(X, len(entry)), self.coef_),
            coef=[1.0],
            entry=entry,
        )
        return cohort.event.astype(np.int64), cohort.time

    def _conventions(self) -> list[str]:
        return latent_conventions(self._estimates)

    def _forecast(self, X: Table) -> Forecast:
        covariates = self._covariates(X, 1)
        if self._working is None:
            return self._system.from_start(covariates, self.n_threads)
        mean, variance = (np.broadcast_to(self._working[j], len(covariates)) for j in (M0, GAMMA0))
        return self._plain_forecast(self._working, mean, variance, covariates)

    def _centred_log_risk(self, covariates: Floats) -> Floats:
        standard = self._system.units.standardised(covariates)
        return weighted_sum(standard, self._system.working["coef"].ravel())
