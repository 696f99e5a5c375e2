"""One grid for densities that each had their own mesh."""

from collections.abc import Sequence

import numpy as np

from gdsurv._memory import check_fits
from gdsurv._typing import Floats
from gdsurv.models._fokker_planck._accuracy import Accuracy
from gdsurv.models._fokker_planck._densities import Densities, Resolution

_MOST_VALUES = 20_000_000
_MOST_POINTS = 50_000
_MOST_UNEVEN = 100
_UNDERFLOW = -708.0


def on_one_grid(
    groups: Sequence[tuple[Densities, Resolution]], accuracy: Accuracy
) -> tuple[Floats, Floats]:
    """Return a grid, and on it every row of the groups, each with a trapezoid sum of one."""
    n_rows = sum(len(densities) for densities, _ in groups)
    grid = _choose_grid([densities for densities, _ in groups], n_rows, accuracy)
    check_fits(24.0 * n_rows * len(grid), "The densities", "Ask for fewer at once.")
    weights = np.diff(np.concatenate([grid[:1], (grid[1:] + grid[:-1]) / 2, grid[-1:]]))
    parts = []
    for densities, resolution in groups:
        with np.errstate(all="ignore"):
            values = densities.log_density(grid[None], resolution)
            # An exponential that underflows is slow, so those logs are left, and then cut to zero.
            np.exp(values, where=values > _UNDERFLOW, out=values)
            np.maximum(values, 0.0, out=values)
            missed = densities.is_point | ~(np.abs(values @ weights - 1) < 0.01)
        for row in np.flatnonzero(missed):
            values[row] = _share_out(densities.nodes[row], densities.mass[row], grid) / weights
        values /= (values @ weights)[:, None]
        parts.append(values)
    return grid, np.concatenate(parts) if len(parts) > 1 else parts[0]


def _share_out(nodes: Floats, mass: Floats, grid: Floats) -> Floats:
    """Divide each mass between the grid points beside it, which keeps the mean."""
    place = np.interp(nodes, grid, np.arange(len(grid)))
    left = np.minimum(place.astype(int), len(grid) - 2)
    shares = np.concatenate([mass * (left + 1 - place), mass * (place - left)])
    return np.asarray(np.bincount(np.append(left, left + 1), shares, len(grid)), dtype=float)


def _choose_grid(groups: Sequence[Densities], n_rows: int, accuracy: Accuracy) -> Floats:
    """Space the points, everywhere, as closely as the finest mesh that reaches there."""
    if accuracy.points is not None and np.isfinite(accuracy.grid_range).all():
        return np.linspace(*accuracy.grid_range, accuracy.points)
    meshes = [faces for densities in groups for faces in _distinct_meshes(densities)]
    spikes = np.unique(np.concatenate([d.track["mean"][d.is_point] for d in groups]))
    if not meshes or accuracy.points is not None:
        ends = np.concatenate([spikes, *meshes])
        room = 0.0 if np.ptp(ends) else 1e-3 * abs(ends[0]) or 1.0
        meshes.append(np.clip([ends.min() - room, ends.max() + room], *accuracy.y_range))
    knots = np.unique(np.concatenate(meshes))
    counts = np.zeros(len(knots) - 1)
    for faces in meshes:
        first, last = np.searchsorted(knots, faces[[0, -1]])
        own = np.diff(np.interp(knots[first : last + 1], faces, 8 * np.arange(len(faces))))
        counts[first:last] = np.maximum(counts[first:last], own)
    # A gap between meshes needs points at its ends, or the trapezoid rule would bridge it.
    position = np.append(0, np.cumsum(np.where(counts > 0, counts, 4)))
    most = max(min(_MOST_POINTS, _MOST_VALUES // n_rows), 1000)
    size = accuracy.points or min(int(position[-1]) + 1, most)
    grid = np.interp(np.linspace(0, position[-1], size), position, knots)
    if accuracy.points is None:
        half = np.maximum(1e-9 * (grid[-1] - grid[0]), 1e-12 * np.abs(spikes))
        grid = np.concatenate([grid, spikes - half, spikes, spikes + half])
    return np.unique(np.clip(grid, *accuracy.y_range))


def _distinct_meshes(densities: Densities) -> list[Floats]:
    """Return every eighth face of the meshes, leaving out those that are much like another."""
    rows = np.flatnonzero(~densities.is_point)
    track, nodes = densities.track[rows], densities.nodes[rows]
    faces = np.column_stack([track["low"], (nodes[:, 7:-1:8] + nodes[:, 8::8]) / 2, track["high"]])
    cells = np.diff(faces)
    unit = 2.0 ** np.ceil(np.log2(track["high"] - track["low"]) - 4)
    uneven = cells.max(axis=1) > 3 * cells.min(axis=1)
    own = uneven * (1 + np.arange(len(rows)) * _MOST_UNEVEN // max(len(rows), 1))
    keys = np.column_stack([unit, track["low"] // unit, track["high"] // unit, own])
    return list(faces[np.unique(keys, axis=0, return_index=True)[1]])
