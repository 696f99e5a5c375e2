"""One variable with any drift, diffusion, hazard and starting density."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gdsurv._threads import thread_count
from gdsurv._typing import Table
from gdsurv.data._columns import as_array, as_list, as_number, as_times
from gdsurv.data._covariates import Encoder
from gdsurv.data._grid import read_step
from gdsurv.data._messages import refuse_rows
from gdsurv.data._outcomes import read_entry, read_outcomes
from gdsurv.data._visits import VisitFormat, Visits, read_markers, visit_table
from gdsurv.models._cohort import Cohort
from gdsurv.models._diffusion import read_origin
from gdsurv.models._fokker_planck._accuracy import Accuracy
from gdsurv.models._fokker_planck._curves import DensityMoments, moments
from gdsurv.models._fokker_planck._filter import DensityStates, Filter, Readings
from gdsurv.models._fokker_planck._process import Process, Term, read_ends
from gdsurv.models._fokker_planck._request import Request
from gdsurv.models._fokker_planck._simulation import simulate
from gdsurv.models._fokker_planck._start import Start
from gdsurv.models._fokker_planck._survey import surveyed
from gdsurv.models._recruits import observation_window, read_count
from gdsurv.models._study import IN_CHUNKS


@dataclass(frozen=True, eq=False)
class FokkerPlanckModel:
    """A health state Y with any drift, diffusion and hazard, and any starting density.

    ``dY = drift(t, Y) dt + diffusion(t, Y) dW`` in Ito's sense, and death comes at the rate
    ``hazard(t, Y)``. The density of the living is found from the Fokker-Planck equation, on a
    grid that is chosen to suit it. Models are immutable; `dataclasses.replace` makes a changed
    copy.

    Parameters
    ----------
    drift, diffusion, hazard : float or callable
        Functions ``f(t, y)`` of a time and a one-dimensional array of states, which return one
        value or one for each state. `diffusion` is b, not its square, in units of Y per square
        root of time. `hazard` is never negative. With a watched X, each may be ``f(t, y, x)``.
    initial : callable, frozen scipy.stats distribution or float
        The density of Y at the start, as a function ``f(y)`` of an array, which need not
        integrate to one; or a known start.
    domain : (float or None, float or None), optional
        The ends of the interval on which Y lives, such as ``(0, None)``. They reflect it, and
        no function is called beyond them. A round number that Y cannot pass, because the
        diffusion dies away there, is found without this.
    watched_drift, watched_diffusion : float or callable, optional
        For a continuously watched X: ``dX = watched_drift(t, Y, X) dt + watched_diffusion(t, X)
        dV``, with V independent of W. The first may leave out its last argument.

    References
    ----------
    Yashin, Manton and Vaupel (1985). Mortality and aging in a heterogeneous population.
    Theoretical Population Biology 27, 154-175. Equations 2 to 12.

    Examples
    --------
    >>> model = FokkerPlanckModel(
    ...     drift=lambda t, y: 0.02 - 0.1 * y,
    ...     diffusion=0.001,
    ...     hazard=lambda t, y: y**2,
    ...     initial=lambda y: np.exp(-((y - 0.2) ** 2) / 0.002),
    ... )
    >>> model.moments([10, 50]).survival.round(3)
    array([0.67 , 0.136])
    """

    drift: Any
    diffusion: Any
    hazard: Any
    initial: Any
    domain: Any = field(default=None, kw_only=True)
    watched_drift: Any = field(default=None, kw_only=True)
    watched_diffusion: Any = field(default=None, kw_only=True)
    _start: Start = field(init=False, repr=False)

    def __post_init__(self) -> None:
        process = self._process()
        if process.hazard.constant is not None and process.hazard.constant < 0:
            raise ValueError(f"hazard cannot be negative, but is {self.hazard!r}.")
        object.__setattr__(self, "_start", Start(self.initial, process.domain))

    def _process(self) -> Process:
        watched = self.watched_drift is not None
        if watched != (self.watched_diffusion is not None):
            raise ValueError("A watched X needs both watched_drift and watched_diffusion.")
        forms = ("t, y", "t, y, x") if watched else ("t, y",)
        return Process(
            Term(self.drift, "drift", *forms),
            Term(self.diffusion, "diffusion", *forms),
            Term(self.hazard, "hazard", *forms),
            read_ends(self.domain, "domain"),
            Term(self.watched_drift, "watched_drift", *forms) if watched else None,
            Term(self.watched_diffusion, "watched_diffusion", "t, x") if watched else None,
        )

    def moments(
        self,
        times: ArrayLike,
        *,
        selection: bool = True,
        origin: float = 0.0,
        entry: float | None = None,
        tolerance: float = 1e-4,
        points: int | None = None,
        step: float | None = None,
        y_range: Any = None,
    ) -> DensityMoments:
        """Compute the density, mean and variance of Y, and the hazard and survival that follow.

        Parameters
        ----------
        times : array-like of shape (times,)
            Points on the model's time scale, from `entry` on, in any order.
        selection : bool
            True for the survivors. False for the process itself, as if nobody died.
        origin : float
            The time that `initial` describes.
        entry : float, optional
            Follow those who are alive at this time; by default, at `origin`.
        tolerance : float
            The grid and the steps are refined until two solutions differ by less than this,
            relatively, and a warning says if they never do.
        points : int, optional
            Solve once, on this many points, without that check.
        step : float, optional
            Solve once, by second-order steps of this length, without that check.
        y_range : (float or None, float or None), optional
            Keep the grid within these ends. A warning says if mass reaches them.

        Returns
        -------
        DensityMoments
            With ``times``, ``mean``, ``variance``, ``hazard``, ``cumulative_hazard`` and
            ``survival``, each of shape (times,); ``grid``, of shape (points,); and ``density``
            and ``living_density``, of shape (times, points).
        """
        process = self._process()
        if process.needs_watched:
            raise ValueError(
                "A function depends on the watched X, so a cohort has no one density of Y alone. "
                "Use simulate, or filter for a given path."
            )
        if not selection:
            process = replace(process, hazard=Term(0.0, "hazard"))
        wanted, since = as_times(times).copy(), as_number(origin, "origin")
        start = since if entry is None else as_number(entry, "entry")
        if start < since:
            raise ValueError(f"entry={start:g} is before origin={since:g}. Move either of them.")
        refuse_rows(wanted < start, f"times is before the start at {start:g}", "Leave those out.")
        accuracy = Accuracy.read(tolerance, points, step, y_range, process.domain)
        with np.errstate(all="ignore"):
            process = surveyed(process, self._start, since, wanted.max(initial=start))
            accuracy = accuracy.within(process.domain)
            return moments(process, self._start, since, start, wanted, accuracy)

    def simulate(
        self,
        n: int,
        horizon: ArrayLike = 150,
        *,
        step: float | None = None,
        visits: Any = None,
        noise_variance: float = 0.0,
        random_state: Any = 0,
        n_threads: int | None = None,
        entry: ArrayLike | None = None,
        censoring: ArrayLike | None = None,
        origin: float | Literal["entry"] = 0.0,
        paths: bool = False,
        watched_start: ArrayLike = 0.0,
    ) -> Cohort:
        """Draw a cohort, by steps whose bias is of the order of their length squared.

        Parameters
        ----------
        n : int
            The number of people.
        horizon : float or array-like of shape (n,)
            Whoever is alive then is censored.
        step : float, optional
            The length of a step, and the spacing of kept paths. By default a 500th of the time
            covered, or less if the model changes fast.
        visits : float, array-like of shape (visits,), or n sequences, optional
            As in `DiffusionModel.simulate`. Without them, a watched X is reported at every step.
        noise_variance : float
            The variance of the error on each measurement of Y.
        random_state, n_threads, entry, censoring, origin
            As in `DiffusionModel.simulate`. `origin` is the time that `initial` describes.
        paths : bool
            Whether to keep Y at every multiple of `step`, and at exit.
        watched_start : float or array-like of shape (n,)
            X at entry, if the model has one.

        Returns
        -------
        Cohort
            With ``time``, ``event``, ``y`` and ``to_frame()``, and any ``paths``. The frame has
            the measurements of Y in ``y1``, and a watched X in ``x``.
        """
        size = read_count(n, 100, IN_CHUNKS)
        start, end = observation_window(entry, horizon, censoring, size)
        since = read_origin(origin)
        if since is not None:
            refuse_rows(start < since, f"entry is before origin={since:g}", "Move either of them.")
        request = Request(
            entry=np.broadcast_to(start, size),
            end=np.broadcast_to(end, size),
            report_entry=entry is not None,
            origin=since,
            visits=visits,
            noise_variance=float(_read_noise(noise_variance, 1)[0]),
            paths=paths,
            watched_start=watched_start,
            random_state=random_state,
            n_threads=thread_count(n_threads),
        )
        with np.errstate(all="ignore"):
            length = None if step is None else read_step(step)
            first = float(start.min()) if since is None else since
            process = surveyed(self._process(), self._start, first, end.max())
            return simulate(process, self._start, request, length)

    def filter(
        self,
        X: Table,
        y: Any = None,
        *,
        markers: Any = None,
        watched: str | int | None = None,
        subject: str | int = "id",
        time: str | int = "visit_time",
        noise_variance: Any = 0.0,
        log_likelihood: Any = None,
        origin: float | Literal["entry"] = 0.0,
        entry: ArrayLike | None = None,
        densities: bool = False,
        tolerance: float = 1e-4,
        points: int | None = None,
        step: float | None = None,
        y_range: Any = None,
        n_threads: int | None = None,
    ) -> DensityStates:
        """Estimate Y at each row from measurements or a watched path, and give their likelihood.

        Parameters
        ----------
        X : frame or array-like of shape (rows, columns)
            One row per visit or sample, in any order.
        y : structured array of shape (rows,), optional
            The subject's outcome on each row; see `outcome`. By default, all that is known is
            that each subject is alive at their last row.
        markers : str, int or a sequence of them, optional
            The columns of `X` that measure Y. Missing values are skipped.
        watched : str or int, optional
            The column that holds the samples of the watched X.
        subject, time : str or int
            Columns of `X`.
        noise_variance : float or array-like of shape (markers,)
            Each marker is Y plus a normal error of this variance, which may be zero.
        log_likelihood : callable, optional
            In place of that: ``f(t, y, z)``, the log of the density or probability of a
            measurement z given the state y, on arrays. Each marker is one argument, and is NaN
            where only the others were measured.
        origin, entry
            As in `DiffusionModel.filter`. `origin` is the time that `initial` describes.
        densities : bool
            Whether to return each row's density.
        tolerance, points, step, y_range
            As in `moments`.
        n_threads : int, optional
            By default, as many as OpenMP's settings and the CPU limit allow.

        Returns
        -------
        DensityStates
            With ``mean``, ``variance`` and ``hazard``, of shape (rows,), and ``log_likelihood``;
            if asked, also ``grid`` and ``density``.
        """
        process, table = self._process(), visit_table(X)
        if watched is None:
            if process.needs_watched:
                raise ValueError("A function depends on the watched X. Name its column: watched=.")
            process = replace(process, watched_drift=None, watched_diffusion=None)
        elif process.watched_drift is None:
            raise ValueError("watched needs a model with watched_drift and watched_diffusion.")
        columns = read_markers([*as_list(markers), *as_list(watched)], table)
        noise = _read_noise(noise_variance, len(as_list(markers)))
        own = None
        if log_likelihood is not None:
            if noise.any() or not len(noise) or not callable(log_likelihood):
                raise ValueError("log_likelihood is a function of markers, used without noise.")
            own = Term(log_likelihood, "log_likelihood", "t, y" + ", z" * len(noise))
        form = VisitFormat(subject, time, columns, Encoder(()), read_origin(origin), None)
        if y is None:
            entered = None if entry is None else read_entry(entry, "entry", table.n_rows)
            visits = Visits(table, form, entered)
            subjects = visits.without_outcomes()
        else:
            outcomes = read_outcomes(y, entry)
            outcomes.check_length(table.n_rows)
            visits = Visits(table, form, outcomes.entry)
            subjects = visits.with_outcomes(outcomes)
        if own is None:
            visits.check_repeats(noiseless=(noise == 0).tolist(), warn_of_duplicates=False)
        accuracy = Accuracy.read(tolerance, points, step, y_range, process.domain)
        with np.errstate(all="ignore"):
            process = surveyed(process, self._start, subjects.origin.min(), subjects.exit.max())
            accuracy = accuracy.within(process.domain)
            job = Filter(process, self._start, Readings(noise, own), visits, subjects)
            return job.run(accuracy, thread_count(n_threads), densities=densities)


def _read_noise(noise_variance: Any, n_markers: int) -> Any:
    shape = (n_markers,) if np.ndim(noise_variance) else ()
    variances = as_array(noise_variance, "noise_variance", shape)
    if (variances < 0).any():
        raise ValueError(f"noise_variance cannot be negative, but is {variances.min():g}.")
    return np.broadcast_to(variances, n_markers)
