"""The ridge penalty, ``sum(alpha * effect**2) / 2``, as scikit-survival's Cox model has it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gdsurv._typing import Floats
from gdsurv.data._columns import as_number, as_numbers
from gdsurv.data._messages import first_few
from gdsurv.inference._constraints import Constraints

# Far past the point where every effect is zero, and far short of overflow.
_STRONGEST = 1e100


def read_alpha(alpha: Any) -> Floats:
    """Read one strength, as an array without axes, or several."""
    if isinstance(alpha, float) and alpha == 0:
        return np.array(0.0)
    is_one = np.ndim(np.array(alpha, dtype=object)) == 0
    strengths = np.array(as_number(alpha, "alpha") if is_one else as_numbers(alpha, "alpha"))
    if ((strengths < 0) | (strengths > _STRONGEST)).any():
        raise ValueError(
            f"alpha must lie from 0, for no penalty, to {_STRONGEST:g}, not be {alpha!r}."
        )
    return strengths


def penalised(
    constraints: Constraints, alpha: Any, covariates: Sequence[str], effects: Sequence[str]
) -> Constraints:
    """Add a penalty on the free `effects`, which run through the covariates once or more."""
    strengths = read_alpha(alpha)
    if strengths.ndim == 0 and not strengths:
        return replace(constraints, ridge={}) if constraints.ridge else constraints
    if strengths.ndim and len(strengths) != len(covariates):
        raise ValueError(
            f"alpha has {len(strengths)} values, but there are {len(covariates)} covariates "
            f"({first_few(covariates, 20)}). Give one number, or one for each in that order."
        )
    labels = alpha.index.tolist() if isinstance(alpha, pd.Series) else []
    if set(labels) & set(covariates) and labels != list(covariates):
        raise ValueError(f"alpha must list the covariates in order: {first_few(covariates, 20)}.")
    pairs = zip(effects, np.resize(strengths, len(effects)).tolist(), strict=True)
    ridge = {name: each for name, each in pairs if each and constraints.value_of(name) is None}
    return replace(constraints, ridge=ridge)


@dataclass(frozen=True, eq=False)
class Ridge:
    """The penalty in a problem's coordinates, to which the effects are proportional."""

    curvature: Floats
    """(coordinates,)"""
    held: float
    """That of the effects which a profile or a bound holds."""

    @cached_property
    def is_absent(self) -> bool:
        """Whether it is zero everywhere."""
        return not (self.held or np.count_nonzero(self.curvature))

    def __call__(self, x: Floats) -> float:
        return self.held + float(self.curvature * x @ x) / 2

    def deducted(self, x: Floats, value: float, gradient: Floats) -> tuple[float, Floats]:
        """Penalise a log-likelihood and its gradient."""
        if self.is_absent:
            return value, gradient
        return value - self(x), gradient - self.curvature * x

    def added_to(self, information: Floats) -> Floats:
        """Penalise minus a Hessian."""
        return information if self.is_absent else information + np.diag(self.curvature)

    def shrinkage(self, inverse: Floats) -> float:
        """Count the degrees of freedom that it takes, given the penalised information's inverse."""
        if self.is_absent:
            return 0.0
        return float(np.clip(self.curvature * np.diag(inverse), 0.0, 1.0).sum())
