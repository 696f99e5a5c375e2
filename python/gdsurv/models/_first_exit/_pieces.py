"""A function of positive times as polynomials, in pieces that end at its jumps and corners."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from gdsurv._typing import Flags, Floats, Integers
from gdsurv.models._polynomials import chebyshev_to_powers

_TERMS = 16
# Just inside the ends, so that a jump which has been put at one needs no more halving.
_NODES = chebyshev.chebpts2(_TERMS) * (1 - 1e-7)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))
_SERIES_TO_POWERS = chebyshev_to_powers(_TERMS)
_TOLERANCE, _NARROWEST = 1e-10, 1e-12
_MOST_PIECES = 20_000
# Between the nodes, a fit is checked at so many times an octave, in the octaves that can matter.
_PROBES, _PROBED_OCTAVES = 512, 48


@dataclass(frozen=True, eq=False)
class Pieces:
    """Polynomials in a variable that runs from -1 to 1 between two edges."""

    edges: Floats
    powers: Floats
    """(pieces, terms)"""

    def __call__(self, times: Floats, piece: Integers | None = None) -> Floats:
        """Evaluate each time's own piece, or the one given."""
        if piece is None:
            piece = np.clip(np.searchsorted(self.edges, times) - 1, 0, len(self.powers) - 1)
        low, high = self.edges[piece], self.edges[piece + 1]
        place, total = (2 * times - low - high) / (high - low), np.zeros(np.shape(times))
        for column in self.powers.T[::-1]:
            total = total * place + column[piece]
        return total

    def integral(self, start: float) -> Pieces:
        """Return the antiderivative that is `start` at the first edge."""
        order = np.arange(1, self.powers.shape[1] + 1)
        terms = self.powers / order * np.diff(self.edges)[:, None] / 2
        at_low, at_high = terms @ (-1.0) ** order, terms.sum(axis=1)
        before = start + np.append(0.0, np.cumsum(at_high - at_low)[:-1])
        return Pieces(self.edges, np.column_stack([before - at_low, terms]))


def octaves(first: float, last: float) -> Floats:
    """Return edges from before `first` to just after `last`, two to an octave."""
    powers = 2.0 ** np.arange(np.floor(np.log2(first)), np.ceil(np.log2(last)) + 2)
    edges = np.outer(powers, [1.0, 1.5]).ravel()
    return np.append(edges[edges <= last], last * (1 + 1e-9))


def tabulate(
    function: Callable[[Floats], Floats], edges: Floats, enough: float, name: str
) -> Pieces:
    """Fit a function. `enough` is a size of its integral beside which rounding is harmless."""
    first, last = np.log2(edges[[0, -1]])
    counts = np.arange(
        np.ceil(max(first, min(last, 30) - _PROBED_OCTAVES) * _PROBES), last * _PROBES
    )
    # Off the round numbers, where jumps tend to be.
    times = np.exp2((counts + 0.318) / _PROBES)
    times = times[times < edges[-1]]
    probes = times, function(times)
    pieces, is_forced = _halve(function, edges, probes, enough, name)
    # Halving leaves dozens of pieces at each jump. Starting again with an edge there leaves none.
    width = np.pad(np.diff(pieces.edges), 1, constant_values=np.inf)
    is_break = is_forced & (width[1:-1] < width[:-2]) & (width[1:-1] <= width[2:])
    is_break &= width[1:-1] < 1e-4 * pieces.edges[1:]
    if not is_break.any():
        return pieces
    breaks = (pieces.edges[:-1] + pieces.edges[1:])[is_break] / 2
    return _halve(function, np.union1d(edges, breaks), probes, enough, name)[0]


def _halve(
    function: Callable[[Floats], Floats],
    edges: Floats,
    probes: tuple[Floats, Floats],
    enough: float,
    name: str,
) -> tuple[Pieces, Flags]:
    """Also return which pieces were kept for being narrow, though they do not fit."""
    low, high, parts, n_pieces = edges[:-1], edges[1:], [], 0
    while len(low):
        width = high - low
        times = (low + high)[:, None] / 2 + width[:, None] / 2 * _NODES
        values = function(times.ravel()).reshape(times.shape)
        series, size = values @ _TO_SERIES.T, np.abs(values).max(axis=1)
        error = np.abs(series[:, -3:]).sum(axis=1)
        piece, miss, seen = _misses(low, high, series, *probes)
        np.maximum.at(error, piece, miss)
        np.maximum.at(size, piece, seen)
        fits = (error <= _TOLERANCE * size) | (size * width <= 1e-14 * enough)
        is_harmless = error * width <= _TOLERANCE * np.maximum(enough, size * high)
        kept = fits | (is_harmless & (error <= 1e-7 * size)) | (width <= _NARROWEST * high)
        parts.append((low[kept], series[kept], ~fits[kept]))
        middle, n_pieces = (low + high)[~kept] / 2, n_pieces + int(kept.sum())
        low, high = (
            np.column_stack(pair).ravel() for pair in ((low[~kept], middle), (middle, high[~kept]))
        )
        if len(low) and n_pieces + len(low) > _MOST_PIECES:
            raise ValueError(
                f"{name} is too rough to integrate. It must be smooth between a few hundred jumps "
                "at most, in double precision."
            )
    starts, series, is_forced = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(starts)
    powers = series[order] @ _SERIES_TO_POWERS
    return Pieces(np.append(starts[order], edges[-1]), powers), is_forced[order]


def _misses(
    low: Floats, high: Floats, series: Floats, times: Floats, values: Floats
) -> tuple[Integers, Floats, Floats]:
    """Return the piece of each probe that lies in one, the fit's error there, and its size."""
    piece = np.searchsorted(low, times) - 1
    is_inside = (piece >= 0) & (times < high[piece])
    piece, times, values = piece[is_inside], times[is_inside], values[is_inside]
    place = (2 * times - low[piece] - high[piece]) / (high - low)[piece]
    fitted = chebyshev.chebval(place, series[piece].T, tensor=False)
    return piece, np.abs(fitted - values), np.abs(values)
