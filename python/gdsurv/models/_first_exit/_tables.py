"""Tables of exact curves over a range of c and ell, so that rows need no solution of their own.

See exit_rows.pyx for x and a.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import special

import gdcore
from gdcore.layout import Boundary, ExitTable
from gdsurv._typing import Floats
from gdsurv.models._first_exit._solution import Solution
from gdsurv.models._formulas._special import LOG_ROOT_TWO_PI
from gdsurv.models._polynomials import chebyshev_rule

_X_TERMS, _A_TERMS = 16, 13
A_RANGE = (-250.0, 15.0)
_CELL = 0.5
# Past this many standard deviations below zero, the layers are as good as lines.
_LOG_FARTHEST = np.log(1e5)
_ROWS_A_THREAD = 2000
# Below this a, tables are spared at times when ageing has taken less than this log share of c.
_SLOW, _UNAGED = -3.0, -30.0


def coordinates(log_c: Floats, log_ell: Floats, b: float) -> tuple[Floats, Floats]:
    """Return a, and the logarithm of the age of zero health."""
    log_zero = log_c / b - log_ell
    return log_c - log_zero / 2, log_zero


def _edges(b: float, least: float, most: float, last: float) -> Floats:
    """Return those of x, for a range of a, up to `last` or to where the layers are lines."""
    # At x = 0, z passes through zero within this.
    passage = 1.5 / (b * np.exp(most))
    left, right = [0.0], [0.0]
    while (x := left[-1]) > min(2 * least - 12, -25 / b):
        noise = 1.0 if 2 * least - 6 < x < 2 * most + 12 else max(2 * least - x, x - 2 * most) / 3
        left.append(x - min(noise, 1.5 / b - x / 2, max(-0.7 * x, passage)))
    while (x := right[-1]) <= min(last, max(2 * most, 0) + 60):
        if b * x > 1 and least + (b - 0.5) * x > _LOG_FARTHEST:
            break
        right.append(x + min(1.0, 1.5 / b, max(0.7 * x, passage)))
    return np.array(left[:0:-1] + right)


def threads_for(work: int, n_threads: int) -> int:
    """Return how many threads so many rows or cells can keep busy."""
    return max(min(n_threads, work // _ROWS_A_THREAD), 1)


@functools.lru_cache(maxsize=256)
def _lattice_table(b: float, cell: float, reach: float, build: str) -> ExitTable:
    """Tabulate so that a row's values depend on neither the other rows nor the `reach`."""
    centre, half = (cell + 0.5) * _CELL, _CELL / 2
    edges = _edges(b, centre - half, centre + half, reach)
    (a_nodes, to_a_series), (x_nodes, to_x_series) = map(chebyshev_rule, (_A_TERMS, _X_TERMS))
    x = edges[:-1, None] + np.diff(edges)[:, None] * (1 + x_nodes) / 2
    values = np.empty((len(x), 2, _X_TERMS, _A_TERMS))
    for term, a in enumerate((centre + half * a_nodes).tolist()):
        curves = Solution(Boundary(b, -2 * a), edges[-1] - 2 * a).of_power(x.ravel() - 2 * a)
        values[:, 0, :, term] = curves.rate_layer.reshape(x.shape)
        values[:, 1, :, term] = curves.tail_layer.reshape(x.shape)
    series = np.zeros((len(x), 2, _X_TERMS, _X_TERMS))
    series[..., :_A_TERMS] = to_x_series @ values @ to_a_series.T
    return ExitTable(b, centre, half, edges, series)


def row_curves(a: Floats, log_zero: Floats, b: float, log_times: Floats, n_threads: int) -> Floats:
    """Return the logarithms of the hazard and of survival, (2, rows, times).

    `log_times` is of shape (times,) or (rows, times), and a lies within `A_RANGE`.
    """
    log_times = np.broadcast_to(log_times, (len(a), log_times.shape[-1]))
    results, cells = np.empty((2, *log_times.shape)), np.floor(a / _CELL)
    for cell in np.unique(cells).tolist() if results.size else ():
        rows = np.flatnonzero(cells == cell)
        latest = log_times[0].max() if log_times.strides[0] == 0 else log_times[rows].max()
        if cell * _CELL < _SLOW and b * (latest - log_zero[rows].min()) < _UNAGED:
            continue
        unit = 4 / max(b, 1.0)
        strides = max((latest - log_zero[rows].min()) / unit, 1.0)
        reach = unit * 2.0 ** np.ceil(np.log2(strides))
        table = _lattice_table(b, cell, float(reach), gdcore.instruction_set)
        threads = threads_for(len(rows) * log_times.shape[1], n_threads)
        gdcore.exit_rows.curves(table, rows, a, log_zero, log_times, results, threads)
    if len(slow := np.flatnonzero(cells * _CELL < _SLOW)):
        x = log_times[slow] - log_zero[slow, None]
        unaged = _without_ageing(a[slow, None] - x / 2, log_times[slow])
        results[:, slow] = np.where(b * x < _UNAGED, unaged, results[:, slow])
    return results


def _without_ageing(log_z: Floats, log_times: Floats) -> Floats:
    """Return the same for level health, whose law is Levy's."""
    with np.errstate(all="ignore"):
        z = np.exp(log_z)
        root = z / np.sqrt(2)
        log_survival = np.where(z > 1, np.log1p(-special.erfc(root)), np.log(special.erf(root)))
        log_hazard = log_z - z * z / 2 - LOG_ROOT_TWO_PI - log_times - log_survival
    return np.array([np.where(z < np.inf, log_hazard, -np.inf), log_survival])
