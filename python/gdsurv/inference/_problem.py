"""What inference needs to know about a likelihood."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from gdsurv._typing import Flags, Floats, Integers, Numbers
from gdsurv.inference._constraints import Constraints
from gdsurv.inference._ridge import Ridge

COMPLEX_STEP = 1e-100


def stepped(x: Floats) -> Numbers:
    """Return points in columns: `x` with a complex step in each coordinate, then `x` itself."""
    return x[:, None] + np.eye(len(x), len(x) + 1) * (1j * COMPLEX_STEP)


def with_jacobian(function: Callable[[Numbers], Numbers], x: Floats) -> tuple[Floats, Floats]:
    """Return `function(x)` and its Jacobian, exact to rounding, by a complex step.

    `function` must be analytic and map a matrix of points, one per column, to another.
    """
    values = function(stepped(x))
    return values[:, -1].real, values[:, :-1].imag / COMPLEX_STEP


class Problem(ABC):
    """A log-likelihood in coordinates of order one, a coordinate for each free parameter.

    A problem with covariates includes `ridge` in the log-likelihood and in all its derivatives.
    """

    constraints: Constraints
    free: Integers
    """The parameter that each coordinate belongs to."""
    lower: Floats
    upper: Floats
    folds: Flags
    """Coordinates that enter only as their square, so that zero is a boundary."""
    size: float
    """About the curvature that a well-determined coordinate has."""
    mean_weight: float
    """The log-likelihood's unit: 1, except with survey weights."""
    spreads: Flags
    """Roots of variances, whose error bar means nothing unless they can be told from zero."""
    is_direct: Flags
    """Coordinates that the data determine exactly when they determine its parameter."""
    keeps_bounds: bool = True
    """Whether every point within `lower` and `upper` is within the user's bounds."""
    is_costly: bool = False
    """Whether evaluations are dear enough to be saved at some cost in precision."""
    has_curvature: bool = False
    """Whether `information` is at hand for about the cost of a gradient."""
    noise: float = 0.0
    """Gains in the log-likelihood below this may be errors of its approximation."""
    patience: float = 1.0
    """The share of the usual rounds of steps after which a climb is given up."""
    n_redundant: int = 0
    """How many of the free parameters `canonical` sets by convention."""
    fragile: tuple[str, ...] = ()
    """Parameters that other maxima move far, so that only a sharp peak determines them."""

    @abstractmethod
    def evaluate(self, x: Floats) -> tuple[float, Floats]:
        """Return the log-likelihood and its gradient; minus infinity where either overflows."""

    @abstractmethod
    def values(self, x: Numbers) -> Numbers:
        """Return all parameters in the user's units, in the form that `with_jacobian` needs."""

    @abstractmethod
    def starts(self) -> list[Floats]:
        """Return the points to search from; the same ones every time."""

    @abstractmethod
    def score_variance(self, x: Floats) -> Floats | None:
        """Return the sandwich's filling if there are survey weights, else None."""

    @abstractmethod
    def pilot(self) -> Problem | None:
        """Return a cheap stand-in, in the same coordinates, if this problem is large."""

    @abstractmethod
    def holding(self, name: str, value: float) -> Problem:
        """Return the problem with one more parameter fixed."""

    @abstractmethod
    def relaxed(self) -> Problem | None:
        """Return an easier problem, without the user's bounds; None if there are none."""

    @abstractmethod
    def start_near(self, other: Problem, x: Floats) -> Floats:
        """Return a start close to the point `x` of a problem with other constraints."""

    @cached_property
    def ridge(self) -> Ridge:
        """The constraints' penalty."""
        limits, curvature = self.constraints, np.zeros(len(self.free))
        if not limits.ridge:
            return Ridge(curvature, 0.0)
        strengths = limits.strengths
        own = np.flatnonzero(strengths[self.free])
        with np.errstate(all="ignore"):
            slopes = with_jacobian(self.values, np.zeros(len(self.free)))[1][self.free[own], own]
        curvature[own] = strengths[self.free[own]] * slopes**2
        held = np.where(limits.fixed & (strengths > 0), limits.lower, 0.0)
        return Ridge(curvature, float(strengths @ held**2) / 2)

    def larger_pilot(self, times: int) -> Problem | None:
        """Return a stand-in so many times the pilot's size; None to use all of the data."""
        return None

    def start_at(self, wanted: Mapping[str, float]) -> Floats:
        """Return a start close to these values, in the user's units."""
        raise NotImplementedError

    def information(self, x: Floats) -> Floats:
        """Return minus the Hessian. Only a problem that `has_curvature` is asked."""
        raise NotImplementedError

    def reported_information(self, x: Floats, observed: Floats) -> Floats:
        """Return the information that errors come from, given minus the Hessian."""
        return observed

    def turns(self) -> Sequence[Callable[[Floats], Floats]]:
        """Return the steps of an alternating search, if that is to replace the usual one."""
        return ()

    def rough_information(self, x: Floats) -> Floats | None:
        """Return a stand-in for the curvature, if that pays: the scores' outer product."""
        return None

    def mirrors(self, x: Floats) -> list[Floats]:
        """Return points near others of the same likelihood, which the bounds may prefer."""
        return []

    def joint_boundary(self, index: int) -> str:
        """Say what it means that a parameter's coordinate is on a boundary but it is not."""
        return "the hazard's minimum is 0"

    def canonical(self, x: Floats) -> Floats:
        """Choose one point among those that the data cannot tell apart."""
        return x

    def tied_to(self, undetermined: Flags) -> Flags:
        """Extend flags on parameters to any others that mean nothing without them."""
        return undetermined

    def degeneracy(self, x: Floats) -> str | None:
        """Explain why `x` is no proper maximum, if it lies where the likelihood has no limit."""
        return None
