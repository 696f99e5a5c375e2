"""The conditional Gaussian diffusion model."""

from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gdsurv._memory import check_fits
from gdsurv._threads import thread_count
from gdsurv._typing import Floats, Table
from gdsurv.data._columns import as_number, as_times
from gdsurv.data._grid import euler_step, grid_steps, read_step
from gdsurv.data._messages import refuse_rows
from gdsurv.models._cohort import Cohort
from gdsurv.models._moments import Moments, project
from gdsurv.models._recruits import observation_window, relative_risks
from gdsurv.models._simulation import IN_CHUNKS, Study, simulate

NON_NEGATIVE = ("b", "mu0", "mu2", "gamma0", "noise_variance")


def refuse_negative_hazard(mu0: float, mu1: float, mu2: float) -> None:
    """Raise if the quadratic dips below zero by more than rounding."""
    if abs(mu1) > 2 * np.sqrt(mu0) * np.sqrt(mu2) * (1 + 1e-9):
        raise ValueError(
            f"With mu0={mu0:g}, mu1={mu1:g} and mu2={mu2:g} the hazard is negative for some Y. "
            "It needs mu1**2 <= 4 * mu0 * mu2."
        )


def read_origin(origin: Any) -> float | None:
    """Return the time that m0 and gamma0 describe, or None for each person's entry."""
    if isinstance(origin, str):
        if origin != "entry":
            raise ValueError(f"origin must be 'entry' or a time, not {origin!r}.")
        return None
    return as_number(origin, "origin")


@dataclass(frozen=True, kw_only=True)
class DiffusionModel:
    """A health state Y that drifts and diffuses, and a hazard that is quadratic in it.

    ``dY = (a0 + a1 Y) dt + b dW`` with ``Y(0) ~ N(m0, gamma0)``, and the hazard is
    ``mu0 + mu1 Y + mu2 Y**2``. Among survivors Y stays Gaussian. Models are immutable;
    `dataclasses.replace` makes a changed copy.

    Parameters
    ----------
    a0 : float
        Drift, in units of Y per unit of time.
    a1 : float
        Regression, per unit of time. If negative, Y is pulled towards ``-a0 / a1``.
    b : float
        Diffusion, in units of Y per square root of time; not negative.
    mu0, mu1, mu2 : float
        The hazard's coefficients, per unit of time and power of Y. The hazard may never be
        negative, so ``mu1**2 <= 4 mu0 mu2``. `mu0` and `mu1` default to 0.
    m0, gamma0 : float
        The mean and variance of Y at the start.

    References
    ----------
    Yashin, Manton and Vaupel (1985). Mortality and aging in a heterogeneous population.
    Theoretical Population Biology 27, 154-175.

    Examples
    --------
    >>> model = DiffusionModel(a0=0.02, a1=-0.1, b=0.001, mu2=1.0, m0=0.2, gamma0=0.001)
    >>> model.moments([10, 50]).survival.round(3)
    array([0.67 , 0.136])
    """

    a0: float
    a1: float
    b: float
    mu0: float = 0.0
    mu1: float = 0.0
    mu2: float
    m0: float
    gamma0: float

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value = as_number(getattr(self, name), name)
            if value < 0 and name in NON_NEGATIVE:
                raise ValueError(f"{name} cannot be negative, but is {value:g}.")
            object.__setattr__(self, name, value)
        refuse_negative_hazard(self.mu0, self.mu1, self.mu2)

    def _parameters(self, *, selection: bool = True) -> Floats:
        hazard = (self.mu0, self.mu1, self.mu2) if selection else (0.0, 0.0, 0.0)
        return np.array([self.a0, self.a1, self.b * self.b, *hazard, self.m0, self.gamma0, 0.0])

    def moments(
        self,
        times: ArrayLike,
        scheme: str = "exact",
        step: float | None = None,
        *,
        selection: bool = True,
        relative_risk: float = 1.0,
    ) -> Moments:
        """Compute the mean and variance of Y, and the hazard and survival that follow.

        Parameters
        ----------
        times : array-like of shape (times,)
            Times since the start, in any order.
        scheme : {"exact", "euler"}
            The closed form, or the 1986 recursion, which is biased by the order of `step`.
        step : float, optional
            The Euler step. `times` must be multiples of it.
        selection : bool
            True for the moments among survivors. False for those of the process itself, as
            if nobody died; the hazard is then zero and survival one.
        relative_risk : float
            A factor on the whole hazard, such as ``exp(coef @ x)``.

        Returns
        -------
        Moments
            With ``times``, ``mean``, ``variance``, ``hazard``, ``cumulative_hazard`` and
            ``survival``, each of shape (times,).
        """
        step = euler_step(scheme, step)
        durations = points = as_times(times).copy()
        risk = as_number(relative_risk, "relative_risk")
        if risk < 0:
            raise ValueError(f"relative_risk cannot be negative, but is {risk:g}.")
        if step is not None:
            durations = grid_steps(points, step, "times")
        mean, variance, hazard, cumulative = project(
            self._parameters(selection=selection),
            self.m0,
            self.gamma0,
            risk,
            durations,
            step,
            ("mean", "variance", "hazard", "cumulative_hazard"),
            n_threads=1,
        )
        overflows = ~(np.isfinite(mean[0]) & np.isfinite(variance[0]))
        if overflows.any():
            raise ValueError(
                f"The moments of Y overflow by time {points[overflows].min():g}. Check a1 and the "
                "time unit" + ("." if step is None else ", or use a shorter step.")
            )
        return Moments(points, mean[0], variance[0], hazard[0], cumulative[0])

    def simulate(
        self,
        n: int,
        horizon: ArrayLike = 150,
        scheme: str = "exact",
        step: float | None = None,
        visits: Any = None,
        noise_variance: float = 0.0,
        random_state: Any = 0,
        n_threads: int | None = None,
        *,
        covariates: Table = None,
        coef: Any = None,
        entry: ArrayLike | None = None,
        censoring: ArrayLike | None = None,
        origin: float | Literal["entry"] = 0.0,
        paths: bool = False,
    ) -> Cohort:
        """Draw a cohort. All times are points on the model's time scale.

        Parameters
        ----------
        n : int
            The number of people.
        horizon : float or array-like of shape (n,)
            Whoever is alive then is censored.
        scheme : {"exact", "euler"}
            The model's exact law, or the 1986 steps, which are biased by the order of `step`.
        step : float, optional
            The Euler step, of which all other times must be multiples. Under either scheme,
            also the spacing of kept paths.
        visits : float, array-like of shape (visits,), or n sequences, optional
            An interval, counted from each entry; times shared by everyone; or each person's own
            times, as a list or as a matrix padded with NaN. Only visits from entry to exit
            take place.
        noise_variance : float
            The variance of the error on each measurement, in the unit of Y squared.
        random_state : int, numpy.random.Generator, SeedSequence, RandomState or None
            An integer gives the same people for any number of threads, and the same first
            people for any `n`. None gives new ones each time.
        n_threads : int, optional
            By default, as many as OpenMP's settings and the CPU limit allow.
        covariates : array-like or frame of shape (n, covariates), optional
            Numbers. Each person's hazard is multiplied by ``exp(coef @ x)``.
        coef : array-like of shape (covariates,), or a mapping by column name, optional
            Effects on the log hazard.
        entry : float or array-like of shape (n,), optional
            Delayed entry: each person is drawn from those alive at that time.
        censoring : array-like of shape (n,), optional
            Each person's own time of censoring, where earlier than the horizon.
        origin : float or "entry"
            The time that `m0` and `gamma0` describe, with selection from then to each entry;
            or "entry" if they describe people as they enter.
        paths : bool
            Whether to keep Y at every multiple of `step`, and at exit.

        Returns
        -------
        Cohort
            With ``time``, ``event``, ``y`` and ``to_frame()``, and any ``paths``.
        """
        size = as_number(n, "n")
        if size < 1 or size != int(size):
            raise ValueError(f"n must be a positive whole number, not {n!r}.")
        check_fits(10 * size, f"{size:,.0f} people", IN_CHUNKS)
        noise = as_number(noise_variance, "noise_variance")
        if noise < 0:
            raise ValueError(f"noise_variance cannot be negative, but is {noise:g}.")
        if paths and step is None:
            raise ValueError("paths=True needs a step: the spacing of the kept points.")
        start, end = observation_window(entry, horizon, censoring, int(size))
        since = read_origin(origin)
        if since is not None:
            refuse_rows(start < since, f"entry is before origin={since:g}", "Move either of them.")
        risk, columns = relative_risks(covariates, coef, int(size))
        study = Study(
            n=int(size),
            entry=start,
            end=end,
            report_entry=entry is not None,
            origin=since,
            risk=risk,
            covariates=columns,
            visits=visits,
            noise_variance=noise,
            path_step=read_step(step) if paths else None,
        )
        return simulate(
            self._parameters(),
            study,
            euler_step(scheme, step),
            random_state,
            thread_count(n_threads),
        )
