"""What each kind of curve says of a life table's intervals, and where to search for it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from gdcore.layout import PARAMETERS, Boundary
from gdsurv._typing import Floats
from gdsurv.data._subjects import unmeasured_subjects
from gdsurv.estimators._chart import GAMMA0, M0, B
from gdsurv.estimators._curves import Forecast, PlainForecast
from gdsurv.estimators._first_exit._forecast import ExitForecast
from gdsurv.estimators._first_exit._problem import check_b
from gdsurv.estimators._latent_problem import LatentProblem, latent_problem, pin_origin_and_scale
from gdsurv.estimators._law_forecast import LawForecast
from gdsurv.estimators._law_problem import LawProblem
from gdsurv.estimators._law_space import LawSpace, family_constraints
from gdsurv.estimators._life_table._cells import Cells, Intervals, TableScales
from gdsurv.inference._constraints import Constraints, read_constraints
from gdsurv.models._diffusion import NON_NEGATIVE, DiffusionModel
from gdsurv.models._first_exit._family import POWER
from gdsurv.models._first_exit._likelihood import is_computable
from gdsurv.models._first_exit._model import FirstExitModel
from gdsurv.models._first_exit._published import PUBLISHED, Published
from gdsurv.models._first_exit._solution import Solution
from gdsurv.models._first_exit._tables import coordinates
from gdsurv.models._laws._baseline import Baseline
from gdsurv.models._laws._catalogue import LAWS, PIECEWISE, find_law, law_name, letters_of
from gdsurv.models._laws._custom import CustomLaw
from gdsurv.models._laws._law import Family, Law
from gdsurv.models._laws._piecewise import PiecewiseConstant
from gdsurv.models._parametric import ParametricModel

Space: TypeAlias = LawSpace | LatentProblem
LATENT = "latent"
OWN_CURVES = (POWER.name, *PUBLISHED, LATENT)
_BY_LETTERS = {letters_of(name): name for name in OWN_CURVES}


class Curve(ABC):
    """Its `values` are in the order of `names`, in the table's unit of time."""

    name: str
    names: tuple[str, ...]
    is_steep = False
    """Whether its logarithm is the smoother function of the parameters."""

    @abstractmethod
    def constraints(self, names: tuple[str, ...], settings: Mapping[str, Any]) -> Constraints:
        """Read the user's, for `names` that begin with the curve's own."""

    @abstractmethod
    def space(self, constraints: Constraints, cells: Cells) -> Space:
        """Return the points to choose among."""

    @abstractmethod
    def shares(self, values: Floats, intervals: Intervals, first: float) -> Floats:
        """Return the deaths in each interval over k; for a model, over those alive at `first`."""

    @abstractmethod
    def model(self, values: Floats) -> Any:
        """Return the public model with these values."""


class FamilyCurve(Curve):
    """Its search space is that of a `Family`."""

    def __init__(self, family: Family) -> None:
        self.family, self.name, self.names = family, family.name, tuple(family.parameters)

    def constraints(self, names: tuple[str, ...], settings: Mapping[str, Any]) -> Constraints:
        given = (settings[name] for name in ("fixed", "bounds", "start"))
        return family_constraints(self.family, names, *given)

    def space(self, constraints: Constraints, cells: Cells) -> Space:
        return LawSpace(self.family, constraints, TableScales(cells))


class PublishedCurve(FamilyCurve):
    """A wide interval has the sum over its whole ages. At age 0 the formulas tend to 0."""

    family: Published
    is_steep = True

    def shares(self, values: Floats, intervals: Intervals, first: float) -> Floats:
        parts = intervals.parts
        ages = parts.start + np.maximum(parts.width - 1, 0.0) / 2
        deaths = np.where(ages > 0, np.exp(self.family.log_deaths(values, ages)), 0.0)
        return np.add.reduceat(deaths * parts.width, parts.first)

    def model(self, values: Floats) -> Any:
        p = dict(zip(self.names, values.tolist(), strict=True))
        if "B" in p:
            return ParametricModel("weibull", scale=1 / p["B"], shape=p["shape"])
        return FirstExitModel(p["c"], p["ell"], p["b"])


class HazardCurve(Curve):
    """A survival model."""

    @abstractmethod
    def forecast(self, values: Floats, time_unit: float) -> Forecast:
        """Return the future of one newborn. `time_unit` is a typical lifetime."""

    def integrals(self, values: Floats, start: Floats, width: Floats) -> Floats:
        """Return the hazard's, over finite widths."""
        cumulative = self.forecast(values, 1.0).curves(
            "cumulative_hazard", np.append(start, start + width)
        )
        return np.asarray(cumulative[0, len(start) :] - cumulative[0, : len(start)])

    def midway(self, values: Floats, start: Floats, width: Floats, integrals: Floats) -> Floats:
        """Return the hazard in the middle of spans; from birth, where it is steep, its mean."""
        hazard = self.forecast(values, 1.0).curves("hazard", start + width / 2)[0]
        return np.where(start > 0, hazard, integrals / width)

    def shares(self, values: Floats, intervals: Intervals, first: float) -> Floats:
        age, is_open = intervals.age, np.isinf(intervals.width)
        starts = np.append(np.minimum(age, first), age)
        widths = np.append(np.abs(age - first), np.where(is_open, 0.0, intervals.width))
        since, within = self.integrals(values, starts, widths).reshape(2, -1)
        alive = np.exp(-np.sign(age - first) * since)
        return np.where(alive > 0, alive * np.where(is_open, 1.0, -np.expm1(-within)), alive)

    def rates(self, values: Floats, intervals: Intervals) -> Floats:
        """Return death rates: the mean of an interval's parts' hazards, by the time lived there."""
        start, width, first, owner = intervals.parts
        integrals = self.integrals(values, start, width)
        hazard = self.midway(values, start, width, integrals)
        if len(owner) == len(first):
            return hazard
        # Far into an open interval, a hazard may overflow.
        is_far = np.isinf(intervals.width)[owner] & (np.arange(len(owner)) > first[owner])
        integrals = np.where(is_far, np.fmin(integrals, 1e3), np.minimum(integrals, 1e3))
        before = np.cumsum(integrals) - integrals
        lived = np.exp(before[first][owner] - before) * special.exprel(-integrals) * width
        deaths = np.where(is_far & (lived < 1e-30 * width), 0.0, lived * hazard)
        return np.add.reduceat(deaths, first) / np.add.reduceat(lived, first)


class ExitCurve(FamilyCurve, HazardCurve):
    """The exact first-exit model, with sigma at 1."""

    is_steep = True

    def space(self, constraints: Constraints, cells: Cells) -> Space:
        check_b(constraints)
        return super().space(constraints, cells)

    def forecast(self, values: Floats, time_unit: float) -> Forecast:
        with np.errstate(all="ignore"):
            a, log_zero = coordinates(np.log(values[:1]), np.log(values[1:2]), float(values[2]))
        if not is_computable(a[0], a[0], values[2]):
            raise ValueError("c, ell and b are too far out to compute.")
        return ExitForecast(a, log_zero, float(values[2]), time_unit, 1)

    def integrals(self, values: Floats, start: Floats, width: Floats) -> Floats:
        log_c, b = np.log(values[:1]), float(values[2])
        a = coordinates(log_c, np.log(values[1:2]), b)[0][0]
        if not is_computable(a, a, b):
            return np.full(len(start), np.nan)
        log_times = np.log(np.maximum(np.append(start, start + width), 1e-100)) - 2 * log_c
        curves = Solution(Boundary(b, -2 * a), float(log_times.max())).of_power(log_times)
        before, after = np.split(curves.log_survival, 2)
        return np.maximum(before - after, 0.0)

    def midway(self, values: Floats, start: Floats, width: Floats, integrals: Floats) -> Floats:
        return integrals / width

    def model(self, values: Floats) -> Any:
        return FirstExitModel(*values.tolist())


class LawCurve(FamilyCurve, HazardCurve):
    """A mortality law."""

    family: Law

    def __init__(self, law: Law, given: str | CustomLaw) -> None:
        super().__init__(law)
        self._given = given
        self.breaks = list(law.kinks) if isinstance(law, PiecewiseConstant) else None

    def space(self, constraints: Constraints, cells: Cells) -> Space:
        spells = cells.as_spells()
        if isinstance(self.family, PiecewiseConstant):
            free = [name for name in self.names if constraints.value_of(name) is None]
            self.family.check_exposure(spells, free)
        return LawProblem(self.family, spells, constraints, TableScales(cells), 1)

    def forecast(self, values: Floats, time_unit: float) -> Forecast:
        return LawForecast(Baseline(self.family, values, 1), np.ones(1), time_unit)

    def integrals(self, values: Floats, start: Floats, width: Floats) -> Floats:
        return Baseline(self.family, values, 1).integral(start, width)

    def midway(self, values: Floats, start: Floats, width: Floats, integrals: Floats) -> Floats:
        # A jump within a span would make the middle speak for one side alone.
        if self.family.kinks:
            return integrals / width
        hazard = np.exp(Baseline(self.family, values, 1).log_hazard(start + width / 2))
        return np.where(start > 0, hazard, integrals / width)

    def model(self, values: Floats) -> Any:
        params = dict(zip(self.names, values.tolist(), strict=True))
        return ParametricModel(self._given, breaks=self.breaks, **params)


class LatentCurve(HazardCurve):
    """The observed hazard of the diffusion model, under the conventions of its estimator."""

    name, names = LATENT, PARAMETERS[:-1]

    def constraints(self, names: tuple[str, ...], settings: Mapping[str, Any]) -> Constraints:
        given = (settings[name] for name in ("fixed", "bounds", "start"))
        return read_constraints(names, NON_NEGATIVE, *given)

    def space(self, constraints: Constraints, cells: Cells) -> Space:
        unmeasured = Constraints(PARAMETERS[-1:], np.zeros(1), np.zeros(1), {}, np.zeros(1))
        subjects = unmeasured_subjects(cells.as_cohort(), np.empty((len(cells) + 1, 0)), None)
        return latent_problem(subjects, pin_origin_and_scale(constraints + unmeasured), None, 1)

    def forecast(self, values: Floats, time_unit: float) -> Forecast:
        working = np.append(values, 0.0)
        working[B] **= 2
        working[:M0] *= time_unit
        mean, variance = working[[M0]], working[[GAMMA0]]
        return PlainForecast(working, mean, variance, np.ones(1), time_unit, None, 1)

    def model(self, values: Floats) -> Any:
        params: dict[str, Any] = dict(zip(self.names, values.tolist(), strict=True))
        return DiffusionModel(**params)


def curve_name(curve: Any) -> str:
    """Return a built-in curve's own name, whatever its case, hyphens and spaces."""
    try:
        return _BY_LETTERS.get(letters_of(curve)) or law_name(curve)
    except ValueError:
        names = ", ".join((*OWN_CURVES, *LAWS))
        raise ValueError(f"curve must be a CustomLaw or one of {names}; not {curve!r}.") from None


def find_curve(curve: Any, breaks: Any, cells: Cells | None) -> Curve:
    """Return the definition. A piecewise law without breaks takes them from the cells."""
    given = curve if isinstance(curve, CustomLaw) else curve_name(curve)
    if given not in OWN_CURVES:
        if (law := find_law(given, breaks)) is not None:
            return LawCurve(law, given)
        if cells is None:
            raise ValueError("it lacks the breaks")
        middles = PiecewiseConstant.for_data(cells.as_spells()).kinks
        starts = np.unique(cells.age[np.searchsorted(cells.age, middles, side="right") - 1])
        return LawCurve(PiecewiseConstant.read(starts[starts > cells.age[0]]), given)
    if breaks is not None:
        raise ValueError(f"breaks belong to curve={PIECEWISE!r}, not to {curve!r}. Leave them out.")
    if given == LATENT:
        return LatentCurve()
    return ExitCurve(POWER) if given == POWER.name else PublishedCurve(PUBLISHED[str(given)])
