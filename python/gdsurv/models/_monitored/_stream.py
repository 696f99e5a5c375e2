"""The filter for samples that are still arriving."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gdsurv._threads import thread_count
from gdsurv._typing import Floats, Integers
from gdsurv.data._columns import as_times, one_per_row
from gdsurv.data._grid import is_euler
from gdsurv.data._signals import read_arrays, real_numbers
from gdsurv.models._monitored._advancing import advance
from gdsurv.models._monitored._coefficients import Coefficients
from gdsurv.models._monitored._filter import MonitoredStates, belief_in, first_state
from gdsurv.models._monitored._logbook import Logbook
from gdsurv.models._recruits import read_count
from gdsurv.models._states import plain


class MonitoredStream:
    """What is known of Y so far. `MonitoredDiffusionModel.stream` makes one.

    Its size is constant unless a coefficient uses the past. It can be pickled if the model's
    functions can. Axes for a single subject or variable are left out.

    Attributes
    ----------
    time : ndarray of shape (n,)
        Of each subject's latest sample; before any, their entry or NaN.
    mean : ndarray of shape (n, variables)
    variance : ndarray of shape (n, variables, variables)
        Of Y then, in its units.
    hazard : ndarray of shape (n,)
        Per unit of time; NaN before any sample.
    log_likelihood : ndarray of shape (n,)
        Of each subject's samples, and of their being alive at `time`. A death then would add
        ``log(hazard)``.
    """

    def __init__(
        self, coefficients: Coefficients, n: Any, entry: Any, scheme: Any, n_threads: int | None
    ) -> None:
        k, p = coefficients.k, coefficients.p
        self._coefficients, self._is_held = coefficients, is_euler(scheme)
        self._is_single, self._n_threads = n is None, n_threads
        thread_count(n_threads)
        n = read_count(1 if n is None else n, 32.0 * (k + p + 1) ** 2, "Use several streams.")
        start = np.full(n, np.nan)
        if entry is not None:
            start = as_times(one_per_row(entry, "entry", n), "entry")
        self._state = first_state(coefficients.start, k, p, start)
        self._hazard, self._total = np.full(n, np.nan), np.zeros(n)
        self._book = Logbook(n, p) if coefficients.uses_past else None

    def update(
        self, times: ArrayLike, X: ArrayLike, subjects: ArrayLike | None = None
    ) -> MonitoredStates:
        """Take new samples. If they are refused, the stream stays as it was.

        Parameters
        ----------
        times : float, or array-like of shape (n,), (samples,) or (n, samples)
            For one sample each or for a block, and later than the subjects' samples so far.
            Blocks of unequal length end in NaN.
        X : array-like of shape (n, samples, signals)
            Without the axis for samples if there is one each, nor those for a single subject or
            signal. NaN says that the subject was alive then, but the signal was not read.
        subjects : array-like of int, shape (n,), optional
            Whose samples they are, counted from 0. By default, everyone's.

        Returns
        -------
        MonitoredStates
            At the new samples, with what they add to the log-likelihood.
        """
        people, values, p = self._people(subjects), real_numbers(X, "X"), self._coefficients.p
        has_people = not self._is_single and (subjects is None or np.ndim(subjects) > 0)
        is_one_time = np.ndim(times) == 0 or (
            has_people and np.shape(times) == people.shape and values.ndim == 1 + (p > 1)
        )
        if is_one_time:
            times = np.expand_dims(times, -1)
            values = np.expand_dims(values, min(has_people, values.ndim))
        signals, shape = read_arrays(times, values, p, has_padding=False)
        if len(signals.ids) != len(people):
            raise ValueError(
                f"X has shape {np.shape(X)}, which is samples of {len(signals.ids):,} subjects, "
                f"but this update is for {len(people):,}. Say whose they are in subjects."
            )
        state, is_new = self._state[people], np.isnan(self._hazard[people])
        state[:, 0] = np.where(np.isnan(state[:, 0]), signals.entry, state[:, 0])
        wait = signals.entry - state[:, 0]
        signals = signals._replace(
            entry=state[:, 0].copy(), ids=people, longest=signals.longest + float(wait.max())
        )
        signals.refuse(
            (wait < 0) | ((wait == 0) & ~is_new),
            "times is before the entry, or no later than the last sample,",
            "Samples must arrive in order.",
        )
        book = None if self._book is None else self._book.draft()
        n_threads = thread_count(self._n_threads)
        result = advance(
            self._coefficients, self._is_held, signals, state, n_threads, book, people, is_new
        )
        self._state[people], self._book = state, book
        self._hazard[people] = result.hazard[signals.tracks.first_row + signals.tracks.n_rows - 1]
        self._total[people] += result.terms
        return result.states((len(people),) * has_people if is_one_time else shape, people)

    @property
    def time(self) -> Any:
        """Of each subject's latest sample."""
        return self._shown(self._state[:, 0])

    @property
    def mean(self) -> Any:
        """Of Y at `time`."""
        return self._shown(plain(self._belief()[0]))

    @property
    def variance(self) -> Any:
        """Of Y at `time`."""
        return self._shown(plain(self._belief()[1], 2))

    @property
    def hazard(self) -> Any:
        """At `time`."""
        return self._shown(self._hazard)

    @property
    def log_likelihood(self) -> Any:
        """Of each subject so far."""
        return self._shown(self._total)

    def _belief(self) -> tuple[Floats, Floats]:
        return belief_in(self._state, self._coefficients.k, self._coefficients.p)

    def _shown(self, values: Floats) -> Any:
        own = np.array(values[0] if self._is_single else values)
        return own if own.ndim else float(own)

    def _people(self, subjects: ArrayLike | None) -> Integers:
        n = len(self._state)
        if subjects is None:
            return np.arange(n)
        people = np.atleast_1d(subjects)
        are_numbers = people.ndim == 1 and people.dtype.kind in "iu"
        if not (
            are_numbers and len(np.unique(people[(people >= 0) & (people < n)])) == len(people)
        ):
            raise ValueError(
                f"subjects must be different whole numbers from 0 to {n - 1}, not {subjects!r}."
            )
        return people.astype(np.int64)
