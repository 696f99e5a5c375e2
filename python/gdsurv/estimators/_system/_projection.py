"""Forecasts of the markers among survivors, for each row and for a whole cohort."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from gdsurv._typing import Floats
from gdsurv._warnings import warn
from gdsurv.data._columns import as_numbers
from gdsurv.estimators._system._fitted import NEGLIGIBLE, SystemForecast, refuse_lost
from gdsurv.models._states import marker_moments, plain


@dataclass(frozen=True, eq=False)
class MarkerForecast:
    """Each row's Gaussian forecast, given that the subject is still alive at each time.

    An axis for one variable or one marker is left out.

    Attributes
    ----------
    times : ndarray of shape (times,)
        Durations after each row's visit.
    mean : ndarray of shape (rows, times, markers)
    variance : ndarray of shape (rows, times, markers, markers)
        Of the markers' true values, in their units. A measurement adds ``noise_variance``.
    state_mean : ndarray of shape (rows, times, variables)
    state_variance : ndarray of shape (rows, times, variables, variables)
        Of Y itself, hidden variables included.
    """

    times: Floats
    mean: Floats
    variance: Floats
    state_mean: Floats
    state_variance: Floats


@dataclass(frozen=True, eq=False)
class Projection:
    """The future of a cohort. An axis for one marker is left out.

    Attributes
    ----------
    times : ndarray of shape (times,)
        Durations after each subject's last row.
    survival : ndarray of shape (times,)
        The share of the cohort that is left.
    hazard : ndarray of shape (times,)
        Among those, per unit of time.
    cumulative_incidence : ndarray of shape (times, causes)
        The share that has left by each cause.
    life_expectancy : float
        The mean time still to be lived, up to the horizon.
    mean : ndarray of shape (times, markers)
    variance : ndarray of shape (times, markers, markers)
        Of the markers' true values among the survivors.
    """

    times: Floats
    survival: Floats
    hazard: Floats
    cumulative_incidence: Floats
    life_expectancy: float
    mean: Floats
    variance: Floats
    _shares: Floats = field(repr=False)
    _means: Floats = field(repr=False)
    _spreads: Floats = field(repr=False)

    def quantiles(self, levels: ArrayLike) -> Floats:
        """Return quantiles of each marker among the survivors, a mixture of Gaussians.

        Parameters
        ----------
        levels : array-like of shape (levels,)
            Between 0 and 1.

        Returns
        -------
        ndarray of shape (levels, times, markers)
            In the markers' units.
        """
        wanted = as_numbers(np.ravel(levels), "levels")
        if not ((wanted > 0) & (wanted < 1)).all():
            raise ValueError(f"levels must lie between 0 and 1, not be {levels!r}.")
        result = np.empty((len(wanted), *self._means.shape[1:]))
        for i, level in enumerate(wanted):
            own = self._means + special.ndtri(level) * self._spreads
            low, high = own.min(axis=0), own.max(axis=0)
            for _ in range(45):
                middle = (low + high) / 2
                below = special.ndtr((middle - self._means) / np.maximum(self._spreads, 1e-150))
                is_low = np.einsum("nt,ntm->tm", self._shares, below) < level
                low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
            result[i] = (low + high) / 2
        return plain(result)


def _markers(forecast: SystemForecast, gauges: Floats, states: Floats) -> tuple[Floats, ...]:
    mean, variance = forecast.fitted.moments(refuse_lost(states))
    return (*marker_moments(mean, variance, gauges[forecast.stratum, None]), mean, variance)


def forecast_markers(forecast: SystemForecast, gauges: Floats, times: Floats) -> MarkerForecast:
    """Project each row on its own."""
    mean, variance, y_mean, y_variance = _markers(
        forecast, gauges, forecast.project(times, ["states"], np.inf)["states"]
    )
    return MarkerForecast(
        times, plain(mean), plain(variance, 2), plain(y_mean), plain(y_variance, 2)
    )


def project_cohort(
    forecast: SystemForecast, gauges: Floats, weight: Floats, times: Floats, horizon: float | None
) -> Projection:
    """Average over rows, and for what concerns survivors weight each by its survival."""
    result = forecast.project(times, ["states", "hazards", "cumulative", "integrals"], np.inf)
    means, variances = _markers(forecast, gauges, result["states"])[:2]
    weight, cumulative = weight / weight.sum(), result["cumulative"][:, :, 0]
    shares = special.softmax(np.log(weight)[:, None] - cumulative, axis=0)
    mean = np.einsum("nt,ntm->tm", shares, means)
    apart = means - mean
    variance = np.einsum(
        "nt,ntij->tij", shares, variances + apart[..., :, None] * apart[..., None, :]
    )
    return Projection(
        times,
        np.minimum(weight @ np.exp(-cumulative), 1.0),
        (shares * result["hazards"].sum(axis=2)).sum(axis=0) / forecast.fitted.units.time,
        np.einsum("n,ntc->tc", weight, result["integrals"][:, :, :-1]),
        float(weight @ _time_lived(forecast, horizon)),
        plain(mean),
        plain(variance, 2),
        shares,
        means,
        np.sqrt(np.maximum(np.einsum("ntii->nti", variances), 0.0)),
    )


def _time_lived(forecast: SystemForecast, horizon: float | None) -> Floats:
    unit, reach, *_ = forecast.timing
    end = reach if horizon is None else horizon
    result = forecast.project(np.array([end]), ["cumulative", "integrals"], NEGLIGIBLE)
    lived, cumulative = result["integrals"][:, 0, -1] * unit, result["cumulative"][:, 0, 0]
    unfinished = np.isnan(cumulative) | ((cumulative < 20) & (horizon is None))
    if unfinished.any():
        warn(
            "Under this model some subjects live on beyond any time that can be followed, so "
            "life_expectancy is infinite. Give a horizon for the restricted mean."
        )
    return np.where(unfinished, np.inf, lived)
