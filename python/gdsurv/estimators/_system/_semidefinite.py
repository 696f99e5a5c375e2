"""Coordinates for positive semi-definite matrices of which some entries are given.

A matrix is L L'. A free entry of the matrix makes that entry of L a coordinate, and a given
one is solved for. Where a diagonal entry is given, its row of L has a known length, and the
row's coordinates are angles. There is a matrix for each node of a trend; an entry at a later
node may be given as a multiple of the first node's, plus a constant.
"""

from __future__ import annotations

import numpy as np

from gdsurv._typing import Flags, Floats, Integers, Numbers

_TINY = 1e-150


class Semidefinite:
    """Every point gives valid matrices, or NaN if the given entries rule it out."""

    def __init__(self, owner: Integers, ratio: Floats, is_zero: Flags, leader: int) -> None:
        """Take arrays of shape (nodes, d, d).

        `owner` is each free entry's coordinate, and -1 for a given one, which is `ratio` times
        the first node's entry plus a constant; `is_zero` flags the constants that are zero.
        If nothing is given, the row `leader` goes first: a small first pivot stalls a search.
        """
        given, vanishes = owner < 0, (owner < 0) & (ratio == 0) & is_zero
        live = np.flatnonzero(~vanishes.all(axis=(0, 2)))
        # Rows that are given go first, where there is least to solve for and nothing to divide by.
        keys = (-given.sum(axis=(0, 2)), -np.diagonal(given, axis1=1, axis2=2).sum(axis=0))
        order = live[np.lexsort([key[live] for key in keys])]
        if not given.any():
            order = np.roll(order, -leader)
        self._rows, self._columns = order[:, None], order[None, :]
        self._all_given, self._all_ratio = given, ratio
        self._owner = owner[:, self._rows, self._columns]
        given, vanishes = self._owner < 0, vanishes[:, self._rows, self._columns]
        lower = np.tri(len(order), dtype=bool)
        is_same = (given & ((ratio == 1) & is_zero)[:, self._rows, self._columns]) | ~lower
        self._n_shared = np.cumprod(is_same.all(axis=2), axis=1).sum(axis=1)

        # Which entries of L can differ from zero, and which rows take more than coordinates.
        filled = lower & ~vanishes
        for node, i, j in np.argwhere(lower & vanishes):
            filled[node, i, j] = j < i and (filled[node, i, :j] & filled[node, j, :j]).any()
        self._filled = filled
        self._is_solved = (filled & given).any(axis=2)
        is_alone = ~np.tril(filled, -1).any(axis=(0, 1))
        diagonal = np.diagonal(self._owner, axis1=1, axis2=2)
        self.folds: Integers = diagonal[(diagonal >= 0) & is_alone]
        """Coordinates that enter only as their square."""
        self.roots: Integers = diagonal[(diagonal >= 0) & ~np.tril(filled, -1).any(axis=2)]
        """Coordinates whose square is a diagonal entry."""

    def matrices(self, x: Numbers, constants: Numbers) -> Numbers:
        """Map coordinates (points, all) and constants (points, nodes, d, d) to such matrices."""
        result = np.zeros((len(x), *self._all_given.shape), dtype=x.dtype)
        factors = np.where(self._filled & (self._owner >= 0), x[:, self._owner], 0.0)
        for node, given in enumerate(self._all_given):
            values = constants[:, node] + self._all_ratio[node] * result[:, 0]
            if given.all() and not self._all_ratio[node].any() and node == len(self._all_given) - 1:
                result[:, node] = values
                continue
            factor, shared = factors[:, node], self._n_shared[node]
            factor[:, :shared] = factors[:, 0, :shared]
            for i in np.flatnonzero(self._is_solved[node, shared:]) + shared:
                self._solve_row(factor, node, i, values[:, self._rows[i, 0], self._columns[0]])
            result[:, node, self._rows, self._columns] = factor @ np.swapaxes(factor, 1, 2)
            if given.any():
                # Adding the zero keeps any NaN.
                result[:, node] = np.where(given, values + 0 * result[:, node], result[:, node])
        return result

    def _solve_row(self, factor: Numbers, node: int, i: int, values: Numbers) -> None:
        given, row = self._owner[node, i] < 0, factor[:, i]
        left = values[:, i]
        for j in np.flatnonzero(self._filled[node, i, :i]):
            if given[j]:
                gap = values[:, j] - (row[:, :j] * factor[:, j, :j]).sum(axis=1)
                pivot = factor[:, j, j]
                is_rounding = (pivot.real == 0) & (abs(gap) <= 1e-7 * abs(values[:, j]))
                row[:, j] = np.where(is_rounding, 0.0, gap / (pivot + _TINY))
            elif given[i]:
                row[:, j] = _root(left, values[:, i]) * np.sin(row[:, j])
            left = left - row[:, j] * row[:, j]
        if given[i]:
            row[:, i] = _root(left, values[:, i])

    def place(self, x: Floats, targets: Floats, constants: Floats, ridge: float) -> None:
        """Set these coordinates in `x` so as to come near `targets`, of shape (nodes, d, d)."""
        d = len(self._rows)
        for node, owner in enumerate(self._owner):
            first = self.matrices(x[None], constants[None])[0, 0] if node else targets[0]
            values = constants[node] + self._all_ratio[node] * first
            target = np.where(self._all_given[node], values, targets[node])[
                self._rows, self._columns
            ]
            factor = np.zeros((d, d))
            for i, j in np.argwhere(self._filled[node]):
                gap = target[i, j] - factor[i, :j] @ factor[j, :j]
                if i == j:
                    factor[i, i] = np.sqrt(max(gap, 0.0) + ridge * (owner[i, i] >= 0))
                elif factor[j, j] > 0:
                    factor[i, j] = gap / factor[j, j]
                coordinate = factor[i, j]
                if i != j and owner[i, j] >= 0:
                    # A row longer than its diagonal allows comes from a pivot near zero.
                    left = np.sqrt(max(target[i, i] - factor[i, :j] @ factor[i, :j], _TINY))
                    sine = np.clip(factor[i, j] / left, ridge - 1, 1 - ridge)
                    factor[i, j] = left * sine
                    coordinate = np.arcsin(sine) if owner[i, i] < 0 else factor[i, j]
                if owner[i, j] >= 0:
                    x[owner[i, j]] = coordinate


def _root(square: Numbers, whole: Numbers) -> Numbers:
    """Return the root of what is left of `whole`: 0 within rounding, and NaN below that."""
    slack = 1e-12 * abs(whole)
    root = np.sqrt(np.where(square.real > slack, square, 0.0))
    return np.where(square.real < -1e4 * slack, np.nan, root)
