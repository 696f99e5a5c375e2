"""Running the filter over subjects' samples, from any state."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import gdcore
from gdcore.layout import Monitor, Tracks
from gdsurv._memory import check_fits
from gdsurv._typing import Floats, Integers
from gdsurv.data._signals import Signals
from gdsurv.models._monitored._coefficients import refuse_endless
from gdsurv.models._states import plain

_ROWS_PER_THREAD = 5000
IN_PARTS = "Filter fewer subjects at a time, or pass the samples in blocks to stream()."


@dataclass(frozen=True, eq=False)
class MonitoredStates:
    """Y at each sample, given the signals up to then and that the subject is alive.

    The first axes are those of the samples: the rows of a table, or (n, samples), with NaN for
    padding. An axis for one variable is left out.

    Attributes
    ----------
    mean : ndarray of shape (..., variables)
    variance : ndarray of shape (..., variables, variables)
        In Y's units.
    hazard : ndarray of shape (...)
        The mean of the individual hazard, per unit of time.
    log_likelihood : float
        Of the signals' changes and of survival, in the data's units.
    subject_log_likelihood : Series
        Its terms, indexed by the subjects' ids in the order in which they first appear.
    """

    mean: Floats
    variance: Floats
    hazard: Floats
    _terms: Floats = field(repr=False)
    _ids: NDArray[Any] = field(repr=False)

    @property
    def log_likelihood(self) -> float:
        """The sum over subjects."""
        return float(self._terms.sum())

    @property
    def subject_log_likelihood(self) -> pd.Series[float]:
        """Each subject's, by id."""
        return pd.Series(self._terms, pd.Index(self._ids, name="subject"), name="log_likelihood")

    def to_frame(self) -> pd.DataFrame:
        """Return a table with a row for each sample; for arrays, path by path with the padding.

        Returns
        -------
        DataFrame
            ``Y1``, ``Y1_sd`` and so on for each variable, and ``hazard``.
        """
        n = self.hazard.size
        mean, columns = self.mean.reshape(n, -1), {}
        variance = self.variance.reshape(n, mean.shape[1], -1)
        for j in range(mean.shape[1]):
            columns[f"Y{j + 1}"] = mean[:, j]
            columns[f"Y{j + 1}_sd"] = np.sqrt(np.maximum(variance[:, j, j], 0.0))
        return pd.DataFrame(columns | {"hazard": self.hazard.ravel()})


class Filtered(NamedTuple):
    """Y after each row, and each subject's log-likelihood."""

    mean: Floats
    variance: Floats
    hazard: Floats
    terms: Floats

    def rows(self, at: Integers) -> Filtered:
        """Return some of the rows."""
        return Filtered(self.mean[at], self.variance[at], self.hazard[at], self.terms)

    def states(self, shape: tuple[int, ...], ids: NDArray[Any]) -> MonitoredStates:
        """Return them as users get them, with the rows in some shape."""
        mean, variance, hazard = (part.reshape(shape + part.shape[1:]) for part in self[:3])
        return MonitoredStates(plain(mean), plain(variance, 2), hazard, self.terms, ids)


def first_state(start: Floats, k: int, p: int, entry: Floats) -> Floats:
    """Return the kernel's state of subjects at entry, given m0 and gamma0."""
    state = np.zeros((len(entry), 1 + p + (k + p) * (1 + k + p)))
    state[:, 0], state[:, 1 : 1 + p] = entry, np.nan
    mean, variance = belief_in(state, k, p)
    mean[...], variance[...] = start[:k], start[k:].reshape(k, k)
    return state


def belief_in(state: Floats, k: int, p: int) -> tuple[Floats, Floats]:
    """Return views of Y's mean and variance."""
    d = k + p
    return state[:, 1 + p : 1 + d], state[:, 1 + p + d :].reshape(-1, d, d)[:, :k, :k]


def follow(
    monitor: Monitor,
    tracks: Tracks,
    state: Floats,
    n_threads: int,
    n_terms: int = 1,
    *,
    weight: Floats | None = None,
    outputs: tuple[Floats, Floats, Floats] | None = None,
) -> Floats:
    """Run the kernel, and return each subject's terms or, with `weight`, their weighted sum."""
    end = np.fmax(tracks.exit, tracks.time[tracks.first_time + tracks.n_rows - 1])
    refuse_endless(monitor.reach, float((end - state[:, 0]).sum()), len(tracks.value))
    terms = np.empty((len(state), n_terms))
    work = len(tracks.value) * (monitor.n_variables + monitor.n_signals - 1) ** 2
    n_threads = max(1, min(n_threads, work // _ROWS_PER_THREAD))
    rest = gdcore.monitored_filter.follow(monitor, tracks, state, terms, weight, outputs, n_threads)
    if weight is None or rest is None:
        return terms
    total: Floats = np.einsum("i,ij->j", weight, terms)
    total[1 : 1 + len(rest)] += rest
    return total


def filter_rows(monitor: Monitor, tracks: Tracks, state: Floats, n_threads: int) -> Filtered:
    """Run the kernel for every row's moments."""
    k, n_rows = monitor.n_variables, len(tracks.value)
    check_fits(8.0 * n_rows * (1 + k + k * k), "The filtered states", IN_PARTS)
    # One block, since a large one gets large pages.
    block = np.empty(n_rows * (1 + k + k * k))
    if tracks.n_rows.sum() < n_rows:
        block.fill(np.nan)
    mean, variance, hazard = block[: n_rows * k], block[n_rows * k : -n_rows], block[-n_rows:]
    terms = follow(monitor, tracks, state, n_threads, outputs=(mean, variance, hazard))
    return Filtered(mean.reshape(-1, k), variance.reshape(-1, k, k), hazard, terms[:, 0])


def refuse_overflow(signals: Signals, state: Floats, terms: Floats, p: int) -> None:
    """Raise unless the filter has come through. Only a death that cannot happen gives -inf."""
    is_sound = np.isfinite(state[:, 1 + p :]).all(axis=1) & ~np.isinf(state).any(axis=1)
    signals.refuse(
        ~(is_sound & (terms < np.inf)),
        "A sample is infinite, or the moments of Y overflow,",
        "Replace such samples by NaN, and check a1 and the units.",
    )
