"""A life table's deaths, drawn again from a fitted curve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from gdsurv._typing import Floats
from gdsurv.estimators._life_table._problem import Target


@dataclass(frozen=True, eq=False)
class TableRefitter:
    """Draws by the law that the loss assumes, and fits the estimator's like."""

    template: Any
    target: Target
    expected: Floats
    n_free: int

    def __call__(self, random: np.random.Generator) -> Any:
        cells, expected = self.target.cells, self.expected
        if self.template.loss == "poisson":
            cells = replace(cells, observed=random.poisson(expected).astype(float))
        elif self.template.loss == "least_squares":
            variance = ((cells.observed - expected) ** 2).sum() / (len(cells) - self.n_free)
            cells = replace(cells, observed=random.normal(expected, np.sqrt(variance)))
        else:
            total = self.target.observed.sum()
            means = np.append(
                expected, max(total - expected.sum(), 0.0) * self.target.has_survivors
            )
            counts = random.multinomial(max(round(total), 1), means / means.sum())
            deaths, left = np.split(counts * total / counts.sum(), [-1])
            survivors = float(left[0]) if self.target.has_survivors else cells.survivors
            cells = replace(cells, observed=deaths, dx=deaths, survivors=survivors)
        return clone(self.template).fit(cells)
