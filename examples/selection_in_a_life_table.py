"""Show how the deaths of the frail bend a life table at old ages.

    python examples/selection_in_a_life_table.py [FILE] [--year YEAR] [--sex SEX] [--out DIR]

Without a file, the US table that comes with gdsurv is used.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import gdsurv as gd

FIRST, LAST = 50, 100


def fixed_frailty(variance: float) -> dict[str, float]:
    """Return the Y whose square has mean 1 and this variance, of at most 2."""
    gamma0 = 1 - np.sqrt(1 - variance / 2)
    return {"m0": np.sqrt(1 - gamma0), "gamma0": gamma0}


def renewed_frailty(variance: float, half_life: float) -> dict[str, float]:
    """Return a Y that starts the same and would stay so, but in which each person moves."""
    start, rate = fixed_frailty(variance), np.log(2) / half_life
    return start | {"a0": rate * start["m0"], "a1": -rate, "b": np.sqrt(2 * rate * start["gamma0"])}


PROCESSES = {
    "fixed, variance 0.1": fixed_frailty(0.1),
    "fixed, variance 0.5": fixed_frailty(0.5),
    "half-life 5 years, variance 0.5": renewed_frailty(0.5, 5),
}


def main() -> None:
    """Print the hazards and their rates of ageing, and draw them."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--year")
    parser.add_argument("--sex")
    parser.add_argument("--out", type=Path, default=Path())
    given = parser.parse_args()
    if given.file is None:
        table = gd.datasets.load_us_life_table(given.sex or "female")
    else:
        table = gd.read_life_table(given.file, given.year, given.sex)

    hazards = {"population": gd.individual_hazard(table, m0=1, gamma0=0)}
    hazards |= {name: gd.individual_hazard(table, **each) for name, each in PROCESSES.items()}
    shown = (table.age >= FIRST) & (table.age < LAST) & np.isfinite(table.width)
    frame = pd.DataFrame(hazards, pd.Index(table.age + table.width / 2, name="age"))[shown]
    ageing = np.log(frame).apply(lambda column: np.gradient(column, frame.index))
    rows = np.unique(np.linspace(0, len(frame) - 1, 6).round().astype(int))
    print("Hazard a year, of the population and of a standard individual")
    print(frame.iloc[rows].round(4).to_string())
    print("\nIts growth a year")
    print(ageing.iloc[rows].round(3).to_string())

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    axes = figure.subplots(1, 3)
    panels = (frame, ageing, frame.rdiv(frame["population"], axis=0))
    titles = ("Hazard a year", "Growth of the hazard a year", "Mean frailty of the survivors")
    for ax, values, title in zip(axes, panels, titles, strict=True):
        ax.plot(values["population"], color="black", label="population")
        ax.plot(values[list(PROCESSES)], label=list(PROCESSES))
        ax.set(title=title, xlabel="Age")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_yscale("log")
    axes[0].legend(frameon=False, fontsize="small")
    given.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(given.out / "selection.png", dpi=130)


if __name__ == "__main__":
    main()
