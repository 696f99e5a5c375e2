"""The first-exit log-likelihood of spells whose covariates act on log c and log ell."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

import gdcore
from gdsurv._typing import Flags, Floats
from gdsurv.data._spells import Spells
from gdsurv.models._first_exit._tables import (
    A_RANGE,
    TERMS,
    coordinates,
    is_sound,
    tabulate,
    threads_for,
)
from gdsurv.models._laws._likelihood import Derivatives, Order

PARAMETERS = ("c", "ell", "b")
B_RANGE = (0.05, 100.0)
# Where the kernel puts each second derivative.
_SECOND = np.array([[4, 5, 7], [5, 6, 8], [7, 8, 9]])
# The widest range of a in one table and the digits wanted of it: for a scout, and for the answer.
_ROUGH, _FINE = (1.6, 4.5), (1.0, 9.0)
_NARROWEST, _MOST_TABLES = 0.04, 40


def is_computable(least_a: float, most_a: float, b: float) -> bool:
    """Whether tables can be made. Searches may step a little outside `B_RANGE`."""
    return A_RANGE[0] < least_a <= most_a < A_RANGE[1] and B_RANGE[0] / 2 < b < 2 * B_RANGE[1]


@dataclass(frozen=True, eq=False)
class ExitLikelihood:
    """As `LawLikelihood`. The effects on c come first, then those on ell."""

    free: tuple[str, ...]
    spells: Spells
    centre: Floats
    scale: Floats
    """(2, covariates)"""
    n_threads: int
    is_rough: bool = False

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
    def _log_extent(self) -> tuple[Floats, Floats]:
        """The first and last positive time of each row."""
        entry, stop = self.spells.entry, self.spells.exit
        return np.log(np.where(entry > 0, entry, stop)), np.log(stop)

    def _terms(self, values: Floats, effects: Floats) -> Floats:
        """Return what `likelihood_terms` fills in; NaN where the parameters are out of range."""
        logs, spells = values.copy(), self.spells
        logs[~self._is_free] = np.log(values[~self._is_free])
        log_c, log_ell = logs[:2, None] + (effects.reshape(2, 1, -1) @ self._design)[:, 0]
        b = float(np.exp(logs[2]))
        a, log_zero = coordinates(log_c, log_ell, b)
        terms = np.full((10, len(spells)), np.nan)
        widest, digits = _ROUGH if self.is_rough else _FINE
        least, most = float(a.min()), float(a.max())
        if not is_computable(least, most, b):
            return terms
        n_cells = int((most - least) / widest) + 1
        cells = np.minimum((a - least) * (n_cells / max(most - least, _NARROWEST)), n_cells - 1)
        cells = cells.astype(np.int64)
        # A scout must keep to where the answer can be computed.
        if np.count_nonzero(np.bincount((a - least).astype(np.int64))) > _MOST_TABLES:
            return terms
        for cell in np.flatnonzero(np.bincount(cells)):
            rows = np.flatnonzero(cells == cell)
            own, (first, last) = a[rows], ((end - log_zero)[rows] for end in self._log_extent)
            span = (own.min() - _NARROWEST / 2, own.max() + _NARROWEST / 2)
            # The curves are analytic within pi / 4 of the real values of a.
            rate = np.arcsinh(np.pi / 2 / (span[1] - span[0]))
            n_terms = int(np.clip(np.ceil(digits * np.log(10) / rate), 3, TERMS))
            x_range = (first.min(), last.max())
            table = tabulate(b, span, x_range, n_terms, 3, moves_b="b" in self.free)
            if not is_sound(table, n_terms):
                return terms
            gdcore.exit_rows.likelihood_terms(
                table,
                rows,
                log_c,
                log_ell,
                spells.entry,
                spells.exit,
                spells.event.view(np.uint8),
                terms,
                threads_for(len(rows), self.n_threads),
            )
        return terms
