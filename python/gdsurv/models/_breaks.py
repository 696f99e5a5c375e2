"""Finding the jumps and brief episodes in a function of time, which long steps would pass over."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gdsurv._typing import Floats, Integers

# A prime, so that the scan keeps in step with no yearly or daily cycle.
_N_CELLS = 2003
_ROUGH = 1e-3
"""A fourth difference of this share of the values marks a feature."""
_HALVINGS = 52

OfTime = Callable[[Floats], Floats]
"""Gets some times, and returns a value or a row of them for each."""


def scan_times(start: float, end: float) -> Floats:
    """Return close times that lie just inside a span, at whose ends a function may be infinite."""
    return start + (end - start) * np.linspace(1e-9, 1 - 1e-9, _N_CELLS + 1)


def find_breaks(function: OfTime, start: float, end: float) -> Floats:
    """Return increasing times: each jump, and close ones through whatever else is sudden."""

    def sample(times: Floats) -> Floats:
        # An episode of NaN is a feature too.
        return np.fmin(np.fmax(function(times).reshape(len(times), -1), -1e200), 1e200)

    times = scan_times(start, end)
    values = sample(times)
    if (values == values[0]).all():
        return times[:0]
    sizes = np.abs(values)
    nearby = np.maximum(np.maximum(sizes[:-4], sizes[4:]), sizes[2:-2])
    bumps = np.abs(np.diff(values, 4, axis=0))
    is_rough = np.pad((bumps > _ROUGH * nearby + 1e-12 * sizes.min(axis=0)).any(axis=1), 2, "edge")
    cells = np.flatnonzero(is_rough[1:] | is_rough[:-1])
    cells, jumps = _jumps(sample, cells, times, values)
    is_rough[np.clip(cells[:, None] + np.arange(-1, 3), 0, _N_CELLS)] = False
    return np.union1d(times[is_rough], jumps)


def _jumps(
    sample: OfTime, cells: Integers, times: Floats, values: Floats
) -> tuple[Integers, Floats]:
    """Halve some cells. Return those whose change does not shrink with them, and where it is."""
    low, high, before, after = times[cells], times[cells + 1], values[cells], values[cells + 1]
    size = np.maximum(np.abs(before), np.abs(after)) + 1e-100
    whole = (np.abs(after - before) / size).max(axis=1)
    is_open = whole > 0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if not len(at := np.flatnonzero(is_open & (low < middle) & (middle < high))):
            break
        there = sample(middle[at])
        early, late = ((np.abs(there - end[at]) / size[at]).max(axis=1) for end in (before, after))
        is_open[at] = np.maximum(early, late) > 0.2 * whole[at]
        is_early = early > late
        high[at[is_early]], after[at[is_early]] = middle[at[is_early]], there[is_early]
        low[at[~is_early]], before[at[~is_early]] = middle[at[~is_early]], there[~is_early]
    return cells[is_open], high[is_open]
