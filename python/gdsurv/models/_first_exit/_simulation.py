"""Cohorts whose health is stepped until it reaches zero."""

from __future__ import annotations

from typing import Any

import numpy as np

import gdcore
from gdcore.layout import HealthSteps
from gdsurv._memory import check_fits
from gdsurv._typing import Floats
from gdsurv.data._grid import MOST_STEPS, slack_of
from gdsurv.models._coefficient import Coefficient
from gdsurv.models._cohort import Cohort
from gdsurv.models._first_exit._clock import clock_for
from gdsurv.models._first_exit._health import Health
from gdsurv.models._recruits import random_keys
from gdsurv.models._study import IN_CHUNKS

_STRIDE = 8
# Health this far below zero is as certain a death as any lower, and its steps cannot overflow.
_DEPTH = -1e140


def time_grid(horizon: float, step: float) -> Floats:
    """Return multiples of the step, and then the horizon."""
    if horizon > MOST_STEPS * step:
        raise ValueError(
            f"Reaching time {horizon:g} in steps of {step:g} takes more than the limit of "
            f"{MOST_STEPS:,} steps. Use a longer step; with bridge=True that costs little accuracy."
        )
    count = np.array(horizon / step)
    return np.append(step * np.arange(max(np.ceil(count - slack_of(count)), horizon > 0)), horizon)


def simulate(
    health: Health,
    sigma: float | Coefficient,
    n: int,
    end: Floats,
    grid: Floats,
    random_state: Any,
    n_threads: int,
    *,
    bridge: bool,
    paths: bool,
) -> Cohort:
    """Draw lives on a grid that reaches every `end`."""
    if paths:
        check_fits(8.0 * n * len(grid), "The paths", IN_CHUNKS)
    drift = np.diff(np.maximum(health.at(grid), _DEPTH))
    variance = np.maximum(np.diff(clock_for(sigma, grid).variance(grid)), 0.0)
    # Steps in which nothing moves fill the last stride.
    spare = (0, -len(drift) % _STRIDE)
    steps = HealthSteps(
        health.start,
        np.pad(grid, spare, mode="edge"),
        np.pad(drift, spare),
        np.pad(np.sqrt(variance), spare),
        bridge,
        random_keys(random_state)[0],
    )
    time = np.full(n, np.nan)
    if len(drift):
        gdcore.exit_paths.draw_exits(steps, time, n_threads)
    event = time <= end + 1e-12 * end
    np.fmin(time, end, out=time)
    if not paths:
        return Cohort(time, event)
    values = np.empty((n, len(grid)))
    gdcore.exit_paths.replay(steps, time, values, n_threads)
    last = values[np.arange(n), np.searchsorted(grid, time, side="right") - 1]
    return Cohort(time, event, None, grid, values, np.where(event & bridge, 0.0, last))
