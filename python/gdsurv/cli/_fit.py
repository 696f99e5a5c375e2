"""``gdsurv fit``: from a file to a summary."""

from typing import Any

from gdsurv.cli import _fit_diffusion, _fit_first_exit, _fit_law, _fit_life_table


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser("fit", help="fit a model to a file")
    models = parser.add_subparsers(title="models", metavar="MODEL", required=True)
    for family in (_fit_diffusion, _fit_law, _fit_first_exit, _fit_life_table):
        family.register(models)
