"""The points of a study's grid, and the seed of each replicate there."""

from __future__ import annotations

import hashlib
import itertools
import json
import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gdsurv._memory import check_fits
from gdsurv.data._columns import as_count, as_list
from gdsurv.data._messages import first_few

# A spreadsheet keeps 15 digits, which is what 48 bits need.
_SEED_BYTES = 6
_BYTES_PER_REPLICATE = 5000


@dataclass(frozen=True, eq=False)
class Setting:
    """A size, and a value of each argument that the grid varies."""

    n: int
    varied: dict[str, Any]

    @cached_property
    def key(self) -> str:
        """The same text for equal settings, whatever their order and whether 1 is 1.0."""
        as_floats = json.loads(json.dumps(self.varied), parse_int=float)
        return json.dumps([self.n, as_floats], sort_keys=True)

    @property
    def columns(self) -> dict[str, Any]:
        """What tables show; a list or a mapping becomes text, so that rows can be grouped."""
        return {"n": self.n} | {
            name: value if isinstance(value, str | int | float) else str(value)
            for name, value in self.varied.items()
        }

    def __str__(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.columns.items())

    def seed(self, study_seed: int, number: int) -> int:
        """Return a replicate's seed. Checkpoint files rely on this rule."""
        digest = hashlib.sha256(f"{study_seed} {self.key} {number}".encode()).digest()
        return int.from_bytes(digest[:_SEED_BYTES], "big")


def read_settings(
    sizes: Any, grid: Any, replicates: int, reserved: Collection[str]
) -> list[list[Setting]]:
    """Return, for each combination of the grid's values, a setting for each size."""
    counts = sorted({as_count(size, "Each of sizes") for size in as_list(sizes)})
    if not counts:
        raise ValueError("sizes is empty. Give at least one number of people.")
    grid = {} if grid is None else grid
    if not isinstance(grid, Mapping) or not all(isinstance(name, str) for name in grid):
        raise ValueError(f"grid must map names to lists, as in {{'visits': [1, 5]}}, not {grid!r}.")
    if clashes := [name for name in grid if name in reserved]:
        raise ValueError(f"grid cannot vary {first_few(clashes)}: the tables use that name.")
    axes = [_read_axis(name, values) for name, values in grid.items()]
    total = math.prod(map(len, [counts, *axes]), start=float(replicates))
    check_fits(_BYTES_PER_REPLICATE * total, f"{total:,.0f} replicates", "Ask for fewer.")
    combinations = (dict(zip(grid, values, strict=True)) for values in itertools.product(*axes))
    return [[Setting(n, varied) for n in counts] for varied in combinations]


def _read_axis(name: str, values: Any) -> list[Any]:
    is_list = isinstance(values, Collection) and not isinstance(values, str | bytes | Mapping)
    if not is_list or getattr(values, "ndim", 1) == 0 or len(values) == 0:
        raise ValueError(f"grid[{name!r}] must be a list of the values to try, not {values!r}.")
    # A set's order changes from one run to the next.
    ordered = sorted(values, key=str) if isinstance(values, set | frozenset) else values
    by_key: dict[str, Any] = {}
    by_label: dict[Any, str] = {}
    for value in (_plain(value, name) for value in ordered):
        own = Setting(0, {name: value})
        key = by_label.setdefault(own.columns[name], own.key)
        if by_key.setdefault(key, value) != value or key != own.key:
            raise ValueError(
                f"grid[{name!r}] holds {by_key[key]!r} and {value!r}, which the results could not "
                "tell apart. Keep one, or vary a label and let a function act on it."
            )
    return list(by_key.values())


def _plain(value: Any, name: str) -> Any:
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, numbers.Real) and np.isfinite(float(value)):
        return float(value) + 0.0
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: _plain(item, name) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item, name) for item in value]
    raise ValueError(
        f"grid[{name!r}] holds {value!r}, but a grid takes only finite numbers, text, None, and "
        "lists or mappings of those. For anything else, vary a label and let a function act on it."
    )
