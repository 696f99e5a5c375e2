"""A life table's deaths, the curves fitted to them, and the health that they imply."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gdsurv.estimators._life_table._estimator import LifeTableCurve
from gdsurv.estimators._life_table._many import Attempt
from gdsurv.models._first_exit._model import FirstExitModel

_MOST_LABELS = 10


def life_table_figure(attempts: Sequence[Attempt]) -> Figure:
    """Draw the fits that were not refused. Health has a panel if any curve is of first exit."""
    fits = {i: attempt.fit for i, attempt in enumerate(attempts) if attempt.fit is not None}
    has_health = any(isinstance(fit.model_, FirstExitModel) for fit in fits.values())
    figure = Figure(figsize=(13 if has_health else 9, 4.2), layout="constrained")
    axes = [figure.add_subplot(1, 2 + has_health, 1 + i) for i in range(2 + has_health)]
    is_one_table = len({id(attempt.table) for attempt in attempts}) == 1
    is_one_curve = len({attempt.curve for attempt in attempts}) == 1
    labelled = list(fits)[:: -(-len(fits) // _MOST_LABELS)]
    for number, (i, fit) in enumerate(fits.items()):
        table, curve = attempts[i][:2]
        many = len(fits) > _MOST_LABELS
        colour = colormaps["viridis"](0.9 * number / len(fits)) if many else f"C{number}"
        parts = (curve,) if is_one_table else (curve, table.sex, table.year)
        label = " ".join(str(part) for part in parts if part is not None)
        dots = colour if is_one_curve and not is_one_table else "0.45"
        for ax in axes[:2]:
            _deaths(ax, fit, colour, dots, label * (i in labelled))
        if isinstance(fit.model_, FirstExitModel):
            _health(axes[2], fit, colour)

    table = attempts[0].table
    which = ", ".join(str(part) for part in (table.sex, table.year) if part and is_one_table)
    axes[0].set(title=f"Deaths: {which}" if which else "Deaths", ylim=(0, None))
    axes[0].set_ylabel("Deaths a year of age: table (dots) and fit")
    axes[0].legend(frameon=False, fontsize="small", loc="upper left")
    seen = np.concatenate([fit.fitted_["observed"] / fit.fitted_["width"] for fit in fits.values()])
    seen = seen[seen > 0]
    axes[1].set(title="The same on a log scale", yscale="log")
    if len(seen):
        axes[1].set_ylim(seen.min() / 3, seen.max() * 2)
    for ax in axes:
        ax.set_xlabel("Age")
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def _deaths(ax: Axes, fit: LifeTableCurve, colour: Any, dots: Any, label: str) -> None:
    cells = fit.fitted_[np.isfinite(fit.fitted_["width"])]
    middle, width = cells["age"] + cells["width"] / 2, cells["width"]
    ax.plot(middle, cells["observed"] / width, ".", color=dots, markersize=3.5, zorder=1)
    ax.plot(middle, cells["expected"] / width, color=colour, linewidth=1.4, label=label or None)


def _health(ax: Axes, fit: LifeTableCurve, colour: Any) -> None:
    zero = fit.zero_health_age_
    end = min(zero, 2 * fit.unique_times_[-1])
    ages = np.linspace(0, end, 300)
    marks = [-1] if end == zero else []
    ax.plot(ages, fit.model_.health(ages), color=colour, marker="o", markevery=marks, markersize=4)
    ax.axhline(0, color="0.45", linewidth=0.6)
    ax.set(title="Mean health, to the age of zero health", ylabel="Health, in units of sigma")
