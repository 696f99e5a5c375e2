"""Survivors' moments and hazard, projected forward from any Gaussian state."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

import gdcore
from gdcore.layout import PARAMETERS
from gdsurv._typing import Floats

Quantity = Literal["mean", "variance", "hazard", "cumulative_hazard"]
_VALUES_PER_THREAD = 10_000
_MU0, _MU1 = PARAMETERS.index("mu0"), PARAMETERS.index("mu1")
_ROUNDING, _TOLERANCE = 2e-15, 1e-3
# Past this cumulative hazard, survival is zero in double precision.
EXTINCT = 746.0


@dataclass(frozen=True, eq=False)
class Moments:
    """The state of a cohort at a series of times. With one variable, shapes are (times,).

    Attributes
    ----------
    times : ndarray of shape (times,)
        As requested, in the model's time unit.
    mean : ndarray of shape (times, variables)
        Of Y, in its units.
    variance : ndarray of shape (times, variables, variables)
    hazard : ndarray of shape (times,)
        The observed hazard: the mean of the individual one, per unit of time.
    cumulative_hazard, survival : ndarray of shape (times,)
        Since entry.
    cause_hazard, cumulative_incidence : ndarray of shape (times, causes), or None
        For a model with `causes`: each one's part of the hazard, and the probability of
        having left by it.
    """

    times: Floats
    mean: Floats
    variance: Floats
    hazard: Floats
    cumulative_hazard: Floats
    cause_hazard: Floats | None = None
    cumulative_incidence: Floats | None = None

    @property
    def survival(self) -> Floats:
        """The probability of being alive, of shape (times,)."""
        return np.exp(-self.cumulative_hazard)


def project(
    parameters: Floats,
    mean: Floats | float,
    variance: Floats | float,
    risk: Floats | float,
    durations: Floats,
    step: float | None,
    wanted: tuple[Quantity, ...],
    n_threads: int,
) -> list[Floats]:
    """Return the wanted quantities, each of shape (starts, times).

    `durations` has shape (times,), or (starts, 1) for the exact scheme to give every start
    its own. Under the Euler scheme they are numbers of steps.
    """
    starts = [np.atleast_1d(np.asarray(value, dtype=float)) for value in (mean, variance, risk)]
    shape = np.broadcast_shapes(durations.shape, *((len(start), 1) for start in starts))
    restore = None
    if step is not None:
        durations, restore = np.unique(durations, return_inverse=True)
    elif shape[0] == 1:
        # With a single start, the lanes are better spent on the times.
        durations = durations.reshape(-1, 1)
    n, n_times = np.broadcast_shapes(durations.shape, *((len(start), 1) for start in starts))
    outputs = {str(name): np.empty((n, n_times)) for name in wanted}
    gdcore.moments.project(
        parameters,
        np.broadcast_to(starts[0], n),
        np.broadcast_to(starts[1], n),
        np.broadcast_to(starts[2], n),
        np.broadcast_to(durations, (n, n_times)),
        step or 0.0,
        max(1, min(n_threads, n * n_times // _VALUES_PER_THREAD)),
        **outputs,
    )
    if "cumulative_hazard" in outputs and parameters[_MU1] != 0:
        with np.errstate(over="ignore", invalid="ignore"):
            rounding = _ROUNDING * parameters[_MU0] * (step or 1.0)
            _refuse_swamped(outputs["cumulative_hazard"], rounding * starts[2], durations)
    return [
        output.reshape(shape) if restore is None else output[:, restore]
        for output in outputs.values()
    ]


def _refuse_swamped(cumulative: Floats, error_rate: Floats, durations: Floats) -> None:
    """Raise where mu0 and the terms in Y cancel, so that rounding would decide who survives."""
    if error_rate.max(initial=0.0) * durations.max(initial=0.0) > _TOLERANCE:
        error = error_rate[:, None] * durations
        if ((error > _TOLERANCE) & (cumulative < error + EXTINCT)).any():
            raise ValueError(
                "mu0, mu1 and mu2 are so large beside the hazard that rounding swamps it. Measure "
                "Y from near its safest value, or ask for earlier times."
            )
