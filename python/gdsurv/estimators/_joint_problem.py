"""Searching the joint model's likelihood: its units and its starting points."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gdsurv._typing import Floats, Numbers
from gdsurv.data._parts import Moments, Parts, Weighted
from gdsurv.data._subjects import Subjects
from gdsurv.estimators._chart import A1, GAMMA0, M0, MU0, MU1, MU2, NOISE, B, Scales
from gdsurv.estimators._diffusion_problem import (
    DiffusionProblem,
    PooledLikelihood,
    covariate_spread,
    event_rate,
    weighted_spread,
)
from gdsurv.inference._constraints import Constraints
from gdsurv.models._units import Units

# As a share of the marker's variance.
LEAST_NOISE = 1e-10


class Changes(NamedTuple):
    """How one marker moves between visits, and where it starts."""

    square: Numbers
    gap: Numbers
    first_mean: Numbers
    first_variance: Numbers

    @classmethod
    def of(
        cls,
        subjects: Parts[Subjects],
        marker: int = 0,
        time_unit: float = 1.0,
        centre: float = 0.0,
        scale: float = 1.0,
    ) -> Changes:
        """Summarise its measurements, in these working units."""

        def of_part(part: Subjects) -> tuple[Floats, Moments]:
            changes, gaps, firsts = _steps(part, marker)
            sums = [len(gaps), ((changes / scale) ** 2).sum(), gaps.sum() / time_unit]
            return np.array(sums), Moments.of((firsts - centre) / scale, np.ones(len(firsts)))

        sums, moments = zip(*subjects.each(of_part), strict=True)
        (n, squares, gaps), firsts = np.sum(sums, axis=0), Moments.pooled(moments)
        square, gap = (squares / n or 1e-4, gaps / n or 1.0) if n else (1.0, 1.0)
        return cls(square, gap, firsts.mean, firsts.variance)


def _steps(subjects: Subjects, marker: int) -> tuple[Floats, Floats, Floats]:
    """Return the changes in a marker, the times that they took, and each subject's first value."""
    owner, time, value = subjects.measurements(marker)
    follows = owner[1:] == owner[:-1]
    firsts = value[np.append(True, ~follows)[: len(value)]]
    return np.diff(value)[follows], np.diff(time)[follows], firsts


def rewards_no_noise(subjects: Parts[Subjects], marker: int = 0) -> bool:
    """Say whether identical measurements of one state reward a noise of zero without limit."""

    def of_part(part: Subjects) -> tuple[list[int], list[bool], list[float]]:
        owner, time, value = part.measurements(marker)
        follows, changes = owner[1:] == owner[:-1], value[1:] != value[:-1]
        firsts = value[np.append(True, ~follows)[: len(value)]]
        groups = (
            changes[follows & (time[1:] == time[:-1])],
            changes[follows],
            firsts != firsts[:1],
        )
        varies = [bool(group.any()) for group in groups]
        return [len(group) for group in groups], varies, [] if varies[2] else firsts[:1].tolist()

    counts, varies, constants = zip(*subjects.each(of_part), strict=True)
    is_tied = (np.sum(counts, axis=0) > [0, 0, 1]) & ~np.any(varies, axis=0)
    return bool(is_tied[:2].any() or (is_tied[2] and len(set().union(*constants)) == 1))


def marker_spread(subjects: Parts[Subjects], marker: int = 0) -> tuple[float, float]:
    """Return a marker's mean and standard deviation; 0 and 1 if it is never measured."""

    def measured(part: Subjects) -> Weighted:
        value, weight = part.value[:, marker], np.repeat(part.weight, part.n_rows)
        is_measured = ~np.isnan(value)
        return (value, weight) if is_measured.all() else (value[is_measured], weight[is_measured])

    centre, scale = weighted_spread(subjects, measured)
    return float(centre), float(scale)


def mean_follow_up(subjects: Parts[Subjects]) -> float:
    """Return the mean time at risk, or 1 if there is none."""
    return subjects.average(lambda s: (s.exit - s.entry, s.weight)) or 1.0


def joint_problem(
    subjects: Parts[Subjects], constraints: Constraints, step: float | None, n_threads: int
) -> JointProblem:
    """Choose working units and limits from the data."""
    follow_up = mean_follow_up(subjects)
    centre, scale = covariate_spread(subjects)
    units = Units(follow_up, *marker_spread(subjects), centre, scale)

    scales = Scales(
        hazard=event_rate(subjects) * follow_up,
        a1_range=(-np.inf if step is None else -follow_up / step, np.inf),
        least_noise=LEAST_NOISE if rewards_no_noise(subjects) else 0.0,
    )
    return JointProblem(PooledLikelihood(subjects, units, step, n_threads), constraints, scales)


class JointProblem(DiffusionProblem):
    """The likelihood of measurements and event times together."""

    def guesses(self) -> list[Floats]:
        """Split the changes between visits into diffusion and noise in three ways."""
        units, subjects = self.likelihood.units, (self.pilot() or self).likelihood.subjects
        changes = Changes.of(subjects, 0, units.time, units.y_centre, units.y_scale)
        change, gap, first_mean, first_variance = changes

        guesses = []
        for noise_share, a1, tilt in ((0.5, -0.1, 0.3), (0.9, -1.0, -0.3), (0.1, -change / gap, 0)):
            guess = np.zeros(len(self.constraints.names))
            guess[[A1, B, NOISE]] = a1, (1 - noise_share) * change / gap, noise_share * change / 2
            guess[[M0, GAMMA0]] = first_mean, max(first_variance - guess[NOISE], first_variance / 4)
            guess[[MU0, MU1, MU2]] = self.scales.hazard * np.array([0.8, tilt, 0.2])
            guesses.append(guess)
        return guesses

    def degeneracy(self, x: Floats) -> str | None:
        guarded = self.scales.least_noise and self.constraints.range_of("noise_variance")[0] == 0
        if guarded and NOISE in self.free and self.working(x)[NOISE] < 100 * LEAST_NOISE:
            return (
                "The fit is degenerate: identical measurements make the likelihood rise without "
                "limit as noise_variance goes to zero. Remove duplicate rows, or fix or bound it."
            )
        return None
