"""Calling the general kernels: projections from any state, and subjects' likelihoods."""

from __future__ import annotations

from collections.abc import Collection
from typing import Literal, NamedTuple

import numpy as np

import gdcore
from gdcore.layout import GROUP, Starters, System, Timetable
from gdsurv._memory import FEWER_ROWS, check_fits
from gdsurv._typing import Floats
from gdsurv.data._packing import Seating, pack_panel
from gdsurv.data._subjects import Subjects

Output = Literal["states", "hazards", "cumulative", "integrals"]
# Below this many spans times k^2, waking a second thread costs more than it saves.
_WORK_PER_THREAD = 2000
MOST_STEPS = 200_000
# In standardised time. The faster method never takes a step longer than 2.
_LONGEST_HISTORY = 256


def starters(time: Floats | float, state: Floats, first_piece: Floats | float = 0.0) -> Starters:
    """Broadcast times and states, of shape (k + k k,) or (n, k + k k), against each other."""
    (n,) = np.broadcast_shapes(np.shape(time), state.shape[:-1], np.shape(first_piece), (1,))
    return Starters(
        np.broadcast_to(np.asarray(time, dtype=float), n),
        np.broadcast_to(np.asarray(first_piece, dtype=float), n),
        np.broadcast_to(state, (n, state.shape[-1])),
    )


def mean_and_variance(states: Floats, k: int) -> tuple[Floats, Floats]:
    """Split the kernels' states into (..., k) and (..., k, k)."""
    variance = states[..., k:].reshape(*states.shape[:-1], k, k).copy()
    diagonal = np.einsum("...ii->...i", variance)
    # An exact measurement leaves a variance of zero, give or take rounding.
    np.maximum(diagonal, 0.0, out=diagonal)
    return states[..., :k], variance


def project_system(
    table: Timetable,
    who: Starters,
    exposure: Floats,
    durations: Floats,
    wanted: Collection[Output],
    n_threads: int,
    enough: float = np.inf,
) -> dict[Output, Floats]:
    """Return outputs of shape (n, times, width); `gdcore.system_moments` describes them.

    `durations` has shape (times,), in any order, or (n, 1).
    """
    n, k, n_causes = len(who.time), table.n_variables, len(table.growth)
    restore = None
    if durations.ndim == 1 and (np.diff(durations) < 0).any():
        durations, restore = np.unique(durations, return_inverse=True)
    n_times = durations.shape[-1]
    widths = {"states": k + k * k, "hazards": n_causes, "cumulative": 1, "integrals": n_causes + 1}
    n_bytes = 16.0 * n * n_times * sum(widths[name] for name in wanted)
    check_fits(n_bytes, "The curves", FEWER_ROWS)
    outputs = {name: np.empty((n, n_times, widths[name])) for name in wanted}
    gdcore.system_moments.project(
        table,
        who,
        np.broadcast_to(exposure, (n, n_causes + k)),
        np.broadcast_to(durations, (n, n_times)),
        enough,
        max(1, min(n_threads, n * n_times * k * k // _WORK_PER_THREAD)),
        **{str(name): output for name, output in outputs.items()},
    )
    if "cumulative" in outputs:
        # Rounding can take one that is all but zero just below it.
        np.maximum(outputs["cumulative"], 0.0, out=outputs["cumulative"])
    return outputs if restore is None else {name: v[:, restore] for name, v in outputs.items()}


class Filtered(NamedTuple):
    """The kernels' states after each of the subjects' rows."""

    states: Floats
    log_likelihood: Floats
    """Of each subject, unweighted."""


class SystemLikelihood:
    """The likelihood of subjects who share one system, and are in its units."""

    def __init__(
        self,
        subjects: Subjects,
        step: float,
        n_threads: int,
        first_piece: Floats | float = 0.0,
        row_gauges: Floats | None = None,
        *,
        standardised: bool = True,
    ) -> None:
        longest = np.max(subjects.exit - subjects.origin, initial=0.0)
        self._standardised = standardised and bool(longest <= _LONGEST_HISTORY)
        self._seating, self._n_threads = Seating(subjects, by_span=True), n_threads
        self._panel = pack_panel(subjects, self._seating, step, first_piece, row_gauges)

    def __call__(self, system: System, most_steps: float, *, gradient: bool = True) -> Floats:
        """Return the weighted log-likelihood, then its gradient by the system's parameters."""
        return self._run(system, most_steps, _n_terms(system) if gradient else 1)

    def scores(self, system: System) -> Floats:
        """Return each subject's unweighted gradient, of shape (subjects, parameters)."""
        each = np.empty((_n_terms(system), self._seating.n_groups * GROUP))
        self._run(system, MOST_STEPS, len(each), each=each)
        return each[1:, self._seating.slot].T

    def states(self, system: System, *, smooth: bool) -> Filtered:
        """Condition on the measurements so far, or if smoothing on all that is known."""
        each = np.empty((1, self._seating.n_groups * GROUP))
        shape = (len(self._panel.until), len(system.start), GROUP)
        check_fits(32.0 * np.prod(shape), "The states", "Pass fewer subjects at a time.")
        outputs = {"filtered": np.empty(shape)} | ({"smoothed": np.empty(shape)} if smooth else {})
        self._run(system, MOST_STEPS, 1, each=each, **outputs)
        states = self._seating.rows_from(outputs["smoothed" if smooth else "filtered"])
        return Filtered(states, each[0, self._seating.slot])

    def _run(self, system: System, most_steps: float, n_terms: int, **outputs: Floats) -> Floats:
        work = self._panel.until.size * system.timetable.n_variables**2
        n_threads = max(1, min(self._n_threads, work // _WORK_PER_THREAD))
        return gdcore.system_likelihood.evaluate(
            system, self._panel, most_steps, n_threads, n_terms, self._standardised, **outputs
        )


def _n_terms(system: System) -> int:
    return 1 + sum(array.size for array in system.parameters)
