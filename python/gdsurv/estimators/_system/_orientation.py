"""Signs that the likelihood cannot see: of b's columns, and of variables that nothing anchors."""

from __future__ import annotations

import numpy as np

from gdsurv._typing import Flags, Integers, Numbers
from gdsurv.estimators._system._structure import Families, Structure
from gdsurv.inference._constraints import Constraints

# How many of each family's last axes count variables.
_ONE_AXIS = ("a0", "m0", "loading", "drift_coef", "start_coef")
_TWO_AXES = ("a1", "b", "gamma0")
Entry = tuple[str, tuple[int, ...]]


class Orientation:
    """Makes b's diagonal positive, and a hidden variable's first free effect on anything else."""

    def __init__(self, structure: Structure, constraints: Constraints) -> None:
        self._structure, index = structure, structure.index
        self._is_even = np.append(constraints.lower == -constraints.upper, True)
        self._leaders: dict[int, Entry] = {}
        self._signed: list[int] = []
        for i in range(structure.k):
            others = [j for j in range(structure.k) if j != i]
            odd = [index[family][..., i] for family in (*_ONE_AXIS, "mu1")]
            for family in (*_TWO_AXES, "mu2"):
                odd += [index[family][..., i, others], index[family][..., others, i]]
            effects: list[Entry] = [("loading", (j, i)) for j in range(len(structure.markers))]
            effects += [(family, (j, i)) for family in ("a1", "mu2") for j in others]
            effects += [("mu1", (i,))]
            effects += [("b", (i, j)) for j in others if j < i] + [("m0", (i,)), ("a0", (i,))]
            free = [e for e in effects if not constraints.fixed[index[e[0]][0, 0, 0][e[1]]]]
            if all(self._may_flip(at).all() for at in odd):
                self._leaders |= {i: free[0]} if free else {}
            elif not (constraints.fixed & (constraints.lower != 0))[index["loading"][..., i]].any():
                self._signed.append(i)
        b = index["b"]
        below = np.tri(structure.k, k=-1, dtype=bool)
        diagonal = np.diagonal(b, axis1=3, axis2=4)
        is_open = (constraints.lower == constraints.least) & (constraints.upper == np.inf)
        is_zero = constraints.fixed & (constraints.lower == 0)
        self._b_flips = (self._may_flip(b) | ~below).all(axis=(2, 3)) & (is_open | is_zero)[
            diagonal
        ].all(axis=2)

    def _may_flip(self, index: Integers) -> Flags:
        return np.asarray(self._is_even[index])

    def mirrors(self, working: Families) -> list[Families]:
        """Return the same model with each variable reversed whose sign only a constraint sets."""
        flips = 1 - 2 * np.eye(self._structure.k)
        return [rescaled(working, flips[i].reshape(1, 1, 1, 1, -1)) for i in self._signed]

    def __call__(self, working: Families) -> Families:
        """Return the same models, signed by convention."""
        structure = self._structure
        signs = np.ones((*working["m0"].shape[:2], 1, 1, structure.k))
        for i, (family, entry) in self._leaders.items():
            if family in ("mu1", "mu2"):
                family, entry = "hazard", (*entry, -1)[:2]
            signs[:, :, 0, 0, i] = _sign(working[family][(slice(None), slice(None), 0, 0, *entry)])
        if any(structure.is_reported(family) for family in ("drift_coef", "start_coef")):
            signs = signs[:, :1]
        working = rescaled(working, signs)

        diagonal = np.diagonal(working["b"], axis1=4, axis2=5)
        if structure.trend("b").kind != "steps":
            diagonal = diagonal[:, :, :, :1]
        columns = np.where(self._b_flips[:, :, None], _sign(diagonal), 1.0)
        return working | {"b": working["b"] * columns[..., None, :]}


def rescaled(working: Families, factors: Numbers) -> Families:
    """Return the same models with Y times `factors`, of shape (points, strata or 1, 1, 1, k)."""
    row, column = factors[..., :, None], factors[..., None, :]
    padded = np.concatenate([factors, np.ones((*factors.shape[:-1], 1))], axis=-1)
    multipliers = {
        "a0": factors,
        "a1": row / column,
        # Turning b's columns too keeps its diagonal positive.
        "b": row * _sign(column),
        "hazard": 1 / (padded[..., :, None] * padded[..., None, :]),
        "m0": factors,
        "gamma0": row * column,
        "loading": 1 / column,
        "drift_coef": column[:, :1],
        "start_coef": column[:, :1],
    }
    return working | {name: working[name] * by for name, by in multipliers.items()}


def _sign(values: Numbers) -> Numbers:
    return np.where(np.real(values) < 0, -1.0, 1.0)
