"""Redo the two papers of Skiadas and Skiadas (2007, 2010) on any life table.

    python examples/first_exit_papers.py [FILE ...] [--year YEAR ...] [--sex SEX ...]
                                         [--lives N] [--out DIR]

Every matching table is compared, and the latest of each sex is drawn. Without a file, the US
tables that come with gdsurv are used.
"""

import argparse
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import gdsurv as gd

AGES, STEP = (1, 99), 0.1
# The powers that each paper holds. Neither treats both sexes together.
B_2007, B_2010 = {"male": 4.0, "female": 5.0}, {"male": 4.6, "female": 5.0}
B_OTHER = 4.5
RIVALS = ("skiadas2007", "weibull_density", "gompertz", "first_exit")


def label(table: gd.LifeTable) -> str:
    """Name a table."""
    return " ".join(str(part) for part in (table.sex, table.year) if part) or "the table"


def panels(rows: int, columns: int, height: float = 3.6) -> tuple[Figure, np.ndarray]:
    """Return a figure and its axes, in a row."""
    figure = Figure(figsize=(4.4 * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def total_2007(table: gd.LifeTable) -> float:
    """Return the deaths at the fitted ages among 100 born, the scale of the 2007 paper."""
    used = (AGES[0] <= table.age) & (table.age <= AGES[1])
    return 100 * table.dx[used].sum() / table.lx[0]


@cache
def fits_2007(table: gd.LifeTable) -> dict[str, gd.LifeTableCurve]:
    """Fit each rival by least squares."""
    held = {"skiadas2007": {"b": B_2007.get(table.sex, B_OTHER)}}
    return {
        curve: gd.LifeTableCurve(
            curve, ages=AGES, total=total_2007(table), fixed=held.get(curve)
        ).fit(table)
        for curve in RIVALS
    }


def comparison(tables: list[gd.LifeTable]) -> None:
    """Print the 2007 paper's Tables 1 and 2, with the Gompertz law and the exact density."""
    rows = []
    for table in tables:
        fits = fits_2007(table)
        own = fits["skiadas2007"]
        squares = {f"SS {curve}": fit.sum_of_squares_ for curve, fit in fits.items()}
        rows.append(own.params_ | {"zero health": own.zero_health_age_} | squares)
    frame = pd.DataFrame(rows, index=list(map(label, tables)))
    print("2007: least squares on ages 1 to 99, of deaths among 100 born\n")
    print(frame.to_string(float_format="{:.5g}".format), end="\n\n")
    for rival in RIVALS[1:3]:
        wins = (frame["SS skiadas2007"] < frame[f"SS {rival}"]).sum()
        print(f"skiadas2007 beats {rival} in {wins} of {len(frame)} tables.")


def draw_2007(tables: list[gd.LifeTable]) -> Figure:
    """Draw the fits and the health curves: its Figures 3 to 5."""
    figure, (*axes, health) = panels(1, len(tables) + 1)
    for ax, table in zip(axes, tables, strict=True):
        fits = fits_2007(table)
        for curve, fit in fits.items():
            cells = fit.fitted_
            ax.plot(cells["age"], cells["expected"] / cells["width"], linewidth=1, label=curve)
        ax.plot(cells["age"], cells["observed"] / cells["width"], "k.", markersize=3)
        ax.set(title=label(table), xlabel="Age", ylabel="Deaths a year among 100 born")
        ax.legend(frameon=False)
        model = fits["skiadas2007"].model_
        ages = np.linspace(0, model.zero_health_age, 200)
        health.plot(ages, model.health(ages), label=f"{label(table)}: zero at {ages[-1]:.1f}")
    health.set(title="Mean health", xlabel="Age", ylim=(0, None))
    health.legend(frameon=False)
    return figure


def simulated_shares(
    model: gd.FirstExitModel, edges: np.ndarray, lives: int, *, bridge: bool
) -> np.ndarray:
    """Return the share of lives that end between edges, per year."""
    cohort = model.simulate(lives, horizon=200, step=STEP, bridge=bridge)
    # Without the bridge, a death is dated at the end of its step.
    counts = np.histogram(cohort.time[cohort.event] - 1e-9, edges)[0]
    return counts / lives / np.diff(edges)


def draw_simulation(tables: list[gd.LifeTable], lives: int) -> tuple[Figure, gd.FirstExitModel]:
    """Draw the 2010 paper's Figure 1, and return the last fitted model."""
    print("\n2010: least squares on ages 1 to 99, of deaths scaled to 1000\n")
    figure, axes = panels(1, len(tables))
    for ax, table in zip(axes, tables, strict=True):
        held = {"b": B_2010.get(table.sex, B_OTHER)}
        fit = gd.LifeTableCurve("skiadas2010", ages=AGES, total=1000, fixed=held).fit(table)
        model, cells, edges = fit.model_, fit.fitted_, np.arange(0.5, 116)
        plain, corrected = (
            model.simulate(lives, step=STEP, bridge=bridge).time.mean() for bridge in (False, True)
        )
        print(
            f"{label(table)}: {', '.join(f'{k} {v:.5g}' for k, v in fit.params_.items())}, "
            f"SS {fit.sum_of_squares_:.5g}; simulated mean life {plain:.2f} by the paper's "
            f"check, {corrected:.2f} with the bridge"
        )
        ages, shares = edges[1:] - 0.5, simulated_shares(model, edges, lives, bridge=False)
        ax.plot(cells["age"], cells["observed"] / cells["width"], "kx", markersize=3, label="table")
        ax.plot(ages, 1000 * shares, "C2^", markersize=3, label="simulated")
        ax.plot(ages, fit.predict(ages), label="fitted curve")
        ax.plot(ages, 1000 * model.density(ages), "--", label="its exact density")
        ax.set(title=label(table), xlabel="Age", ylabel="Deaths a year among 1000")
        ax.legend(frameon=False)
    return figure, model


def draw_settings(lives: int) -> Figure:
    """Draw its Figure 2, and print how far the tangent approximation is from the truth."""
    figure, axes = panels(3, 4, height=2.6)
    times, edges, rows = np.arange(0.05, 200, 0.1), np.arange(0.0, 131, 2), []
    settings = [(b, c) for b in (2, 3, 4) for c in (10, 20, 30, 40)]
    for ax, (b, c) in zip(axes, settings, strict=True):
        model = gd.FirstExitModel(c, c ** (1 / b) / 80, b)
        exact, tangent = model.density(times), model.density(times, "tangent")
        error = 100 * np.abs(tangent - exact).max() / exact.max()
        modes = np.count_nonzero(np.diff((np.diff(exact[exact > 1e-12]) > 0).astype(int)) < 0)
        rows.append((b, c, 0.1 * tangent.sum(), error, modes))
        ax.plot(times, tangent, label="tangent")
        ax.plot(times, exact, "--", label="exact")
        shares = simulated_shares(model, edges, lives, bridge=True)
        ax.plot(edges[1:] - 1, shares, "k.", markersize=3, label="simulated")
        ax.set(title=f"b = {b}, c = {c}: off by {error:.1f}% of the peak", xlim=(0, 130))
    axes[0].legend(frameon=False)
    figure.supxlabel("Age")
    figure.supylabel("Density")
    frame = pd.DataFrame(rows, columns=["b", "c", "tangent's mass", "error, % of peak", "modes"])
    print("\nFigure 2: zero health at 80\n")
    print(frame.to_string(index=False, float_format="{:.4f}".format))
    return figure


def draw_paths(model: gd.FirstExitModel) -> Figure:
    """Draw its Figure 3: the same lives as noise that meets health, and as health that meets 0."""
    figure, (noise, health) = panels(1, 2)
    cohort = model.simulate(12, step=STEP, bridge=False, paths=True)
    times = cohort.path_times[cohort.path_times <= cohort.time.max()]
    mean, paths = model.health(times), cohort.paths[:, : len(times)].T
    noise.plot(times, mean[:, None] - paths, linewidth=0.5)
    health.plot(times, paths, linewidth=0.5)
    health.axhline(0, color="k", linewidth=0.6)
    for ax, title in ((noise, "Random walks meet mean health"), (health, "Health meets zero")):
        ax.plot(times, mean, "k")
        ax.set(title=title, xlabel="Age")
    return figure


def main() -> None:
    """Read the tables, print the comparisons and save the figures."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE")
    parser.add_argument("--year", nargs="+")
    parser.add_argument("--sex", nargs="+")
    parser.add_argument("--lives", type=int, default=200_000, help="in each simulation")
    parser.add_argument("--out", type=Path, default=Path(), metavar="DIR")
    options = parser.parse_args()
    try:
        tables = [
            table
            for file in options.files
            for table in gd.read_life_tables(file, options.year, options.sex)
        ] or [gd.datasets.load_us_life_table(sex) for sex in options.sex or ("female", "male")]
        tables.sort(key=lambda table: (str(table.sex), str(table.year)))
        comparison(tables)
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    latest = list({table.sex: table for table in tables}.values())
    figures = {"2007-fits-and-health": draw_2007(latest)}
    figures["2010-figure-1"], model = draw_simulation(latest, options.lives)
    figures |= {"2010-figure-2": draw_settings(options.lives), "2010-figure-3": draw_paths(model)}
    options.out.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(options.out / f"{name}.png", dpi=110)
    print(f"\nFigures saved in {options.out}")


if __name__ == "__main__":
    main()
