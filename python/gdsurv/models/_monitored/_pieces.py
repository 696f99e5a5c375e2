"""Cutting steps into pieces over which the coefficients hardly change."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from gdsurv._memory import check_fits
from gdsurv._typing import Flags, Floats, Integers
from gdsurv.models._monitored._coefficients import Coefficients, Values
from gdsurv.models._monitored._logbook import Logbook

_MOST_CHANGE = 1 / 32
"""Over a piece, as a share of the coefficient's size."""
_MOST_PARTS, _ROUNDS = 16, 3
# The golden section keeps in step with no cycle, and a jump at either end is outside the step.
_PROBES = np.array([0.5, 0.809017, 1e-9, 1 - 1e-9])[:, None]


class Pieces(NamedTuple):
    """In order of step and then of time. Each step has at least one."""

    step: Integers
    share: Floats
    """Of its step, up to the piece's end. The last one's is exactly 1."""
    middle: Floats
    values: Values
    """The functions' at `middle`."""

    @classmethod
    def joined(cls, parts: list[Pieces]) -> Pieces:
        """Put several sets in order."""
        step, share, middle = (np.concatenate([part[i] for part in parts]) for i in range(3))
        order = np.lexsort((share, step))
        values = {n: np.concatenate([p.values[n] for p in parts])[order] for n in parts[0].values}
        return cls(step[order], share[order], middle[order], values)

    def starts(self) -> Integers:
        """Return where each step's pieces begin, and then their number."""
        return np.append(0, np.flatnonzero(self.share == 1) + 1)


def cut_steps(
    call: Callable[[Integers, Floats], Values], start: Floats, end: Floats, may_cut: Flags
) -> Pieces:
    """Cut each step by what the functions do within it, so that no other step has a say.

    `call` gets the numbers of some steps, and a time within each.
    """
    step, low, high = np.arange(len(start)), np.zeros(len(start)), np.ones(len(start))
    parts: list[Pieces] = []
    sizes: Values = {}
    while True:
        times = start[step] + (end - start)[step] * (low + (high - low) * _PROBES)
        called = call(np.tile(step, len(_PROBES)), times.ravel())
        change = np.zeros(len(step))
        for name, own in called.items():
            values = own.reshape(*times.shape, -1)
            least, most = values.min(axis=0), values.max(axis=0)
            # The whole step's size, so that pieces do not crowd where a function crosses zero.
            if name not in sizes:
                sizes[name] = np.abs(values[:2]).max(axis=0)
            size = np.maximum(np.maximum(most, -least), sizes[name][step]) + 1e-300
            with np.errstate(invalid="ignore"):
                change = np.fmax(change, ((most - least) / size).max(axis=1))
        is_cut = (change > _MOST_CHANGE) & may_cut[step] & (len(parts) < _ROUNDS)
        kept = np.flatnonzero(~is_cut)
        held = {name: own[kept] for name, own in called.items()}
        parts.append(Pieces(step[kept], high[kept], times[0, kept], held))
        if not is_cut.any():
            return parts[0] if len(parts) == 1 else Pieces.joined(parts)
        count = np.minimum(np.ceil(change[is_cut] / _MOST_CHANGE), _MOST_PARTS).astype(np.int64)
        width = sum(own[0].size for own in called.values())
        check_fits(200.0 * width * count.sum(), "The functions' values", "Take fewer subjects.")
        parent, n = np.flatnonzero(is_cut).repeat(count), count.repeat(count)
        step, low, high = step[parent], low[parent], high[parent]
        left, length = np.repeat(np.cumsum(count), count) - np.arange(len(n)), (high - low) / n
        low, high = high - left * length, high - (left - 1) * length


def call_with_past(
    coefficients: Coefficients, book: Logbook, people: Integers, steps: Integers, times: Floats
) -> Values:
    """Call the functions for `cut_steps`, given whose each step is."""
    return coefficients.call(coefficients.varying, times, book.past(people[steps]))


def cut_by_time(
    coefficients: Coefficients, start: Floats, end: Floats, may_cut: Flags
) -> tuple[Pieces, Integers]:
    """For functions of time alone, cut each distinct step once, and say which each step is."""
    # The sign keeps apart a step that may be cut from an equal one that may not.
    which, distinct = pd.factorize(start + 1j * np.where(may_cut, end, -end))
    pieces = cut_steps(
        lambda _, times: coefficients.call(coefficients.varying, times, None),
        distinct.real,
        np.abs(distinct.imag),
        distinct.imag > 0,
    )
    return pieces, which
