"""Between a population's hazard and a standard individual's, when frailty is Y squared."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

import gdcore
from gdsurv._typing import Floats
from gdsurv._warnings import warn
from gdsurv.data._columns import as_number
from gdsurv.data._grid import MOST_STEPS
from gdsurv.data._life_tables._table import LifeTable
from gdsurv.models._coefficient import Coefficient
from gdsurv.models._given_hazard import GivenHazard, read_hazard

_Hazard = ArrayLike | Callable[[float], float] | LifeTable
_Rate = float | Callable[[float], float]
_PROCESS = ("a0", "a1", "b")
# Relative changes between two halvings of the steps.
_SETTLED, _DOUBTFUL = 1e-9, 1e-5


def individual_hazard(
    times: ArrayLike | LifeTable,
    observed: _Hazard | None = None,
    a0: _Rate = 0,
    a1: _Rate = 0,
    b: _Rate = 0,
    m0: float = 0,
    gamma0: float = 1,
) -> Floats:
    """Recover the hazard of a standard individual from the hazard that a population shows.

    A person's hazard is ``mu(t) Y^2``, with Y as in `DiffusionModel`; this returns ``mu(t)``. The
    defaults give a fixed gamma frailty of mean 1 and variance 2.

    Parameters
    ----------
    times : array-like of shape (times,), or LifeTable
        In any order. A table given alone stands for its own hazard, at the middle of each
        interval and the start of the open one.
    observed : array-like of shape (times,), float, function or LifeTable
        The population's hazard, per unit of time. Values are joined by a cubic from the
        earliest of `times`; a number or a function ``f(t)`` holds from time 0; and a table's is
        constant within each interval, from its first age.
    a0, a1, b : float or function of time
        ``dY = (a0 + a1 Y) dt + b dW``.
    m0, gamma0 : float
        The mean and variance of Y among those alive where `observed` starts.

    Returns
    -------
    ndarray of shape (times,)
        Per unit of time. `observed` over this is the survivors' mean frailty.

    See Also
    --------
    observed_hazard : The reverse.

    References
    ----------
    Yashin, Manton and Vaupel (1985), equations 21 and 22.

    Examples
    --------
    >>> individual_hazard([0, 10], 0.05).round(4)
    array([0.05  , 0.1359])
    """
    if as_number(m0, "m0") == 0 and as_number(gamma0, "gamma0") == 0:
        raise ValueError(
            "With m0 and gamma0 both 0 nobody has any frailty at the start, so no individual "
            "hazard gives the observed one. For no frailty, use m0=1 and gamma0=0."
        )
    hazard = read_hazard(times, observed, "observed")
    frailty = _mean_frailty(hazard, (a0, a1, b), m0, gamma0, is_observed=True)
    with np.errstate(all="ignore"):
        return _refuse_overflow(hazard.at(hazard.times) / frailty, hazard.times)


def observed_hazard(
    times: ArrayLike | LifeTable,
    individual: _Hazard | None = None,
    a0: _Rate = 0,
    a1: _Rate = 0,
    b: _Rate = 0,
    m0: float = 0,
    gamma0: float = 1,
) -> Floats:
    """Compute the hazard that a population shows, from that of a standard individual.

    Parameters
    ----------
    times, a0, a1, b, m0, gamma0
        As in `individual_hazard`.
    individual : array-like of shape (times,), float, function or LifeTable
        ``mu(t)`` in a person's hazard ``mu(t) Y^2``, read as `observed` is there.

    Returns
    -------
    ndarray of shape (times,)
        The mean hazard of the survivors, per unit of time.
    """
    hazard = read_hazard(times, individual, "individual")
    frailty = _mean_frailty(hazard, (a0, a1, b), m0, gamma0, is_observed=False)
    with np.errstate(all="ignore"):
        return _refuse_overflow(hazard.at(hazard.times) * frailty, hazard.times)


def _mean_frailty(
    hazard: GivenHazard, process: tuple[Any, ...], m0: Any, gamma0: Any, *, is_observed: bool
) -> Floats:
    """Halve the steps until it settles. They are symmetric, so their error is even in length."""
    rates = [
        Coefficient.read(value, name, ()) for value, name in zip(process, _PROCESS, strict=True)
    ]
    if any(rate.uses_past for rate in rates):
        raise ValueError("Nothing is measured here, so a0, a1 and b can depend on time alone.")
    m, gamma = as_number(m0, "m0"), as_number(gamma0, "gamma0")
    for name, value in (("gamma0", gamma), ("b", rates[2].constant)):
        if value is not None and value < 0:
            raise ValueError(f"{name} cannot be negative, but is {value:g}.")
    edges = hazard.edges([rate.at for rate in rates if rate.function is not None])
    wanted = np.searchsorted(edges, hazard.times)

    def solve(n_parts: int) -> Floats:
        width = np.repeat(np.diff(edges) / n_parts, n_parts)
        middle = np.repeat(edges[:-1], n_parts) + width * (np.arange(len(width)) % n_parts + 0.5)
        moves = _moves(width / 2, *(rate.at(middle) for rate in rates))
        frailty = np.empty(len(width) + 1)
        gdcore.frailty.follow(m, gamma, moves, hazard.at(middle) * width, is_observed, frailty)
        return frailty[wanted * n_parts]

    with np.errstate(all="ignore"):
        coarse, best, n_parts = solve(1), np.full(len(wanted), np.inf), 2
        while True:
            fine = solve(n_parts)
            better = np.where(coarse > 0, fine * np.cbrt(fine / coarse), fine)
            change = np.nanmax(np.abs(better / best - 1), initial=0.0)
            if change < _SETTLED or (n_parts > 2 and 2 * n_parts * len(edges) > MOST_STEPS):
                break
            coarse, best, n_parts = fine, better, 2 * n_parts
    if change > _DOUBTFUL:
        warn(
            f"The result is good only to about {change:.0e} of itself, since the hazard or the "
            "process changes too sharply. Put any jumps among the times, or ask for earlier ones."
        )
    return better


def _moves(length: Floats, a0: Floats, a1: Floats, b: Floats) -> Floats:
    growth = a1 * length
    mean, variance = a0 * special.exprel(growth), b**2 * special.exprel(2 * growth)
    return np.array([np.exp(growth), mean * length, variance * length])


def _refuse_overflow(values: Floats, times: Floats) -> Floats:
    if (lost := ~np.isfinite(values)).any():
        raise ValueError(
            f"By time {times[lost].min():g} the survivors' frailty is too small or too large to "
            "compute. Ask for earlier times, and check that all rates are per unit of those times."
        )
    return values
