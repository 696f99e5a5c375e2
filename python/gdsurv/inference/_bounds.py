"""Bounds that a problem's coordinates do not keep: one that is crossed is held, as if fixed."""

from collections.abc import Sequence

import numpy as np

from gdsurv._typing import Floats
from gdsurv.inference._newton import Optimum
from gdsurv.inference._optimise import maximise
from gdsurv.inference._problem import Problem, with_jacobian


def maximise_within(posed: Problem, starts: Sequence[Floats]) -> tuple[Problem, Optimum]:
    """Return the best point within the bounds, and the problem, with any held, that it solves."""
    optimum = maximise(posed, starts)
    if posed.keeps_bounds or not _worst_crossing(posed, optimum.x):
        return posed, optimum
    optima = [optimum, *(maximise(posed, [x]) for x in posed.mirrors(optimum.x))]
    results = (_hold_crossed(posed, each) for each in optima)
    return max(results, key=lambda result: result[1].log_likelihood)


def _hold_crossed(posed: Problem, optimum: Optimum) -> tuple[Problem, Optimum]:
    def solve(held: dict[str, float], source: Problem, x: Floats) -> tuple[Problem, Optimum]:
        problem = posed
        for name, value in held.items():
            problem = problem.holding(name, value)
        return problem, maximise(problem, [problem.start_near(source, x), *problem.starts()[:1]])

    problem, held = posed, dict[str, float]()
    while crossed := _worst_crossing(problem, optimum.x):
        held |= crossed
        problem, optimum = solve(held, problem, optimum.x)
    # A bound that was crossed early may no longer be, now that later ones are held.
    for name in list(held)[:-1]:
        fewer = {other: value for other, value in held.items() if other != name}
        trial, end = solve(fewer, problem, optimum.x)
        if end.log_likelihood > optimum.log_likelihood and not _worst_crossing(trial, end.x):
            problem, optimum, held = trial, end, fewer
    return problem, optimum


def _worst_crossing(problem: Problem, x: Floats) -> dict[str, float]:
    """Return the parameter that is furthest out of bounds, with that bound; or nothing."""
    limits = problem.constraints
    with np.errstate(all="ignore"):
        values, jacobian = with_jacobian(problem.values, x)
        nearest = np.clip(values, limits.lower, limits.upper)
        reach = np.abs(jacobian).sum(axis=1) + np.abs(nearest)
        distance = np.nan_to_num(np.abs(values - nearest) / reach)
    # Below a limit that the model itself sets, a sum of squares is off by rounding alone.
    distance[limits.fixed | (distance < np.where(nearest == limits.least, 1e-4, 1e-9))] = 0
    if (at_least := (distance > 0) & (nearest == limits.least)).any():
        # Where the sum vanishes so do its slopes, and only those nearby give its usual size.
        with np.errstate(all="ignore"):
            usual = np.abs(with_jacobian(problem.values, x + 0.1)[1]).sum(axis=1)
            distance[at_least & (np.abs(values - nearest) < 1e-12 * usual)] = 0
    worst = int(np.argmax(distance))
    return {limits.names[worst]: float(nearest[worst])} if distance[worst] else {}
