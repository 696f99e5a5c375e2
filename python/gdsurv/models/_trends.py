"""How a fitted coefficient may change with time: by its values at a few nodes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._columns import as_times
from gdsurv.data._messages import first_few
from gdsurv.models._dynamics import HAZARD

TRENDING = ("a0", "a1", "b", *HAZARD)
_MOST_KNOTS = 50


@dataclass(frozen=True)
class Trend:
    """By default, no change."""

    kind: Literal["none", "line", "steps", "segments"] = "none"
    nodes: tuple[float, ...] = (0.0,)
    """A line's are the ends of the data; steps begin at theirs; segments join theirs."""
    is_held: bool = False
    """Whether the value stays as it is beyond the outer nodes."""

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def suffixes(self) -> tuple[str, ...]:
        """What each of the user's parameters adds to the coefficient's name."""
        if self.kind in ("none", "line"):
            return ("", "_slope")[: len(self)]
        return tuple(f"@{node:.12g}" for node in self.nodes)

    @property
    def to_user(self) -> Floats:
        """The matrix from the values at the nodes to the user's parameters."""
        if self.kind != "line":
            return np.eye(len(self))
        first, last = self.nodes
        return np.asarray(np.array([[last, -first], [-1.0, 1.0]]) / (last - first))

    @property
    def knots(self) -> tuple[float, ...]:
        """Where the formula changes."""
        return self.nodes[1:] if self.kind == "steps" else self.nodes if self.is_held else ()

    def weights(self, times: Floats) -> Floats:
        """Return each node's share in the value at each time, of shape (times, nodes)."""
        nodes, identity = np.array(self.nodes), np.eye(len(self))
        if self.kind in ("none", "steps"):
            return identity[np.searchsorted(nodes[1:], times, side="right")]
        left = np.searchsorted(nodes[1:-1], times, side="right")
        share = ((times - nodes[left]) / np.diff(nodes)[left])[:, None]
        share = np.clip(share, 0.0, 1.0) if self.is_held else share
        return np.asarray(identity[left] * (1 - share) + identity[left + 1] * share)


def read_trends(trends: Any, first: float, last: float) -> dict[str, Trend]:
    """Read an estimator's `trends` for data from time `first` to `last`."""
    if trends is None:
        return {}
    if not isinstance(trends, Mapping):
        raise ValueError(f"trends must be a mapping such as {{'a0': 'linear'}}, not {trends!r}.")
    if unknown := [name for name in trends if name not in TRENDING]:
        raise ValueError(
            f"trends names {first_few(unknown)}. Choose from {first_few(TRENDING, 6)}."
        )
    result = {name: _read_trend(name, form, first, last) for name, form in trends.items()}
    if len({result[name] for name in HAZARD if name in result}) > 1:
        raise ValueError(
            "Those of mu0, mu1 and mu2 that have a trend must have the same one, so that the "
            "hazard can be kept from going negative."
        )
    return result


def _read_trend(name: str, form: Any, first: float, last: float) -> Trend:
    label = f"trends[{name!r}]"
    if isinstance(form, str) and form == "linear":
        # A line that went on for ever would sooner or later make the hazard negative.
        return Trend("line", (first, last if last > first else first + 1), name in HAZARD)
    kind = form[0] if isinstance(form, tuple | list) and len(form) == 2 else None
    if not (isinstance(kind, str) and kind in ("constant", "linear")):
        raise ValueError(
            f"{label} must be 'linear', ('constant', breaks) or ('linear', knots), not {form!r}."
        )
    knots = as_times(form[1], label)
    fewest = 1 if kind == "constant" else 2
    if not (fewest <= len(knots) <= _MOST_KNOTS and (np.diff(knots) > 1e-9 * knots[1:]).all()):
        raise ValueError(
            f"{label} needs from {fewest} to {_MOST_KNOTS} times, in increasing order."
        )
    if kind == "constant":
        trend = Trend("steps", (0.0, *knots.tolist()))
        unused = knots[(knots <= max(first, 0.0)) | (knots >= last)]
    else:
        trend = Trend("segments", tuple(knots.tolist()), is_held=True)
        unused = np.append(knots[:-1][knots[1:] <= first], knots[1:][knots[:-1] >= last])
    if len(unused):
        raise ValueError(
            f"{label} has a piece without data, at {first_few(unused)}: the times run from "
            f"{first:g} to {last:g}. Remove that knot."
        )
    return trend


class FittedCoefficient:
    """A fitted coefficient as a function of time: exp(theta t) (trend + level exp(rate t))."""

    def __init__(
        self,
        trend: Trend,
        values: Floats,
        theta: float = 0.0,
        level: float = 0.0,
        rate: float = 0.0,
    ) -> None:
        """Take the `values` at the trend's nodes along the first axis."""
        self._trend, self._values = trend, values
        self._theta, self._level, self._rate = theta, level, rate

    def __repr__(self) -> str:
        return "<fitted function of time>"

    def __call__(self, t: Any) -> Any:
        """Evaluate at one time or at an array of them, which then takes the first axes."""
        times = np.ravel(t).astype(float)
        value = self._trend.weights(times) @ self._values.reshape(len(self._values), -1)
        if self._level:
            value = value + np.exp(np.log(self._level) + self._rate * times)[:, None]
        value = value * np.exp(self._theta * times)[:, None]
        shape = self._values.shape[1:] if self._values[0].size > 1 else ()
        return value.reshape(np.shape(t) + shape)[()]
