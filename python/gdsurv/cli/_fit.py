"""``gdsurv fit``: from a CSV file to a summary."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

from gdsurv import JointDiffusionSurvival, LatentDiffusionSurvival
from gdsurv._typing import Flags, Floats
from gdsurv._warnings import warn
from gdsurv.cli import _options
from gdsurv.cli._tables import read_times, take_logarithms
from gdsurv.cli._text import as_json, as_text
from gdsurv.data._columns import Columns
from gdsurv.data._files import read_csv
from gdsurv.data._messages import first_few
from gdsurv.data._outcomes import check_outcomes, event_equals, read_weights, structured
from gdsurv.data._summaries import is_summary
from gdsurv.estimators._diffusion import DiffusionEstimator
from gdsurv.saving._file import Preparation, write_model

_AS_GIVEN = ("markers", "origin", "diagonal", "hidden", "factors", "loading", "strata")


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser("fit", help="fit a model to a CSV file")
    models = parser.add_subparsers(title="models", metavar="MODEL", required=True)

    joint = models.add_parser("joint", help="markers measured at visits; one row per visit")
    joint.add_argument("--subject", default="id", metavar="COLUMN", help="default: id")
    joint.add_argument(
        "--visit-time", default="visit_time", metavar="COLUMN", help="default: visit_time"
    )
    joint.add_argument("--markers", type=_options.names, required=True, metavar="COLUMN,...")
    joint.add_argument(
        "--origin",
        type=_options.origin,
        default="entry",
        metavar="entry|TIME",
        help="what m0 and gamma0 describe; a time is in divided units; default: each entry",
    )
    _add_structure_options(joint)
    joint.set_defaults(run=_fit_joint)
    latent = models.add_parser("latent", help="event times alone; one row per subject")
    latent.set_defaults(run=_fit_latent)
    for model in (joint, latent):
        _add_shared_options(model)


def _add_structure_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--diagonal",
        type=_options.names,
        nargs="?",
        const=True,
        default=False,
        metavar="NAME,...",
        help="which of a1, b, mu2 and gamma0 are diagonal; default: all four",
    )
    add("--hidden", type=int, default=0, metavar="N", help="variables that no marker measures")
    add("--factors", type=int, metavar="N", help="variables behind the markers; fits the loading")
    add(
        "--loading",
        type=_options.matrix,
        metavar="1,0/?,1",
        help="a row for each marker; ? is fitted",
    )
    add("--strata", metavar="COLUMN", help="each of its values has its own parameters")
    for flag, parse, metavar, text in (
        ("--drift-covariates", _options.names, "COLUMN,...", "columns that add to a0"),
        ("--start-covariates", _options.names, "COLUMN,...", "columns that add to m0"),
        ("--causes", _options.causes, "NAME=VALUE,...", "competing values of the event column"),
    ):
        add(flag, type=parse, action="extend", default=[], metavar=metavar, help=text)


def _add_shared_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE")
    add("--time", default="time", metavar="COLUMN", help="the exit time; default: time")
    add(
        "--event",
        default="event",
        metavar="COLUMN[=VALUE]",
        help="a 0/1, true/false or yes/no column, or any column and its value for the event",
    )
    add("--entry", metavar="COLUMN", help="the time of delayed entry")
    add("--weights", metavar="COLUMN", help="counts or survey weights")
    for flag, parse, metavar, text in (
        ("--covariates", _options.names, "COLUMN,...", "columns that multiply the hazard"),
        ("--log", _options.names, "COLUMN,...", "markers or covariates to take the logarithm of"),
        (
            "--fixed",
            _options.holds,
            "NAME=VALUE,...",
            "parameters to hold; 'free' lifts a convention",
        ),
        ("--start", _options.assignments, "NAME=VALUE,...", "one more point to search from"),
        ("--bounds", _options.ranges, "NAME=LOW:HIGH,...", "either end may be left empty"),
        (
            "--trends",
            _options.trends,
            "NAME=KIND,...",
            "linear, linear:TIME:TIME... or constant:TIME...",
        ),
    ):
        add(flag, type=parse, action="extend", default=[], metavar=metavar, help=text)
    add(
        "--time-divisor",
        type=float,
        default=1.0,
        metavar="NUMBER",
        help="divides the file's times; 365.25 turns days into years",
    )
    add("--baseline", choices=["gompertz"], help="add it to the quadratic hazard")
    add("--age-factor", action="store_true", help="multiply the hazard by exp(theta t)")
    _options.add_scheme(parser)
    add("--save", type=Path, metavar="MODEL", help="write the fit to a file, for 'predict'")
    add("--json", action="store_true", help="print one JSON object instead of the summary")


def _fit_joint(options: argparse.Namespace) -> None:
    acting: dict[str, Any] = {
        name: list(dict.fromkeys(getattr(options, name)))
        for name in ("covariates", "drift_covariates", "start_covariates")
    }
    numbers = options.markers + [name for names in acting.values() for name in names]
    table = _read(options, [options.subject], numbers)
    causes = _cause_codes(options.causes)
    y, weights = _outcomes(table, options, causes)
    table[options.visit_time] = read_times(
        table, options.visit_time, options.time_divisor, allow_missing=True
    )
    estimator = JointDiffusionSurvival(
        subject=options.subject,
        time=options.visit_time,
        causes={name: code for name, (_, code) in causes.items()} or None,
        **acting,
        **{name: getattr(options, name) for name in _AS_GIVEN},
        **_settings(options),
    ).fit(table, y, weights)
    first_rows = ~table[options.subject].duplicated().to_numpy()
    counts = {"subjects": int(first_rows.sum()), "visits": len(table)}
    markers = ", ".join(f"log({name})" if name in options.log else name for name in options.markers)
    event = y[y.dtype.names[0]][first_rows] != 0
    _report(estimator, options, f"Joint diffusion model of {markers}", counts, event)


def _cause_codes(causes: list[tuple[str, str]]) -> dict[str, tuple[str, int]]:
    """Return each cause's value in the file and its code, which is the value if that can be."""
    names, values = ([pair[i] for pair in causes] for i in range(2))
    if len(set(names)) < len(names) or len(set(values)) < len(values):
        raise ValueError("--causes repeats a name or a value.")
    are_codes = all(value.isdecimal() and int(value) > 0 for value in values)
    return {
        name: (value, int(value) if are_codes else i) for i, (name, value) in enumerate(causes, 1)
    }


def _fit_latent(options: argparse.Namespace) -> None:
    options.covariates = list(dict.fromkeys(options.covariates))
    table = _read(options, [], options.covariates)
    y, weights = _outcomes(table, options, {})
    if "id" in table and table.duplicated(["id", options.time]).any():
        warn(
            "Some ids repeat with the same exit time, and each row counts as a subject. "
            "For one row per visit, use 'fit joint'."
        )
    X = {name: Columns(table)[name] for name in options.covariates} or None
    estimator = LatentDiffusionSurvival(**_settings(options)).fit(X, y, weights)
    _report(estimator, options, "Latent diffusion model", {"rows": len(table)}, y[y.dtype.names[0]])


def _read(options: argparse.Namespace, ids: list[str], used: list[str]) -> pd.DataFrame:
    table = read_csv(options.file, as_text=ids)
    if "entry" in table and options.entry is None:
        warn("The file's column 'entry' is not used. For delayed entry, add --entry entry.")
    for name in ids + used:
        if not is_summary(name, list(table)):
            Columns(table).position(name)
    take_logarithms(table, options.log, used)
    return table


def _outcomes(
    table: pd.DataFrame, options: argparse.Namespace, causes: dict[str, tuple[str, int]]
) -> tuple[Any, Floats | None]:
    """Return `y`, its fields named after the file's columns so that errors name those."""
    columns = Columns(table)
    name, _, value = options.event.partition("=")
    if options.event in columns.names:
        name, value = options.event, ""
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
        None if options.entry is None else read_times(table, options.entry, options.time_divisor)
    )
    checked = check_outcomes(
        event != 0 if causes else event, time, entry, names=(name, options.time, options.entry)
    )
    y = structured(
        event if causes else checked.event, checked.time, checked.entry, names=(name, options.time)
    )
    if options.weights is None:
        return y, None
    return y, read_weights(columns[options.weights], f"Column {options.weights!r}", len(table))


def _settings(options: argparse.Namespace) -> dict[str, Any]:
    constraints = {name: dict(getattr(options, name)) for name in ("fixed", "start", "bounds")}
    return {
        "scheme": options.scheme,
        "step": options.step,
        "n_threads": options.threads,
        "trends": dict(options.trends) or None,
        "baseline": options.baseline,
        "age_factor": options.age_factor,
        **constraints,
    }


def _report(
    estimator: DiffusionEstimator,
    options: argparse.Namespace,
    title: str,
    counts: dict[str, int],
    event: Flags,
) -> None:
    if options.save is not None:
        preparation = Preparation(
            list(dict.fromkeys(options.log)), options.time_divisor, options.entry
        )
        write_model(estimator, options.save, preparation)
    counts = counts | {"events": int(event.sum())}
    sizes = ", ".join(f"{count:,} {noun}" for noun, count in counts.items())
    print(as_json(estimator, counts) if options.json else as_text(estimator, f"{title}: {sizes}"))
