"""A fitted monitored model at work: likelihoods and forecasts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gdcore.layout import Monitor, Timetable
from gdsurv._threads import thread_count
from gdsurv._typing import Floats, Integers, Numbers
from gdsurv.data._signals import Signals
from gdsurv.estimators._curves import Forecast, Kind, PlainForecast, Timing
from gdsurv.estimators._system._fitted import refuse_lost
from gdsurv.models._moments import EXTINCT
from gdsurv.models._monitored._coefficients import START, Values, monitor_of, pack, unpack
from gdsurv.models._monitored._filter import filter_rows, first_state, follow, refuse_overflow
from gdsurv.models._system import Output, project_system, starters
from gdsurv.models._validity import hazard_coefficients


def flat_working(values: Values, *, is_held: bool) -> Numbers:
    """Return, for each point, the kernels' row of coefficients and then m0 and gamma0."""
    start = [values[name].reshape(len(values[name]), -1) for name in START]
    return np.concatenate([pack(values, is_held=is_held), *start], axis=1)


def at_entry(working: Floats, k: int, p: int, signals: Signals) -> tuple[Monitor, Floats]:
    """Return what the kernel needs to follow subjects from their entry."""
    row, start = np.split(np.ascontiguousarray(working), [-k - k * k])
    return monitor_of(row[None], k, p, signals.longest), first_state(start, k, p, signals.entry)


@dataclass(frozen=True, eq=False)
class FittedMonitor:
    """Y is standardised. Times and signals are in the data's units."""

    k: int
    p: int
    working: Floats
    """As `flat_working` gives them."""
    time_unit: float
    """A typical follow-up."""
    slopes: Floats
    """(working, coordinates) The derivatives of `working`."""
    value_slopes: Floats
    """(parameters, coordinates) Those of the user's parameters."""
    covariance: Floats
    """Of the fit's coordinates."""

    def log_likelihoods(self, signals: Signals, n_threads: int | None) -> Floats:
        """Return each subject's, unweighted."""
        monitor, state = at_entry(self.working, self.k, self.p, signals)
        terms = follow(monitor, signals.tracks, state, thread_count(n_threads))[:, 0]
        return np.where(np.isnan(terms), -np.inf, terms)

    def forecast(self, signals: Signals, n_threads: int | None) -> Forecast:
        """Return the future from just after each row, with the signals no longer watched."""
        k, unit = self.k, self.time_unit
        monitor, state = at_entry(self.working, k, self.p, signals)
        mean, variance, _, terms = filter_rows(
            monitor, signals.tracks, state, thread_count(n_threads)
        )
        refuse_overflow(signals, state, terms, self.p)
        drift, noise, hazard, _ = unpack(monitor.coefficients * unit, k, self.p)
        process = np.concatenate([drift[0, :k, k], drift[0, :k, :k], noise[0, :k, :k]], axis=None)
        mu = np.concatenate(hazard_coefficients(hazard[0]), axis=None)
        if k == 1:
            parameters, risk = np.concatenate([process, mu, np.zeros(3)]), np.ones(len(mean))
            return PlainForecast(
                parameters, mean[:, 0], variance[:, 0, 0], risk, unit, None, n_threads
            )
        table = Timetable(
            n_variables=k,
            pieces=np.array([[np.inf, 0.0, 0.0]]),
            process=process[None, None],
            hazard=mu[None, None, None],
            growth=np.zeros((1, 3)),
            has_age_factor=False,
            has_gompertz=False,
            step=0.0,
        )
        return _Forecast(table, np.hstack([mean, variance.reshape(-1, k * k)]), unit, n_threads)


@dataclass(frozen=True, eq=False)
class _Forecast(Forecast):
    """For several variables."""

    table: Timetable
    state: Floats
    time_unit: float
    n_threads: int | None

    def __len__(self) -> int:
        return len(self.state)

    @property
    def timing(self) -> Timing:
        return Timing.of_diffusion(self.time_unit, None)

    def rows(self, at: Integers) -> Self:
        return replace(self, state=self.state[at])

    def curves(self, kind: Kind, times: Floats) -> Floats:
        if kind == "hazard":
            return self._project("hazards", times, np.inf) / self.time_unit
        values = self.cumulative(times, EXTINCT if kind == "survival" else np.inf)
        return np.exp(-values) if kind == "survival" else values

    def cumulative(self, times: Floats, enough: float) -> Floats:
        return self._project("cumulative", times, enough)

    def _project(self, output: Output, times: Floats, enough: float) -> Floats:
        exposure, who = np.eye(1, 1 + self.table.n_variables)[0], starters(0.0, self.state)
        durations = np.minimum(times, 1e200 * self.time_unit) / self.time_unit
        n_threads = thread_count(self.n_threads)
        outputs = project_system(self.table, who, exposure, durations, [output], n_threads, enough)
        return refuse_lost(outputs[output])[:, :, 0]
