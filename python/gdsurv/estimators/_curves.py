"""Predicted curves as functions of time, in the manner of scikit-survival."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gdsurv._memory import FEWER_ROWS, check_fits
from gdsurv._threads import thread_count
from gdsurv._typing import Floats, Integers
from gdsurv.data._columns import as_times
from gdsurv.data._grid import whole_steps
from gdsurv.models._moments import EXTINCT, project

Kind = Literal["survival", "hazard", "cumulative_hazard"]

# Past this cumulative hazard, differences of it lose too many digits.
LONG_EXTINCT = 1e5
# In typical follow-ups and in Euler steps: how far a diffusion model is followed.
_FOR_EVER, _MOST_EULER_STEPS = 1e4, 200_000


class Timing(NamedTuple):
    """What integrating a forecast must know of its times."""

    unit: float
    """A typical duration."""
    reach: float
    """The longest that can be followed."""
    kinks: tuple[float, ...] = ()
    """Where the hazard is known to jump."""
    steps: tuple[float, ...] = ()
    """Of Euler schemes, whose survival falls only on their grids."""

    @classmethod
    def of_diffusion(cls, unit: float, step: float | None) -> Timing:
        """Return that of a diffusion model, by the exact scheme if `step` is None."""
        reach = min(_FOR_EVER * unit, _MOST_EULER_STEPS * (step or np.inf))
        return cls(unit, reach, steps=() if step is None else (step,))


class Passage(NamedTuple):
    """What happens in each span to those alive at its start."""

    time_lived: Floats
    """(rows, spans)"""
    cumulative: Floats
    """(rows, spans) The integrated hazard; once nobody is left, it may be cut short."""
    exits: Floats
    """(rows, causes, spans) The share that leaves by each cause."""


class Forecast(ABC):
    """Rows' present states, from which any curve follows."""

    @property
    def n_causes(self) -> int:
        """How many `between` tells apart."""
        return 1

    @property
    @abstractmethod
    def timing(self) -> Timing:
        """How to step through it."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def curves(self, kind: Kind, times: Floats) -> Floats:
        """Return one kind of curve, (rows, times). Euler curves change only on the grid."""

    @abstractmethod
    def rows(self, at: Integers) -> Self:
        """Return the forecast of some rows."""

    def cumulative(self, times: Floats, enough: float) -> Floats:
        """Return (rows, times) cumulative hazards, which may be infinite once above `enough`."""
        return self.curves("cumulative_hazard", times)

    def between(self, starts: Floats, widths: Floats) -> Floats:
        """Return (rows, causes, spans) hazards, integrated from each start over its width.

        Both have shape (spans,). Without Euler steps, rows may also have their own: `starts` of
        shape (rows, 1), and `widths` of shape (rows, spans) that rise along each row.
        The hazards are infinite, even over no width, from a start so late that digits are lost.
        """
        if starts.ndim == 1:
            distinct, at = np.unique(starts, return_inverse=True)
            before = self.cumulative(distinct, LONG_EXTINCT)[:, at]
        else:
            before = self.cumulative(starts, LONG_EXTINCT)
        gone = before > LONG_EXTINCT
        before = np.where(gone, 0.0, before)
        after = self.cumulative(starts + widths, before.max(initial=0.0) + EXTINCT)
        return np.where(gone, np.inf, np.maximum(after - before, 0.0))[:, None]

    def passage(self, starts: Floats, widths: Floats) -> Passage | None:
        """Follow spans, of shape (spans,) or (rows, 1), by a quicker way than quadrature if any."""
        return None

    def functions(self, kind: Kind, times: Floats) -> NDArray[np.object_]:
        """Return a callable for each row."""
        functions = (Curve(self, row, kind, times) for row in range(len(self)))
        return np.fromiter(functions, dtype=object, count=len(self))


@dataclass(frozen=True)
class PlainForecast(Forecast):
    """For one variable with constant coefficients, in working units."""

    parameters: Floats
    mean: Floats
    variance: Floats
    risk: Floats
    time_unit: float
    step: float | None
    n_threads: int | None

    def __len__(self) -> int:
        return len(self.risk)

    def curves(self, kind: Kind, times: Floats) -> Floats:
        check_fits(8.0 * len(self.risk) * len(times), "The curves", FEWER_ROWS)
        (values,) = project(
            self.parameters,
            self.mean,
            self.variance,
            self.risk,
            times / self.time_unit if self.step is None else whole_steps(times, self.step),
            None if self.step is None else self.step / self.time_unit,
            ("hazard" if kind == "hazard" else "cumulative_hazard",),
            thread_count(self.n_threads),
        )
        if kind == "hazard":
            values /= self.time_unit
        elif kind == "survival":
            np.exp(np.negative(values, out=values), out=values)
        return values

    @property
    def timing(self) -> Timing:
        return Timing.of_diffusion(self.time_unit, self.step)

    def rows(self, at: Integers) -> Self:
        return replace(self, mean=self.mean[at], variance=self.variance[at], risk=self.risk[at])


class Curve:
    """One row's predicted curve. Call it with any times from 0 on.

    Attributes
    ----------
    x : ndarray of shape (times,)
        The estimator's ``unique_times_``, to plot against.
    y : ndarray of shape (times,)
        The curve at `x`.
    domain : tuple of float
        From 0 to the last of `x`. Later times are extrapolated.
    a, b : float
        1 and 0, for code that reads a step function as ``a * y + b``.
    """

    __slots__ = ("_forecast", "_kind", "_row", "x")
    a, b = 1.0, 0.0

    def __init__(self, forecast: Forecast, row: int, kind: Kind, x: Floats) -> None:
        self._forecast, self._row, self.x = forecast, row, x
        self._kind: Kind = kind

    @property
    def domain(self) -> tuple[float, float]:
        """From 0 to the last of `x`."""
        return 0.0, float(self.x[-1])

    @property
    def y(self) -> Floats:
        """The curve at `x`."""
        return np.asarray(self(self.x))

    def __call__(self, times: ArrayLike) -> Floats | float:
        """Evaluate the curve; the result has the shape of `times`."""
        forecast = self._forecast.rows(np.array([self._row]))
        values = forecast.curves(self._kind, as_times(np.ravel(times)))[0]
        return float(values[0]) if np.ndim(times) == 0 else values.reshape(np.shape(times))

    def __repr__(self) -> str:
        return f"<{self._kind.replace('_', ' ')} curve of row {self._row}>"
