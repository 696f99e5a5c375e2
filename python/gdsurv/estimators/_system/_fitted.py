"""A fitted general model at work: likelihoods, states and forecasts, all in working units."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gdcore.layout import System
from gdsurv._threads import thread_count
from gdsurv._typing import Floats, Integers
from gdsurv.data._grid import whole_steps
from gdsurv.data._messages import refuse_rows
from gdsurv.data._subjects import Subjects
from gdsurv.estimators._curves import LONG_EXTINCT, Forecast, Kind, Passage, Timing
from gdsurv.estimators._system._problem import Stratified
from gdsurv.estimators._system._structure import PROCESS, Families
from gdsurv.estimators._system._tables import Tables, effects_of
from gdsurv.estimators._system._units import SystemUnits
from gdsurv.models._diffusion import DiffusionModel
from gdsurv.models._dynamics import HAZARD
from gdsurv.models._effects import act
from gdsurv.models._moments import EXTINCT
from gdsurv.models._system import MOST_STEPS, Output, mean_and_variance, project_system, starters
from gdsurv.models._trends import FittedCoefficient
from gdsurv.models._validity import hazard_coefficients, hazard_matrix, without_rounding

# The cumulative hazard past which no time is left to live, even in a long tail.
NEGLIGIBLE = 45.0


@dataclass(frozen=True, eq=False)
class FittedSystem:
    """One point's working families, with their units."""

    units: SystemUnits
    working: Families
    step: float | None
    slopes: Families
    """The derivatives of `working` by each of the fit's coordinates."""
    covariance: Floats
    """Of those coordinates."""

    @cached_property
    def systems(self) -> list[System]:
        """One for each stratum."""
        tables = Tables(self.units, self.step)
        return tables.systems(tables.flat(self.working)[:, 0])

    def moved(self, shift: Floats) -> FittedSystem:
        """Return the model at coordinates this far on."""
        working = {
            name: values + np.tensordot(shift, np.nan_to_num(self.slopes[name]), 1)
            for name, values in self.working.items()
        }
        return replace(self, working=working)

    def terms(self, subjects: Subjects, n_threads: int | None) -> Floats:
        """Return each subject's unweighted log-likelihood, in working units."""
        data = Stratified(subjects, self.units, self.step, thread_count(n_threads))
        terms = np.empty(len(subjects))
        for stratum, own, likelihood in data.parts:
            terms[own] = likelihood.states(self.systems[stratum], smooth=False).log_likelihood
        return terms

    def log_likelihood(self, subjects: Subjects, n_threads: int | None) -> float:
        """Return it in the user's units; NaN if the data are impossible."""
        data = Stratified(subjects, self.units, self.step, thread_count(n_threads))
        terms = (
            likelihood(self.systems[stratum], MOST_STEPS, gradient=False)[0]
            for stratum, _, likelihood in data.parts
        )
        return float(data.offset + sum(terms))

    def states(
        self, subjects: Subjects, n_threads: int | None, *, smooth: bool
    ) -> tuple[Floats, float]:
        """Return the working state at each of the subjects' rows, and the log-likelihood."""
        data = Stratified(subjects, self.units, self.step, thread_count(n_threads))
        states, total = np.empty((len(subjects.value), len(self.systems[0].start))), data.offset
        for stratum, own, likelihood in data.parts:
            result = likelihood.states(self.systems[stratum], smooth=smooth)
            states[subjects.rows_of(own)] = result.states
            total += float(result.log_likelihood @ subjects.weight[own])
        return states, total

    def after_rows(self, subjects: Subjects, n_threads: int | None) -> SystemForecast:
        """Return the forecast from just after each of the subjects' rows."""
        return SystemForecast(
            self,
            np.repeat(subjects.stratum, subjects.n_rows),
            subjects.row_time,
            self.states(subjects, n_threads, smooth=False)[0],
            self.exposure(subjects.covariates_by_row()),
            n_threads,
        )

    def from_start(self, covariates: Floats, n_threads: int | None) -> SystemForecast:
        """Return the forecast from time 0 of unmeasured subjects in one stratum."""
        n, start = len(covariates), self.systems[0].start
        state = np.broadcast_to(start, (n, len(start)))
        stratum = np.zeros(n, dtype=np.int64)
        return SystemForecast(
            self, stratum, np.zeros(n), state, self.exposure(covariates), n_threads
        )

    def exposure(self, covariates: Floats) -> Floats:
        """Return what the user's covariates do, as the kernels take it."""
        standard, structure = self.units.standardised(covariates), self.units.structure
        return act(standard, effects_of(self.working, structure)[0, 0], structure.k)[0]

    def moments(self, states: Floats) -> tuple[Floats, Floats]:
        """Return the means and variances of working states in the user's units."""
        mean, variance = mean_and_variance(states, self.units.structure.k)
        scale = self.units.y_scale
        return mean * scale + self.units.y_centre, variance * np.outer(scale, scale)

    def gauges(self) -> Floats:
        """Return (strata, markers, k + 2) loadings, offsets and noise in the user's units."""
        with np.errstate(all="ignore"):
            user = self.units.at_nodes(self.working)
        columns = [user["loading"], user["offset"][..., None], user["noise_variance"][..., None]]
        return np.asarray(np.concatenate(columns, axis=-1)[0, :, 0, 0])


@dataclass(frozen=True, eq=False)
class SystemForecast(Forecast):
    """Rows' present states under a general model."""

    fitted: FittedSystem
    stratum: Integers
    time: Floats
    """In the user's unit."""
    state: Floats
    exposure: Floats
    n_threads: int | None

    def __len__(self) -> int:
        return len(self.time)

    @property
    def timing(self) -> Timing:
        return Timing.of_diffusion(self.fitted.units.time, self.fitted.step)

    def rows(self, at: Integers) -> Self:
        own = {name: getattr(self, name)[at] for name in ("stratum", "time", "state", "exposure")}
        return replace(self, **own)

    def curves(self, kind: Kind, times: Floats) -> Floats:
        if kind == "hazard":
            hazards = self.project(times, ["hazards"], np.inf)["hazards"]
            return np.asarray(refuse_lost(hazards).sum(axis=2) / self.fitted.units.time)
        if kind == "survival":
            return np.exp(-self.cumulative(times, EXTINCT))
        return self.cumulative(times, np.inf)

    def cumulative(self, times: Floats, enough: float) -> Floats:
        return refuse_lost(self.project(times, ["cumulative"], enough)["cumulative"])[:, :, 0]

    def passage(self, starts: Floats, widths: Floats) -> Passage | None:
        """Use the kernel's integrals, which meet each row's knots exactly; None if it gives up."""
        if self.fitted.step is not None:
            return None
        unit, reach, *_ = self.timing
        before = self.project(starts, ["cumulative", "states"], LONG_EXTINCT)
        alive = refuse_lost(before["cumulative"])[:, :, 0] <= LONG_EXTINCT
        starts, widths = (np.broadcast_to(each, alive.shape)[alive] for each in (starts, widths))
        rows = self.rows(np.nonzero(alive)[0])
        rows = replace(rows, time=rows.time + starts, state=before["states"][alive])
        ends = np.minimum(widths, reach)
        is_open = ends < widths
        # Giving up is slow, and if one row lives for ever most do, so one is tried first.
        for at in (np.flatnonzero(is_open)[:1], np.arange(len(rows))):
            result = rows.rows(at).project(ends[at, None], ["cumulative", "integrals"], NEGLIGIBLE)
            own = result["cumulative"][:, 0, 0]
            if not (own >= np.where(is_open[at], NEGLIGIBLE, 0.0)).all():
                return None
        lived, cumulative = np.zeros(alive.shape), np.full(alive.shape, np.inf)
        lived[alive], cumulative[alive] = result["integrals"][:, 0, -1] * unit, own
        return Passage(lived, cumulative, -np.expm1(-cumulative)[:, None])

    def project(
        self, times: Floats, wanted: Collection[Output], enough: float
    ) -> dict[Output, Floats]:
        """Return `project_system`'s outputs, in working units, at the user's durations.

        Those have shape (times,), or (rows, times) if they rise along each row.
        """
        units, step = self.fitted.units, self.fitted.step
        durations = times if step is None else whole_steps(times, step) * step
        durations = np.minimum(durations, 1e200 * units.time) / units.time
        outputs: dict[Output, Floats] = {}
        for stratum in np.unique(self.stratum).tolist() or [0]:
            own = np.flatnonzero(self.stratum == stratum)
            who = starters(units.clock(self.time[own]), self.state[own])
            table = self.fitted.systems[stratum].timetable
            parts = project_system(
                table,
                who,
                self.exposure[own],
                durations[own] if durations.ndim == 2 else durations,
                wanted,
                thread_count(self.n_threads),
                enough,
            )
            if len(own) == len(self):
                return parts
            for name, part in parts.items():
                if name not in outputs:
                    outputs[name] = np.empty((len(self), *part.shape[1:]))
                outputs[name][own] = part
        return outputs


def refuse_lost(values: Floats) -> Floats:
    """Return outputs of shape (rows, times, ...), unless a row could not be followed."""
    refuse_rows(
        np.isnan(values).sum(axis=tuple(range(1, values.ndim))) > 0,
        "The forecast overflows, or changes too fast to follow so far,",
        "Ask for earlier times, and check the units of the measurements and covariates.",
    )
    return values


def models_of(units: SystemUnits, estimate: Floats) -> list[DiffusionModel]:
    """Return each stratum's model, at covariates of zero, from the user's parameters."""
    structure, nodes = units.structure, units.nodes_of(estimate)
    models = []
    for stratum in range(structure.n_strata):
        own = {name: values[0, min(stratum, values.shape[1] - 1)] for name, values in nodes.items()}

        def coefficient(name: str, values: Floats, **growth: float) -> Any:
            trend = structure.trend(name)
            if len(trend) == 1 and not any(growth.values()):
                return values[0]
            return FittedCoefficient(trend, values[: len(trend)], **growth)

        hazards = []
        for cause, matrices in enumerate(hazard_matrix(*(own[name] for name in HAZARD))):
            mu = hazard_coefficients(np.array([without_rounding(matrix) for matrix in matrices]))
            theta, level, rate = (
                own[name][cause].item() for name in ("theta", "gompertz_level", "gompertz_rate")
            )
            hazard = {
                name: coefficient(name, v, theta=theta) for name, v in zip(HAZARD, mu, strict=True)
            }
            if level:
                hazard["mu0"] = coefficient("mu0", mu[0], theta=theta, level=level, rate=rate)
            hazards.append(hazard)
        fields = {name: coefficient(name, own[name][0]) for name in PROCESS}
        fields |= {"m0": own["m0"][0, 0], "gamma0": without_rounding(own["gamma0"][0, 0])}
        causes = dict(zip(structure.causes, hazards, strict=False))
        models.append(DiffusionModel(**fields, **({"causes": causes} if causes else hazards[0])))
    return models
