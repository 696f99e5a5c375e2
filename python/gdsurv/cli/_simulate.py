"""``gdsurv simulate``: a cohort from the diffusion model or a saved fit, as CSV."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

from gdsurv import DiffusionModel
from gdsurv.cli import _options
from gdsurv.cli._files import add_file_options, check_outputs, read_people
from gdsurv.cli._simulate_saved import simulate_saved
from gdsurv.data._columns import as_numbers
from gdsurv.data._files import write_csv

_MODEL_OF_1986 = {
    "a0": 0.02,
    "a1": -0.1,
    "b": 0.001,
    "mu0": 0.0,
    "mu1": 0.0,
    "mu2": 1.0,
    "m0": 0.2,
    "gamma0": 0.001,
}


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "simulate",
        help="simulate a cohort and write it as CSV",
        description="The parameters default to those of Rajulton and Yashin (1986).",
    )
    add = parser.add_argument
    people = parser.add_mutually_exclusive_group()
    people.add_argument("-n", "--n", type=int, default=1000, help="how many people; default: 1000")
    people.add_argument(
        "--people", type=Path, metavar="FILE", help="a file of covariates, a row each"
    )
    add("--model", type=Path, metavar="MODEL", help="a saved fit, in place of the parameters")
    add_coef(parser)
    add_model(parser)
    add("--horizon", type=float, default=150.0, help="when the living are censored; default: 150")
    add("--entry", type=float, metavar="TIME", help="draw people from those alive at this time")
    add(
        "--visits",
        type=_options.visits,
        metavar="INTERVAL|TIME,...",
        help="one number is an interval; several are the times themselves",
    )
    add("--noise-variance", type=float, metavar="X", help="default: 0, or that of --model")
    add("--seed", type=int, default=0, help="default: 0")
    _options.add_scheme(parser)
    add("--out", type=Path, metavar="FILE", help="default: standard output")
    parser.set_defaults(run=_run)


def add_coef(parser: argparse.ArgumentParser) -> None:
    """Add the effects that `read_covariates` reads from --people, and how to read that file."""
    parser.add_argument(
        "--coef",
        type=_options.assignments,
        action="extend",
        metavar="COLUMN=EFFECT,...",
        help="effects on the log hazard of columns in --people",
    )
    add_file_options(parser)


def add_model(parser: argparse.ArgumentParser) -> None:
    """Add the parameters that `read_model` reads."""
    for name, value in _MODEL_OF_1986.items():
        parser.add_argument(
            f"--{name}", type=float, default=value, metavar="X", help=f"default: {value:g}"
        )


def read_model(options: argparse.Namespace) -> DiffusionModel:
    """Return the diffusion model."""
    return DiffusionModel(**{name: getattr(options, name) for name in _MODEL_OF_1986})


def read_covariates(options: argparse.Namespace) -> pd.DataFrame | None:
    """Return the columns of --people that --coef names, if those were given."""
    if (options.people is None) != (options.coef is None):
        raise ValueError("Give --people and --coef together: the covariates and their effects.")
    if options.people is None:
        return None
    table = read_people(options, list(dict(options.coef)))
    return table.assign(
        **{name: as_numbers(table[name], f"Column {name!r}") for name in dict(options.coef)}
    )


def _run(options: argparse.Namespace) -> None:
    check_outputs(options, ("model", "people"), ("out",))
    if options.model is not None:
        for name, usual in (
            _MODEL_OF_1986 | {"coef": None, "scheme": "exact", "step": None}
        ).items():
            if getattr(options, name) != usual:
                raise ValueError(f"--{name} cannot go with --model, which has its own.")
        write_csv(simulate_saved(options), options.out)
        return
    people, model = read_covariates(options), read_model(options)
    table = model.simulate(
        options.n if people is None else len(people),
        horizon=options.horizon,
        scheme=options.scheme,
        step=options.step,
        visits=options.visits,
        noise_variance=options.noise_variance or 0.0,
        random_state=options.seed,
        n_threads=options.threads,
        covariates=people,
        coef=None if people is None else dict(options.coef),
        entry=options.entry,
    ).to_frame()
    table["event"] = table["event"].astype(int)
    write_csv(table, options.out)
