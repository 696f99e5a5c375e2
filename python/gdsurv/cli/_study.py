"""``gdsurv study``: simulate, refit and repeat."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gdsurv as gd
from gdsurv.cli import _options, _simulate
from gdsurv.cli._files import check_outputs
from gdsurv.cli._fit_common import add_constraints, constraints
from gdsurv.data._files import write_csv
from gdsurv.models._laws._catalogue import PIECEWISE, law_name
from gdsurv.saving._values import plain_json

_VARIED = {
    "horizon": ("TIME,...", "when the living are censored; default: 150"),
    "entry": ("TIME,...", "draw people from those alive at this time"),
    "noise_variance": ("X,...", "of each measurement; default: 0"),
}
_GRID = "Every combination of the sizes and of the values of these options is run."


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser("study", help="bias, RMSE and coverage, by simulation")
    models = parser.add_subparsers(title="models", metavar="MODEL", required=True)

    def add_study(name: str, text: str, run: Any, varied: list[str]) -> argparse.ArgumentParser:
        own: argparse.ArgumentParser = models.add_parser(name, help=text)
        own.set_defaults(run=run)
        _add_grid(own, varied)
        _add_shared(own)
        if "entry" in varied:
            own.add_argument(
                "--people", type=Path, metavar="FILE", help="covariates; rows are drawn at random"
            )
            _simulate.add_coef(own)
        return own

    joint = add_study("joint", "the diffusion model, with visits", _joint, [*_VARIED, "visits"])
    latent = add_study("latent", "the same, from event times alone", _latent, ["horizon", "entry"])
    for diffusion in (joint, latent):
        _simulate.add_model(diffusion)
        _options.add_scheme(diffusion)

    law = add_study("law", "a mortality law", _law, ["horizon", "entry"])
    add = law.add_argument
    add("--law", default="gompertz", metavar="NAME", help="default: gompertz")
    add(
        "--params",
        type=_options.assignments,
        action="extend",
        required=True,
        metavar="NAME=VALUE,...",
        help="the law's true parameters",
    )
    add("--breaks", type=_options.numbers, metavar="TIME,...", help="of the piecewise law")
    add("--fit-law", metavar="NAME", help="fit another law; it has no true values but --truth")
    _options.add_threads(law)

    first_exit = add_study("first-exit", "health that falls to zero", _first_exit, ["horizon"])
    add = first_exit.add_argument
    for name, value in gd.FirstExitModel().params.items():
        add(f"--{name}", type=float, default=value, metavar="X", help=f"default: {value:g}")
    add("--step", type=float, default=0.1, help="between two looks at health; default: 0.1")
    _options.add_threads(first_exit)


def _add_grid(parser: argparse.ArgumentParser, varied: list[str]) -> None:
    parser.set_defaults(varied=varied)
    add = parser.add_argument_group("the grid", _GRID).add_argument
    add(
        "--sizes",
        type=_options.numbers,
        action="extend",
        required=True,
        metavar="N,...",
        help="numbers of people",
    )
    for name, (metavar, text) in _VARIED.items():
        if name in varied:
            flag = f"--{name.replace('_', '-')}"
            add(flag, type=_options.numbers, action="extend", metavar=metavar, help=text)
    if "visits" in varied:
        add(
            "--visits",
            type=_options.visits,
            action="append",
            required=True,
            metavar="INTERVAL|TIME,...",
            help="one number is an interval, and several are times; repeat it to compare plans",
        )


def _add_shared(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--replicates", type=int, default=1000, metavar="N", help="default: 1000")
    add_constraints(parser)
    for flag, parse, metavar, text in (
        ("--truth", _options.assignments, "NAME=VALUE,...", "in place of the model's values"),
        ("--profile", _options.names, "NAME,...", "also give these profile-likelihood intervals"),
    ):
        add(flag, type=parse, action="extend", default=[], metavar=metavar, help=text)
    add("--level", type=float, default=0.95, help="of the intervals; default: 0.95")
    add("--seed", type=int, default=0, help="default: 0")
    add("--jobs", type=int, default=-1, metavar="N", help="processes; default: one on each core")
    add("--checkpoint", type=Path, metavar="FILE", help="keep replicates here, and resume from it")
    add("--out", type=Path, metavar="FILE", help="write the summary as CSV")
    add("--estimates", type=Path, metavar="FILE", help="write every replicate's as CSV")
    add("--json", action="store_true", help="print one JSON object instead of the tables")


def _joint(options: argparse.Namespace) -> None:
    scheme = {"scheme": options.scheme, "step": options.step}
    estimator = gd.JointDiffusionSurvival(
        covariates=list(dict(options.coef or ())), origin=0.0, **scheme
    )
    _run(options, _simulate.read_model(options), estimator, scheme)


def _latent(options: argparse.Namespace) -> None:
    scheme = {"scheme": options.scheme, "step": options.step}
    _run(options, _simulate.read_model(options), gd.LatentDiffusionSurvival(**scheme), scheme)


def _law(options: argparse.Namespace) -> None:
    laws = [law_name(law) for law in (options.law, options.fit_law or options.law)]
    if options.breaks is not None and PIECEWISE not in laws:
        raise ValueError(f"--breaks only goes with the law {PIECEWISE}.")
    params = dict(options.params)
    if params.keys() & {"law", "breaks"}:
        raise ValueError("--params takes the law's parameters. Use --law and --breaks for those.")
    breaks = [options.breaks if law == PIECEWISE else None for law in laws]
    model = gd.ParametricModel(laws[0], breaks=breaks[0], **params)
    _run(options, model, gd.ParametricSurvival(laws[1], breaks=breaks[1]), {})


def _first_exit(options: argparse.Namespace) -> None:
    model = gd.FirstExitModel(options.c, options.ell, options.b, options.sigma)
    _run(options, model, gd.FirstExitSurvival(), {"step": options.step})


def _run(options: argparse.Namespace, model: Any, estimator: Any, simulate: dict[str, Any]) -> None:
    check_outputs(options, ("people",), ("checkpoint", "out", "estimates"))
    people = _simulate.read_covariates(options) if "people" in options else None
    simulate = simulate | {"n_threads": options.threads}
    limits = {name: given or None for name, given in constraints(options).items()}
    result = gd.study(
        model,
        estimator.set_params(n_threads=options.threads, **limits),
        options.sizes,
        options.replicates,
        simulate=simulate if people is None else _with_people(simulate, people, dict(options.coef)),
        grid={name: getattr(options, name) for name in options.varied if getattr(options, name)},
        truth=dict(options.truth),
        profile=options.profile,
        level=options.level,
        random_state=options.seed,
        n_jobs=options.jobs,
        checkpoint=options.checkpoint,
    )
    for path, table in ((options.out, result.summary()), (options.estimates, result.estimates)):
        if path is not None:
            write_csv(table, path)
    tables = {"summary": result.summary(), "problems": result.problems}
    document = {"level": result.level} | {k: t.to_dict("records") for k, t in tables.items()}
    print(json.dumps(plain_json(document), indent=2) if options.json else result)


def _with_people(simulate: dict[str, Any], people: pd.DataFrame, coef: dict[str, float]) -> Any:
    def arguments(n: int, random: np.random.Generator) -> dict[str, Any]:
        drawn = people.iloc[random.integers(len(people), size=n)]
        return simulate | {"covariates": drawn, "coef": coef}

    return arguments
