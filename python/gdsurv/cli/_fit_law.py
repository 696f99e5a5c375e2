"""``gdsurv fit law``: one mortality law, or the ranking of several."""

import argparse
import re
import warnings
from collections import defaultdict
from typing import Any

import pandas as pd

from gdsurv import (
    LAWS,
    CompetingRisks,
    ParametricSurvival,
    compare,
    interval_outcome,
    record_outcome,
)
from gdsurv._typing import Floats, Table
from gdsurv._warnings import warn
from gdsurv.cli import _fit_common as common
from gdsurv.cli import _options
from gdsurv.cli._tables import read_entry, read_times
from gdsurv.data._columns import Columns
from gdsurv.data._messages import first_few
from gdsurv.estimators._base import SurvivalEstimator
from gdsurv.models._laws._catalogue import BUILT_IN, PIECEWISE, law_name

_USUAL: dict[str, Any] = {
    "time": "time",
    "event": "event",
    "entry": None,
    "causes": [],
    "censored_at": None,
}


def register(models: Any) -> None:
    """Add the model."""
    parser = models.add_parser("law", help="a mortality law; one row per person or spell")
    add = parser.add_argument
    add(
        "--law",
        type=_options.names,
        default=["gompertz"],
        metavar="NAME,...|all",
        help=f"several are ranked; default: gompertz; choose from {', '.join(LAWS)}",
    )
    common.add_shared_options(parser)
    common.add_causes(parser)
    layout = parser.add_mutually_exclusive_group().add_argument
    layout(
        "--interval",
        type=_options.names,
        metavar="LOWER,UPPER",
        help="columns between which the event came; an empty UPPER is censored",
    )
    layout(
        "--records",
        type=_options.names,
        metavar="ENTRY,PLANNED,DEATH,WITHDRAWAL",
        help="columns of ages, with 0 for 'did not happen'",
    )
    add(
        "--decrement",
        choices=("death", "withdrawal", "both"),
        help="which to fit from --records; default: death",
    )
    add("--subject", metavar="COLUMN", help="whose spell each row is")
    add("--breaks", type=_options.numbers, metavar="TIME,...", help="of the piecewise law")
    add("--solver", choices=("direct", "alternating"), default="direct")
    _options.add_threads(parser)
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> None:
    is_all = [name.lower() for name in options.law] == ["all"]
    laws = list(LAWS if is_all else dict.fromkeys(map(law_name, options.law or [""])))
    if options.breaks is not None and PIECEWISE not in laws:
        raise ValueError(f"--breaks only goes with --law {PIECEWISE}.")
    if options.records:
        _refuse_unused(options, "records", tuple(_USUAL), 4)
        options.entry = options.records[0]
        if options.since is not None:
            raise ValueError("--records takes ages. For dates, use --entry, --time and --event.")
    if options.interval:
        _refuse_unused(options, "interval", ("time", "event", "causes", "censored_at"), 2)
    ids = list(filter(None, [options.subject]))
    table = common.read(options, ids, options.records or options.interval)
    y, weights, causes = _outcomes(table, options)
    X = common.read_rows(
        table, options, None if options.records or options.interval else options.time
    )
    subject = None if options.subject is None else Columns(table)[options.subject]

    def fit(law: str) -> SurvivalEstimator:
        estimator = ParametricSurvival(
            law,
            breaks=options.breaks if law == PIECEWISE else None,
            solver=options.solver,
            n_threads=options.threads,
            **_constraints(options, law, laws),
        )
        whole = CompetingRisks(estimator, causes=causes) if causes else estimator
        return whole.fit(X, y, weights, subject=subject)

    fits = {laws[0]: fit(laws[0])} if len(laws) == 1 else _fit_each(laws, fit)
    ranking = None if len(laws) == 1 else compare(fits)
    best = laws[0] if ranking is None else ranking.index[0]
    counts = {"rows": len(table)} | ({} if subject is None else {"subjects": subject.nunique()})
    title = f"{'Law' if ranking is None else 'Best law'} {best}{' for each cause' * bool(causes)}"
    common.report(fits[best], options, title, counts, (X, y, weights), ranking)


def _fit_each(laws: list[str], fit: Any) -> dict[str, SurvivalEstimator]:
    """Fit the laws that can take the data, and say each thing once, with the laws it concerns."""
    fits, refusals, said = {}, list[ValueError](), defaultdict[str, list[str]](list)
    for law in laws:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fits[law] = fit(law)
            except ValueError as error:
                refusals.append(error)
                warn(f"Left out. {error}")
        for message in dict.fromkeys(str(each.message) for each in caught):
            said[message].append(law)
    if not fits:
        raise refusals[0]
    for message, concerned in said.items():
        warn(message if concerned == laws else f"{', '.join(concerned)}: {message}")
    return fits


def _constraints(options: argparse.Namespace, law: str, laws: list[str]) -> dict[str, Any]:
    """Return those that concern one law. A name that is no law's is left for the fit to judge."""

    def has(each: str, name: str) -> bool:
        if each == PIECEWISE:
            return bool(re.fullmatch(r"rate\d+", name))
        return name in BUILT_IN[each].parameters

    return {
        argument: {
            name: value
            for name, value in given.items()
            if has(law, name) or not any(has(other, name) for other in laws)
        }
        for argument, given in common.constraints(options).items()
    }


def _outcomes(
    table: pd.DataFrame, options: argparse.Namespace
) -> tuple[Any, Floats | None, dict[str, int]]:
    """Return y, the weights and any causes' codes, from whichever layout was asked for."""

    def column(name: str, **allow: bool) -> Table:
        return pd.Series(read_times(table, name, options.time_divisor, **allow), name=name)

    if options.decrement and not options.records:
        raise ValueError("--decrement only goes with --records.")
    if options.records:
        event: Any = options.decrement or "death"
        y = record_outcome(*map(column, options.records), event=event)
        causes = {"death": 1, "withdrawal": 2} if event == "both" else {}
        return y, common.weights_of(table, options), causes
    if options.interval:
        lower, upper = options.interval
        ends = Columns(table)[upper]
        table = table.assign(**{upper: ends.mask(ends.isin([float("inf"), "inf", "Inf"]))})
        entry = (
            None
            if options.entry is None
            else read_entry(table, options.entry, options.time_divisor)
        )
        y = interval_outcome(
            column(lower, allow_missing=True), column(upper, allow_missing=True), entry
        )
        return y, common.weights_of(table, options), {}
    coded = common.cause_codes(options.causes)
    y, weights = common.read_outcomes(table, options, coded)
    return y, weights, {name: code for name, (_, code) in coded.items()}


def _refuse_unused(
    options: argparse.Namespace, layout: str, unused: tuple[str, ...], n_columns: int
) -> None:
    columns = getattr(options, layout)
    if len(set(columns)) != n_columns or len(columns) != n_columns:
        raise ValueError(f"--{layout} needs {n_columns} columns, not {first_few(columns)}.")
    for name in unused:
        if getattr(options, name) != _USUAL[name]:
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} cannot go with --{layout}, whose columns replace it.")
