"""Coefficients that are any functions of time, as the kernels' piecewise polynomials.

Each piece interpolates at 13 Chebyshev points and is halved until its last two Chebyshev
coefficients are negligible, which also closes in on jumps and kinks.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from gdcore.layout import Timetable
from gdsurv._typing import Flags, Floats, Integers
from gdsurv.data._subjects import runs
from gdsurv.models._dynamics import Dynamics
from gdsurv.models._past import Past
from gdsurv.models._polynomials import chebyshev_to_powers

_TERMS = 13
_NODES = chebyshev.chebpts2(_TERMS)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))
_TO_POWERS = chebyshev_to_powers(_TERMS).T
# A piece's error times its length, relative to the coefficient times the whole range of times.
_TOLERANCE = 1e-13
# The first mesh must be fine enough to meet every feature of a function.
_SHARED_PIECES, _PERSONAL_PIECES = 64, 8
_MOST_PIECES = 30_000
_MOST_VALUES = 2e8


class Pieces(NamedTuple):
    """Polynomials over parts of spans."""

    span: Integers
    """The span that each piece is part of."""
    low: Floats
    high: Floats
    powers: Floats
    """(pieces, terms, columns of `Dynamics.sample`)"""

    def take(self, chosen: Integers | Flags) -> Pieces:
        """Return some of them."""
        return Pieces(self.span[chosen], self.low[chosen], self.high[chosen], self.powers[chosen])


def shared_timetable(
    dynamics: Dynamics, low: float, high: float, step: float | None, *, on_grid: bool = True
) -> Timetable:
    """Tabulate coefficients that do not use the past. `on_grid`: all steps start from `low`."""
    first, last = np.array([low]), np.array([low if dynamics.is_constant else high])
    grid = step if on_grid else None
    pieces = cover(dynamics, first, last, None, grid, high - low, _SHARED_PIECES)
    return assemble(dynamics, [pieces], step)[0]


def cover(
    dynamics: Dynamics,
    low: Floats,
    high: Floats,
    past: Past | None,
    step: float | None,
    reach: float,
    n_first: int = _PERSONAL_PIECES,
) -> Pieces:
    """Cover spans, each with its own past, within a range of times of length `reach`.

    Under the Euler scheme, each grid point from `low` to `high` is a constant piece.
    """
    if step is not None:
        count = np.round((high - low) / step).astype(np.int64) + 1
        span = np.repeat(np.arange(len(low)), count)
        times = np.minimum(low[span] + step * runs(np.zeros_like(count), count), high[span])
        values = dynamics.sample(times, None if past is None else past._take(span))
        return Pieces(span, times - step / 2, times + step / 2, values[:, None, :])

    # A mesh of a power of two soon has its breaks on whole numbers, where jumps tend to be.
    width = 2.0 ** np.ceil(np.log2(max(reach, 1e-300) / n_first))
    first = np.floor(low / width)
    count = np.maximum(np.ceil(high / width) - first, 1).astype(np.int64)
    span = np.repeat(np.arange(len(low)), count)
    cell = first[span] + runs(np.zeros_like(count), count)
    low, high = np.maximum(cell * width, low[span]), np.minimum((cell + 1) * width, high[span])
    done: list[Pieces] = []
    n_pieces, typical = 0, None
    while len(span):
        own_past = None if past is None else past._take(span)
        powers, fits, typical = _interpolate(dynamics, low, high, own_past, reach, typical)
        done.append(Pieces(span, low, high, powers).take(fits))
        span, low, high = span[~fits], low[~fits], high[~fits]
        n_pieces += len(fits)
        most = _MOST_PIECES if past is None else _MOST_VALUES / (_TERMS * powers.shape[2])
        if len(span) and n_pieces + 2 * len(span) > most:
            raise ValueError(
                f"A coefficient is too rough to integrate near time {low[0]:.6g}. It must be a "
                "function that is smooth between a limited number of jumps, in double precision."
            )
        half = 2.0 ** np.floor(np.log2(high - low) - 0.5)
        middle = np.round((low + high) / (2 * half)) * half
        span, low, high = np.tile(span, 2), np.append(low, middle), np.append(middle, high)
    return _in_order(done)


def _interpolate(
    dynamics: Dynamics,
    low: Floats,
    high: Floats,
    past: Past | None,
    reach: float,
    typical: Floats | None,
) -> tuple[Floats, Flags, Floats]:
    """Return each piece's polynomial, whether it fits, and the first mesh's `typical` sizes."""
    centre, width = (low + high) / 2, high - low
    # The ends are sampled from within, so that a jump exactly there needs no halving.
    inset = np.minimum(np.maximum(1e-15 * width, np.spacing(np.abs(centre) + width)), width / 2)
    times = np.clip(centre + width / 2 * _NODES[:, None], low + inset, high - inset)
    if past is None:
        values = dynamics.sample(times.ravel()).reshape(*times.shape, -1)
    else:
        values = np.array([dynamics.sample(row, past) for row in times])
    middle = values[_TERMS // 2]
    series = np.tensordot(_TO_CHEBYSHEV, values - middle, axes=1)

    # Not the largest, which beside a singularity would excuse any error.
    size = np.median(np.abs(values), axis=0)
    # An entry that is only rounding is judged against the rest of its coefficient.
    widths = [int(np.prod(c.shape)) for c in dynamics.coefficients]
    largest = np.maximum.reduceat(size, np.cumsum(widths) - widths, axis=1)
    size += 1e-5 * np.repeat(largest, widths, axis=1)
    # Near time 0, where a power of t may be singular, much shorter pieces can be told apart.
    extent = np.clip(64 * np.abs(centre), 1e-250 * reach, reach)
    share = _TOLERANCE * extent / np.maximum(width, np.maximum(_TOLERANCE * extent, 1e-300))
    allowed = size * np.maximum(share, _TOLERANCE)[:, None]
    too_short = (share > 0.3) | (width <= 8 * np.spacing(np.abs(centre)))
    typical = np.median(size, axis=0) if typical is None else typical
    with np.errstate(over="ignore"):
        adds_nothing = (width[:, None] * size <= _TOLERANCE * reach * typical).all(axis=1)
    too_short |= (low == 0) & (width <= _TOLERANCE * reach) & adds_nothing
    fits = too_short | (np.abs(series[-2:]) <= allowed).all(axis=(0, 2))
    series[(np.abs(series) <= 0.1 * allowed) | too_short[:, None]] = 0.0
    powers = np.tensordot(_TO_POWERS, series, axes=1)
    powers[0] += middle
    return _trimmed(powers.transpose(1, 0, 2)), fits, typical


def _trimmed(powers: Floats) -> Floats:
    return powers[:, : 1 + np.flatnonzero(powers.any(axis=(0, 2))).max(initial=0)]


def _in_order(parts: Sequence[Pieces]) -> Pieces:
    """Join pieces, by span and then time; ties keep the order given."""
    n_terms = max(part.powers.shape[1] for part in parts)
    padded = [np.pad(p.powers, ((0, 0), (0, n_terms - p.powers.shape[1]), (0, 0))) for p in parts]
    span, low, high, _ = zip(*parts, strict=True)
    joined = Pieces._make(map(np.concatenate, (span, low, high, padded)))
    return joined.take(np.lexsort((joined.low, joined.span)))


def assemble(
    dynamics: Dynamics, parts: Sequence[Pieces], step: float | None
) -> tuple[Timetable, Floats]:
    """Return a table with a run of pieces for each `span`, and where each run starts."""
    pieces = _in_order(parts)
    is_last = np.append(np.diff(pieces.span) != 0, True)
    # A constant that goes on into the next piece needs none of its own.
    flat = np.count_nonzero(pieces.powers[:, 1:], axis=(1, 2)) == 0
    goes_on = flat[:-1] & flat[1:] & (pieces.powers[:-1, 0] == pieces.powers[1:, 0]).all(axis=1)
    kept = is_last | ~np.append(goes_on, False)
    pieces, is_last = pieces.take(kept), is_last[kept]

    k, width = dynamics.k, pieces.high - pieces.low
    per_unit = np.divide(2.0, width, out=np.zeros(len(width)), where=width > 1e-290)
    ends = np.where(is_last, np.inf, pieces.high)
    process, hazard = (_trimmed(part) for part in np.split(pieces.powers, [k + 2 * k * k], axis=2))
    hazard = hazard.reshape(*hazard.shape[:2], len(dynamics.hazards), -1).transpose(0, 2, 1, 3)
    table = Timetable(
        n_variables=k,
        pieces=np.column_stack([ends, (pieces.low + pieces.high) / 2, per_unit]),
        process=np.ascontiguousarray(process),
        hazard=np.ascontiguousarray(hazard),
        growth=np.zeros((len(dynamics.hazards), 3)),
        has_age_factor=False,
        has_gompertz=False,
        step=step or 0.0,
    )
    return table, np.flatnonzero(np.append(True, is_last[:-1])).astype(float)
