"""The search for the best maximum, shared by all estimators."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gdsurv._typing import Floats
from gdsurv.inference._alternating import alternate
from gdsurv.inference._blas import one_blas_thread
from gdsurv.inference._newton import REGION, End, Optimum, ascend, refine
from gdsurv.inference._problem import Problem
from gdsurv.inference._survey import climb_from, refuse_hopeless, survey

_MOST_FINALISTS = 3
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
        refuse_hopeless(max(optimum.log_likelihood for optimum in optima))
        optima = [optimum for optimum in optima if np.isfinite(optimum.log_likelihood)]
        return max(optima, key=lambda end: (not problem.degeneracy(end.x), end.log_likelihood))
    rough = survey(problem, starts)
    # Several climbs may have come to the very same end.
    scout, ends = rough.scout, list({id(end): end for end in rough.ends}.values())
    pilot = None if scout is problem else scout
    if scout.has_curvature and len(starts) > 1:
        # Some starts are the best of a special case. A lower peak is no answer, however proper.
        sound = [scout.evaluate(x)[0] for x in starts if not scout.degeneracy(x)]
        least = min(max(sound, default=-np.inf) - 1e-3 * problem.mean_weight, ends[0][0])
        ends = [end for end in ends if end[0] >= least]
    finals = _Finals(problem)
    tried: list[End] = []
    # How far below the best a rough end may be and still overtake it.
    margin = problem.mean_weight + (0.0 if pilot is None else 2e-3 * problem.size)

    def repeats(end: End, old: End) -> bool:
        gap = abs(end[0] - old[0])
        if pilot is not None and 1e-4 * margin < gap < 1e-2 * margin:
            # Two peaks can be level on a pilot by chance.
            gap = abs(finals.height(end[1]) - finals.height(old[1]))
        return gap < 1e-2 * margin

    leader = None
    degenerate = {id(x) for _, x in ends if scout.degeneracy(x)}
    for value, x in sorted(ends, key=lambda end: id(end[1]) in degenerate):
        if not np.isfinite(value) or any(repeats((value, x), old) for old in tried):
            continue
        if leader is not None and (
            value < leader - margin or len(finals.proper) == _MOST_FINALISTS or id(x) in degenerate
        ):
            break
        tried.append((value, x))
        if pilot is None:
            finals.enter(x)
        elif problem.has_curvature:
            finals.enter(ascend(problem, x)[1])
        else:
            finals.enter(x, rough.information_at(x))
        if finals.proper and leader is None:
            leader = value
    finals.enter_users_start(starts)
    best = finals.best()
    peaks = _lesser_peaks(scout, ends, best.x)
    floor = best.log_likelihood - REGION * problem.mean_weight
    if pilot is not None:
        # Each check costs a pass over all the data, so repeats of a finished end are skipped.
        ends = [end for end in ends if min(abs(end[0] - old) for old, _ in tried) > 1e-4 * margin]
    others = [end.x for end in finals.proper] + [x for _, x in ends if id(x) not in degenerate]
    rivals = [problem.canonical(x) for x in others if x is not best.x and finals.height(x) > floor]
    return replace(best, rivals=tuple(rivals), peaks=peaks)


class _Finals:
    """The climbs that are finished exactly, on all of the data."""

    def __init__(self, problem: Problem) -> None:
        self.proper: list[Optimum] = []
        self._problem = problem
        self._degenerate: list[Optimum] = []
        self._impossible: list[Optimum] = []
        self._heights: dict[bytes, float] = {}

    def height(self, x: Floats) -> float:
        if x.tobytes() not in self._heights:
            self._heights[x.tobytes()] = self._problem.evaluate(x)[0]
        return self._heights[x.tobytes()]

    def enter(self, x: Floats, guess: Floats | None = None) -> None:
        to_beat = max((optimum.log_likelihood for optimum in self.proper), default=-np.inf)
        optimum = _finish(self._problem, x, guess, to_beat)
        if not np.isfinite(optimum.log_likelihood):
            # What a pilot allows, all of the data may not.
            self._impossible.append(optimum)
        elif self._problem.degeneracy(optimum.x):
            self._degenerate.append(optimum)
        else:
            self.proper.append(optimum)

    def enter_users_start(self, starts: Sequence[Floats]) -> None:
        """If it is among the starts, let no pilot and no rough ranking pass it over."""
        problem = self._problem
        if not problem.constraints.start:
            return
        own = problem.start_at(problem.constraints.start)
        if not any(np.allclose(own, x) for x in starts):
            return
        for value, x in climb_from(problem, [own]):
            gaps = ((end.log_likelihood - value) / problem.mean_weight for end in self.proper)
            if np.isfinite(value) and not any(0 <= gap < 1e-4 for gap in gaps):
                self.enter(x)

    def best(self) -> Optimum:
        optima = self.proper or self._degenerate or self._impossible
        return max(optima, key=lambda optimum: optimum.log_likelihood)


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


def _finish(problem: Problem, x: Floats, guess: Floats | None, to_beat: float) -> Optimum:
    optimum = refine(problem, problem.canonical(x), guess, to_beat)
    # Climbing can cross into the part of the space that the convention maps elsewhere.
    for _ in range(3):
        x = problem.canonical(optimum.x)
        if x is optimum.x or np.array_equal(x, optimum.x):
            break
        optimum = refine(problem, x, None, to_beat)
    return optimum
