"""Test the quadratic hazard on a cohort whose true hazard is exp(Y).

    python examples/exponential_hazard.py [--people N] [--out DIR]

Y is the log of a person's hazard, and is measured with error every five years from age 50. The
Gaussian model, with its quadratic hazard, is fitted to the cohort and set against the truth.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import gdsurv as gd

FIRST_AGE, YEARS, NOISE_VARIANCE = 50, 50, 0.1
TRUTH = gd.FokkerPlanckModel(
    drift=0.09, diffusion=0.15, hazard=lambda t, y: np.exp(y), initial=stats.norm(-5.5, 0.8)
)
EXPONENTIAL = {"color": "C0", "label": "true: exp(Y)"}
QUADRATIC = {"color": "C1", "label": "fitted quadratic", "linestyle": "--"}


def draw(fitted: gd.DiffusionModel) -> Figure:
    """Draw the individual hazards, the observed ones, and Y among survivors."""
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    individual, observed, survivors = figure.subplots(1, 3)
    y, times = np.linspace(-8, 0, 200), np.arange(YEARS + 1.0)
    individual.semilogy(y, np.exp(y), **EXPONENTIAL)
    individual.semilogy(y, fitted.mu0 + fitted.mu1 * y + fitted.mu2 * y**2, **QUADRATIC)
    individual.set(title="One person's hazard", xlabel="Y", ylabel="per year", ylim=(2e-4, 1))
    individual.legend()

    true, normal = TRUTH.moments(times), fitted.moments(times)
    observed.semilogy(FIRST_AGE + times, true.hazard, **EXPONENTIAL)
    observed.semilogy(FIRST_AGE + times, normal.hazard, **QUADRATIC)
    observed.set(title="The cohort's hazard", xlabel="age", ylabel="per year")

    for row in (0, YEARS // 2, YEARS):
        spread = np.sqrt(normal.variance[row])
        survivors.plot(true.grid, true.density[row], **EXPONENTIAL)
        survivors.plot(true.grid, stats.norm.pdf(true.grid, normal.mean[row], spread), **QUADRATIC)
        peak = true.grid[true.density[row].argmax()], true.density[row].max() + 0.025
        survivors.text(*peak, f"age {FIRST_AGE + row}", ha="center")
    survivors.set(title="Y among survivors", xlabel="Y", ylabel="density")
    survivors.set(xlim=(-8.5, 0.5), ylim=(0, 0.57))
    return figure


def comparison(fitted: gd.DiffusionModel) -> pd.DataFrame:
    """Tabulate both models' curves, and the skewness that a quadratic hazard holds at zero."""
    times = np.arange(0, YEARS + 1, 10)
    true, normal = TRUTH.moments(times), fitted.moments(times)
    scores = (true.grid - true.mean[:, None]) / np.sqrt(true.variance[:, None])
    columns = {
        "survival": true.survival,
        "fitted survival": normal.survival,
        "hazard": true.hazard,
        "fitted hazard": normal.hazard,
        "skewness of Y": np.trapezoid(scores**3 * true.density, true.grid),
    }
    return pd.DataFrame(columns, index=pd.Index(FIRST_AGE + times, name="age"))


def main() -> None:
    """Simulate, fit, print the comparison and save the figure."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--people", type=int, default=1000, metavar="N")
    parser.add_argument("--out", type=Path, default=Path(), metavar="DIR")
    options = parser.parse_args()
    cohort = TRUTH.simulate(options.people, YEARS, visits=5, noise_variance=NOISE_VARIANCE)
    X = cohort.to_frame()
    y = gd.outcome(X["event"], X["time"])
    fit = gd.JointDiffusionSurvival(markers="y1").fit(X, y)
    states = TRUTH.filter(X, y, markers="y1", noise_variance=NOISE_VARIANCE, tolerance=1e-3)

    print(f"{len(cohort):,} people, {len(X):,} visits and {cohort.event.sum():,} deaths\n")
    print(comparison(fit.model_).to_string(float_format="{:.4f}".format))
    print(f"\nLog-likelihood with the true exponential hazard: {states.log_likelihood:.1f}")
    print(f"Log-likelihood with the best quadratic hazard:   {fit.log_likelihood_:.1f}")
    # Only the quadratic model was fitted to this cohort, so any lead of its own is flattered.
    lead = states.log_likelihood - fit.log_likelihood_
    winner = "exponential" if lead > 0 else "quadratic"
    print(f"The cohort favours the {winner} hazard by {abs(lead):.1f}.")
    options.out.mkdir(parents=True, exist_ok=True)
    draw(fit.model_).savefig(options.out / "exponential-hazard.png", dpi=110)
    print(f"\nFigure saved in {options.out}")


if __name__ == "__main__":
    main()
