"""Naming the rows or subjects at fault in an error message."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gdsurv._typing import Flags

_SHOWN = 5
ROWS_A_PARTITION = 2**40
_in_file: ContextVar[bool] = ContextVar("rows come from a file", default=False)
_places: ContextVar[Any] = ContextVar("where rows were in a Dask frame", default=None)


@contextmanager
def rows_of_a_file() -> Iterator[None]:
    """Count rows from 1, as someone looking at a file would."""
    token = _in_file.set(True)
    try:
        yield
    finally:
        _in_file.reset(token)


@contextmanager
def rows_at(places: Any) -> Iterator[None]:
    """Name rows by their places in a Dask frame: ``partition * ROWS_A_PARTITION + row``."""
    token = _places.set(places)
    try:
        yield
    finally:
        _places.reset(token)


def first_few(items: Sequence[Any] | NDArray[Any], shown: int = _SHOWN) -> str:
    """List the first items and count the rest."""
    text = ", ".join(
        repr(item.item() if isinstance(item, np.generic) else item) for item in items[:shown]
    )
    return text if len(items) <= shown else f"{text} and {len(items) - shown:,} more"


def name_rows(faulty: Flags) -> str:
    """Name the flagged rows by position."""
    rows = np.flatnonzero(faulty)
    noun = "row" if len(rows) == 1 else "rows"
    if (places := _places.get()) is not None and len(places) == len(faulty):
        partition, rows = np.divmod(np.sort(places[rows]), ROWS_A_PARTITION)
        rows = rows[partition == partition[0]]
        noun, more = (
            "row" if len(rows) == 1 else "rows",
            " and others" * (len(rows) < len(partition)),
        )
        return f"{noun} {first_few(rows)} of partition {partition[0]} (counting from 0){more}"
    if _in_file.get():
        return f"data {noun} {first_few(rows + 1)}"
    return f"{noun} {first_few(rows)} (counting from 0)"


def name_subjects(ids: NDArray[Any]) -> str:
    """Name subjects by their ids."""
    return f"{'subject' if len(ids) == 1 else 'subjects'} {first_few(ids)}"


def refuse_rows(faulty: Flags, fault: str, remedy: str) -> None:
    """Raise if any row is flagged."""
    if np.count_nonzero(faulty):
        raise ValueError(f"{fault} in {name_rows(faulty)}. {remedy}")
