"""Choosing the resolution: finer passes, until two in a row agree."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gdsurv._memory import check_fits
from gdsurv._typing import Floats, Integers
from gdsurv._warnings import warn
from gdsurv.data._columns import as_count, as_number
from gdsurv.data._grid import MOST_STEPS, read_step
from gdsurv.models._fokker_planck._densities import Resolution
from gdsurv.models._fokker_planck._process import read_ends

_FEWEST_POINTS = 32
_FIRST_POINTS = 256
_N_LEVELS = 7
_DEEPER = 1.15
_GAIN = 3.6
"""How much less error a pass has than the one before: twice the points, over deeper tails."""
_POINTS_WITH_A_STEP = 2048
_MOST_CONTACT = 1e-5


@dataclass(frozen=True)
class Accuracy:
    """What the user asked of the solver."""

    tolerance: float
    points: int | None
    step: float | None
    y_range: tuple[float, float]
    domain: tuple[float, float]
    grid_range: tuple[float, float] = (-math.inf, math.inf)
    """`y_range` as it was given, before any walls that were found narrowed it."""

    @classmethod
    def read(
        cls, tolerance: Any, points: Any, step: Any, y_range: Any, domain: tuple[float, float]
    ) -> Accuracy:
        """Check the options."""
        aim = as_number(tolerance, "tolerance")
        if not 0 < aim < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, such as 1e-4, not {aim:g}.")
        count = None if points is None else as_count(points, "points")
        if count is not None:
            if count < _FEWEST_POINTS:
                raise ValueError(f"points must be at least {_FEWEST_POINTS}, not {count}.")
            check_fits(500.0 * count, f"A grid of {count:,} points", "Use fewer.")
        low, high = read_ends(y_range, "y_range")
        own = cls(aim, count, None if step is None else read_step(step), (low, high), domain)
        own = own.within(domain)
        return replace(own, grid_range=own.y_range)

    def within(self, domain: tuple[float, float]) -> Accuracy:
        """Return the same request for a process that stays between these ends."""
        low, high = max(self.y_range[0], domain[0]), min(self.y_range[1], domain[1])
        if low >= high:
            raise ValueError(f"y_range={self.y_range} is outside domain={domain}.")
        return replace(self, y_range=(low, high), domain=domain)

    @property
    def is_automatic(self) -> bool:
        """Whether passes are compared."""
        return self.points is None and self.step is None

    def passes(self, start: float, end: float, n_threads: int = 1) -> list[Resolution]:
        """Return the resolutions to try in turn."""
        duration = end - start or 1.0

        def resolution(points: int, depth: float, *, optional: bool = False) -> Resolution:
            fineness = points / _FIRST_POINTS
            tolerance = max(3e-5 / fineness**2.5, 1e-9)
            longest, order = duration / (24 * math.sqrt(fineness)), 3
            if self.step is not None:
                # Only a step that would be far off is cut.
                tolerance, longest, order = 1e-2, self.step, 2
            shortest = min(1e-12 * max(end, duration), longest)
            return Resolution(
                points,
                depth,
                self.y_range,
                tolerance,
                longest,
                shortest,
                order,
                optional,
                n_threads,
            )

        if self.step is not None and duration > MOST_STEPS * self.step:
            raise ValueError(
                f"Reaching time {end:g} in steps of {self.step:g} takes more than the limit of "
                f"{MOST_STEPS:,} steps. Use a longer step, or none."
            )
        if not self.is_automatic:
            return [resolution(8 * math.ceil((self.points or _POINTS_WITH_A_STEP) / 8), 35.0)]
        fewest = _FIRST_POINTS // 2 if self.tolerance >= 1e-3 else _FIRST_POINTS
        return [
            resolution(fewest << level, 25 * _DEEPER**level, optional=level > 1)
            for level in range(_N_LEVELS)
        ]

    def warn_of_gap(self, gap: float, where: str) -> None:
        """Say so if the two finest passes disagree."""
        if not gap <= self.tolerance:
            warn(
                f"The solver did not reach tolerance={self.tolerance:g}: its two finest grids "
                f"differ by {gap:.2g} {where}. The usual causes are very heavy tails, a jump in a "
                "coefficient, survivors who come from the far tail of an earlier density, and "
                "mass that gathers at one point."
            )

    def warn_of_contact(self, track: NDArray[Any]) -> None:
        """Say so if mass has met an end of the grid that is no end of the domain."""
        for side, name in enumerate(("low", "high")):
            if not (track[f"{name}_contact"] > _MOST_CONTACT).any():
                continue
            if self.y_range[side] != self.domain[side]:
                warn(
                    f"Mass reaches the edge of the grid at y = {self.y_range[side]:g}, which "
                    "reflects it. Widen y_range, or leave it out."
                )
            elif math.isinf(self.domain[side]):
                warn(
                    f"Mass reaches the {name} edge of the grid, which could not keep up with it. "
                    "Check that Y has a finite variance, or use more points or shorter steps."
                )


class Refinement:
    """The best curves so far, from ever finer passes, for groups of rows that settle separately.

    The columns are the mean, the variance, the hazard and a log of a mass.
    """

    def __init__(self, first_rows: Integers, tolerance: float, least_mean: float) -> None:
        """Judge each mean against a size of at least `least_mean` standard deviations."""
        self._first_rows, self._tolerance, self._least_mean = first_rows, tolerance, least_mean
        self._passes: list[Floats] = []
        self.curves, self.gap = np.empty((0, 4)), np.zeros(len(first_rows))
        self.pending = np.arange(len(first_rows))
        """The groups that need another pass."""

    def add(self, fine: Floats) -> None:
        """Take the next pass, of which only the pending groups' rows count."""
        self._passes = [*self._passes[-2:], fine]
        if len(self._passes) == 1:
            self.curves = fine.copy()
            return
        # Richardson's extrapolation is trusted once it is both small and steady.
        limits = [b + (b - a) / (_GAIN - 1) for a, b in itertools.pairwise(self._passes)]
        gap = self._gaps(self._passes[-2], fine)
        doubt = np.maximum(self._gaps(*limits), 0.1 * gap) if len(limits) == 2 else gap
        limits[-1][:, 1:3] = np.maximum(limits[-1][:, 1:3], 0.0)
        group = np.searchsorted(self._first_rows, np.arange(len(fine)), side="right") - 1
        rows = np.isin(group, self.pending)
        extrapolate = (gap > self._tolerance) & (doubt < gap)
        self.curves[rows] = np.where(extrapolate[group, None], limits[-1], fine)[rows]
        self.gap[self.pending] = np.where(extrapolate, doubt, gap)[self.pending]
        self.pending = np.flatnonzero(~(self.gap <= self._tolerance))

    def _gaps(self, coarse: Floats, fine: Floats) -> Floats:
        mean, variance, hazard, log_mass = np.abs(fine.T)
        sizes = np.column_stack(
            [
                np.maximum(mean, self._least_mean * np.sqrt(variance)),
                variance + (1e-9 * mean) ** 2,
                hazard + 1e-6 * np.median(hazard) + 1e-12 * hazard.max(),
                np.maximum(0.1 * log_mass, 1),
            ]
        )
        by_row = (np.abs(fine - coarse) / (sizes + 1e-300)).max(axis=1)
        return np.asarray(np.maximum.reduceat(by_row, self._first_rows))
