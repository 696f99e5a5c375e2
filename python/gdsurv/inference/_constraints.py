"""A user's `fixed`, `bounds` and `start`, checked against the parameters that exist."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gdsurv._typing import Flags, Floats
from gdsurv.data._columns import as_number
from gdsurv.data._messages import first_few


@dataclass(frozen=True)
class Constraints:
    """The range of each parameter, in the user's units; a fixed one's is a single value."""

    names: tuple[str, ...]
    lower: Floats
    upper: Floats
    start: dict[str, float]
    least: Floats
    """The lower bounds that the model itself sets."""
    ridge: dict[str, float] = field(default_factory=dict)
    """The strength of the penalty on each effect that has one."""

    @property
    def fixed(self) -> Flags:
        """Which parameters are fixed."""
        return np.asarray(self.lower == self.upper)

    @property
    def has_bounds(self) -> bool:
        """Whether the user has narrowed the range of any free parameter."""
        ranges = zip(self.least.tolist(), self.lower.tolist(), self.upper.tolist(), strict=True)
        return any(low < high and (low > least or high < np.inf) for least, low, high in ranges)

    @property
    def strengths(self) -> Floats:
        """The ridge's on each parameter."""
        return np.array([self.ridge.get(name, 0.0) for name in self.names])

    @property
    def left_to_data(self) -> Flags:
        """Which parameters are neither fixed nor penalised, so that the data must settle them."""
        return np.asarray(~self.fixed & (self.strengths == 0)) if self.ridge else ~self.fixed

    def __add__(self, other: Constraints) -> Constraints:
        lower, upper, least = (
            np.append(getattr(self, name), getattr(other, name))
            for name in ("lower", "upper", "least")
        )
        start, ridge = self.start | other.start, self.ridge | other.ridge
        return Constraints(self.names + other.names, lower, upper, start, least, ridge)

    def split(self, n: int) -> tuple[Constraints, Constraints]:
        """Return those of the first n parameters, and the rest."""

        def part(at: slice) -> Constraints:
            start = {name: value for name, value in self.start.items() if name in self.names[at]}
            return Constraints(
                self.names[at], self.lower[at], self.upper[at], start, self.least[at], self.ridge
            )

        return part(slice(n)), part(slice(n, None))

    def range_of(self, name: str) -> tuple[float, float]:
        """Return a parameter's bounds."""
        index = self.names.index(name)
        return self.lower.item(index), self.upper.item(index)

    def value_of(self, name: str) -> float | None:
        """Return a parameter's fixed value, or None if it is free."""
        low, high = self.range_of(name)
        return low if low == high else None

    def point(self, wanted: Mapping[str, float], otherwise: Floats) -> Floats:
        """Return each parameter's value: the `wanted` one, or the fixed one, or `otherwise`."""
        rest = np.where(self.fixed, self.lower, otherwise).tolist()
        return np.array([wanted.get(*pair) for pair in zip(self.names, rest, strict=True)])

    def within(self, name: str, low: float, high: float) -> Constraints:
        """Return a copy with one range replaced."""
        lower, upper, index = self.lower.copy(), self.upper.copy(), self.names.index(name)
        lower[index], upper[index] = low, high
        return Constraints(self.names, lower, upper, self.start, self.least, self.ridge)

    def without_bounds(self, *freed: str) -> Constraints:
        """Return a copy that keeps only the fixed values, other than those `freed`."""
        kept = self.fixed & ~among(self.names, freed)
        lower, upper = np.where(kept, self.lower, self.least), np.where(kept, self.upper, np.inf)
        return replace(self, lower=lower, upper=upper)

    def holding(self, name: str, value: float) -> Constraints:
        """Return a copy with one more parameter fixed."""
        return self.within(name, value, value)


def among(items: Iterable[Any], chosen: Iterable[Any]) -> Flags:
    """Flag the items that are chosen; on a few parameters, ten times faster than `np.isin`."""
    wanted = set(chosen)
    return np.array([item in wanted for item in items], dtype=bool)


def read_constraints(
    names: tuple[str, ...], non_negative: Collection[str], fixed: Any, bounds: Any, start: Any
) -> Constraints:
    """Validate the three mappings. Each may be None."""
    lower = [0.0 if name in non_negative else -np.inf for name in names]
    least, upper = np.array(lower), [np.inf] * len(names)

    def inside(name: str, value: Any, argument: str) -> float:
        number, index = as_number(value, f"{argument}[{name!r}]"), names.index(name)
        if not lower[index] <= number <= upper[index]:
            raise ValueError(
                f"{argument}[{name!r}] is {number:g}, but {name} must lie between "
                f"{lower[index]:g} and {upper[index]:g}."
            )
        return number

    for name, pair in _items(bounds, "bounds", names):
        index = names.index(name)
        low, high = _read_pair(pair, name)
        lower[index], upper[index] = max(low, lower[index]), high
        if high < lower[index]:
            raise ValueError(
                f"bounds[{name!r}] is {pair!r}, which leaves {name} no possible value."
            )
    held = {name: inside(name, value, "fixed") for name, value in _items(fixed, "fixed", names)}
    starts = {
        name: inside(name, value, "start")
        for name, value in _items(start, "start", names)
        if name not in held
    }
    for name, value in held.items():
        lower[names.index(name)] = upper[names.index(name)] = value
    return Constraints(names, np.array(lower), np.array(upper), starts, least)


def _items(mapping: Any, argument: str, names: tuple[str, ...]) -> list[tuple[str, Any]]:
    if mapping is None:
        return []
    if not isinstance(mapping, Mapping):
        raise ValueError(f"{argument} must map parameter names to values, not be {mapping!r}.")
    if unknown := [name for name in mapping if name not in names]:
        raise ValueError(
            f"{argument} names {first_few(unknown)}, which this model does not have. "
            f"Choose from {first_few(names, 30)}."
        )
    return list(mapping.items())


def _read_pair(pair: Any, name: str) -> tuple[float, float]:
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise ValueError(f"bounds[{name!r}] must be (lower, upper), with None for no limit.")
    low, high = (
        limit if end is None or end == limit else as_number(end, f"bounds[{name!r}]")
        for end, limit in zip(pair, (-np.inf, np.inf), strict=True)
    )
    return low, high
