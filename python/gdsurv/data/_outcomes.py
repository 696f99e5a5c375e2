"""Events, exit and entry times, and weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from gdsurv._typing import Flags, Floats
from gdsurv.data._columns import as_series, as_times, one_per_row
from gdsurv.data._messages import first_few, refuse_rows

_EVENT_WORDS = {
    **dict.fromkeys(("1", "1.0", "true", "t", "yes", "y"), True),
    **dict.fromkeys(("0", "0.0", "-0.0", "false", "f", "no", "n"), False),
}


@dataclass(frozen=True)
class Outcomes:
    """Validated outcomes, one per row of the user's data."""

    event: Flags
    time: Floats
    entry: Floats | None
    weight: Floats
    event_name: str
    time_name: str

    def __len__(self) -> int:
        return len(self.time)

    def check_length(self, n_rows: int) -> None:
        """Raise unless there is one outcome for each row of X."""
        if n_rows != len(self):
            raise ValueError(
                f"X has {n_rows:,} rows but y has {len(self):,}. Give y one outcome per row of X."
            )


def outcome(event: ArrayLike, time: ArrayLike, entry: ArrayLike | None = None) -> NDArray[np.void]:
    """Build the structured array `y` that the estimators take.

    Parameters
    ----------
    event : array-like of shape (rows,)
        Whether the row ends in the event: true/false, yes/no or 1/0. For any other coding,
        pass a comparison such as ``status == 2``.
    time : array-like of shape (rows,)
        When the event or the censoring happened, in any unit.
    entry : float or array-like of shape (rows,), optional
        When observation began, on the same scale. A row is at risk on (entry, time].

    Returns
    -------
    ndarray of shape (rows,)
        With fields ``event``, ``time`` and, if given, ``entry``.
    """
    checked = check_outcomes(event, time, entry, names=("event", "time", "entry"))
    return structured(checked.event, checked.time, checked.entry)


def structured(
    event: Flags, time: Floats, entry: Floats | None, names: tuple[str, str] = ("event", "time")
) -> NDArray[np.void]:
    """Join valid columns in scikit-survival's layout."""
    fields: dict[str, NDArray[Any]] = {names[0]: event, names[1]: time}
    if entry is not None:
        fields["entry"] = entry
    y = np.empty(len(time), dtype=[(name, values.dtype) for name, values in fields.items()])
    for name, values in fields.items():
        y[name] = values
    return y


def read_outcomes(y: Any, entry: Any = None, sample_weight: Any = None) -> Outcomes:
    """Validate an estimator's `y`, `entry` and `sample_weight`."""
    fields: tuple[str, ...] = getattr(getattr(y, "dtype", None), "names", None) or ()
    if len(fields) < 2 or fields[2:] not in ((), ("entry",)):
        found = f"fields {first_few(fields)}" if fields else f"type {type(y).__name__}"
        raise ValueError(
            "y must be a structured array of event, time and optionally a field named 'entry', "
            f"but has {found}. Build it with gdsurv.outcome(event, time, entry)."
        )
    if len(fields) == 3:
        if entry is not None:
            raise ValueError("entry is given both as a field of y and as an argument; drop one.")
        entry = y["entry"]
    names = (fields[0], fields[1], "entry")
    return check_outcomes(y[fields[0]], y[fields[1]], entry, sample_weight, names=names)


def check_outcomes(
    event: Any, time: Any, entry: Any, weight: Any = None, *, names: tuple[str, str, str]
) -> Outcomes:
    """Validate the columns. `names` are the defaults for those that carry no name."""
    event_name, time_name, entry_name = (
        str(getattr(column, "name", None) or default)
        for column, default in zip((event, time, entry), names, strict=True)
    )
    events = read_events(event, event_name)
    times = as_times(time, f"Column {time_name!r}")
    if len(events) != len(times):
        raise ValueError(
            f"{event_name!r} has {len(events):,} rows but {time_name!r} has {len(times):,}."
        )
    if entry is not None:
        entry = read_entry(entry, entry_name, len(times))
        refuse_rows(
            entry > times,
            f"Column {entry_name!r} is later than {time_name!r}",
            "Entry and exit are points on one scale: correct or remove those rows.",
        )
    weights = read_weights(weight, "sample_weight", len(times))
    return Outcomes(events, times, entry, weights, event_name, time_name)


def read_entry(entry: Any, name: str, n_rows: int) -> Floats:
    """Read entry times: one number, or one per row."""
    return as_times(one_per_row(entry, f"Column {name!r}", n_rows), f"Column {name!r}")


def read_weights(weight: Any, name: str, n_rows: int) -> Floats:
    """Read weights; None gives every row a weight of one."""
    weights = one_per_row(1.0 if weight is None else weight, name, n_rows)
    refuse_rows(weights < 0, f"{name} is negative", "Weights must be zero or more.")
    return weights


def event_equals(values: Any, text: str, name: str) -> Flags:
    """Flag the rows whose value is `text`, as a number or a yes-or-no word if it reads as one."""

    def meaning(value: Any) -> Any:
        word = str(value).strip().lower()
        try:
            return float(_EVENT_WORDS.get(word, word))
        except ValueError:
            return word

    codes, levels = _event_codes(values, name)
    matches = np.array([meaning(level) == meaning(text) for level in levels])
    if not matches.any():
        raise ValueError(
            f"Column {name!r} has no events: it is never {text!r}. "
            f"Choose from {first_few(sorted(levels, key=str))}."
        )
    return np.asarray(matches[codes])


def _event_codes(values: Any, name: str) -> tuple[NDArray[np.intp], list[Any]]:
    codes, levels = pd.factorize(as_series(values, f"Column {name!r}"))
    refuse_rows(codes < 0, f"Column {name!r} is missing", "Fill in or remove those rows.")
    return codes, levels.tolist()


def read_events(values: Any, name: str) -> Flags:
    """Read a yes-or-no column, and refuse to guess at any other coding."""
    series = as_series(values, f"Column {name!r}")
    if series.dtype == np.bool_:
        return series.to_numpy(dtype=bool)
    codes, levels = _event_codes(series, name)
    meanings = [_EVENT_WORDS.get(str(level).strip().lower()) for level in levels]
    found = sorted(levels, key=str)
    refuse_rows(
        np.array([meaning is None for meaning in meanings], dtype=bool)[codes],
        f"Column {name!r} holds {first_few(found)}, and is not 0/1, true/false or yes/no",
        f"Say which value is the event, as in {name} == {found[-1] if found else 1!r} "
        "(on the command line, --event COLUMN=VALUE).",
    )
    return np.array(meanings, dtype=bool)[codes]
