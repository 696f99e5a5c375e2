"""The delta method for any function of a fit, by differences along the covariance's axes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import special

from gdsurv._typing import Flags, Floats
from gdsurv._warnings import collected

Scale = Literal["linear", "log", "logit", "loglog"]
# In coordinates. Past the first, the data say nothing. The second is as good as infinite, and
# keeps the error of a difference from widening what does not depend on that direction.
_FLAT, _WIDEST = 1.0, 30.0
# A step is this share of a standard error, or this long, whichever is less.
_SHARE, _LONGEST = 1e-2, 1e-3


class Link(NamedTuple):
    """A scale on which an estimate is nearer to normal, and the values that it admits."""

    forward: Callable[[Floats], Any]
    back: Callable[[Floats], Any]
    low: float
    high: float


_LINKS = {
    "linear": Link(np.asarray, np.asarray, -np.inf, np.inf),
    "log": Link(np.log, np.exp, 0.0, np.inf),
    "logit": Link(special.logit, special.expit, 0.0, 1.0),
    "loglog": Link(lambda p: -np.log(-np.log(p)), lambda z: np.exp(-np.exp(-z)), 0.0, 1.0),
}


class Axes(NamedTuple):
    """The uncorrelated directions of a fit's coordinates that have any error, the widest last."""

    directions: Floats
    """(axes, coordinates) Of length one."""
    errors: Floats

    @classmethod
    def of(cls, covariance: Floats) -> Axes:
        """Decompose a covariance."""
        if not np.isfinite(covariance).all():
            raise ValueError("This fit has no covariance: its likelihood overflows nearby.")
        variances, directions = np.linalg.eigh(covariance)
        kept = variances > 1e-15 * variances.max(initial=0.0)
        return cls(directions.T[kept], np.minimum(np.sqrt(variances[kept]), _WIDEST))

    @property
    def root(self) -> Floats:
        """(axes, coordinates) One error along each."""
        return self.directions * self.errors[:, None]

    @property
    def is_flat(self) -> Flags:
        """Which the data do not determine."""
        return self.errors > _FLAT

    def changes(self, function: Callable[[Floats], Floats]) -> Iterator[Floats]:
        """Yield how far one error along each axis moves a function of a shift in coordinates."""
        for direction, error in zip(*self, strict=True):
            step = min(_SHARE * error, _LONGEST)
            with collected(), np.errstate(all="ignore"):
                change = (function(step * direction) - function(-step * direction)) / (2 * step)
            yield change * error


def band(
    estimate: Floats, moved: Callable[[Floats], Floats], axes: Axes, scale: Any, reach: float
) -> tuple[Floats, Floats]:
    """Return the values `reach` errors either side of the estimate, on one of the scales."""
    if not isinstance(scale, str) or scale not in _LINKS:
        raise ValueError(f"scale must be one of {', '.join(_LINKS)}; not {scale!r}.")
    link = _LINKS[scale]
    if (outside := (estimate < link.low) | (estimate > link.high)).any():
        raise ValueError(
            f"On the {scale} scale values lie from {link.low:g} to {link.high:g}, but one is "
            f"{estimate[outside][0]:g}. Use scale='linear'."
        )

    def linked(shift: Floats) -> Floats:
        return np.asarray(link.forward(np.clip(moved(shift), link.low, link.high)))

    with np.errstate(all="ignore"):
        centre, error = link.forward(estimate), np.zeros(estimate.shape)
        for change in axes.changes(linked):
            error = np.hypot(error, change)
        # An end of the range has no error on this scale; nor has what is rounded to one nearby.
        is_near_end = np.minimum(estimate - link.low, link.high - estimate) < 1e-12
        is_sure = ~np.isfinite(centre) | (is_near_end & ~np.isfinite(error))
        width = np.where(is_sure, 0.0, reach * np.nan_to_num(error, nan=np.inf, posinf=np.inf))
        lower, upper = link.back(centre - width), link.back(centre + width)
    return np.asarray(np.minimum(lower, estimate)), np.asarray(np.maximum(upper, estimate))


def sandwich(bread: Axes, filling: Floats) -> Floats:
    """Return the covariance, given that of the scores per error along each axis.

    A flat direction has no score, which would make it seem known exactly. It keeps its error.
    """
    is_flat = bread.is_flat
    filling = np.where(is_flat | is_flat[:, None], np.eye(len(filling)), filling)
    return np.asarray(bread.root.T @ filling @ bread.root)
