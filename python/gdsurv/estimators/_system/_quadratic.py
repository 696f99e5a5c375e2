"""Recognising that a function is quadratic, after which it and its slopes cost a few operations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gdsurv._typing import Floats, Integers, Numbers
from gdsurv.inference._problem import COMPLEX_STEP, with_jacobian

_ROUNDING = 1e-13
_VALUES_AT_ONCE = 200_000


@dataclass(frozen=True, eq=False)
class Quadratic:
    """Each term adds ``factor * z[first] * z[second]`` to its `output`, where z is (x, 1)."""

    output: Integers
    first: Integers
    second: Integers
    factor: Floats
    n_outputs: int

    @classmethod
    def matching(cls, function: Callable[[Numbers], Numbers], n: int) -> Quadratic | None:
        """Return None unless `function`, of the kind that `with_jacobian` takes, is one."""
        probe = 0.6 + 0.3 * np.sin(np.arange(n) ** 2)
        constant, linear = with_jacobian(function, np.zeros(n))
        value, slopes = with_jacobian(function, probe)
        size = np.abs(constant) + np.abs(slopes).sum(axis=1)
        if not np.isfinite(size + linear.sum(axis=1)).all():
            return None
        rounding = _ROUNDING * size[:, None]

        def terms(factors: Floats, first: Integers, second: Integers) -> list[Numbers]:
            output, at = np.nonzero(np.abs(factors) > rounding / 100)
            return [output, first[at], second[at], factors[output, at]]

        found = [terms(np.column_stack([linear, constant]), np.arange(n + 1), np.full(n + 1, n))]
        # Two coordinates can be multiplied only in an output whose slopes by both vary.
        varies = (np.abs(slopes - linear) > rounding).astype(float)
        pairs, identity = np.argwhere(np.triu(varies.T @ varies)), np.eye(n)
        width = max(_VALUES_AT_ONCE // len(value), n + 1)
        for start in range(0, len(pairs), width):
            i, j = pairs[start : start + width].T
            moved = function(identity[:, j] + 1j * COMPLEX_STEP * identity[:, i]).imag
            found.append(terms((moved / COMPLEX_STEP - linear[:, i]) / (1 + (i == j)), i, j))
        output, first, second, factor = map(np.concatenate, zip(*found, strict=True))
        quadratic = cls(output, first, second, factor, len(value))
        misses = np.column_stack([quadratic(probe) - value, quadratic.jacobian(probe) - slopes])
        return quadratic if (np.abs(misses) <= 10 * rounding).all() else None

    def __call__(self, x: Floats) -> Floats:
        z = np.append(x, 1.0)
        products = self.factor * z[self.first] * z[self.second]
        return np.asarray(np.bincount(self.output, products, self.n_outputs), dtype=float)

    def jacobian(self, x: Floats) -> Floats:
        """Return the slopes, of shape (outputs, coordinates)."""
        z, slopes = np.append(x, 1.0), np.zeros((self.n_outputs, len(x) + 1))
        np.add.at(slopes, (self.output, self.first), self.factor * z[self.second])
        np.add.at(slopes, (self.output, self.second), self.factor * z[self.first])
        return slopes[:, :-1]

    def pull_back(self, x: Floats, gradient: Floats) -> Floats:
        """Turn a gradient by the outputs into one by the coordinates."""
        z, shares = np.append(x, 1.0), self.factor * gradient[self.output]
        by_first = np.bincount(self.first, shares * z[self.second], len(z))
        return np.asarray(by_first + np.bincount(self.second, shares * z[self.first], len(z)))[:-1]
