from typing import Any

import numpy as np
from numpy.typing import NDArray

from gdcore.layout import Floats, Histories, Integers

def find_buckets(
    values: Floats, edges: Floats, bucket: NDArray[np.uint16], counts: Integers
) -> None:
    """Fill `bucket` with how many of the sorted `edges` each value reaches, and tally `counts`.

    The number of counts is a power of two, and that of the edges one less.
    """

def deal(source: Integers, bucket: NDArray[np.uint16], place: Integers, target: Integers) -> None:
    """Copy each value to its bucket's `place` in `target`, and move that place on by one."""

def take_runs(source: Floats, first: Integers, place: Integers, target: Floats) -> None:
    """Fill rows ``place[i]:place[i + 1]`` of `target` with those of `source` from `first[i]`."""

def pack_histories(
    subjects: Any,
    order: Integers | None,
    units: Any,
    step: float,
    histories: Histories,
    first_group: int,
    last_group: int,
) -> float:
    """Fill a range of groups, which hold zeros, and return the longest of their leads and spans.

    `subjects` and `units` have the fields of gdsurv's classes of those names, and `order` says who
    takes each seat. `step` is in the subjects' unit of time, or 0 for the exact scheme.
    """
