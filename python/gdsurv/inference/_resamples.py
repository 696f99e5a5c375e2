"""The bootstrap's refits, and what they say."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gdsurv._jobs import run_jobs
from gdsurv._memory import check_fits
from gdsurv._typing import Floats
from gdsurv._warnings import collected, warn
from gdsurv.data._columns import as_count
from gdsurv.inference._display import Readable, as_html
from gdsurv.inference._identifiability import TRADES
from gdsurv.inference._summary import normal_quantile
from gdsurv.models._recruits import random_keys

Refit = Callable[[np.random.Generator], Any]
"""Draws data and returns an estimator fitted to them."""
_BYTES_PER_FIT = 10_000.0


def evaluate(quantity: Callable[[Any], ArrayLike], estimator: Any) -> Floats:
    """Return a user's function of a fitted estimator as numbers."""
    if not callable(quantity):
        raise ValueError(
            "quantity must be a function of a fitted estimator, such as "
            f"lambda fit: fit.predict_survival(X, times), not {quantity!r}."
        )
    result = quantity(estimator)
    try:
        return np.asarray(result, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"quantity must return numbers, not a {type(result).__name__}.") from None


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """An estimator's refits to resampled data.

    Attributes
    ----------
    estimates : DataFrame of shape (resamples, parameters + covariates)
        In the units of `summary`. A resample that could not be fitted has NaN.
    status : Series of str, shape (resamples,)
        "converged", "not converged" or "failed". Only the failed are left out of the figures.
    messages : Series of str, shape (resamples,)
        Each one's error or warnings, if any.
    """

    estimates: pd.DataFrame
    status: pd.Series[str]
    messages: pd.Series[str]
    _original: pd.DataFrame = field(repr=False)
    _fits: tuple[Any, ...] = field(repr=False)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the bootstrap's errors and percentile intervals.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame of shape (parameters + covariates, 6)
            The original ``estimate``, its ``bias`` and ``std_error``, ``lower``, ``upper`` and
            ``note``. Parameters that trade off exactly have none of these figures, since every
            refit settles them by the same convention.
        """
        draws = self.estimates[self.status != "failed"]
        lower, upper = _percentiles(draws.to_numpy(), level)
        estimate, notes = self._original["estimate"], self._original["note"]
        with np.errstate(all="ignore"):
            apart = draws - estimate
            figures = {"bias": apart.mean(), "std_error": apart.std()}
        table = Readable({"estimate": estimate, **figures, "lower": lower, "upper": upper})
        trades = notes.str.startswith(TRADES)
        table.loc[trades, "bias":] = np.nan
        table["note"] = notes.where(trades | (notes == "fixed"), "")
        return table

    def interval(
        self, quantity: Callable[[Any], ArrayLike], level: float = 0.95
    ) -> tuple[Floats, Floats]:
        """Put a percentile band on any prediction or function of the parameters.

        Parameters
        ----------
        quantity : callable
            Takes a fitted estimator and returns numbers, as does
            ``lambda fit: fit.predict_survival(X, times)``.
        level : float
            The confidence level, at each point.

        Returns
        -------
        lower, upper : ndarray
            In the shape and unit of the quantity.
        """
        first = evaluate(quantity, self._fits[0])
        check_fits(16.0 * first.size * len(self._fits), "The curves", "Ask for fewer at a time.")
        with collected():
            draws = np.array([first, *(evaluate(quantity, fit) for fit in self._fits[1:])])
        return _percentiles(draws, level)

    def __repr__(self) -> str:
        return f"{self._heading()}\n\n{self.summary()!r}"

    def _repr_html_(self) -> str:
        return f"<p>{self._heading()}</p>{as_html(self.summary())}"

    def _heading(self) -> str:
        counts = ", ".join(f"{count:,} {name}" for name, count in Counter(self.status).items())
        few = ", which need 39 or more to reach that level" * (len(self._fits) < 39)
        return f"{len(self.status):,} resamples ({counts}), with 95% percentile intervals{few}"


def _percentiles(draws: Floats, level: float) -> tuple[Floats, Floats]:
    """Take the (n + 1) p-th of n in order, which is the rank that has the stated coverage."""
    normal_quantile(level)
    ends = [(1 - level) / 2, (1 + level) / 2]
    with np.errstate(invalid="ignore"):
        between = np.quantile(draws, ends, axis=0, method="weibull")
    # Interpolation is NaN beside an infinite value.
    lower, upper = np.where(
        np.isnan(between), np.quantile(draws, ends, 0, method="nearest"), between
    )
    return np.asarray(lower), np.asarray(upper)


class _Attempt(NamedTuple):
    fit: Any
    message: str


def _attempt(refit: Refit, key: list[int], number: int) -> _Attempt:
    with collected() as messages:
        try:
            fit = refit(np.random.default_rng([*key, number]))
        except ValueError as error:
            return _Attempt(None, str(error))
    fit._drop_data(np.empty(0))
    return _Attempt(fit, " ".join(messages))


def resample(
    original: Any, refit: Refit, n_resamples: Any, random_state: Any, n_jobs: Any, progress: Any
) -> Bootstrap:
    """Run the refits. Each has its own stream, so their order and number change none of them."""
    count, key = as_count(n_resamples, "n_resamples"), random_keys(random_state)[0].tolist()
    check_fits(_BYTES_PER_FIT * count, f"{count:,} resamples", "Ask for fewer.")
    work = partial(_attempt, refit, key)
    attempts = list(run_jobs(work, range(count), n_jobs, progress, "bootstrap"))
    summary = pd.DataFrame(original.summary())
    names = summary.index.tolist()
    values, status = np.full((count, len(names)), np.nan), ["failed"] * count
    fits = {number: each.fit for number, each in enumerate(attempts) if each.fit is not None}
    for number, fit in fits.items():
        fit._drop_data(original.unique_times_)
        own = dict(zip(fit._estimates.names, fit._estimates.estimate, strict=True))
        values[number] = [own.get(name, np.nan) for name in names]
        status[number] = "converged" if fit.converged_ else "not converged"
    faults = Counter(each.message for each in attempts if each.fit is None)
    if not fits:
        raise ValueError(f"No resample could be fitted. {faults.most_common(1)[0][0]}")
    if faults:
        warn(
            f"{faults.total():,} of {count:,} resamples could not be fitted, and the figures "
            f"leave them out. The commonest reason: {faults.most_common(1)[0][0]}"
        )
    if n_stopped := status.count("not converged"):
        warn(f"{n_stopped:,} of {count:,} refits did not converge. The figures include them.")
    index = pd.RangeIndex(count, name="resample")
    return Bootstrap(
        pd.DataFrame(values, index, summary.index),
        pd.Series(status, index, name="status"),
        pd.Series([each.message for each in attempts], index, name="message"),
        summary,
        tuple(fits.values()),
    )


def is_parametric(method: Any) -> bool:
    """Read the kind of bootstrap."""
    if method not in ("subject", "parametric"):
        raise ValueError(f"method must be 'subject' or 'parametric', not {method!r}.")
    return bool(method == "parametric")
