"""``gdsurv fit joint`` and ``gdsurv fit latent``."""

import argparse
from typing import Any

import pandas as pd

from gdsurv import JointDiffusionSurvival, LatentDiffusionSurvival
from gdsurv.cli import _options
from gdsurv.cli._fit_common import (
    add_causes,
    add_shared_options,
    cause_codes,
    constraints,
    outcome_columns,
    prepare,
    read,
    read_outcomes,
    read_rows,
    report,
)
from gdsurv.cli._layouts import add_layout_options, has_own_times, naming_subjects, read_visits
from gdsurv.cli._tables import event_column, read_times, with_exits
from gdsurv.data._cohorts._ids import refuse_subjects
from gdsurv.data._cohorts._intervals import from_start_stop

_AS_GIVEN = ("markers", "origin", "diagonal", "hidden", "factors", "loading", "strata")


def register(models: Any) -> None:
    """Add the two models."""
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
    add_causes(joint)
    add_layout_options(joint)
    joint.set_defaults(run=_fit_joint)
    latent = models.add_parser("latent", help="event times alone; one row per subject")
    latent.set_defaults(run=_fit_latent)
    for model in (joint, latent):
        add_shared_options(model)
        _add_time_options(model)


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
    ):
        add(flag, type=parse, action="extend", default=[], metavar=metavar, help=text)


def _add_time_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--trends",
        type=_options.trends,
        action="extend",
        default=[],
        metavar="NAME=KIND,...",
        help="linear, linear:TIME:TIME... or constant:TIME...",
    )
    add("--baseline", choices=["gompertz"], help="add it to the quadratic hazard")
    add("--age-factor", action="store_true", help="multiply the hazard by exp(theta t)")
    _options.add_scheme(parser)


def _prepared(
    table: pd.DataFrame, options: argparse.Namespace, covariates: list[str]
) -> pd.DataFrame:
    subject, time = options.subject, options.visit_time
    # Where both files have a column of the outcome's name, the outcomes' own is meant.
    for role in ("time", "event", "entry", "weights"):
        name, equals, value = (getattr(options, role) or "").partition("=")
        if f"{name}_outcome" in table:
            setattr(options, role, f"{name}_outcome{equals}{value}")
    dated = [time if has_own_times(options, time) else None, options.time, options.entry]
    table = with_exits(table, options, dated)
    if options.layout == "start-stop":
        for name in (time, options.time):
            table[name] = read_times(table, name, 1.0)
        table = from_start_stop(
            table,
            subject=subject,
            start=time,
            stop=options.time,
            event=event_column(table, options)[0],
            carried=options.carried,
        )
    table = prepare(table, options, [subject, time], options.markers + covariates)
    if options.entry is None:
        refuse_subjects(
            table[subject],
            table[[time, *options.markers]].isna().all(axis="columns")
            & ~table[subject].duplicated(keep=False),
            "There is an outcome but no visit",
            "They still count: say when follow-up began, as --entry COLUMN or --entry 0.",
        )
    return table


def _fit_joint(options: argparse.Namespace) -> None:
    acting: dict[str, Any] = {
        name: list(dict.fromkeys(getattr(options, name)))
        for name in ("covariates", "drift_covariates", "start_covariates")
    }
    covariates = [name for names in acting.values() for name in names]
    others = [*covariates, *filter(None, [options.strata]), *outcome_columns(options)]
    table = read_visits(options, options.subject, [options.visit_time, *options.markers], others)
    with naming_subjects(options, table, options.subject):
        _fit_visits(_prepared(table, options, covariates), options, acting)


def _fit_visits(table: pd.DataFrame, options: argparse.Namespace, acting: dict[str, Any]) -> None:
    causes = cause_codes(options.causes)
    y, weights = read_outcomes(table, options, causes)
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
    counts = {"subjects": int(first_rows.sum()), "visits": int(table[options.visit_time].count())}
    markers = ", ".join(f"log({name})" if name in options.log else name for name in options.markers)
    counts["events"] = int((y[y.dtype.names[0]][first_rows] != 0).sum())
    report(estimator, options, f"Joint diffusion model of {markers}", counts, (table, y, weights))


def _fit_latent(options: argparse.Namespace) -> None:
    table = read(options)
    y, weights = read_outcomes(table, options, {})
    X = read_rows(table, options, options.time)
    estimator = LatentDiffusionSurvival(**_settings(options)).fit(X, y, weights)
    report(estimator, options, "Latent diffusion model", {"rows": len(table)}, (X, y, weights))


def _settings(options: argparse.Namespace) -> dict[str, Any]:
    return {
        "scheme": options.scheme,
        "step": options.step,
        "n_threads": options.threads,
        "trends": dict(options.trends) or None,
        "baseline": options.baseline,
        "age_factor": options.age_factor,
        **constraints(options),
    }
