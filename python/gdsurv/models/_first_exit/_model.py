"""The first-exit model at given values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gdsurv._threads import thread_count
from gdsurv._typing import Floats
from gdsurv.data._columns import as_number, as_numbers, as_time_array
from gdsurv.data._grid import read_step
from gdsurv.models._cohort import Cohort
from gdsurv.models._first_exit import _simulation
from gdsurv.models._first_exit._clock import clock_for, read_sigma
from gdsurv.models._first_exit._health import Health, PowerHealth, UsersHealth
from gdsurv.models._first_exit._solution import Solution
from gdsurv.models._formulas._special import LOG_ROOT_TWO_PI
from gdsurv.models._recruits import observation_window, read_count
from gdsurv.models._study import IN_CHUNKS

_US_FEMALES = {"c": 13.35, "ell": 0.02, "b": 5.0}
_BYTES_PER_LIFE = 12


class FirstExitModel:
    """Death comes when health, its mean ``H(t)`` plus a Brownian motion, first reaches zero.

    The mean is ``c - (ell t)^b``, or any function. Times are in any one unit. Each curve takes a
    number or an array, and returns the same shape. A function of time may take either.

    Parameters
    ----------
    c, ell, b : float, optional
        Health at birth, the rate of ageing per unit of time, and its power. They default to 13.35,
        0.02 and 5, published for US females in 2000. With b = 1, the age at death is inverse
        Gaussian, of mean ``c / ell`` and shape ``(c / sigma)^2``.
    sigma : float or function of time
        The noise's standard deviation over one unit of time. It is positive after time 0.
    health, slope : function of time, optional
        In place of `c`, `ell` and `b`: a continuous mean that starts above zero, and its
        derivative.

    References
    ----------
    Skiadas and Skiadas (2010), Development, simulation, and application of first-exit-time
    densities to life table data.
    """

    def __init__(
        self,
        c: float | None = None,
        ell: float | None = None,
        b: float | None = None,
        sigma: float | Callable[[Any], Any] = 1.0,
        *,
        health: Callable[[Any], Any] | None = None,
        slope: Callable[[Any], Any] | None = None,
    ) -> None:
        given = {name: v for name, v in (("c", c), ("ell", ell), ("b", b)) if v is not None}
        self._health: Health
        self._params: dict[str, Any]
        if health is None and slope is None:
            self._health = power = PowerHealth.read(**_US_FEMALES | given)
            self._params = {"c": power.start, "ell": power.ell, "b": power.b}
        elif given or health is None or slope is None:
            raise ValueError("Give either c, ell and b, or both health and its slope.")
        else:
            self._health = UsersHealth(health, slope)
            self._params = {"health": health, "slope": slope}
        self._sigma = read_sigma(sigma)
        self._params["sigma"] = sigma if callable(sigma) else self._sigma

    @property
    def params(self) -> dict[str, Any]:
        """The arguments that build this model, by name."""
        return dict(self._params)

    @property
    def zero_health_age(self) -> float:
        """When mean health first reaches zero, ``c^(1/b) / ell``; infinite if it never does."""
        return self._health.first_zero()

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in self._params.items())
        return f"FirstExitModel({listed})"

    def health(self, times: ArrayLike) -> Any:
        """Return mean health, of the living and the dead alike.

        Parameters
        ----------
        times : float or array-like
            From 0 on.

        Returns
        -------
        float or ndarray
        """
        points = as_time_array(times, "times")
        return np.array(self._health.at(points.ravel())).reshape(points.shape)[()]

    def transition_density(
        self, state: ArrayLike, times: ArrayLike, *, start: tuple[float, float] | None = None
    ) -> Any:
        """Return the density of health at a later time, with no barrier at zero.

        Parameters
        ----------
        state, times : float or array-like
            Values of health, and times after the start. They broadcast against each other.
        start : (state, time), optional
            What is known. By default, health at birth.

        Returns
        -------
        float or ndarray
            Per unit of health.
        """
        points = as_time_array(times, "times")
        values = as_numbers(np.ravel(state), "state").reshape(np.shape(state))
        if start is not None and np.shape(start) != (2,):
            raise ValueError(f"start must be a state and its time, not {start!r}.")
        known, then = (self._health.start, 0.0) if start is None else start
        all_times = np.append(as_time_array(then, "The time of start"), points)
        if (points <= all_times[0]).any():
            raise ValueError(f"times must be later than the start, which is at {then:g}.")
        mean, variance = (
            (each[1:] - each[0]).reshape(points.shape)
            for each in (
                self._health.at(all_times),
                clock_for(self._sigma, all_times).variance(all_times),
            )
        )
        with np.errstate(over="ignore"):
            squares = (values - as_number(known, "The state of start") - mean) ** 2 / variance
        return (np.exp(-squares / 2 - LOG_ROOT_TWO_PI) / np.sqrt(variance))[()]

    def density(self, times: ArrayLike, method: Literal["exact", "tangent"] = "exact") -> Any:
        """Return the density of the age at death.

        Parameters
        ----------
        times : float or array-like
            From 0 on.
        method : {"exact", "tangent"}
            The solution of the first-exit equation; or the papers' approximation, whose mass is
            not one unless health falls in a straight line.

        Returns
        -------
        float or ndarray
            Per unit of time.
        """
        if method not in ("exact", "tangent"):
            raise ValueError(f"method must be 'exact' or 'tangent', not {method!r}.")
        points = as_time_array(times, "times")
        if method == "tangent":
            return self._tangent(points)[()]
        log_hazard, log_survival = self._exact(points)
        return np.exp(log_hazard + log_survival)[()]

    def survival(self, times: ArrayLike) -> Any:
        """Return the probability of being alive, by the exact density.

        Parameters
        ----------
        times : float or array-like
            From 0 on.

        Returns
        -------
        float or ndarray
        """
        return np.exp(self._exact(as_time_array(times, "times"))[1])[()]

    def hazard(self, times: ArrayLike) -> Any:
        """Return the exact density over survival.

        Parameters
        ----------
        times : float or array-like
            From 0 on.

        Returns
        -------
        float or ndarray
            Per unit of time.
        """
        with np.errstate(over="ignore"):
            return np.exp(self._exact(as_time_array(times, "times"), needs_digits=True)[0])[()]

    def cumulative_hazard(self, times: ArrayLike) -> Any:
        """Return minus the logarithm of survival, which keeps its digits where that is 0 or 1.

        Parameters
        ----------
        times : float or array-like
            From 0 on.

        Returns
        -------
        float or ndarray
        """
        return (0.0 - self._exact(as_time_array(times, "times"), needs_digits=True)[1])[()]

    def simulate(
        self,
        n: int,
        horizon: ArrayLike = 150,
        step: float = 0.1,
        bridge: bool = True,
        random_state: Any = 0,
        n_threads: int | None = None,
        *,
        censoring: ArrayLike | None = None,
        paths: bool = False,
    ) -> Cohort:
        """Draw a cohort by stepping each person's health.

        Parameters
        ----------
        n : int
            The number of people.
        horizon : float or array-like of shape (n,)
            Whoever is alive then is censored.
        step : float
            Between two looks at health.
        bridge : bool
            Whether to draw the crossings between two steps as well, and their times. That is exact
            where health is straight over a step. Without it, as in the papers, death comes at
            the first step that ends at or below zero, which is too late.
        random_state : int, Generator, SeedSequence, RandomState or None
            An integer gives the same people for any number of threads, and the same first
            people for any `n`.
        n_threads : int, optional
            By default, as many as OpenMP's settings and the CPU limit allow.
        censoring : array-like of shape (n,), optional
            Each person's own end of follow-up, if before the horizon.
        paths : bool
            Whether to keep health at every step. For the censored, ``exit_state`` is then its
            value at their last step.

        Returns
        -------
        Cohort
            With ``time``, ``event``, ``y`` and ``to_frame()``; with `paths`, also ``path_times``
            of shape (points,) and ``paths`` of shape (n, points).
        """
        count = read_count(n, _BYTES_PER_LIFE, IN_CHUNKS)
        end = observation_window(None, horizon, censoring, count)[1]
        last = float(observation_window(None, horizon, None, count)[1].max())
        return _simulation.simulate(
            self._health,
            self._sigma,
            count,
            end,
            _simulation.time_grid(last, read_step(step)),
            random_state,
            thread_count(n_threads),
            bridge=bool(bridge),
            paths=bool(paths),
        )

    def _tangent(self, points: Floats) -> Floats:
        times, density = points[points > 0], np.zeros(points.shape)
        clock, health = clock_for(self._sigma, times), self._health.at(times)
        variance, rate = clock.variance(times), clock.rate(times)
        with np.errstate(all="ignore"):
            normal = np.exp(-(health**2) / variance / 2 - LOG_ROOT_TWO_PI) / np.sqrt(variance)
            factor = np.abs(health * rate / variance - self._health.slope(times))
            density[points > 0] = np.where(normal > 0, factor * normal, 0.0)
        return density

    def _exact(self, points: Floats, *, needs_digits: bool = False) -> tuple[Floats, Floats]:
        """Return the logarithms of the hazard and of survival."""
        log_hazard, log_survival = np.full(points.shape, -np.inf), np.zeros(points.shape)
        clock, start = clock_for(self._sigma, points), self._health.start
        with np.errstate(over="ignore"):
            variance = np.minimum(clock.variance(points.ravel()), 1e300).reshape(points.shape)
        if not (is_later := variance > 1e-280 * start**2).any():
            return log_hazard, log_survival
        times, variance = points[is_later], variance[is_later]
        log_times = np.log(variance) - 2 * np.log(start)
        boundary = self._health.boundary(clock, float(variance.max()))
        solution = Solution(boundary, float(log_times.max()))
        if boundary.b:
            curves = solution.of_power(log_times)
        else:
            at_reach = np.exp(np.minimum([solution.reach], log_times.max())) * start**2
            reach = clock.time(at_reach)
            if needs_digits and solution.reach < log_times.max():
                raise ValueError(
                    f"After time {reach[0]:.6g} so few are left that their hazard cannot be "
                    "computed. Ask for earlier times; survival and density have no such limit."
                )
            z = self._health.at(np.append(times, reach)) / np.sqrt(np.append(variance, at_reach))
            curves = solution.curves(log_times, z[:-1], z[-1])
        with np.errstate(divide="ignore"):
            log_hazard[is_later] = curves.log_rate + np.log(clock.rate(times)) - np.log(variance)
        log_survival[is_later] = curves.log_survival
        return log_hazard, _never_rising(log_survival, points)


def _never_rising(log_survival: Floats, times: Floats) -> Floats:
    """Where nobody dies, rounding must not bring anyone back."""
    order, level = np.argsort(times, axis=None), log_survival.reshape(-1)
    level[order] = np.minimum.accumulate(level[order])
    return log_survival
