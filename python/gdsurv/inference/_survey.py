"""The first stage of a search: rough climbs from every start, on a sample if that will do."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from scipy import optimize

from gdsurv._typing import Floats
from gdsurv.inference._line import climb_line
from gdsurv.inference._newton import Climb, End, approach, ascend, observed_information
from gdsurv.inference._problem import Problem

# As a share of a problem's size: with less curvature, a pilot's error is a good part of one.
_FAINT = 3e-3
_LARGER = 4
# Close to an end: in log-likelihood, and in every coordinate.
_BELOW, _BESIDE = 0.5, 0.05
HOPELESS = (
    "The likelihood is zero or overflows at every starting point. "
    "Check the values in fixed and bounds, and their units."
)


class Survey(NamedTuple):
    """Where the rough climbs ended."""

    scout: Problem
    """What was climbed: the problem, or a stand-in."""
    ends: list[End]
    """The highest first."""
    information: Floats | None = None
    """The scout's at the highest end, if it was measured."""

    def information_at(self, x: Floats) -> Floats:
        """Return the scout's at any end."""
        if x is self.ends[0][1] and self.information is not None:
            return self.information
        return observed_information(self.scout, x)


def survey(problem: Problem, starts: Sequence[Floats]) -> Survey:
    """Climb on the pilot, if there is one, and again on more data if the peak there is faint.

    Along a direction of faint curvature, a sample's noise makes and unmakes whole peaks.
    """
    scout = problem.pilot() or problem
    ends = sorted(climb_from(scout, starts), key=lambda end: -end[0])
    height, x = ends[0]
    refuse_hopeless(height)
    if scout is problem:
        return Survey(scout, ends)
    information = observed_information(scout, x)
    if _is_faint(scout, x, information):
        larger = problem.larger_pilot(_LARGER) or problem
        again = sorted(climb_from(larger, [*starts, x]), key=lambda end: -end[0])
        if np.isfinite(again[0][0]):
            return Survey(larger, again)
    return Survey(scout, ends, information)


def _is_faint(pilot: Problem, x: Floats, information: Floats) -> bool:
    # Next to a fold the curvature fades however sharp the peak is.
    inside = ~Climb(pilot, x).held() & ~(pilot.folds & (np.abs(x) < 0.1))
    block = information[inside][:, inside]
    return bool(
        np.isfinite(block).all() and (np.linalg.eigvalsh(block) < _FAINT * pilot.size).any()
    )


def climb_from(problem: Problem, starts: Sequence[Floats]) -> list[End]:
    """Climb most of the way up from each start, in the way that suits the problem."""
    if problem.has_curvature:
        return [ascend(problem, x) for x in starts]
    if len(problem.free) == 1 and not problem.is_costly:
        return climb_line(problem, starts)
    ends: list[End] = []
    for x in starts:
        ends.append((approach if problem.is_costly else _climb_roughly)(problem, x, ends))
    return ends


def refuse_hopeless(best: float) -> None:
    """Raise unless the best log-likelihood found is finite."""
    if not np.isfinite(best):
        raise ValueError(HOPELESS)


class _ArrivalError(Exception):
    """Leaves SciPy's optimiser, with the known end that it has all but reached."""


def _climb_roughly(problem: Problem, start: Floats, known: Sequence[End]) -> End:
    """Return the best value and point that a quasi-Newton run from `start` meets.

    A run that comes close to a `known` end, from below, is taken to be on its way there.
    """
    best = (-np.inf, start)
    heights = [height for height, _ in known]
    peaks = np.reshape([x for _, x in known], (len(known), len(start)))
    # A fold's two sides are the same.
    np.abs(peaks, out=peaks, where=problem.folds)
    below = max(_BELOW * problem.mean_weight, problem.size * _BESIDE**2 / 4)
    # A strong penalty would make its coordinates far stiffer than the rest.
    unit = 1 / np.sqrt(1 + problem.ridge.curvature / problem.size)
    per_size, last = -unit / problem.size, (b"", start)

    def loss(scaled: Floats) -> float:
        nonlocal best, last
        x = scaled * unit
        value, gradient = problem.evaluate(x)
        if value > best[0]:
            best = (value, x)
            if rivals := [i for i, height in enumerate(heights) if 0 <= height - value < below]:
                apart = np.abs(peaks - np.where(problem.folds, np.abs(x), x)).max(axis=1).tolist()
                if apart[nearest := min(rivals, key=apart.__getitem__)] < _BESIDE:
                    raise _ArrivalError(known[nearest])
        last = scaled.tobytes(), gradient * per_size
        return 1e10 if value == -np.inf else -value / problem.size

    # SciPy's own way to share an evaluation, `jac=True`, costs more than a small likelihood.
    def slopes(scaled: Floats) -> Floats:
        if scaled.tobytes() != last[0]:
            loss(scaled)
        return last[1]

    limits = problem.lower / unit, problem.upper / unit
    bounds = optimize.Bounds(*limits) if np.isfinite(limits).any() else None
    try:
        optimize.minimize(
            loss,
            start / unit,
            jac=slopes,
            method="L-BFGS-B",
            bounds=bounds,
            options={"ftol": 1e-8, "maxiter": 150},
        )
    except _ArrivalError as arrival:
        return cast(End, arrival.args[0])
    return best[0], np.clip(best[1], problem.lower, problem.upper)
