"""A general fit's constraints: the user's, and those without which Y would not be identified."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from gdsurv._typing import Flags, Floats, Integers
from gdsurv._warnings import warn
from gdsurv.data._messages import first_few
from gdsurv.estimators._system._requests import Requests
from gdsurv.estimators._system._structure import GROWTH, Structure
from gdsurv.inference._constraints import Constraints, read_constraints
from gdsurv.models._dynamics import HAZARD
from gdsurv.models._validity import hazard_matrix, is_indefinite


class Holds:
    """Builds constraints: defaults are laid over whatever the user has left open."""

    def __init__(self, structure: Structure, fixed: Any, bounds: Any, start: Any) -> None:
        self.structure, requests = structure, Requests(structure)
        given = requests.values(fixed, "fixed")
        starts = requests.values(start, "start")
        held = {name: value for name, value in given.items() if value is not None}
        # Bounds on a whole array are meant for its free entries.
        ranges, in_arrays = requests.ranges(bounds)
        self.user = self.constraints = read_constraints(
            structure.names,
            {structure.names[i] for i in _non_negative(structure)},
            held,
            {
                name: pair
                for name, pair in ranges.items()
                if not (name in held and name in in_arrays)
            },
            {name: value for name, value in starts.items() if value is not None},
        )
        self._yields = np.isin(structure.names, list(in_arrays))
        self._freed = np.isin(structure.names, [name for name in given if given[name] is None])
        for family in GROWTH:
            if not structure.is_reported(family):
                self.hold(structure.index[family], 0.0)

    def hold(self, index: Integers, value: Floats | float, reason: str | None = None) -> None:
        """Fix entries that are still free.

        Without a `reason` the value is only a convention, and gives way to an entry's own bounds.
        """
        index, values = np.broadcast_arrays(index, value)
        now = self.constraints
        chosen = (index >= 0) & ~np.isnan(values) & ~now.fixed[index] & ~self._freed[index]
        at, values, lower, upper = index[chosen], values[chosen], now.lower.copy(), now.upper.copy()
        allowed = np.where(self._yields[at], values, np.clip(values, lower[at], upper[at]))
        if reason is not None and (clashes := [now.names[i] for i in at[allowed != values]]):
            raise ValueError(
                f"bounds rules out the value that {reason} gives {first_few(clashes)}."
            )
        lower[at] = upper[at] = allowed
        self.constraints = replace(now, lower=lower, upper=upper)

    def sets(self, *indices: Integers, nonzero: bool) -> bool:
        """Say whether the user fixed any of these entries."""
        index = np.concatenate([index.ravel() for index in indices])
        held = self.user.fixed & ((self.user.lower != 0) | (not nonzero))
        return bool(held[index[index >= 0]].any())

    def keep_diagonal(self, families: Collection[str]) -> None:
        """Hold off-diagonal entries at zero."""
        off = ~np.eye(self.structure.k, dtype=bool)
        for family in families:
            self.hold(self.structure.index[family][..., off], 0.0, "diagonal")

    def measure_by(self, loading: Floats, unmeasured: Flags) -> None:
        """Hold known loadings, and pin what no marker shows. `unmeasured` is (strata, markers)."""
        index = self.structure.index
        self.hold(index["loading"], loading, "the loading")
        self.hold(
            index["offset"], np.where(np.isnan(loading).any(axis=1), np.nan, 0.0), "the loading"
        )
        for stratum, absent in enumerate(unmeasured):
            own = {family: at[min(stratum, len(at) - 1), :, 0] for family, at in index.items()}
            for family in ("loading", "offset", "noise_variance"):
                self.hold(own[family][0][absent], 0.0)
            values = held_values(self.constraints, own["loading"][0])[~absent]
            has_origin = self.constraints.fixed[own["offset"][0]][~absent]
            self._pin_variables(own, values, has_origin)

    def _pin_variables(self, own: dict[str, Integers], loading: Floats, has_origin: Flags) -> None:
        """Make each variable that no marker anchors standard normal at the start.

        A hidden one also starts independent of the rest, and a triangle of zeros in a1 keeps
        several from turning into each other.
        """
        a1, b, gamma0, m0 = (own[family][0] for family in ("a1", "b", "gamma0", "m0"))
        anchors, is_hidden = np.nan_to_num(loading) != 0, ~(loading != 0).any(axis=0)
        hidden, order = np.flatnonzero(is_hidden), np.argsort(is_hidden, kind="stable")
        for i in range(self.structure.k):
            others = np.arange(self.structure.k) != i
            in_its_unit = (own["mu2"][:, i, i], b[i, i], a1[others, i])
            if not anchors[:, i].any() and not self.sets(*in_its_unit, nonzero=True):
                self.hold(gamma0[i, i], 1.0)
            curves = held_values(self.constraints, own["mu2"][:, i, i]) != 0
            if not (
                anchors[has_origin, i].any() or self.sets(own["mu1"][curves, i], nonzero=False)
            ):
                self.hold(m0[i], 0.0)
            if is_hidden[i]:
                self.hold(gamma0[i, others], 0.0)
        for rank, row in enumerate(order[: max(len(hidden) - 1, 0)]):
            self.hold(a1[row, hidden[rank + 1 :]], 0.0)
        self._warn_of_mixing(loading[:, ~is_hidden], anchors[:, ~is_hidden], a1)

    def _warn_of_mixing(self, loading: Floats, anchors: Flags, a1: Integers) -> None:
        """Warn if adding one variable to another would leave the known loadings as they are."""
        k = loading.shape[1]
        if self.constraints.fixed[a1].sum() >= k:
            return
        generic = np.where(
            np.isnan(loading),
            np.sin(np.arange(loading.size) ** 2 + 1).reshape(loading.shape),
            loading,
        )
        for known, anchored in zip(~np.isnan(loading).T, map(np.any, anchors.T), strict=True):
            rank = np.linalg.matrix_rank(generic[known]) if known.any() else 0
            if rank < k - (not anchored):
                warn(
                    "The known entries of loading do not tell the variables apart, so only "
                    "predictions are determined. Give each variable a marker of its own, or "
                    "restrict the process, as with diagonal=True."
                )
                return


def held_values(constraints: Constraints, index: Integers) -> Floats:
    """Return entries' fixed values, and NaN for those that are free."""
    return np.append(np.where(constraints.fixed, constraints.lower, np.nan), 0.0)[index]


def hazard_index(structure: Structure) -> Integers:
    """Return the entries of the hazard matrix at each node, -1 where a coefficient has no trend."""
    n_nodes = len(structure.trend("hazard"))
    parts = []
    for family in HAZARD:
        index = structure.index[family]
        parts.append(np.full((*index.shape[:2], n_nodes, *index.shape[3:]), -1.0))
        parts[-1][:, :, : index.shape[2]] = index
    return np.asarray(hazard_matrix(parts[0], 2 * parts[1], parts[2]), dtype=np.int64)


def feasible(structure: Structure, constraints: Constraints) -> Constraints:
    """Refuse fixed values that no valid model has, and hold what a zero variance implies."""
    k, hazards = structure.k, hazard_index(structure)
    halves = hazard_matrix(1.0, np.ones(k), np.ones((k, k)))
    for matrices, factor, fault in (
        (hazards, halves, "the hazard is negative for some Y"),
        (structure.index["gamma0"], 1.0, "gamma0 is not a covariance matrix"),
    ):
        for index in matrices.reshape(-1, *matrices.shape[2:]):
            own = np.unique(index[index >= 0])
            names = [constraints.names[i] for i in own[constraints.fixed[own]]]
            diagonal = np.diagonal(held_values(constraints, index), axis1=1, axis2=2)
            is_zero = (diagonal == 0).all(axis=0)
            implied = index[:, is_zero[:, None] | is_zero]
            is_possible = True
            for i in np.unique(implied[implied >= 0]):
                is_possible &= bool(constraints.lower[i] <= 0 <= constraints.upper[i])
                constraints = constraints.holding(constraints.names[i], 0.0)
            values = held_values(constraints, index) * factor
            if matrices is hazards:
                values = _at_nodes(structure, values, index)
            if not is_possible or any(map(_has_indefinite_part, values)):
                raise ValueError(
                    f"With the fixed values of {first_few(names, 12)}, {fault}. The matrix must be "
                    "positive semi-definite."
                )
    return constraints


def _at_nodes(structure: Structure, values: Floats, index: Integers) -> Floats:
    trend = structure.trend("hazard")
    if trend.kind == "line":
        return np.array([values[0] + (t * values[1] if t else 0.0) for t in trend.nodes])
    return np.where(index < 0, values[0], values)


def _has_indefinite_part(matrix: Floats) -> bool:
    """Check each pair of variables whose entries are all known, and the largest such set."""
    known = np.flatnonzero(~np.isnan(np.diag(matrix)))
    groups = [np.unique([i, j]) for i in known for j in known if i <= j] + [known]
    parts = (matrix[np.ix_(group, group)] for group in groups)
    return any(
        part.size and not np.isnan(part).any() and is_indefinite(part[None])[0] for part in parts
    )


def _non_negative(structure: Structure) -> Integers:
    """Return the entries that the model keeps from going below zero."""
    chosen = []
    for family in ("b", "mu0", "mu2", "gamma0", "gompertz_level", "noise_variance"):
        index, trend = structure.index[family], structure.trend(family)
        if index.ndim == 5:
            index = np.diagonal(index, axis1=3, axis2=4)
        # A line may start below zero before the data does, and b may pass through zero.
        if trend.kind == "line":
            index = index[:, :, : int(trend.nodes[0] == 0)]
        elif trend.kind == "segments" and family == "b":
            index = index[:, :, :1]
        chosen.append(index.ravel())
    return np.concatenate(chosen)
