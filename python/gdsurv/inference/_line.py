"""The search along one coordinate, where neighbouring starts share the peak between them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gdsurv._typing import Floats
from gdsurv.inference._newton import End
from gdsurv.inference._problem import Problem

_MOST_STEPS = 60
# A gain in log-likelihood that leaves the finish nothing to do.
_ENOUGH = 1e-10


class _Point(NamedTuple):
    x: float
    value: float
    slope: float


def climb_line(problem: Problem, starts: Sequence[Floats]) -> list[End]:
    """Return the peaks that lie uphill of the starts."""
    line = _Line(problem)
    points = [line.at(x) for x in sorted({start.item() for start in starts})]
    peaks = []
    for i, point in enumerate(points):
        ahead = i + (1 if point.slope > 0 else -1)
        if point.slope == 0:
            peaks.append(point)
        elif not 0 <= ahead < len(points):
            peaks.append(line.outwards(point))
        elif (point.value, i) > (points[ahead].value, ahead):
            # Otherwise the higher neighbour comes back to this peak, or goes on to a better one.
            peaks.append(line.between(point, points[ahead]))
    return [(peak.value, np.array([peak.x])) for peak in peaks]


class _Line:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._enough = problem, _ENOUGH * problem.mean_weight
        self._lower, self._upper = problem.lower.item(), problem.upper.item()

    def at(self, x: float) -> _Point:
        x = min(max(x, self._lower), self._upper)
        value, gradient = self._problem.evaluate(np.array([x]))
        return _Point(x, value, gradient.item())

    def outwards(self, best: _Point) -> _Point:
        """Take ever longer steps uphill, until one passes a peak or gains nothing."""
        for doublings in range(_MOST_STEPS):
            new = self.at(best.x + math.copysign(0.25 * 2**doublings, best.slope))
            if not new.value > best.value:
                return self.between(best, new)
            if new.slope * best.slope <= 0:
                return self.between(new, best)
            if new.value - best.value < 100 * self._enough:
                return new
            best = new
        return best

    def between(self, best: _Point, other: _Point) -> _Point:
        """Narrow an interval whose higher end slopes up towards the other."""
        for _ in range(_MOST_STEPS):
            width = other.x - best.x
            if best.slope * width <= self._enough:
                break
            new = self.at(best.x + width * _peak_of_cubic(best, other))
            if not new.value > best.value:
                other = new
                continue
            fall = (best.slope - new.slope) / (new.x - best.x)
            best, other = new, other if new.slope * width > 0 else best
            if new.slope * new.slope < 2 * fall * self._enough and abs(width) < 0.1:
                break
        return best


def _peak_of_cubic(best: _Point, other: _Point) -> float:
    """Return how far across the interval the cubic with both ends' values and slopes peaks."""
    width, rise = other.x - best.x, other.value - best.value
    first, last = best.slope * width, other.slope * width
    square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
    divisor = math.sqrt(max(square * square - 3 * cube * first, 0.0)) - square
    share = first / divisor if divisor > 0 else math.nan
    # Against a wall, the cubic is no guide.
    return share if 0 < share < 0.9 and abs(last) < 1e6 * (first + 1) else 1 / 3
