"""Numbers written with either decimal mark and any grouping of thousands."""

from __future__ import annotations

import math
import re
import string
from collections.abc import Iterable, Sequence

from gdsurv._warnings import warn
from gdsurv.data._sheets._sheet import Cell, Share, as_text

_MISSING = frozenset(
    {"", ".", "..", "...", "\u2026", ":", "-", "--", "\u2013", "\u2014"}
    | {"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none"}
    # A database's, and Stata's and SAS's further kinds.
    | {"\\n", *(f".{letter}" for letter in string.ascii_lowercase + "_")}
)
_ERROR = re.compile(r"#[^\s\d]+0?[!?]|#NV|#N/[BD]")
_MAY_BE_ZERO = re.compile(r"none|[-\u2013\u2014]+", re.IGNORECASE)
_SHARES = {"%": 100.0, "\u2030": 1000.0}
_FULL_WIDTH = {chr(ord(sign) + 0xFEE0): sign for sign in "0123456789.,+-%"}
_GAPS = dict.fromkeys("\u00a0\u2009\u202f'\u2019", " ")
_SIGNS = str.maketrans(_FULL_WIDTH | _GAPS | {"\u2212": "-"})


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[ {group}]\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    fraction = rf"{decimal}(?:(?:\d{{3}} )+\d{{1,3}}|\d+)"
    digits = rf"(?:\d+|{grouped})(?:{fraction}|{decimal})?|{fraction}"
    return re.compile(rf"([+-]?(?:{digits})(?:[eE][+-]?\d+)?) ?([%\u2030]?)", re.ASCII)


_NUMBER = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}
PLAIN = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_PLAIN = re.compile(PLAIN)
_DECIMAL = re.compile(r"-?([0-9]+)[.,]([0-9]+)")
_OTHER = {".": ",", ",": "."}


def is_missing(cell: Cell) -> bool:
    """Tell whether a cell is empty or holds a usual mark for no value."""
    return isinstance(cell, str) and (cell.casefold() in _MISSING or is_error(cell))


def is_error(cell: Cell) -> bool:
    """Tell whether a cell holds what a spreadsheet shows for a formula that failed."""
    return isinstance(cell, str) and cell[:1] == "#" and _ERROR.fullmatch(cell) is not None


def may_be_zero(cell: Cell) -> bool:
    """Tell whether a mark for no value is also one for zero."""
    return isinstance(cell, str) and _MAY_BE_ZERO.fullmatch(cell) is not None


def is_share(cell: Cell) -> bool:
    """Tell whether a cell has its own sign for per cent or per mille."""
    return cell.endswith(tuple(_SHARES)) if isinstance(cell, str) else isinstance(cell, Share)


def is_number(cell: Cell) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return not isinstance(cell, str) or any(_match(cell, mark) for mark in _NUMBER)


def _match(text: str, mark: str) -> re.Match[str] | None:
    usual = text if text.isascii() and "'" not in text else text.translate(_SIGNS)
    return _NUMBER[mark].fullmatch(usual.strip())


def _read(text: str, mark: str) -> float | None:
    if (found := _match(text, mark)) is None:
        return None
    digits = found[1].replace(" ", "").replace(_OTHER[mark], "").replace(mark, ".")
    return float(digits) / _SHARES.get(found[2], 1.0)


def decimal_marks(
    columns: Sequence[Sequence[Cell]], delimiter: str | None = None
) -> list[str | None]:
    """Return each column's decimal mark, from itself or else its neighbours; None if in doubt."""
    texts = [[cell for cell in column if isinstance(cell, str)] for column in columns]
    shown = [shown_marks(column) for column in texts]
    elsewhere = set().union(*shown) or set().union(*map(_hinted_marks, columns))
    usual = {"."} if delimiter == "," else set()
    candidates = [own or elsewhere or usual for own in shown]
    return [min(marks) if len(marks) == 1 else None for marks in candidates]


def shown_marks(texts: Sequence[str]) -> set[str]:
    """Return the decimal marks of those numbers that have only one reading."""
    marked = (text for text in texts if not text.isdigit())
    readings = ([mark for mark in _NUMBER if _match(text, mark)] for text in marked)
    return {marks[0] for marks in readings if len(marks) == 1}


def _hinted_marks(cells: Sequence[Cell]) -> set[str]:
    """Whoever pads 1.250 with a zero would have padded 864 too, were these decimals."""
    texts = list(map(as_text, cells))
    if not any(re.fullmatch(r"[1-9]\d{0,2}", text) for text in texts):
        return set()
    padded = (re.fullmatch(r"\d+([.,])\d\d0", text) for text in texts)
    return {_OTHER[found[1]] for found in padded if found}


def read_number(cell: Cell, mark: str | None) -> float:
    """Read a cell, as NaN if it is missing. Without a `mark`, it must have only one reading."""
    if not isinstance(cell, str):
        return cell
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if is_missing(cell):
        return math.nan
    readings = {_read(cell, candidate) for candidate in mark or _NUMBER}
    values = sorted(value for value in readings if value is not None)
    if not values:
        raise ValueError(f"{cell!r} is not a number. Correct it.")
    if len(values) > 1:
        raise ValueError(
            f"{cell!r} may be {values[0]:g} or {values[1]:g}, and the other numbers do not settle "
            "which. State the decimal mark, as decimal='.' or ',' (--decimal)."
        )
    return values[0]


def warn_if_half_converted(stored: Iterable[float], texts: Iterable[str], place: str) -> None:
    """Point out what a spreadsheet of another locale leaves: 65.12 as text, 65.123 as 65123."""
    numbers = [abs(number) for number in stored]
    if not all(map(float.is_integer, numbers)) or not any(1e3 <= it < 1e6 for it in numbers):
        return
    decimals = list(filter(None, map(_DECIMAL.fullmatch, texts)))
    if decimals and not any(len(it[1]) > 3 or (len(it[2]) == 3 and int(it[1])) for it in decimals):
        large = next(it for it in numbers if 1e3 <= it < 1e6)
        warn(
            f"{place}, {decimals[0][0]!r} is text but {large:.0f} a number. If that should be "
            f"{large / 1e3:.3f}, a spreadsheet has misread it: use the file that it was made from."
        )
