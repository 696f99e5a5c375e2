"""Starting a search from an earlier fit, and judging whether that was enough."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gdsurv._typing import Floats
from gdsurv.inference._newton import Optimum
from gdsurv.inference._optimise import usual_change
from gdsurv.inference._problem import Problem
from gdsurv.inference._summary import Estimates


def last_solution(estimator: Any) -> Estimates | None:
    """Return what an estimator's next fit is to start from, if anything."""
    if not isinstance(estimator.warm_start, bool | np.bool_):
        raise ValueError(f"warm_start must be True or False, not {estimator.warm_start!r}.")
    return getattr(estimator, "_estimates", None) if estimator.warm_start else None


@dataclass(frozen=True)
class WarmStart:
    """Points by name and in the user's units, which outlast any change of working units."""

    points: list[dict[str, float]]
    height: float
    """The log-likelihood of the earlier solution, on the present data."""

    @classmethod
    def of(cls, posed: Problem, earlier: Estimates | None) -> WarmStart | None:
        """Return None unless the earlier fit converged, with the same parameters and ranges."""
        limits = posed.constraints
        if earlier is None or not earlier.converged or len(posed.free) == 0:
            return None
        before, now = (
            {
                name: (low, high)
                for name, low, high in zip(each.names, each.lower, each.upper, strict=True)
                if low < high
            }
            for each in (earlier, limits)
        )
        if before != now:
            return None
        solution = dict(zip(earlier.names, earlier.estimate.tolist(), strict=True))
        points = [{name: point[name] for name in now} for point in (solution, *earlier.peaks)]
        height = posed.evaluate(posed.start_at(points[0]))[0]
        if limits.start:
            points.append(limits.start)
        return cls(points, height) if height > -np.inf else None

    def starts(self, problem: Problem) -> list[Floats]:
        """Return the points in a problem's coordinates."""
        return [problem.start_at(point) for point in self.points]

    def suffices(self, problem: Problem, optimum: Optimum) -> bool:
        """Say whether the built-in starts can be spared. After a long climb they cannot."""
        if not optimum.converged or problem.degeneracy(optimum.x):
            return False
        is_short = optimum.log_likelihood - self.height < usual_change(problem)
        return is_short or len(problem.starts()) == 1
