"""Telling the user where the first-exit model does not suit the data."""

from __future__ import annotations

from typing import cast

import numpy as np

from gdsurv._warnings import warn
from gdsurv.data._messages import first_few
from gdsurv.estimators._first_exit._problem import ExitProblem
from gdsurv.inference._fit import Fit

# The share of c that ageing must take from some row, for the data to have shown any.
_FAINT = 1e-4
# A loss of log-likelihood that chance does not explain.
_CLEAR = 10.0


def warn_of_limits(result: Fit) -> None:
    """Say what the data leave open, and whether the simplest law does better."""
    problem = cast(ExitProblem, result.problem)
    spells, names = problem.spells, np.array(problem.constraints.names)
    is_open = np.char.startswith(result.notes, "not determined")
    if problem.can_move["ell"] and problem.outline(result.x).most_lost < _FAINT:
        warn(
            "The data show no ageing: the fit is best as ell goes to 0, where only c matters. "
            "Neither b nor any effect on ell is determined, but predictions do not depend on them "
            "within the follow-up."
        )
    elif is_open.any() and not result.converged:
        warn(f"The data do not determine {first_few(names[is_open].tolist())}; see summary().")
    exposure = spells.weight @ (spells.exit - spells.entry)
    # Only a fit that could choose any curve speaks for the model.
    if not (all(problem.can_move.values()) and "b" in problem.chart.free_names and exposure):
        return
    loss = problem.size * (np.log(problem.size / exposure) - 1) - result.log_likelihood
    if loss > _CLEAR * problem.mean_weight:
        warn(
            f"The log-likelihood is {loss:,.0f} below that of a constant hazard with no "
            "covariates, so expect poor predictions. A first-exit hazard starts at zero, and "
            "cannot suit both early events and late ones. Try ParametricSurvival."
        )
