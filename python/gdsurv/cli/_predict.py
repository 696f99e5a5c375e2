"""``gdsurv predict``: from a saved fit and a file to a table of forecasts."""

import argparse
import contextlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gdsurv import (
    CompetingRisks,
    JointDiffusionSurvival,
    LifeTableCurve,
    MonitoredDiffusionSurvival,
)
from gdsurv._typing import Floats
from gdsurv.cli import _options
from gdsurv.cli._files import add_file_options, check_outputs, read_file
from gdsurv.cli._layouts import (
    LAYOUT_OPTIONS,
    add_layout_options,
    has_own_times,
    naming_subjects,
    read_visits,
)
from gdsurv.cli._tables import (
    add_date_options,
    is_number_option,
    read_entry,
    read_times,
    take_logarithms,
    text_columns,
    with_codes,
    with_times,
)
from gdsurv.data._cohorts._intervals import without_carried
from gdsurv.data._columns import Columns, as_numbers, as_times
from gdsurv.data._dates import looks_like_date
from gdsurv.data._files import write_csv
from gdsurv.estimators._rows import RowEstimator
from gdsurv.saving._file import Preparation, read_model

_BY_ROW = ("markers", "states", "smooth")
_FOR_COHORT = ("set", "drift", "params", "horizon")
_SURVIVAL_ONLY = ("age", "life_expectancy", "life_table")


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
    add("--age", metavar="COLUMN|TIME", help="survival-only models: given alive at this age")
    add("--life-expectancy", action="store_true", help="also give it, at --age or at 0")
    add("--life-table", action="store_true", help="instead, each row's, with --times for its ages")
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
    add_layout_options(parser)
    add_date_options(parser)
    add_file_options(parser)
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> None:
    check_outputs(options, ("model", "file", "outcomes"), ("out",))
    estimator, preparation = read_model(options.model)
    if options.since is None and (options.age or isinstance(estimator, JointDiffusionSurvival)):
        options.since = preparation.since
    if options.since is not None:
        options.unit = options.unit or preparation.unit
        preparation = preparation._replace(time_divisor=1.0)
    given = [name for name in (*_BY_ROW, *_FOR_COHORT, "cohort") if getattr(options, name)]
    given += ["horizon"] * (options.horizon == 0)
    options.times = list(dict.fromkeys(options.times))
    if not options.times:
        raise ValueError("--times needs at least one time.")
    if isinstance(estimator, MonitoredDiffusionSurvival):
        raise ValueError("This is a monitored model. Open it in Python, with gdsurv.load.")
    if not isinstance(estimator, JointDiffusionSurvival):
        for name in given + [name for name in LAYOUT_OPTIONS if getattr(options, name)]:
            raise ValueError(
                f"--{name.replace('_', '-')} needs a joint model, and this one is survival-only."
            )
        result = _predict_rows(estimator, preparation, options)
    else:
        for name in (name for name in _SURVIVAL_ONLY if getattr(options, name)):
            raise ValueError(
                f"--{name.replace('_', '-')} needs a survival-only model. A joint one forecasts "
                "from each visit, and gives life expectancy with --cohort."
            )
        for name in set(given).intersection(_BY_ROW if options.cohort else _FOR_COHORT):
            raise ValueError(
                f"--{name} {'cannot go' if options.cohort else 'only goes'} with --cohort."
            )
        result = _predict_joint(estimator, preparation, options)
    write_csv(result, options.out)


def _by_time(name: str, values: Floats, times: list[float]) -> pd.DataFrame:
    return pd.DataFrame(values, columns=[f"{name}_{time:.12g}" for time in times])


def _predict_rows(
    estimator: RowEstimator | CompetingRisks | LifeTableCurve,
    preparation: Preparation,
    options: argparse.Namespace,
) -> pd.DataFrame:
    first = estimator._causes[0].last if isinstance(estimator, CompetingRisks) else estimator
    features = () if isinstance(first, LifeTableCurve) else first._encoder.features
    labels, text = [f.label for f in features], text_columns(features)
    table, codes = read_file(
        options.file,
        options,
        [*labels, options.age, options.since],
        required=labels,
        text=["id", *text],
        sheet=options.sheet,
    )
    table = with_codes(table, codes, options, [name for name in labels if name not in text])
    if options.age in table:
        table = with_times(table, options, [options.age], preparation.time_divisor)
    take_logarithms(table, preparation.log, preparation.log)
    X = pd.DataFrame({f.column: Columns(table)[f.label] for f in features}, index=table.index)
    rows = table["id"] if "id" in table else pd.Series(np.arange(len(table)) + 1, name="row")
    times = options.times
    if options.life_table:
        if options.age is not None or options.life_expectancy:
            raise ValueError("--life-table starts at the first of --times, and has every age's ex.")
        tables = estimator.life_table(X, times)
        owners = rows.iloc[tables.pop("row")].reset_index(drop=True)
        return pd.concat([owners, tables], axis="columns")
    age = _read_age(options.age, table, preparation)
    parts: list[pd.DataFrame | pd.Series[Any]] = [
        rows,
        _by_time("survival", estimator.predict_survival(X, times, age), times),
    ]
    if isinstance(estimator, CompetingRisks):
        incidence = estimator.predict_cumulative_incidence(X, times, 0.0 if age is None else age)
        parts += _by_cause(incidence, estimator.causes_, times)
    if options.life_expectancy:
        left = estimator.life_expectancy(X, 0.0 if age is None else age)
        parts.append(pd.Series(left, name="life_expectancy"))
    return pd.concat(parts, axis="columns")


def _read_age(text: str | None, table: pd.DataFrame, preparation: Preparation) -> Any:
    """Read --age as a column, in the file's unit, or else as a number in the model's."""
    if text is None:
        return None
    if text not in table:
        with contextlib.suppress(ValueError):
            return float(text)
    return as_times(read_times(table, text, preparation.time_divisor), f"Column {text!r}")


def _by_cause(incidence: Floats, causes: Iterable[Any], times: list[float]) -> list[pd.DataFrame]:
    return [
        _by_time(f"incidence_{cause}", incidence[:, :, c], times) for c, cause in enumerate(causes)
    ]


def _predict_joint(
    estimator: JointDiffusionSurvival, preparation: Preparation, options: argparse.Namespace
) -> pd.DataFrame:
    form = estimator._design.form
    features = [*form.encoder.features, *filter(None, [form.strata])]
    subject, time, entry = str(form.subject), str(form.time), preparation.entry or "entry"
    text = text_columns(features)
    table = read_visits(
        options,
        subject,
        [time, *map(str, form.markers)],
        [*(f.label for f in features), entry, *filter(None, [options.since])],
        text,
    )
    for name in (subject, time):
        Columns(table).position(name)
    with naming_subjects(options, table, subject):
        ready = _prepared(table.copy(), estimator, preparation, options)
        if options.cohort:
            return _project(estimator, ready, preparation, options)
        return pd.concat([table[[subject, time]], *_forecasts(estimator, ready, options)], axis=1)


def _prepared(
    table: pd.DataFrame,
    estimator: JointDiffusionSurvival,
    preparation: Preparation,
    options: argparse.Namespace,
) -> pd.DataFrame:
    """Do to the visits what the fit did to its own."""
    form = estimator._design.form
    subject, time, entry = str(form.subject), str(form.time), preparation.entry or "entry"
    take_logarithms(table, preparation.log, preparation.log)
    waits = estimator._enters_before_visits
    if (
        waits
        and entry not in table
        and not (is_number_option(table, entry) or looks_like_date(entry))
    ):
        raise ValueError(
            f"In the fit, subjects entered before their first visit, so the file needs the "
            f"column {entry!r}. Where entry is the first visit, repeat its time."
        )
    dated = [time if has_own_times(options, time) else None, entry if waits else None]
    table = with_times(table, options, dated, preparation.time_divisor)
    entries = {"entry": read_entry(table, entry, preparation.time_divisor)} if waits else {}
    table[time] = read_times(table, time, preparation.time_divisor, allow_missing=True)
    table = table.assign(**entries)
    return without_carried(table, subject, time, options.carried)


def _forecasts(
    estimator: JointDiffusionSurvival, table: pd.DataFrame, options: argparse.Namespace
) -> list[pd.DataFrame]:
    structure, times = estimator._structure, options.times
    parts = [_by_time("survival", estimator.predict_survival(table, times), times)]
    if structure.causes:
        incidence = estimator.predict_cumulative_incidence(table, times)
        parts += _by_cause(incidence, structure.causes, times)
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
    return parts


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
