"""Profile likelihoods of one parameter and of two."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import interpolate

from gdsurv._typing import Floats
from gdsurv.inference._contour import Contour
from gdsurv.inference._profile import Profile
from gdsurv.plots._canvas import canvas, legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INNER_LEVELS = (0.5, 0.8)
_FINER = 8


def profile(profile: Profile, *, ax: Axes | None = None) -> Axes:
    """Draw a profile likelihood and its interval.

    Parameters
    ----------
    profile : Profile
        From an estimator's `profile`.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    if not isinstance(profile, Profile):
        raise ValueError(f"Pass the result of fit.profile(name), not a {type(profile).__name__}.")
    if not (possible := np.isfinite(profile.log_likelihood)).any():
        raise ValueError("No model is possible at any of the profile's values. Choose others.")
    values, (low, high) = profile.values[possible], profile.interval
    ax = canvas(ax, literal(profile.name), "Profile log-likelihood")
    (line,) = ax.plot(values, profile.log_likelihood[possible], "o", markersize=3.5)
    knots, first = np.unique(values, return_index=True)
    if len(knots) > 1:
        between = np.interp(np.arange(0, len(knots) - 0.99, 1 / _FINER), range(len(knots)), knots)
        joined = interpolate.PchipInterpolator(knots, profile.log_likelihood[possible][first])
        ax.plot(between, joined(between), color=line.get_color())
    ends = np.where(np.isinf([low, high]), values[[0, -1]], [low, high])
    label = f"{100 * profile.level:.4g}% interval: {low:.5g} to {high:.5g}"
    ax.axvspan(*ends, color=line.get_color(), alpha=0.12, linewidth=0, label=label)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.locator_params(axis="x", nbins=6)
    legend(ax, "lower center")
    return ax


def contour(contour: Contour, *, ax: Axes | None = None) -> Axes:
    """Draw the joint confidence region of two parameters, and those of 50% and 80% within it.

    Parameters
    ----------
    contour : Contour
        From an estimator's `contour`.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    if not isinstance(contour, Contour):
        raise ValueError(
            f"Pass the result of fit.contour(first, second), not a {type(contour).__name__}."
        )
    levels = [*(level for level in _INNER_LEVELS if level < contour.level), contour.level]
    drops = [contour.maximum - contour.threshold(level) for level in levels]
    drop = contour.maximum - contour.log_likelihood
    if min(drop.shape) < 2 or not (drop < drops[-1]).any():
        raise ValueError("The grid does not cover the region. Give contour other values, or none.")
    grids = [contour.x, contour.y, np.minimum(drop, 1e3 * drops[-1])]
    # A spline would ring beside a cliff.
    if min(drop.shape) > 3 and drop.max() < 20 * drops[-1]:
        grids = [_finer(grid) for grid in grids]
    ax = canvas(ax, *map(literal, contour.names))
    (point,) = ax.plot(*contour.estimate, "+", markersize=9, label="Estimate", zorder=3)
    colours = [point.get_color()]
    for edge in drops:
        ax.contourf(*grids, [min(grids[2].min(), 0.0) - 1, edge], colors=colours, alpha=0.12)
    styles = [*("dotted", "dashed")[: len(levels) - 1], "solid"]
    ax.contour(*grids, drops, colors=colours, linewidths=1.0, linestyles=styles)
    # Labels on the lines would run together along a narrow ridge.
    for level, style in zip(levels, styles, strict=True):
        label = f"{100 * level:.4g}% region"
        ax.plot([], [], color=colours[0], linewidth=1.0, linestyle=style, label=label)
    ax.locator_params(axis="x", nbins=6)
    legend(ax)
    return ax


def _finer(grid: Floats) -> Floats:
    """Interpolate by position in the grid, which need not be a rectangle."""
    for axis, n in enumerate(grid.shape):
        spline = interpolate.CubicSpline(np.arange(n), grid, axis)
        grid = np.asarray(spline(np.linspace(0, n - 1, _FINER * (n - 1) + 1)))
    return grid
