"""A fitted first-exit model at work."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gdsurv._memory import FEWER_ROWS, check_fits
from gdsurv._threads import thread_count
from gdsurv._typing import Floats, Integers
from gdsurv.estimators._curves import Forecast, Kind, Timing
from gdsurv.estimators._rows import weighted_sum
from gdsurv.models._first_exit._tables import A_RANGE, coordinates, row_curves

# In typical lifetimes.
_FOR_EVER = 1e13
_LOG_LIMIT, _LOG_FAR = 700.0, 150.0
# Of a: from here on, a life ends within 1e-8 of the age of zero health.
_SHARPEST = 20.0


@dataclass(frozen=True, eq=False)
class FittedExit:
    """c and ell are those of `working`, times ``exp(coef @ (x - centre))``."""

    working: Floats
    """c, ell and b."""
    coef: Floats
    centre: Floats
    """Both (2, covariates)."""
    time_unit: float
    """A typical lifetime."""
    slopes: Floats
    """(coordinates, parameters + effects) The derivatives of `working` and `coef`."""
    covariance: Floats
    """Of the fit's coordinates."""

    def moved(self, shift: Floats) -> FittedExit:
        """Return the model at coordinates this far on."""
        own, effects = np.split(shift @ self.slopes, [len(self.working)])
        return replace(self, working=self.working + own, coef=self.coef + effects.reshape(2, -1))

    @property
    def values(self) -> Floats:
        """The user's parameters, at covariates of zero, and effects."""
        at_centre = np.append((self.coef * self.centre).sum(axis=1), 0.0)
        return np.append(self.working * np.exp(-at_centre), self.coef)

    def places(self, covariates: Floats) -> tuple[Floats, Floats]:
        """Return each row's log c, and its log age of zero health."""
        log_c, log_ell = (
            np.log(value) + weighted_sum(covariates - centre, effects)
            for value, effects, centre in zip(self.working[:2], self.coef, self.centre, strict=True)
        )
        return log_c, coordinates(log_c, log_ell, float(self.working[2]))[1]

    def forecast(self, covariates: Floats, n_threads: int | None) -> ExitForecast:
        """Return the rows' future from time 0."""
        (log_c, log_zero), b = self.places(covariates), float(self.working[2])
        # An unbounded effect takes some rows this far. Further still shows at no time that matters.
        log_c = np.clip(log_c, -_LOG_FAR, _LOG_FAR)
        log_zero = np.clip(log_zero, -2 * _LOG_FAR, 2 * (log_c - A_RANGE[0]))
        a = np.clip(log_c - log_zero / 2, A_RANGE[0], _SHARPEST)
        return ExitForecast(a, log_zero, b, self.time_unit, thread_count(n_threads))


@dataclass(frozen=True, eq=False)
class ExitForecast(Forecast):
    """See exit_rows.pyx for a."""

    a: Floats
    log_zero: Floats
    """Of each row's age of zero health."""
    b: float
    time_unit: float
    n_threads: int

    def __len__(self) -> int:
        return len(self.a)

    @property
    def timing(self) -> Timing:
        return Timing(self.time_unit, _FOR_EVER * self.time_unit)

    def rows(self, at: Integers) -> ExitForecast:
        return replace(self, a=self.a[at], log_zero=self.log_zero[at])

    def logarithms(self, times: Floats) -> Floats:
        """Return those of the hazard and of survival, at (times,) or at (rows, times)."""
        check_fits(24.0 * len(self) * times.shape[-1], "The curves", FEWER_ROWS)
        with np.errstate(divide="ignore"):
            return row_curves(self.a, self.log_zero, self.b, np.log(times), self.n_threads)

    def curves(self, kind: Kind, times: Floats) -> Floats:
        log_hazard, log_survival = self.logarithms(times)
        if kind == "cumulative_hazard":
            return np.asarray(0.0 - log_survival)
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(log_hazard if kind == "hazard" else log_survival))

    def quantiles(self, levels: Floats, ages: Floats) -> Floats:
        """Return (rows, levels) times of death, given each row's present age."""
        with np.errstate(divide="ignore"):
            wanted = np.log(-self.logarithms(ages[:, None])[1] - np.log1p(-levels))
        # Newton's method for the log cumulative hazard against log time, kept within a bracket.
        start = np.minimum(self.log_zero, self.log_zero + 2 * self.a)
        guess = np.broadcast_to(start[:, None], wanted.shape).copy()
        low, high = np.full(guess.shape, -_LOG_LIMIT), np.full(guess.shape, _LOG_LIMIT)
        is_open = np.isfinite(wanted)
        for stride in 1.25 ** np.arange(120):
            if not len(rows := np.flatnonzero(is_open.any(axis=1))):
                break
            now, is_own = guess[rows], is_open[rows]
            log_hazard, log_survival = self.rows(rows).logarithms(np.exp(now))
            with np.errstate(all="ignore"):
                found = np.log(-log_survival)
                excess = found - wanted[rows]
                step = -excess * np.exp(found - log_hazard - now)
            low[rows] = np.where(excess < 0, now, low[rows])
            high[rows] = np.where(excess < 0, high[rows], now)
            least, most = np.maximum(low[rows], now - stride), np.minimum(high[rows], now + stride)
            is_inside = (least <= now + step) & (now + step <= most)
            step = np.where(is_inside, step, (least + most) / 2 - now)
            guess[rows], is_open[rows] = now + step * is_own, is_own & (np.abs(step) > 1e-11)
        times = np.where(wanted == np.inf, np.inf, np.maximum(np.exp(guess), ages[:, None]))
        return np.where(levels == 0, ages[:, None], times)
