"""Who enters a simulation: their random streams and times under observation."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gdsurv._memory import check_fits
from gdsurv._typing import Floats
from gdsurv.data._columns import as_count, as_times, one_per_row
from gdsurv.data._messages import refuse_rows

# What the kernels' `open_stream` adds to a key for each person.
_STRIDE = 0x9E3779B97F4A7C15


class Streams(NamedTuple):
    """A `random_state` that starts at a later person of the same simulation."""

    keys: NDArray[np.uint64]
    first: int


def first_person(random_state: Any) -> int:
    """Return the number of the first person that it draws."""
    return random_state.first if isinstance(random_state, Streams) else 0


def read_count(n: Any, bytes_per_life: float, remedy: str) -> int:
    """Read a number of people, and refuse more than memory can hold."""
    count = as_count(n, "n")
    check_fits(bytes_per_life * float(count), f"{count:,} lives", remedy)
    return count


def random_keys(random_state: Any) -> NDArray[np.uint64]:
    """Return two keys of two words: one for the lives, one for the measurement errors."""
    if isinstance(random_state, Streams):
        return random_state.keys + np.uint64(random_state.first * _STRIDE % 2**64)
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        random_state = int.from_bytes(random_state.bytes(16), "little")
    if not isinstance(random_state, np.random.SeedSequence):
        is_seed = isinstance(random_state, numbers.Integral) and int(random_state) >= 0
        if random_state is not None and not is_seed:
            raise ValueError(
                "random_state must be a non-negative integer, a NumPy generator or seed "
                f"sequence, or None, not {random_state!r}."
            )
        random_state = np.random.SeedSequence(random_state)
    return np.asarray(random_state.generate_state(4, np.uint64), dtype=np.uint64).reshape(2, 2)


def observation_window(entry: Any, horizon: Any, censoring: Any, n: int) -> tuple[Floats, Floats]:
    """Return the entry and censoring times, each of shape (1,) if all share it, else (n,)."""

    def read(values: Any, name: str) -> Floats:
        return as_times(one_per_row(values, name, 1 if np.ndim(values) == 0 else n), name)

    start = read(0.0 if entry is None else entry, "entry")
    end = read(horizon, "horizon")
    if censoring is not None:
        finite = np.where(np.equal(censoring, np.inf), end.max(), censoring)
        end = np.minimum(end, read(finite, "censoring"))
    refuse_rows(start > end, "entry is later than the horizon or censoring", "Extend those.")
    return start, end


def shared_horizon(entry: Any, horizon: Any, censoring: Any, end: Floats) -> float | None:
    """If all enter together, return a time that no `end` is past, the same for every chunk."""
    if np.ndim(entry):
        return None
    shares_end = np.ndim(horizon) == np.ndim(censoring) == 0
    return float(np.max(end if shares_end else np.asarray(horizon, dtype=float)))
