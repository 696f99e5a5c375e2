"""``gdsurv demo``: bilirubin and death in the Mayo Clinic cohort."""

import argparse
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from gdsurv import JointDiffusionSurvival, outcome
from gdsurv.cli._figures import write_figure
from gdsurv.datasets import load_pbcseq
from gdsurv.plots._canvas import refuse_no_matplotlib
from gdsurv.plots._demo import demo_figure
from gdsurv.reports._text import as_text

_DAYS_A_YEAR = 365.25
_PATIENT = 2


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser("demo", help="fit a real cohort, explain the fit and plot it")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path(),
        metavar="DIR",
        help="where to save the plot; default: here",
    )
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> None:
    refuse_no_matplotlib()
    options.out.mkdir(parents=True, exist_ok=True)
    visits = load_pbcseq()
    visits = visits.assign(visit_time=visits["day"] / _DAYS_A_YEAR, log_bili=np.log(visits["bili"]))
    y = outcome(visits["status"] == 2, visits["futime"] / _DAYS_A_YEAR)
    estimator = JointDiffusionSurvival(markers="log_bili").fit(visits, y)

    patients = y[~visits["id"].duplicated().to_numpy()]
    title = (
        "Log bilirubin and death in primary biliary cirrhosis; time in years\n"
        f"{len(patients)} patients, {len(visits):,} visits, {patients['event'].sum()} deaths "
        "(Mayo Clinic; Murtaugh et al. 1994)"
    )
    print(as_text(estimator, title), end="\n\nWhat it means\n")
    for sentence in _meaning(estimator):
        print(textwrap.fill(sentence, 88, initial_indent="- ", subsequent_indent="  "))

    path = options.out / "gdsurv-demo.png"
    write_figure(demo_figure(estimator, visits, y, _PATIENT), path)
    print(f"\nPlot saved to {path}")


def _meaning(estimator: JointDiffusionSurvival) -> list[str]:
    model = estimator.model_
    low, high = (np.polyval([model.mu2, model.mu1, model.mu0], np.log(level)) for level in (1, 10))
    growth = np.expm1(model.a0 + model.a1 * model.m0)
    error = np.sqrt(estimator.params_["noise_variance"])
    five, ten = model.moments([5, 10]).survival
    return [
        f"A typical patient starts at {np.exp(model.m0):.1f} mg/dl of bilirubin, and it rises "
        f"by about {growth:.0%} a year (m0, a0, a1).",
        f"Chance multiplies or divides the true level by about {np.exp(model.b):.2f} in a year "
        f"(b). A single test is off by a factor of about {np.exp(error):.2f} (noise_variance).",
        f"The death rate is {100 * low:.1f} per 100 patient-years at 1 mg/dl, and "
        f"{100 * high:.0f} at 10 mg/dl (mu0, mu1, mu2).",
        f"By the model, {five:.0%} of new patients would live five years and {ten:.0%} ten "
        "without a transplant. The plot sets the fit beside the Kaplan-Meier curve.",
    ]
