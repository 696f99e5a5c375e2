"""Cohorts with a row per subject and a column per wave."""

from __future__ import annotations

import itertools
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

_SUFFIX = r"[_. ]?(?P<word>wave|visit|year|month|[wvtym])?[_ ]?(?P<wave>[0-9]+(?:\.[0-9]+)?)"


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
    found = _columns_by_wave(frame, given)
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
        _refuse_turn_of_century(found)
    known = {name: np.where(attended[rows, at], each[at], np.nan) for name, each in when.items()}
    parts = [fixed.iloc[rows], pd.DataFrame(known), visits.iloc[at * len(frame) + rows]]
    return pd.concat([part.reset_index(drop=True) for part in parts], axis="columns")


def _matches(columns: Sequence[Hashable], source: str) -> dict[Hashable, re.Match[str]]:
    before, star, after = map(re.escape, source.partition("*"))
    pattern = f"{before}(?P<word>)(?P<wave>[0-9]+){after}" if star else before + _SUFFIX
    matches = {name: re.fullmatch(pattern, str(name), re.IGNORECASE) for name in columns}
    return {name: match for name, match in matches.items() if match}


def has_waves(columns: Sequence[Hashable], source: str) -> bool:
    """Tell whether a stem or a pattern finds any of these columns."""
    return bool(_matches(columns, source))


def _columns_by_wave(
    frame: pd.DataFrame, given: Mapping[str, str | Sequence[Hashable]]
) -> dict[str, dict[float, Hashable]]:
    """Find the numbered columns. Those that are listed are of the same waves, in order."""
    found = {name: _numbered(frame, name, it) for name, it in given.items() if isinstance(it, str)}
    waves: Sequence[float] = sorted({wave for columns in found.values() for wave in columns})
    for name, listed in given.items():
        if name not in found:
            for column in listed:
                Columns(frame).position(column)
            waves = waves or range(1, len(listed) + 1)
            if len(listed) != len(waves):
                raise ValueError(
                    f"{name!r} has {len(listed)} columns for the waves {first_few(waves, 20)}. "
                    "List one for each, adding an empty column where it was not measured."
                )
            found[name] = dict(zip(waves, listed, strict=True))
    return {name: found[name] for name in given}


def _numbered(frame: pd.DataFrame, name: str, source: str) -> dict[float, Hashable]:
    matches = _matches(list(frame.columns), source)
    if not matches:
        raise ValueError(
            f"No column is named for {source!r} and a wave, as {name}_1 would be; "
            f"the columns are {first_few(list(frame.columns), 30)}."
        )
    # Wave 0 is the start in any unit.
    units = {
        (it["word"] or " ")[0].lower(): own for own, it in matches.items() if float(it["wave"])
    }
    if len(units) > 1 and units.keys() & {"y", "m"}:
        raise ValueError(
            f"{first_few(list(units.values()))} number their waves in different units. "
            "Rename them, in one unit."
        )
    by_wave: dict[float, Hashable] = {}
    for column, match in matches.items():
        if (other := by_wave.setdefault(float(match["wave"]), column)) != column:
            raise ValueError(f"{other!r} and {column!r} are the same wave. Remove one.")
    return by_wave


def _refuse_turn_of_century(found: Mapping[str, Mapping[float, Hashable]]) -> None:
    """Refuse bmi98 before bmi00, which the waves' numbers would put in the wrong order."""
    for columns in found.values():
        for (wave, column), (later, other) in itertools.pairwise(columns.items()):
            if later + 50 < wave < 100 and re.search(r"(?<!\d)[01]\d(?!\d)", str(other)):
                raise ValueError(
                    f"{column!r} comes before {other!r}, but has the higher number. "
                    "If these are years, write all four digits."
                )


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
