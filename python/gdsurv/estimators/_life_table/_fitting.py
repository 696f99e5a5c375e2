"""From an estimator's settings and a life table to a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from gdsurv.estimators._life_table._cells import Cells, read_cells
from gdsurv.estimators._life_table._curves import Curve, HazardCurve, curve_name, find_curve
from gdsurv.estimators._life_table._losses import Counts, Squares
from gdsurv.estimators._life_table._problem import TableProblem, Target
from gdsurv.inference._blas import one_blas_thread
from gdsurv.inference._fit import Fit, fit, solve
from gdsurv.inference._summary import Estimates
from gdsurv.models._first_exit._published import PUBLISHED
from gdsurv.models._laws._custom import CustomLaw


def scale_names(curve: Curve, loss: str) -> tuple[str, ...]:
    """Return the name of the factor on the curve's deaths, if the fit has one."""
    if loss != "least_squares" and isinstance(curve, HazardCurve):
        return ()
    return ("k_table" if "k" in curve.names else "k",)


def cells_for(table: Any, settings: Mapping[str, Any]) -> Cells:
    """Return what these settings use of a table."""
    if isinstance(table, Cells):
        return table
    curve = settings["curve"]
    has_hazard = isinstance(curve, CustomLaw) or curve_name(curve) not in PUBLISHED
    chosen = (settings[name] for name in ("ages", "total", "loss"))
    cells = read_cells(table, *chosen, has_hazard=has_hazard)
    if not has_hazard and settings["loss"] != "least_squares" and cells.age[0] == 0:
        raise ValueError(
            f"The {curve} curve has no deaths at age 0, so the table is impossible under it. "
            "Start ages at 1, as the papers do."
        )
    return cells


def target_for(curve: Curve, cells: Cells, loss: str) -> Target:
    """Return what the loss compares."""
    return Target(curve, cells, loss == "multinomial" and isinstance(curve, HazardCurve))


@one_blas_thread()
def fit_table(
    table: Any,
    settings: Mapping[str, Any],
    curve: Curve | None = None,
    earlier: Estimates | None = None,
) -> Fit:
    """Fit the settings' curve, unless given one."""
    cells, loss = cells_for(table, settings), settings["loss"]
    curve = curve or find_curve(settings["curve"], settings["breaks"], cells)
    target, names = target_for(curve, cells, loss), scale_names(curve, loss)
    own, scale = curve.constraints((*curve.names, *names), settings).split(len(curve.names))
    scale = replace(scale, lower=np.maximum(scale.lower, 0.0), least=np.zeros(len(names)))
    if (scale.upper <= 0).any():
        raise ValueError(f"{names[0]} scales the deaths, so it must be positive.")
    follows_total = loss == "multinomial" and bool(names)
    if follows_total and (scale.lower[0], scale.upper[0]) != (0, np.inf):
        raise ValueError("Under the multinomial loss k follows from the total. Leave it free.")

    measure = (
        Squares.of(target.observed)
        if loss == "least_squares"
        else Counts.of(target.observed, has_fixed_total=loss == "multinomial")
    )
    problem = TableProblem(target, measure, curve.space(own, cells), scale)
    n_free = len(problem.free) - problem.n_redundant
    n_cells = len(cells) if cells.exposure is None else np.count_nonzero(cells.exposure)
    if n_cells < n_free + isinstance(measure, Squares):
        raise ValueError(
            f"{n_cells} intervals are too few for the {n_free} free parameters of {curve.name}. "
            "Widen ages, or fix some."
        )
    if isinstance(measure, Squares):
        # The optimum does not depend on the variance, but its errors and tolerance do.
        solved, optimum = solve(problem, earlier)
        near = cast(TableProblem, solved), optimum.x
        if np.isfinite(optimum.log_likelihood):
            settled = measure.settled(near[0].expected(optimum.x[:, None])[0], n_free)
            problem, earlier = problem.with_loss(settled, near), None
    problem.n_redundant += follows_total
    return fit(problem, np.zeros(len(problem.constraints.names), dtype=bool), earlier)
