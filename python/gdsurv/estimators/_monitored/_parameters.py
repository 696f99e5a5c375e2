"""The flat list of parameters, users' names for them, and the convention that pins Y."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gdsurv._typing import Flags, Floats, Integers, Numbers
from gdsurv.data._columns import as_array, as_count
from gdsurv.data._messages import first_few
from gdsurv.inference._constraints import Constraints, read_constraints
from gdsurv.models._dynamics import HAZARD
from gdsurv.models._monitored._coefficients import AXES, Coefficients, Values, shape_of
from gdsurv.models._validity import refuse_asymmetric

_SYMMETRIC, _TRIANGULAR = ("mu2", "gamma0"), ("b1", "B")
_MOST_DIMENSIONS = 16


class Parameters:
    """Of k variables and p signals. `index` places each array's entries; -1 is always zero."""

    def __init__(self, hidden: Any, p: int) -> None:
        self.k, self.p = as_count(hidden, "hidden"), p
        if self.k + p > _MOST_DIMENSIONS:
            raise ValueError(
                f"A fit takes at most {_MOST_DIMENSIONS} variables and signals in all, but has "
                f"hidden={self.k} and {p} signals. Use fewer."
            )
        self.index: dict[str, Integers] = {}
        names: list[str] = []
        for family in AXES:
            index = self.index[family] = np.full(shape_of(family, self.k, p), -1)
            for entry in np.ndindex(index.shape):
                if family not in _SYMMETRIC + _TRIANGULAR or entry[0] >= entry[1]:
                    index[entry] = len(names)
                    if family in _SYMMETRIC:
                        index[entry[::-1]] = len(names)
                    names.append(_label(family, entry) if index.size > 1 else family)
        self.names: tuple[str, ...] = tuple(names)
        b1 = self.index["b1"][p - 1 :, p - 1 :]
        self.shared = self.members("b2")
        """Noise that two things share: b2 and, with more variables than signals, some of b1."""
        self.shared[b1[np.tril_indices(len(b1), -1)]] = True

    def members(self, *families: str) -> Flags:
        """Flag the entries of some arrays."""
        entries = np.concatenate([self.index[family].ravel() for family in families])
        return np.isin(np.arange(len(self.names)), entries)

    def arrays(self, flat: Numbers) -> Values:
        """Turn (points, parameters) into arrays whose first axis is the points."""
        return {name: np.where(at < 0, 0.0, flat[:, at]) for name, at in self.index.items()}

    def flat(self, values: Values) -> Numbers:
        """Undo `arrays`."""
        dtype = np.result_type(*values.values())
        flat = np.zeros((len(values["a0"]), len(self.names) + 1), dtype=dtype)
        for name, at in self.index.items():
            flat[:, at] = values[name]
        return flat[:, :-1]

    def entry(self, name: str) -> str:
        """Return the summary's name for one entry."""
        if (found := self._find(name)) is None:
            return name
        entries: list[str] = [self.names[i] for i in np.unique(found[found >= 0])]
        if len(entries) > 1:
            raise ValueError(f"{name!r} is not one number. Choose from {first_few(entries, 30)}.")
        return entries[0]

    def constraints(self, fixed: Any, bounds: Any, start: Any) -> Constraints:
        """Read an estimator's settings, on top of the convention."""
        held = self._convention() | self._values(fixed, "fixed")
        ranges = {
            self.names[i]: pair
            for _, pair, index in self._resolve(bounds, "bounds")
            for i in index[index >= 0]
        }
        diagonals = [np.diag(self.index[family]) for family in _SYMMETRIC + _TRIANGULAR]
        non_negative = [self.names[i] for i in np.concatenate([[self.index["mu0"]], *diagonals])]
        fixed, start = (
            {name: value for name, value in values.items() if value is not None}
            for values in (held, self._values(start, "start"))
        )
        return read_constraints(self.names, non_negative, fixed, ranges, start)

    def refuse_impossible(self, constraints: Constraints) -> None:
        """Refuse fixed values that are no model, as far as whole arrays are fixed."""
        given = self.arrays(np.where(constraints.fixed, constraints.lower, np.nan)[None])
        values = {name: np.nan_to_num(given[name][0]) for name in AXES}
        for group in (HAZARD, ("gamma0",)):
            if any(np.isnan(given[name]).any() for name in group):
                values |= {name: 0 * values[name] for name in group}
        values["B"] = np.diag(np.nan_to_num(np.diag(given["B"][0]), nan=1.0))
        Coefficients.read(values)

    def _convention(self) -> dict[str, float | None]:
        """Variable i is the drift of signal i or, past the signals, that of variable i - p."""
        held: dict[str, float | None] = {}
        for i in range(self.k):
            level, slope, row = ("A0", "A1", i) if i < self.p else ("a0", "a1", i - self.p)
            held[self.names[self.index[level][row]]] = 0.0
            held |= {self.names[at]: float(j == i) for j, at in enumerate(self.index[slope][row])}
        return held

    def _values(self, mapping: Any, argument: str) -> dict[str, float | None]:
        """Read `fixed` or `start` by entry. NaN in an array leaves an entry out; None frees it."""
        result: dict[str, float | None] = {}
        for name, value, index in self._resolve(mapping, argument):
            if value is None:
                result |= {self.names[i]: None for i in index[index >= 0]}
                continue
            label = f"{argument}[{name!r}]"
            numbers: Floats = as_array(value, label, index.shape, allow_nan=not np.isscalar(value))
            if name in _SYMMETRIC:
                refuse_asymmetric(numbers, label)
            if np.nan_to_num(numbers[index < 0]).any():
                raise ValueError(
                    f"{label} must be lower triangular: give the Cholesky factor of "
                    f"{name} @ {name}.T."
                )
            given = (index >= 0) & ~np.isnan(numbers)
            result |= {self.names[i]: v for i, v in zip(index[given], numbers[given], strict=True)}
        return result

    def _resolve(self, mapping: Any, argument: str) -> Iterator[tuple[str, Any, Integers]]:
        """Yield whole arrays before single entries, so that the narrower name wins."""
        if mapping is None:
            return
        if not isinstance(mapping, Mapping):
            raise ValueError(f"{argument} must map parameter names to values, not be {mapping!r}.")
        found = {name: at for name in mapping if (at := self._find(name)) is not None}
        if unknown := [name for name in mapping if name not in found]:
            raise ValueError(
                f"{argument} names {first_few(unknown)}, which this model does not have. Choose "
                f"from {first_few(list(AXES), 30)}, or name one entry, as in 'a1[0,1]'."
            )
        for name in sorted(found, key=lambda name: name not in AXES):
            yield name, mapping[name], found[name]

    def _find(self, name: Any) -> Integers | None:
        text = str(name).replace(" ", "")
        family = text.partition("[")[0]
        if (index := self.index.get(family)) is None or text == family:
            return index
        entries = (e for e in np.ndindex(index.shape) if _label(family, e) == text)
        return next((np.array(index[entry]) for entry in entries if index[entry] >= 0), None)


def _label(family: str, entry: tuple[int, ...]) -> str:
    return f"{family}[{','.join(map(str, entry))}]"
