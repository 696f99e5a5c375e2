"""What the two diffusion estimators share.

One variable with constant coefficients is fitted by kernels of its own, which use a closed
form; anything more by the general ones. Either way the result is also held in general terms.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np

from gdcore.layout import PARAMETERS
from gdsurv._threads import thread_count
from gdsurv._typing import Flags, Floats, Integers
from gdsurv.data._covariates import Encoder
from gdsurv.data._estimability import Contrast, check_enough, check_independent, unbounded_effects
from gdsurv.data._parts import Parts
from gdsurv.data._subjects import Subjects
from gdsurv.estimators._base import OneLikelihood
from gdsurv.estimators._chart import LARGEST_LOG_RISK, Chart
from gdsurv.estimators._curves import PlainForecast
from gdsurv.estimators._diffusion_problem import DiffusionProblem
from gdsurv.estimators._rows import warn_of_far_origin
from gdsurv.estimators._system._fitted import FittedSystem, models_of
from gdsurv.estimators._system._plain import (
    plain_units,
    plain_working,
    system_families,
    system_units,
)
from gdsurv.estimators._system._problem import SystemProblem
from gdsurv.estimators._system._requests import Requests
from gdsurv.estimators._system._structure import EFFECTS, GROWTH, WORKING, Families, Structure
from gdsurv.estimators._system._units import SystemUnits
from gdsurv.inference._constraints import Constraints, among, read_constraints
from gdsurv.inference._fit import Fit, fit
from gdsurv.inference._problem import COMPLEX_STEP, stepped
from gdsurv.inference._ridge import penalised
from gdsurv.inference._summary import Estimates
from gdsurv.models._diffusion import NON_NEGATIVE
from gdsurv.models._dynamics import HAZARD
from gdsurv.models._likelihood import Likelihood
from gdsurv.models._units import Units


def _fitted_system(
    units: SystemUnits, families: Families, step: float | None, covariance: Floats
) -> FittedSystem:
    """Take the values and slopes from families at `stepped` coordinates."""
    working = {name: families[name][-1:].real.copy() for name in WORKING}
    slopes = {name: families[name][:-1].imag / COMPLEX_STEP for name in WORKING}
    return FittedSystem(units, working, step, slopes, covariance)


@dataclass(frozen=True, eq=False)
class _Restatement:
    """A one-variable fit in general terms, put off because most of a study's fits never need it."""

    chart: Chart
    x: Floats
    units: Units
    structure: Structure
    step: float | None
    covariance: Floats

    @cached_property
    def system(self) -> FittedSystem:
        with np.errstate(all="ignore"):
            units = system_units(self.units, self.structure)
            families = system_families(self.chart.working(stepped(self.x)), self.structure)
            return _fitted_system(units, families, self.step, self.covariance)


class DiffusionEstimator(OneLikelihood):
    """Fits and predictions stay in working units, so centring never costs accuracy."""

    fixed: Any
    start: Any
    bounds: Any
    n_threads: int | None
    alpha: Any

    def _plain_constraints(self, structure: Structure) -> Constraints:
        effects = (structure.names[i] for i in structure.index["coef"].ravel())
        names = (*PARAMETERS, *effects)
        constraints = read_constraints(names, NON_NEGATIVE, self.fixed, self.bounds, self.start)
        return self._penalised(constraints, structure)

    def _penalised(self, constraints: Constraints, structure: Structure) -> Constraints:
        covariates = [structure.covariates[j] for j in structure.acting["coef"]]
        effects = [structure.names[i] for i in structure.index["coef"].ravel()]
        return penalised(constraints, self.alpha, covariates, effects)

    def _solve(
        self,
        problem: DiffusionProblem | SystemProblem,
        subjects: Parts[Subjects],
        structure: Structure,
        encoder: Encoder,
        earlier: Estimates | None,
    ) -> Fit:
        names = problem.constraints.names
        free = among(structure.names, compress(names, problem.constraints.left_to_data))
        n_free = int(free.sum()) - problem.n_redundant
        # Measurements can determine the process; only events inform the hazard.
        in_hazard = int((free & structure.members(*HAZARD, *GROWTH, "coef")).sum())
        check_enough(
            subjects, n_free, in_hazard if "noise_variance" in structure.optional else n_free
        )
        unbounded = _check_effects(subjects, structure, encoder, free)
        return fit(problem, among(names, compress(structure.names, unbounded)), earlier)

    def _keep_diffusion(self, result: Fit, structure: Structure, n_subjects: float) -> None:
        problem, x = result.problem, result.x

        def in_fit(flags: Flags) -> Flags:
            return among(problem.constraints.names, compress(structure.names, flags))

        estimates = result.estimates(
            in_fit(structure.reported), in_fit(structure.tested), n_subjects
        )
        if isinstance(problem, SystemProblem):
            with np.errstate(all="ignore"):
                families = problem.families(stepped(x))
            system = _fitted_system(problem.units, families, problem.data.step, result.covariance)
            self._adopt(estimates, system, None, result)
            log_risk = max(problem.units.log_factor(system.working).ravel(), key=abs)
        else:
            assert isinstance(problem, DiffusionProblem)
            plain, units, step = (
                problem.working(x),
                problem.likelihood.units,
                problem.likelihood.step,
            )
            later = _Restatement(problem.chart, x, units, structure, step, result.covariance)
            self._adopt(estimates, later, plain, result)
            log_risk = units.log_risk(plain[len(PARAMETERS) :])
        if abs(log_risk) > LARGEST_LOG_RISK:
            warn_of_far_origin(log_risk)

    def _adopt(
        self,
        estimates: Estimates,
        system: FittedSystem | _Restatement,
        plain: Floats | None,
        result: Fit | None,
    ) -> None:
        """Become fitted. `plain` holds the one-variable kernels' parameters, if they apply."""
        self._keep(estimates, result)
        structure = system.structure if isinstance(system, _Restatement) else system.units.structure
        self._general, self._working, self._structure = system, plain, structure
        self._estimate = np.zeros(len(structure.names))
        self._estimate[structure.reported] = estimates.estimate
        self.params_ = structure.params(self._estimate)
        coef = self._estimate[structure.index["coef"][0, :, 0]]
        self.coef_ = coef if structure.causes else coef[0]

    @property
    def _system(self) -> FittedSystem:
        return self._general.system if isinstance(self._general, _Restatement) else self._general

    @_system.setter
    def _system(self, system: FittedSystem) -> None:
        self._general = system

    @property
    def model_(self) -> Any:
        """The fitted `DiffusionModel` at covariates of zero; with strata, a dict of them."""
        models = models_of(self._system.units, self._estimate)
        return dict(zip(self._structure.strata, models, strict=False)) or models[0]

    @property
    def _covariance(self) -> Floats:
        return self._system.covariance

    @_covariance.setter
    def _covariance(self, covariance: Floats) -> None:
        self._system = replace(self._system, covariance=covariance)

    def _shift(self, shift: Floats) -> None:
        system = self._system.moved(shift)
        values = system.units.to_user(system.working)[0, self._structure.reported]
        plain = None if self._working is None else plain_working(system.working)
        self._adopt(self._estimates_at(values), system, plain, None)

    def _entry_name(self, name: str) -> str:
        return Requests(self._structure).entry(name)

    def _plain_likelihood(self, subjects: Subjects) -> Likelihood:
        return Likelihood(
            subjects,
            plain_units(self._system.units),
            self._system.step,
            thread_count(self.n_threads),
        )

    def _evaluate(self, subjects: Subjects) -> float:
        if len(subjects) == 0:
            return 0.0
        if self._working is None or subjects.row_covariates is not None:
            value = self._system.log_likelihood(subjects, self.n_threads)
        else:
            value = self._plain_likelihood(subjects)(self._working)[0]
        return -np.inf if np.isnan(value) else value

    def _plain_forecast(
        self, working: Floats, mean: Floats, variance: Floats, covariates: Floats
    ) -> PlainForecast:
        risk = self._system.exposure(covariates)[:, 0]
        step = self._system.step
        return PlainForecast(
            working, mean, variance, risk, self._system.units.time, step, self.n_threads
        )


def _check_effects(
    subjects: Parts[Subjects], structure: Structure, encoder: Encoder, free: Flags
) -> Flags:
    """Refuse covariates that cannot be told apart, and flag effects that have no limit."""
    if not structure.covariates:
        return np.zeros(len(free), dtype=bool)
    groups = [f"strata {structure.strata_label}={stratum}" for stratum in structure.strata[1:]]
    for family in EFFECTS:
        entries = free[structure.index[family][0, :, 0]]
        is_free = entries.any(axis=0) if family == "coef" else entries[0].any(axis=1)
        columns = structure.acting[family][is_free]
        if len(columns):
            matrix = partial(_with_strata, columns, structure.n_strata, family == "start_coef")
            check_independent(subjects, matrix, [structure.covariates[j] for j in columns] + groups)

    unbounded = np.zeros(len(free), dtype=bool)
    acting = structure.acting["coef"]
    for cause, index in enumerate(structure.index["coef"][0, :, 0]):
        is_free = np.isin(np.arange(len(structure.covariates)), acting[free[index]])
        events = f"events of cause {structure.causes[cause]!r}" if structure.causes else "events"
        flags = unbounded_effects(subjects, partial(_contrast, cause + 1), encoder, is_free, events)
        unbounded[index] = flags[acting]
    return unbounded


def _in_force(subjects: Subjects) -> tuple[Floats, Integers]:
    """Return the rows of covariates that ever act on a hazard, and their strata."""
    if subjects.row_covariates is None:
        return subjects.covariates, subjects.stratum
    in_force = subjects.row_end > subjects.row_time
    in_force[subjects.final_row] = True
    return subjects.row_covariates[in_force], np.repeat(subjects.stratum, subjects.n_rows)[in_force]


def _with_strata(columns: Integers, n_strata: int, at_start: bool, subjects: Subjects) -> Floats:
    values, strata = (subjects.covariates, subjects.stratum) if at_start else _in_force(subjects)
    return np.column_stack([values[:, columns], strata[:, None] == np.arange(1, n_strata)])


def _contrast(cause: int, subjects: Subjects) -> Contrast:
    return Contrast.of(_in_force(subjects)[0], subjects.exit_covariates, subjects.cause == cause)
