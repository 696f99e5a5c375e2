"""Rough sizes of everything, from the data: the working units, and where searches start."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from gdsurv._typing import Floats
from gdsurv.data._subjects import Subjects
from gdsurv.estimators._monitored._parameters import Parameters
from gdsurv.inference._constraints import Constraints
from gdsurv.models._monitored._coefficients import Values

_MOST_PAIRS = 200_000
# The least share of a signal's changes that noise, and that drift, are taken to explain.
_LEAST_SHARE = 0.05
# How much faster each further variable behind one signal starts out.
_FASTER = 3.0


class Texture(NamedTuple):
    """A signal, as noise plus a drift that wanders about its mean."""

    mean: float
    spread: float
    """Of the drift; NaN if the signal is never read twice, and 0 if it has no noise at all."""
    rate: float
    """At which the drift forgets."""
    noise: float


def texture_of(subjects: Subjects, signal: int) -> Texture:
    """Match the mean squared change over 1, 2, 4, ... samples."""
    owner, time, value = subjects.measurements(signal)
    spans, squares, mean = list[float](), list[float](), 0.0
    for lag in 2 ** np.arange(len(time).bit_length()):
        at = np.flatnonzero((owner[lag:] == owner[:-lag]) & (time[lag:] > time[:-lag]))
        if len(at) == 0 or (spans and len(at) < len(subjects) / 4):
            break
        at = at[:: 1 + len(at) // _MOST_PAIRS]
        span, change = time[at + lag] - time[at], value[at + lag] - value[at]
        weight = subjects.weight[owner[at]]
        if not spans:
            mean = float((weight * change).sum() / (weight * span).sum())
        spans.append(float(np.average(span, weights=weight)))
        squares.append(float(np.average((change - mean * span) ** 2, weights=weight)))
    if not spans:
        return Texture(0.0, np.nan, np.nan, np.nan)
    if not min(squares) > (1e-15 * np.abs(value).max()) ** 2:
        return Texture(mean, 0.0, np.nan, np.nan)

    lags, sizes = np.array(spans) / spans[0], np.array(squares) / squares[0]
    fits = []
    for rate in np.geomspace(0.5 / lags[-1], 1.0, 25):
        wandering = 2 * lags * (1 - special.exprel(-rate * lags)) / rate
        shares, misfit = optimize.nnls(np.column_stack([lags, wandering] / sizes), lags**0)
        fits.append((round(misfit, 9), rate, *shares))
    _, rate, noise, drift = min(fits)
    drift = max(drift, _LEAST_SHARE * sizes[-1] / lags[-1] ** 2) * squares[0] / spans[0] ** 2
    noise = max(noise, _LEAST_SHARE) * squares[0] / spans[0]
    return Texture(mean, float(np.sqrt(drift)), float(rate / spans[0]), float(np.sqrt(noise)))


def _likeness(subjects: Subjects, means: Floats) -> Floats:
    """Return the correlations of the signals' changes over whole paths."""
    changes = np.zeros((len(means), len(subjects)))
    for signal, mean in enumerate(means):
        owner, time, value = subjects.measurements(signal)
        steps = np.diff(value - mean * time) * (np.diff(owner) == 0)
        changes[signal] = np.bincount(owner[1:], steps, len(subjects)) * np.sqrt(subjects.weight)
    changes /= np.maximum(np.linalg.norm(changes, axis=1, keepdims=True), 1e-300)
    return np.where(np.eye(len(means)), 1.0, changes @ changes.T)


class Scales:
    """Y is worked with as (Y - centre) / spread. Times and signals keep the data's units."""

    def __init__(
        self,
        subjects: Subjects,
        textures: list[Texture],
        parameters: Parameters,
        constraints: Constraints,
    ) -> None:
        self._k, self._p = k, p = parameters.k, parameters.p
        weight, exposure = subjects.weight, subjects.exit - subjects.entry
        self.time = float(np.average(exposure, weights=weight)) or 1.0
        """A typical follow-up."""
        self.hazard = max(np.average(subjects.event, weights=weight), 0.5 / len(weight)) / self.time
        plain = Texture(0.0, 1.0, 1 / self.time, np.sqrt(self.time))
        known = [each if each.spread > 0 else plain for each in textures]
        self.signal = dict(zip(Texture._fields, np.transpose(known), strict=True))
        flat = np.where(constraints.fixed, constraints.lower, np.nan)
        for name, value in constraints.start.items():
            flat[parameters.names.index(name)] = value
        self._given = {name: own[0] for name, own in parameters.arrays(flat[None]).items()}
        self.centre, self.spread, self.rate = np.zeros(k), np.ones(k), np.ones(k)
        self._sign = np.ones(k)
        # With nothing to search for, an origin taken from the data could only cost digits.
        for i in range(0 if constraints.fixed.all() else k):
            self._place(i)
        likeness = _likeness(subjects, self.signal["mean"])
        self._loading = likeness[:, np.arange(k) % p] * self._sign

    def _is_drift(self, i: int) -> bool:
        """Say whether variable i is given as the drift of an earlier one."""
        return i >= self._p and abs(self._given["a1"][i - self._p, i]) > 0

    def _place(self, i: int) -> None:
        """Find variable i's origin and scale, from whatever sets them."""
        given, p = self._given, self._p
        readers = np.flatnonzero(np.abs(given["A1"][:, i]) > 0)
        j = i % p if len(readers) == 0 or i % p in readers else readers[0]
        self.rate[i] = rate = self.signal["rate"][j] * _FASTER ** (i // p)
        with np.errstate(all="ignore"):
            spreads = [
                self.signal["spread"][j] / given["A1"][j, i],
                self.spread[i - p] * rate / given["a1"][i - p, i] if i >= p else np.nan,
                given["b1"][i, i] / np.sqrt(2 * rate),
                np.sqrt(given["gamma0"][i, i]),
                np.sqrt(self.hazard / 3 / given["mu2"][i, i]),
            ]
            spread = next((value for value in spreads if 0 < abs(value) < np.inf), 1.0)
            self.spread[i], self._sign[i] = abs(spread), np.sign(spread)
            rest = given["A0"][j] + np.nansum(given["A1"][j, :i] * self.centre[:i])
            level = (self.signal["mean"][j] - rest) * spread / self.signal["spread"][j]
        centres = [level if i < p else np.nan, given["m0"][i], given["a0"][i] / rate]
        self.centre[i] = next((value for value in centres if np.isfinite(value)), 0.0)

    def units(self) -> Values:
        """Return the size of each entry, for the working Y, as arrays that broadcast."""
        root, drift = np.sqrt(self.rate)[:, None], self.signal["spread"]
        process = {"a0": self.rate, "a1": root * root.T, "b1": root, "b2": root, "m0": 1.0}
        return process | {"A0": drift, "A1": drift[:, None], "B": self.signal["noise"][:, None]}

    def start(self, pace: float, slope: float) -> Values:
        """Return a stationary working Y, `pace` times as fast as it looks, and a hazard."""
        k, p, rate = self._k, self._p, pace * self.rate
        a1, b1 = np.diag(-rate), np.diag(np.sqrt(2 * rate))
        loading = self._loading * self.signal["spread"][:, None]
        for i in filter(self._is_drift, range(k)):
            # A damped spring: each drift is pulled back by the variable that it moves.
            a1[i, i - p] = -rate[i] * rate[i - p] / self.rate[i] * self._sign[i]
            b1[i - p, i - p], loading[:, i] = b1[i - p, i - p] / 2, 0.0
        values = {
            **{"a0": np.zeros(k), "a1": a1, "b1": b1, "b2": np.zeros((k, p))},
            **{"A0": self.signal["mean"], "A1": loading, "B": np.diag(self.signal["noise"])},
            "mu0": np.array(0.7 * self.hazard),
            "mu1": np.full(k, slope * self.hazard / k),
            "mu2": np.eye(k) * 0.3 * self.hazard / k,
            **{"m0": np.zeros(k), "gamma0": np.eye(k)},
        }
        return {name: value[None] for name, value in values.items()}


def moved(values: Values, spread: Floats, centre: Floats) -> Values:
    """Return the same model, for centre + spread Y."""
    down, both = spread[:, None], np.outer(spread, spread)
    a1, A1, mu2 = values["a1"] * (down / spread), values["A1"] / spread, values["mu2"] / both
    mu1 = values["mu1"] / spread
    return {
        **{"a0": values["a0"] * spread - a1 @ centre, "a1": a1},
        **{"b1": values["b1"] * down, "b2": values["b2"] * down},
        **{"A0": values["A0"] - A1 @ centre, "A1": A1, "B": values["B"]},
        "mu0": values["mu0"] - (mu1 - mu2 @ centre) @ centre,
        **{"mu1": mu1 - 2 * mu2 @ centre, "mu2": mu2},
        **{"m0": values["m0"] * spread + centre, "gamma0": values["gamma0"] * both},
    }
