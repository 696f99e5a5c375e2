"""Cohorts with a row per subject and a column per wave."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gdsurv._typing import Table
from gdsurv._warnings import warn
from gdsurv.data._cohorts._ids import read_ids, refuse_subjects
from gdsurv.data._columns import Columns, as_frame, as_list, as_times
from gdsurv.data._messages import first_few

_SUFFIX = r"[_. ]?(?:wave|visit|year|month|[wvtym])?[_ ]?([0-9]+(?:\.[0-9]+)?)"


def from_wide(
    table: Table,
    repeated: str | Sequence[str] | Mapping[str, str | Sequence[Hashable]],
    *,
    subject: Hashable = "id",
    times: ArrayLike | None = None,
) -> pd.DataFrame:
    """Turn a column for each wave into a row for each visit.

    A wave in which all of a subject's repeated columns are missing is not a visit. A subject with
    no visit keeps one row; to fit those, give `outcome` each subject's entry time.

    Parameters
    ----------
    table : frame
        One row per subject.
    repeated : str, sequence of str, or mapping
        What is measured at each wave. "bili" finds ``bili1``, ``bili_2``, ``bili.3`` or
        ``bili_w4``. A mapping gives each name a pattern with ``*`` for the wave's number, as in
        ``{"bmi": "r*bmi"}``, or its columns in the order of the waves.
    subject : str
        The column of ids.
    times : array-like of shape (waves,), optional
        The waves' times, if they are the same for everyone. They become ``visit_time``.

    Returns
    -------
    pandas.DataFrame
        By subject and wave: the other columns, the wave's number as ``wave``, and a column for
        each name in `repeated`.
    """
    frame = as_frame(table).reset_index(drop=True)
    ids = read_ids(frame, subject)
    refuse_subjects(
        ids,
        ids.duplicated(),
        "There is more than one row",
        "A wide table has one for each subject.",
    )
    given = (
        repeated if isinstance(repeated, Mapping) else {str(n): str(n) for n in as_list(repeated)}
    )
    if not given:
        raise ValueError("Name at least one thing that has a column for each wave.")
    found = {name: _columns_of(frame, name, source) for name, source in given.items()}
    taken = [column for columns in found.values() for column in columns.values()]
    if twice := [column for column in dict.fromkeys(taken) if taken.count(column) > 1]:
        raise ValueError(f"Two names claim {first_few(twice)}. Give each a pattern with *.")
    fixed = frame.drop(columns=taken)
    added = ["wave", *["visit_time"] * (times is not None), *found]
    if clashing := [name for name in added if name in fixed or added.count(name) > 1]:
        raise ValueError(
            f"There would be two columns named {first_few(clashing)}. Rename the table's own, "
            "with its wave's number if it has one."
        )
    for name in (name for name, source in given.items() if isinstance(source, str)):
        start = re.compile(re.escape(name) + "[_. ]", re.IGNORECASE)
        if alike := [column for column in fixed.columns if start.match(str(column))]:
            warn(f"{first_few(alike)} has no wave's number, so it is not read as {name!r}.")

    waves = sorted({wave for columns in found.values() for wave in columns})
    visits = pd.DataFrame({name: _stacked(frame, own, waves) for name, own in found.items()})
    attended = visits.notna().to_numpy().any(axis=1).reshape(len(waves), len(frame)).T
    is_kept = attended.copy()
    is_kept[:, 0] |= ~attended.any(axis=1)
    rows, at = np.nonzero(is_kept)
    when = {"wave": np.array(waves)}
    if times is not None:
        when["visit_time"] = as_times(times)
        if len(when["visit_time"]) != len(waves):
            raise ValueError(f"Give one time for each of the waves {first_few(waves, 20)}.")
    known = {name: np.where(attended[rows, at], each[at], np.nan) for name, each in when.items()}
    parts = [fixed.iloc[rows], pd.DataFrame(known), visits.iloc[at * len(frame) + rows]]
    return pd.concat([part.reset_index(drop=True) for part in parts], axis="columns")


def wave_columns(columns: Sequence[Hashable], source: str) -> list[tuple[float, Hashable]]:
    """Return the wave and the name of each column that a stem or a pattern finds."""
    before, star, after = map(re.escape, source.partition("*"))
    pattern = f"{before}([0-9]+){after}" if star else before + _SUFFIX
    matches = ((re.fullmatch(pattern, str(name), re.IGNORECASE), name) for name in columns)
    return [(float(match[1]), name) for match, name in matches if match]


def _columns_of(
    frame: pd.DataFrame, name: str, source: str | Sequence[Hashable]
) -> dict[float, Hashable]:
    if not isinstance(source, str):
        for column in source:
            Columns(frame).position(column)
        return dict(enumerate(source, 1))
    pairs = wave_columns(list(frame.columns), source)
    if not pairs:
        raise ValueError(
            f"No column is named for {source!r} and a wave, as {name}_1 would be; "
            f"the columns are {first_few(list(frame.columns), 30)}."
        )
    by_wave = dict(pairs)
    for wave, column in pairs:
        if by_wave[wave] != column:
            raise ValueError(f"{column!r} and {by_wave[wave]!r} are the same wave. Remove one.")
    return by_wave


def _stacked(
    frame: pd.DataFrame, columns: dict[float, Hashable], waves: Sequence[float]
) -> pd.Series[Any]:
    """Return one wave below another. Empty ones have no say in the type."""
    parts = [
        frame[columns[wave]].set_axis(frame.index + at * len(frame))
        for at, wave in enumerate(waves)
        if wave in columns and frame[columns[wave]].notna().any()
    ]
    stacked = pd.concat(parts) if parts else pd.Series(dtype=float)
    return stacked.reindex(range(len(waves) * len(frame)))
