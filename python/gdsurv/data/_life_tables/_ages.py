"""Ages, as numbers or as the labels that publishers print."""

from __future__ import annotations

import math
import numbers
import re
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gdsurv._typing import Flags, Floats, Integers
from gdsurv.data._columns import as_series
from gdsurv.data._life_tables._words import plain
from gdsurv.data._messages import first_few, refuse_rows

_FILLER = re.compile(
    r"\b(?:ages?|aged|years?|yrs?|y|old|of|from|ans?|anos?|ann[oi]|jahren?|jahr|jaar|ar|de|da|von"
    r"|and|or|et|ou|und|oder|e|ed|o|en|of|og|och|eller|than|d)\b"
)
_ABOVE = (
    r"(?:\+|>=?|\u2265|ge|plus|over|older|above|more|up|upwards?|oltre|piu|mas|mais|mehr|alter"
    r"|daruber|ouder|meer|aldre)"
)
_BELOW = r"(?:<|lt|under|less|below|unter|moins|menos|menor(?:es)?|meno di)"
_NUMBER = r"(\d{1,6}(?:[.,]\d+)?)"
_RANGE = re.compile(rf"{_NUMBER} ?(?:-+|to|t|a|bis|tot|al|_) ?(?:{_BELOW} ?)?{_NUMBER}")
_OPEN = re.compile(rf"{_NUMBER} ?(?:{_ABOVE}|-|- ?(?:w|\u03c9|inf|\u221e))|{_ABOVE} ?{_NUMBER}")
_STRICTLY_ABOVE = re.compile(r"\s*(?:>(?!=)|over|above|older than|more than)", re.IGNORECASE)
# Dots that lead the eye to the next column, or a footnote's mark.
_TAIL = re.compile(r"(?: ?\.)+$| ?[(\[]\w[)\]]$|(?<=[ a-z+])\d[)/]$|(?<=[a-z]{3})\d$(?<!lt\d)")


class Interval(NamedTuple):
    """What a label says: `end` is NaN if it gives none, and infinite if the interval is open."""

    start: float
    end: float = math.nan


def read_age(label: object) -> Interval | None:
    """Read one age, or return None if it is not one."""
    if isinstance(label, str):
        return _read_label(label)
    if isinstance(label, numbers.Real) and not isinstance(label, bool):
        return Interval(float(label)) if 0 <= float(label) < math.inf else None
    if hasattr(label, "left") and hasattr(label, "right"):
        return Interval(float(label.left), float(label.right))
    return None


@lru_cache(maxsize=4096)
def _read_label(label: str) -> Interval | None:
    if len(label) > 200:
        return None
    text = plain(label).casefold().lstrip("'")
    if re.fullmatch(r"\d(?:[.,]\d+)?e[+-]?\d\d?", text):
        return Interval(float(text.replace(",", ".")))
    if " / " in text:
        # One age in two languages.
        readings = {repr(_read_label(part)) for part in text.split(" / ")}
        return _read_label(text.split(" / ")[0]) if len(readings) == 1 else None
    if found := re.fullmatch(r"\[ ?([\d.]+) ?[,;-] ?([\d.]+|inf) ?[)\[\]]", text):
        text = f"{found[1]}-{found[2]}"
    if not re.fullmatch(r"(?:age|under)\d", text):
        text = _TAIL.sub("", text)
    text = re.sub(r"(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d)|(?<=age)(?=lt)|(?<=y)_|['\u2019&]", " ", text)
    text = " ".join(_FILLER.sub(" ", re.sub(r"\b(?:one|un|uno)\b", "1", text)).split())

    def number(digits: str) -> float:
        return float(digits.replace(",", "."))

    if re.fullmatch(_NUMBER, text):
        return Interval(number(text))
    if found := _RANGE.fullmatch(text):
        start, end = number(found[1]), number(found[2])
        return Interval(start, end) if start <= end else None
    if found := _OPEN.fullmatch(text):
        return Interval(number(found[1] or found[2]), math.inf)
    if found := re.fullmatch(rf"{_BELOW} ?{_NUMBER}", text):
        return Interval(0.0, number(found[1]))
    return None


class Ages(NamedTuple):
    """The intervals of a table, in increasing order."""

    start: Floats
    # Where each was among the rows given.
    order: Integers
    # Whether its label gave its end.
    bounded: Flags
    # How long the last would be if it were closed, as its publisher may have meant it.
    last_width: float

    @property
    def width(self) -> Floats:
        """Return the widths, the last of them infinite."""
        return np.diff(self.start, append=np.inf)


def read_ages(values: Any) -> Ages:
    """Read a column of ages, and check that its intervals join up."""
    if isinstance(values, list | tuple):
        # NumPy would turn the numbers among labels into text.
        values = np.array(values, dtype=object)
    labels = as_series(values, "age").tolist()
    if not labels:
        raise ValueError("age is empty. A life table needs at least one row.")
    intervals = [read_age(label) for label in labels]
    unreadable = np.array([interval is None for interval in intervals])
    refuse_rows(
        unreadable,
        f"age cannot be read ({first_few([labels[at] for at in np.flatnonzero(unreadable)])})",
        "Write ages that are not negative, as in 40, '1-4' or '100+'.",
    )
    start, end = np.array(intervals, dtype=np.float64).T
    # After "99" or "80-84", "over 99" and ">84" start a year on.
    for at in np.flatnonzero(np.isinf(end)):
        is_taken = (np.fmax(start, end)[~np.isinf(end)] == start[at]).any()
        is_inclusive = np.isnan(end).any() or np.isin(end[np.isfinite(end)] + 1, start).sum() > 1
        start[at] += is_taken and is_inclusive and bool(_STRICTLY_ABOVE.match(str(labels[at])))
    order = np.argsort(start, kind="stable")
    start, end = start[order], end[order]
    refuse_ages(np.diff(start) == 0, start, "There is more than one row", "Keep one for each age.")
    refuse_ages(
        np.isinf(end[:-1]), start, "An open interval has others after it", "Keep one or the other."
    )
    # "1-4" stops before 5 and "1-2" before 2. A table keeps to one habit, "0-1" and "<5" aside.
    overhang = start[1:] - end[:-1]
    stated = overhang[1:][np.isfinite(overhang[1:])]
    habit = float(len(stated) > 0 and np.median(stated) > 0.5)
    apart = np.isfinite(overhang) & (overhang != habit)
    apart[:1] &= ~np.isin(overhang[:1], (0, 1) if habit or not len(stated) else (0,))
    refuse_ages(
        apart,
        start,
        "The next interval does not start at the end of the one",
        "Add the missing rows, or correct the labels.",
    )
    last_width = end[-1] + habit - start[-1]
    if not 0 < last_width < np.inf:
        last_width = start[-1] - start[-2] if len(start) > 1 else 1.0
    return Ages(start, order, np.isfinite(end), float(last_width))


def refuse_ages(faulty: Flags, age: Floats, fault: str, remedy: str) -> None:
    """Raise if any interval is flagged. `faulty` may leave out the last."""
    if faulty.any():
        ages = [int(x) if x == int(x) else x for x in np.unique(age[: len(faulty)][faulty])]
        noun = "age" if len(ages) == 1 else "ages"
        raise ValueError(f"{fault} at {noun} {first_few(ages)}. {remedy}")
