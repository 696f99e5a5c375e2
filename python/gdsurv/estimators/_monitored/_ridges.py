"""Fitting when whole families of models give all data the same likelihood.

For a symmetric D, adding D to the filter's variance changes no prediction if gamma0 gains D, b2
loses D A1' inv(B'), a1 gains 2 D mu2, a0 gains D mu1, mu0 loses trace(mu2 D), and b1 makes up Y's
noise. Nor does a change of Y's origin, scale or rotation. Which of these the fixed values leave
open is found from the scores, which vanish along them whatever the data.
"""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._subjects import Subjects
from gdsurv.estimators._monitored._problem import MonitoredProblem
from gdsurv.inference._blas import one_blas_thread
from gdsurv.inference._fit import Fit, fit, solve
from gdsurv.inference._problem import with_jacobian
from gdsurv.inference._summary import Estimates
from gdsurv.inference._warm import WarmStart
from gdsurv.models._monitored._coefficients import Values

_NOTE = "not determined: trades off with others"
_SAMPLES, _FLAT = 12, 1e-11


@one_blas_thread()
def fit_on_ridges(posed: MonitoredProblem, earlier: Estimates | None) -> Fit:
    """Fit; on a ridge, choose one point, count fewer parameters and say which move along it."""
    none = np.zeros(len(posed.parameters.names), dtype=bool)
    n_ridges = _ridges(posed, posed.scales.start(1.0, 0.3)).shape[1]
    if n_ridges == 0:
        return fit(posed, none, earlier)
    best = _least_shared(posed, earlier)
    moves, limits = _ridges(posed, best, n_ridges), posed.constraints
    values = np.clip(posed.chart.in_users_units(best)[0], limits.lower, limits.upper)

    # Holding one parameter for each ridge leaves an ordinary problem. gamma0's usually serve.
    held: list[int] = []
    for at in np.argsort(~posed.parameters.members("gamma0"), kind="stable").tolist():
        trial = moves[[*held, at]]
        trial = trial / np.maximum(np.linalg.norm(trial, axis=1, keepdims=True), 1e-300)
        if np.linalg.matrix_rank(trial, tol=1e-4) > len(held):
            held.append(at)
            limits = limits.holding(limits.names[at], float(values[at]))
    result = fit(replace(posed, constraints=limits, guess=best), none)

    # A parameter keeps its error if a long way along the ridge moves it by less than that.
    distance = np.linalg.norm(moves, axis=1)
    is_loose = (distance > 0) & ~(distance < result.std_error)
    posed.n_redundant = n_ridges
    return replace(
        result,
        posed=posed,
        std_error=np.where(is_loose, np.nan, result.std_error),
        notes=tuple(np.where(is_loose, _NOTE, result.notes).tolist()),
    )


def _least_shared(posed: MonitoredProblem, earlier: Estimates | None) -> Values:
    """Return, of the best working models, the one whose noises are most independent."""

    def climb(problem: MonitoredProblem, start: Estimates | None = None) -> tuple[float, Values]:
        found, optimum = solve(problem, start)
        return optimum.log_likelihood, cast(MonitoredProblem, found).chart.working(optimum.x[None])

    limits, nudged = posed.constraints, replace(posed, shuns_shared_noise=True)
    if WarmStart.of(nudged, earlier):
        return climb(nudged, earlier)[1]
    can_vanish = posed.parameters.shared & ~limits.fixed & (limits.lower <= 0) & (limits.upper >= 0)
    for at in np.flatnonzero(can_vanish):
        limits = limits.holding(limits.names[at], 0.0)
    # A search along a ridge is slow, and independent noises are often among the best models.
    independent, guess = climb(replace(posed, constraints=limits))
    best = climb(replace(nudged, guess=guess))
    if best[0] > independent + can_vanish.sum() * posed.mean_weight:
        best = max(best, climb(nudged), key=lambda end: end[0])
    return best[1]


def _ridges(posed: MonitoredProblem, near: Values, n_ridges: int | None = None) -> Floats:
    """Return (parameters, ridges) changes for a unit step along each, near a working model."""
    probe = replace(posed, subjects=_made_up(posed), is_held=False)
    # Off any fold, and off any special case in which more is undetermined.
    x = probe.chart.near(near, 1e-2) + 0.02 * np.cos(np.arange(len(posed.free)))
    if len(x) == 0 or (scores := probe.scores(x)) is None:
        return np.zeros((len(posed.parameters.names), 0))
    _, sizes, directions = np.linalg.svd(scores, full_matrices=False)
    if n_ridges is None:
        n_ridges = int((sizes < _FLAT * sizes[0]).sum())
    jacobian = with_jacobian(probe.values, x)[1]
    moves = jacobian @ directions[len(x) - n_ridges :].T
    return np.where(np.abs(moves) > 1e-6 * np.abs(jacobian).sum(axis=1)[:, None], moves, 0.0)


def _made_up(posed: MonitoredProblem) -> Subjects:
    """Return enough subjects, at the data's scales, to show every direction that is not flat."""
    n, p, signal = 4 * len(posed.free) + 16, posed.parameters.p, posed.scales.signal
    rng = np.random.default_rng(0)
    step = rng.uniform(0.1, 0.7, (n, _SAMPLES + 1, 1)) / posed.scales.rate.max()
    spread = signal["noise"] * np.sqrt(step) + signal["spread"] * step
    value = (signal["mean"] * step + spread * rng.normal(size=(n, _SAMPLES + 1, p))).cumsum(axis=1)
    time = step[:, :, 0].cumsum(axis=1)
    can_die = (posed.constraints.upper[posed.parameters.members("mu0", "mu2")] > 0).any()
    return Subjects(
        cause=np.arange(n) % 2 * can_die,
        exit=time[:, -1],
        origin=time[:, 0],
        weight=np.ones(n),
        weight_squares=None,
        stratum=np.zeros(n, dtype=np.int64),
        covariates=np.empty((n, 0)),
        first_row=np.arange(n + 1) * _SAMPLES,
        row_time=time[:, :-1].ravel(),
        value=value[:, :-1].reshape(-1, p),
    )
