"""A user's names for whole parameters and single entries, resolved to the flat vector."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gdsurv._typing import Integers
from gdsurv.data._columns import as_array
from gdsurv.data._messages import first_few
from gdsurv.estimators._system._structure import SYMMETRIC, Block, Structure
from gdsurv.models._validity import refuse_asymmetric


class Requests:
    """A name without its stratum, cause or knot stands for all of them; the narrowest wins."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._labels = {name: i for i, name in enumerate(structure.names) if structure.reported[i]}
        self._blocks: dict[str, list[Block]] = defaultdict(list)
        for block in structure.blocks:
            if structure.is_reported(block.family):
                knots = {block.suffix, ""} if block.suffix.startswith("@") else {block.suffix}
                for stratum, cause, suffix in itertools.product(
                    {block.stratum, ""}, {block.cause, ""}, knots
                ):
                    self._blocks[f"{stratum}{cause}{block.family}{suffix}"].append(block)

    def values(self, mapping: Any, argument: str) -> dict[str, float | None]:
        """Read `fixed` or `start` by entry. NaN in an array leaves an entry out; None frees it."""
        names, result = self._structure.names, dict[str, float | None]()
        for name, value, family, indices in self._resolve(mapping, argument):
            for index in indices:
                if value is None:
                    result |= {names[i]: None for i in index[index >= 0]}
                    continue
                label = f"{argument}[{name!r}]"
                shared = index.ndim == 1 and np.isscalar(value) and not isinstance(value, str)
                numbers = as_array(
                    [value] * len(index) if shared else value,
                    label,
                    index.shape,
                    allow_nan=not np.isscalar(value),
                )
                if family in SYMMETRIC and index.ndim == 2:
                    refuse_asymmetric(numbers, label)
                if np.nan_to_num(numbers[index < 0]).any():
                    raise ValueError(
                        f"{label} must be lower triangular. Only b @ b.T matters, so give the "
                        "Cholesky factor of that."
                    )
                given = (index >= 0) & ~np.isnan(numbers)
                result |= {
                    names[i]: v for i, v in zip(index[given], numbers[given].tolist(), strict=True)
                }
        return result

    def ranges(self, mapping: Any) -> tuple[dict[str, Any], set[str]]:
        """Read `bounds` by entry, and say which entries were bounded only as part of an array."""
        pairs, in_arrays = dict[str, Any](), set[str]()
        for _, pair, _, indices in self._resolve(mapping, "bounds"):
            for index in indices:
                names = [self._structure.names[i] for i in index[index >= 0]]
                pairs |= dict.fromkeys(names, pair)
                in_arrays = (
                    in_arrays.union(names) if index.size > 1 else in_arrays.difference(names)
                )
        return pairs, in_arrays

    def entry(self, name: str) -> str:
        """Return the summary's name for one entry."""
        found = self._find(name)[1]
        if len(found) == 1 and found[0].size == 1 and found[0].item() >= 0:
            return self._structure.names[found[0].item()]
        if found:
            entries = [
                self._structure.names[i] for index in found for i in np.unique(index[index >= 0])
            ]
            raise ValueError(f"{name!r} is not one number. Choose from {first_few(entries, 30)}.")
        return name

    def _resolve(
        self, mapping: Any, argument: str
    ) -> Iterator[tuple[str, Any, str, list[Integers]]]:
        if mapping is None:
            return
        if not isinstance(mapping, Mapping):
            raise ValueError(f"{argument} must map parameter names to values, not be {mapping!r}.")
        found = {name: self._find(name) for name in mapping}
        if unknown := [name for name in mapping if not found[name][1]]:
            keys = list(self._structure.params(np.zeros(len(self._structure.names))))
            effects = np.array(self._structure.names)[self._structure.members("coef")].tolist()
            raise ValueError(
                f"{argument} names {first_few(unknown)}, which this model does not have. Choose "
                f"from {first_few(keys + effects, 40)}, or name one entry, as in 'a1[0,1]'."
            )
        for name in sorted(found, key=lambda name: -sum(index.size for index in found[name][1])):
            yield name, mapping[name], *found[name]

    def _find(self, name: Any) -> tuple[str, list[Integers]]:
        """Return a name's family, and its positions in each block that it reaches."""
        if not isinstance(name, str):
            return "", []
        if name in self._labels:
            return "", [np.array(self._labels[name])]
        if name in self._blocks:
            return self._blocks[name][0].family, [block.index for block in self._blocks[name]]
        for key, blocks in self._blocks.items():
            if name.startswith(f"{key}[") and name.endswith("]"):
                entry = self._entry(blocks[0].family, name[len(key) + 1 : -1])
                if entry is not None:
                    return "", [np.array(block.index[entry]) for block in blocks]
        entry = self._entry("coef", name) if name in self._structure.covariates else None
        return "", [] if entry is None else [np.array(b.index[entry]) for b in self._blocks["coef"]]

    def _entry(self, family: str, text: str) -> tuple[int, ...] | None:
        """Read the inside of brackets: names or positions."""
        axes = self._structure.axes(family)
        for by_name in (True, False):
            for entry in np.ndindex(*map(len, axes)):
                parts = [a[i] if by_name else str(i) for a, i in zip(axes, entry, strict=True)]
                short = parts[:1] if len(axes) == 2 and len(axes[1]) == 1 else parts
                if text in (",".join(parts), ", ".join(parts), ",".join(short)):
                    return entry
        return None
