"""Which parameters a general fit has, and what each is called.

A family of parameters is an array with axes (points, strata, causes, nodes, ...), of length
one where an axis does not apply. The flat vector lists each distinct entry once.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np

from gdsurv._typing import Flags, Floats, Integers, Numbers
from gdsurv.models._dynamics import HAZARD
from gdsurv.models._trends import Trend

Families: TypeAlias = dict[str, Numbers]

PROCESS = ("a0", "a1", "b")
GROWTH = ("theta", "gompertz_level", "gompertz_rate")
MEASUREMENT = ("loading", "offset", "noise_variance")
EFFECTS = ("drift_coef", "start_coef", "coef")
SYMMETRIC = ("mu2", "gamma0")
WORKING = (*PROCESS, "hazard", *GROWTH, "m0", "gamma0", *MEASUREMENT, *EFFECTS)
FEWER_PARAMETERS = "Use fewer variables, covariates or knots, or fit each stratum on its own."
_MOST_PARAMETERS = 20_000


@dataclass(frozen=True, eq=False)
class Block:
    """One value of `params_`, or the effects on one cause."""

    family: str
    stratum: str
    """This and `cause` are prefixes, such as 'sex=f:', or empty."""
    cause: str
    suffix: str
    index: Integers
    """Into the flat vector; -1 for an entry that is always zero."""

    @property
    def key(self) -> str:
        """Its name."""
        return f"{self.stratum}{self.cause}{self.family}{self.suffix}"


_Layout: TypeAlias = tuple[list[Block], list[str], dict[str, Integers]]


@lru_cache(maxsize=16)
def _slot_for(shape: Hashable) -> list[_Layout]:
    return []


@dataclass(frozen=True, eq=False)
class Structure:
    """The shape of a model."""

    variables: tuple[str, ...]
    markers: tuple[str, ...]
    covariates: tuple[str, ...]
    """All columns of the subjects' matrix."""
    acting: Mapping[str, Integers]
    """For each family of effects, its columns."""
    optional: frozenset[str]
    """The families of `GROWTH` and `MEASUREMENT` that are in the model."""
    trends: Mapping[str, Trend] = field(default_factory=dict)
    causes: tuple[str, ...] = ()
    strata: tuple[Any, ...] = ()
    strata_label: str = ""
    span: tuple[float, float] = (0.0, 0.0)
    """The first origin and the last exit in the data."""

    @property
    def k(self) -> int:
        """The number of variables."""
        return len(self.variables)

    @property
    def n_causes(self) -> int:
        """At least one."""
        return max(len(self.causes), 1)

    @property
    def n_strata(self) -> int:
        """At least one."""
        return max(len(self.strata), 1)

    @property
    def stratum_prefixes(self) -> list[str]:
        """What each stratum puts before a name; without strata, one empty prefix."""
        return [f"{self.strata_label}={stratum}:" for stratum in self.strata] or [""]

    @property
    def cause_prefixes(self) -> list[str]:
        """Likewise for each cause."""
        return [f"{cause}:" for cause in self.causes] or [""]

    def trend(self, family: str) -> Trend:
        """Return a family's trend, or for "hazard" the one that its coefficients share."""
        names = HAZARD if family == "hazard" else (family,)
        return next((self.trends[name] for name in names if name in self.trends), Trend())

    def axes(self, family: str) -> tuple[tuple[str, ...], ...]:
        """Return the names along each of a family's own axes."""
        y, z = self.variables, self.markers
        if family in EFFECTS:
            acting = tuple(self.covariates[j] for j in self.acting[family])
            return (acting,) if family == "coef" else (acting, y)
        shapes = dict.fromkeys(("a0", "mu1", "m0"), (y,)) | {"offset": (z,), "noise_variance": (z,)}
        return (dict.fromkeys(("a1", "b", *SYMMETRIC), (y, y)) | shapes | {"loading": (z, y)}).get(
            family, ()
        )

    def is_reported(self, family: str) -> bool:
        """Say whether a family is in the model; the others are held at values that do nothing."""
        if family in EFFECTS:
            return len(self.acting[family]) > 0
        return family in self.optional or family not in GROWTH + MEASUREMENT

    @cached_property
    def _layout(self) -> _Layout:
        """Shared between fits of one shape, since it takes a tenth of a small one's time."""
        labels = (self.variables, self.markers, self.covariates, self.causes)
        acting = tuple(tuple(self.acting[family].tolist()) for family in EFFECTS)
        suffixes = tuple((name, trend.suffixes) for name, trend in self.trends.items())
        slot = _slot_for((labels, acting, suffixes, tuple(self.stratum_prefixes)))
        if not slot:
            slot.append(self._lay_out())
        return slot[0]

    def _lay_out(self) -> _Layout:
        causes = self.cause_prefixes
        places: list[tuple[str, str, str]] = []
        for stratum in self.stratum_prefixes:
            places += [(family, stratum, "") for family in PROCESS]
            places += [(family, stratum, c) for c in causes for family in HAZARD + GROWTH]
            places += [(family, stratum, "") for family in ("m0", "gamma0", *MEASUREMENT)]
        places += [(family, "", "") for family in EFFECTS[:2]] + [("coef", "", c) for c in causes]

        blocks: list[Block] = []
        names: list[str] = []
        for family, stratum, cause in places:
            for suffix in self.trend(family).suffixes:
                axes = self.axes(family)
                block = Block(family, stratum, cause, suffix, np.full(tuple(map(len, axes)), -1))
                for entry in np.ndindex(block.index.shape):
                    if family == "b" and entry[0] < entry[1]:
                        continue
                    if family in SYMMETRIC and entry[0] > entry[1]:
                        block.index[entry] = block.index[entry[::-1]]
                        continue
                    block.index[entry] = len(names)
                    names.append(
                        self._name(block, [a[i] for a, i in zip(axes, entry, strict=True)], names)
                    )
                blocks.append(block)
            if len(names) > _MOST_PARAMETERS:
                raise ValueError(
                    f"The model has more than the limit of {_MOST_PARAMETERS:,} parameters. "
                    f"{FEWER_PARAMETERS}"
                )

        index = {}
        for family in dict.fromkeys(block.family for block in blocks):
            own = [block for block in blocks if block.family == family]
            counts = (
                len({getattr(b, part) for b in own}) for part in ("stratum", "cause", "suffix")
            )
            index[family] = np.array([b.index for b in own]).reshape(*counts, *own[0].index.shape)
        return blocks, names, index

    def _name(self, block: Block, labels: list[str], taken: list[str]) -> str:
        if block.family == "coef":
            families = itertools.chain(
                PROCESS, HAZARD, GROWTH, MEASUREMENT, EFFECTS, ("m0", "gamma0")
            )
            clashes = labels[0] in families or block.cause + labels[0] in taken
            return block.cause + (f"coef[{labels[0]}]" if clashes else labels[0])
        if block.family in EFFECTS:
            labels = labels[: 1 + (self.k > 1)]
        elif block.index.size == 1:
            return block.key
        return f"{block.key}[{','.join(labels)}]"

    @property
    def blocks(self) -> list[Block]:
        """In the order of the flat vector."""
        return self._layout[0]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of the flat vector's entries."""
        return tuple(self._layout[1])

    @property
    def index(self) -> dict[str, Integers]:
        """For each family, (strata, causes, nodes, ...) positions in the flat vector."""
        return self._layout[2]

    def members(self, *families: str) -> Flags:
        """Flag the flat vector's entries that are in these families."""
        flags, index = np.zeros(len(self.names) + 1, dtype=bool), self.index
        flags[np.concatenate([index[family] for family in families], axis=None)] = True
        return flags[:-1]

    @cached_property
    def reported(self) -> Flags:
        """Which entries are in the model."""
        return self.members(*filter(self.is_reported, self.index))

    @property
    def tested(self) -> Flags:
        """Which entries are effects or slopes, so that zero is a hypothesis worth testing."""
        tested = np.append(self.members(*EFFECTS, "theta"), False)
        for block in self.blocks:
            if block.suffix == "_slope":
                tested[block.index] = True
        return tested[:-1]

    def working_shape(self, family: str) -> tuple[int, ...]:
        """Return the shape of one of the `WORKING` families at one point."""
        own = (self.k + 1,) * 2 if family == "hazard" else map(len, self.axes(family))
        n_strata = 1 if family in EFFECTS else self.n_strata
        n_causes = self.n_causes if family in ("hazard", "coef", *GROWTH) else 1
        return (n_strata, n_causes, len(self.trend(family)), *own)

    def unflatten(self, flat: Numbers) -> Families:
        """Turn (points, entries) into families."""
        padded = np.concatenate([flat, np.zeros((len(flat), 1))], axis=1)
        return {family: padded[:, index] for family, index in self.index.items()}

    def flatten(self, families: Families) -> Numbers:
        """Undo `unflatten`; the entries of families that are absent are zero."""
        first = families["a0"]
        flat = np.zeros((len(first), len(self.names) + 1), dtype=first.dtype)
        for family in families.keys() & self.index.keys():
            flat[:, self.index[family]] = families[family]
        return flat[:, :-1]

    def params(self, flat: Floats) -> dict[str, Any]:
        """Return an estimator's `params_`: arrays, and floats in place of single values."""
        padded, params = np.append(flat, 0.0), {}
        for block in self.blocks:
            if self.is_reported(block.family) and block.family != "coef":
                value = padded[block.index]
                if block.family in EFFECTS:
                    params[block.key] = value[:, 0] if self.k == 1 else value
                else:
                    params[block.key] = value.item() if value.size == 1 else value
        return params
