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
            if free and all(self._may_flip(at).all() for at in odd):
                self._leaders[i] = free[0]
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

    def __call__(self, working: Families) -> Families:
        """Return the same models, signed by convention."""
        structure, working = self._structure, dict(working)
        signs = np.ones((*working["m0"].shape[:2], 1, 1, structure.k))
        for i, (family, entry) in self._leaders.items():
            if family in ("mu1", "mu2"):
                family, entry = "hazard", (*entry, -1)[:2]
            signs[:, :, 0, 0, i] = _sign(working[family][(slice(None), slice(None), 0, 0, *entry)])
        if any(structure.is_reported(family) for family in ("drift_coef", "start_coef")):
            signs = signs[:, :1]
        for family in _ONE_AXIS:
            own = signs[:, : working[family].shape[1]]
            working[family] = working[family] * (
                own if working[family].ndim == 5 else own[..., None, :]
            )
        for family in _TWO_AXES:
            working[family] = working[family] * signs[..., :, None] * signs[..., None, :]
        signs = np.concatenate([signs, np.ones((*signs.shape[:-1], 1))], axis=-1)
        working["hazard"] = working["hazard"] * signs[..., :, None] * signs[..., None, :]

        diagonal = np.diagonal(working["b"], axis1=4, axis2=5)
        if structure.trend("b").kind != "steps":
            diagonal = diagonal[:, :, :, :1]
        columns = np.where(self._b_flips[:, :, None], _sign(diagonal), 1.0)
        return working | {"b": working["b"] * columns[..., None, :]}


def _sign(values: Numbers) -> Numbers:
    return np.where(np.real(values) < 0, -1.0, 1.0)
