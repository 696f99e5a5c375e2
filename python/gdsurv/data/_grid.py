"""The choice of scheme, and times on the Euler scheme's grid."""

from typing import Any

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._columns import as_number
from gdsurv.data._messages import first_few, refuse_rows

MOST_STEPS = 2_000_000
# In steps. Wide enough for times that were stored in single precision.
_TOLERANCE = 1e-7


def read_step(step: Any) -> float:
    """Read the length of a time step."""
    length = as_number(step, "step")
    if length <= 0:
        raise ValueError(f"step must be positive, not {step!r}.")
    return length


def is_euler(scheme: Any) -> bool:
    """Read the choice of scheme."""
    if scheme not in ("exact", "euler"):
        raise ValueError(f"scheme must be 'exact' or 'euler', not {scheme!r}.")
    return bool(scheme == "euler")


def euler_step(scheme: Any, step: Any) -> float | None:
    """Return the step of the Euler scheme, or None for the exact one."""
    if is_euler(scheme) and step is None:
        raise ValueError("scheme='euler' needs a step; the 1986 paper uses step=1.0.")
    length = None if step is None else read_step(step)
    return length if scheme == "euler" else None


def _in_steps(durations: Floats, step: float) -> tuple[Floats, Floats]:
    """Return the durations in steps, and their slack."""
    longest = durations.max(initial=0.0)
    if longest > MOST_STEPS * step:
        raise ValueError(
            f"Reaching time {longest:g} in steps of {step:g} takes more than the limit of "
            f"{MOST_STEPS:,} steps. Use a longer step, or scheme='exact', which needs none."
        )
    steps = durations / step
    return steps, slack_of(steps)


def slack_of(steps: Floats) -> Floats:
    """Return how far, in steps, from these grid points still counts as on them."""
    return _TOLERANCE * np.clip(steps, 1.0, 1e4)


def refuse_off_grid(durations: Floats, step: float, name: str) -> None:
    """Raise unless every duration is a whole number of steps."""
    steps, slack = _in_steps(durations, step)
    off = np.abs(steps - np.round(steps)) > slack
    refuse_rows(
        off,
        f"{name} is off the Euler grid of step {step:g} ({first_few(durations[off][:3])})",
        "Round it to a multiple of the step, or use scheme='exact'.",
    )


def whole_steps(durations: Floats, step: float) -> Floats:
    """Count the steps completed by each duration."""
    steps, slack = _in_steps(durations, step)
    return np.floor(steps + slack)


def grid_steps(durations: Floats, step: float, name: str) -> Floats:
    """Count the steps in each duration, and refuse any that is off the grid."""
    refuse_off_grid(durations, step, name)
    return whole_steps(durations, step)
