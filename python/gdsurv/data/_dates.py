"""Dates in place of ages or durations."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from gdsurv._typing import Floats, Table
from gdsurv.data._columns import Columns, as_frame, as_list
from gdsurv.data._messages import first_few, refuse_rows

DAYS_IN = {"years": 365.25, "months": 365.25 / 12, "weeks": 7.0, "days": 1.0}
_ORDERS = ("dmy", "mdy")
_DAY_ZERO = {"excel": "1899-12-30", "excel1904": "1904-01-01", "stata": "1960-01-01"}
_DAY_ZERO |= {"sas": "1960-01-01", "unix": "1970-01-01"}
_MONTHS = (
    "january januar janvier enero gennaio januari janeiro jänner",
    "february februar février febrero febbraio februari fevereiro",
    "march märz mrz mars marts marzo março maart mrt",
    "april avril abril aprile",
    "may mai maio maj mayo maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august août agosto augusti augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember desember décembre diciembre dicembre dezembro",
)
_ISO = r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[ T][0-9]{2}:[0-9]{2}.*)?"
_CLOCK = re.compile(r"(?:[ t:]|, )(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$")
_PARTS = re.compile(r"(\d{1,4})[-/.] ?(\d\d?)[-/.] ?(\d{1,4})\.?|(\d{4})(\d\d)(\d\d)")
_WORDS = re.compile(r"(\d+)(?:st|nd|rd|th)?|([^\W\d]+)")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
# Later dates are stand-ins for "not yet", such as 9999-12-31.
_LATEST = datetime.date(2250, 1, 1).toordinal() - _EPOCH
_STATE = "as format= (--dates)"


def dates_to_times(
    table: Table,
    columns: Hashable | Sequence[Hashable],
    since: Any,
    *,
    unit: Literal["years", "months", "weeks", "days"] = "years",
    format: str | None = None,
) -> pd.DataFrame:
    """Replace dates by ages, or by the time since any other date.

    Parameters
    ----------
    table : frame
    columns : str or sequence of str
        The dates to replace: of entry, visits and exit. A missing date gives NaN.
    since : str or date
        The column of birth dates, for ages; of entry dates, for durations; or one date for all.
    unit : {"years", "months", "weeks", "days"}
        A year is 365.25 days, and a month a twelfth of that.
    format : str, optional
        "dmy" or "mdy", needed for a column such as 01/02/2020 in which no day is over 12. For
        numbers of days, whose count they are: "excel", "excel1904", "stata", "sas" or "unix".
        Or a pattern for ``strptime``, such as "%d/%m/%y"; a year of two digits is then the
        latest that is not after this one. Dates stored as such, or as 2020-02-01, need none.

    Returns
    -------
    pandas.DataFrame
        A copy, with those columns as numbers.
    """
    if unit not in DAYS_IN:
        raise ValueError(f"unit must be one of {first_few(list(DAYS_IN))}, not {unit!r}.")
    if format not in (None, *_ORDERS, *_DAY_ZERO) and "%" not in str(format):
        raise ValueError(
            f"The format of dates must be one of {first_few([*_ORDERS, *_DAY_ZERO], 9)}, or a "
            f"pattern such as '%d/%m/%y', not {format!r}."
        )
    frame = as_frame(table)
    given = Columns(table)
    if isinstance(since, datetime.date | np.datetime64) or (
        since not in given.names and looks_like_date(since)
    ):
        start = np.repeat(_days(pd.Series([since]), "The start", format), len(frame))
    else:
        start = _days(given[since], f"Column {since!r}", format)
    for name in dict.fromkeys(as_list(columns)):
        days = _days(given[name], f"Column {name!r}", format)
        refuse_rows(
            np.isnan(start) & ~np.isnan(days),
            f"Column {since!r} is missing",
            "Fill in those dates.",
        )
        refuse_rows(
            days < start,
            f"Column {name!r} is earlier than {since!r}",
            "Correct those dates, and check their centuries and the order of day and month.",
        )
        frame[name] = (days - start) / DAYS_IN[unit]
    return frame


def looks_like_date(value: object) -> bool:
    """Tell whether a value is a date, or text that is written as one."""
    if isinstance(value, str):
        return not value.isdigit() and _split(value) is not None
    return isinstance(value, datetime.date | np.datetime64)


def _days(values: pd.Series[Any], name: str, form: str | None) -> Floats:
    """Read a column as days since 1970, judging each distinct value once."""
    codes, distinct = pd.factorize(values)
    if distinct.dtype.kind == "M":
        days = _days_of_dates(pd.Series(distinct))
    else:
        texts = pd.Series(distinct.astype(str), dtype=str).str.strip()
        days = _days_of_texts(texts.str.replace(r"^([0-9]+)\.0$", r"\1", regex=True), name, form)
        faulty = np.isnan(days) & (texts != "").to_numpy()
        are_numbers = pd.to_numeric(texts[faulty], errors="coerce").notna().all()
        refuse_rows(
            np.append(faulty, False)[codes],
            f"{name} is not a date ({first_few(texts[faulty].tolist())})",
            f"If these count days, say whose count they are {_STATE}: {', '.join(_DAY_ZERO)}."
            if are_numbers and form is None
            else f"Correct those, or state their pattern {_STATE}.",
        )
    result: Floats = np.append(days, np.nan)[codes]
    refuse_rows(
        result > _LATEST,
        f"{name} is centuries from now",
        "If that stands for 'not yet', put the end of follow-up in its place.",
    )
    return result


def _days_of_dates(dates: pd.Series[Any]) -> Floats:
    moments = pd.to_datetime(dates, utc=True).dt.tz_localize(None).to_numpy("datetime64[ms]")
    return np.array((moments - np.datetime64(0, "ms")) / np.timedelta64(1, "D"))


def _days_of_texts(texts: pd.Series[str], name: str, form: str | None) -> Floats:
    """Return NaN for any that is not a date."""
    days = np.full(len(texts), np.nan)

    def read(chosen: pd.Series[str], pattern: str) -> None:
        dates = pd.to_datetime(chosen, format=pattern, errors="coerce", utc=True)
        if "%y" in pattern:
            # strptime would put a birth in 1950 at 2050.
            is_ahead = dates.dt.year > datetime.date.today().year
            dates = dates.mask(is_ahead, dates - pd.DateOffset(years=100))
        days[chosen.index] = _days_of_dates(dates)

    if form in _DAY_ZERO:
        counts = pd.to_numeric(texts, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        # Excel's day 0 is what a formula makes of an empty cell.
        is_void = np.isinf(counts) | ((counts == 0) & (form == "excel"))
        days[:] = np.where(is_void, np.nan, counts)
        days += np.datetime64(_DAY_ZERO[form]).astype(int)
    elif form and "%" in form:
        # Stored as a number, 01021950 has lost its zero, and would be read as the 10th.
        is_digits = re.fullmatch("(?:%[dmyY])+", form)
        width = len(form) + 2 * form.count("Y")
        read(texts.mask(texts.str.len() == width - 1, "0" + texts) if is_digits else texts, form)
    is_iso = np.isnan(days) & texts.str.fullmatch(_ISO).to_numpy(dtype=bool)
    read(texts[is_iso], "ISO8601")
    if form and "%" in form:
        return days
    split = {at: parts for at, text in texts[np.isnan(days)].items() if (parts := _split(text))}
    if short := [texts[at] for at, parts in split.items() if parts[0] < 100]:
        raise ValueError(
            f"{name} has years of two digits ({first_few(short)}). Write all four, or state the "
            f"pattern {_STATE}, such as '%d/%m/%y', if all are within the last 100 years."
        )
    open_pairs = {texts[at]: parts[1:3] for at, parts in split.items() if not parts[4]}
    _refuse_half_converted(texts[is_iso], open_pairs, name)
    is_day_first = (form if form in _ORDERS else _order(open_pairs, name)) == "dmy"
    for at, (year, first, second, clock, is_month_first) in split.items():
        month, day = (second, first) if is_day_first and not is_month_first else (first, second)
        try:
            days[at] = datetime.date(year, month, day).toordinal() - _EPOCH + clock
        except (ValueError, OverflowError):
            continue
    return days


def _split(text: str) -> tuple[int, int, int, float, bool] | None:
    """Return the year, two numbers, the time of day, and whether the first is surely the month."""
    text, clock = text.strip().casefold()[:60], 0.0
    if found := _CLOCK.search(text):
        hour = int(found[1]) % 12 + 12 * (found[4] == "pm") if found[4] else int(found[1])
        clock = (3600 * hour + 60 * int(found[2]) + float(found[3] or 0)) / 86400
        text = text[: found.start()].strip()
    if found := _PARTS.fullmatch(text):
        a, b, c = map(int, filter(None, found.groups()))
        return (a, b, c, clock, True) if a > 99 else (c, a, b, clock, False)
    words = _WORDS.findall(text)
    numbers = [int(number) for number, _ in words if number]
    months = {
        month
        for month, names in enumerate(_MONTHS, 1)
        for _, word in words
        if len(word) > 2 and f" {word}" in f" {names}"
    }
    if len(numbers) != 2 or len(months) != 1:
        return None
    day, year = numbers[::-1] if numbers[0] > 99 else numbers
    return year, months.pop(), day, clock, True


def _order(pairs: dict[str, tuple[int, int]], name: str) -> str:
    """Return the order of day and month that a column shows."""
    shown = {
        order: text
        for text, pair in pairs.items()
        for order, number in zip(_ORDERS, pair, strict=True)
        if 12 < number <= 31
    }
    if len(shown) > 1:
        raise ValueError(
            f"{name} has the day first in {shown['dmy']!r} and the month first in "
            f"{shown['mdy']!r}. Write all its dates one way."
        )
    if not shown and (open_texts := [text for text, (a, b) in pairs.items() if a != b]):
        raise ValueError(
            f"{name} does not show whether the day or the month comes first "
            f"({first_few(open_texts)}). State 'dmy' or 'mdy' {_STATE}."
        )
    return min(shown, default="dmy")


def _refuse_half_converted(
    converted: pd.Series[str], pairs: dict[str, tuple[int, int]], name: str
) -> None:
    """Refuse what a spreadsheet leaves of dates in the other order: those it could, swapped."""
    if (
        pairs
        and len(converted)
        and all(max(pair) > 12 for pair in pairs.values())
        and converted.str.fullmatch(r".{8}(?:0.|1[0-2]) 00:00:00").all()
    ):
        raise ValueError(
            f"{name} has text only where the day is over 12 "
            f"({first_few(list(pairs))}), so a spreadsheet has probably swapped day and month in "
            "the others. Read the file that it was made from."
        )
