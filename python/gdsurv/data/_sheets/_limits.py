"""How large a file may be. docs/data.md lists these limits."""

from typing import IO

MOST_BYTES = 2 * 10**9
MOST_ROWS = 100_000_000
MOST_COLUMNS = 50_000
MOST_CELLS = 500_000_000
# A workbook or a life table is held as a Python object for each cell.
MOST_SHEET_ROWS = 2_000_000
MOST_SHEET_CELLS = 20_000_000
# Real tables pack to a fifth or a twentieth. Small files may pack as well as they like.
_MOST_EXPANSION, _ANY_EXPANSION = 200, 10**8
_REMEDY = "Keep only the rows and columns that you need, or split it."


class TooLargeError(ValueError):
    """A refusal that must not be taken for a sign of damage."""


def check_bytes(n_bytes: int, packed: int | None = None) -> None:
    """Refuse a file of this size, or one that unpacks to it from `packed` bytes."""
    if n_bytes > MOST_BYTES:
        raise TooLargeError(f"It holds more than the limit of {MOST_BYTES / 1e9:g} GB. {_REMEDY}")
    if packed is not None and n_bytes > max(_ANY_EXPANSION, _MOST_EXPANSION * packed):
        raise TooLargeError(
            f"It unpacks to more than the limit of {_MOST_EXPANSION} times its size. "
            "If it is a real table, save it as plain CSV."
        )


def read_limited(file: IO[bytes], packed: int | None = None) -> bytes:
    """Read a stream whose length is not known, as far as the limits allow."""
    pieces, size = [], 0
    while piece := file.read(2**24):
        pieces.append(piece)
        check_bytes(size := size + len(piece), packed)
    return b"".join(pieces)


def check_shape(n_rows: int, n_columns: int, *, is_sheet: bool = False) -> None:
    """Refuse a table of this shape."""
    _check(n_columns, MOST_COLUMNS, "columns")
    if is_sheet:
        _check(n_rows, MOST_SHEET_ROWS, "rows for a workbook or a life table")
        check_sheet_cells(n_rows * n_columns)
    else:
        _check(n_rows, MOST_ROWS, "rows")
        _check(n_rows * n_columns, MOST_CELLS, "cells")


def check_sheet_cells(n_cells: int) -> None:
    """Refuse sheets of this many cells in all."""
    _check(n_cells, MOST_SHEET_CELLS, "cells, empty ones included, for a workbook or a life table")


def _check(count: int, limit: int, noun: str) -> None:
    if count > limit:
        raise TooLargeError(f"It has more than the limit of {limit:,} {noun}. {_REMEDY}")
