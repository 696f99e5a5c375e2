"""Searching the joint model's likelihood: its units and its starting points."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gdsurv._typing import Floats, Integers, Numbers
from gdsurv.data._subjects import Subjects
from gdsurv.estimators._chart import A1, GAMMA0, M0, MU0, MU1, MU2, NOISE, B, Scales
from gdsurv.estimators._diffusion_problem import DiffusionProblem, event_rate, weighted_spread
from gdsurv.inference._constraints import Constraints
from gdsurv.models._likelihood import Likelihood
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
    def of(cls, owner: Integers, time: Floats, value: Floats) -> Changes:
        """Summarise measurements in working units."""
        follows = owner[1:] == owner[:-1]
        firsts = value[np.append(True, ~follows)[: len(value)]] if len(value) else np.zeros(1)
        square, gap = 1.0, 1.0
        if follows.any():
            square = float(np.mean(np.diff(value)[follows] ** 2)) or 1e-4
            gap = float(np.mean(np.diff(time)[follows])) or 1.0
        return cls(square, gap, firsts.mean(), firsts.var())


def rewards_no_noise(owner: Integers, time: Floats, value: Floats) -> bool:
    """Say whether identical measurements of one state reward a noise of zero without limit."""
    follows = owner[1:] == owner[:-1]
    changes = np.diff(value)[follows]
    repeats = changes[np.diff(time)[follows] == 0]
    firsts = value[np.append(True, ~follows)[: len(value)]]
    return any(len(group) and not group.any() for group in (repeats, changes, np.diff(firsts)))


def joint_problem(
    subjects: Subjects, constraints: Constraints, step: float | None, n_threads: int
) -> JointProblem:
    """Choose working units and limits from the data."""
    follow_up = float(np.average(subjects.exit - subjects.entry, weights=subjects.weight)) or 1.0
    owner, time, value = subjects.measurements()
    y_centre, y_scale = weighted_spread(value, subjects.weight[owner]) if len(value) else (0, 1)
    centre, scale = weighted_spread(subjects.covariates, subjects.weight)
    units = Units(follow_up, float(y_centre), float(y_scale), centre, scale)

    scales = Scales(
        hazard=event_rate(subjects) * follow_up,
        a1_range=(-np.inf if step is None else -follow_up / step, np.inf),
        least_noise=LEAST_NOISE if rewards_no_noise(owner, time, value) else 0.0,
    )
    return JointProblem(Likelihood(subjects, units, step, n_threads), constraints, scales)


class JointProblem(DiffusionProblem):
    """The likelihood of measurements and event times together."""

    def guesses(self) -> list[Floats]:
        """Split the changes between visits into diffusion and noise in three ways."""
        units = self.likelihood.units
        owner, time, value = (self.pilot() or self).likelihood.subjects.measurements()
        changes = Changes.of(owner, time / units.time, (value - units.y_centre) / units.y_scale)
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
