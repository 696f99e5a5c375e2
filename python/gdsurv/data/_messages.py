"""Naming the rows or subjects at fault in an error message."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gdsurv._typing import Flags

_SHOWN = 5
_in_file: ContextVar[bool] = ContextVar("rows come from a file", default=False)


@contextmanager
def rows_of_a_file() -> Iterator[None]:
    """Count rows from 1, as someone looking at a file would."""
    token = _in_file.set(True)
    try:
        yield
    finally:
        _in_file.reset(token)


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
    if _in_file.get():
        return f"data {noun} {first_few(rows + 1)}"
    return f"{noun} {first_few(rows)} (counting from 0)"


def name_subjects(ids: NDArray[Any]) -> str:
    """Name subjects by their ids."""
    return f"{'subject' if len(ids) == 1 else 'subjects'} {first_few(ids)}"


def refuse_rows(faulty: Flags, fault: str, remedy: str) -> None:
    """Raise if any row is flagged."""
    if faulty.any():
        raise ValueError(f"{fault} in {name_rows(faulty)}. {remedy}")
