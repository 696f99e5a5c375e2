"""The conditional Gaussian diffusion model."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gdsurv._threads import thread_count
from gdsurv._typing import Floats, Table
from gdsurv.data._columns import as_array, as_list, as_number, as_times
from gdsurv.data._covariates import Encoder, Feature
from gdsurv.data._grid import euler_step, grid_steps, read_step
from gdsurv.data._messages import refuse_rows
from gdsurv.data._outcomes import read_entry, read_outcomes
from gdsurv.data._visits import VisitFormat, Visits, read_markers, visit_table
from gdsurv.models._coefficient import Coefficient
from gdsurv.models._cohort import Cohort
from gdsurv.models._dynamics import HAZARD, Dynamics, Gauges
from gdsurv.models._effects import Covariates, read_effects
from gdsurv.models._filter import filter_visits
from gdsurv.models._moments import Moments, Quantity, project
from gdsurv.models._recruits import observation_window, read_count, shared_horizon
from gdsurv.models._simulation import simulate
from gdsurv.models._states import States
from gdsurv.models._study import IN_CHUNKS, Study, read_missing
from gdsurv.models._system_moments import system_moments
from gdsurv.models._system_simulation import SystemSimulation

NON_NEGATIVE = ("b", "mu0", "mu2", "gamma0", "noise_variance")


def read_origin(origin: Any) -> float | None:
    """Return the time that m0 and gamma0 describe, or None for each person's entry."""
    if isinstance(origin, str):
        if origin != "entry":
            raise ValueError(f"origin must be 'entry' or a time, not {origin!r}.")
        return None
    return as_number(origin, "origin")


@dataclass(frozen=True, kw_only=True, eq=False)
class DiffusionModel:
    """A health state Y that drifts and diffuses, and a hazard that is quadratic in it.

    ``dY = (a0 + a1 Y) dt + b dW`` with ``Y(0) ~ N(m0, gamma0)``, and the hazard is
    ``mu0 + mu1'Y + Y' mu2 Y``. Among survivors Y stays Gaussian. With one variable every
    parameter is a float, and with k a plain 0 stands for an array of zeros. Models are
    immutable; `dataclasses.replace` makes a changed copy.

    Any parameter but `m0` and `gamma0` may be a function ``f(t)`` of one time. For `simulate`
    and `filter` it may also be ``f(t, past)``, which gets the times and the `Past` of n people
    and returns a value for each, along the first axis.

    Parameters
    ----------
    a0 : array-like of shape (k,)
        Drift, in units of Y per unit of time.
    a1 : array-like of shape (k, k)
        Regression, per unit of time. If stable, it pulls Y towards ``-inv(a1) @ a0``.
    b : array-like of shape (k, k)
        Diffusion, in units of Y per square root of time; for one variable, not negative.
    mu0 : float
    mu1 : array-like of shape (k,)
    mu2 : array-like of shape (k, k)
        The hazard's coefficients, per unit of time and power of Y. The hazard may never be
        negative, so ``[[mu2, mu1 / 2], [mu1' / 2, mu0]]`` must be positive semi-definite.
        `mu0` and `mu1` default to 0.
    m0 : array-like of shape (k,)
    gamma0 : array-like of shape (k, k)
        The mean and variance of Y at the start.
    causes : mapping of str to mapping, optional
        In place of `mu0`, `mu1` and `mu2`: those of each of several causes of exit, which are
        coded from 1 in this order.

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

    a0: Any
    a1: Any
    b: Any
    mu0: Any = 0.0
    mu1: Any = 0.0
    mu2: Any = None
    m0: Any
    gamma0: Any
    causes: Mapping[str, Mapping[str, Any]] | None = None

    def __post_init__(self) -> None:
        dynamics = self._dynamics()

        def kept(value: Any, function: Any = None) -> Any:
            return function if value is None else value.item() if value.size == 1 else value

        def named(names: Sequence[str], coefficients: Sequence[Coefficient]) -> dict[str, Any]:
            return {
                n: kept(c.constant, c.function) for n, c in zip(names, coefficients, strict=True)
            }

        values = named(("a0", "a1", "b"), dynamics.process)
        values |= {"m0": kept(dynamics.m0), "gamma0": kept(dynamics.gamma0)}
        hazards = {cause: named(HAZARD, hazard) for cause, hazard in dynamics.hazards.items()}
        values |= {"causes": hazards} if dynamics.causes else hazards[None]
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DiffusionModel) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[Hashable, ...]:
        dynamics = self._dynamics()
        values = (
            c.function if c.constant is None else tuple(c.constant.flat)
            for c in dynamics.coefficients
        )
        return (dynamics.causes, *dynamics.start, *values)

    def _dynamics(self) -> Dynamics:
        return Dynamics.read({field.name: getattr(self, field.name) for field in fields(self)})

    def _parameters(self, *, selection: bool = True) -> Floats | None:
        """Return the one-variable kernels' parameters, if those kernels can serve."""
        values = (self.a0, self.a1, self.b, self.mu0, self.mu1, self.mu2, self.m0, self.gamma0)
        if self.causes is not None or not all(isinstance(value, float) for value in values):
            return None
        hazard = (self.mu0, self.mu1, self.mu2) if selection else (0.0, 0.0, 0.0)
        return np.array([self.a0, self.a1, self.b * self.b, *hazard, self.m0, self.gamma0, 0.0])

    def moments(
        self,
        times: ArrayLike,
        scheme: str = "exact",
        step: float | None = None,
        *,
        selection: bool = True,
        relative_risk: ArrayLike = 1.0,
        origin: float = 0.0,
        entry: float | None = None,
        covariates: Mapping[str, float] | None = None,
        coef: Any = None,
        drift_coef: Any = None,
        start_coef: Any = None,
    ) -> Moments:
        """Compute the mean and variance of Y, and the hazard and survival that follow.

        Parameters
        ----------
        times : array-like of shape (times,)
            Points on the model's time scale, from `entry` on, in any order.
        scheme : {"exact", "euler"}
            The closed form, or the 1986 recursion, which is biased by the order of `step`.
        step : float, optional
            The Euler step. `times` must be multiples of it.
        selection : bool
            True for the moments among survivors. False for those of the process itself, as
            if nobody died; the hazard is then zero and survival one.
        relative_risk : float or array-like of shape (causes,)
            A factor on the whole hazard, such as ``exp(coef @ x)``.
        origin : float
            The time that `m0` and `gamma0` describe.
        entry : float, optional
            Follow those who are alive at this time; by default, at `origin`.
        covariates : mapping of str to float, optional
            The values that the whole cohort shares.
        coef, drift_coef, start_coef : optional
            Their effects, as in `simulate`.

        Returns
        -------
        Moments
            With ``times``, ``mean``, ``variance``, ``hazard``, ``cumulative_hazard`` and
            ``survival``; with `causes`, also ``cause_hazard`` and ``cumulative_incidence``.
        """
        step, dynamics = euler_step(scheme, step), self._dynamics()
        if dynamics.uses_past:
            raise ValueError(
                "A coefficient depends on past measurements, so a cohort has no one set of "
                "moments. Use simulate, or filter for given measurements."
            )
        points, since = as_times(times).copy(), as_number(origin, "origin")
        start = since if entry is None else as_number(entry, "entry")
        if start < since:
            raise ValueError(f"entry={start:g} is before origin={since:g}. Move either of them.")
        refuse_rows(points < start, f"times is before the start at {start:g}", "Leave those out.")
        durations = points - start
        if step is not None:
            grid_steps(np.array([start - since]), step, "entry")
            durations = grid_steps(durations, step, "times")
        shared = Covariates.read(
            covariates, 1, dynamics.causes, dynamics.k, coef, drift_coef, start_coef
        )
        if shared.changing:
            raise ValueError("In moments each covariate is one number. Vary a coefficient instead.")
        first = np.zeros(1, dtype=np.int64)
        (exposure,), (shift,) = shared.exposure(shared.at(first, first, points, None), dynamics.k)
        n_causes = len(dynamics.hazards)
        risk = as_array(
            relative_risk, "relative_risk", (n_causes,) if np.ndim(relative_risk) else ()
        )
        if (risk < 0).any():
            raise ValueError(f"relative_risk cannot be negative, but is {risk.min():g}.")
        exposure[:n_causes] *= risk if selection else 0.0

        parameters = self._parameters(selection=selection)
        if parameters is None or start > since or exposure[1]:
            result = system_moments(dynamics, exposure, shift, since, start, points, step)
        else:
            wanted: tuple[Quantity, ...] = ("mean", "variance", "hazard", "cumulative_hazard")
            mean, variance, hazard, cumulative = project(
                parameters, self.m0 + shift, self.gamma0, exposure[0], durations, step, wanted, 1
            )
            result = Moments(points, mean[0], variance[0], hazard[0], cumulative[0])
        overflows = np.zeros(len(points), dtype=bool)
        for values in (result.mean, result.variance):
            overflows |= ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
        if overflows.any():
            raise ValueError(
                f"The moments of Y overflow by time {points[overflows].min():g}, or change too "
                "fast to follow so far. Check a1 and the time unit"
                + ("." if step is None else ", or use a shorter step.")
            )
        return result

    def simulate(
        self,
        n: int,
        horizon: ArrayLike = 150,
        scheme: str = "exact",
        step: float | None = None,
        visits: Any = None,
        noise_variance: Any = 0.0,
        random_state: Any = 0,
        n_threads: int | None = None,
        *,
        covariates: Table = None,
        coef: Any = None,
        entry: ArrayLike | None = None,
        censoring: ArrayLike | None = None,
        origin: float | Literal["entry"] = 0.0,
        paths: bool = False,
        drift_coef: Any = None,
        start_coef: Any = None,
        markers: Sequence[str] | None = None,
        loading: Any = None,
        offset: Any = 0.0,
        missing: ArrayLike | None = None,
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
        noise_variance : float, array-like of shape (markers,), or a function
            The variance of the error on each measurement, in the marker's unit squared.
        random_state : int, numpy.random.Generator, SeedSequence, RandomState or None
            An integer gives the same people for any number of threads, and the same first
            people for any `n`. None gives new ones each time.
        n_threads : int, optional
            By default, as many as OpenMP's settings and the CPU limit allow.
        covariates : array-like or frame of shape (n, covariates), or a mapping, optional
            Numbers. In a mapping by name, one that changes at visits is an array of shape
            (n, visits), or a function ``f(t, past)`` that is called at entry and after each visit.
        coef : array-like of shape (covariates,), or a mapping by column name, optional
            Effects on the log hazard. With `causes`, also a mapping by cause of those, or an
            array of shape (causes, covariates).
        entry : float or array-like of shape (n,), optional
            Delayed entry: each person is drawn from those alive at that time.
        censoring : array-like of shape (n,), optional
            Each person's own time of censoring, where earlier than the horizon.
        origin : float or "entry"
            The time that `m0` and `gamma0` describe, with selection from then to each entry;
            or "entry" if they describe people as they enter.
        paths : bool
            Whether to keep Y at every multiple of `step`, and at exit.
        drift_coef, start_coef : array-like of shape (covariates, k), or a mapping, optional
            What one unit of each covariate adds to `a0`, and to `m0`.
        markers : sequence of str, optional
            The markers' names; ``y1``, ``y2``, ... by default. Without a `loading` they measure
            the first variables, and any others are hidden.
        loading : array-like of shape (markers, k), or a function, optional
        offset : float, array-like of shape (markers,), or a function
            A visit measures ``offset + loading @ Y``. Like `noise_variance`, these may be
            functions of time, and of the visits before it.
        missing : float or array-like of shape (markers,) or (n, markers), optional
            The chance that each measurement is not made; 1 for never.

        Returns
        -------
        Cohort
            With ``time``, ``event``, ``y`` and ``to_frame()``, and any ``paths``.
        """
        size = read_count(n, 10, IN_CHUNKS)
        dynamics = self._dynamics()
        names = [str(name) for name in as_list(markers)]
        gauges = Gauges.read(dynamics.k, len(names) or None, loading, offset, noise_variance)
        if paths and step is None:
            raise ValueError("paths=True needs a step: the spacing of the kept points.")
        start, end = observation_window(entry, horizon, censoring, size)
        since = read_origin(origin)
        if since is not None:
            refuse_rows(start < since, f"entry is before origin={since:g}", "Move either of them.")
        study = Study(
            n=size,
            entry=start,
            end=end,
            shared_horizon=shared_horizon(entry, horizon, censoring, end),
            report_entry=entry is not None,
            origin=since,
            covariates=Covariates.read(
                covariates, size, dynamics.causes, dynamics.k, coef, drift_coef, start_coef
            ),
            visits=visits,
            markers=names or [f"y{i + 1}" for i in range(gauges.n_markers)],
            gauges=gauges,
            missing=read_missing(missing, size, gauges.n_markers),
            path_step=read_step(step) if paths else None,
        )
        request = (study, euler_step(scheme, step), random_state, thread_count(n_threads))
        parameters = self._parameters()
        if parameters is None or not study.is_plain:
            return SystemSimulation(dynamics, *request).run()
        return simulate(parameters, *request)

    def filter(
        self,
        X: Table,
        y: Any = None,
        *,
        markers: Any,
        subject: str | int = "id",
        time: str | int = "visit_time",
        noise_variance: Any = 0.0,
        loading: Any = None,
        offset: Any = 0.0,
        covariates: Any = (),
        coef: Any = None,
        drift_coef: Any = None,
        start_coef: Any = None,
        origin: float | Literal["entry"] = 0.0,
        entry: ArrayLike | None = None,
        smooth: bool = False,
        scheme: str = "exact",
        step: float | None = None,
        n_threads: int | None = None,
    ) -> States:
        """Estimate Y at each visit from the measurements, and give their log-likelihood.

        Parameters
        ----------
        X : frame or array-like of shape (rows, columns)
            One row per visit, in any order.
        y : structured array of shape (rows,), optional
            The subject's outcome on each row; see `outcome`. By default, all that is known is
            that each subject is alive at their last visit.
        markers, subject, time, covariates : str, int or sequences of them
            Columns of `X`. Covariates are numbers, and hold from their row to the next.
        noise_variance, loading, offset, coef, drift_coef, start_coef
            As in `simulate`.
        origin, scheme, step, n_threads
            As in `simulate`.
        entry : array-like of shape (rows,), optional
            If `y` does not hold it. By default a subject enters at their first visit.
        smooth : bool
            False to use the visits up to each row; True to use them all, and the outcome.

        Returns
        -------
        States
            With ``mean``, ``variance``, ``imputed`` and ``log_likelihood``.
        """
        dynamics, table, step = self._dynamics(), visit_table(X), euler_step(scheme, step)
        columns = read_markers(markers, table)
        gauges = Gauges.read(dynamics.k, len(columns), loading, offset, noise_variance)
        encoder = Encoder(tuple(map(Feature.numeric, as_list(covariates))))
        effects = read_effects(
            encoder.names, dynamics.causes, dynamics.k, coef, drift_coef, start_coef
        )
        form = VisitFormat(subject, time, columns, encoder, read_origin(origin), step)
        if y is None:
            entered = None if entry is None else read_entry(entry, "entry", table.n_rows)
            visits = Visits(table, form, entered)
            subjects = visits.without_outcomes()
        else:
            outcomes = read_outcomes(y, entry, None, range(1, len(dynamics.causes) + 1) or None)
            outcomes.check_length(table.n_rows)
            visits = Visits(table, form, outcomes.entry)
            subjects = visits.with_outcomes(outcomes)
        if gauges.noise_variance.constant is not None:
            noiseless = (gauges.noise_variance.constant == 0).tolist()
            visits.check_repeats(noiseless=noiseless, warn_of_duplicates=False)
        names, threads = [Feature.numeric(name).label for name in columns], thread_count(n_threads)
        return filter_visits(
            dynamics, gauges, effects, visits, subjects, names, step, threads, smooth=smooth
        )
