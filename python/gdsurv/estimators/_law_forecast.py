"""A fitted law at work, in its working parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np

from gdsurv._memory import FEWER_ROWS, check_fits
from gdsurv._threads import thread_count
from gdsurv._typing import Floats, Integers
from gdsurv.data._spells import Spells
from gdsurv.estimators._curves import Forecast, Kind, Timing
from gdsurv.estimators._rows import weighted_sum
from gdsurv.models._laws._baseline import Baseline
from gdsurv.models._laws._law import Law
from gdsurv.models._laws._likelihood import LawLikelihood

_LONGEST = 1e300


@dataclass(frozen=True, eq=False)
class FittedLaw:
    """The hazard is the law's at `working`, times ``exp(coef @ (x - centre))``."""

    law: Law
    working: Floats
    coef: Floats
    centre: Floats
    time_unit: float
    """A typical lifetime."""
    slopes: Floats
    """(coordinates, parameters + effects) The derivatives of `working` and `coef`."""
    covariance: Floats
    """Of the fit's coordinates."""

    def log_risk(self, covariates: Floats) -> Floats:
        """Return each row's."""
        return weighted_sum(covariates - self.centre, self.coef)

    def forecast(self, covariates: Floats, n_threads: int | None) -> LawForecast:
        """Return the rows' future from time 0."""
        # Beyond this range a risk times an integral of 0 or infinity would be NaN.
        risk = np.exp(np.clip(self.log_risk(covariates), -700.0, 700.0))
        return LawForecast(
            Baseline(self.law, self.working, thread_count(n_threads)), risk, self.time_unit
        )

    def log_likelihood(self, spells: Spells, n_threads: int | None) -> float:
        """Return it on any data."""
        if len(spells) == 0:
            return 0.0
        value = self.likelihood(spells, n_threads)(self.working, self.coef, 0).value
        return -np.inf if np.isnan(value) else value

    def likelihood(self, spells: Spells, n_threads: int | None) -> LawLikelihood:
        """Return one that takes `working` and `coef`."""
        scale = np.ones(len(self.coef))
        return LawLikelihood(self.law, (), spells, self.centre, scale, thread_count(n_threads))

    def moved(self, shift: Floats) -> FittedLaw:
        """Return the law at coordinates this far on."""
        own, effects = np.split(shift @ self.slopes, [len(self.working)])
        return replace(self, working=self.working + own, coef=self.coef + effects)

    @property
    def values(self) -> Floats:
        """The user's parameters, at covariates of zero, and effects."""
        p = dict(zip(self.law.parameters, self.working, strict=True))
        if self.centre.any():
            p |= self.law.scaled(SimpleNamespace(**p), -self.centre @ self.coef) or {}
        return np.append(list(p.values()), self.coef)


@dataclass(frozen=True, eq=False)
class LawForecast(Forecast):
    """Each row's hazard is its `risk` times the baseline's."""

    baseline: Baseline
    risk: Floats
    time_unit: float

    def __len__(self) -> int:
        return len(self.risk)

    @property
    def timing(self) -> Timing:
        return Timing(self.time_unit, _LONGEST, kinks=self.baseline.law.kinks)

    def rows(self, at: Integers) -> LawForecast:
        return replace(self, risk=self.risk[at])

    def curves(self, kind: Kind, times: Floats) -> Floats:
        check_fits(8.0 * len(self) * len(times), "The curves", FEWER_ROWS)
        if kind == "hazard":
            with np.errstate(over="ignore"):
                return self._scaled(np.exp(self.baseline.log_hazard(times)), times)
        values = self._scaled(self.baseline.integral_until(np.zeros(1), times), times)
        return np.exp(np.negative(values, out=values), out=values) if kind == "survival" else values

    def between(self, starts: Floats, widths: Floats) -> Floats:
        return self._scaled(self.baseline.integral(starts, widths), starts + widths)[:, None]

    def quantiles(self, levels: Floats, ages: Floats) -> Floats:
        """Return (rows, levels) times of death, given each row's present age."""
        with np.errstate(divide="ignore", over="ignore"):
            amounts = -np.log1p(-levels) / self.risk[:, None]
        return np.asarray(ages[:, None] + self.baseline.inverse(ages[:, None], amounts))

    def _scaled(self, values: Floats, times: Floats) -> Floats:
        if (invalid := np.isnan(values)).any():
            raise ValueError(
                f"The {self.baseline.law.name} law's hazard is negative or not a number by time "
                f"{times[invalid].min():g}. Ask for earlier times, or check its formula there."
            )
        with np.errstate(over="ignore"):
            return self.risk[:, None] * values
