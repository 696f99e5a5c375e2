"""Following the ridges of a likelihood, to find plausible points that its curvature cannot see."""

from collections.abc import Iterator

import numpy as np

from gdsurv._typing import Flags, Floats
from gdsurv.inference._constraints import among
from gdsurv.inference._newton import REGION, Climb, Optimum
from gdsurv.inference._problem import Problem

# In coordinates: the error from which one is followed, and the first stride along it.
_LOOSE, _STRIDE = 0.25, 0.3
_MOST_COORDINATES, _MOST_STRIDES, _MOST_STEPS = 3, 8, 8
# A gain in log-likelihood that no longer bears on whether a point is plausible.
_ENOUGH = 0.02


def plausible_points(problem: Problem, optimum: Optimum, error: Floats) -> Iterator[Floats]:
    """Yield points of the 95% region far along the coordinates whose `error` is widest.

    A ridge that bends moves other parameters at second order, which their errors leave out.
    """
    if len(error) < 2 or not error.max() > 2 * _LOOSE:
        return
    loose = [j for j in np.argsort(-error)[:_MOST_COORDINATES].tolist() if error[j] > _LOOSE]
    for j in loose:
        for sign in (1,) if problem.folds[j] and optimum.x[j] == 0 else (1, -1):
            yield from map(problem.canonical, _walk(problem, optimum, j, sign))


def unsettled(problem: Problem, error: Floats) -> Flags:
    """Flag all of the fragile parameters if one is loose, and so is another coordinate."""
    is_fragile, is_loose = among(problem.constraints.names, problem.fragile), error > _LOOSE
    return is_fragile & (
        np.count_nonzero(is_loose) > 1 and is_loose[is_fragile[problem.free]].any()
    )


class _Across(Climb):
    """A climb that leaves one coordinate as it is."""

    def __init__(self, problem: Problem, x: Floats, kept: Flags) -> None:
        super().__init__(problem, x)
        self._kept = kept

    def held(self) -> Flags:
        return np.asarray(super().held() | self._kept)


def _walk(problem: Problem, optimum: Optimum, j: int, sign: int) -> Iterator[Floats]:
    x, information, coordinates = optimum.x, optimum.information, np.arange(len(optimum.x))
    floor = optimum.log_likelihood - REGION * problem.mean_weight
    stride = sign * _STRIDE * max(abs(x[j]), 1.0) * (coordinates == j)
    for _ in range(_MOST_STRIDES):
        # Keeping whichever coordinate now moves most lets the walk go round a bend.
        lead = np.argmax(np.abs(stride))
        ahead = (x + stride).clip(problem.lower, problem.upper)
        if ahead[lead] == x[lead]:
            return
        climb = _Across(problem, ahead, coordinates == lead)
        learnt = climb.quasi_newton(information, _MOST_STEPS, _ENOUGH * problem.mean_weight)
        if climb.value > floor and not problem.degeneracy(climb.x):
            x, stride, information = climb.x, 1.3 * (climb.x - x), learnt
            yield x
        else:
            stride = stride / 2
