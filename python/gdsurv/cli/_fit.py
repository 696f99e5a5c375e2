"""``gdsurv fit``: from a file to a summary."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from gdsurv.cli import _fit_diffusion, _fit_first_exit, _fit_law, _fit_life_table
from gdsurv.cli._files import check_outputs
from gdsurv.plots._canvas import refuse_no_matplotlib


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser("fit", help="fit a model to a file")
    models = parser.add_subparsers(title="models", metavar="MODEL", required=True)
    for family in (_fit_diffusion, _fit_law, _fit_first_exit, _fit_life_table):
        family.register(models)
    for model in models.choices.values():
        model.set_defaults(run=partial(_run, model.get_default("run")))


def _run(fit: Callable[[argparse.Namespace], None], options: argparse.Namespace) -> None:
    """Refuse at once what could not be written later, and keep the warnings for the page."""
    if options.report is not None or getattr(options, "plot", None) is not None:
        refuse_no_matplotlib()
    check_outputs(options, ("file", "outcomes", "exposures"), ("save", "plot", "report"))
    options.warnings, show = [], warnings.showwarning

    def keep(message: Warning | str, *details: Any, **more: Any) -> None:
        options.warnings.append(str(message))
        show(message, *details, **more)

    with warnings.catch_warnings():
        warnings.showwarning = keep
        fit(options)
