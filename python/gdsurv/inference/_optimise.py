"""The search for the best maximum, shared by all estimators."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from gdsurv._typing import Floats
from gdsurv.inference._alternating import alternate
from gdsurv.inference._blas import one_blas_thread
from gdsurv.inference._line import climb_line
from gdsurv.inference._newton import End, Optimum, approach, ascend, observed_information, refine
from gdsurv.inference._problem import Problem

_MOST_FINALISTS = 3
# The fall in log-likelihood at the ends of a 95% interval.
_REGION = 1.92
# Heights this close are taken for one peak's.
_SAME = 0.05


@one_blas_thread()
def maximise(problem: Problem, starts: Sequence[Floats]) -> Optimum:
    """Climb roughly from every start, then finish the best few exactly.

    A large problem does the rough part on its pilot. A degenerate optimum is returned only
    if there is no other.
    """
    if len(problem.free) == 0:
        x = np.empty(0)
        return Optimum(x, problem.evaluate(x)[0], np.empty((0, 0)), np.empty(0, dtype=bool), True)
    if turns := problem.turns():
        optima = [alternate(problem, x, turns) for x in starts]
        _refuse_hopeless(max(optimum.log_likelihood for optimum in optima))
        optima = [optimum for optimum in optima if np.isfinite(optimum.log_likelihood)]
        return max(optima, key=lambda end: (not problem.degeneracy(end.x), end.log_likelihood))
    pilot = problem.pilot()
    scout = pilot or problem
    ends = sorted(_scout(scout, starts), key=lambda end: -end[0])
    _refuse_hopeless(ends[0][0])
    if scout.has_curvature and len(starts) > 1:
        # Some starts are the best of a special case. A lower peak is no answer, however proper.
        sound = [scout.evaluate(x)[0] for x in starts if not scout.degeneracy(x)]
        least = min(max(sound, default=-np.inf) - 1e-3 * problem.mean_weight, ends[0][0])
        ends = [end for end in ends if end[0] >= least]
    proper: list[Optimum] = []
    degenerate: list[Optimum] = []
    impossible: list[Optimum] = []
    tried: list[float] = []
    # How far below the best a rough end may be and still overtake it.
    margin = problem.mean_weight + (0.0 if pilot is None else 2e-3 * problem.size)
    leader = None
    for value, x in sorted(ends, key=lambda end: scout.degeneracy(end[1]) is not None):
        if not np.isfinite(value) or any(abs(value - old) < 1e-2 * margin for old in tried):
            continue
        if leader is not None and (
            value < leader - margin or len(proper) == _MOST_FINALISTS or scout.degeneracy(x)
        ):
            break
        tried.append(value)
        guess = None
        if pilot is not None and problem.has_curvature:
            x = ascend(problem, x)[1]
        elif pilot is not None:
            guess = observed_information(pilot, x)
        to_beat = max((optimum.log_likelihood for optimum in proper), default=-np.inf)
        optimum = _finish(problem, x, guess, to_beat)
        if not np.isfinite(optimum.log_likelihood):
            # What a pilot allows, all of the data may not.
            impossible.append(optimum)
        elif problem.degeneracy(optimum.x):
            degenerate.append(optimum)
        else:
            proper.append(optimum)
            leader = value if leader is None else leader
    best = max(proper or degenerate or impossible, key=lambda optimum: optimum.log_likelihood)
    peaks = _lesser_peaks(scout, ends, best.x)
    floor = best.log_likelihood - _REGION * problem.mean_weight
    if pilot is not None:
        # Each check costs a pass over all the data, so repeats of a finished end are skipped.
        ends = [end for end in ends if min(abs(end[0] - old) for old in tried) > 1e-4 * margin]
    others = [end.x for end in proper] + [x for _, x in ends if not scout.degeneracy(x)]
    rivals = [
        problem.canonical(x) for x in others if x is not best.x and problem.evaluate(x)[0] > floor
    ]
    return replace(best, rivals=tuple(rivals), peaks=peaks)


def _scout(problem: Problem, starts: Sequence[Floats]) -> list[End]:
    if problem.has_curvature:
        return [ascend(problem, x) for x in starts]
    if not problem.is_costly:
        if len(problem.free) == 1:
            return climb_line(problem, starts)
        return [_climb_roughly(problem, x) for x in starts]
    ends: list[End] = []
    for x in starts:
        ends.append(approach(problem, x, ends))
    return ends


def usual_change(problem: Problem) -> float:
    """Return about the most that a peak rises or falls, against another, on similar data.

    That is 1 for each parameter on a fresh sample, and what moving a coordinate by 0.2 gains.
    """
    return len(problem.free) * problem.mean_weight + problem.size * 0.2**2 / 2


def _lesser_peaks(problem: Problem, ends: Sequence[End], best: Floats) -> tuple[Floats, ...]:
    if len(ends) == 1:
        return ()
    heights, peaks = [problem.evaluate(best)[0]], []
    for value, x in ends:
        gap = min(abs(value - height) for height in heights) / problem.mean_weight
        is_near = value > heights[0] - usual_change(problem)
        if is_near and gap > _SAME and not problem.degeneracy(x):
            heights.append(value)
            peaks.append(x)
    return tuple(peaks)


def _refuse_hopeless(best: float) -> None:
    if not np.isfinite(best):
        raise ValueError(
            "The likelihood is zero or overflows at every starting point. "
            "Check the values in fixed and bounds, and their units."
        )


def _climb_roughly(problem: Problem, start: Floats) -> End:
    """Return the best value and point that a quasi-Newton run from `start` meets."""
    best = (-np.inf, start)
    # A strong penalty would make its coordinates far stiffer than the rest.
    unit = 1 / np.sqrt(1 + problem.ridge.curvature / problem.size)
    per_size, last = -unit / problem.size, (b"", start)

    def loss(scaled: Floats) -> float:
        nonlocal best, last
        x = scaled * unit
        value, gradient = problem.evaluate(x)
        if value > best[0]:
            best = (value, x)
        last = scaled.tobytes(), gradient * per_size
        return 1e10 if value == -np.inf else -value / problem.size

    # SciPy's own way to share an evaluation, `jac=True`, costs more than a small likelihood.
    def slopes(scaled: Floats) -> Floats:
        if scaled.tobytes() != last[0]:
            loss(scaled)
        return last[1]

    optimize.minimize(
        loss,
        start / unit,
        jac=slopes,
        method="L-BFGS-B",
        bounds=optimize.Bounds(problem.lower / unit, problem.upper / unit),
        options={"ftol": 1e-8, "maxiter": 150},
    )
    return best[0], np.clip(best[1], problem.lower, problem.upper)


def _finish(problem: Problem, x: Floats, guess: Floats | None, to_beat: float) -> Optimum:
    optimum = refine(problem, problem.canonical(x), guess, to_beat)
    # Climbing can cross into the part of the space that the convention maps elsewhere.
    for _ in range(3):
        x = problem.canonical(optimum.x)
        if np.array_equal(x, optimum.x):
            break
        optimum = refine(problem, x, None, to_beat)
    return optimum
