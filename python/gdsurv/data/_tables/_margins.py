"""Telling a table's records from the titles above them and the notes and totals below."""

from __future__ import annotations

import itertools
import re
import statistics
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from gdsurv._warnings import warn
from gdsurv.data._messages import first_few
from gdsurv.data._sheets._numbers import is_missing, is_number
from gdsurv.data._sheets._request import Request
from gdsurv.data._sheets._sheet import TOTAL, Cell, as_text

Row: TypeAlias = Sequence[Cell]
# How many rows at each end of a file are looked at.
MARGIN = 100
_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}")
_RULE = re.compile(r":?[-=\u2013\u2014]+:?")
# Three words, a colon, or a mark of a comment or a footnote.
_NOTE = re.compile(r"\s\S+\s|:|^[#*`(\[=_~-]")
_TOTAL = re.compile(rf"(?:{TOTAL})(?:\s*[:(].*)?", re.IGNORECASE)
# These are also names and categories, so they count only below numbers or beside a total.
_STATISTIC = re.compile(
    r"(?:n|count|min(?:imum)?|max(?:imum)?|s\.?d\.?|st\.? ?dev|s\.?e\.?):?", re.IGNORECASE
)
REPEATED_HEADER = "The header comes again further down. Those rows are left out."


def filled(row: Row) -> list[Cell]:
    """Return the cells that are not empty."""
    return [cell for cell in row if cell != ""]


def is_value(cell: Cell) -> bool:
    """Tell whether a cell is a number or a date."""
    return is_number(cell) or _DATE.match(str(cell)) is not None


def find_header(rows: Sequence[Row], request: Request) -> int:
    """Return the position of the row of names among a file's first rows."""
    if not any(map(filled, rows)):
        raise ValueError(f"It has no rows among its first {len(rows)} lines.")
    if request.header is not None:
        if not (0 < request.header <= len(rows) and filled(rows[request.header - 1])):
            raise ValueError(f"Row {request.header} is empty, so it is not the header.")
        return request.header - 1
    at = _likeliest_header(rows)
    # Names that the caller expects outweigh looks, unless they could be a record's values.
    counts = [request.count_named(row) * (not any(map(is_value, row))) for row in rows]
    own = request.count_named(rows[at])
    if max(counts) > own + (own > 0 and _share_of_values(rows[at]) == 0):
        at = counts.index(max(counts))
    if _share_of_values(rows[at]) == 1:
        raise ValueError(
            f"Row {at + 1} holds only numbers, so it has no header. Add a row of names, or if "
            f"these are the names, give header={at + 1} (--header {at + 1})."
        )
    kinds = [list(map(is_value, row)) for row in rows[at : at + 2]]
    if any(kinds[0]) and kinds[1:] == kinds[:1]:
        warn(f"Row {at + 1} is taken for the header, though it looks like the record below it.")
    if lost := [n for n, row in enumerate(rows[:at], 1) if sum(map(is_number, row)) > 1]:
        warn(
            f"Row {at + 1} is taken for the header, so the numbers in row {first_few(lost)} are "
            "not read. If that is wrong, state the header's row (--header)."
        )
    return at


def _share_of_values(row: Row) -> float:
    return sum(map(is_value, row)) / max(1, len(filled(row)))


def _likeliest_header(rows: Sequence[Row]) -> int:
    """Find the row with most distinct cells, among the wide ones before the first record."""
    sizes = [len(filled(row)) for row in rows]
    with_values = [size for size, row in zip(sizes, rows, strict=True) if any(map(is_value, row))]
    usual = statistics.median_high(with_values or filter(None, sizes))
    start = next(at for at, size in enumerate(sizes) if size)
    if usual == 1 and with_values:
        return _above_one_column(rows, start)
    # Above a narrow table, details such as "Rows,228" are as wide as it, but end at an empty row.
    for at in range(start + 1, min(len(rows) - 1, start + 20)):
        if sizes[at - 1] > 2 or (sizes[at - 1] and is_value(filled(rows[at - 1])[0])):
            break
        if not sizes[at - 1] and sizes[at] >= usual and _is_above_values(rows[at], rows[at + 1]):
            start = at
    best = None
    for at in range(start, len(rows)):
        if best is None:
            best = at if 2 * sizes[at] > usual else None
        elif any(map(is_value, rows[at])) or (not with_values and sizes[best] >= usual):
            if sizes[best] + 1 >= usual or sizes[at] >= usual:
                break
        elif len(set(filled(rows[at]))) > len(set(filled(rows[best]))):
            best = at
    return start if best is None else best


def _above_one_column(rows: Sequence[Row], start: int) -> int:
    """Find the first plain name in the last block of text before the values."""
    names: list[int] = []
    for at, row in enumerate(itertools.takewhile(lambda row: not any(map(is_value, row)), rows)):
        if not all(map(is_missing, row)):
            names = [*names, at] if at - 1 in names else [at]
    plain = (at for at in names if not _NOTE.search(str(filled(rows[at])[0])))
    return next(plain, names[-1] if names else start)


def _is_above_values(row: Row, below: Row) -> bool:
    return not any(is_value(cell) or is_missing(cell) for cell in filled(row)) and any(
        map(is_value, below)
    )


def is_repeatable(header: Row) -> bool:
    """Tell whether a row equal to the header would be the header again, and not a record."""
    return len(filled(header)) > 1 and _share_of_values(header) < 1


def has_units(records: Sequence[Row], request: Request) -> bool:
    """Tell whether the first row under the header describes the columns, and warn if so."""
    if len(records) < 3 or any(map(is_value, records[0])):
        return False
    if all(_RULE.fullmatch(str(cell)) for cell in filled(records[0])):
        return True
    over_numbers = [
        cell
        for at, cell in enumerate(records[0])
        if not is_missing(cell)
        and cell not in request.missing
        and _holds_values(_column(records[1:], at))
    ]
    if len(set(over_numbers)) < 2 and not any(str(cell)[0] in "([" for cell in over_numbers):
        return False
    warn(f"The row under the header ({first_few(filled(records[0]))}) is left out, as units.")
    return True


def count_footer(last: Sequence[Row], records: Sequence[Row]) -> int:
    """Count the notes and totals among the `last` rows, given the first `records`.

    A row that could be a record is either kept or named in a warning.
    """
    width = statistics.median_high(len(filled(row)) for row in records)
    headings = [as_text(cells[0]) for cells in map(filled, last) if cells]
    totals = {it for it in headings if _TOTAL.fullmatch(it) and headings.count(it) == 1}
    for count, row in enumerate(reversed(last)):
        cells = filled(row)
        if not cells:
            continue
        first, others = as_text(cells[0]), [each for each in records if each != row]
        if is_value(first) or is_missing(first) or not others:
            return count
        # In a short file, the last of the first records are the footer itself.
        above = _column(others[: max(1, len(others) * 3 // 4)], list(row).index(cells[0]))
        is_sparse = len(cells) == 1 or 2 * len(cells) <= width
        is_note = bool(_NOTE.search(first))
        is_statistic = _STATISTIC.fullmatch(first) and (totals or _holds_values(above))
        if (first in totals or is_statistic) and first not in above and width > 1:
            warn(f"The row headed {first!r} is left out, as a summary of the others.")
            continue
        if _holds_values(above):
            is_record = not (is_sparse or is_note)
        else:
            is_record = width == 1 or not (is_sparse and is_note)
            is_record |= any(_NOTE.search(as_text(cell)) for cell in above)
        if is_record:
            return count
        if not is_note or width == 1 or any(map(is_value, cells)):
            warn(f"The row {first_few(cells)} below the table is left out, as a note.")
    return len(last)


def _column(rows: Sequence[Row], at: int) -> list[Cell]:
    return [row[at] for row in rows if at < len(row) and not is_missing(row[at])]


def _holds_values(cells: Sequence[Cell]) -> bool:
    return bool(cells) and sum(map(is_value, cells)) > 0.8 * len(cells)


def without_sums(table: pd.DataFrame) -> pd.DataFrame:
    """Leave out a last row that has no heading, but whose every number is its column's sum."""
    numbers = table.select_dtypes("number")
    last = numbers.iloc[-1].to_numpy(dtype=float, na_value=np.nan)
    if len(table) < 6 or np.count_nonzero(np.nan_to_num(last)) < 2:
        return table
    with np.errstate(all="ignore"):
        sums = numbers.iloc[:-1].sum().to_numpy(dtype=float)
        if not (np.isnan(last) | np.isclose(last, sums, rtol=1e-6, atol=0)).all():
            return table
    warn("The last row is left out, as it holds the sums of the others.")
    return table.iloc[:-1].copy()
