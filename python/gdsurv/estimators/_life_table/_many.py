"""Curves fitted to many life tables at once."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from gdsurv._warnings import warn
from gdsurv.data._life_tables._labels import as_sex
from gdsurv.data._life_tables._reading import read_life_tables
from gdsurv.data._life_tables._table import LifeTable
from gdsurv.data._messages import first_few
from gdsurv.estimators._life_table._cells import read_cells, usual_ages
from gdsurv.estimators._life_table._curves import LATENT, curve_name, find_curve
from gdsurv.estimators._life_table._estimator import LifeTableCurve, entry_names
from gdsurv.inference._display import Readable
from gdsurv.models._first_exit._published import PUBLISHED
from gdsurv.models._laws._catalogue import PIECEWISE
from gdsurv.models._laws._custom import CustomLaw

_CONSTRAINTS = ("fixed", "start", "bounds")
_WITH_POWER = {"first_exit", "skiadas2007", "skiadas2010"}
_FIGURES = ("sum_of_squares", "log_likelihood", "aic", "zero_health_age")


class Attempt(NamedTuple):
    """One curve on one table."""

    table: LifeTable
    curve: str
    fit: LifeTableCurve | None
    """None if it was refused."""
    messages: list[str]


def fit_life_tables(
    tables: Iterable[LifeTable] | str | os.PathLike[str],
    curve: str | CustomLaw | Sequence[str | CustomLaw] = "first_exit",
    *,
    n_jobs: int | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Fit curves to many years and sexes, and tabulate them.

    Parameters
    ----------
    tables : LifeTables, or the path of a file that `read_life_tables` opens
    curve : str, CustomLaw or a sequence of them
        As in `LifeTableCurve`. If any is a published one, all leave out age 0 by default.
    n_jobs : int, optional
        How many processes joblib uses.
    **settings
        The other arguments of `LifeTableCurve`. Each curve takes the constraints on the parameters
        that it has, and they may differ by sex: ``fixed={"male": {"b": 4}, "female": {"b": 5}}``.

    Returns
    -------
    DataFrame of shape (tables * curves, columns)
        ``year``, ``sex``, ``curve``, the parameters, ``sum_of_squares``, ``log_likelihood``,
        ``aic``, ``zero_health_age``, each parameter's error as ``c_std_error``, ``converged`` and
        a ``note``. A fit that fails or warns keeps its row, with the reason in the note.
    """
    if isinstance(tables, str | os.PathLike):
        tables = read_life_tables(tables)
    return Readable(as_frame(attempt_all(tables, curve, settings, n_jobs)))


def attempt_all(
    tables: Any, curve: Any, settings: dict[str, Any], n_jobs: int | None
) -> list[Attempt]:
    """Fit each curve to each table. Raise if nothing can be fitted, and warn of any fault."""
    listed = [tables] if isinstance(tables, LifeTable) else list(tables)
    if not listed or not all(isinstance(table, LifeTable) for table in listed):
        raise ValueError("tables must be one or more LifeTables, or the path of a file.")
    curves = list(curve) if isinstance(curve, list | tuple) else [curve]
    names = [each._law.name if isinstance(each, CustomLaw) else curve_name(each) for each in curves]
    if not curves:
        raise ValueError("curve must name at least one curve.")
    settings = LifeTableCurve().set_params(**settings).get_params()
    jobs = [
        delayed(_attempt)(table, name, own)
        for table in listed
        for name, own in zip(
            names, _each_curves_settings(table, curves, names, settings), strict=True
        )
    ]
    attempts: list[Attempt] = Parallel(n_jobs)(jobs)
    if all(attempt.fit is None for attempt in attempts):
        raise ValueError(attempts[0].messages[-1])
    if faulty := [attempt for attempt in attempts if attempt.messages]:
        table, name, _, messages = faulty[0]
        which = " ".join(str(part) for part in (name, table.sex, table.year) if part is not None)
        share = f"{len(faulty)} of {len(attempts)} fits failed or warned; the first is {which}: "
        warn(share * (len(attempts) > 1) + " ".join(messages))
    return attempts


def as_frame(attempts: Sequence[Attempt]) -> pd.DataFrame:
    """Return a row for each."""
    curves = {attempt.curve for attempt in attempts}
    groups = zip(*(_row(attempt, curves) for attempt in attempts), strict=True)
    return pd.concat([pd.DataFrame(list(group)) for group in groups], axis="columns")


def _row(attempt: Attempt, curves: set[str]) -> tuple[dict[Any, Any], ...]:
    """Return groups of columns, so that curves' parameters stay side by side."""
    table, curve, fit, messages = attempt
    summary = pd.DataFrame(columns=["estimate", "std_error"]) if fit is None else fit.summary()
    if curve == LATENT and curves & _WITH_POWER:
        summary = summary.rename({"b": "latent_b"})
    if (
        fit is not None
        and curve in PUBLISHED
        and curves - set(PUBLISHED)
        and fit.loss != "least_squares"
    ):
        messages = [*messages, "Its likelihood is of dx alone: rank it by compare, not by aic."]
    return (
        {"year": table.year, "sex": table.sex, "curve": curve},
        summary["estimate"].to_dict(),
        {name: np.nan if fit is None else getattr(fit, f"{name}_") for name in _FIGURES},
        {f"{name}_std_error": error for name, error in summary["std_error"].items()},
        {"converged": fit is not None and fit.converged_, "note": " ".join(messages)},
    )


def _attempt(table: LifeTable, name: str, settings: dict[str, Any]) -> Attempt:
    fit, refusal = None, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = LifeTableCurve(**settings).fit(table)
        except ValueError as error:
            refusal = [str(error)]
    return Attempt(table, name, fit, [str(each.message) for each in caught] + refusal)


def _each_curves_settings(
    table: LifeTable, curves: list[Any], names: list[str], settings: dict[str, Any]
) -> list[dict[str, Any]]:
    settings = settings | {key: _of_sex(settings[key], key, table.sex) for key in _CONSTRAINTS}
    if len(curves) == 1:
        return [settings | {"curve": curves[0]}]
    if (
        LATENT in names
        and set(names) & _WITH_POWER
        and any("b" in settings[k] for k in _CONSTRAINTS)
    ):
        raise ValueError(
            "b is a power in one curve and the noise in 'latent'. Fit them separately."
        )
    usual = table.age[usual_ages(table, has_hazard=False)]
    if settings["ages"] is None and set(names) & set(PUBLISHED) and len(usual):
        # Figures that stand side by side must be of the same ages.
        settings["ages"] = (float(usual[0]), float(usual[-1]))
    cells = read_cells(table, None, None, "least_squares", has_hazard=True)
    each, known = [], set[str]()
    for curve, name in zip(curves, names, strict=True):
        breaks = settings["breaks"] if name == PIECEWISE or PIECEWISE not in names else None
        own = entry_names(find_curve(curve, breaks, cells), settings["loss"])
        known.update(own)
        kept = {key: {n: v for n, v in settings[key].items() if n in own} for key in _CONSTRAINTS}
        each.append(settings | kept | {"curve": curve, "breaks": breaks})
    for key in _CONSTRAINTS:
        if unknown := [name for name in settings[key] if name not in known]:
            raise ValueError(f"{key} names {first_few(unknown)}, which none of the curves has.")
    return each


def _of_sex(constraints: Any, argument: str, sex: str | None) -> dict[str, Any]:
    """Return the plain entries, and those that are listed under this sex."""
    if not isinstance(constraints, Mapping | None):
        raise ValueError(f"{argument} must map parameter names to values, not be {constraints!r}.")
    plain = {k: v for k, v in (constraints or {}).items() if not isinstance(v, Mapping)}
    by_sex = {as_sex(k): v for k, v in (constraints or {}).items() if isinstance(v, Mapping)}
    if by_sex and sex is None:
        raise ValueError(f"{argument} differs by sex, but a table does not say its sex.")
    return plain | dict(by_sex.get(sex or "", {}))
