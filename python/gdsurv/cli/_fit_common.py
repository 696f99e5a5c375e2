"""What every ``gdsurv fit`` does: its options, the file's outcomes and the report."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gdsurv._typing import Floats, Table
from gdsurv._warnings import warn
from gdsurv.cli import _options
from gdsurv.cli._files import add_file_options, read_file
from gdsurv.cli._tables import (
    add_date_options,
    event_column,
    read_entry,
    read_times,
    take_logarithms,
    with_codes,
    with_exits,
)
from gdsurv.cli._text import as_json
from gdsurv.data._columns import Columns
from gdsurv.data._messages import first_few
from gdsurv.data._outcomes import check_outcomes, event_equals, read_weights, structured
from gdsurv.data._summaries import is_summary
from gdsurv.estimators._base import SurvivalEstimator
from gdsurv.reports._gallery import Given
from gdsurv.reports._page import Report
from gdsurv.reports._report import of_records
from gdsurv.reports._text import as_text
from gdsurv.saving._file import Preparation, write_model


def add_shared_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that every model of individual records takes."""
    add = parser.add_argument
    add("file", type=Path, metavar="FILE")
    add("--time", default="time", metavar="COLUMN", help="the exit time; default: time")
    add(
        "--event",
        default="event",
        metavar="COLUMN[=VALUE]",
        help="a 0/1, true/false or yes/no column, or any column and its value for the event",
    )
    add("--entry", metavar="COLUMN|DATE|TIME", help="the time of delayed entry")
    add(
        "--censored-at",
        metavar="COLUMN|DATE|TIME",
        help="the exit where --time is empty; with no column of events, the others are events",
    )
    add("--weights", metavar="COLUMN", help="counts or survey weights")
    for flag, text in (
        ("--covariates", "columns that act on the risk"),
        ("--log", "markers or covariates to take the logarithm of"),
    ):
        add(flag, type=_options.names, action="extend", default=[], metavar="COLUMN,...", help=text)
    add(
        "--time-divisor",
        type=float,
        default=1.0,
        metavar="NUMBER",
        help="divides the file's times; 365.25 turns days into years",
    )
    add_constraints(parser)
    add_outputs(parser)
    add_date_options(parser)
    add_file_options(parser)


def add_constraints(parser: argparse.ArgumentParser) -> None:
    """Add the options that `constraints` reads."""
    for flag, parse, metavar, text in (
        ("--fixed", _options.holds, "NAME=VALUE,...", "to hold; 'free' lifts a convention"),
        ("--start", _options.assignments, "NAME=VALUE,...", "one more point to search from"),
        ("--bounds", _options.ranges, "NAME=LOW:HIGH,...", "either end may be left empty"),
    ):
        parser.add_argument(
            flag, type=parse, action="extend", default=[], metavar=metavar, help=text
        )


def add_outputs(parser: argparse.ArgumentParser) -> None:
    """Add the options for a model file, a page and JSON."""
    add = parser.add_argument
    add("--save", type=Path, metavar="MODEL", help="write the fit to a file, for 'predict'")
    add("--report", type=Path, metavar="PAGE.html", help="write the fit and its plots as one page")
    add("--json", action="store_true", help="print one JSON object instead of the summary")


def add_causes(parser: argparse.ArgumentParser) -> None:
    """Add the option for competing causes."""
    parser.add_argument(
        "--causes",
        type=_options.causes,
        action="extend",
        default=[],
        metavar="NAME=VALUE,...",
        help="competing values of the event column",
    )


def constraints(options: argparse.Namespace) -> dict[str, Any]:
    """Return the estimators' `fixed`, `start` and `bounds`."""
    return {name: dict(getattr(options, name)) for name in ("fixed", "start", "bounds")}


def cause_codes(causes: list[tuple[str, str]]) -> dict[str, tuple[str, int]]:
    """Return each cause's value in the file and its code, which is the value if that can be."""
    names, values = ([pair[i] for pair in causes] for i in range(2))
    if len(set(names)) < len(names) or len(set(values)) < len(values):
        raise ValueError("--causes repeats a name or a value.")
    are_codes = all(value.isdecimal() and int(value) > 0 for value in values)
    return {
        name: (value, int(value) if are_codes else i) for i, (name, value) in enumerate(causes, 1)
    }


def outcome_columns(options: argparse.Namespace) -> list[str]:
    """Return the names under which the file may hold its outcomes, weights and first dates."""
    names = [options.time, options.event.partition("=")[0], options.entry or "entry"]
    return [name for name in (*names, options.weights, options.since, options.censored_at) if name]


def read(
    options: argparse.Namespace, ids: Sequence[str] = (), times: Sequence[str] = ()
) -> pd.DataFrame:
    """Read a file with a row per subject or spell, whose `times` are by default in --time."""
    times = times or [options.time]
    table, codes = read_file(
        options.file,
        options,
        ["id", *ids, *times, *options.covariates, *outcome_columns(options)],
        required=[*times, *options.covariates],
        text=ids,
        sheet=options.sheet,
    )
    table = with_codes(table, codes, options, times)
    table = with_exits(table, options, [*times, options.entry])
    return prepare(table, options, ids, options.covariates)


def prepare(
    table: pd.DataFrame, options: argparse.Namespace, ids: Sequence[str], used: Sequence[str]
) -> pd.DataFrame:
    """Check that the columns are there, and take any logarithms of those `used`."""
    if "entry" in table and options.entry is None and options.since != "entry":
        warn("The file's column 'entry' is not used. For delayed entry, add --entry entry.")
    for name in (*ids, *used):
        if not is_summary(name, list(table)):
            Columns(table).position(name)
    take_logarithms(table, options.log, used)
    return table


def read_rows(table: pd.DataFrame, options: argparse.Namespace, time: str | None) -> Table:
    """Return X for a model that takes each row for a subject, or a spell."""
    if time and "id" in table and table.duplicated(list({"id", time})).any():
        warn(
            "Some ids repeat with the same exit time, and each row counts as a subject. "
            "For one row per visit, use 'fit joint'."
        )
    return {name: Columns(table)[name] for name in options.covariates} or None


def read_outcomes(
    table: pd.DataFrame, options: argparse.Namespace, causes: dict[str, tuple[str, int]]
) -> tuple[Any, Floats | None]:
    """Return `y`, its fields named after the file's columns so that errors name those."""
    columns = Columns(table)
    name, value = event_column(table, options)
    if name == options.time or "entry" in (name, options.time):
        raise ValueError("--event and --time must be two columns, and neither named 'entry'.")
    if causes and value:
        raise ValueError("With --causes, --event names only the column.")
    event: Any = event_equals(columns[name], value, name) if value else columns[name]
    if causes:
        coded = sum(code * event_equals(event, text, name) for text, code in causes.values())
        others = event[coded == 0].unique().tolist()
        if len(others) > 1:
            raise ValueError(
                f"Column {name!r} also holds {first_few(others)}, but only one value can mean "
                "censored. List the rest in --causes."
            )
        event = coded
    time = read_times(table, options.time, options.time_divisor)
    entry = (
        None if options.entry is None else read_entry(table, options.entry, options.time_divisor)
    )
    checked = check_outcomes(
        event != 0 if causes else event, time, entry, names=(name, options.time, options.entry)
    )
    y = structured(
        event if causes else checked.event, checked.time, checked.entry, names=(name, options.time)
    )
    return y, weights_of(table, options)


def weights_of(table: pd.DataFrame, options: argparse.Namespace) -> Floats | None:
    """Read any column of weights."""
    name = options.weights
    return (
        None if name is None else read_weights(Columns(table)[name], f"Column {name!r}", len(table))
    )


def report(
    estimator: SurvivalEstimator,
    options: argparse.Namespace,
    title: str,
    counts: dict[str, int],
    data: tuple[Table, Any, Floats | None],
    ranking: pd.DataFrame | None = None,
) -> None:
    """Save and print the fit, with any ranking that it leads; then write any page.

    `data` is X, y and the weights. Unless `counts` has the events, each row's is counted.
    """
    logged = list(dict.fromkeys(options.log))
    if options.save is not None:
        done = Preparation(logged, options.time_divisor, options.entry, options.since, options.unit)
        write_model(estimator, options.save, done)
    y = data[1]
    counts = counts | {"events": counts.get("events", int(np.count_nonzero(y[y.dtype.names[0]])))}
    sizes = ", ".join(f"{count:,} {noun}" for noun, count in counts.items())
    print(
        as_json(estimator, counts, ranking)
        if options.json
        else as_text(estimator, f"{title}: {sizes}", ranking)
    )
    if options.report is not None:
        source, label = {"File": options.file.name}, "Time"
        if options.time_divisor != 1:
            source["Times divided by"] = f"{options.time_divisor:g}"
            label = f"Time / {options.time_divisor:g}"
        if logged:
            source["Logarithm taken of"] = ", ".join(logged)
        if "subjects" in counts:
            source["Subjects"] = f"{counts['subjects']:,}"
        given = Given(estimator, *data, time_label=label, logged=logged)
        write_page(of_records(given, title, options.warnings, source, ranking), options)


def write_page(page: Report, options: argparse.Namespace) -> None:
    """Save it, and say so unless the output is JSON."""
    page.save(options.report)
    if not options.json:
        print(f"\nReport saved to {options.report}")
