"""Tables of exact curves over a range of c and ell, so that rows need no solution of their own.

See exit_rows.pyx for x and a.
"""

from __future__ import annotations

import functools

import numpy as np
from numpy.polynomial import chebyshev

import gdcore
from gdcore.layout import Boundary, ExitTable
from gdsurv._typing import Floats
from gdsurv.models._first_exit._solution import Solution

TERMS = 16
A_RANGE = (-250.0, 15.0)
_CELL = 0.5
_LOG_B_STEP = 5e-4
_DIFFERENCES = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])
_DIFFERENCES /= _LOG_B_STEP ** np.arange(3)[:, None]
# Past this many standard deviations below zero, the layers are as good as lines.
_LOG_FARTHEST = np.log(1e5)
_ROWS_A_THREAD = 2000


def coordinates(log_c: Floats, log_ell: Floats, b: float) -> tuple[Floats, Floats]:
    """Return a, and the logarithm of the age of zero health."""
    log_zero = log_c / b - log_ell
    return log_c - log_zero / 2, log_zero


def tabulate(
    b: float,
    a_range: tuple[float, float],
    x_range: tuple[float, float],
    n_terms: int,
    n_orders: int,
    *,
    moves_b: bool = False,
) -> ExitTable:
    """Solve at `n_terms` values of a. Derivatives by b are left at zero unless it `moves_b`."""
    centre, half = (a_range[0] + a_range[1]) / 2, (a_range[1] - a_range[0]) / 2
    edges = _edges(b, a_range, x_range)
    (a_nodes, to_a_series), (x_nodes, to_x_series) = _chebyshev(n_terms), _chebyshev(TERMS)
    x = (edges[:-1, None] + np.diff(edges)[:, None] * (1 + x_nodes) / 2).ravel()
    powers = b * np.exp(_LOG_B_STEP * np.array([-1.0, 0, 1] if moves_b else [0.0]))
    values = np.zeros((2, n_orders, len(x), n_terms))
    for order, term in np.ndindex(len(powers), n_terms):
        a = float(centre + half * a_nodes[term])
        solution = Solution(Boundary(powers[order], -2 * a), edges[-1] - 2 * a)
        curves = solution.of_power(x - 2 * a)
        values[:, order, :, term] = curves.rate_layer, curves.tail_layer
    if moves_b:
        values = np.einsum("ij,ljxa->lixa", _DIFFERENCES, values)
    series = np.zeros((len(edges) - 1, 2, n_orders, TERMS, TERMS))
    by_panel = values.reshape(2, n_orders, -1, TERMS, n_terms).transpose(2, 0, 1, 3, 4)
    series[..., :n_terms] = to_x_series @ by_panel @ to_a_series.T
    return ExitTable(b, centre, half, edges, series)


def is_sound(table: ExitTable, n_terms: int) -> bool:
    """Whether its series settle. They do not where survival has lost its digits."""
    layers = np.abs(table.series[:, :, 0])
    return bool(layers[:, :, -1].max() < 0.05 and layers[..., n_terms - 1].max() < 0.05)


@functools.cache
def _chebyshev(n: int) -> tuple[Floats, Floats]:
    """Return nodes, and the matrix that turns values at them into a series."""
    nodes = chebyshev.chebpts1(n)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, n - 1)).astype(float)


def _edges(b: float, a_range: tuple[float, float], x_range: tuple[float, float]) -> Floats:
    """Return those of a fixed mesh that cover the range, or reach to where the layers are lines."""
    (least, most), (first, last) = a_range, x_range
    # At x = 0, z passes through zero within this.
    passage = 1.5 / (b * np.exp(most))
    left, right = [0.0], [0.0]
    while (x := left[-1]) > max(first, min(2 * least - 12, -25 / b)) or len(left) == 1:
        noise = 1.0 if 2 * least - 6 < x < 2 * most + 12 else max(2 * least - x, x - 2 * most) / 3
        left.append(x - min(noise, 1.5 / b - x / 2, max(-0.7 * x, passage)))
    while (x := right[-1]) <= min(last, max(2 * most, 0) + 60):
        if b * x > 1 and least + (b - 0.5) * x > _LOG_FARTHEST:
            break
        right.append(x + min(1.0, 1.5 / b, max(0.7 * x, passage)))
    edges = np.array(left[:0:-1] + right)
    start = np.clip(np.searchsorted(edges, first, side="right") - 1, 0, len(edges) - 2)
    return edges[start : max(np.searchsorted(edges, last, side="right"), start + 1) + 1]


def threads_for(work: int, n_threads: int) -> int:
    """Return how many threads so many rows or cells can keep busy."""
    return max(min(n_threads, work // _ROWS_A_THREAD), 1)


@functools.lru_cache(maxsize=64)
def _lattice_table(b: float, cell: float, reach: float, build: str) -> ExitTable:
    """Tabulate so that a row's values depend on neither the other rows nor the `reach`."""
    return tabulate(b, (cell * _CELL, (cell + 1) * _CELL), (-np.inf, reach), 13, 1)


def row_curves(a: Floats, log_zero: Floats, b: float, log_times: Floats, n_threads: int) -> Floats:
    """Return the logarithms of the hazard and of survival, (2, rows, times).

    `log_times` is of shape (times,) or (rows, times), and a lies within `A_RANGE`.
    """
    log_times = np.broadcast_to(log_times, (len(a), log_times.shape[-1]))
    results, cells = np.empty((2, *log_times.shape)), np.floor(a / _CELL)
    for cell in np.unique(cells).tolist() if results.size else ():
        rows = np.flatnonzero(cells == cell)
        latest = log_times[0].max() if log_times.strides[0] == 0 else log_times[rows].max()
        unit = 4 / max(b, 1.0)
        strides = max((latest - log_zero[rows].min()) / unit, 1.0)
        reach = unit * 2.0 ** np.ceil(np.log2(strides))
        table = _lattice_table(b, cell, float(reach), gdcore.instruction_set)
        threads = threads_for(len(rows) * log_times.shape[1], n_threads)
        gdcore.exit_rows.curves(table, rows, a, log_zero, log_times, results, threads)
    return results
