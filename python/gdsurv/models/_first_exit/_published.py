"""Curves that Skiadas and Skiadas (2007, 2010) fit to life-table deaths, without their scale k."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from gdsurv._typing import Floats
from gdsurv.models._first_exit._family import PowerFamily
from gdsurv.models._laws._law import POSITIVE, Axis, Family
from gdsurv.models._laws._scales import Scales


class Published(Family):
    """A formula for the deaths at one age."""

    @abstractmethod
    def log_deaths(self, values: Floats, ages: Floats) -> Floats:
        """Return it at positive ages, for values in the order of `parameters`."""


class Skiadas(Published, PowerFamily):
    """``(ell t)^-1.5 exp(-(c - (ell t)^b)^2 / 2t)``; in 2010, times the tangent's intercept."""

    parameters = {"ell": POSITIVE, "c": POSITIVE, "b": POSITIVE}

    def __init__(self, year: int) -> None:
        self.name, self._has_intercept = f"skiadas{year}", year == 2010

    def starts(self, s: Scales) -> list[dict[str, float]]:
        # With a free scale, a range that stops short of the peak may prefer a tiny c.
        return [*super().starts(s), {"c": np.sqrt(s.centre) / 20, "ell": 1 / s.centre, "b": 6.0}]

    def log_deaths(self, values: Floats, ages: Floats) -> Floats:
        ell, c, b = values
        fall = np.minimum((ell * ages) ** b, 1e150)
        intercept = np.abs(c + (b - 1) * fall) if self._has_intercept else 1.0
        return np.asarray(np.log(intercept) - 1.5 * np.log(ell * ages) - (c - fall) ** 2 / ages / 2)


class WeibullDensity(Published):
    """``(t B)^(shape - 1) exp(-(t B)^shape)``."""

    name = "weibull_density"
    parameters = {"shape": POSITIVE, "B": POSITIVE}
    setting_order = ("shape", "B")

    def log_deaths(self, values: Floats, ages: Floats) -> Floats:
        shape, rate = values
        return np.asarray((shape - 1) * np.log(rate * ages) - (rate * ages) ** shape)

    def axes(self, s: Scales) -> dict[str, Axis]:
        shape = Axis(np.log(1.2 * s.centre / s.spread))
        return {"shape": shape, "B": Axis(-np.log(s.centre), lambda p: 1 / p.shape)}

    def starts(self, s: Scales) -> list[dict[str, float]]:
        return [{}, {"shape": 1.5}]


PUBLISHED = {curve.name: curve for curve in (Skiadas(2007), Skiadas(2010), WeibullDensity())}
