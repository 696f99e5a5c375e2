"""``gdsurv fit``: from a CSV file to a summary."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gdsurv import JointDiffusionSurvival, LatentDiffusionSurvival
from gdsurv._typing import Flags, Floats
from gdsurv._warnings import warn
from gdsurv.cli import _options
from gdsurv.cli._text import as_json, as_text
from gdsurv.data._columns import Columns, as_numbers
from gdsurv.data._files import read_csv
from gdsurv.data._messages import refuse_rows
from gdsurv.data._outcomes import check_outcomes, event_equals, read_weights, structured
from gdsurv.estimators._base import SurvivalEstimator


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser("fit", help="fit a model to a CSV file")
    models = parser.add_subparsers(title="models", metavar="MODEL", required=True)

    joint = models.add_parser("joint", help="a marker measured at visits; one row per visit")
    joint.add_argument("--subject", default="id", metavar="COLUMN", help="default: id")
    joint.add_argument(
        "--visit-time", default="visit_time", metavar="COLUMN", help="default: visit_time"
    )
    joint.add_argument("--markers", type=_options.names, required=True, metavar="COLUMN")
    joint.add_argument(
        "--origin",
        type=_options.origin,
        default="entry",
        metavar="entry|TIME",
        help="what m0 and gamma0 describe; a time is in divided units; default: each entry",
    )
    joint.set_defaults(run=_fit_joint)
    latent = models.add_parser("latent", help="event times alone; one row per subject")
    latent.set_defaults(run=_fit_latent)
    for model in (joint, latent):
        _add_shared_options(model)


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
        ("--fixed", _options.assignments, "NAME=VALUE,...", "parameters to hold"),
        ("--start", _options.assignments, "NAME=VALUE,...", "one more point to search from"),
        ("--bounds", _options.ranges, "NAME=LOW:HIGH,...", "either end may be left empty"),
    ):
        add(flag, type=parse, action="extend", default=[], metavar=metavar, help=text)
    add(
        "--time-divisor",
        type=float,
        default=1.0,
        metavar="NUMBER",
        help="divides the file's times; 365.25 turns days into years",
    )
    _options.add_scheme(parser)
    add("--json", action="store_true", help="print one JSON object instead of the summary")


def _fit_joint(options: argparse.Namespace) -> None:
    table = _read(options, [options.subject], options.markers)
    y, weights = _outcomes(table, options)
    table[options.visit_time] = _times(table, options.visit_time, options, allow_missing=True)
    estimator = JointDiffusionSurvival(
        subject=options.subject,
        time=options.visit_time,
        markers=options.markers,
        covariates=options.covariates,
        origin=options.origin,
        **_settings(options),
    ).fit(table, y, weights)
    first_rows = ~table[options.subject].duplicated().to_numpy()
    counts = {"subjects": int(first_rows.sum()), "visits": len(table)}
    marker = options.markers[0]
    title = f"Joint diffusion model of {f'log({marker})' if marker in options.log else marker}"
    _report(estimator, options, title, counts, y[y.dtype.names[0]][first_rows])


def _fit_latent(options: argparse.Namespace) -> None:
    table = _read(options, [], [])
    y, weights = _outcomes(table, options)
    if "id" in table and table.duplicated(["id", options.time]).any():
        warn(
            "Some ids repeat with the same exit time, and each row counts as a subject. "
            "For one row per visit, use 'fit joint'."
        )
    X = table[options.covariates] if options.covariates else None
    estimator = LatentDiffusionSurvival(**_settings(options)).fit(X, y, weights)
    _report(estimator, options, "Latent diffusion model", {"rows": len(table)}, y[y.dtype.names[0]])


def _read(options: argparse.Namespace, ids: list[str], markers: list[str]) -> pd.DataFrame:
    if not 0 < options.time_divisor < np.inf:
        raise ValueError(f"--time-divisor must be positive, not {options.time_divisor:g}.")
    table = read_csv(options.file, as_text=ids)
    if "entry" in table and options.entry is None:
        warn("The file's column 'entry' is not used. For delayed entry, add --entry entry.")
    options.covariates = list(dict.fromkeys(options.covariates))
    used = markers + options.covariates
    for name in ids + used:
        Columns(table).position(name)
    for name in dict.fromkeys(options.log):
        if name not in used:
            raise ValueError(f"--log names {name!r}, which is neither a marker nor a covariate.")
        values = as_numbers(table[name], f"Column {name!r}", allow_missing=True)
        refuse_rows(
            values <= 0,
            f"Column {name!r} is zero or negative, and so has no logarithm,",
            "Correct those values, or leave out --log.",
        )
        table[name] = np.log(values)
    return table


def _times(
    table: pd.DataFrame, name: str, options: argparse.Namespace, allow_missing: bool = False
) -> Floats:
    values = as_numbers(Columns(table)[name], f"Column {name!r}", allow_missing=allow_missing)
    return values / float(options.time_divisor)


def _outcomes(table: pd.DataFrame, options: argparse.Namespace) -> tuple[Any, Floats | None]:
    """Return `y`, its fields named after the file's columns so that errors name those."""
    columns = Columns(table)
    name, _, value = options.event.partition("=")
    if options.event in columns.names:
        name, value = options.event, ""
    if name == options.time or "entry" in (name, options.time):
        raise ValueError("--event and --time must be two columns, and neither named 'entry'.")
    event = event_equals(columns[name], value, name) if value else columns[name]
    time = _times(table, options.time, options)
    entry = None if options.entry is None else _times(table, options.entry, options)
    checked = check_outcomes(event, time, entry, names=(name, options.time, options.entry))
    y = structured(checked.event, checked.time, checked.entry, names=(name, options.time))
    if options.weights is None:
        return y, None
    return y, read_weights(columns[options.weights], f"Column {options.weights!r}", len(table))


def _settings(options: argparse.Namespace) -> dict[str, Any]:
    constraints = {name: dict(getattr(options, name)) for name in ("fixed", "start", "bounds")}
    return {
        "scheme": options.scheme,
        "step": options.step,
        "n_threads": options.threads,
        **constraints,
    }


def _report(
    estimator: SurvivalEstimator,
    options: argparse.Namespace,
    title: str,
    counts: dict[str, int],
    event: Flags,
) -> None:
    counts = counts | {"events": int(event.sum())}
    sizes = ", ".join(f"{count:,} {noun}" for noun, count in counts.items())
    print(as_json(estimator, counts) if options.json else as_text(estimator, f"{title}: {sizes}"))
