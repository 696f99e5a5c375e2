"""A mortality law at given values of its parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import gdcore
from gdsurv._threads import thread_count
from gdsurv._typing import Floats, Table
from gdsurv.data._columns import as_levels, as_number, as_time_array, as_times, one_per_row
from gdsurv.data._messages import first_few, refuse_rows
from gdsurv.models._cohort import Cohort, refuse_clashes
from gdsurv.models._effects import Covariates
from gdsurv.models._laws._baseline import Baseline
from gdsurv.models._laws._catalogue import PIECEWISE, find_law
from gdsurv.models._laws._custom import CustomLaw
from gdsurv.models._laws._law import check_value
from gdsurv.models._recruits import observation_window, random_keys, read_count
from gdsurv.models._study import IN_CHUNKS

_BYTES_PER_LIFE = 40


class ParametricModel:
    """A mortality law at given values: its curves, quantiles and samples.

    Times are in any one unit. Each curve takes a number or an array, and returns the same shape.

    Parameters
    ----------
    law : str or CustomLaw
        One of `LAWS`; docs/laws.md has their formulas.
    breaks : array-like of shape (pieces - 1,), optional
        For the piecewise constant law: where its hazard changes.
    **params : float
        All of the law's parameters, as in ``ParametricModel("gompertz", alpha=-10, beta=0.1)``.
        A `CustomLaw`'s default to its starting values.
    """

    def __init__(
        self, law: str | CustomLaw, *, breaks: ArrayLike | None = None, **params: float
    ) -> None:
        definition = find_law(law, breaks)
        if definition is None:
            raise ValueError(f"law={PIECEWISE!r} needs breaks: the times at which it changes.")
        params = getattr(definition, "guesses", {}) | params
        if set(params) != set(definition.parameters):
            raise ValueError(
                f"The {definition.name} law takes {first_few(list(definition.parameters), 10)}, "
                f"but was given {first_few(list(params), 10) or 'no parameters'}."
            )
        self._params = {name: as_number(params[name], name) for name in definition.parameters}
        for name, value in self._params.items():
            check_value(definition, name, value, name)
        self._law = law if isinstance(law, CustomLaw) else definition.name
        self._definition = definition

    @property
    def law(self) -> str | CustomLaw:
        """The law's name, or the `CustomLaw`."""
        return self._law

    @property
    def params(self) -> dict[str, float]:
        """The parameters, by name."""
        return dict(self._params)

    @property
    def breaks(self) -> tuple[float, ...] | None:
        """Where a piecewise constant hazard changes; None for other laws."""
        return self._definition.kinks if self._law == PIECEWISE else None

    def __repr__(self) -> str:
        settings = ({} if self.breaks is None else {"breaks": self.breaks}) | self._params
        listed = ", ".join(f"{name}={value!r}" for name, value in settings.items())
        return f"ParametricModel({self._law!r}, {listed})"

    def hazard(self, times: ArrayLike) -> Any:
        """Return the hazard.

        Parameters
        ----------
        times : float or array-like
            From 0 on.

        Returns
        -------
        float or ndarray
            Per unit of time.
        """
        log_hazard = self._valid(self._baseline().log_hazard(as_time_array(times, "times")))
        with np.errstate(over="ignore"):
            return np.exp(log_hazard)[()]

    def cumulative_hazard(self, times: ArrayLike, age: ArrayLike = 0.0) -> Any:
        """Return the hazard integrated from `age` to each time.

        Parameters
        ----------
        times, age : float or array-like
            Points on one scale, which broadcast against each other.

        Returns
        -------
        float or ndarray
            0 at times before `age`.
        """
        integral = self._baseline().integral_until(
            as_time_array(age, "age"), as_time_array(times, "times")
        )
        return self._valid(integral)[()]

    def survival(self, times: ArrayLike, age: ArrayLike = 0.0) -> Any:
        """Return the probability of being alive at each time, given alive at `age`.

        Parameters
        ----------
        times, age
            As in `cumulative_hazard`.

        Returns
        -------
        float or ndarray
        """
        return np.exp(-self.cumulative_hazard(times, age))

    def density(self, times: ArrayLike, age: ArrayLike = 0.0) -> Any:
        """Return the density of the time of death, given alive at `age`.

        Parameters
        ----------
        times, age
            As in `cumulative_hazard`.

        Returns
        -------
        float or ndarray
            Per unit of time.
        """
        cumulative, points = self.cumulative_hazard(times, age), as_time_array(times, "times")
        possible = (cumulative < np.inf) & (points >= as_time_array(age, "age"))
        log_hazard = np.where(possible, self._baseline().log_hazard(points), -np.inf)
        with np.errstate(over="ignore"):
            return np.exp(self._valid(log_hazard) - cumulative)[()]

    def quantile(self, levels: ArrayLike, age: ArrayLike = 0.0) -> Any:
        """Return the time by which a share of those alive at `age` have died.

        Parameters
        ----------
        levels : float or array-like
            From 0 to 1; 0.5 gives the median.
        age : float or array-like
            It broadcasts against `levels`.

        Returns
        -------
        float or ndarray
            Infinite where survival levels off before it falls that far.
        """
        start, shares = (
            as_time_array(age, "age"),
            as_levels(np.ravel(levels)).reshape(np.shape(levels)),
        )
        with np.errstate(divide="ignore"):
            amounts = -np.log1p(-shares)
        return self._valid(start + self._baseline().inverse(start, amounts))[()]

    def sample(
        self, n: int, age: ArrayLike = 0.0, random_state: Any = 0, n_threads: int | None = None
    ) -> Floats:
        """Draw times of death.

        Parameters
        ----------
        n : int
            How many.
        age : float or array-like of shape (n,)
            The time at which each person is known to be alive.
        random_state : int, Generator, SeedSequence or None
            One seed gives the same times for any number of threads.
        n_threads : int, optional
            By default, as many as OpenMP's settings and the CPU limit allow.

        Returns
        -------
        ndarray of shape (n,)
            Infinite for those who never die, if survival levels off.
        """
        n = read_count(n, _BYTES_PER_LIFE, IN_CHUNKS)
        start = as_times(one_per_row(age, "age", n), "age")
        return self._draw(n, start, 1.0, random_state, n_threads)

    def simulate(
        self,
        n: int,
        horizon: ArrayLike = 150,
        random_state: Any = 0,
        n_threads: int | None = None,
        *,
        covariates: Table = None,
        coef: Any = None,
        entry: ArrayLike | None = None,
        censoring: ArrayLike | None = None,
    ) -> Cohort:
        """Draw a censored cohort, ready to be fitted.

        Parameters
        ----------
        n, random_state, n_threads
            As in `sample`.
        horizon : float or array-like of shape (n,)
            Whoever is alive then is censored.
        covariates : frame, mapping or array-like of shape (n, covariates), optional
            Numbers that stay the same through life.
        coef : array-like of shape (covariates,) or mapping by name, optional
            Their effects on the log hazard.
        entry : float or array-like of shape (n,), optional
            Each person is alive then, and is followed from then on.
        censoring : array-like of shape (n,), optional
            Each person's own end of follow-up, if before the horizon.

        Returns
        -------
        Cohort
            With ``time``, ``event``, ``y`` and ``to_frame()``.
        """
        n = read_count(n, _BYTES_PER_LIFE, IN_CHUNKS)
        start, end = observation_window(entry, horizon, censoring, n)
        given = Covariates.read(covariates, n, (), 1, coef, None, None)
        refuse_clashes(list(given.columns))
        if given.changing:
            raise ValueError(f"Covariate {first_few(given.changing)} must be one number a person.")
        values = given.at(np.arange(n), np.zeros(n, dtype=np.int64), start, None)
        risk = given.exposure(values, 1)[0][:, 0] if given.columns else 1.0
        death = self._draw(n, start, risk, random_state, n_threads)
        return Cohort(
            np.minimum(death, end),
            death <= end,
            None if entry is None else np.broadcast_to(start, n).copy(),
            _covariates=dict(zip(given.columns, values.T, strict=True)),
        )

    def _draw(
        self, n: int, start: Floats, risk: Floats | float, random_state: Any, n_threads: int | None
    ) -> Floats:
        amounts = np.empty(n)
        gdcore.laws.draw_exponentials(random_keys(random_state)[0], amounts)
        amounts /= risk
        times = self._baseline(n_threads).inverse(start, amounts)
        times += start
        return self._valid(times)

    def _baseline(self, n_threads: int | None = None) -> Baseline:
        values = np.array(list(self._params.values()))
        return Baseline(self._definition, values, thread_count(n_threads))

    def _valid(self, results: Floats) -> Floats:
        refuse_rows(
            np.isnan(results).ravel(),
            f"The {self._definition.name} law's hazard is negative or not a number",
            "Check its formula and its parameters at those times."
            if isinstance(self._law, CustomLaw)
            else "Its parameters or those times are too extreme to compute with. Check the unit.",
        )
        return results
