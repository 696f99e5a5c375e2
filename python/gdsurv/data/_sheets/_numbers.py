"""Numbers written with either decimal mark and any grouping of thousands."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence

from gdsurv.data._sheets._sheet import Cell

_MISSING = frozenset(
    {"", ".", "..", "...", "\u2026", ":", "-", "--", "\u2013", "\u2014"}
    | {"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none"}
)
SHARES = {"%": 100.0, "\u2030": 1000.0}
_SIGNS = str.maketrans(dict.fromkeys("\u00a0\u2009\u202f'\u2019", " ") | {"\u2212": "-"})


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[ {group}]\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    fraction = rf"{decimal}(?:(?:\d{{3}} )+\d{{1,3}}|\d+)"
    digits = rf"(?:\d+|{grouped})(?:{fraction}|{decimal})?|{fraction}"
    return re.compile(rf"([+-]?(?:{digits})(?:[eE][+-]?\d+)?) ?([%\u2030]?)", re.ASCII)


_NUMBER = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}
_OTHER = {".": ",", ",": "."}


def is_missing(cell: Cell) -> bool:
    """Tell whether a cell is empty or holds a usual mark for no value."""
    return isinstance(cell, str) and cell.casefold() in _MISSING


def is_number(cell: Cell) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return not isinstance(cell, str) or any(_match(cell, mark) for mark in _NUMBER)


def _match(text: str, mark: str) -> re.Match[str] | None:
    return _NUMBER[mark].fullmatch(text.translate(_SIGNS).strip())


def _read(text: str, mark: str) -> float | None:
    if (found := _match(text, mark)) is None:
        return None
    digits = found[1].replace(" ", "").replace(_OTHER[mark], "").replace(mark, ".")
    return float(digits) / SHARES.get(found[2], 1.0)


def decimal_mark(columns: Iterable[Sequence[Cell]], delimiter: str | None = None) -> str | None:
    """Return the decimal mark that some columns use, or None if they show neither or both."""
    shown, hinted = set(), set()
    for column in columns:
        texts = [cell for cell in column if isinstance(cell, str)]
        has_whole_numbers = any(text.isdigit() and text != "0" for text in texts)
        for text in texts:
            marks = [mark for mark in _NUMBER if _match(text, mark)]
            if len(marks) == 1:
                shown.update(marks)
            elif has_whole_numbers and (found := re.fullmatch(r"\d+([.,])\d\d0", text)):
                # Whoever pads 1.250 with a zero would have padded 864 too, were these decimals.
                hinted.add(_OTHER[found[1]])
    candidates = shown or hinted or ({"."} if delimiter == "," else set())
    return candidates.pop() if len(candidates) == 1 else None


def read_number(cell: Cell, mark: str | None) -> float:
    """Read a cell, as NaN if it is missing. Without a `mark`, it must have only one reading."""
    if not isinstance(cell, str):
        return cell
    if is_missing(cell):
        return math.nan
    readings = {_read(cell, candidate) for candidate in mark or _NUMBER}
    values = sorted(value for value in readings if value is not None)
    if not values:
        raise ValueError(f"{cell!r} is not a number. Correct it.")
    if len(values) > 1:
        raise ValueError(
            f"{cell!r} may be {values[0]:g} or {values[1]:g}, and the other numbers do not settle "
            "which. Use one decimal mark, and no separators of thousands."
        )
    return values[0]
