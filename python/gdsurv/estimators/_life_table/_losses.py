"""How far a curve's deaths are from a table's, as log-likelihoods."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import special

from gdsurv._typing import Floats


@dataclass(frozen=True, eq=False)
class Counts:
    """Poisson counts, which are multinomial if the expected ones always have the same sum."""

    observed: Floats
    best: float
    """The log-likelihood if every count were as expected."""

    @classmethod
    def of(cls, observed: Floats, *, has_fixed_total: bool) -> Counts:
        """Include all constants."""

        def saturated(counts: Floats) -> float:
            return float(
                (special.xlogy(counts, counts) - counts - special.gammaln(counts + 1)).sum()
            )

        return cls(observed, saturated(observed) - has_fixed_total * saturated(observed.sum()))

    @property
    def size(self) -> float:
        """About the curvature along a parameter's logarithm."""
        return float(self.observed.sum())

    def value(self, expected: Floats) -> float:
        """Return the log-likelihood."""
        return self.best - float(special.kl_div(self.observed, expected).sum())

    def slope(self, expected: Floats) -> Floats:
        """Return the derivatives by the logarithm of each expected count."""
        return self.observed - expected

    def curvature(self, expected: Floats) -> Floats:
        """Return minus the second ones."""
        return expected

    def best_scale(self, shares: Floats) -> float:
        """Return the factor that fits best."""
        return float(self.observed.sum() / shares.sum())


@dataclass(frozen=True, eq=False)
class Squares:
    """Normal errors of one variance."""

    observed: Floats
    variance: float
    best: float = 0.0

    @classmethod
    def of(cls, observed: Floats) -> Squares:
        """Guess at the variance."""
        return cls(observed, float(observed.max() / 100) ** 2)

    def settled(self, expected: Floats, n_free: int) -> Squares:
        """Take the variance from the residuals at the optimum, and the height from its own."""
        n, total = len(expected), float(((self.observed - expected) ** 2).sum())
        # A perfect fit has no maximum, and its residuals are rounding.
        floored = max(total, n * float(1e-7 * self.observed.max()) ** 2)
        variance, height = floored / (n - n_free), -n / 2 * (np.log(2 * np.pi * floored / n) + 1)
        return replace(self, variance=variance, best=height + total / variance / 2)

    @property
    def size(self) -> float:
        """As `Counts.size`."""
        return float(self.observed @ self.observed / self.variance)

    def value(self, expected: Floats) -> float:
        """As `Counts.value`."""
        return self.best - float(((self.observed - expected) ** 2).sum() / self.variance / 2)

    def slope(self, expected: Floats) -> Floats:
        """As `Counts.slope`."""
        return (self.observed - expected) * expected / self.variance

    def curvature(self, expected: Floats) -> Floats:
        """As `Counts.curvature`."""
        return (2 * expected - self.observed) * expected / self.variance

    def best_scale(self, shares: Floats) -> float:
        """As `Counts.best_scale`."""
        return float(self.observed @ shares / (shares @ shares))


Loss: TypeAlias = Counts | Squares
