"""A cohort's density, moments and survival over time."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gdsurv._memory import check_fits
from gdsurv._typing import Floats, Integers
from gdsurv.models._fokker_planck._accuracy import Accuracy, Refinement
from gdsurv.models._fokker_planck._densities import Densities, Resolution, StandstillError
from gdsurv.models._fokker_planck._grid import on_one_grid
from gdsurv.models._fokker_planck._process import Process
from gdsurv.models._fokker_planck._start import Start
from gdsurv.models._moments import Moments


class Solution(NamedTuple):
    """One pass, with a row for each of some increasing times."""

    densities: Densities
    curves: Floats
    """(times, 4) The mean, variance, hazard and cumulative hazard."""
    resolution: Resolution


@dataclass(frozen=True, eq=False, kw_only=True)
class DensityMoments(Moments):
    """`Moments`, with the densities behind them.

    Attributes
    ----------
    grid : ndarray of shape (points,)
        Increasing values of Y, in general unevenly spaced.
    density : ndarray of shape (times, points)
        Of Y among survivors. Each row integrates to one by ``np.trapezoid(density, grid)``.
    living_density : ndarray of shape (times, points)
        Of Y jointly with being alive. Each row integrates to `survival`.
    """

    _solution: Solution = field(repr=False)
    _rows: Integers = field(repr=False)
    _accuracy: Accuracy = field(repr=False)

    @cached_property
    def _gridded(self) -> tuple[Floats, Floats]:
        densities, _, resolution = self._solution
        wanted, rows = np.unique(self._rows, return_inverse=True)
        shown = densities[wanted] if len(wanted) else densities
        grid, density = on_one_grid([(shown, resolution)], self._accuracy)
        return grid, density[rows]

    @property
    def grid(self) -> Floats:
        """Increasing values of Y, of shape (points,)."""
        return self._gridded[0]

    @property
    def density(self) -> Floats:
        """The survivors' density, of shape (times, points)."""
        return self._gridded[1]

    @property
    def living_density(self) -> Floats:
        """The density of the living, of shape (times, points)."""
        return self.density * self.survival[:, None]


def solve(
    process: Process, start: Start, origin: float, times: Floats, accuracy: Accuracy
) -> Solution:
    """Follow the density to some increasing times, as finely as `accuracy` asks."""
    refinement = Refinement(np.zeros(1, dtype=np.int64), accuracy.tolerance, least_mean=0.03)
    for resolution in accuracy.passes(origin, times[-1]):
        try:
            solution = _one_pass(process, start, origin, times, resolution)
        except StandstillError:
            if not resolution.is_optional:
                raise
            break
        refinement.add(solution.curves)
        if not len(refinement.pending):
            break
    accuracy.warn_of_gap(refinement.gap[0], f"by time {times[-1]:g}")
    accuracy.warn_of_contact(solution.densities.track)
    return solution._replace(curves=refinement.curves)


def _one_pass(
    process: Process, start: Start, origin: float, times: Floats, resolution: Resolution
) -> Solution:
    check_fits(40.0 * len(times) * resolution.points, "The densities", "Ask for fewer times.")
    state = start.on_mesh(process.hazard, origin, resolution)
    kept, hazard = state[np.zeros(len(times), dtype=np.int64)], np.empty(len(times))
    for row, time in enumerate(times):
        state.evolve(process, time, resolution)
        kept[row : row + 1], hazard[row] = state, state.mean_hazard(process.hazard)[0]
    curves = (kept.track["mean"], kept.track["variance"], hazard, 0.0 - kept.track["log_mass"])
    return Solution(kept, np.column_stack(curves), resolution)


def moments(
    process: Process, start: Start, origin: float, entry: float, times: Floats, accuracy: Accuracy
) -> DensityMoments:
    """Return the curves at times in any order, among those alive at entry."""
    stops = np.unique(times if entry == origin and len(times) else np.append(times, entry))
    solution, rows = solve(process, start, origin, stops, accuracy), np.searchsorted(stops, times)
    mean, variance, hazard, cumulative = solution.curves[rows].T.copy()
    if entry > origin:
        cumulative -= solution.curves[0, 3]
    return DensityMoments(
        times,
        mean,
        variance,
        hazard,
        np.maximum(cumulative, 0.0),
        _solution=solution,
        _rows=rows,
        _accuracy=accuracy,
    )
