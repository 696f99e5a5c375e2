"""The curves that a model expects of the very people who were at risk."""

from __future__ import annotations

import itertools

import numpy as np

from gdsurv._typing import Flags, Floats
from gdsurv.estimators._follow_up import FollowUp
from gdsurv.plots._canvas import spread_over

_CELLS, _SMALL = 100, 1000
# Drawn afresh in each cell, so that the errors cancel to less than a line's width.
_MOST_AT_RISK = 4000


def expected_hazards(
    data: FollowUp, members: Flags, start: float, *, by_cause: bool
) -> tuple[Floats, Floats]:
    """Return times, and the members' mean hazards integrated between them: (cells, causes or 1).

    The mean is over those at risk at each moment, as is the hazard behind Kaplan and Meier's
    curve. So the two agree under the true model, however entry and censoring mix the covariates.
    """
    lives = data.lives.after(start).take(members)
    changes, crowd = lives.crowd()
    # Within a cell the mean is taken as constant. That is exact if nobody enters or leaves there.
    cuts = changes[spread_over(len(changes), _CELLS * (5 if len(lives) <= _SMALL else 1))]
    edges = np.union1d(np.linspace(changes[0], changes[-1], _CELLS), cuts)
    watched = np.append(0.0, np.cumsum(np.diff(changes) * (crowd[:-1] > 0)))
    weight = (data.lives.weight * members)[data.owner]
    spans = np.flatnonzero((weight > 0) & (data.end > data.start))
    low, high, random, parts = data.start[spans], data.end[spans], np.random.default_rng(0), []
    for left, right in itertools.pairwise(edges):
        present = np.flatnonzero((low < right) & (high > left))
        if len(present) > _MOST_AT_RISK:
            present = random.choice(present, _MOST_AT_RISK, replace=False)
        parts.append(spans[present])
    if not any(map(len, parts)):
        raise ValueError("Nobody is at risk for any length of time, so there is no curve to draw.")
    chosen, cell = np.concatenate(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))
    low = np.maximum(data.start[chosen], edges[cell])
    high = np.minimum(data.end[chosen], edges[cell + 1])
    columns = np.column_stack([high - low, data.hazard(chosen, low, high, by_cause=by_cause)])
    exposure, *events = (np.bincount(cell, weight[chosen] * c, len(parts)) for c in columns.T)
    per_exposure = np.diff(np.interp(edges, changes, watched)) / np.where(exposure, exposure, 1.0)
    return edges, np.column_stack(events) * per_exposure[:, None]


def incidence_from(hazards: Floats) -> Floats:
    """Turn hazards integrated over (..., cells, causes) into incidences at the cells' ends."""
    hazards = np.minimum(hazards, 1e3)
    total = hazards.sum(axis=-1, keepdims=True)
    leaving = np.exp(total - np.cumsum(total, axis=-2)) * -np.expm1(-total)
    return np.asarray(np.cumsum(leaving * hazards / np.where(total > 0, total, 1.0), axis=-2))
