"""``gdsurv predict``: from a saved fit and a CSV file to a table of forecasts."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gdsurv import JointDiffusionSurvival, LatentDiffusionSurvival
from gdsurv._typing import Floats
from gdsurv.cli import _options
from gdsurv.cli._tables import read_times, take_logarithms
from gdsurv.data._columns import Columns, as_numbers
from gdsurv.data._covariates import Feature
from gdsurv.data._files import read_csv, write_csv
from gdsurv.saving._file import Preparation, read_model

_BY_ROW = ("markers", "states", "smooth")
_FOR_COHORT = ("set", "drift", "params", "horizon")


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "predict",
        help="forecast from a saved fit",
        description="Writes CSV: survival, and any causes' incidence, for each row of FILE. The "
        "fit's --log, --time-divisor and --entry apply to FILE too.",
    )
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="from 'fit --save' or gdsurv.save")
    add("file", type=Path, metavar="FILE")
    add(
        "--times",
        type=_options.numbers,
        required=True,
        metavar="TIME,...",
        help="in the model's unit; for a joint model, durations after each visit",
    )
    add("--markers", action="store_true", help="also forecast the markers among survivors")
    states = parser.add_mutually_exclusive_group().add_argument
    states("--states", action="store_true", help="also give Y at each visit, from those so far")
    states("--smooth", action="store_true", help="the same from all of the subject's visits")
    add("--cohort", action="store_true", help="instead, project everyone from their last visits")
    for flag, parse, metavar, text in (
        ("--set", _options.settings, "COLUMN=VALUE,...", "with --cohort: change covariates"),
        ("--drift", _options.assignments, "VARIABLE=X,...", "with --cohort: add to a0"),
        ("--params", _options.assignments, "NAME=X,...", "with --cohort: change a0, a1 or b"),
    ):
        add(flag, type=parse, action="extend", default=[], metavar=metavar, help=text)
    add("--horizon", type=float, metavar="TIME", help="with --cohort: restrict life expectancy")
    add("--out", type=Path, metavar="FILE", help="default: standard output")
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> None:
    estimator, preparation = read_model(options.model)
    given = [name for name in (*_BY_ROW, *_FOR_COHORT, "cohort") if getattr(options, name)]
    given += ["horizon"] * (options.horizon == 0)
    options.times = list(dict.fromkeys(options.times))
    if not options.times:
        raise ValueError("--times needs at least one time.")
    if isinstance(estimator, LatentDiffusionSurvival):
        if given:
            raise ValueError(f"--{given[0]} needs a joint model, and this one is latent.")
        result = _predict_latent(estimator, preparation, options)
    else:
        for name in set(given).intersection(_BY_ROW if options.cohort else _FOR_COHORT):
            raise ValueError(
                f"--{name} {'cannot go' if options.cohort else 'only goes'} with --cohort."
            )
        result = _predict_joint(estimator, preparation, options)
    write_csv(result, options.out)


def _text_columns(features: Iterable[Feature]) -> list[str]:
    """Return those whose categories are text, even if a file has only ones such as 01."""
    return [f.label for f in features if f.levels and all(isinstance(x, str) for x in f.levels)]


def _by_time(name: str, values: Floats, times: list[float]) -> pd.DataFrame:
    return pd.DataFrame(values, columns=[f"{name}_{time:.12g}" for time in times])


def _predict_latent(
    estimator: LatentDiffusionSurvival, preparation: Preparation, options: argparse.Namespace
) -> pd.DataFrame:
    table = read_csv(options.file, as_text=["id", *_text_columns(estimator._encoder.features)])
    take_logarithms(table, preparation.log, preparation.log)
    X = pd.DataFrame(
        {f.column: Columns(table)[f.label] for f in estimator._encoder.features}, index=table.index
    )
    survival = _by_time("survival", estimator.predict_survival(X, options.times), options.times)
    rows = table["id"] if "id" in table else pd.Series(np.arange(len(table)) + 1, name="row")
    return pd.concat([rows, survival], axis="columns")


def _predict_joint(
    estimator: JointDiffusionSurvival, preparation: Preparation, options: argparse.Namespace
) -> pd.DataFrame:
    form, structure, times = estimator._design.form, estimator._structure, options.times
    features = [*form.encoder.features, *filter(None, [form.strata])]
    table = read_csv(options.file, as_text=[str(form.subject), *_text_columns(features)])
    for name in (form.subject, form.time):
        Columns(table).position(name)
    parts = [table[[form.subject, form.time]].copy()]
    take_logarithms(table, preparation.log, preparation.log)
    times_of = {form.time: form.time}
    if estimator._enters_before_visits:
        times_of["entry"] = preparation.entry or "entry"
        if times_of["entry"] not in table:
            raise ValueError(
                f"In the fit, subjects entered before their first visit, so the file needs the "
                f"column {times_of['entry']!r}. Where entry is the first visit, repeat its time."
            )
    divided = {
        name: read_times(table, source, preparation.time_divisor, allow_missing=True)
        for name, source in times_of.items()
    }
    for name, values in divided.items():
        table[name] = values
    if options.cohort:
        return _project(estimator, table, preparation, options)

    parts.append(_by_time("survival", estimator.predict_survival(table, times), times))
    if structure.causes:
        incidence = estimator.predict_cumulative_incidence(table, times)
        parts += [
            _by_time(f"incidence_{cause}", incidence[:, :, c], times)
            for c, cause in enumerate(structure.causes)
        ]
    if options.markers:
        forecast, n = estimator.predict_markers(table, times), len(structure.markers)
        mean = forecast.mean.reshape(len(table), len(times), n)
        variance = forecast.variance.reshape(len(table), len(times), n, n)
        for j, marker in enumerate(structure.markers):
            spread = np.sqrt(np.maximum(variance[:, :, j, j], 0.0))
            parts += [
                _by_time(marker, mean[:, :, j], times),
                _by_time(f"{marker}_sd", spread, times),
            ]
    if options.states or options.smooth:
        parts.append((estimator.smooth if options.smooth else estimator.filter)(table).to_frame())
    return pd.concat(parts, axis="columns")


def _project(
    estimator: JointDiffusionSurvival,
    table: pd.DataFrame,
    preparation: Preparation,
    options: argparse.Namespace,
) -> pd.DataFrame:
    structure, n = estimator._structure, len(estimator._structure.markers)
    changes = pd.DataFrame([dict(options.set)], dtype=object)
    for name in set(changes).intersection(table.select_dtypes(["number", "bool"])):
        changes[name] = changes[name].str.lower().replace({"true": "1", "false": "0"})
        changes[name] = as_numbers(changes[name], f"--set {name}")
    take_logarithms(changes, [name for name in preparation.log if name in changes], list(changes))
    projection = estimator.project(
        table,
        options.times,
        covariates={name: changes[name].iloc[0] for name in changes},
        drift=dict(options.drift),
        params=dict(options.params) or None,
        horizon=options.horizon,
    )
    columns = [
        ("time", projection.times),
        ("survival", projection.survival),
        ("hazard", projection.hazard),
    ]
    columns += [
        (f"incidence_{cause}", projection.cumulative_incidence[:, c])
        for c, cause in enumerate(structure.causes)
    ]
    for j, marker in enumerate(structure.markers):
        spread = np.sqrt(np.maximum(projection.variance.reshape(-1, n, n)[:, j, j], 0.0))
        columns += [(marker, projection.mean.reshape(-1, n)[:, j]), (f"{marker}_sd", spread)]
    columns.append(("life_expectancy", np.full(len(projection.times), projection.life_expectancy)))
    return pd.concat([pd.Series(values, name=name) for name, values in columns], axis="columns")
