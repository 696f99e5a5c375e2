"""What is known about Y at each row of a table of visits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gdsurv._typing import Floats
from gdsurv.data._messages import refuse_rows


def plain(values: Floats, n_axes: int = 1) -> Floats:
    """Drop the last axes if they count a single variable or marker."""
    return values.reshape(values.shape[:-n_axes]) if values.shape[-1] == 1 else values


def marker_moments(mean: Floats, variance: Floats, gauges: Floats) -> tuple[Floats, Floats]:
    """Return markers' means and covariances, without noise. Gauges are (..., markers, k + 2)."""
    loading = gauges[..., :-2]
    covariance = loading @ variance @ np.swapaxes(loading, -1, -2)
    return (loading @ mean[..., None])[..., 0] + gauges[..., -2], covariance


@dataclass(frozen=True, eq=False)
class States:
    """Y at each row, in the order given. An axis for one variable or one marker is left out.

    Attributes
    ----------
    mean : ndarray of shape (rows, variables)
    variance : ndarray of shape (rows, variables, variables)
    marker_mean, marker_variance : ndarray of shape (rows, markers)
        Of each marker's true value, without measurement error, in its own unit.
    imputed : ndarray of shape (rows, markers)
        The measurements, with `marker_mean` in place of those that are missing.
    log_likelihood : float
        Of the measurements and the outcomes; without outcomes, of being alive at the last visit.
    """

    mean: Floats
    variance: Floats
    marker_mean: Floats
    marker_variance: Floats
    imputed: Floats
    log_likelihood: float
    _variables: Sequence[str] = field(repr=False)
    _markers: Sequence[str] = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """Return a table with the same rows.

        Returns
        -------
        DataFrame
            ``NAME`` and ``NAME_sd`` for each marker and each other variable: the mean and the
            standard deviation of its true value.
        """
        n, k = len(self.mean), len(self._variables)
        variances = np.einsum("nii->ni", self.variance.reshape(n, k, k))
        columns: dict[str, Floats] = {}
        for names, means, spreads in (
            (self._markers, self.marker_mean, self.marker_variance),
            (self._variables, self.mean, variances),
        ):
            for j, name in enumerate(names):
                columns.setdefault(name, means.reshape(n, -1)[:, j])
                columns.setdefault(f"{name}_sd", np.sqrt(spreads.reshape(n, -1)[:, j]))
        return pd.DataFrame(columns)


def states_of(
    mean: Floats,
    variance: Floats,
    gauges: Floats,
    measured: Floats,
    log_likelihood: float,
    names: tuple[Sequence[str], Sequence[str]],
) -> States:
    """Complete the result from arrays with every axis. `names` are the variables' and markers'."""
    refuse_rows(
        np.asarray(~np.isfinite(variance).all(axis=(1, 2)) | ~np.isfinite(mean).all(axis=1)),
        "The state is undefined",
        "The moments overflow, or the model makes a measurement or an exit impossible. Check the "
        "units of time and of the markers.",
    )
    marker_mean, covariance = marker_moments(mean, variance, gauges)
    return States(
        plain(mean),
        plain(variance, 2),
        plain(marker_mean),
        plain(np.maximum(np.einsum("nii->ni", covariance), 0.0)),
        plain(np.where(np.isnan(measured), marker_mean, measured)),
        -np.inf if np.isnan(log_likelihood) else log_likelihood,
        *names,
    )
