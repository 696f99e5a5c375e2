"""When simulated people are visited, and the grid of their kept paths."""

import math
from collections.abc import Collection, Mapping, Set
from typing import Any

import numpy as np

from gdcore.layout import Plan
from gdsurv._typing import Floats
from gdsurv.data._columns import as_number, as_times
from gdsurv.data._grid import MOST_STEPS, grid_steps, whole_steps

_NOTHING = np.empty(0)


def regular_times(interval: float, longest: float, name: str) -> Floats:
    """Return 0, interval, 2 * interval, ... up to `longest`."""
    if longest > MOST_STEPS * interval:
        raise ValueError(
            f"{name}={interval:g} gives more than the limit of {MOST_STEPS:,} points up to time "
            f"{longest:g}. Use a longer interval."
        )
    times = np.arange(whole_steps(np.array([longest]), interval)[0] + 1) * interval
    # 3 * 0.1 is just past 0.3, which would lose a visit at a horizon of 0.3.
    tidy = np.round(times, 9 - math.floor(math.log10(interval)))
    return np.minimum(np.where(np.abs(tidy - times) < 1e-15 * times, tidy, times), longest)


def plan_stops(
    visits: Any, path_times: Floats | None, entry: Floats, end: Floats, step: float | None
) -> Plan:
    """Turn `simulate`'s `visits` into a plan.

    `entry`, `end` and `path_times` are on the kernel's clock, which under the Euler scheme
    counts steps; `visits` is in the user's time.
    """
    n = len(end)

    def on_clock(times: Floats) -> Floats:
        return times if step is None else grid_steps(times, step, "visits")

    first: Any = 0.0
    stop: Any = 0.0
    shift: Any = 0.0
    if visits is None:
        times = _NOTHING
    elif np.isscalar(visits) or getattr(visits, "ndim", 1) == 0:
        interval = as_number(visits, "visits")
        if interval > 0:
            interval = float(on_clock(np.array([interval]))[0])
        if interval <= 0:
            raise ValueError(f"visits, as an interval, must be positive, not {visits!r}.")
        times = regular_times(interval, float((end - entry).max()), "visits")
        stop, shift = len(times), entry
    elif isinstance(visits, Set | Mapping) or not isinstance(visits, Collection):
        raise ValueError(f"visits must be a number or a sequence, not a {type(visits).__name__}.")
    elif getattr(visits, "ndim", 1) == 1 and np.ndim(next(iter(visits), 0.0)) == 0:
        times = np.sort(on_clock(as_times(visits, "visits")))
        first, stop = np.searchsorted(times, entry), len(times)
    else:
        person, times = _personal_visits(visits, n)
        times = on_clock(times)
        order = np.lexsort((times, person))
        person, times = person[order], times[order]
        stop = np.cumsum(np.bincount(person, minlength=n))
        first = stop - np.bincount(person[times >= entry[person]], minlength=n)

    def per_person(values: Any) -> Floats:
        return np.broadcast_to(np.asarray(values, dtype=float), n)

    first_point = 0.0 if path_times is None else np.searchsorted(path_times, entry)
    return Plan(
        times,
        per_person(first),
        per_person(stop),
        per_person(shift),
        _NOTHING if path_times is None else path_times,
        per_person(first_point),
    )


def _personal_visits(visits: Any, n: int) -> tuple[Any, Floats]:
    """Flatten one sequence of times per person, or a matrix of them padded with NaN."""
    lengths: Any
    if len(visits) != n:
        raise ValueError(f"visits has times for {len(visits):,} people, but n is {n:,}.")
    if getattr(visits, "ndim", 1) == 2:
        lengths, times = np.shape(visits)[1], np.asarray(visits, dtype=float).ravel()
    else:
        sequences = list(map(np.ravel, visits))
        lengths, times = list(map(len, sequences)), np.concatenate(sequences).astype(float)
    planned = ~np.isnan(times)
    return np.repeat(np.arange(n), lengths)[planned], as_times(times[planned], "visits")
