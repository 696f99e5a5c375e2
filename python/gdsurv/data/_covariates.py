"""Covariate columns as a numeric matrix, with text and categories encoded."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gdsurv._memory import ON_DASK, check_fits
from gdsurv._typing import Flags, Floats, Integers
from gdsurv.data._blocks import copy_into, rowwise, taken
from gdsurv.data._columns import Columns, as_numbers
from gdsurv.data._messages import first_few, refuse_rows

MOST_LEVELS = 500
_MOST_COVARIATES = 5000


@dataclass(frozen=True)
class Feature:
    """One column of the user's table. The first of any `levels` is the reference."""

    column: Hashable
    label: str
    levels: tuple[Any, ...] | None

    @classmethod
    def numeric(cls, column: Hashable) -> Feature:
        """Describe a column of numbers; one known only by position is called x0, x1, ..."""
        return cls(column, f"x{column}" if isinstance(column, int) else str(column), None)

    @classmethod
    def grouping(cls, table: Columns, column: Hashable) -> Feature:
        """Describe a column whose every value is a category, even if it is a number."""
        feature, series = cls.numeric(column), table[column]
        return replace(feature, levels=_levels(series.astype("category"), feature.label))

    @property
    def names(self) -> list[str]:
        """The names of the matrix columns that it becomes."""
        if self.levels is None:
            return [self.label]
        return [f"{self.label}={level}" for level in self.levels[1:]]

    def encode(self, series: pd.Series[Any]) -> Floats | Flags:
        """Return its columns of the matrix."""
        if self.levels is None:
            return as_numbers(series, f"Column {self.label!r}")[:, None]
        others = np.arange(1, len(self.levels))
        return rowwise(lambda codes: codes[:, None] == others, self.codes(series))

    def codes(self, series: pd.Series[Any]) -> Integers:
        """Return the position of each row's category among the levels."""
        name, levels = f"Column {self.label!r}", self.levels or ()
        place, found = pd.factorize(series)
        refuse_rows(place < 0, f"{name} is missing", "Fill in or remove those rows.")
        codes = pd.Index(levels, dtype=object).get_indexer(pd.Index(found, dtype=object))
        # A saved model holds categories such as intervals as text, and so may a file.
        texts = {level: code for code, level in enumerate(levels) if isinstance(level, str)}
        codes[codes < 0] = [texts.get(str(value), -1) for value in found[codes < 0]]
        if (codes < 0).any():
            refuse_rows(
                codes[place] < 0,
                f"{name} has a category not seen in fit ({first_few(found[codes < 0].tolist())})",
                f"Use one of {first_few(levels, 20)}.",
            )
        return taken(codes.astype(np.int64), place)


@dataclass(frozen=True)
class Encoder:
    """How a table's columns became covariates in `fit`, to be repeated on new rows."""

    features: tuple[Feature, ...]

    @classmethod
    def learn(
        cls, table: Columns, columns: Sequence[Hashable], *, allow_constant: bool = False
    ) -> Encoder:
        """Decide from `table` which of `columns` are numbers and which are categories."""
        features = (
            replace(f, levels=_levels(table[f.column], f.label, allow_constant))
            for f in map(Feature.numeric, columns)
        )
        encoder = cls(tuple(features))
        n = len(encoder.names)
        remedy = "Select fewer columns, or merge their categories."
        if n > _MOST_COVARIATES:
            raise ValueError(
                f"There are {n:,} covariates, counting one for each category, more than the limit "
                f"of {_MOST_COVARIATES:,}. {remedy}"
            )
        check_fits(100.0 * n**2, f"A fit of {n:,} covariates", remedy)
        repeated = [name for name, count in Counter(encoder.names).items() if count > 1]
        if repeated:
            raise ValueError(f"Covariate {first_few(repeated)} appears twice. Keep one of each.")
        return encoder

    @property
    def names(self) -> list[str]:
        """The names of the matrix's columns."""
        return [name for feature in self.features for name in feature.names]

    def encode(self, table: Columns, *, by_position: bool = False) -> Floats:
        """Return the matrix, of shape (rows, covariates)."""
        columns = table.names if by_position else [feature.column for feature in self.features]
        n_rows, n = table.n_rows, len(self.names)
        # Fits and predictions also keep a standardised and a packed copy.
        check_fits(24.0 * n_rows * n, f"{n_rows:,} rows of {n:,} covariates", ON_DASK)
        matrix, stop = np.empty((n_rows, n), order="F"), 0
        for feature, column in zip(self.features, columns, strict=True):
            own = slice(stop, stop := stop + len(feature.names))
            copy_into(matrix[:, own], feature.encode(table[column]))
        return matrix


def _levels(
    series: pd.Series[Any], label: str, allow_constant: bool = False
) -> tuple[Any, ...] | None:
    """Return the categories present, reference first, or None for a numeric column."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = series.cat.remove_unused_categories().cat.categories.tolist()
    elif series.dtype.kind in "biufmMc":
        return None
    else:
        levels = series.dropna().unique().tolist()
        if not any(isinstance(level, str) for level in levels):
            return None
        readable = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna()
        # One stray word must not turn a measured quantity into dozens of categories.
        if readable.sum() > max(10, len(levels) / 2):
            return None
        levels.sort(key=str)
    if len(levels) == 1 and series.notna().all() and not allow_constant:
        raise ValueError(f"Column {label!r} is constant ({levels[0]!r}). Remove it.")
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"Column {label!r} has {len(levels):,} categories, more than the limit of "
            f"{MOST_LEVELS}. Remove it if it is an id, or merge its categories."
        )
    return tuple(levels)
