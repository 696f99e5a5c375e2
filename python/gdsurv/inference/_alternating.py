"""A search that takes turns at parts of the parameters, and never moves them all by Newton."""

from collections.abc import Callable, Sequence

import numpy as np

from gdsurv._typing import Floats
from gdsurv.inference._newton import Climb, Optimum
from gdsurv.inference._problem import Problem

_MOST_SWEEPS = 300
# Gains in log-likelihood: too small to pursue, and too small to matter if out of reach.
_NEGLIGIBLE, _HARMLESS = 1e-11, 1e-4


def alternate(problem: Problem, x: Floats, turns: Sequence[Callable[[Floats], Floats]]) -> Optimum:
    """Climb from `x` by `turns`, each of which returns the best point in its own coordinates."""
    climb, earlier = Climb(problem, x), x
    if not np.isfinite(climb.value):
        return Optimum(x, -np.inf, np.eye(len(x)), climb.held(), False)
    negligible = max(_NEGLIGIBLE * problem.mean_weight, 1e-15 * abs(climb.value))
    for _ in range(_MOST_SWEEPS):
        height = climb.value
        for turn in turns:
            climb.move(turn(climb.x), -negligible)
        # Turns zigzag along a ridge, so go on in the direction that the sweeps are taking.
        stride, earlier = climb.x - earlier, climb.x
        while climb.move(climb.x + stride, negligible):
            stride = 2 * stride
        if climb.value - height <= negligible:
            break
    information = climb.information()
    promised = climb.gradient @ climb.newton_step(information) / 2
    converged = bool(promised < _HARMLESS * problem.mean_weight)
    return Optimum(climb.x, climb.value, information, climb.held(), converged)
