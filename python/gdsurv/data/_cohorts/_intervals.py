"""Cohorts with a row for each interval: start-stop rows, and the layouts of R's stpm."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gdsurv._typing import Flags, Floats, Table
from gdsurv.data._cohorts._ids import read_ids, refuse_subjects
from gdsurv.data._columns import Columns, as_frame, as_list, as_numbers
from gdsurv.data._messages import first_few
from gdsurv.data._outcomes import EVENT_WORDS

_ROW_NAMES = re.compile(r"|X|column 1|Unnamed: 0")
_NEXT = re.compile(r"(.+)[._]next", re.IGNORECASE)


class _Histories:
    """A table sorted by subject and time."""

    def __init__(self, frame: pd.DataFrame, subject: Hashable, times: Sequence[Hashable]) -> None:
        if frame.empty:
            raise ValueError("The table has no rows.")
        owners = pd.factorize(read_ids(frame, subject))[0]
        values = [as_numbers(Columns(frame)[name], f"Column {name!r}") for name in times]
        self.order = np.lexsort((*values[::-1], owners))
        self.frame = frame.iloc[self.order].reset_index(drop=True)
        self.times: list[Floats] = [each[self.order] for each in values]
        self.ids = self.frame[subject]
        self.is_last: Flags = np.append(np.diff(owners[self.order]) != 0, True)
        self.is_first: Flags = np.roll(self.is_last, 1)
        self.last = np.flatnonzero(self.is_last)[owners[self.order]]

    def refuse_breaks(self, start: Hashable, stop: Hashable) -> None:
        """Refuse intervals that do not each begin where the one before ends."""
        begins, ends = self.times
        refuse_subjects(
            self.ids,
            ends < begins,
            f"Column {start!r} is later than {stop!r}",
            "Correct those rows.",
        )
        following = np.roll(begins, -1)
        is_broken = ~self.is_last & ~np.isclose(following, ends, rtol=1e-9, atol=0)
        refuse_subjects(
            self.ids,
            is_broken & (following < ends),
            "Intervals overlap",
            f"Each {start!r} must be the {stop!r} of the row before.",
        )
        refuse_subjects(
            self.ids,
            is_broken,
            "There is a gap between intervals",
            "A joint model follows each subject without a break: close the gap, or give the later "
            "rows an id of their own. ParametricSurvival takes such rows as they are.",
        )

    def final(self, event: Hashable) -> Any:
        """Return each row's subject's last event, all earlier ones being 'not yet'."""
        values = Columns(self.frame)[event]
        refuse_subjects(self.ids, values.isna(), f"Column {event!r} is missing", "Fill it in.")
        if not self.is_last.all():
            meanings = {value: EVENT_WORDS.get(str(value).lower()) for value in values.unique()}
            # Where 1 is censored and 2 is dead, the usual value stands in for 0.
            nothing = [value for value, meaning in meanings.items() if meaning is False]
            if not nothing and not all(meanings.values()):
                nothing = [values[~self.is_last].mode().iloc[0]]
            refuse_subjects(
                self.ids,
                ~self.is_last & ~values.isin(nothing),
                f"Column {event!r} has an event before the last row",
                "Only a subject's last row can end in one. Remove the rows after it; or, if the "
                "outcome is repeated on every row, this is already a long table.",
            )
        return values.array.take(self.last)


def from_start_stop(
    table: Table,
    *,
    subject: Hashable = "id",
    start: Hashable = "start",
    stop: Hashable = "stop",
    event: Hashable = "event",
    carried: Hashable | Sequence[Hashable] = (),
) -> pd.DataFrame:
    """Turn counting-process rows into visits, one at the start of each.

    Gaps, overlaps, and events before a subject's last row are refused. `ParametricSurvival`
    needs no helper: give it the starts as entry times.

    Parameters
    ----------
    table : frame
        One row for each interval (start, stop], with the values known at its start.
    subject, start, stop, event : str
        Its columns. The event may be coded in any way.
    carried : str or sequence of str
        Markers whose last value is carried forward, as R's ``tmerge`` does. A value equal to the
        one before becomes missing, so that it does not count as a new measurement.

    Returns
    -------
    pandas.DataFrame
        The same rows and columns. `start` is the visit time, and `stop` and `event` now hold the
        subject's exit on every row.
    """
    frame = as_frame(table)
    rows = _Histories(frame, subject, [start, stop])
    rows.refuse_breaks(start, stop)
    result = rows.frame
    result[event], result[stop] = rows.final(event), rows.times[1][rows.last]
    result = result.iloc[np.argsort(rows.order)].set_axis(frame.index)
    return without_carried(result, subject, start, as_list(carried))


def without_carried(
    frame: pd.DataFrame, subject: Hashable, time: Hashable, names: Sequence[Hashable]
) -> pd.DataFrame:
    """Blank, in place, each value of these columns that repeats its subject's one before."""
    for name in names:
        rows = _Histories(frame, subject, [time])
        values = as_numbers(Columns(rows.frame)[name], f"Column {name!r}", allow_missing=True)
        is_carried = (values == np.roll(values, 1)) & ~rows.is_first
        frame[name] = np.where(is_carried, np.nan, values)[np.argsort(rows.order)]
    return frame


def from_stpm(table: Table) -> pd.DataFrame:
    """Turn either layout of the R package stpm into visits.

    As in stpm, the first columns are known by their order. The long layout is ``id, xi, t1, t2,
    y, y.next, ...``, with a row for each interval. The short one is ``id, xi, t, y, ...``, and a
    subject leaves at their last row. A first column of R's row names is passed over.

    Parameters
    ----------
    table : frame
        It is taken for long if any column's name ends in ``.next``.

    Returns
    -------
    pandas.DataFrame
        By subject and time: ``id``, ``visit_time``, the markers and any other columns, ``time``
        and ``event``. A measurement at the exit is a visit too.
    """
    frame = as_frame(table)
    if len(frame.columns) and _ROW_NAMES.fullmatch(str(frame.columns[0])):
        frame = frame.iloc[:, 1:]
    names = list(frame.columns)
    pairs = {found[1]: name for name in names if (found := _NEXT.fullmatch(str(name)))}
    n_leading = 4 if pairs else 3
    others = [name for name in names[n_leading:] if name not in pairs.values()]
    if not others or not set(pairs) <= set(others) or (not pairs and str(others[0]) == "t2"):
        raise ValueError(
            "stpm's columns are id, xi, t, y, ... or id, xi, t1, t2, y, y.next, ..., in that "
            f"order, but these are {first_few(names, 12)}."
        )
    if clashing := [name for name in others if name in ("id", "visit_time", "time", "event")]:
        raise ValueError(f"Rename the column {first_few(clashing)}: the result has its own.")
    subject, event, *times = names[:n_leading]
    rows = _Histories(frame, subject, times)
    visits = pd.DataFrame({"id": rows.ids, "visit_time": rows.times[0]}).join(rows.frame[others])
    visits["time"], visits["event"] = rows.times[-1][rows.last], rows.final(event)
    if not pairs:
        return visits[rows.is_first | visits[others].notna().any(axis=1)].reset_index(drop=True)
    rows.refuse_breaks(*times)
    at_exit = visits.assign(visit_time=visits["time"])
    for name, later in pairs.items():
        visits[name], at_exit[name] = _both_ends(rows, name, later)
    is_visit = at_exit[list(pairs)].notna().any(axis=1) & (rows.times[1] > rows.times[0])
    joined = pd.concat([visits, at_exit[rows.is_last & is_visit]])
    return joined.sort_index(kind="stable").reset_index(drop=True)


def _both_ends(rows: _Histories, name: str, later: str) -> tuple[Floats, Floats]:
    """Return a marker at each row's start and end. One row's end is the next one's start."""
    start, end = (
        as_numbers(rows.frame[each], f"Column {each!r}", allow_missing=True)
        for each in (name, later)
    )
    before = np.where(rows.is_first, np.nan, np.roll(end, 1))
    refuse_subjects(
        rows.ids,
        np.abs(start - before) > 1e-6 * np.abs(start),
        f"Column {name!r} differs from {later!r} in the row before",
        "They are one measurement: correct either.",
    )
    return np.where(np.isnan(start), before, start), end
