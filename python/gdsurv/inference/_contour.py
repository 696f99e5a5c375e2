"""The profile likelihood of two parameters together."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from gdsurv._memory import check_fits
from gdsurv._typing import Floats
from gdsurv.data._columns import as_numbers
from gdsurv.inference._fit import Fit
from gdsurv.inference._profile import Tracer, free_range
from gdsurv.inference._summary import normal_quantile

_POINTS = 13
# How far past the region the grid reaches.
_MARGIN = 1.15


@dataclass(frozen=True, eq=False)
class Contour:
    """The highest log-likelihood on a grid of two parameters' values.

    ``ax.contour(c.x, c.y, c.log_likelihood, [c.threshold()])`` draws the confidence region.

    Attributes
    ----------
    names : tuple of str
        The two parameters or covariates.
    estimate : tuple of float
    x, y : ndarray of shape (x points, y points)
        Their values, in their units. The default grid follows the ridge, so it is no rectangle.
    log_likelihood : ndarray of shape (x points, y points)
        With every other free parameter refitted; minus infinity where no model is possible.
    maximum : float
        The log-likelihood at the estimate.
    level : float
        The confidence level that the default grid covers.
    """

    names: tuple[str, str]
    estimate: tuple[float, float]
    x: Floats
    y: Floats
    log_likelihood: Floats
    maximum: float
    level: float
    _design_effect: float = field(repr=False)

    def threshold(self, level: float | None = None) -> float:
        """Return the log-likelihood on the edge of the joint confidence region.

        Parameters
        ----------
        level : float, optional
            By default, the contour's own.

        Returns
        -------
        float
        """
        reach = _reach(self.level if level is None else level)
        return self.maximum - self._design_effect * reach**2 / 2


def _reach(level: float) -> float:
    """Return the root of the chi-square quantile with two degrees of freedom."""
    normal_quantile(level)
    return float(np.sqrt(special.chdtri(2, 1 - level)))


def contour(fit: Fit, names: tuple[str, str], values: Any, level: float) -> Contour:
    """Hold the first at a series of values, and profile the second at each."""
    if names[0] == names[1]:
        raise ValueError(f"A contour needs two parameters, but both are {names[0]!r}. Use profile.")
    grids = _read_grids(values)
    ranges = [free_range(fit, name, grid) for name, grid in zip(names, grids, strict=True)]
    reach, outer, inner = _MARGIN * _reach(level), Tracer(fit, names[0]), Tracer(fit, names[1])
    at = [outer.index, inner.index]
    design_effect = float(fit.design_effect[at].mean())
    xs = _span(outer, ranges[0], reach) if grids[0] is None else grids[0]
    y = np.empty((len(xs), _POINTS if grids[1] is None else len(grids[1])))
    heights = np.full(y.shape, -np.inf)
    for i in _outwards(xs, outer.estimate):
        held = outer.fit_at(float(xs[i]))
        row = None if held is None else Tracer(held, names[1], 0)
        if grids[1] is not None:
            y[i] = grids[1]
        else:
            y[i] = inner.estimate if row is None else _span(row, ranges[1], reach)
        if row is not None:
            for j in _outwards(y[i], row.estimate):
                heights[i, j] = row.height(float(y[i, j]), thorough=False)
    outer.warn_if_above(heights.max())
    x = np.repeat(xs[:, None], y.shape[1], axis=1)
    estimate = (outer.estimate, inner.estimate)
    return Contour(names, estimate, x, y, heights, fit.log_likelihood, level, design_effect)


def _read_grids(values: Any) -> list[Floats | None]:
    if values is None:
        return [None, None]
    if not isinstance(values, tuple | list | np.ndarray) or len(values) != 2:
        raise ValueError("values must be a pair: the first parameter's values, and the second's.")
    first, second = (np.unique(as_numbers(grid, "values")) for grid in values)
    if not len(first) or not len(second):
        raise ValueError("values must hold at least one value of each parameter.")
    check_fits(1000.0 * len(first) * len(second), "The grid", "Give fewer values.")
    return [first, second]


def _span(tracer: Tracer, ends: tuple[float, float], reach: float) -> Floats:
    """Return values across the interval; where it has no end, as far as it was followed."""
    low, high = (tracer.end(end, reach, precision=0.05) for end in ends)
    return np.linspace(max(low, min(tracer.heights)), min(high, max(tracer.heights)), _POINTS)


def _outwards(values: Floats, centre: float) -> list[int]:
    """Order them so that each refit starts from a neighbour."""
    return list(np.argsort(np.abs(values - centre), kind="stable"))
