"""Whose each row is."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from gdsurv._typing import Flags
from gdsurv.data._columns import Columns
from gdsurv.data._messages import name_subjects, refuse_rows


def read_ids(frame: pd.DataFrame, subject: Hashable) -> pd.Series[Any]:
    """Return the column of ids, none of them missing."""
    ids = Columns(frame)[subject]
    refuse_rows(ids.isna().to_numpy(), f"Column {subject!r} is missing", "Fill in each id.")
    return ids


def refuse_subjects(
    ids: pd.Series[Any], faulty: Flags | pd.Series[bool], fault: str, remedy: str
) -> None:
    """Raise if any row is flagged, naming its subject."""
    if faulty.any():
        concerned = np.asarray(ids[np.asarray(faulty)].unique())
        raise ValueError(f"{fault} for {name_subjects(concerned)}. {remedy}")
