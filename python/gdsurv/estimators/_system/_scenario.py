"""What-if changes to a cohort's future: its covariates, its drift and the process itself."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gdsurv._typing import Floats, Integers
from gdsurv.data._columns import as_array, as_number, as_series
from gdsurv.data._covariates import Encoder
from gdsurv.data._messages import first_few
from gdsurv.estimators._system._fitted import FittedSystem
from gdsurv.estimators._system._requests import Requests
from gdsurv.estimators._system._structure import PROCESS, Structure


def changed_covariates(
    present: Floats,
    changes: Any,
    encoder: Encoder,
    acting: Integers,
    rows: Integers,
    n_rows: int,
) -> Floats:
    """Replace `acting` columns by one value, or by those on the given `rows` of a column."""
    if changes is None:
        return present
    if not isinstance(changes, Mapping):
        raise ValueError(f"covariates must map columns to their new values, not be {changes!r}.")
    places = {f: np.flatnonzero(np.isin(encoder.names, f.names)) for f in encoder.features}
    choices = {
        feature.column: feature for feature, at in places.items() if np.isin(at, acting).any()
    }
    if unknown := [name for name in changes if name not in choices]:
        raise ValueError(
            f"covariates names {first_few(unknown)}, which has no effect here. "
            f"Those that have: {first_few(list(choices), 30) or 'none'}."
        )
    result = present.copy()
    for name, value in changes.items():
        is_shared = np.isscalar(value)
        column = pd.Series([value]) if is_shared else as_series(value, str(name))
        if not is_shared and len(column) != n_rows:
            raise ValueError(f"covariates[{name!r}] must be one value, or one for each row of X.")
        result[:, places[choices[name]]] = choices[name].encode(column)[0 if is_shared else rows]
    return result


def added_drift(drift: Any, structure: Structure) -> Floats:
    """Read what is added to a0, in the user's units."""
    if not isinstance(drift, Mapping):
        return as_array(0 if drift is None else drift, "drift", (structure.k,))
    if unknown := [name for name in drift if name not in structure.variables]:
        raise ValueError(
            f"drift names {first_few(unknown)}. Choose from {first_few(structure.variables, 30)}."
        )
    return np.array(
        [as_number(drift.get(name, 0), f"drift[{name!r}]") for name in structure.variables]
    )


def changed_process(fitted: FittedSystem, params: Any) -> FittedSystem:
    """Replace some of a0, a1 and b, or of their trends."""
    if params is None:
        return fitted
    units, structure = fitted.units, fitted.units.structure
    with np.errstate(all="ignore"):
        user = units.to_user(fitted.working)[0]
        for name, value in Requests(structure).values(params, "params").items():
            at = structure.names.index(name)
            if not structure.members(*PROCESS)[at]:
                raise ValueError(f"params names {name!r}, but only a0, a1 and b can be changed.")
            user[at] = as_number(value, f"params[{name!r}]")
        working = units.to_working(user)
    return replace(fitted, working=fitted.working | {family: working[family] for family in PROCESS})
