"""Numbers written with either decimal mark and any grouping of thousands."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

from gdsurv.data._sheets._sheet import Cell

_MISSING = frozenset(
    {"", ".", "..", "...", "\u2026", ":", "-", "--", "\u2013", "\u2014"}
    | {"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none"}
)
SHARES = {"%": 100.0, "\u2030": 1000.0}
_FULL_WIDTH = {chr(ord(sign) + 0xFEE0): sign for sign in "0123456789.,+-%"}
_GAPS = dict.fromkeys("\u00a0\u2009\u202f'\u2019", " ")
_SIGNS = str.maketrans(_FULL_WIDTH | _GAPS | {"\u2212": "-"})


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


def decimal_marks(
    columns: Sequence[Sequence[Cell]], delimiter: str | None = None
) -> list[str | None]:
    """Return each column's decimal mark, from itself or else its neighbours; None if in doubt."""
    texts = [[cell for cell in column if isinstance(cell, str)] for column in columns]
    shown = [shown_marks(column) for column in texts]
    elsewhere = set().union(*shown) or set().union(*map(_hinted_marks, texts))
    usual = {"."} if delimiter == "," else set()
    candidates = [own or elsewhere or usual for own in shown]
    return [min(marks) if len(marks) == 1 else None for marks in candidates]


def shown_marks(texts: Sequence[str]) -> set[str]:
    """Return the decimal marks of those numbers that have only one reading."""
    readings = ([mark for mark in _NUMBER if _match(text, mark)] for text in texts)
    return {marks[0] for marks in readings if len(marks) == 1}


def _hinted_marks(texts: Sequence[str]) -> set[str]:
    """Whoever pads 1.250 with a zero would have padded 864 too, were these decimals."""
    if not any(re.fullmatch(r"[1-9]\d{0,2}", text) for text in texts):
        return set()
    padded = (re.fullmatch(r"\d+([.,])\d\d0", text) for text in texts)
    return {_OTHER[found[1]] for found in padded if found}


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
