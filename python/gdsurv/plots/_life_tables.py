"""A life table's deaths, the curves fitted to them, and the health that they imply."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gdsurv._typing import Floats, Table
from gdsurv.data._life_tables._table import LifeTable
from gdsurv.estimators._life_table._estimator import LifeTableCurve
from gdsurv.estimators._life_table._many import Attempt
from gdsurv.estimators._unwrapping import unwrapped
from gdsurv.models._first_exit._model import FirstExitModel
from gdsurv.plots._canvas import GREY, MOST_CURVES, canvas, legend, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DEATHS = "Deaths a year of age: table (dots) and fit"
Styled = tuple[LifeTableCurve, Any, Any, str | None]
"""A fit, the colours of its line and its dots, and any label."""


def deaths(fit: LifeTableCurve, *, log: bool = False, ax: Axes | None = None) -> Axes:
    """Draw a life table's deaths by age, and the curve that was fitted to them.

    Parameters
    ----------
    fit : fitted LifeTableCurve
    log : bool
        Whether the scale is logarithmic, which shows the fit at young ages.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    model = unwrapped(fit, None)[0]
    if not isinstance(model, LifeTableCurve):
        raise ValueError("This draws a LifeTableCurve. For individual records, use plots.survival.")
    return draw_deaths([(model, None, GREY, literal(model._curve.name))], log=log, ax=ax)


def styled(attempts: Sequence[Attempt]) -> list[Styled]:
    """Tell apart the fits that were not refused."""
    fits = [(table, curve, fit) for table, curve, fit, _ in attempts if fit is not None]
    is_one_table = len({id(attempt.table) for attempt in attempts}) == 1
    is_one_curve = len({attempt.curve for attempt in attempts}) == 1
    colours: list[Any] = [f"C{number}" for number in range(len(fits))]
    if len(fits) > MOST_CURVES:
        from matplotlib import colormaps

        colours = list(colormaps["viridis"](0.9 * np.arange(len(fits)) / len(fits)))
    result: list[Styled] = []
    for number, ((table, curve, fit), colour) in enumerate(zip(fits, colours, strict=True)):
        label = literal(curve if is_one_table else name_of(table, curve))
        is_named = number % -(-len(fits) // MOST_CURVES) == 0
        dots = colour if is_one_curve and not is_one_table else GREY
        result.append((fit, colour, dots, label if is_named else None))
    return result


def name_of(table: LifeTable, curve: str) -> str:
    """Name one fit among many."""
    return " ".join(str(part) for part in (curve, table.sex, table.year) if part is not None)


def has_health(fits: Sequence[Styled]) -> bool:
    """Say whether any curve is of first exit."""
    return any(isinstance(fit.model_, FirstExitModel) for fit, *_ in fits)


def life_table_figure(attempts: Sequence[Attempt]) -> Figure:
    """Draw the fits that were not refused. Health has a panel if any curve is of first exit."""
    fits, table = styled(attempts), attempts[0].table
    figure, axes = panels(3, 13, 4.2) if has_health(fits) else panels(2, 9, 4.2)
    is_one_table = len({id(attempt.table) for attempt in attempts}) == 1
    which = ", ".join(str(part) for part in (table.sex, table.year) if part and is_one_table)
    draw_deaths(fits, log=False, ax=axes[0]).set_title(f"Deaths: {which}" if which else "Deaths")
    unnamed = [(*style[:3], None) for style in fits]
    draw_deaths(unnamed, log=True, ax=axes[1]).set(title="The same on a log scale", ylabel="")
    for ax in axes[2:]:
        draw_health(unnamed, ax=ax).set_title("Mean health, to the age of zero health")
    return figure


def draw_deaths(fits: Sequence[Styled], *, log: bool, ax: Axes | None) -> Axes:
    """Draw the deaths that each fit's loss compares."""
    ax, rates, is_many = canvas(ax, "Age", _DEATHS), [], len(fits) > MOST_CURVES
    for fit, colour, dots, label in fits:
        cells = fit.fitted_[np.isfinite(fit.fitted_["width"])]
        middle, width = cells["age"] + cells["width"] / 2, cells["width"]
        rates.append(cells["observed"] / width)
        ax.plot(middle, rates[-1], ".", color=dots, markersize=3.5, zorder=1, rasterized=is_many)
        ax.plot(middle, cells["expected"] / width, color=colour, linewidth=1.4, label=label)
    seen = np.concatenate(rates)
    if log and (seen > 0).any():
        ax.set(yscale="log", ylim=(seen[seen > 0].min() / 3, seen.max() * 2))
    else:
        ax.set_ylim(0, None)
    legend(ax, "lower right" if log else "upper left")
    return ax


def draw_health(fits: Sequence[Styled], *, ax: Axes | None) -> Axes:
    """Draw the mean health of the first-exit curves, to the age at which it is zero."""
    ax = canvas(ax, "Age", "Health, in units of sigma")
    for fit, colour, _, label in fits:
        if isinstance(fit.model_, FirstExitModel):
            end = min(fit.zero_health_age_, 2 * fit.unique_times_[-1])
            ages, marks = np.linspace(0, end, 300), [-1] if end == fit.zero_health_age_ else []
            health = fit.model_.health(ages)
            ax.plot(ages, health, "o-", color=colour, markevery=marks, markersize=4, label=label)
    ax.axhline(0, color=GREY, linewidth=0.6)
    legend(ax, "lower left")
    return ax


def as_table(table: LifeTable | Table) -> LifeTable:
    """Read what `LifeTableCurve.fit` takes."""
    if table is None:
        raise ValueError("A LifeTableCurve is drawn against its life table. Pass that as X.")
    return table if isinstance(table, LifeTable) else LifeTable.from_frame(table)


def table_survival(fit: LifeTableCurve, given: LifeTable | Table, ax: Axes | None) -> Axes:
    """Draw a table's survivors and the fit's, over the ages that were fitted."""
    table, (first, last) = as_table(given), fit.unique_times_[[0, -1]]
    kept = (first <= table.age) & (table.age <= last) & (table.lx > 0)
    if kept.sum() < 2:
        raise ValueError(f"The table has too few of the fitted ages, {first:g} to {last:g}.")
    ages, left = table.age[kept], table.lx[kept]
    grid = np.linspace(ages[0], ages[-1], 200)
    curve = fit.predict_survival(None, grid, age=ages[0])[0]
    ax = canvas(ax, "Age", f"Survival, given alive at {ages[0]:g}" if ages[0] else "Survival")
    ax.plot(grid, curve, linewidth=1.8, label="Model")
    ax.plot(ages, left / left[0], ".", color=GREY, markersize=4, label="Life table")
    ax.set_ylim(0, 1.02)
    legend(ax, "lower left")
    return ax


def draw_rates(ax: Axes, table: LifeTable, ages: Floats) -> None:
    """Mark a table's death rates, at the middle of each closed interval within some ages."""
    kept = (ages[0] < table.age + table.width) & (table.age <= ages[-1]) & np.isfinite(table.width)
    middle, rates = (table.age + table.width / 2)[kept], table.mx[kept]
    ax.plot(middle, rates, ".", color=GREY, markersize=4, label="Life table")
    if (rates > 0).any():
        low, high = ax.get_ylim()
        ax.set_ylim(min(low, rates[rates > 0].min() / 1.5), max(high, 1.1 * rates.max()))
