"""Simulation: the states at entry, and the choice of step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

import gdcore
from gdsurv._typing import Floats
from gdsurv._warnings import warn
from gdsurv.data._grid import MOST_STEPS
from gdsurv.models._cohort import Cohort
from gdsurv.models._fokker_planck._accuracy import Accuracy
from gdsurv.models._fokker_planck._curves import solve
from gdsurv.models._fokker_planck._densities import Densities
from gdsurv.models._fokker_planck._process import Process
from gdsurv.models._fokker_planck._request import Request
from gdsurv.models._fokker_planck._start import Start
from gdsurv.models._fokker_planck._walk import Walk
from gdsurv.models._recruits import random_keys

_DEFAULT_STEPS = 500
_MOST_ENTRIES = 200
_START_POINTS = 8192
# The step times the model's fastest rate: what the default aims at, and what earns a warning.
_GENTLE, _STEEP = 0.1, 0.5
_MOST_ABRUPT = _MOST_REFLECTED = 0.1
_ENOUGH_STEPS = 10_000
"""Past this many, a hazard that leaps or an end that reflects shortens them no more."""


def simulate(process: Process, start: Start, request: Request, step: float | None) -> Cohort:
    """Run the study, by the given step or else by one that suits the model."""
    life_key, error_key = random_keys(request.random_state)
    draws = np.empty((2, len(request.entry)))
    gdcore.density_paths.draw_starts(life_key, np.arange(draws.shape[1], dtype=float), draws)
    first_y = _first_states(process, start, request, draws[0])
    if step:
        process = replace(process, breaks=np.empty(0))
    duration = float(request.end.max() - request.entry.min()) or 1.0
    length = step or duration / _DEFAULT_STEPS
    while True:
        walk = Walk(process, request, length, life_key, error_key)
        rate = walk.run(first_y, draws[1], np.inf if step else 2 * _GENTLE / length)
        is_abrupt = walk.abrupt_share > _MOST_ABRUPT
        is_rough = is_abrupt or walk.reflected_share > _MOST_REFLECTED
        if not step and rate * length > 2 * _GENTLE:
            length /= 2 ** np.ceil(np.log2(min(rate * length / _GENTLE, 16)))
        elif not step and is_rough and duration < _ENOUGH_STEPS * length:
            length /= 4
        else:
            break
        if duration > MOST_STEPS * length:
            raise ValueError(
                f"The model changes at a rate of {rate:.2g}, so reaching the horizon takes more "
                f"than the limit of {MOST_STEPS:,} steps. Shorten it, or check the time unit."
            )
    if rate * length > _STEEP:
        warn(
            f"step={length:g} is long for a model that changes at a rate of {rate:.2g}, so the "
            f"cohort is biased. Use a step below {_GENTLE / rate:.1g}, or none."
        )
    elif is_abrupt:
        warn(
            f"The hazard leaps within a step of {length:g} for many of those who die, so the "
            "cohort may be biased. Give a shorter step, and see whether it changes."
        )
    elif is_rough:
        warn(
            f"An end of the domain reflects {walk.reflected_share:.0%} of the steps of {length:g}, "
            "so the cohort may be biased. Give a shorter step, and see whether it changes."
        )
    return walk.cohort()


def _first_states(process: Process, start: Start, request: Request, levels: Floats) -> Floats:
    """Draw Y at entry, among those who are alive then."""
    entry, origin = request.entry, request.origin
    if origin is None or (entry == origin).all():
        accuracy = Accuracy(1e-3, _START_POINTS, None, process.domain, process.domain)
        return _quantiles(start.on_mesh(None, 0.0, accuracy.passes(0, 1)[0]), 0, levels)
    if process.needs_watched:
        raise ValueError("With functions of the watched X, a late entry needs origin='entry'.")
    times = np.unique(entry)
    if len(times) > _MOST_ENTRIES:
        times = np.unique(np.quantile(times, np.linspace(0, 1, _MOST_ENTRIES)))
    accuracy = Accuracy(1e-3, None, None, process.domain, process.domain)
    densities = solve(process, start, origin, times, accuracy).densities
    # Between two of the times, each quantile moves in a straight line.
    place, result = np.interp(entry, times, np.arange(len(times))), np.zeros(len(entry))
    for row in range(len(times)):
        near = np.flatnonzero(np.abs(place - row) < 1)
        result[near] += (1 - np.abs(place[near] - row)) * _quantiles(densities, row, levels[near])
    return result


def _quantiles(densities: Densities, row: int, levels: Floats) -> Floats:
    y, track = densities.nodes[row], densities.track[row]
    faces = np.concatenate([[track["low"]], (y[1:] + y[:-1]) / 2, [track["high"]]])
    return np.asarray(np.interp(levels, np.append(0, np.cumsum(densities.mass[row])), faces))
