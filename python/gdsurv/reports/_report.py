"""One page that says what was fitted to what, what came out, and how well it fits."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gdsurv._typing import Table
from gdsurv._warnings import collected, warn
from gdsurv.data._files import checked_path
from gdsurv.data._subjects import are_counts
from gdsurv.estimators._follow_up import (
    FollowUp,
    cause_names,
    follow,
    has_markers,
    has_records,
    has_visits,
    read_visits,
)
from gdsurv.estimators._life_table._many import Attempt, as_frame
from gdsurv.estimators._unwrapping import unwrapped
from gdsurv.plots._canvas import refuse_no_matplotlib
from gdsurv.plots._life_tables import as_table, name_of
from gdsurv.reports import _gallery, _page, _text
from gdsurv.reports._gallery import Given
from gdsurv.reports._page import Report

_NOT_CONVERGED = "The search did not converge, so the estimates and their errors may be wrong."


def report(
    fit: Any,
    X: Table = None,
    y: Any = None,
    sample_weight: ArrayLike | None = None,
    *,
    entry: ArrayLike | None = None,
    by: Any = None,
    title: str | None = None,
    warnings: Iterable[Any] | None = None,
    path: str | os.PathLike[str] | None = None,
) -> Report:
    """Lay out a fit as one self-contained HTML page. It needs matplotlib.

    The page has the data's counts, any warnings, the estimates and criteria, what the data do
    not determine, and the pictures that apply. One that cannot be drawn says why in its place.

    Parameters
    ----------
    fit : fitted estimator, or a Pipeline that ends in one
    X, y, sample_weight, entry : optional
        As in its `fit`; for a `LifeTableCurve`, `X` is the table. Without them, the page has
        only what the model itself holds.
    by : column of `X`, or array-like of shape (rows,), optional
        Groups for a second picture of survival. By default any strata, or the first covariate
        that has at most four values.
    title : str, optional
    warnings : iterable, optional
        A fit does not keep its warnings. To show them, pass their texts, or the list from
        ``warnings.catch_warnings(record=True)``.
    path : str or path, optional
        Where to save the page.

    Returns
    -------
    Report
        With ``html`` and ``save(path)``. A notebook displays it; printed, it is the summary.
    """
    refuse_no_matplotlib()
    if path is not None:
        checked_path(path)
    model, said = unwrapped(fit, X)[0], None
    if warnings is not None:
        each = [warnings] if isinstance(warnings, str | Warning) else warnings
        said = [str(getattr(warning, "message", warning)) for warning in each]
    name = None if title is None else str(title)
    if has_records(model):
        page = of_records(Given(fit, X, y, sample_weight, entry, by), name, said, {})
    elif any(given is not None for given in (y, sample_weight, entry, by)):
        raise ValueError("A life table holds its own deaths. Give report the fit and the table.")
    else:
        table: Any = None if X is None else as_table(X)
        page = of_life_tables([Attempt(table, model._curve.name, model, [])], name, said, {})
    if path is not None:
        page.save(path)
    return page


def of_records(
    given: Given,
    title: str | None,
    said: list[str] | None,
    source: Mapping[str, str],
    ranking: pd.DataFrame | None = None,
) -> Report:
    """Report on a fit to individuals. `said` is None if its warnings are not known."""
    model, X = unwrapped(given.fit, given.X)
    title, data, counts = title or _title(model), None, {}
    with collected() as more:
        if given.y is not None:
            data = follow(model, X, given.y, given.sample_weight, given.entry)
            counts = _counts(model, data) | _measurements(given, model, X)
    for message in dict.fromkeys(more):
        warn(message)
    none = "No outcomes were given, so the pictures that need them are left out."
    sections = {"Data": _page.facts({**source, **counts}) if counts else _page.paragraph(none)}
    sections |= _warnings(said, more + [_NOT_CONVERGED] * (not model.converged_))
    if ranking is not None:
        sections[_text.RANKING] = _page.table(_text.ranking_table(ranking))
    sections |= {"Estimates": _estimates(model), "What the data leave open": _left_open(model)}
    plans = _gallery.of_records(given, data)
    sections["Pictures"] = _page.gallery(_gallery.draw(plan, given.time_label) for plan in plans)
    return Report(title, _text.as_text(model, title, ranking), sections)


def of_life_tables(
    attempts: Sequence[Attempt],
    title: str | None,
    said: list[str] | None,
    source: Mapping[str, str],
) -> Report:
    """Report on one curve fitted to one table, or on many."""
    fits = [(table, fit) for table, _, fit, _ in attempts if fit is not None]
    table, fit = fits[0]
    first = min(each.unique_times_[0] for _, each in fits)
    counts = {"Ages": f"{first:g} to {max(each.unique_times_[-1] for _, each in fits):g}"}
    if len(attempts) == 1:
        title = title or _text.curve_title(fit, table)
        counts["Intervals"] = _figure(len(fit.fitted_))
        counts["Deaths compared"] = _figure(fit.fitted_["observed"].sum())
        more = [_NOT_CONVERGED] * (not fit.converged_)
        estimates, left_open, text = _estimates(fit), _left_open(fit), _text.as_text(fit, title)
    else:
        title = title or f"Curves fitted to life tables, {fit.loss.replace('_', ' ')} loss"
        counts["Tables"] = _figure(len({id(attempt.table) for attempt in attempts}))
        counts |= {"Fits": _figure(len(fits)), "Refused": _figure(len(attempts) - len(fits))}
        more = [
            f"{name_of(*each[:2])}: {message}" for each in attempts for message in each.messages
        ]
        estimates = _page.table(as_frame(attempts).drop(columns="converged"), index=False)
        accounts: dict[str, list[str]] = {}
        for attempt in attempts:
            if attempt.fit is not None:
                accounts.setdefault(_left_open(attempt.fit), []).append(name_of(*attempt[:2]))
        left_open = "".join(
            _page.heading("Every fit" if len(accounts) == 1 else "; ".join(labels)) + account
            for account, labels in accounts.items()
        )
        text = _text.attempts_text(attempts)
    sections = {"Data": _page.facts({**source, **counts}), **_warnings(said, more)}
    sections |= {"Estimates": estimates, "What the data leave open": left_open}
    sections["Pictures"] = _page.gallery(map(_gallery.draw, _gallery.of_life_tables(attempts)))
    return Report(title, text, sections)


def _title(model: Any) -> str:
    if has_markers(model):
        return f"{type(model).__name__} of {', '.join(model._structure.markers)}"
    laws = dict.fromkeys(fit._fitted.law.name for fit in _text.laws_of(model).values())
    return type(model).__name__ + (f": {', '.join(laws)}" if laws else "")


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value % 1 == 0 or value >= 1e5 else f"{value:,.5g}"


def _counts(model: Any, data: FollowUp) -> dict[str, str]:
    lives = data.lives
    counts: dict[str, Any] = {"Rows": len(lives)}
    if has_visits(model):
        counts = {"Subjects": len(lives), "Visits": len(data.subject_of_rows)}
    counts["Events"] = np.count_nonzero(lives.cause)
    for number, name in enumerate(cause_names(model), 1):
        counts[f"Events: {name}"] = np.count_nonzero(lives.cause == number)
    if data.lower is not None:
        counts["Events within an interval"] = np.count_nonzero(data.lower < lives.exit)
    counts["Censored"] = np.count_nonzero(lives.cause == 0)
    if lives.entry.any():
        counts["With delayed entry"] = np.count_nonzero(lives.entry)
    at_risk = (lives.exit if data.lower is None else data.lower) - lives.entry
    counts["Time at risk"] = at_risk.sum()
    if (lives.weight != 1).any():
        counts[f"Sum of {'counts' if are_counts(lives.weight) else 'weights'}"] = lives.weight.sum()
        counts["Weighted events"] = lives.weight @ (lives.cause > 0)
        counts["Weighted time at risk"] = lives.weight @ at_risk
    span = f"{_figure(lives.entry.min())} to {_figure(lives.exit.max())}"
    return {name: _figure(value) for name, value in counts.items()} | {"Times": span}


def _measurements(given: Given, model: Any, X: Table) -> dict[str, str]:
    if not has_markers(model):
        return {}
    subjects = read_visits(model, X, given.y, None, given.entry)[1]
    pairs = zip(model._structure.markers, subjects.n_measured.sum(axis=0), strict=True)
    return {f"Values of {given.shown(name)}": _figure(count) for name, count in pairs}


def _warnings(said: list[str] | None, more: list[str]) -> dict[str, str]:
    if texts := list(dict.fromkeys([*(said or ()), *more])):
        return {"Warnings": _page.alerts(texts)}
    return {} if said is None else {"Warnings": _page.paragraph("None.")}


def _estimates(model: Any) -> str:
    lines = [*_text.breaks_text(model), *_text.criteria(model)]
    return "\n".join(
        [
            *map(_page.table, _text.tables(model)),
            _page.paragraph("lower and upper bound a 95% interval.", "aside"),
            *map(_page.paragraph, lines),
        ]
    )


def _left_open(model: Any) -> str:
    try:
        return _page.items(model.identifiability().sentences)
    except ValueError as error:
        return _page.paragraph(f"No account can be given. {error}")
