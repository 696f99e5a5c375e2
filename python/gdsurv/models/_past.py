"""The measurements so far, as a user's function receives them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gdsurv._typing import Floats, Integers


@dataclass(frozen=True, eq=False)
class Past:
    """The visits so far of n people, who have all made the same number of them.

    Each method summarises a person's measurements, skipping missing ones, and gives `default`
    where there are none. Results have shape (n,) for one marker, and otherwise (n, markers).

    Attributes
    ----------
    person : ndarray of shape (n,)
        Who they are, counted from 0: in a simulation their id, and in a table the order in
        which they first appear.
    times : ndarray of shape (n, visits)
        In increasing order, in the model's time unit.
    values : ndarray of shape (n, visits), or (n, visits, markers)
        In the markers' units; NaN where one is missing.
    """

    person: Integers
    times: Floats
    values: Floats

    def __len__(self) -> int:
        return len(self.person)

    def max(self, default: ArrayLike = 0.0) -> Floats:
        """Return the highest measurement."""
        return _or(np.fmax.reduce(self.values, axis=1, initial=np.nan), default)

    def min(self, default: ArrayLike = 0.0) -> Floats:
        """Return the lowest measurement."""
        return _or(np.fmin.reduce(self.values, axis=1, initial=np.nan), default)

    def mean(self, default: ArrayLike = 0.0) -> Floats:
        """Return the mean measurement."""
        count = (~np.isnan(self.values)).sum(axis=1)
        return _or(np.nansum(self.values, axis=1) / np.where(count, count, np.nan), default)

    def first(self, default: ArrayLike = 0.0) -> Floats:
        """Return the earliest measurement."""
        return _or(_leading(self.values), default)

    def last(self, default: ArrayLike = 0.0) -> Floats:
        """Return the latest measurement."""
        return _or(_leading(self.values[:, ::-1]), default)

    def _take(self, rows: Any) -> Past:
        return Past(self.person[rows], self.times[rows], self.values[rows])


def past_of(person: Integers, times: Floats, values: Floats) -> Past:
    """Wrap values of shape (n, visits, markers)."""
    return Past(person, times, values[:, :, 0] if values.shape[2] == 1 else values)


def _leading(values: Floats) -> Floats:
    measured = ~np.isnan(values)
    leading = np.where(measured & (measured.cumsum(axis=1) == 1), values, np.nan)
    return np.asarray(np.fmax.reduce(leading, axis=1, initial=np.nan))


def _or(values: Floats, default: ArrayLike) -> Floats:
    return np.where(np.isnan(values), np.asarray(default, dtype=float), values)
