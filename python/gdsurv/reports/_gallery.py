"""Which pictures a fit gets, and what their captions say."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gdsurv import plots
from gdsurv._typing import Table
from gdsurv._warnings import collected
from gdsurv.data._columns import Columns
from gdsurv.estimators._follow_up import (
    FollowUp,
    cause_names,
    has_markers,
    has_visits,
    visit_layout,
)
from gdsurv.estimators._life_table._curves import HazardCurve
from gdsurv.estimators._life_table._many import Attempt
from gdsurv.estimators._unwrapping import unwrapped
from gdsurv.plots._canvas import MOST_CURVES, literal, panels
from gdsurv.plots._life_tables import draw_deaths, draw_health, has_health, styled
from gdsurv.reports._page import Picture

Plan = tuple[str, str, Callable[..., Any]]
"""A title, a caption and a function of `ax`."""
_MOST_GROUPS = 4
_BAND = "The band is pointwise, and shows the doubt about the parameters."
_COMPARATOR = "The model's curve follows its mean hazard among those at risk at each moment."


@dataclass(frozen=True, eq=False)
class Given:
    """A fit of individual records, with its data as the user holds them."""

    fit: Any
    X: Table
    y: Any
    sample_weight: Any = None
    entry: Any = None
    by: Any = None
    time_label: str = "Time"
    logged: Collection[str] = ()
    """Columns that hold the logarithm of what their names say."""

    def shown(self, name: str) -> str:
        """Name a column for the reader."""
        return f"log({name})" if name in self.logged else name

    def plot(self, function: Callable[..., Any], **more: Any) -> Callable[..., Any]:
        """Give a plot the data."""
        data = {"sample_weight": self.sample_weight, "entry": self.entry}
        return partial(function, self.fit, self.X, self.y, **data, **more)


def draw(plan: Plan, time_label: str = "Time") -> Picture:
    """Draw one picture, or say why not."""
    import matplotlib.style

    title, caption, function = plan
    file, style = io.BytesIO(), {"svg.fonttype": "none", "svg.hashsalt": "gdsurv"}
    with collected() as remarks, warnings.catch_warnings(), matplotlib.rc_context():
        # The browser draws the text, in fonts that have glyphs which matplotlib's lack.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        matplotlib.style.use(["default", style])
        try:
            figure, (ax,) = panels(1, 5.2, 3.7)
            function(ax=ax)
            if ax.get_xlabel() == "Time":
                ax.set_xlabel(literal(time_label))
            figure.savefig(file, format="svg", dpi=200, metadata={"Date": None})
        except Exception as error:
            # Whatever stops one picture, the fit behind the page may have taken hours.
            kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
            return Picture(title, caption, None, [f"{kind}{error}"])
    return Picture(title, caption, file.getvalue(), list(dict.fromkeys(remarks)))


def of_records(given: Given, data: FollowUp | None) -> Iterator[Plan]:
    """Plan the pictures of a fit to individuals. Without data, only the model's own."""
    model, X = unwrapped(given.fit, given.X)
    causes: list[Any] = cause_names(model) or [None]
    if data is not None:
        yield "Survival against Kaplan-Meier", _COMPARATOR, given.plot(plots.survival)
        if (by := _grouping(given, model)) is not None:
            yield "Survival by group", _COMPARATOR, given.plot(plots.survival, by=by)
        if len(causes) > 1:
            caption = "The share that has left by each cause, with all causes at work."
            yield "Cumulative incidence", caption, given.plot(plots.incidence)
    for cause in causes:
        of_cause = "" if cause is None else f": {cause}"
        hazard = partial(_hazard, given, data, cause)
        yield f"Hazard{of_cause}", f"Among those still alive, per unit of time. {_BAND}", hazard
        if data is not None:
            caption = "Under the true model the steps follow the diagonal, within about the band."
            yield (
                f"Cox-Snell residuals{of_cause}",
                caption,
                given.plot(plots.cox_snell, cause=cause),
            )
            caption = "Groups of like predicted risk. Good predictions lie along the diagonal."
            yield f"Calibration{of_cause}", caption, given.plot(plots.calibration, cause=cause)
    if has_markers(model):
        yield from _of_markers(given, model, X, data)


def _hazard(given: Given, data: FollowUp | None, cause: Any, ax: Any) -> None:
    fit, X = given.fit, given.X
    model, inner = unwrapped(fit, X)
    if data is not None and (layout := visit_layout(model)) and layout.enters_early:
        # Predictions take the entry from X, where the fit took it from y.
        rows = np.arange(len(data.subject_of_rows))
        fit, X = model, Columns(inner).take(rows)
        X["entry"] = data.lives.entry[data.subject_of_rows]
    plots.hazard(fit, X, cause=cause, ax=ax)


def _of_markers(given: Given, model: Any, X: Table, data: FollowUp | None) -> Iterator[Plan]:
    one: dict[str, Any] = {}
    if data is not None:
        one = {"y": given.y, "entry": given.entry, "subject": _example(model, X, data)}
    for marker in model._structure.markers:
        name = given.shown(marker)
        named = partial(_renamed, literal(marker), literal(name))
        caption = f"Any other variables and covariates are at their means. {_BAND}"
        hazard = partial(plots.marker_hazard, model, X, marker=marker)
        yield f"Hazard against {name}", caption, partial(named, hazard)
        if data is not None:
            caption = "Each measurement against its forecast from the visits before it."
            errors = given.plot(plots.measurement_residuals, marker=marker)
            yield f"Residuals of {name}", caption, partial(named, errors)
            caption = "The estimate jumps at each visit, and grows less sure until the next."
            course = partial(plots.subject_markers, model, X, marker=marker, **one)
            yield f"One subject's {name}", caption, partial(named, course)
    if data is not None:
        caption = "Each curve uses the visits up to its start, and is given alive then."
        yield "That subject's survival", caption, partial(plots.subject_survival, model, X, **one)


def _renamed(old: str, new: str, function: Callable[..., Any], ax: Any) -> None:
    function(ax=ax)
    for label in (ax.xaxis.label, ax.yaxis.label):
        if (text := label.get_text()) == old or text.endswith(f" {old}"):
            label.set_text(text.removesuffix(old) + new)


def _example(model: Any, X: Table, data: FollowUp) -> Any:
    """Return the id of a subject with many visits, and if possible an event."""
    n_visits = np.bincount(data.subject_of_rows) * (data.lives.weight > 0)
    merit = np.minimum(n_visits, 8) + 0.5 * (data.lives.cause > 0)
    row = int(np.argmax(merit[data.subject_of_rows]))
    return Columns(X)[model._design.form.subject].iloc[row]


def _grouping(given: Given, model: Any) -> Any:
    """Return the user's groups; failing those, any strata or a covariate with few values."""
    if given.by is not None or given.X is None:
        return given.by
    if has_visits(model):
        strata = model._design.form.strata if has_markers(model) else None
        return strata.column if strata is not None and model is given.fit else None
    try:
        table = Columns(given.X)
        few = (name for name in table.names if 1 < table[name].nunique() <= _MOST_GROUPS)
        return next((name for name in few if table[name].notna().all()), None)
    except (TypeError, ValueError):
        # A pipeline may take what is no table.
        return None


def of_life_tables(attempts: Sequence[Attempt]) -> Iterator[Plan]:
    """Plan the pictures of one curve on one table, or of many."""
    table, _, fit, _ = attempts[0]
    groups = {"": attempts}
    if len(attempts) > MOST_CURVES:
        curves = dict.fromkeys(attempt.curve for attempt in attempts if attempt.fit is not None)
        groups = {f": {name}": [each for each in attempts if each.curve == name] for name in curves}
    for name, own in groups.items():
        fits = styled(own)
        caption = "The deaths that the loss compares, over the width of each interval."
        yield f"Deaths{name}", caption, partial(draw_deaths, fits, log=False)
        caption = "This scale shows the fit where deaths are few."
        yield f"Deaths on a log scale{name}", caption, partial(draw_deaths, fits, log=True)
        if has_health(fits):
            yield f"Mean health{name}", "Until it reaches zero.", partial(draw_health, fits)
    if len(attempts) == 1 and fit is not None and isinstance(fit._curve, HazardCurve):
        yield "Hazard", f"Per year of age. {_BAND}", partial(plots.hazard, fit, table)
        if table is not None:
            caption = "From the first age that was fitted."
            yield "Survival", caption, partial(plots.survival, fit, table)
