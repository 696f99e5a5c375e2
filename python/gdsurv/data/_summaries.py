"""Covariates built from a marker's own past, such as its running maximum."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gdsurv._typing import Floats, Integers
from gdsurv.data._columns import Columns, as_list, as_numbers
from gdsurv.data._messages import first_few

_SYNTAX = re.compile(r"(max|min|mean|first|last)\((.+)\)")


def is_summary(name: Hashable, columns: Sequence[Hashable]) -> bool:
    """Say whether a covariate's name asks for a summary; a column of that name comes first."""
    return isinstance(name, str) and name not in columns and bool(_SYNTAX.fullmatch(name))


@dataclass(frozen=True)
class Summary:
    """A statistic of one marker's measurements so far."""

    label: str
    statistic: str
    marker: int
    default: float
    """Its value until the first measurement: the marker's mean in the fitted data."""

    @classmethod
    def named(cls, label: str, markers: Any, default: float = 0.0) -> Summary:
        """Read a name such as ``max(bili)``."""
        statistic, name = _SYNTAX.findall(label)[0]
        names = list(map(str, as_list(markers)))
        if name not in names:
            raise ValueError(
                f"Covariate {label!r} summarises {name!r}, which is not one of the markers "
                f"{first_few(names, 20)}."
            )
        return cls(label, statistic, names.index(name), default)

    @classmethod
    def learn(
        cls, label: str, table: Columns, markers: Sequence[Hashable], weight: Floats
    ) -> Summary:
        """Also find the default."""
        name = markers[cls.named(label, markers).marker]
        value = as_numbers(table[name], f"Column {name!r}", allow_missing=True)
        measured = ~np.isnan(value)
        # Sorted, so that the order of the rows cannot change the rounding.
        total, count = (np.sort(part[measured]).sum() for part in (weight * value, weight))
        return cls.named(label, markers, float(total / count) if count else 0.0)

    def running(self, subject: Integers, values: Floats) -> Floats:
        """Return its value just after each row; rows are sorted by subject and time."""
        value = pd.Series(values[:, self.marker])
        groups, count = value.groupby(subject), value.notna().groupby(subject).cumsum()
        statistics: dict[str, Callable[[], Any]] = {
            "max": groups.cummax,
            "min": groups.cummin,
            "mean": lambda: groups.cumsum() / count,
            "first": lambda: value.where(count == 1),
            "last": lambda: value,
        }
        held = statistics[self.statistic]().groupby(subject).ffill().fillna(self.default)
        return np.asarray(held, dtype=np.float64)
