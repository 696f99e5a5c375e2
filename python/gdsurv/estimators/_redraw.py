"""The bootstrap's data sets, each with its fit. They are objects so that joblib can send them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone

from gdsurv._typing import Floats, Integers, Table
from gdsurv.data._columns import Columns
from gdsurv.data._outcomes import Outcomes, structured
from gdsurv.data._sampling import Censoring, Sampling, individuals

Data = tuple[Table, NDArray[np.void], Floats]
"""X, y and the weights."""
Draw = Callable[[np.random.Generator], Data]
Exits = tuple[Integers, Floats]
"""Each row's code, which is 0 for censored, and time."""
Lives = Callable[[Table, Floats, Floats, np.random.Generator], Exits]


@dataclass(frozen=True, eq=False)
class Refitter:
    """Fits an estimator's like to each draw."""

    template: Any
    draw: Draw

    def __call__(self, random: np.random.Generator) -> Any:
        X, y, weight = self.draw(random)
        return clone(self.template).fit(X, y, weight)


@dataclass(frozen=True, eq=False)
class Reweighted:
    """Subjects drawn with replacement. A weight repeats them, so the table stays as it is."""

    X: Table
    y: NDArray[np.void]
    sampling: Sampling

    def __call__(self, random: np.random.Generator) -> Data:
        return self.X, self.y, self.sampling.redrawn(random)


class SimulatedRows:
    """The same rows and entries, with new exits from the fitted model."""

    def __init__(self, lives: Lives, X: Table, outcomes: Outcomes) -> None:
        if outcomes.lower is not None and (outcomes.lower < outcomes.time).any():
            raise ValueError(
                "Some events are known only to lie in an interval, and the data do not say when "
                "those people would have been seen had they lived. Use method='subject'."
            )
        table = Columns(np.empty((0, 0)) if X is None else X)
        rows, self._weight = individuals(outcomes.weight, 100.0 + 30 * len(table.names))
        self._lives, self._X = lives, table.take(rows) if table.names else None
        self._entry = np.zeros(len(rows)) if outcomes.entry is None else outcomes.entry[rows]
        self._censoring = Censoring(self._entry, outcomes.time[rows], outcomes.event[rows])

    def __call__(self, random: np.random.Generator) -> Data:
        code, time = self._lives(self._X, self._entry, self._censoring.draw(random), random)
        return self._X, structured(code, time, self._entry), self._weight


def by_quantiles(forecast: Any, entry: Floats, end: Floats, random: np.random.Generator) -> Exits:
    """Draw lives from a forecast that can invert its survival."""
    time = forecast.quantiles(random.random((len(entry), 1)), entry)[:, 0]
    return (time <= end).astype(np.int64), np.minimum(time, end)
