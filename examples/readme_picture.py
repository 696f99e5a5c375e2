"""Draw the README's picture: one patient's bilirubin, and their survival as each visit updates it.

    python examples/readme_picture.py [--out DIR]

The README's own copy is made with ``--out docs``.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gdsurv as gd

PATIENT = 70


def main() -> None:
    """Fit the README's model, and save readme.png."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path())
    given = parser.parse_args()

    visits = gd.datasets.load_pbcseq()
    visits = visits.assign(visit_time=visits["day"] / 365.25, log_bili=np.log(visits["bili"]))
    y = gd.outcome(visits["status"] == 2, visits["futime"] / 365.25)
    fit = gd.JointDiffusionSurvival(markers="log_bili", covariates=["age"]).fit(visits, y)

    # An opaque background keeps the text legible on a dark page.
    figure = Figure(figsize=(8, 3.2), layout="constrained", facecolor="white")
    left, right = figure.subplots(1, 2)
    gd.plots.subject_markers(fit, visits, y, subject=PATIENT, ax=left)
    gd.plots.subject_survival(fit, visits, y, subject=PATIENT, ax=right)
    left.set(title="One patient's bilirubin rises", ylabel="Log bilirubin (mg/dl)", ylim=(-1.3, 4))
    right.set(title="Each visit updates their survival", ylabel="Survival, with 95% bands")
    for ax in (left, right):
        ax.set_xlabel("Years since enrolment")
        ax.spines[["top", "right"]].set_visible(False)
    given.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(given.out / "readme.png", dpi=115)


if __name__ == "__main__":
    main()
