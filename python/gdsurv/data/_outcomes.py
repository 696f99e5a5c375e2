"""Events, exit and entry times, and weights."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from gdsurv._memory import ON_DASK, check_fits
from gdsurv._typing import Flags, Floats, Integers
from gdsurv._warnings import warn
from gdsurv.data._blocks import copied, repeated, rowwise
from gdsurv.data._columns import (
    as_numbers,
    as_series,
    as_times,
    one_per_row,
    refuse_dask,
    refuse_negative,
)
from gdsurv.data._messages import first_few, refuse_rows

EVENT_WORDS = {
    **dict.fromkeys(("1", "1.0", "true", "t", "yes", "y"), True),
    **dict.fromkeys(("0", "0.0", "-0.0", "false", "f", "no", "n"), False),
}


@dataclass(frozen=True)
class Outcomes:
    """Validated outcomes, one per row of the user's data."""

    cause: Integers
    """0 for censored; otherwise the cause, counted from 1 in the order given."""
    time: Floats
    entry: Floats | None
    weight: Floats
    event_name: str
    time_name: str
    lower: Floats | None = None
    """Each event came after this and by `time`; None if all times are exact."""

    def __len__(self) -> int:
        return len(self.time)

    @property
    def event(self) -> Flags:
        """Which rows end in an event of any cause."""
        return rowwise(lambda cause: cause > 0, self.cause)

    @property
    def adds(self) -> Flags:
        """Which rows add anything to a likelihood of event times."""
        return rowwise(
            lambda entry, time, cause, weight: (weight > 0) & ((cause > 0) | (time > entry)),
            *(self.start, self.time, self.cause, self.weight),
        )

    @property
    def start(self) -> Floats:
        """Each row's entry, which is 0 unless it was given."""
        return repeated(0.0, len(self)) if self.entry is None else self.entry

    def block(self, at: slice) -> "Outcomes":
        """Return a view of some rows."""
        entry, lower = (None if own is None else own[at] for own in (self.entry, self.lower))
        names = self.event_name, self.time_name
        return Outcomes(self.cause[at], self.time[at], entry, self.weight[at], *names, lower)

    def of_cause(self, number: int) -> "Outcomes":
        """Return those in which one cause is the event, and the others censor."""
        return replace(self, cause=(self.cause == number).astype(np.int64))

    def check_length(self, n_rows: int) -> None:
        """Raise unless there is one outcome for each row of X."""
        if n_rows != len(self):
            raise ValueError(
                f"X has {n_rows:,} rows but y has {len(self):,}. Give y one outcome per row of X."
            )


def outcome(
    event: ArrayLike, time: ArrayLike, entry: ArrayLike | None = None, *, causes: bool = False
) -> NDArray[np.void]:
    """Build the structured array `y` that the estimators take.

    Parameters
    ----------
    event : array-like of shape (rows,)
        Whether the row ends in the event: true/false, yes/no or 1/0. For any other coding,
        pass a comparison such as ``status == 2``. With several causes, whole numbers: 0 for
        censored and otherwise the cause.
    time : array-like of shape (rows,)
        When the event or the censoring happened, in any unit.
    entry : float or array-like of shape (rows,), optional
        When observation began, on the same scale. A row is at risk on (entry, time].
    causes : bool
        Whether the numbers are causes even though none is 0. Without it such a column is
        refused, since it may be coded 1 for censored and 2 for the event.

    Returns
    -------
    ndarray of shape (rows,)
        With fields ``event``, ``time`` and, if given, ``entry``.
    """
    found = pd.to_numeric(
        pd.Series(as_series(event, "event").unique(), dtype=object), errors="coerce"
    )
    codes = None
    if ((found >= 0) & (found % 1 == 0) & (found < 2**53)).all() and (
        causes or (found.eq(0).any() and found.gt(1).any())
    ):
        codes = sorted({int(code) for code in found} - {0})
    checked = check_outcomes(event, time, entry, names=("event", "time", "entry"), causes=codes)
    events = checked.event if codes is None else np.array([0, *codes])[checked.cause]
    return structured(events, checked.time, checked.entry)


def structured(
    event: Flags | Integers,
    time: Floats,
    entry: Floats | None,
    names: tuple[str, str] = ("event", "time"),
    lower: Floats | None = None,
) -> NDArray[np.void]:
    """Join valid columns in scikit-survival's layout."""
    fields: dict[str, NDArray[Any]] = {names[0]: event, names[1]: time}
    if entry is not None:
        fields["entry"] = entry
    if lower is not None:
        fields["lower"] = lower
    y = np.empty(len(time), dtype=[(name, values.dtype) for name, values in fields.items()])
    for name, values in fields.items():
        y[name] = values
    return y


def with_entry(y: NDArray[np.void], outcomes: Outcomes) -> NDArray[np.void]:
    """Return a valid `y` with any entry that was given beside it as a field."""
    event, time = fields_of(y)[:2]
    return structured(y[event], outcomes.time, outcomes.entry, (event, time), outcomes.lower)


def fields_of(y: Any) -> tuple[str, ...]:
    """Return the names of y's fields, and refuse what is no outcome."""
    refuse_dask(y, "y")
    fields: tuple[str, ...] = getattr(getattr(y, "dtype", None), "names", None) or ()
    if len(fields) < 2 or not set(fields[2:]) <= {"entry", "lower"}:
        found = f"fields {first_few(fields)}" if fields else f"type {type(y).__name__}"
        absent = "This requires y to be passed, but the target y is None: " * (y is None)
        raise ValueError(
            f"{absent}y must be a structured array of event, time and optionally a field named "
            f"'entry', but has {found}. Build it with gdsurv.outcome(event, time, entry)."
        )
    check_fits(100.0 * y.size, f"{y.size:,} rows", ON_DASK)
    return fields


def read_outcomes(
    y: Any,
    entry: Any = None,
    sample_weight: Any = None,
    causes: Sequence[int] | None = None,
    *,
    intervals: bool = False,
) -> Outcomes:
    """Validate an estimator's `y`, `entry` and `sample_weight`, given the codes of any causes."""
    event, time, *optional = fields_of(y)
    if "entry" in optional:
        if entry is not None:
            raise ValueError("entry is given both as a field of y and as an argument; drop one.")
        entry = y["entry"]
    names = (event, time, "entry")
    outcomes = check_outcomes(y[event], y[time], entry, sample_weight, names=names, causes=causes)
    if "lower" not in optional:
        return outcomes
    lower = as_times(y["lower"], "Column 'lower'")
    start = outcomes.start
    refuse_rows(
        (lower < start) | (lower > outcomes.time) | ((lower < outcomes.time) & ~outcomes.event),
        f"Column 'lower' is before the entry, after {time!r}, or before that without an event,",
        "Build y with gdsurv.interval_outcome(lower, upper, entry).",
    )
    refuse_rows(
        (lower < outcomes.time) & (not intervals),
        "The event is known only to lie in an interval",
        "Only ParametricSurvival fits such events, and with one cause.",
    )
    return replace(outcomes, lower=lower if intervals else None)


def check_outcomes(
    event: Any,
    time: Any,
    entry: Any,
    weight: Any = None,
    *,
    names: tuple[str, str, str],
    causes: Sequence[int] | None = None,
) -> Outcomes:
    """Validate the columns. `names` are the defaults for those that carry no name."""
    event_name, time_name, entry_name = map(label_of, (event, time, entry), names)
    if causes is None:
        events = copied(read_events(event, event_name), np.int64)
    else:
        events = _read_causes(event, event_name, causes)
    times = as_times(time, f"Column {time_name!r}")
    if len(events) != len(times):
        raise ValueError(
            f"{event_name!r} has {len(events):,} rows but {time_name!r} has {len(times):,}."
        )
    if entry is not None:
        entry = read_entry(entry, entry_name, len(times))
        refuse_rows(
            rowwise(np.greater, entry, times),
            f"Column {entry_name!r} is later than {time_name!r}",
            "Entry and exit are points on one scale: correct or remove those rows.",
        )
    weights = read_weights(weight, "sample_weight", len(times))
    return Outcomes(events, times, entry, weights, event_name, time_name)


def label_of(column: Any, default: str) -> str:
    """Return a column's own name, if it carries one."""
    return str(getattr(column, "name", None) or default)


def read_entry(entry: Any, name: str, n_rows: int) -> Floats:
    """Read entry times: one number, or one per row."""
    return as_times(one_per_row(entry, f"Column {name!r}", n_rows), f"Column {name!r}")


def read_weights(weight: Any, name: str, n_rows: int) -> Floats:
    """Read weights; None gives every row a weight of one."""
    if weight is None:
        return repeated(1.0, n_rows)
    weights = one_per_row(weight, name, n_rows)
    refuse_negative(weights, name, "Weights must be zero or more.")
    return weights


def event_equals(values: Any, text: str, name: str) -> Flags:
    """Flag the rows whose value is `text`, as a number or a yes-or-no word if it reads as one."""

    def meaning(value: Any) -> Any:
        word = str(value).strip().lower()
        try:
            return float(EVENT_WORDS.get(word, word))
        except ValueError:
            return word

    codes, levels = _event_codes(values, name)
    matches = np.array([meaning(level) == meaning(text) for level in levels])
    if not matches.any():
        raise ValueError(
            f"Column {name!r} has no events: it is never {text!r}. "
            f"Choose from {first_few(sorted(levels, key=str))}."
        )
    words = [level for level in levels if isinstance(meaning(level), str)]
    if isinstance(meaning(text), float) and words:
        warn(
            f"Column {name!r} holds {first_few(words)} among its codes, and those are not {text!r}."
        )
    return np.asarray(matches[codes])


def _event_codes(values: Any, name: str) -> tuple[NDArray[np.intp], list[Any]]:
    codes, levels = pd.factorize(as_series(values, f"Column {name!r}"))
    refuse_rows(codes < 0, f"Column {name!r} is missing", "Fill in or remove those rows.")
    return codes, levels.tolist()


def read_codes(values: Any, name: str) -> Floats:
    """Read a column of causes. A yes-or-no column holds a single cause, coded 1."""
    series = as_series(values, f"Column {name!r}")
    if series.dtype.kind == "O":
        levels = _event_codes(series, name)[1]
        if all(str(level).strip().lower() in EVENT_WORDS for level in levels):
            return read_events(series, name).astype(float)
    return as_numbers(values, f"Column {name!r}")


def _read_causes(values: Any, name: str, codes: Sequence[int]) -> Integers:
    found = read_codes(values, name)
    cause = pd.Index([0, *codes], dtype=float).get_indexer(pd.Index(found))
    others = [f"{code:g}" for code in np.unique(found[cause < 0])]
    refuse_rows(
        cause < 0,
        f"Column {name!r} holds {first_few(others)}, "
        f"which is neither 0 (censored) nor one of the causes {first_few(codes, 20)},",
        "List it among the causes, or recode it.",
    )
    return cause.astype(np.int64)


def read_cause_codes(causes: Any) -> dict[str, int] | None:
    """Read an estimator's `causes` as each one's name and code."""
    if causes is None:
        return None
    pairs: list[tuple[Any, Any]] = []
    if isinstance(causes, Mapping):
        pairs = list(causes.items())
    elif isinstance(causes, list | tuple | np.ndarray | range):
        named = all(isinstance(cause, str) for cause in causes)
        pairs = list(zip(causes, range(1, len(causes) + 1) if named else causes, strict=True))
    codes = {str(name): code for name, code in pairs}
    valid = all(isinstance(code, numbers.Integral) and int(code) > 0 for code in codes.values())
    if not (codes and valid and len(set(codes.values())) == len(pairs)):
        raise ValueError(
            "causes must give distinct positive codes, as in {'death': 2, 'transplant': 1} or "
            f"[1, 2], or list names for the codes from 1 on, not be {causes!r}."
        )
    return {name: int(code) for name, code in codes.items()}


def read_events(values: Any, name: str) -> Flags:
    """Read a yes-or-no column, and refuse to guess at any other coding."""
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype == np.bool_:
        return values
    series = as_series(values, f"Column {name!r}")
    if series.dtype == np.bool_:
        return series.to_numpy(dtype=bool)
    codes, levels = _event_codes(series, name)
    meanings = [EVENT_WORDS.get(str(level).strip().lower()) for level in levels]
    found = sorted(levels, key=str)
    refuse_rows(
        np.array([meaning is None for meaning in meanings], dtype=bool)[codes],
        f"Column {name!r} holds {first_few(found)}, and is not 0/1, true/false or yes/no",
        f"Say which value is the event, as in {name} == {found[-1] if found else 1!r} "
        "(on the command line, --event COLUMN=VALUE). For competing causes, code any censored "
        "as 0, pass causes=True to outcome, and use CompetingRisks or the joint model's `causes`.",
    )
    return np.array(meanings, dtype=bool)[codes]
