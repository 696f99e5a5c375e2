"""``gdsurv fit``: from a CSV file to a summary."""

from typing import Any

from gdsurv.cli import _fit_diffusion, _fit_law


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser("fit", help="fit a model to a CSV file")
    models = parser.add_subparsers(title="models", metavar="MODEL", required=True)
    for family in (_fit_diffusion, _fit_law):
        family.register(models)
