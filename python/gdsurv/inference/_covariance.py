"""The covariance of the estimates, and which of them it can be trusted for."""

import itertools
from dataclasses import dataclass

import numpy as np

from gdsurv._typing import Flags, Floats
from gdsurv.inference._delta import Axes, sandwich
from gdsurv.inference._edges import edge_doubt
from gdsurv.inference._newton import Optimum, positive_inverse
from gdsurv.inference._plausible import plausible_points, unsettled
from gdsurv.inference._problem import Problem, with_jacobian


@dataclass(frozen=True)
class Uncertainty:
    """For all parameters, fixed ones included, in the user's units."""

    estimate: Floats
    std_error: Floats
    held_error: Floats
    """The same with every boundary held in place, as it is in `covariance`."""
    design_effect: Floats
    """By how much survey weights inflate a likelihood-ratio statistic; 1 without them."""
    on_boundary: Flags
    vanishes: Flags
    """Entries of a factored matrix that its boundary holds at zero."""
    undetermined: Flags
    near_zero: Flags
    covariance: Floats
    """Of the coordinates."""
    bread: Floats
    """The same by the curvature alone, for weights of one."""
    shrinkage: float
    """The degrees of freedom that a penalty takes."""


def assess(problem: Problem, optimum: Optimum) -> Uncertainty:
    """Invert the information, with boundaries held; then add the doubt about the model's own.

    Directions that the data leave flat are kept, with a huge variance, so they widen exactly
    those errors that depend on them. A parameter is undetermined when its error exceeds both
    its own size and the scale on which it could matter, which is one in the coordinates.
    """
    x, inside = optimum.x, ~optimum.on_boundary
    plain = np.zeros((len(x), len(x)))
    information = problem.reported_information(x, optimum.information)
    block = (at := inside.nonzero()[0])[:, None], at
    plain[block] = positive_inverse(information[block], problem)
    filling = problem.score_variance(x)
    if filling is not None:
        # The penalty counts as a normal prior, as it does without the sandwich.
        filling = filling + np.diag(problem.mean_weight * problem.ridge.curvature)
    covariance, bread = plain, plain * problem.mean_weight
    if filling is not None and np.isfinite(bread).all():
        axes = Axes.of(bread)
        covariance = sandwich(axes, axes.root @ filling @ axes.root.T / problem.mean_weight**2)

    estimate, jacobian = with_jacobian(problem.values, x)
    # Rows are rescaled so that a parameter of size 1e-200 does not underflow when squared.
    scale = np.maximum(np.abs(x), 1.0)
    reach = np.abs(jacobian) @ scale
    rows = jacobian / np.where(reach > 0, reach, 1.0)[:, None]
    plain_variance = np.vecdot(rows @ plain, rows)
    variance = plain_variance if covariance is plain else np.vecdot(rows @ covariance, rows)
    edge_variance, edge_error = edge_doubt(problem, optimum)
    # Flatness is judged without the sandwich, which hides a direction that no score has.
    doubt = np.sqrt(bread.diagonal() + edge_variance)
    own_error = np.where(inside, doubt, 0.0)
    flat = plain_variance * problem.mean_weight > 1
    design_effect = np.where(~flat & (variance > 0), variance / plain_variance, problem.mean_weight)

    held_error = np.sqrt(variance) * reach
    std_error = np.hypot(held_error, edge_error * np.sqrt(design_effect / problem.mean_weight))
    # Near a fold, it is the square that has a meaningful error.
    doubt *= np.where(problem.folds & inside, np.minimum(2 * np.abs(x), 1.0), 1.0)

    def by_parameter(flags: Flags) -> Flags:
        spread = np.zeros(len(jacobian), dtype=bool)
        spread[problem.free[flags]] = True
        return spread

    sums_squares = by_parameter(~problem.is_direct) & (problem.constraints.least == 0)
    vanishes = sums_squares & (np.abs(estimate) <= 3e-4 * reach)
    if not problem.is_direct.all():
        # A boundary can also pin a difference of such sums, as it can a slope. Off the boundary
        # the entry would move, so an error far below that movement is the boundary's doing.
        nearby = with_jacobian(problem.values, x + 0.1 * np.cos(np.arange(len(x))))[1]
        typical = np.abs(nearby) @ scale / np.sqrt(problem.size / problem.mean_weight)
        vanishes |= by_parameter(~problem.is_direct) & (held_error < 1e-4 * typical)
    # Near zero the error of a square shrinks with it, and so understates the doubt.
    barely = sums_squares & (np.abs(estimate) < std_error / 2)
    # The variance x**2 has error 2 x error(x); its 95% interval reaches zero.
    near_zero = barely | by_parameter(problem.spreads & (np.abs(x) < 1.96 * 2 * own_error))
    undetermined = problem.tied_to(by_parameter(problem.is_direct & (own_error > scale)) | flat)
    undetermined = undetermined | unsettled(problem, doubt)
    # Curvature is local: another plausible point, twice as far as the interval reaches, refutes it.
    rivals = itertools.chain(optimum.rivals, plausible_points(problem, optimum, doubt))
    has_error = (std_error > 0) & ~near_zero
    while np.count_nonzero(has_error & ~undetermined) and (rival := next(rivals, None)) is not None:
        undetermined |= np.abs(problem.values(rival[:, None])[:, 0] - estimate) > 4 * std_error
    return Uncertainty(
        estimate=estimate,
        std_error=std_error,
        held_error=held_error,
        design_effect=design_effect,
        on_boundary=by_parameter(optimum.on_boundary) | vanishes,
        vanishes=vanishes,
        undetermined=undetermined,
        near_zero=near_zero,
        covariance=covariance,
        shrinkage=problem.ridge.shrinkage(plain),
        bread=bread,
    )
