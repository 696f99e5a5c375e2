"""A fit against what the data alone show: Kaplan-Meier's survival, Aalen-Johansen's incidence."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gdsurv._typing import Flags, Table
from gdsurv.data._columns import Columns, as_number, as_series
from gdsurv.data._kaplan_meier import Lives, RiskSets, Steps, log_log_band
from gdsurv.data._messages import refuse_rows
from gdsurv.estimators._follow_up import FollowUp, cause_names, follow, has_records
from gdsurv.estimators._unwrapping import unwrapped
from gdsurv.inference._summary import normal_quantile
from gdsurv.plots._canvas import GREY, MOST_CURVES, canvas, legend, literal, shade, visible_steps
from gdsurv.plots._expected import expected_hazards, incidence_from
from gdsurv.plots._life_tables import table_survival

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With fewer at risk, one early death would pull the whole observed curve down.
_ENOUGH = 10


def survival(
    fit: Any,
    X: Table,
    y: Any = None,
    *,
    by: Any = None,
    start: float | None = None,
    level: float | None = 0.95,
    sample_weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a fit against the Kaplan-Meier curve, with delayed entry.

    The model's curve comes from its mean hazard among those at risk at each moment, with their
    own covariates and measurements so far. An exit by any cause is an event.

    Parameters
    ----------
    fit : fitted estimator, or a Pipeline that ends in one
    X, y, sample_weight, entry
        As in its `fit`. For a `LifeTableCurve`, `X` is a table, whose survivors are drawn.
    by : column of `X`, or array-like of shape (rows,), optional
        Draw a pair of curves for each of its values.
    start : float, optional
        Survival is given alive at this time. By default, once ten are at risk in each group.
    level : float or None
        Of the pointwise band on the Kaplan-Meier curve; None for no band.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    model, inner = unwrapped(fit, X)
    if not has_records(model):
        if any(given is not None for given in (y, by, start, sample_weight, entry)):
            raise ValueError("A life table holds its own survivors. Give the fit and the table.")
        return table_survival(model, X, ax)
    data = follow_exactly(model, inner, y, sample_weight, entry)
    title, groups = _groups(by, X, data)
    start = _start(start, data.lives, groups)
    reach = None if level is None else normal_quantile(level)
    expected = [expected_hazards(data, each, start, by_cause=False) for each in groups.values()]
    ax = canvas(ax, "Time", f"Survival{_given(start)}")
    for (name, members), (times, hazards) in zip(groups.items(), expected, strict=True):
        curve = np.exp(-np.cumsum(np.append(0.0, hazards)))
        colour = ax.plot(times, curve, linewidth=1.8, label=name, zorder=3)[0].get_color()
        steps = RiskSets(data.lives.after(start).take(members)).survival()
        _draw_steps(ax, steps, 1.0, times[[0, -1]], reach, GREY if by is None else colour)
    _name_steps(ax, "Kaplan-Meier", level)
    ax.set_ylim(0, 1.02)
    legend(ax, title=title)
    return ax


def incidence(
    fit: Any,
    X: Table,
    y: Any,
    *,
    start: float | None = None,
    level: float | None = 0.95,
    sample_weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each cause's cumulative incidence against the Aalen-Johansen curve.

    Parameters
    ----------
    fit : fitted `CompetingRisks`, or a joint model with `causes`
    X, y, start, level, sample_weight, entry, ax
        As in `survival`.

    Returns
    -------
    matplotlib Axes
    """
    model, X = unwrapped(fit, X)
    if not (names := cause_names(model)):
        raise ValueError("This model has one kind of event, so plots.survival says it all.")
    data = follow(model, X, y, sample_weight, entry)
    everyone = data.lives.weight > 0
    start = _start(start, data.lives, {"": everyone})
    reach = None if level is None else normal_quantile(level)
    times, hazards = expected_hazards(data, everyone, start, by_cause=True)
    sets = RiskSets(data.lives.after(start))
    ax = canvas(ax, "Time", f"Cumulative incidence{_given(start)}")
    for number, (name, curve) in enumerate(zip(names, incidence_from(hazards).T, strict=True), 1):
        (line,) = ax.plot(times, np.append(0, curve), linewidth=1.8, label=literal(name), zorder=3)
        _draw_steps(ax, sets.incidence(number), 0.0, times[[0, -1]], reach, line.get_color())
    _name_steps(ax, "Aalen-Johansen", level)
    ax.set_ylim(0, None)
    legend(ax, "upper left", "Model, by cause")
    return ax


def follow_exactly(model: Any, X: Table, y: Any, sample_weight: Any, entry: Any) -> FollowUp:
    """Read data that a Kaplan-Meier curve can take."""
    data = follow(model, X, y, sample_weight, entry)
    if data.lower is not None:
        raise ValueError(
            "Some events are known only to lie in an interval, and this picture needs their "
            "times. Use gdsurv.residuals, or compare the fit with the piecewise constant law."
        )
    return data


def _groups(by: Any, X: Table, data: FollowUp) -> tuple[str | None, dict[str, Flags]]:
    """Return the legend's title, and each group's members by its label."""
    counted = data.lives.weight > 0
    if by is None:
        return None, {"Model": counted}
    if np.isscalar(by) and X is None:
        raise ValueError(f"by names the column {by!r}, but X is None. Give by the values.")
    column = Columns(X)[by] if np.isscalar(by) else as_series(by, "by")
    if len(column) != len(data.subject_of_rows):
        raise ValueError(f"by has {len(column):,} values, but y has {len(data.subject_of_rows):,}.")
    codes, levels = pd.factorize(column, sort=True)
    refuse_rows(codes < 0, "by is missing", "Fill in or remove those rows.")
    if len(levels) > MOST_CURVES:
        raise ValueError(
            f"by has {len(levels):,} values, and at most {MOST_CURVES} curves can be told apart. "
            "Group them, as with pandas.qcut."
        )
    own = np.empty(len(counted), dtype=np.int64)
    own[data.subject_of_rows] = codes
    refuse_rows(
        own[data.subject_of_rows] != codes,
        "by differs between a subject's visits",
        "Give each subject one value, such as that at their first visit.",
    )
    name = by if np.isscalar(by) else getattr(by, "name", None)
    groups = {literal(value): counted & (own == code) for code, value in enumerate(levels)}
    title = "Model" if name is None else f"Model, by {literal(name)}"
    return title, {label: members for label, members in groups.items() if members.any()}


def _start(start: Any, lives: Lives, groups: dict[str, Flags]) -> float:
    ends = {label: lives.exit[members].max() for label, members in groups.items()}
    if start is None:
        crowds = (lives.take(members).crowd() for members in groups.values())
        ready = max(times[np.argmax(n >= min(_ENOUGH, n.max() / 2))] for times, n in crowds)
        # A small or late group must not cost the others much of their curves.
        events = lives.exit[(lives.cause > 0) & (lives.weight > 0)]
        limits = [np.quantile(events, 0.1) if len(events) else np.inf]
        limits += [np.median(lives.exit[members]) for members in groups.values()]
        return float(min(ready, *limits))
    if (time := as_number(start, "start")) >= min(ends.values()):
        raise ValueError(
            f"start is {time:g}, but the last exit{' of a group' * (len(ends) > 1)} is at "
            f"{min(ends.values()):g}. Choose an earlier one."
        )
    return max(time, float(lives.entry[lives.weight > 0].min()))


def _given(start: float) -> str:
    return f", given alive at {start:.4g}" if start > 0 else ""


def _draw_steps(
    ax: Axes, steps: Steps, first: float, span: Any, reach: float | None, colour: Any
) -> None:
    """Draw from the first entry to the last exit."""
    shown = visible_steps(steps.time, steps.value)
    time = np.concatenate([span[:1], steps.time[shown], span[1:]])
    value, error = np.append(first, steps.value[shown]), np.append(0.0, steps.error[shown])
    value, error = np.append(value, value[-1]), np.append(error, error[-1])
    ax.step(time, value, where="post", color=colour, linewidth=0.9)
    if reach is not None:
        shade(ax, time, log_log_band(value, error, reach), colour, step="post")


def _name_steps(ax: Axes, name: str, level: float | None) -> None:
    label = name if level is None else f"{name}, {100 * level:.4g}% band"
    if label not in ax.get_legend_handles_labels()[1]:
        ax.plot([], [], color=GREY, linewidth=0.9, label=label)
