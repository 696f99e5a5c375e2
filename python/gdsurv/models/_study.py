"""A validated request to simulate."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._grid import grid_steps, whole_steps
from gdsurv.data._messages import first_few
from gdsurv.models._cohort import refuse_clashes
from gdsurv.models._dynamics import Gauges
from gdsurv.models._effects import Covariates
from gdsurv.models._schedule import regular_times

IN_CHUNKS = "Simulate in chunks, with simulate_chunks or simulate_to_parquet."


class Clock(NamedTuple):
    """A study's times as they are planned: under the Euler scheme, in steps."""

    entry: Floats
    end: Floats
    origin: float | None
    path_ticks: Floats | None
    path_times: Floats | None
    """The same in the user's time."""


@dataclass(frozen=True)
class Study:
    """`entry` and `end` have shape (1,) or (n,)."""

    n: int
    entry: Floats
    end: Floats
    shared_horizon: float | None
    """None unless all enter together. The shapes of a chunk of one could not show that."""
    report_entry: bool
    origin: float | None
    """None if m0 and gamma0 describe people at entry."""
    covariates: Covariates
    visits: Any
    markers: list[str]
    gauges: Gauges
    missing: Floats | None
    """(n, markers) The chance that a measurement is not made."""
    path_step: float | None

    def __post_init__(self) -> None:
        refuse_clashes([*self.markers, *self.covariates.columns])
        if self.visits is None and self.covariates.changing:
            raise ValueError(
                f"Covariate {first_few(self.covariates.changing)} changes at visits, but there are "
                "none. Give visits."
            )

    @property
    def is_plain(self) -> bool:
        """Whether Y is one marker, measured as it is, and constant covariates act on the hazard."""
        return (
            self.gauges.is_constant
            and self.gauges.at(np.zeros(1))[0, :, :-1].tolist() == [[1, 0]]
            and self.missing is None
            and not self.covariates.changing
            and not self.covariates.effects[:, 1:].any()
        )

    def clock(self, step: float | None) -> Clock:
        """Refuse times that are off any Euler grid."""
        times = None
        if self.path_step is not None:
            times = regular_times(self.path_step, float(self.end.max()), "step")
        if step is None:
            return Clock(self.entry, self.end, self.origin, times, times)
        origin = self.origin
        return Clock(
            grid_steps(self.entry, step, "entry"),
            grid_steps(self.end, step, "horizon or censoring"),
            None if origin is None else float(grid_steps(np.array([origin]), step, "origin")[0]),
            None if times is None else whole_steps(times, step),
            times,
        )


def read_missing(missing: Any, n: int, n_markers: int) -> Floats | None:
    """Read the chance that a measurement is not made, as (n, markers)."""
    if missing is None:
        return None
    try:
        chance = np.asarray(missing, dtype=float)
        if n_markers == 1 and chance.ndim == 1:
            chance = chance[:, None]
        if ((chance >= 0) & (chance <= 1)).all():
            return np.broadcast_to(chance, (n, n_markers))
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"missing must hold probabilities: one, one for each marker, or shape {(n, n_markers)}."
    )
