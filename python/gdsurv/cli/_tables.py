"""What `fit` and `predict` both do to a file's columns."""

import argparse
import re
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from gdsurv._typing import Floats
from gdsurv._warnings import warn
from gdsurv.data._columns import Columns, as_numbers
from gdsurv.data._covariates import Feature
from gdsurv.data._dates import DAYS_IN, dates_to_times, looks_like_date
from gdsurv.data._messages import refuse_rows
from gdsurv.data._sheets._numbers import PLAIN

_COMPACT_DATE = re.compile(r"(?:18|19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")


def add_date_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `with_times` follows."""
    add = parser.add_argument_group("dates in place of times").add_argument
    add(
        "--since",
        "--birth",
        metavar="COLUMN|DATE",
        help="the times are dates, counted from this: birth for ages, or entry for durations",
    )
    add("--unit", choices=list(DAYS_IN), help="of the time since then; default: years")
    add(
        "--dates",
        metavar="FORMAT",
        help="dmy or mdy; excel, excel1904, stata, sas or unix for numbers; or as in %%d/%%m/%%y",
    )


def with_times(
    table: pd.DataFrame, options: argparse.Namespace, names: Iterable[str | None], divisor: float
) -> pd.DataFrame:
    """Return the table with any dates in these columns as times."""
    if options.since is None:
        if options.unit or options.dates:
            raise ValueError("--unit and --dates only go with --since COLUMN, or --birth COLUMN.")
        return table
    if divisor != 1:
        raise ValueError("--time-divisor cannot go with dates, which become years. See --unit.")
    columns = [name for name in names if name and not is_number_option(table, name)]
    table = table.assign(**{it: it for it in columns if it not in table and looks_like_date(it)})
    unit: Any = options.unit or "years"
    return dates_to_times(table, columns, options.since, unit=unit, format=options.dates)


def with_exits(
    table: pd.DataFrame, options: argparse.Namespace, names: Iterable[str | None]
) -> pd.DataFrame:
    """Return a fit's table with times for any dates, and with --censored-at in any empty exit."""
    end, time = options.censored_at, options.time
    if end is None:
        return with_times(table, options, names, options.time_divisor)
    is_common = end not in table and (looks_like_date(end) or is_number_option(table, end))
    table = table.assign(**{end: end}) if is_common else table
    table = with_times(table, options, [*names, end], options.time_divisor)
    exits, ends = (read_times(table, name, 1.0, allow_missing=True) for name in (time, end))
    refuse_rows(
        (exits > ends) & is_common,
        f"Column {time!r} is later than --censored-at",
        "What happens after follow-up ends does not count: empty those cells.",
    )
    if options.event == "event" and "event" not in table:
        table["event"] = ~np.isnan(exits)
    table[time] = np.where(np.isnan(exits), ends, exits)
    return table


def is_number_option(table: pd.DataFrame, text: str) -> bool:
    """Tell whether an option gives one time for everyone, and not a column."""
    return text not in table and re.fullmatch(PLAIN, text) is not None


def read_entry(table: pd.DataFrame, text: str, divisor: float) -> Floats:
    """Read --entry: a column in the file's unit, or one number in the model's."""
    if is_number_option(table, text):
        return np.full(len(table), float(text))
    return read_times(table, text, divisor)


def event_column(table: pd.DataFrame, options: argparse.Namespace) -> tuple[str, str]:
    """Split --event into the column and any value."""
    name, _, value = options.event.partition("=")
    return (options.event, "") if options.event in table else (name, value)


def with_codes(
    table: pd.DataFrame, codes: pd.DataFrame, options: argparse.Namespace, numeric: Iterable[str]
) -> pd.DataFrame:
    """Put back the codes of labelled columns that must be numbers, or whose codes are named."""
    names = list(numeric)
    if hasattr(options, "event"):
        event, value = event_column(table, options)
        values = [value, *(text for _, text in getattr(options, "causes", []))]
        if event in codes:
            labels = {label.lower() for label in table[event].cat.categories}
            names += [event] * labels.isdisjoint(text.strip().lower() for text in values)
    return table.assign(**{name: codes[name] for name in names if name in codes})


def text_columns(features: Iterable[Feature]) -> list[str]:
    """Return those whose categories are text, even if a file has only ones such as 01."""
    return [f.label for f in features if f.levels and all(isinstance(x, str) for x in f.levels)]


def take_logarithms(
    table: pd.DataFrame, names: Collection[str], used: Collection[Hashable]
) -> None:
    """Replace columns by their logarithms. Each must be among those `used` by the model."""
    for name in dict.fromkeys(names):
        if name not in used:
            raise ValueError(f"--log names {name!r}, which is neither a marker nor a covariate.")
        values = as_numbers(Columns(table)[name], f"Column {name!r}", allow_missing=True)
        refuse_rows(
            values <= 0,
            f"Column {name!r} is zero or negative, and so has no logarithm,",
            "Correct those values, or leave out --log.",
        )
        table[name] = np.log(values)


def read_times(
    table: pd.DataFrame, name: Hashable, divisor: float, *, allow_missing: bool = False
) -> Floats:
    """Read a column of times in the model's unit."""
    if not 0 < divisor < np.inf:
        raise ValueError(f"--time-divisor must be positive, not {divisor:g}.")
    column = Columns(table)[name]
    remedy = "Add --birth COLUMN for ages, or --since COLUMN for the time since entry."
    if column.dtype.kind in "OM" and any(map(looks_like_date, column.dropna().iloc[:1])):
        raise ValueError(f"Column {name!r} holds dates. {remedy}")
    times = as_numbers(column, f"Column {name!r}", allow_missing=allow_missing)
    first = {f"{time:.15g}" for time in times[:50] if not np.isnan(time)}
    if len(first) > 3 and all(map(_COMPACT_DATE.fullmatch, first)):
        warn(f"Column {name!r} seems to hold dates, such as {min(first)}. {remedy}")
    return times / divisor
