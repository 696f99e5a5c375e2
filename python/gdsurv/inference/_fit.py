"""One maximum-likelihood fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from gdsurv._typing import Flags, Floats
from gdsurv._warnings import warn
from gdsurv.inference._blas import one_blas_thread
from gdsurv.inference._bounds import maximise_within
from gdsurv.inference._covariance import assess
from gdsurv.inference._newton import Optimum
from gdsurv.inference._optimise import maximise
from gdsurv.inference._problem import Problem, with_jacobian
from gdsurv.inference._summary import Estimates
from gdsurv.inference._warm import WarmStart


@dataclass(frozen=True)
class Fit:
    """The result, with one entry for each of the problem's parameters in every array."""

    posed: Problem
    problem: Problem
    """The one that `x` solves: as posed, without idle bounds, or with reached ones held."""
    x: Floats
    log_likelihood: float
    """What the search maximised, so less any penalty."""
    converged: bool
    estimate: Floats
    std_error: Floats
    """NaN where it would mean nothing; `notes` says why."""
    notes: tuple[str, ...]
    design_effect: Floats
    covariance: Floats
    """Of `x`, with boundaries held in place; `std_error` adds the doubt about the model's own."""
    bread: Floats
    """The same by the curvature alone, for weights of one."""
    shrinkage: float | None = None
    peaks: tuple[dict[str, float], ...] = ()
    """As in `Estimates`."""

    def with_covariance(self, covariance: Floats) -> "Fit":
        """Return the same fit with other errors, and profiles widened to match."""
        with np.errstate(all="ignore"):
            rows = with_jacobian(self.problem.values, self.x)[1]
            rows /= np.abs(rows).sum(axis=1, keepdims=True)
            new, old, plain = (
                np.einsum("ij,jk,ik->i", rows, c, rows)
                for c in (covariance, self.covariance, self.bread)
            )
            error = self.std_error * np.sqrt(new / old)
            effect = np.where(error > 0, new / plain * self.problem.mean_weight, self.design_effect)
        return replace(self, std_error=error, design_effect=effect, covariance=covariance)

    def estimates(self, reported: Flags, tested: Flags, n_subjects: float) -> Estimates:
        """Return what the summary shows of the `reported` parameters."""
        limits, at = self.posed.constraints, reported.nonzero()[0]
        return Estimates(
            tuple(limits.names[i] for i in at),
            self.estimate[at],
            self.std_error[at],
            limits.lower[at],
            limits.upper[at],
            tested[at],
            tuple(self.notes[i] for i in at),
            self.log_likelihood + self.problem.ridge(self.x),
            len(self.posed.free) - self.posed.n_redundant,
            n_subjects,
            self.converged,
            self.shrinkage,
            self.peaks,
        )


def solve(posed: Problem, earlier: Estimates | None = None) -> tuple[Problem, Optimum]:
    """Search from an `earlier` fit's solution if that proves a good guide, or else afresh."""
    if warm := WarmStart.of(posed, earlier):
        problem, optimum = _solve_from(posed, warm.starts)
        if warm.suffices(problem, optimum):
            return problem, optimum
    return _solve_from(posed, lambda problem: problem.starts())


def _solve_from(
    posed: Problem, starts: Callable[[Problem], list[Floats]]
) -> tuple[Problem, Optimum]:
    """Try without bounds first: they bend the coordinates, and most turn out not to matter."""
    warm, relaxed = [], posed.relaxed()
    if relaxed is not None:
        optimum = maximise(relaxed, starts(relaxed))
        with np.errstate(all="ignore"):
            values, limits = relaxed.values(optimum.x[:, None])[:, 0], posed.constraints
            inside = (limits.fixed | ((limits.lower <= values) & (values <= limits.upper))).all()
        same_fixed = np.array_equal(posed.free, relaxed.free)
        if inside and same_fixed and optimum.converged and not relaxed.degeneracy(optimum.x):
            return relaxed, optimum
        with np.errstate(all="ignore"):
            warm.append(posed.start_near(relaxed, optimum.x))
    return maximise_within(posed, warm + starts(posed))


@one_blas_thread()
def fit(posed: Problem, unbounded: Flags, earlier: Estimates | None = None) -> Fit:
    """Maximise, warn if that failed, and assess. `unbounded` flags known runaway parameters."""
    problem, optimum = solve(posed, earlier)
    if not np.isfinite(optimum.log_likelihood):
        raise ValueError(
            "The data are impossible at the fixed values: the hazard is zero at an event, a "
            "measurement has no variance, or the moments overflow. Change those values."
        )
    degeneracy = problem.degeneracy(optimum.x)
    if degeneracy:
        warn(degeneracy, ConvergenceWarning)
    elif not optimum.converged:
        warn(
            "The fit did not converge: the likelihood was still rising when the search stopped. "
            "Fix or bound the parameters that the data do not determine.",
            ConvergenceWarning,
        )
    constraints, held = posed.constraints, problem.constraints.fixed
    with np.errstate(all="ignore"):
        uncertainty = assess(problem, optimum)
        peaks = [problem.values(x[:, None])[:, 0].tolist() for x in optimum.peaks]
    estimate = uncertainty.estimate.clip(constraints.lower, constraints.upper)
    estimate[held] = problem.constraints.lower[held]
    inside = (constraints.lower < estimate) & (estimate < constraints.upper)
    joint = uncertainty.on_boundary & inside & (uncertainty.held_error > 1e-6 * np.abs(estimate))
    joint &= ~uncertainty.vanishes
    reasons = {
        "fixed": constraints.fixed,
        "unbounded: a group has no events": unbounded,
        "on a boundary": held | (uncertainty.on_boundary & ~joint),
        "not determined: cannot be told from 0": uncertainty.near_zero,
        "not determined by the data": uncertainty.undetermined | ~(uncertainty.std_error > 0),
    }
    applies = zip(*(flags.tolist() for flags in reasons.values()), strict=True)
    notes = [next(compress(reasons, own), "") for own in applies]
    std_error = np.where([not note for note in notes], uncertainty.std_error, np.nan)
    for index in joint.nonzero()[0].tolist():
        notes[index] = notes[index] or f"on a boundary: {problem.joint_boundary(index)}"
    return Fit(
        posed,
        problem,
        optimum.x,
        optimum.log_likelihood,
        optimum.converged and not degeneracy,
        estimate + 0.0,  # turns -0.0 into 0.0
        std_error,
        tuple(notes),
        uncertainty.design_effect,
        uncertainty.covariance,
        uncertainty.bread,
        uncertainty.shrinkage if constraints.ridge else None,
        tuple(dict(zip(constraints.names, peak, strict=True)) for peak in peaks),
    )
