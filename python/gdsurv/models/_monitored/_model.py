"""The model."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gdsurv._threads import thread_count
from gdsurv._typing import Table
from gdsurv.data._columns import as_array
from gdsurv.data._grid import is_euler, read_step
from gdsurv.data._outcomes import read_outcomes
from gdsurv.data._signals import SignalTable, read_arrays, signal_columns, with_window
from gdsurv.models._monitored._advancing import advance
from gdsurv.models._monitored._coefficients import AXES, Coefficients
from gdsurv.models._monitored._filter import MonitoredStates, first_state
from gdsurv.models._monitored._logbook import Logbook
from gdsurv.models._monitored._simulation import MonitoredCohort, simulate
from gdsurv.models._monitored._stream import MonitoredStream
from gdsurv.models._recruits import observation_window, read_count
from gdsurv.models._study import IN_CHUNKS


@dataclass(frozen=True, kw_only=True, eq=False)
class MonitoredDiffusionModel:
    """A hidden health state Y beside signals X that are watched continuously.

    ``dY = (a0 + a1 Y) dt + b1 dW1 + b2 dW2`` and ``dX = (A0 + A1 Y) dt + B dW2``, and the hazard
    is ``mu0 + mu1'Y + Y' mu2 Y``. Given the signals so far, Y stays Gaussian among survivors.
    With one variable and one signal every parameter is a float, and otherwise a plain 0 stands
    for an array of zeros. All but `B` default to 0. Models are immutable; `dataclasses.replace`
    makes a changed copy.

    Any parameter but `m0` and `gamma0` may be a function ``f(t)`` of one time, or ``f(t, past)``,
    which gets the times and the signals' `Past` of n people and returns a value for each, along
    the first axis. The past is the samples up to the start of a step. A step is cut into pieces
    over which no function changes by more than 3%, and each is held at its value in the middle.

    Parameters
    ----------
    a0 : array-like of shape (k,)
    a1 : array-like of shape (k, k)
        Y's drift and regression, per unit of time.
    b1 : array-like of shape (k, k)
    b2 : array-like of shape (k, p)
        Y's own noise, and that which it shares with X, per square root of time.
    A0 : array-like of shape (p,)
    A1 : array-like of shape (p, k)
        X's drift, per unit of time.
    B : array-like of shape (p, p)
        X's noise, per square root of time. It may not be singular.
    mu0 : float
    mu1 : array-like of shape (k,)
    mu2 : array-like of shape (k, k)
        The hazard's coefficients, as in `DiffusionModel`. It may never be negative.
    m0 : array-like of shape (k,)
    gamma0 : array-like of shape (k, k)
        The mean and variance of Y as a subject enters.

    References
    ----------
    Yashin, Manton and Vaupel (1985). Mortality and aging in a heterogeneous population.
    Theoretical Population Biology 27, 154-175. Equations 23 to 28.

    Examples
    --------
    >>> model = MonitoredDiffusionModel(A1=1.0, B=1.0, gamma0=1.0)
    >>> model.filter([0.0, 2.0, 3.0], times=[0, 1, 2]).mean.round(3)
    array([0., 1., 1.])
    """

    a0: Any = 0.0
    a1: Any = 0.0
    b1: Any = 0.0
    b2: Any = 0.0
    A0: Any = 0.0
    A1: Any = 0.0
    B: Any
    mu0: Any = 0.0
    mu1: Any = 0.0
    mu2: Any = 0.0
    m0: Any = 0.0
    gamma0: Any = 0.0

    def __post_init__(self) -> None:
        for name, (value,) in self._coefficients.constants.items():
            object.__setattr__(self, name, value.item() if value.size == 1 else value)

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients.read({name: getattr(self, name) for name in AXES})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MonitoredDiffusionModel) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[Hashable, ...]:
        own = self._coefficients.by_name.values()
        return tuple(c.function if c.constant is None else tuple(c.constant.flat) for c in own)

    def simulate(
        self,
        n: int,
        horizon: ArrayLike,
        step: float,
        random_state: Any = 0,
        n_threads: int | None = None,
        *,
        entry: ArrayLike | None = None,
        censoring: ArrayLike | None = None,
        x0: ArrayLike = 0.0,
        paths: bool = False,
    ) -> MonitoredCohort:
        """Draw signals and lives. With constant coefficients their law is exact at any step.

        Parameters
        ----------
        n : int
            The number of people.
        horizon : float or array-like of shape (n,)
            Whoever is alive then is censored.
        step : float
            The time between samples, the first of which is at entry. Deaths fall between them.
        random_state : int, Generator, SeedSequence or None
            One seed gives the same cohort for any number of threads.
        n_threads : int, optional
            By default, as many as OpenMP's settings and the CPU limit allow.
        entry : float or array-like of shape (n,), optional
            By default 0.
        censoring : float or array-like of shape (n,), optional
            When each is censored, if before the horizon.
        x0 : array-like of shape (p,) or (n, p)
            The signals at entry.
        paths : bool
            Whether to keep Y at each sample.

        Returns
        -------
        MonitoredCohort
            With ``time``, ``event``, ``y``, ``sample_times``, ``signals``, ``paths`` and
            ``to_frame()``.
        """
        own = self._coefficients
        n = read_count(n, 8.0 * (8 + own.k + 2 * own.p), IN_CHUNKS)
        start = np.broadcast_to(x0, own.p) if np.ndim(x0) == 0 else x0
        return simulate(
            own,
            n,
            observation_window(entry, horizon, censoring, n),
            read_step(step),
            as_array(start, "x0", (own.p,) if np.size(start) == own.p else (n, own.p)),
            random_state,
            thread_count(n_threads),
            has_entry=entry is not None,
            keeps_paths=paths,
        )

    def filter(
        self,
        X: Table,
        y: Any = None,
        *,
        times: ArrayLike | None = None,
        subject: str | int = "id",
        time: str | int = "visit_time",
        signals: str | int | Sequence[str | int] | None = None,
        entry: ArrayLike | None = None,
        scheme: str = "exact",
        n_threads: int | None = None,
    ) -> MonitoredStates:
        """Estimate Y at each sample from the signals so far, and give their log-likelihood.

        Parameters
        ----------
        X : frame, or with `times` an array of shape (samples,), (n, samples) or (n, samples, p)
            A table has one row per sample, in any order. Arrays are padded with NaN, and one path
            of several signals is (samples, p). Any value may be missing; the signal's next one
            then counts for the whole change since the last.
        y : structured array, optional
            The subject's outcome on each row, or one for each path; see `outcome`. By default,
            each subject is known only to be alive at their last sample.
        times : array-like of shape (samples,) or (n, samples), optional
            Increasing. They mark `X` as an array of paths.
        subject, time : str or int
            The table's columns of ids and of times.
        signals : str, int or a sequence of them, optional
            Its columns of X, in the model's order. By default ``x1``, ``x2`` and so on.
        entry : float or array-like, optional
            The time that `m0` and `gamma0` describe, if `y` does not hold it. By default, that of
            the subject's first sample.
        scheme : {"exact", "euler"}
            "euler" takes a signal's change over a step h to be
            ``N((A0 + A1 m) h, B B' h + A1 gamma A1' h^2)``, which is biased by the order of h.
        n_threads : int, optional
            By default, as many as OpenMP's settings and the CPU limit allow.

        Returns
        -------
        MonitoredStates
            With ``mean``, ``variance``, ``hazard``, ``log_likelihood`` and
            ``subject_log_likelihood``.
        """
        own, is_held = self._coefficients, is_euler(scheme)
        outcomes = None if y is None else read_outcomes(y, entry)
        rows = None
        if times is not None:
            data, shape = read_arrays(times, X, own.p, has_padding=True)
            data = with_window(data, outcomes, entry)
        elif signals is None and isinstance(X, np.ndarray | list) and not _has_fields(X):
            raise ValueError("X is an array. Give its times, or for a long table name its signals.")
        else:
            columns, names = signal_columns(X, signals)
            if len(names) != own.p:
                raise ValueError(
                    f"The model has {own.p} signals, but the table's are {list(names)}. "
                    "Name them in signals."
                )
            table = SignalTable(columns, subject, time, names, outcomes, entry)
            data, rows, shape = table.signals, table.moved_rows(), (columns.n_rows,)
        n = len(data.ids)
        state = first_state(own.start, own.k, own.p, data.entry)
        book = Logbook(n, own.p) if own.uses_past else None
        result = advance(own, is_held, data, state, thread_count(n_threads), book, np.arange(n))
        return (result if rows is None else result.rows(rows)).states(shape, data.ids)

    def stream(
        self,
        n: int | None = None,
        *,
        entry: ArrayLike | None = None,
        scheme: str = "exact",
        n_threads: int | None = None,
    ) -> MonitoredStream:
        """Start a filter that takes samples as they arrive, and gives what `filter` would.

        Parameters
        ----------
        n : int, optional
            The number of subjects. By default there is one, and no axis for them.
        entry, scheme, n_threads
            As in `filter`.

        Returns
        -------
        MonitoredStream
            With ``update(times, X)``, and the present ``time``, ``mean``, ``variance``,
            ``hazard`` and ``log_likelihood``.
        """
        return MonitoredStream(self._coefficients, n, entry, scheme, n_threads)


def _has_fields(X: Any) -> bool:
    return bool(getattr(getattr(X, "dtype", None), "names", None))
