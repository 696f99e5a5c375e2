"""The study that `simulate` is asked for."""

from dataclasses import dataclass
from typing import Any

from gdsurv._typing import Floats


@dataclass(frozen=True)
class Request:
    """A validated request. `entry` and `end` have shape (n,)."""

    entry: Floats
    end: Floats
    report_entry: bool
    origin: float | None
    visits: Any
    noise_variance: float
    paths: bool
    watched_start: Any
    random_state: Any
    n_threads: int
