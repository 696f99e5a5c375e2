"""The layers of the exact curves, in patches that serve every point of a search and later fits.

See exit_rows.pyx for x, a, v and w. The equation is solved only on a lattice of a and b, and only
where rows fall. A patch depends on its place alone, so what is kept changes no result.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

import gdcore
from gdcore.layout import Boundary
from gdsurv._typing import Floats, Integers
from gdsurv.models._first_exit._solution import Solution, power_layers
from gdsurv.models._polynomials import chebyshev_rule

_TERMS = 8
_W_CELL, _W_RANGE = 0.25, (-16.0, 14.0)
# Of x.
_LATEST = 100.0
# The lattice: each step, and how many neighbours give a value between them.
_A_STEP, _A_NODES = 0.1, 10
_LOG_B_STEPS, _B_NODES = (0.25, 0.0625, 0.0078125), 10
# Of the last term in b. Near the middle of the nodes, the error is far less.
_TOLERANCE = 1e-6
_MOST_PATCHES, _MOST_SOLUTIONS = 5000, 16_000

# Edges of v. They close in on 0, where z changes sign within about exp(-w).
_NEAR = 0.4 / 1.5 ** np.arange(38)
_EARLY = np.array([0, 0.005, 0.01, 0.02, 0.035, 0.06, 0.1, 0.16, 0.25, 0.4]) - 1
_EDGES = np.concatenate([_EARLY, -_NEAR, [0.0], _NEAR[::-1], 1.6 * 1.28 ** np.arange(400) - 1])
_ZERO = len(_EARLY) + len(_NEAR)


class Patches(NamedTuple):
    """What `add_chances` takes."""

    series: Floats
    boxes: Floats
    owners: Integers
    """The patch of each point."""


class _Store:
    """What has been worked out. It starts afresh when full, and threads can share it."""

    def __init__(self) -> None:
        self.solutions: dict[tuple[float, int], Solution] = {}
        self.series: dict[tuple[tuple[float, ...], int], Floats] = {}

    def trim(self) -> None:
        if len(self.solutions) > _MOST_SOLUTIONS:
            self.solutions = {}
        if len(self.series) > _MOST_PATCHES:
            self.series = {}


@functools.cache
def _store(build: str) -> _Store:
    return _Store()


def patches_at(v: Floats, w: Floats, b: float, *, moves_b: bool) -> Patches | None:
    """Cover these points; None if any is too far out. Unless it `moves_b`, slopes by b are 0."""
    if not (v.max() < _EDGES[-1] and _W_RANGE[0] <= w.min() and w.max() < _W_RANGE[1]):
        return None
    # With a tiny b, a point that is not far out in v and w can be in a.
    if np.log1p(max(v.max(), 0.0)) > _LATEST * b:
        return None
    keys = ((w - _W_RANGE[0]) / _W_CELL).astype(np.int64) * len(_EDGES)
    keys += np.searchsorted(_EDGES, v, side="right") - 1
    found = np.flatnonzero(np.bincount(keys))
    distinct, inverse = np.unique(_merged(found), return_inverse=True)
    owners = np.empty(found[-1] + 1, dtype=np.int64)
    owners[found] = inverse
    series = np.zeros((len(distinct), 2, 3, _TERMS, _TERMS))
    if not moves_b:
        series[:, :, 0] = _series((b,), distinct)[:, 0]
    elif not _between_powers(b, distinct, series):
        return None
    return Patches(series, _boxes(distinct), owners[keys]) if np.isfinite(series).all() else None


def _innermost(cell: Integers) -> Integers:
    """Return how many edges on each side of 0 lie closer to it than a cell of w needs."""
    passage = 0.3 * np.exp(-_W_RANGE[0] - (cell + 1) * _W_CELL)
    return np.clip(np.searchsorted(_NEAR[::-1], passage) - 1, 0, len(_NEAR) - 2)


def _merged(keys: Integers) -> Integers:
    """Replace each that lies between those edges by its side's key next to 0."""
    cell, panel = np.divmod(keys, len(_EDGES))
    nearest = _ZERO - (panel < _ZERO)
    return np.where(np.abs(panel - nearest) <= _innermost(cell), keys - panel + nearest, keys)


def _boxes(keys: Integers) -> Floats:
    cell, panel = np.divmod(keys, len(_EDGES))
    skipped = _innermost(cell)
    low = _EDGES[panel - skipped * (panel == _ZERO - 1)]
    high = _EDGES[panel + 1 + skipped * (panel == _ZERO)]
    w, half = _W_RANGE[0] + (cell + 0.5) * _W_CELL, np.full(len(keys), _W_CELL / 2)
    return np.column_stack([(low + high) / 2, (high - low) / 2, w, half])


def _between_powers(b: float, keys: Integers, series: Floats) -> bool:
    """Fill `series` from the widest lattice of b that each patch allows; False if one has none."""
    left, last_term, half = np.arange(len(keys)), _lattice_rule(_B_NODES)[-1], (_B_NODES - 1) / 2
    for step in _LOG_B_STEPS:
        middle = 2 * np.floor(np.log(b) / step / 2) + 1
        powers = np.exp(step * (middle - half + np.arange(_B_NODES)))
        own = _series(tuple(powers.tolist()), keys[left])
        if not np.isfinite(own[:, _B_NODES // 2]).all():
            return False
        flat = own.reshape(len(left), _B_NODES, -1)
        error = np.abs(last_term @ flat).max(axis=1)
        is_done = (error < _TOLERANCE) | (step == _LOG_B_STEPS[-1])
        place = (np.log(b) / step - middle) / half
        weights = chebyshev.chebvander(place, _B_NODES - 1) @ _derivative_rules()
        weights = weights[:, 0] / (half * step) ** np.arange(3)[:, None]
        series[left] = (weights @ flat).reshape(-1, 3, 2, _TERMS, _TERMS).swapaxes(1, 2)
        if len(left := left[~is_done]) == 0:
            break
    return True


@functools.cache
def _lattice_rule(n: int) -> Floats:
    """Return the matrix that turns values at n even steps from -1 to 1 into a series."""
    return np.linalg.inv(chebyshev.chebvander(np.linspace(-1, 1, n), n - 1)).astype(float)


@functools.cache
def _derivative_rules() -> Floats:
    """Return that of the lattice of b, and those of the series' first two derivatives."""
    rules = (chebyshev.chebder(_lattice_rule(_B_NODES), order) for order in range(3))
    return np.array([np.pad(rule, ((0, order), (0, 0))) for order, rule in enumerate(rules)])


def _series(powers: tuple[float, ...], keys: Integers) -> Floats:
    """Return (patches, powers, layers, terms of v, terms of w)."""
    store = _store(gdcore.instruction_set)
    store.trim()
    known, wanted = store.series, [(powers, key) for key in keys.tolist()]
    if missing := [each for each in wanted if each not in known]:
        made = _tabulate(np.array(powers), np.array([key for _, key in missing]), store.solutions)
        known.update(zip(missing, made, strict=True))
    return np.array([known[each] for each in wanted])


def _tabulate(powers: Floats, keys: Integers, solved: dict[tuple[float, int], Solution]) -> Floats:
    """At each node of v, interpolate between neighbouring solutions at that x."""
    (nodes, to_series), boxes = chebyshev_rule(_TERMS), _boxes(keys)
    x = np.log1p(boxes[:, :1] + boxes[:, 1:2] * nodes)[:, None] / powers[:, None]
    # Early on the layers are so smooth that every other solution will do; with a small b, longer.
    is_smooth = boxes[:, :1] < np.where(powers < 1.2, 0.0, -0.94)
    stride = np.where(is_smooth, 2, 1)[..., None, None]
    steps, half = (boxes[:, 2, None, None] + x / 2) / _A_STEP / stride[..., 0], (_A_NODES - 1) / 2
    first = np.round(steps - half).astype(np.int64)
    lattice = stride * (first[..., None] + np.arange(_A_NODES))
    log_times = x[..., None] - 2 * _A_STEP * lattice
    names = (lattice * len(powers) + np.arange(len(powers))[:, None, None]).ravel()
    order = np.argsort(names, kind="stable")
    starts = np.flatnonzero(np.diff(names[order], prepend=names.min() - 1))
    log_times = log_times.ravel()[order]
    solutions = []
    latest = np.maximum.reduceat(log_times, starts).tolist()
    for name, until in zip(names[order[starts]].tolist(), latest, strict=True):
        step, b = name // len(powers), float(powers[name % len(powers)])
        if (solution := solved.get((b, step))) is None or solution.until < until:
            # A little further than asked, since the search may soon be back for more.
            boundary = Boundary(b, -2 * _A_STEP * step)
            solution = solved[b, step] = Solution(boundary, until + min(2.5 / b, 2.5))
        solutions.append(solution)
    layers = np.empty((2, len(order)))
    layers[:, order] = power_layers(solutions, np.diff(starts, append=len(order)), log_times)
    places = ((steps - first - half)[..., None] + nodes * _W_CELL / 2 / _A_STEP / stride) / half
    with np.errstate(all="ignore"):
        along_a = layers.reshape(2, *lattice.shape, 1).swapaxes(-1, -2) @ _lattice_rule(_A_NODES).T
        values = chebyshev.chebval(places, np.moveaxis(along_a, -1, 0), tensor=False)
        return np.moveaxis(to_series @ values @ to_series.T, 0, 2)
