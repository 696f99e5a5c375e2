"""The doubt about values that ended on the model's own boundary, and what it adds to the rest."""

import numpy as np

from gdsurv._typing import Flags, Floats
from gdsurv.inference._newton import REGION, Optimum, positive_inverse
from gdsurv.inference._problem import COMPLEX_STEP, Problem, with_jacobian

# The depth, into the allowed side, at which slopes are compared.
_DEPTH = 1e-6
# A column of a factor that is within this of zero has vanished.
_VANISHED = 2e-3
# In coordinates: the longest move that can be taken for straight, and one as good as endless.
_STRAIGHT, _ENDLESS = 0.5, 5.0


def edge_doubt(problem: Problem, optimum: Optimum) -> tuple[Floats, Floats]:
    """Return the coordinates' variances and the parameters' errors that this doubt alone gives.

    The depth off a boundary is the square of a folded coordinate, for the likelihood is regular in
    that. With the rest refitted, it falls by slope t + curvature t^2 / 2 at depth t, and the
    depth's error is such that a 95% interval ends where that profile's does. So errors do not jump
    as an estimate reaches a boundary, and one that the data press hard against is as good as held.
    """
    nothing = np.zeros(len(optimum.x)), np.zeros(len(problem.constraints.names))
    # Along a ridge of equal likelihood, the boundary is the convention that picks one point.
    if problem.n_redundant or (problem.is_direct.all() and not optimum.on_boundary.any()):
        return nothing
    squared, floored = _own_edges(problem, optimum)
    x = np.where(squared, 0.0, optimum.x)
    edges, inside = np.flatnonzero(squared | floored), ~(optimum.on_boundary | squared)
    if len(edges) == 0 or not inside.any():
        return nothing

    def point(j: int, depth: float) -> Floats:
        return np.where(np.arange(len(x)) == j, np.sqrt(depth) if squared[j] else x + depth, x)

    def per_depth(j: int, depth: float) -> Floats:
        return np.where((np.arange(len(x)) == j) & squared, 0.5 / np.sqrt(depth), 1.0)

    def slopes(depth: float) -> Floats:
        rows = [problem.evaluate(point(j, depth))[1] * per_depth(j, depth) for j in edges.tolist()]
        return np.array(rows).T / problem.mean_weight

    stepped = [
        point(j, _DEPTH) + 1j * COMPLEX_STEP * (np.arange(len(x)) == j) for j in edges.tolist()
    ]
    direct = problem.values(np.array(stepped).T).imag / COMPLEX_STEP
    direct *= [per_depth(j, _DEPTH)[j] for j in edges.tolist()]
    # The entries of one row of a factor all lead off the boundary in the same way.
    shapes = direct / (np.abs(direct).max(axis=1, keepdims=True) + 1e-300)
    distinct = np.unique(shapes.round(6) + 0.0, axis=1, return_index=True)[1]
    edges, direct = edges[distinct], direct[:, distinct]

    near, far = slopes(_DEPTH), slopes(2 * _DEPTH)
    coupling = (near - far) / _DEPTH
    bread = positive_inverse(optimum.information[inside][:, inside], problem) * problem.mean_weight
    follow = np.zeros((len(x), len(edges)))
    follow[inside] = -bread @ coupling[inside]
    own = np.arange(len(edges))
    curvature = np.maximum(coupling[edges, own] + (coupling * follow).sum(axis=0), 0.0)
    slope = np.maximum((far - 2 * near)[edges, own], 0.0)
    reach = np.sqrt(2 * REGION)
    error = reach / np.maximum(slope + np.sqrt(slope**2 + reach**2 * curvature), 1e-6)
    moves = direct + with_jacobian(problem.values, x)[1] @ follow
    follow[edges, own] = 1.0
    if not np.isfinite(follow * error).all():
        return nothing
    far_error, near_error = (
        np.minimum(error, length / np.abs(follow).max(axis=0)) for length in (_ENDLESS, _STRAIGHT)
    )
    variances = ((follow * far_error) ** 2).sum(axis=1)
    return variances, np.hypot.reduce(moves * near_error, axis=1, initial=0.0)


def _own_edges(problem: Problem, optimum: Optimum) -> tuple[Flags, Flags]:
    """Flag the coordinates on a boundary of the model: those that enter squared, and the rest."""
    x, limits = optimum.x, problem.constraints
    is_own = (limits.lower == limits.least)[problem.free]
    squared = problem.folds & (x == 0) & is_own
    # The entries of a factor's vanished column have no first-order effect, though not all fold.
    small = ~problem.is_direct & ~problem.folds & (np.abs(x) < _VANISHED)
    floored = optimum.on_boundary & ~problem.folds & (x == problem.lower) & is_own
    if (small | floored).any():
        estimate, jacobian = with_jacobian(problem.values, x)
        nearby = with_jacobian(problem.values, x + 0.1 * small)[1]
        size = np.abs(nearby).sum(axis=1, keepdims=True)
        squared |= small & (np.abs(jacobian) <= 10 * _VANISHED * size).all(axis=0)
        floored &= (np.abs(estimate - limits.least) <= 1e-9 * size[:, 0])[problem.free]
    return squared, floored
