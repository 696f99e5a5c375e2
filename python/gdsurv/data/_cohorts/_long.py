"""Cohorts whose visits are already rows: in one table, or beside a table of outcomes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gdsurv._typing import Table
from gdsurv._warnings import about
from gdsurv.data._cohorts._ids import read_ids, refuse_subjects
from gdsurv.data._columns import Columns, as_frame, as_list


def from_long(
    table: Table, constant: Hashable | Sequence[Hashable], *, subject: Hashable = "id"
) -> pd.DataFrame:
    """Repeat on all of a subject's rows what a long table records on only some of them.

    A long table that already repeats its outcomes needs no helper.

    Parameters
    ----------
    table : frame
        One row per visit.
    constant : str or sequence of str
        Columns with one value for each subject, such as the exit time, the event and sex.
    subject : str
        The column of ids.

    Returns
    -------
    pandas.DataFrame
        The same rows in the same order.
    """
    frame = as_frame(table)
    ids = read_ids(frame, subject)
    for name in as_list(constant):
        groups = Columns(frame)[name].groupby(pd.factorize(ids)[0])
        refuse_subjects(
            ids,
            groups.transform("nunique") > 1,
            f"Column {name!r} differs between the rows",
            "It must have one value for each subject, and otherwise be empty.",
        )
        frame[name] = groups.transform("first").infer_objects().array
    return frame


def from_tables(visits: Table, outcomes: Table, *, subject: Hashable = "id") -> pd.DataFrame:
    """Join a table of visits to a table with one row per subject.

    Visits with no outcome are refused. A subject with no visit keeps a row in which the visits'
    columns are missing; to fit those, give `outcome` each subject's entry time.

    Parameters
    ----------
    visits : frame
        One row per visit.
    outcomes : frame
        One row per subject: the exit time, the event, and any entry time and fixed covariates.
    subject : str
        The column of ids in both. The number 7 matches the text "7", but not "007".

    Returns
    -------
    pandas.DataFrame
        The visits in their order, then any subjects without one. A column that both tables have,
        with different values, becomes two: ``age_visit`` and ``age_outcome``.
    """
    left, right = as_frame(visits), as_frame(outcomes)
    with about("In the visits"):
        visitors = read_ids(left, subject)
    with about("In the outcomes"):
        everyone = read_ids(right, subject)
    if pd.api.types.infer_dtype(visitors) != pd.api.types.infer_dtype(everyone):
        visitors, everyone = _as_text(visitors), _as_text(everyone)
    refuse_subjects(
        everyone,
        everyone.duplicated(),
        "The outcomes have more than one row",
        "Keep one row for each subject, and check that the two tables are not swapped.",
    )
    owners = pd.Index(everyone).get_indexer(pd.Index(visitors))
    refuse_subjects(
        visitors,
        owners < 0,
        "There are visits but no outcome",
        "Add their outcomes or remove their visits, and check that both tables write ids alike "
        "(007 is not 7).",
    )
    unseen = np.setdiff1d(np.arange(len(right)), owners)
    right = right.iloc[np.append(owners, unseen)].reset_index(drop=True)
    left = left.reset_index(drop=True)
    shared = [name for name in left.columns if name in right.columns]
    differing = [n for n in shared if n != subject and _differ(left[n], right[n].iloc[: len(left)])]
    left = left.drop(columns=[name for name in shared if name not in differing])
    ids, right = right[subject], right.drop(columns=[subject])
    joined = pd.concat(
        [
            ids,
            left.rename(columns={name: f"{name}_visit" for name in differing}),
            right.rename(columns={name: f"{name}_outcome" for name in differing}),
        ],
        axis="columns",
    )
    return joined.reset_index(drop=True)


def _as_text(ids: pd.Series[Any]) -> pd.Series[str]:
    text = ids.astype(str)
    return text.str.removesuffix(".0") if ids.dtype.kind == "f" else text


def _differ(first: pd.Series[Any], second: pd.Series[Any]) -> bool:
    known = first.notna().to_numpy()
    if not np.array_equal(known, second.notna()):
        return True
    return bool((first.to_numpy(dtype=object)[known] != second.to_numpy(dtype=object)[known]).any())
