"""``gdsurv fit first-exit``: the exact first-exit model on individual records."""

import argparse
from typing import Any

from gdsurv import FirstExitSurvival
from gdsurv.cli import _fit_common as common
from gdsurv.cli import _options


def register(models: Any) -> None:
    """Add the model."""
    parser = models.add_parser("first-exit", help="health that falls to zero; one row per person")
    common.add_shared_options(parser)
    parser.add_argument(
        "--effects",
        type=_options.names,
        default=["c", "ell"],
        metavar="c,ell",
        help="what the covariates act on; default: both",
    )
    _options.add_threads(parser)
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> None:
    table = common.read(options)
    y, weights = common.read_outcomes(table, options, {})
    X = common.read_rows(table, options, options.time)
    estimator = FirstExitSurvival(
        n_threads=options.threads, effects=options.effects, **common.constraints(options)
    ).fit(X, y, weights)
    common.report(estimator, options, "First-exit model", {"rows": len(table)}, (X, y, weights))
