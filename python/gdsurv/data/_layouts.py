"""Outcomes from layouts other than an event and its time."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gdsurv._typing import Floats
from gdsurv.data._columns import Columns, as_numbers, as_series, as_times
from gdsurv.data._messages import refuse_rows
from gdsurv.data._outcomes import label_of, read_entry, structured

_RECORD = ("entry", "planned_exit", "death", "withdrawal")


def interval_outcome(
    lower: ArrayLike, upper: ArrayLike, entry: ArrayLike | None = None
) -> NDArray[np.void]:
    """Build `y` for events that are known only to lie in (lower, upper].

    `ParametricSurvival` takes it. Equal ends are an exact time.

    Parameters
    ----------
    lower : array-like of shape (rows,)
        The last time known to be without the event. Missing stands for the entry.
    upper : array-like of shape (rows,)
        The first time known to be past it. Infinite or missing: the row is censored at `lower`.
    entry : float or array-like of shape (rows,), optional
        When observation began, on the same scale.

    Returns
    -------
    ndarray of shape (rows,)
        With fields ``event``, ``time`` (the upper end, or the time of censoring), ``entry`` if
        it is given, and ``lower``.
    """
    low_name, high_name = label_of(lower, "lower"), label_of(upper, "upper")
    low = as_numbers(lower, f"Column {low_name!r}", allow_missing=True)
    high = as_series(upper, f"Column {high_name!r}")
    is_open = high.isin([np.inf, "inf", "Inf"]).to_numpy(dtype=bool)
    stop = as_numbers(high.mask(is_open), f"Column {high_name!r}", allow_missing=True)
    if len(low) != len(stop):
        raise ValueError(f"{low_name!r} has {len(low):,} rows but {high_name!r} has {len(stop):,}.")
    refuse_rows(
        np.isnan(low) & np.isnan(stop),
        f"Neither {low_name!r} nor {high_name!r} is known",
        "Fill in or remove those rows.",
    )
    entry_name = label_of(entry, "entry")
    start = np.zeros(len(low)) if entry is None else read_entry(entry, entry_name, len(low))
    low = as_times(np.where(np.isnan(low), start, low), f"Column {low_name!r}")
    _refuse_later(start, entry_name, low, low_name)
    _refuse_later(low, low_name, stop, high_name)
    event = ~np.isnan(stop)
    return structured(
        event, np.where(event, stop, low), None if entry is None else start, lower=low
    )


def record_outcome(
    entry: Any,
    planned_exit: ArrayLike | None = None,
    death: ArrayLike | None = None,
    withdrawal: ArrayLike | None = None,
    *,
    event: Literal["death", "withdrawal", "both"] = "death",
) -> NDArray[np.void]:
    """Build `y` from an actuary's records of four exact ages.

    Parameters
    ----------
    entry : array-like of shape (rows,), or a table of shape (rows, 4)
        The age at which observation began; or all four columns, in this order.
    planned_exit : array-like of shape (rows,)
        The age at which it was to end.
    death, withdrawal : array-like of shape (rows,)
        The age at leaving by that cause, or 0 if that did not happen.
    event : {"death", "withdrawal", "both"}
        The decrement to fit; the other then censors. "both" is for `CompetingRisks`, and codes
        death as 1 and withdrawal as 2.

    Returns
    -------
    ndarray of shape (rows,)
        With fields ``event``, ``time`` and ``entry``.
    """
    if event not in ("death", "withdrawal", "both"):
        raise ValueError(f"event must be 'death', 'withdrawal' or 'both', not {event!r}.")
    columns = _record_columns(entry, planned_exit, death, withdrawal)
    names = [label_of(column, default) for column, default in zip(columns, _RECORD, strict=True)]
    ages = [as_times(c, f"Column {name!r}") for c, name in zip(columns, names, strict=True)]
    if len(set(map(len, ages))) > 1:
        lengths = ", ".join(f"{n!r} {len(a):,}" for n, a in zip(names, ages, strict=True))
        raise ValueError(f"The columns differ in length: {lengths}.")
    start, planned, died, withdrew = ages
    refuse_rows(
        (died > 0) & (withdrew > 0),
        f"Columns {names[2]!r} and {names[3]!r} both hold an age",
        "A person leaves by one cause: set the other to 0.",
    )
    _refuse_later(start, names[0], planned, names[1])
    for age, name in zip(ages[2:], names[2:], strict=True):
        _refuse_later(start, names[0], np.where(age > 0, age, np.inf), name)
        refuse_rows(
            age > planned,
            f"Column {name!r} is later than {names[1]!r}",
            "What happens after observation ends does not count: set it to 0.",
        )
    cause = (died > 0) + 2 * (withdrew > 0)
    chosen = cause if event == "both" else cause == (1 if event == "death" else 2)
    return structured(chosen, np.where(cause > 0, died + withdrew, planned), start)


def _record_columns(first: Any, *others: Any) -> list[Any]:
    if all(column is not None for column in others):
        return [first, *others]
    if all(column is None for column in others) and len((table := Columns(first)).names) == 4:
        # Columns that bear our own names mean those, in whatever order they come.
        return [
            table[name] for name in (_RECORD if set(table.names) == set(_RECORD) else table.names)
        ]
    raise ValueError(f"Give four columns, or one table of four: {', '.join(_RECORD)}.")


def _refuse_later(earlier: Floats, name: str, later: Floats, other: str) -> None:
    refuse_rows(
        earlier > later,
        f"Column {name!r} is later than {other!r}",
        "They are points on one scale: correct or remove those rows.",
    )
