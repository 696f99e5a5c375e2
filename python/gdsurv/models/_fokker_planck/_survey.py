"""A look at the functions before solving: walls that Y cannot pass, and sudden changes in time."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from gdsurv._typing import Floats
from gdsurv.models._breaks import find_breaks, scan_times
from gdsurv.models._fokker_planck._process import Process, Term
from gdsurv.models._fokker_planck._start import Start

_SIZES = (np.arange(1, 10) * 10.0 ** np.arange(7)[:, None]).ravel()
_ROUND_NUMBERS = np.concatenate([-_SIZES[::-1], [0.0], _SIZES])
_TYPICAL = np.array([0.001, 0.5, 0.999])
_AROUND = np.array([-0.1, 0.0, 0.1])
_NEGLIGIBLE = 1e-13


def surveyed(process: Process, start: Start, first: float, last: float) -> Process:
    """Return the process with the walls and the breaks that it has between two times."""
    if last <= first:
        return process
    states = start.nodes_at(_TYPICAL)
    if start.point is not None:
        # A term such as f(t) y shows nothing at a start of zero.
        states = np.clip(states + (abs(start.point) or 1.0) * _AROUND, *process.domain)
    functions = [term for term in process.terms if term.n_arrays == 1]
    breaks = [find_breaks(partial(_table, f, states=states), first, last) for f in functions]
    walls = _walls(process, start, states[1], scan_times(first, last))
    return replace(process, domain=walls, breaks=np.unique(np.concatenate([[], *breaks])))


def _table(term: Term, times: Floats, states: Floats) -> Floats:
    """Return a function's values, of shape (times, states)."""
    values = term(times, np.tile(states, len(times)))
    return np.broadcast_to(values, len(times) * len(states)).reshape(len(times), -1)


def _walls(process: Process, start: Start, centre: float, times: Floats) -> tuple[float, float]:
    """Narrow the domain to where the diffusion dies away and the drift does not lead on.

    Y never passes such a point, as zero for a square root, but the error of a step would.
    """
    low, high = process.domain
    if process.diffusion.n_arrays != 1 or process.drift.n_arrays > 1:
        return low, high
    marks = _ROUND_NUMBERS[(low < _ROUND_NUMBERS) & (high > _ROUND_NUMBERS)]
    if not len(marks):
        return low, high
    try:
        zeros = marks[_table(process.diffusion, times[:1], marks)[0] == 0]
    except (ArithmeticError, LookupError, ValueError):
        # Such as a table of values that does not reach so far.
        return low, high
    least, most = start.nodes_at(np.array([_NEGLIGIBLE, 1 - _NEGLIGIBLE]))
    for wall in zeros[zeros <= least][-1:].tolist():
        low = wall if _holds(process, wall, 1, centre, times) else low
    for wall in zeros[(zeros >= most) & (zeros > low)][:1].tolist():
        high = wall if _holds(process, wall, -1, centre, times) else high
    return low, high


def _holds(process: Process, wall: float, inwards: int, centre: float, times: Floats) -> bool:
    room = abs(centre - wall) or 1e-3
    states = np.clip(wall + inwards * room * np.array([0, 1e-10, 1]), *process.domain)
    at, beside, inside = np.abs(_table(process.diffusion, times, states)).T
    drift = inwards * _table(process.drift, times, states[:1])[:, 0]
    return bool(((at == 0) & (beside <= 1e-3 * inside) & (drift >= 0)).all() and inside.any())
