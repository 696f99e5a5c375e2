"""The first-exit log-likelihood of spells whose covariates act on log c and log ell."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

import gdcore
from gdsurv._typing import Flags, Floats
from gdsurv.data._spells import Spells
from gdsurv.models._first_exit._patches import patches_at
from gdsurv.models._first_exit._tables import A_RANGE, threads_for
from gdsurv.models._laws._likelihood import Derivatives, Order

PARAMETERS = ("c", "ell", "b")
B_RANGE = (0.05, 100.0)
# Where the kernel puts each second derivative.
_SECOND = np.array([[4, 5, 7], [5, 6, 8], [7, 8, 9]])
# Of z: from here up, the chance of having left is below 1e-22.
_UNTOUCHED = 10.0


def is_computable(least_a: float, most_a: float, b: float) -> bool:
    """Whether tables can be made. Searches may step a little outside `B_RANGE`."""
    return A_RANGE[0] < least_a <= most_a < A_RANGE[1] and B_RANGE[0] / 2 < b < 2 * B_RANGE[1]


class Outline(NamedTuple):
    """With z for mean health over the noise's standard deviation, at each exit."""

    early: float
    late: float
    """About the log-likelihood lost to events while z is positive, and to lives after that."""
    log_sharpness: Floats
    """Of c / sqrt(t), for each event that comes about when it is due."""
    most_lost: float
    """The largest share of c that ageing has taken from a row."""


@dataclass(frozen=True, eq=False)
class ExitLikelihood:
    """As `LawLikelihood`. The effects on c come first, then those on ell."""

    free: tuple[str, ...]
    spells: Spells
    centre: Floats
    scale: Floats
    """(2, covariates)"""
    n_threads: int

    def __call__(self, values: Floats, effects: Floats, order: Order) -> Derivatives:
        """Return the weighted sum and all its derivatives, which cost little more."""
        terms = self._terms(values, effects)
        terms *= self.spells.weight
        sums, design, own = terms.sum(axis=1), self._design, self._is_free
        by_effects = [design[i] @ terms[1 + i] for i in range(2)]
        gradient = np.concatenate([sums[1:4][own], *by_effects])
        mixed = np.hstack([terms[_SECOND[own, i]] @ design[i].T for i in range(2)])
        square = np.block(
            [[(design[i] * terms[_SECOND[i, j]]) @ design[j].T for j in range(2)] for i in range(2)]
        )
        hessian = np.block([[sums[_SECOND[own][:, own]], mixed], [mixed.T, square]])
        return Derivatives(float(sums[0]), gradient, hessian)

    def scores(self, values: Floats, effects: Floats) -> Floats:
        """Return each spell's unweighted gradient, of shape (parameters + effects, spells)."""
        first = self._terms(values, effects)[1:4]
        return np.vstack([first[self._is_free], *(first[:2, None] * self._design)])

    @cached_property
    def _is_free(self) -> Flags:
        return np.isin(PARAMETERS, self.free)

    @cached_property
    def _design(self) -> Floats:
        return np.asarray((self.spells.covariates - self.centre[..., None]) / self.scale[..., None])

    @cached_property
    def _ends(self) -> list[tuple[Floats, Flags, float]]:
        """Log times, events and the sign in the likelihood: at exit, and at any late entry."""
        spells = self.spells
        with np.errstate(divide="ignore"):
            ends = [(np.log(spells.exit), spells.event, 1.0)]
            if spells.entry.any():
                ends.append((np.log(spells.entry), np.zeros(len(spells), dtype=bool), -1.0))
        return ends

    def _rows(self, values: Floats, effects: Floats) -> tuple[Floats, Floats, float]:
        """Return each row's log c and log ell, and b."""
        logs = values.copy()
        logs[~self._is_free] = np.log(values[~self._is_free])
        log_c, log_ell = logs[:2, None] + (effects.reshape(2, 1, -1) @ self._design)[:, 0]
        return log_c, log_ell, float(np.exp(logs[2]))

    def outline(self, values: Floats, effects: Floats) -> Outline:
        """Return what can be told of a point without tables."""
        log_c, log_ell, b = self._rows(values, effects)
        weight, event = self.spells.weight, self.spells.event
        (v, w), *at_entry = (_places(log_c, log_ell, b, end[0]) for end in self._ends)
        z = -v * np.exp(w)
        late = weight[z < 0] @ z[z < 0] ** 2
        for v_then, w_then in at_entry:
            late -= weight[v_then > 0] @ (v_then * np.exp(w_then))[v_then > 0] ** 2
        early = weight[event] @ np.maximum(z[event], 0.0) ** 2
        return Outline(early / 2, float(late) / 2, w[event & (np.abs(z) < 4)], float(v.max() + 1))

    def _terms(self, values: Floats, effects: Floats) -> Floats:
        """Return what `add_chances` fills in; NaN where the parameters are out of range."""
        log_c, log_ell, b = self._rows(values, effects)
        terms = np.zeros((10, len(log_c)))
        if not is_computable(0.0, 0.0, b):
            return terms * np.nan
        for log_time, event, sign in self._ends:
            v, w = _places(log_c, log_ell, b, log_time)
            rows = np.flatnonzero(event | ~(-v * np.exp(w) > _UNTOUCHED))
            if len(rows) == 0:
                continue
            if (patches := patches_at(v[rows], w[rows], b, moves_b="b" in self.free)) is None:
                return terms * np.nan
            threads, flags = threads_for(len(rows), self.n_threads), event.view(np.uint8)
            gdcore.exit_rows.add_chances(
                *patches, rows, b, log_c, log_ell, log_time, flags, sign, terms, threads
            )
        return terms


def _places(log_c: Floats, log_ell: Floats, b: float, log_time: Floats) -> tuple[Floats, Floats]:
    """Return v and w; see exit_rows.pyx."""
    return np.expm1(b * (log_ell + log_time) - log_c), log_c - log_time / 2
