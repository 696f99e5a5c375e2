"""Simulated signals and lives."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import gdcore
from gdcore.layout import Monitor, Walkers
from gdsurv._memory import check_fits
from gdsurv._typing import Flags, Floats, Integers
from gdsurv.data._outcomes import structured
from gdsurv.data._signals import default_names
from gdsurv.models._monitored._coefficients import (
    Coefficients,
    monitor_in_pieces,
    pack,
    refuse_endless,
    row_width,
)
from gdsurv.models._monitored._logbook import Logbook
from gdsurv.models._monitored._pieces import call_with_past, cut_by_time, cut_steps
from gdsurv.models._recruits import first_person, random_keys
from gdsurv.models._states import plain
from gdsurv.models._study import IN_CHUNKS

_STEPS_PER_THREAD = 5000
_VALUES_AT_ONCE = 4_000_000
# A span within this of a whole number of steps is one.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class MonitoredCohort:
    """Simulated people and their signals. Axes for one signal or variable are left out.

    Attributes
    ----------
    time : ndarray of shape (n,)
        The time of death or censoring, in the model's unit.
    event : ndarray of bool, shape (n,)
        True for a death.
    entry : ndarray of shape (n,), or None
        The entry times, if any were given.
    sample_times : ndarray of shape (samples,), or (n, samples) if entries differ
    signals : ndarray of shape (n, samples, signals)
        X at those times; NaN after exit.
    paths : ndarray of shape (n, samples, variables), or None
        Y likewise, if it was kept.
    """

    time: Floats
    event: Flags
    entry: Floats | None
    sample_times: Floats
    signals: Floats
    paths: Floats | None
    _first_id: int = field(default=0, repr=False)

    def __len__(self) -> int:
        return len(self.time)

    @property
    def y(self) -> NDArray[np.void]:
        """The outcomes, one per person, of shape (n,)."""
        return structured(self.event, self.time, self.entry)

    def to_frame(self) -> pd.DataFrame:
        """Return the cohort as a table with one row per sample.

        Returns
        -------
        DataFrame
            Columns ``id``, ``visit_time``, the signals (``x1``, ``x2``, ...), ``time`` and
            ``event``, and ``entry`` if entries were given.
        """
        signals = np.atleast_3d(self.signals)
        is_there = ~np.isnan(signals[:, :, 0])
        person = np.repeat(np.arange(len(self)), is_there.sum(axis=1))
        times = np.broadcast_to(self.sample_times, is_there.shape)[is_there]
        values = dict(zip(default_names(signals.shape[2]), signals[is_there].T, strict=True))
        personal = {"time": self.time, "event": self.event, "entry": self.entry}
        repeated = {name: own[person] for name, own in personal.items() if own is not None}
        return pd.DataFrame(
            {"id": self._first_id + person, "visit_time": times} | values | repeated
        )


def simulate(
    coefficients: Coefficients,
    n: int,
    window: tuple[Floats, Floats],
    step: float,
    x0: Floats,
    random_state: Any,
    n_threads: int,
    *,
    has_entry: bool,
    keeps_paths: bool,
) -> MonitoredCohort:
    """Draw people who are watched from the start of their `window` to its end, or to death."""
    k, p, (entry, end) = coefficients.k, coefficients.p, window
    in_steps = np.broadcast_to((end - entry) / step, n)
    n_samples = np.floor(in_steps.max() + _ROUNDING) + 1
    width = p + k * keeps_paths + (len(entry) > 1) + 3 * (1 + p) * coefficients.uses_past
    check_fits(
        8.0 * n_samples * (n * width + 2), "The samples", f"{IN_CHUNKS} Or use a longer step."
    )
    times = entry[:, None] + step * np.arange(n_samples)
    np.minimum(times, end[:, None] if len(entry) > 1 else end.max(), out=times)
    shape = (n, times.shape[1])
    walkers = Walkers(
        random_keys(random_state)[0],
        np.arange(n),
        np.ceil(in_steps - _ROUNDING).astype(np.int64),
        coefficients.start,
        np.zeros((n, 3 + k + p)),
        np.full(n, np.inf),
        np.full((*shape, p), np.nan),
        np.full((*shape, k), np.nan) if keeps_paths else None,
    )
    walkers.state[:, 3 + k :] = walkers.signals[:, 0] = x0
    entry, end = np.broadcast_to(entry, n), np.broadcast_to(end, n)
    book = Logbook(n, p, first_person(random_state)) if coefficients.uses_past else None
    _walk(coefficients, walkers, book, entry, end, step, n_threads)
    if not np.isfinite(walkers.state[:, 3:]).all() or np.isnan(walkers.death).any():
        raise ValueError("Y or a signal overflows before the horizon. Check a1 and the time unit.")

    # The last step may have passed censoring.
    last = np.minimum(walkers.n_steps, shape[1] - 1)
    late = np.flatnonzero(np.broadcast_to(times, shape)[np.arange(n), last] > end)
    late = np.union1d(late, np.flatnonzero(last > in_steps + _ROUNDING))
    for values in (walkers.signals, walkers.paths):
        if values is not None:
            values[late, last[late]] = np.nan
    death = entry + walkers.death
    return MonitoredCohort(
        np.minimum(death, end),
        death <= end,
        entry.copy() if has_entry else None,
        times if len(times) > 1 else times[0],
        plain(walkers.signals),
        None if walkers.paths is None else plain(walkers.paths),
    )


def _walk(
    coefficients: Coefficients,
    walkers: Walkers,
    book: Logbook | None,
    entry: Floats,
    end: Floats,
    step: float,
    n_threads: int,
) -> None:
    """Take all steps at once, or with functions as many at a time as can be known ahead."""
    k, p, n_steps = coefficients.k, coefficients.p, walkers.n_steps
    first, alive, most = 0, walkers.alive, int(n_steps.max())
    while len(alive):
        if not coefficients.varying:
            last, cuts = max(most, 1), None
            monitor = coefficients.monitor(step, is_held=False)
        else:
            at_once = 1 if book else _VALUES_AT_ONCE // (len(alive) * row_width(k, p))
            last = first + max(min(at_once, most - first), 1)
            numbers = np.minimum(np.arange(first, last), np.maximum(n_steps[alive, None] - 1, 0))
            start = entry[alive, None] + step * numbers
            stop = np.minimum(start + step, end[alive, None])
            if book:
                book.record(alive, start[:, 0], walkers.signals[alive, first])
            monitor, cuts = _in_pieces(coefficients, book, alive, start.ravel(), stop.ravel(), step)
        n_left = float(n_steps[alive].sum())
        refuse_endless(monitor.reach / (cuts[2].max() if cuts else 1), step * n_left, n_left)
        threads = max(1, min(n_threads, len(alive) * (last - first) // _STEPS_PER_THREAD))
        walking = walkers._replace(alive=alive)
        gdcore.monitored_paths.walk(monitor, walking, cuts, step, first, last, threads)
        first, alive = last, alive[(n_steps[alive] > last) & np.isinf(walkers.death[alive])]


def _in_pieces(
    coefficients: Coefficients,
    book: Logbook | None,
    people: Integers,
    start: Floats,
    stop: Floats,
    step: float,
) -> tuple[Monitor, tuple[Integers, Floats, Floats]]:
    """Return the coefficients and the cuts of some steps, as the kernel takes them."""
    may_cut, ids = np.ones(len(start), dtype=bool), None
    if book:
        call = partial(call_with_past, coefficients, book, people)
        pieces, which = cut_steps(call, start, stop, may_cut), np.arange(len(start))
        ids = people[pieces.step]
    else:
        pieces, which = cut_by_time(coefficients, start, stop, may_cut)
    lengths = np.empty(pieces.step[-1] + 1)
    lengths[which] = np.minimum((stop - start) / step, 1)
    # The kernel takes whole steps, so the last piece of a censored one runs on.
    share = np.where(pieces.share < 1, pieces.share * lengths[pieces.step], 1.0)
    rows = pack(coefficients.checked(pieces.values, pieces.middle, ids), is_held=False)
    # A short piece is a whole step on a slow clock.
    rows *= (share - np.roll(share, 1) % 1)[:, None]
    monitor, repeats = monitor_in_pieces(rows, coefficients.k, coefficients.p, step)
    return monitor, (pieces.starts()[which], share, repeats)
