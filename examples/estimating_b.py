"""Find how many people and visits it takes to estimate b, at Rajulton and Yashin's (1986) values.

    python examples/estimating_b.py [--replicates N] [--checkpoints DIR] [--jobs N] [--quick]

It prints the figures behind the last section of docs/studies.md.
"""

import argparse
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _model_of_1986 import MODEL, TRUTH
from scipy import integrate

import gdsurv as gd

HORIZON = 150
VISITS = [[0, 5, 10], 5, 1]
Run = Callable[..., Any]


def people_needed(relative_error: float) -> float:
    """Return how many death times give b this standard error, by their Fisher information."""
    times, step = np.linspace(0, HORIZON, 3001), 0.01 * MODEL.b
    curve, below, above = (
        dataclasses.replace(MODEL, b=MODEL.b + change).moments(times) for change in (0, -step, step)
    )
    slope = np.log(above.hazard / below.hazard) / (2 * step)
    information = integrate.simpson(slope**2 * curve.hazard * curve.survival, x=times)
    return float(1 / (information * (relative_error * MODEL.b) ** 2))


def from_death_times(run: Run) -> pd.DataFrame:
    """Take the best case: every other parameter is known."""
    others = {name: value for name, value in TRUTH.items() if name != "b"}
    estimator = gd.LatentDiffusionSurvival(fixed=others)
    result = run("deaths", estimator, [100, 10_000, 1_000_000], profile="b")
    rows = result.estimates.query("interval == 'profile'").groupby("n")
    summary = result.summary().query("interval == 'profile'").set_index("n")
    return pd.DataFrame(
        {
            "failed": summary["failed"],
            "RMSE / b": summary["rmse"] / MODEL.b,
            "estimate is 0, %": rows["estimate"].agg(lambda b: 100 * (b < 1e-3 * MODEL.b).mean()),
            "interval reaches 0, %": rows["lower"].agg(lambda lower: 100 * (lower == 0).mean()),
            "median upper end": rows["upper"].median(),
            "coverage, %": 100 * summary["coverage_all"],
        }
    )


def from_visits(run: Run, noise_sd: float) -> pd.DataFrame:
    """Hold only mu0 and mu1, which the paper's model lacks, and a noise of zero."""
    fixed = {"mu0": 0, "mu1": 0} | ({} if noise_sd else {"noise_variance": 0})
    result = run(
        f"noise-{noise_sd:g}",
        gd.JointDiffusionSurvival(fixed=fixed),
        [100, 1000, 10_000] if noise_sd else [10, 100, 1000],
        simulate={"horizon": HORIZON, "noise_variance": noise_sd**2},
        grid={"visits": VISITS},
    )
    summary = result.summary().query("parameter == 'b'").set_index(["visits", "n"])
    return pd.DataFrame(
        {
            "failed": summary["failed"],
            "RMSE, % of b": 100 * summary["rmse"] / MODEL.b,
            "its error": 100 * summary["rmse_mcse"] / MODEL.b,
            "bias, % of b": 100 * summary["bias"] / MODEL.b,
            "with an interval, %": 100 * summary["n_intervals"] / summary["replicates"],
            "coverage, %": 100 * summary["coverage"],
        }
    )


def main() -> None:
    """Run the studies and print their tables."""
    parser = argparse.ArgumentParser(description="Find what it takes to estimate b.")
    parser.add_argument("--replicates", type=int, default=200, help="default: 200")
    parser.add_argument("--checkpoints", type=Path, metavar="DIR")
    parser.add_argument("--jobs", type=int, default=-1, help="default: one on each core")
    parser.add_argument("--quick", action="store_true", help="one replicate, at the first size")
    options = parser.parse_args()
    if options.checkpoints:
        options.checkpoints.mkdir(parents=True, exist_ok=True)

    def run(name: str, estimator: Any, sizes: list[int], **more: Any) -> Any:
        checkpoint = options.checkpoints and options.checkpoints / f"b-{name}.jsonl"
        if options.quick:
            return gd.study(MODEL, estimator, sizes[0], 1, checkpoint=checkpoint, **more)
        more |= {"checkpoint": checkpoint, "n_jobs": options.jobs}
        return gd.study(MODEL, estimator, sizes, options.replicates, **more)

    def show(title: str, table: pd.DataFrame) -> None:
        print(f"{title}\n{table.to_string(float_format='{:.3g}'.format, na_rep='')}\n", flush=True)

    for noise_sd in (0, 0.003, 0.01):
        show(f"Visits, with errors of standard deviation {noise_sd}", from_visits(run, noise_sd))
    show("Death times alone", from_death_times(run))
    print(f"Death times for a standard error of 10% of b: {people_needed(0.1):.2g}")


if __name__ == "__main__":
    main()
