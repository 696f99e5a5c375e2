"""The covariates given to a model, and their effects on the hazard, the drift and the start."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gdsurv._typing import Floats, Integers
from gdsurv.data._columns import Columns, as_array, as_numbers
from gdsurv.data._covariates import Feature
from gdsurv.data._messages import first_few, refuse_rows
from gdsurv.models._coefficient import Coefficient
from gdsurv.models._past import Past


def read_effects(
    names: Sequence[str], causes: Sequence[str], k: int, coef: Any, drift_coef: Any, start_coef: Any
) -> Floats:
    """Return the kernels' effects, of shape (covariates, causes + 2 k)."""
    given = {"coef": coef, "drift_coef": drift_coef, "start_coef": start_coef}
    if bool(names) != any(value is not None for value in given.values()):
        raise ValueError("Give covariates and coef together: the values and their effects.")
    used: set[str] = set()

    def read(values: Any, argument: str, width: int) -> Floats:
        if values is None:
            return np.zeros((len(names), width))
        if not hasattr(values, "keys"):
            used.update(names)
            return as_array(values, argument, (len(names), width))
        if not set(values.keys()) <= set(names):
            raise ValueError(f"{argument} must name exactly the covariates {first_few(names)}.")
        used.update(values.keys())
        return np.array([as_array(values.get(n, 0), f"{argument}[{n!r}]", (width,)) for n in names])

    if causes and hasattr(coef, "keys") and set(map(str, coef.keys())) <= set(causes):
        by_name = {str(cause): coef[cause] for cause in coef.keys()}  # noqa: SIM118
        on_hazard = [read(by_name.get(cause), f"coef[{cause!r}]", 1) for cause in causes]
    elif causes and not hasattr(coef, "keys") and np.ndim(coef) == 2:
        on_hazard = [
            read(row, "coef", 1) for row in as_array(coef, "coef", (len(causes), len(names)))
        ]
    else:
        on_hazard = [read(coef, "coef", 1)] * max(len(causes), 1)
    on_process = [read(given[name], name, k) for name in ("drift_coef", "start_coef")]
    if unused := [name for name in names if name not in used]:
        raise ValueError(
            f"coef, drift_coef and start_coef must name exactly the covariates between them, "
            f"but leave out {first_few(unused)}."
        )
    return np.hstack([*on_hazard, *on_process])


def act(covariates: Floats, effects: Floats, k: int) -> tuple[Floats, Floats]:
    """Return the kernels' exposure, (n, causes + k), and what is added to m0, (n, k)."""
    # Not a matrix product, whose rounding can depend on a row's position.
    linear = np.zeros((len(covariates), effects.shape[1]))
    for column, effect in zip(covariates.T, effects, strict=True):
        linear += column[:, None] * effect
    log_risk = linear[:, : -2 * k]
    np.exp(np.minimum(log_risk, 300.0), out=log_risk)
    return linear[:, :-k], linear[:, -k:]


@dataclass(frozen=True, eq=False)
class Covariates:
    """Simulated people's covariates, each a matrix (n, 1 or visits) or a function."""

    columns: dict[str, Floats | Coefficient]
    effects: Floats

    @classmethod
    def read(
        cls, covariates: Any, n: int, causes: Sequence[str], k: int, *effects: Any
    ) -> Covariates:
        """Validate `covariates`, and their `coef`, `drift_coef` and `start_coef`."""
        if covariates is None:
            covariates = {}
        elif not isinstance(covariates, Mapping) and len(np.shape(covariates)) == 1:
            covariates = {getattr(covariates, "name", None) or "x0": covariates}
        elif not isinstance(covariates, Mapping):
            table = Columns(covariates)
            covariates = {name: table[name] for name in table.names}
        labels = [Feature.numeric(name).label for name in covariates]
        columns = {
            label: _read_column(values, label, n)
            for label, values in zip(labels, covariates.values(), strict=True)
        }
        return cls(columns, read_effects(labels, causes, k, *effects))

    @property
    def changing(self) -> list[str]:
        """The names of those that change at visits."""
        return [
            name
            for name, column in self.columns.items()
            if isinstance(column, Coefficient) or column.shape[1] > 1
        ]

    @property
    def has_functions(self) -> bool:
        """Whether any is worked out at each visit."""
        return any(isinstance(column, Coefficient) for column in self.columns.values())

    def at(self, person: Integers, visit: Integers, time: Floats, past: Past | None) -> Floats:
        """Return the values that hold from visits on, of shape (rows, covariates)."""
        values = np.empty((len(person), len(self.columns)))
        for j, (name, column) in enumerate(self.columns.items()):
            if isinstance(column, Coefficient):
                values[:, j] = column.at(time, past)
            elif column.shape[1] == 1:
                values[:, j] = column[person, 0]
            elif visit.max(initial=0) < column.shape[1]:
                values[:, j] = column[person, visit]
            else:
                raise ValueError(
                    f"Covariate {name!r} has values for {column.shape[1]} visits, but some people "
                    "make more. Give it a column for every planned visit."
                )
        return values

    def exposure(self, values: Floats, k: int) -> tuple[Floats, Floats]:
        """Return `act` of some values, and refuse risks that are out of range."""
        exposure, shift = act(values, self.effects, k)
        risk = exposure[:, :-k]
        extreme = ((risk >= np.exp(300.0)) | (risk < np.exp(-300.0))).any(axis=1)
        refuse_rows(extreme, "exp(coef'x) is out of range", "Centre the covariates.")
        return exposure, shift


def _read_column(values: Any, label: str, n: int) -> Floats | Coefficient:
    if callable(values):
        return Coefficient.read(values, f"covariate {label!r}", ())
    if np.ndim(values) == 0:
        return np.broadcast_to(as_array(values, f"Covariate {label!r}", ()), (n, 1))
    shape = np.shape(values)
    if len(shape) > 2 or shape[0] != n or 0 in shape:
        raise ValueError(
            f"Covariate {label!r} has shape {shape}, but n calls for {(n,)} or ({n}, visits)."
        )
    flat = values if len(shape) == 1 else np.asarray(values).ravel()
    return as_numbers(flat, f"Column {label!r}").reshape(n, -1)
