"""``gdsurv fit life-table``: curves fitted to a publisher's file, and their picture."""

import argparse
import json
import re
from pathlib import Path
from typing import Any

from gdsurv import LAWS, LifeTable, read_life_table, read_life_tables
from gdsurv.cli import _fit_common as common
from gdsurv.cli import _options
from gdsurv.cli._figures import write_figure
from gdsurv.cli._files import add_file_options
from gdsurv.cli._text import as_dict
from gdsurv.data._messages import first_few
from gdsurv.estimators._life_table._cells import LOSSES
from gdsurv.estimators._life_table._curves import OWN_CURVES
from gdsurv.estimators._life_table._many import Attempt, attempt_all
from gdsurv.plots._canvas import has_matplotlib
from gdsurv.plots._life_tables import life_table_figure
from gdsurv.reports._report import of_life_tables
from gdsurv.reports._text import attempts_text
from gdsurv.saving._file import Preparation, write_model
from gdsurv.saving._values import plain_json

_PLOT = Path("gdsurv-life-table.png")


def register(models: Any) -> None:
    """Add the model."""
    parser = models.add_parser("life-table", help="curves for the deaths of a life table")
    add = parser.add_argument
    add("file", type=Path, metavar="FILE")
    add(
        "--curve",
        type=_options.names,
        default=["first_exit"],
        metavar="NAME,...",
        help=f"default: first_exit; choose from {', '.join((*OWN_CURVES, *LAWS))}",
    )
    add("--year", type=_options.names, metavar="YEAR,...|all", help="or a period, as 2022-2024")
    add("--sex", type=_options.names, metavar="SEX,...|all", help="female, male or total")
    add("--exposures", type=Path, metavar="FILE", help="those that go with a file of deaths")
    add("--loss", type=lambda text: text.replace("-", "_"), choices=LOSSES, default=LOSSES[0])
    add("--ages", type=_ages, metavar="FIRST:LAST", help="either end may be left empty")
    add("--total", type=float, metavar="NUMBER", help="scale the deaths at those ages to this sum")
    add("--breaks", type=_options.numbers, metavar="AGE,...", help="of the piecewise law")
    common.add_constraints(parser)
    common.add_outputs(parser)
    picture = parser.add_mutually_exclusive_group().add_argument
    picture(
        "--plot",
        type=Path,
        metavar="FILE",
        help=f"default: {_PLOT}, or none with --json or --report",
    )
    picture("--no-plot", action="store_true")
    add_file_options(parser, for_records=False)
    parser.set_defaults(run=_run)


def _ages(text: str) -> tuple[float | None, float | None]:
    found = re.fullmatch(r"\s*(\d+\.?\d*)?\s*[:,-]\s*(\d+\.?\d*)?\s*", text)
    if found is None:
        raise argparse.ArgumentTypeError(f"expected FIRST:LAST, as in 40:90, not {text!r}")
    first, last = (None if end is None else float(end) for end in found.groups())
    return first, last


def _run(options: argparse.Namespace) -> None:
    plot = options.plot
    if not (plot or options.no_plot or options.json or options.report) and has_matplotlib():
        plot = _PLOT
    tables = _read(options)
    if options.save is not None and len(tables) * len(options.curve) > 1:
        raise ValueError("--save takes one fit. Choose one curve, year and sex.")
    settings = {name: getattr(options, name) for name in ("loss", "ages", "total", "breaks")}
    settings |= {name: _by_sex(given) for name, given in common.constraints(options).items()}
    attempts = attempt_all(tables, options.curve, settings, None)
    if options.save is not None:
        write_model(attempts[0].fit, options.save, Preparation([], 1.0, None))
    if plot is not None:
        write_figure(life_table_figure(attempts), plot)
    if options.json:
        fits = list(map(_as_dict, attempts))
        print(json.dumps(plain_json(fits[0] if len(fits) == 1 else {"fits": fits}), indent=2))
    else:
        print(attempts_text(attempts) + ("" if plot is None else f"\n\nPlot saved to {plot}"))
    if options.report is not None:
        page = of_life_tables(attempts, None, options.warnings, {"File": options.file.name})
        common.write_page(page, options)


def _read(options: argparse.Namespace) -> list[LifeTable]:
    """Read the tables. A year or sex that is not chosen must be the file's only one."""
    given = {"year": options.year, "sex": options.sex}
    is_all = {k: [word.lower() for word in v or []] == ["all"] for k, v in given.items()}
    chosen = {key: None if is_all[key] else value for key, value in given.items()}
    settings = {
        name: getattr(options, name) for name in ("exposures", "sheet", "decimal", "encoding")
    }
    if not any(is_all.values()) and all(len(value or "1") == 1 for value in given.values()):
        year, sex = (value and value[0] for value in given.values())
        return [read_life_table(options.file, year, sex, **settings)]
    tables = read_life_tables(options.file, **chosen, **settings)
    for key in (key for key, value in given.items() if value is None):
        if len(found := list(dict.fromkeys(getattr(table, key) for table in tables))) > 1:
            raise ValueError(f"Choose --{key} from {first_few(found, 12)}, or give --{key} all.")
    return tables


def _by_sex(constraints: dict[str, Any]) -> dict[str, Any]:
    """Group names such as ``male:b``."""
    grouped: dict[str, Any] = {}
    for name, value in constraints.items():
        sex, _, own = name.rpartition(":")
        if sex in constraints:
            raise ValueError(f"{sex!r} is not a parameter. Write it as in {name}.")
        (grouped.setdefault(sex, {}) if sex else grouped)[own] = value
    return grouped


def _as_dict(attempt: Attempt) -> dict[str, Any]:
    table, curve, fit, messages = attempt
    labels = {"curve": curve, "year": table.year, "sex": table.sex}
    if fit is None:
        return labels | {"converged": False, "error": messages[-1]}
    return labels | {
        "loss": fit.loss,
        "ages": fit.unique_times_[[0, -1]],
        "sum_of_squares": fit.sum_of_squares_,
        "zero_health_age": fit.zero_health_age_,
        **as_dict(fit, {"intervals": len(fit.fitted_)}),
    }
