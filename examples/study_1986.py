"""Redo the study of Rajulton and Yashin (1986): its tables, its figures and its three cases.

    python examples/study_1986.py [--out DIR] [--table1 FILE] [--quick]

Table 1 is printed in the paper. Pass it as a CSV file with a ``time`` column to get the
paper's own figures; without it, a new Table 1 is drawn by the paper's recipe.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from _model_of_1986 import MODEL, TRUTH
from matplotlib.figure import Figure

import gdsurv as gd

EULER = {"scheme": "euler", "step": 1.0}
PUBLISHED = {
    "mu2": "1.029",
    "a0": "0.017 to 0.024",
    "a1": "-0.1025",
    "b": "0.027; 0.04 in Figure 5",
}
GRIDS = {
    "mu2": np.linspace(0.4, 2.0, 33),
    "a0": np.linspace(0.008, 0.036, 29),
    "a1": np.linspace(-0.3, 0.9, 240),
    "b": np.linspace(0.0, 0.16, 33),
}


def fit_latent(y: np.ndarray, *free: str, **changes: float) -> gd.LatentDiffusionSurvival:
    """Fit by the paper's likelihood, with all but `free` held at the truth or at `changes`."""
    fixed = {name: value for name, value in (TRUTH | changes).items() if name not in free}
    return gd.LatentDiffusionSurvival(fixed=fixed, **EULER).fit(None, y)


def show(
    title: str,
    estimator: gd.LatentDiffusionSurvival | gd.JointDiffusionSurvival,
    truth: dict[str, float],
) -> None:
    """Print the free parameters beside the truth."""
    table = estimator.summary().query("note != 'fixed'")[["estimate", "std_error", "note"]]
    table.insert(0, "truth", pd.Series(truth))
    print(f"\n{title}\n{table.to_string(float_format='{:.5g}'.format, na_rep='')}")


def tables(y: np.ndarray) -> None:
    """Print Table 1's fit and Table 2."""
    print(f"Table 1: {len(y)} times, mean {y['time'].mean():.2f}, sd {y['time'].std(ddof=1):.2f}")
    exact = gd.LatentDiffusionSurvival(fixed=TRUTH).fit(None, y).log_likelihood_
    euler = fit_latent(y).log_likelihood_
    print(f"Log-likelihood at the truth: {euler:.5f} (Euler), {exact:.5f} (exact)")
    show("All four parameters free", fit_latent(y, *PUBLISHED), TRUTH)
    print("The Euler likelihood charges for hazard at time 0, when nobody can die. With all four")
    print("free, it escapes by sending mu2 towards 0 and b towards infinity.")
    rows = pd.concat(fit_latent(y, name).summary().loc[[name]] for name in PUBLISHED)
    rows = rows.assign(published=PUBLISHED)[["published", "estimate", "std_error", "note"]]
    print(
        f"\nTable 2: one parameter free\n{rows.to_string(float_format='{:.5g}'.format, na_rep='')}"
    )


def trajectories() -> Figure:
    """Draw Figure 1: five people who die at the same ages as the paper's five."""
    cohort = MODEL.simulate(20_000, paths=True, **EULER)
    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.add_subplot(title="Figure 1: five lives", xlabel="Time", ylabel="Y")
    for age in (21, 43, 57, 66, 108):
        path = cohort.paths[np.argmax(cohort.time == age)]
        ax.plot(cohort.path_times, path, marker="x", markevery=[age], label=f"dies at {age}")
    ax.legend(frameon=False)
    return figure


def slices_and_profiles(y: np.ndarray, *, quick: bool) -> Figure:
    """Draw Figures 2 to 5, which hold the other parameters, beside profiles that refit them."""
    figure = Figure(figsize=(10, 7), layout="constrained")
    # Below -1 the Euler recursion oscillates, and its likelihood has spurious peaks.
    all_free = fit_latent(y, *PUBLISHED).set_params(bounds={"a1": (-1, None)}).fit(None, y)
    for panel, (name, fine) in enumerate(GRIDS.items(), start=1):
        grid = fine[:: len(fine) // 4] if quick else fine
        ax = figure.add_subplot(2, 2, panel, title=f"Figure {panel + 1}", xlabel=name)

        def height(**changes: float) -> float:
            try:
                return -fit_latent(y, **changes).log_likelihood_
            except ValueError:  # the Euler recursion overflows
                return np.nan

        held = [height(**{name: value}) for value in grid]
        ax.plot(grid, held, label="slice: the others at the truth")
        if name == "a1":
            tied = [height(a1=value, m0=TRUTH["a0"] / abs(value)) for value in grid]
            ax.plot(grid, tied, label="slice with the paper's m0 = a0 / |a1|")
        if name == "a1" or not quick:
            profile = all_free.profile(name, values=grid[1:3] if quick else grid[:: len(grid) // 8])
            label = "profile: the others refitted"
            ax.plot(profile.values, -profile.log_likelihood, "k--", label=label)
        lowest = -all_free.log_likelihood_
        ax.set(ylabel="Minus log-likelihood", ylim=(lowest - 2, lowest + 30))
        if name == "a1":
            ax.set_ylim(0.8 * lowest, 12 * lowest)
            figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def case_2() -> None:
    """Measure Y exactly every fifth year."""
    fixed = {"mu0": 0, "mu1": 0, "noise_variance": 0}
    for scheme in (EULER, {"scheme": "exact"}):
        visits = MODEL.simulate(100, visits=5.0, **scheme).to_frame()
        estimator = gd.JointDiffusionSurvival(markers="y1", fixed=fixed, **scheme)
        estimator.fit(visits, gd.outcome(visits["event"], visits["time"]))
        show(f"Case 2, {scheme['scheme']}: 100 people measured every fifth year", estimator, TRUTH)


def case_3() -> None:
    """Add a covariate that doubles the hazard."""
    X, effect = pd.DataFrame({"exposed": np.arange(1000) % 2}), {"exposed": np.log(2)}
    fixed = {name: value for name, value in TRUTH.items() if name != "mu2"}
    for scheme in (EULER, {"scheme": "exact"}):
        y = MODEL.simulate(len(X), covariates=X, coef=effect, **scheme).y
        estimator = gd.LatentDiffusionSurvival(fixed=fixed, **scheme).fit(X, y)
        show(f"Case 3, {scheme['scheme']}: 1,000 people, half exposed", estimator, TRUTH | effect)


def main() -> None:
    """Print the tables and save the figures."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("study-1986"), help="for the figures")
    parser.add_argument("--table1", type=Path, help="the paper's death times, as CSV")
    parser.add_argument("--quick", action="store_true", help="few points, and only one profile")
    options = parser.parse_args()
    if options.table1 is None:
        y = MODEL.simulate(100, **EULER).y
    else:
        times = pd.read_csv(options.table1)["time"]
        y = gd.outcome(np.ones(len(times)), times)
    tables(y)
    case_2()
    case_3()
    options.out.mkdir(parents=True, exist_ok=True)
    trajectories().savefig(options.out / "figure-1.png", dpi=130)
    figure = slices_and_profiles(y, quick=options.quick)
    figure.savefig(options.out / "figures-2-to-5.png", dpi=130)
    print(f"\nFigures saved in {options.out}")


if __name__ == "__main__":
    main()
