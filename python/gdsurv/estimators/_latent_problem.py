"""Searching the latent model's likelihood: its scale, its symmetries and its many maxima."""

from __future__ import annotations

import functools
from typing import Self, cast

import numpy as np

from gdsurv._typing import Flags, Floats
from gdsurv.data._parts import Parts
from gdsurv.data._subjects import Subjects
from gdsurv.estimators._chart import (
    A0,
    A1,
    GAMMA0,
    M0,
    MU0,
    MU1,
    MU2,
    NOISE,
    B,
    Scales,
    latent_sizes,
)
from gdsurv.estimators._diffusion_problem import (
    DiffusionProblem,
    PooledLikelihood,
    covariate_spread,
    event_rate,
    event_times,
    weighted_spread,
)
from gdsurv.estimators._latent_spikes import EARLY_SPIKE, SURGE, surges_late
from gdsurv.inference._constraints import Constraints, among
from gdsurv.inference._problem import Problem
from gdsurv.inference._summary import Estimates
from gdsurv.models._units import Units

# Shapes of the hazard to start from: a1, then a0, m0, b, sqrt(gamma0) and sqrt(mu0) in units of
# their typical size. Of 64 quasi-random shapes, these are the ten that together most often
# led to the best maximum of 46 real and simulated cohorts.
_SHAPES = (
    (-0.52, -0.73, 1.36, 0.37, 0.10, 0.31),
    (-4.89, -0.09, 0.72, 0.10, 1.09, 0.75),
    (-9.24, 0.81, 0.67, 0.46, 1.48, 0.51),
    (8.19, -0.20, 0.96, 0.76, 0.07, 0.11),
    (4.24, -0.02, 0.42, 0.05, 0.62, 0.49),
    (-4.28, 1.27, 0.05, 0.06, 0.09, 0.81),
    (-6.71, -1.00, 0.97, 0.25, 0.21, 0.43),
    (0.06, -1.25, 1.81, 0.65, 1.00, 0.57),
    (1.49, -1.45, 1.34, 0.08, 0.15, 0.24),
    (-10.53, 0.27, 1.22, 0.09, 1.10, 0.26),
)
_TRADE_OFF = ("mu0", "a1", "b", "gamma0")
_SETS_SCALE = {"a0": (1.0, 1.0), "b": (1.0, 0.5), "m0": (1.0, 0.0), "gamma0": (0.5, 0.0)}


def pin_origin_and_scale(constraints: Constraints) -> Constraints:
    """Hold what event times cannot show: mu1 at 0, and mu2 at 1 unless Y's scale is set."""
    for name, default in (("mu1", 0.0), ("mu2", 1.0)):
        if name == "mu2" and any(constraints.value_of(other) for other in _SETS_SCALE):
            continue
        constraints = constraints.holding(name, sorted((default, *constraints.range_of(name)))[1])
    return constraints.holding("noise_variance", 0.0)


def latent_conventions(estimates: Estimates) -> list[str]:
    """Say in words what a fit has held."""
    sentences = [
        "Event times cannot show Y's origin, scale or sign. Those are held, by mu1 and mu2 unless "
        "you have fixed them otherwise."
    ]
    if estimates.n_free < sum(note != "fixed" for note in estimates.notes):
        sentences.append(
            "Without covariates, mu0 trades off exactly against a1, b and gamma0. The solution "
            "with the least mu0 is shown. Fix one of the four to choose another."
        )
    return sentences


def latent_problem(
    subjects: Parts[Subjects], constraints: Constraints, step: float | None, n_threads: int
) -> LatentProblem:
    """Choose working units and limits from the data."""
    mean, spread = map(float, weighted_spread(subjects, event_times))
    first, last = map(float, subjects.extremes(lambda s: s.exit[s.exit > 0]))
    time = mean or max(last, 0.0) or 1.0
    rate = event_rate(subjects)
    implied = [
        abs(constraints.value_of(name) or 0.0) ** power * time**time_power
        for name, (power, time_power) in _SETS_SCALE.items()
    ]
    mu2 = constraints.value_of("mu2")
    y_scale = np.sqrt(rate) / np.sqrt(mu2) if mu2 else max(implied) or np.sqrt(rate)
    centre, scale = covariate_spread(subjects)
    units = Units(time, 0.0, float(y_scale), centre, scale, y_carries_risk=True)

    # Y may not grow e^20-fold within the spread of the event times, nor overflow by the last
    # exit, nor settle e^20 times over before the first.
    fastest = min(20 / spread, 250 / max(last, time))
    slowest = -20 / min(first, time)
    if step is not None:
        slowest = -1 / step
    scales = Scales(rate * time, (slowest * time, fastest * time))
    return LatentProblem(PooledLikelihood(subjects, units, step, n_threads), constraints, scales)


@functools.lru_cache(maxsize=8)
def _shapes(signs: tuple[int, ...], least_a1: float, most_a1: float) -> Floats:
    """Return the shapes as rows of working parameters, for a typical hazard of one."""
    a1, a0, m0, b, spread, floor = np.tile(_SHAPES, (len(signs), 1)).T
    sign, a1 = np.repeat(signs, len(_SHAPES)), a1.clip(least_a1, most_a1)
    y, pace = latent_sizes(a1)
    shapes = np.zeros((NOISE, len(a1)))
    shapes[A1], shapes[A0], shapes[M0] = a1, sign * a0 * y * pace, sign * m0 * y
    shapes[B], shapes[GAMMA0] = (b * y) ** 2 * pace, (spread * y) ** 2
    shapes[MU0], shapes[MU2] = floor**2, 1.0
    return shapes.T


class LatentProblem(DiffusionProblem):
    """The likelihood of event times alone."""

    fragile = ("a0", "a1")

    def __init__(
        self, likelihood: PooledLikelihood, constraints: Constraints, scales: Scales
    ) -> None:
        super().__init__(likelihood, constraints, scales)
        self.n_redundant = int(
            len(likelihood.units.covariate_scale) == 0
            and constraints.value_of("mu2") != 0
            and all(constraints.value_of(name) is None for name in _TRADE_OFF)
        )

    def guesses(self) -> list[Floats]:
        # Y and -Y are the same model, unless a constraint tells them apart.
        ranges = (self.constraints.range_of(name) for name in ("a0", "m0", "mu1"))
        signs = (1,) if all(low == -high for low, high in ranges) else (1, -1)
        low, high = (end * self.likelihood.units.time for end in self.constraints.range_of("a1"))
        guesses = np.zeros((len(signs) * len(_SHAPES), len(self.constraints.names)))
        guesses[:, :NOISE] = _shapes(signs, low, high)
        guesses[:, MU0 : MU2 + 1] *= self.scales.hazard
        return list(guesses)

    def relaxed(self) -> Self | None:
        """Also drop a fixed value that does nothing but set Y's scale."""
        setter = self._only_scale_setter()
        if setter is None:
            return super().relaxed()
        units = self.likelihood.units
        freed = self._requested.without_bounds(setter)
        mu2 = self.scales.hazard / (units.time * units.y_scale**2)
        return type(self)(self.likelihood, freed.holding("mu2", mu2), self.scales)

    def start_near(self, other: Problem, x: Floats) -> Floats:
        working = cast(DiffusionProblem, other).working(x)
        setter = self._only_scale_setter()
        if setter is not None:
            at = self.constraints.names.index(setter)
            present = self.likelihood.units.to_user(working)[at]
            power = _SETS_SCALE[setter][0]
            # A parameter at zero can set no scale, but one near zero comes close.
            stretch = (self.constraints.lower[at] / present) ** power if present else 1e3
            working[[A0, M0, B, GAMMA0, MU2]] *= stretch ** np.array([1.0, 1, 2, 2, -2])
        return self._start_from(working)

    def _only_scale_setter(self) -> str | None:
        setters = [name for name in _SETS_SCALE if self.constraints.value_of(name)]
        free_scale = self.constraints.range_of("mu2") == (0, np.inf)
        return setters[0] if free_scale and len(setters) == 1 else None

    def canonical(self, x: Floats) -> Floats:
        """Report the solution with the least mu0, and the sign of Y that makes m0 positive."""
        working = self.working(x)
        if self.n_redundant:
            x = self._least_mu0(x, working)
        if (working[M0], working[A0]) < (0, 0):
            mirrored = np.where(among(self.free, (A0, M0)), -x, x)
            if self._is_mirror(mirrored, working):
                return mirrored
        return x

    def tied_to(self, undetermined: Flags) -> Flags:
        """Follow a free mu2, which sets the unit of everything measured in Y."""
        in_y = among(self.constraints.names, _SETS_SCALE)
        return np.asarray(undetermined | (in_y & undetermined[MU2]))

    def degeneracy(self, x: Floats) -> str | None:
        if A1 not in self.free:
            return None
        working, (slowest, fastest) = self.working(x), self.scales.a1_range
        a1 = working[A1]
        low, high = self.constraints.range_of("a1")
        subjects, unit = self.likelihood.subjects, self.likelihood.units.time
        if surges_late(working, subjects, unit) or (high == np.inf and a1 > 0.99 * fastest):
            return SURGE
        is_sudden = low == -np.inf and a1 < 0.5 * slowest
        if is_sudden and subjects.any(lambda s: s.event[s.exit == 0].any()):
            return EARLY_SPIKE
        return None

    def _is_mirror(self, x: Floats, original: Floats) -> bool:
        """Say whether `x` is allowed and is `original` with Y replaced by -Y."""
        allowed = ((self.lower <= x) & (x <= self.upper)).all()
        mirror = np.allclose(self.working(x)[[A0, M0]], -original[[A0, M0]], rtol=1e-9, atol=0)
        return bool(allowed and mirror and self.constraints.value_of("mu1") == 0)

    def _least_mu0(self, x: Floats, working: Floats) -> Floats:
        """Slide along the ridge of equal likelihood as far as the bounds allow.

        Adding d to gamma0 and 2 mu2 d to a1, and taking mu2 d from mu0 and 2 d (a1 + mu2 d)
        from b^2, leaves the observed hazard as it was.
        """
        units, mu2, a1 = self.likelihood.units, working[MU2], working[A1]
        low, high = (
            units.to_working(np.where(np.isfinite(end), end, 0.0))
            for end in (self.constraints.lower, self.constraints.upper)
        )
        high[np.isinf(self.constraints.upper)] = np.inf
        least_mu0 = max(low[MU0], working[MU1] ** 2 / (4 * mu2))
        most = min(
            (working[MU0] - least_mu0) / mu2,
            (high[A1] - a1) / (2 * mu2),
            high[GAMMA0] - working[GAMMA0],
        )

        def b2_reaches(bound: float) -> tuple[float, float]:
            root = np.sqrt(max(a1 * a1 + 2 * mu2 * (working[B] - bound), 0.0))
            return (-a1 - root) / (2 * mu2), (-a1 + root) / (2 * mu2)

        d = min(most, b2_reaches(low[B])[1])
        if b2_reaches(high[B])[0] < d < b2_reaches(high[B])[1]:
            d = b2_reaches(high[B])[0]
        if not d * mu2 > 1e-13 * self.scales.hazard:
            return x
        moved = working.copy()
        moved[[GAMMA0, A1, MU0, B]] += d, 2 * mu2 * d, -mu2 * d, -2 * d * (a1 + mu2 * d)
        if d == (working[MU0] - least_mu0) / mu2:
            moved[MU0] = least_mu0
        elif d == b2_reaches(low[B])[1]:
            moved[B] = low[B]
        slid = self.chart.coordinates(moved)
        # The Euler scheme's clamp, or the limit on a1, can break the identity.
        same = self.evaluate(slid)[0] > self.evaluate(x)[0] - 1e-6 * self.mean_weight
        return slid if same else x
