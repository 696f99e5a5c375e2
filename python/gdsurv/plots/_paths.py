"""Simulated people's health, until they die."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING

import numpy as np

from gdsurv.data._columns import as_count
from gdsurv.models._cohort import Cohort
from gdsurv.models._monitored._simulation import MonitoredCohort
from gdsurv.plots._canvas import GREY, canvas, legend, shade, spread_over

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PEOPLE, _MOST_POINTS, _FEWEST_SURVIVORS = 20_000, 600, 20


def paths(
    cohort: Cohort | MonitoredCohort, n: int = 20, *, variable: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw some simulated paths, with the mean and the middle 90% of all who are still alive.

    Parameters
    ----------
    cohort : Cohort or MonitoredCohort
        From a model's ``simulate(..., paths=True)``. Of more than 20,000, a sample is summarised.
    n : int
        How many paths to draw.
    variable : int
        Which of several, counted from 0.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    xlabel = "Time"
    if isinstance(cohort, MonitoredCohort):
        grid, time = cohort.sample_times, cohort.time
        if grid.ndim == 2:
            # Each is sampled on a grid that starts at their own entry.
            grid, time = (grid - grid[:, :1]).max(axis=0), time - grid[:, 0]
            xlabel = "Time since entry"
        cohort = Cohort(time, cohort.event, None, grid, cohort.paths)
    if not isinstance(cohort, Cohort) or cohort.paths is None or cohort.path_times is None:
        raise ValueError("Pass a cohort that has paths, from simulate(..., step=..., paths=True).")
    states = np.atleast_3d(cohort.paths)
    k = states.shape[2]
    if not (isinstance(variable, numbers.Integral) and 0 <= variable < k):
        raise ValueError(f"variable must be a whole number from 0 to {k - 1}, not {variable!r}.")
    points = spread_over(len(cohort.path_times), _MOST_POINTS)
    times, people = cohort.path_times[points], spread_over(len(cohort), as_count(n, "n"))
    own = states[people[:, None], points, variable]
    exits = cohort.time[people]
    # Each path ends at its exit, which lies between two points of the grid.
    last = own[np.arange(len(own)), np.maximum(np.searchsorted(times, exits) - 1, 0)]
    if cohort.exit_state is not None:
        last = cohort.exit_state.reshape(len(cohort), k)[people, variable]
    is_over = np.append(times, np.inf) >= exits[:, None]
    x = np.where(is_over, exits[:, None], np.append(times, np.nan))
    y = np.where(is_over, last[:, None], np.column_stack([own, last]))

    ax = canvas(ax, xlabel, "Y" if k == 1 else f"Y{variable + 1}")
    gaps = np.full((len(x), 1), np.nan)
    joined = (np.hstack([part, gaps]).ravel() for part in (x, y))
    ax.plot(*joined, color=GREY, linewidth=0.6, alpha=0.7)
    everyone = states[spread_over(len(cohort), _MOST_PEOPLE)[:, None], points, variable]
    if (enough := np.isfinite(everyone).sum(axis=0) >= _FEWEST_SURVIVORS).any():
        alive, label = everyone[:, enough], "Survivors' mean and middle 90%"
        (line,) = ax.plot(times[enough], np.nanmean(alive, axis=0), linewidth=2, label=label)
        low, high = np.nanquantile(alive, [0.05, 0.95], axis=0)
        shade(ax, times[enough], (low, high), line.get_color())
    if (died := cohort.event[people]).any():
        ax.plot(exits[died], last[died], "x", color="C3", markersize=5, label="Event")
    ax.margins(y=0.1)
    legend(ax)
    return ax
