"""What the two diffusion estimators share."""

from __future__ import annotations

from dataclasses import fields
from typing import Any, ClassVar, cast

import numpy as np

from gdcore.layout import PARAMETERS
from gdsurv._threads import thread_count
from gdsurv._typing import Floats
from gdsurv._warnings import warn
from gdsurv.data._covariates import Encoder
from gdsurv.data._estimability import check_enough, check_independent, unbounded_effects
from gdsurv.data._subjects import Subjects
from gdsurv.estimators._base import SurvivalEstimator
from gdsurv.estimators._chart import EFFECTS, LARGEST_LOG_RISK, MU0, MU1, MU2
from gdsurv.estimators._curves import Forecast
from gdsurv.estimators._diffusion_problem import DiffusionProblem
from gdsurv.inference._constraints import Constraints, read_constraints
from gdsurv.inference._fit import Fit, fit
from gdsurv.models._diffusion import NON_NEGATIVE, DiffusionModel
from gdsurv.models._likelihood import Likelihood


class DiffusionEstimator(SurvivalEstimator):
    """Fits and predictions stay in working units, so centring never costs accuracy."""

    _is_measured: ClassVar[bool]
    fixed: Any
    start: Any
    bounds: Any
    n_threads: int | None

    def _constraints(self, encoder: Encoder) -> Constraints:
        effects = (f"coef[{name}]" if name in PARAMETERS else name for name in encoder.names)
        names = (*PARAMETERS, *effects)
        return read_constraints(names, NON_NEGATIVE, self.fixed, self.bounds, self.start)

    def _solve(self, problem: DiffusionProblem, encoder: Encoder) -> Fit:
        subjects, free = problem.likelihood.subjects, ~problem.constraints.fixed
        n_free = int(free.sum()) - problem.n_redundant
        # Measurements can determine the process; only events inform the hazard.
        in_hazard = int(free[[MU0, MU1, MU2]].sum() + free[EFFECTS].sum())
        check_enough(subjects, n_free, in_hazard if self._is_measured else n_free)
        check_independent(
            subjects.covariates[:, free[EFFECTS]], np.array(encoder.names)[free[EFFECTS]].tolist()
        )
        unbounded = np.zeros(len(free), dtype=bool)
        unbounded[EFFECTS] = unbounded_effects(subjects, encoder, free[EFFECTS])
        return fit(problem, unbounded)

    def _keep_diffusion(self, result: Fit, n_subjects: float) -> None:
        problem = cast(DiffusionProblem, result.problem)
        names = np.array(problem.constraints.names)
        is_effect = np.arange(len(names)) >= len(PARAMETERS)
        self._keep(result, self._is_measured | (names != "noise_variance"), is_effect, n_subjects)
        self._working = problem.working(result.x)
        self._units, self._step = problem.likelihood.units, problem.likelihood.step
        log_risk = self._units.covariate_centre @ self.coef_
        if abs(log_risk) > LARGEST_LOG_RISK:
            warn(
                f"With all covariates at zero the hazard is exp({-log_risk:.0f}) times that of the "
                "average subject, too extreme for params_ and model_ to hold. Effects and "
                "predictions are unharmed. Centre the covariates to read the parameters."
            )

    @property
    def model_(self) -> DiffusionModel:
        """The fitted model, for a subject whose covariates are all zero."""
        return DiffusionModel(**{f.name: self.params_[f.name] for f in fields(DiffusionModel)})

    def _likelihood(self, subjects: Subjects) -> Likelihood:
        return Likelihood(subjects, self._units, self._step, thread_count(self.n_threads))

    def _evaluate(self, subjects: Subjects) -> float:
        if len(subjects) == 0:
            return 0.0
        value = self._likelihood(subjects)(self._working)[0]
        return -np.inf if np.isnan(value) else value

    def _log_risk(self, covariates: Floats) -> Floats:
        """Return the log hazard relative to the average subject in the fit."""
        return np.asarray(
            (self._units.standardised(covariates) * self._working[EFFECTS]).sum(axis=1)
        )

    def _forecast_from(self, mean: Floats, variance: Floats, covariates: Floats) -> Forecast:
        risk = np.exp(np.minimum(self._log_risk(covariates), 300.0))
        return Forecast(
            self._working, mean, variance, risk, self._units.time, self._step, self.n_threads
        )
