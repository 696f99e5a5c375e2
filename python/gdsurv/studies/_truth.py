"""The simulated model's values, under the names and conventions of the estimator's summary.

A parameter that means something else in the fit than in the model gets no true value.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._columns import as_list
from gdsurv.data._outcomes import read_cause_codes
from gdsurv.estimators._first_exit._estimator import FirstExitSurvival
from gdsurv.estimators._joint import JointDiffusionSurvival
from gdsurv.estimators._latent import LatentDiffusionSurvival
from gdsurv.estimators._monitored._estimator import MonitoredDiffusionSurvival
from gdsurv.estimators._parametric import ParametricSurvival
from gdsurv.models._diffusion import DiffusionModel
from gdsurv.models._dynamics import HAZARD
from gdsurv.models._effects import Covariates
from gdsurv.models._first_exit._model import FirstExitModel
from gdsurv.models._laws._catalogue import law_name
from gdsurv.models._monitored._model import MonitoredDiffusionModel
from gdsurv.models._parametric import ParametricModel
from gdsurv.studies._factors import lower_triangular
from gdsurv.studies._latent_truth import as_reported
from gdsurv.studies._monitored_truth import monitored_values

Values = dict[str, float]
_PARAMETERS = ("a0", "a1", "b", *HAZARD, "m0", "gamma0")


@dataclass(frozen=True)
class Simulated:
    """A model, and the arguments of one call of its `simulate`."""

    model: Any
    n: int
    arguments: Mapping[str, Any]

    def effects(self, causes: Sequence[str] = (), k: int = 1) -> dict[str, Floats]:
        """Return each covariate's effects: on each cause's hazard, then on a0, then on m0."""
        given = (self.arguments.get(name) for name in ("coef", "drift_coef", "start_coef"))
        read = Covariates.read(self.arguments.get("covariates"), self.n, causes, k, *given)
        return dict(zip(read.columns, read.effects, strict=True))

    def starts_at(self, origin: Any) -> bool:
        """Say whether m0 and gamma0 describe this origin: a time, or "entry"."""
        own, entry = self.arguments.get("origin", 0.0), self.arguments.get("entry")
        entry = 0.0 if entry is None else entry
        first, second = (entry if isinstance(each, str) else each for each in (own, origin))
        return bool(np.all(np.asarray(first) == np.asarray(second)))


def true_values(
    simulated: Simulated, estimator: Any, names: Collection[str], held: Mapping[str, float]
) -> Values:
    """Return those that are known, given a fit's `names` and the values that it `held`."""
    for model_type, estimator_type, rule in _RULES:
        if isinstance(simulated.model, model_type) and isinstance(estimator, estimator_type):
            values = rule(simulated, estimator, names, held)
            known = (name for name in names if np.isfinite(values.get(name, np.nan)))
            return {name: float(values[name]) for name in known}
    return {}


def _on_hazard(effects: Mapping[str, Floats], names: Collection[str], prefix: str = "") -> Values:
    # A covariate that is named like a parameter is listed as coef[name].
    return {
        prefix + (f"coef[{name}]" if f"{prefix}coef[{name}]" in names else name): row[0]
        for name, row in effects.items()
    }


def _law(simulated: Simulated, estimator: Any, names: Collection[str], _: Any) -> Values:
    model, params = simulated.model, simulated.model.params
    law = law_name(estimator.law) if isinstance(estimator.law, str) else estimator.law
    breaks = None if estimator.breaks is None else tuple(np.ravel(estimator.breaks))
    if (law, breaks) != (model.law, model.breaks):
        return {}
    if law == "makeham_beard" and params["epsilon"] * params["rho"] > 1:
        # A fit may report either of the two sets of parameters that give this hazard.
        params = {}
    return _on_hazard(simulated.effects(), names) | dict(params)


def _first_exit(simulated: Simulated, *_: Any) -> Values:
    params = simulated.model.params
    if any(map(callable, params.values())):
        return {}
    # A fit measures health in units of sigma.
    sigma, b = params["sigma"], params["b"]
    return {"c": params["c"] / sigma, "ell": params["ell"] / sigma ** (1 / b), "b": b}


def _latent(
    simulated: Simulated, estimator: Any, names: Collection[str], held: Mapping[str, float]
) -> Values:
    values = {name: getattr(simulated.model, name) for name in _PARAMETERS}
    if not all(isinstance(value, float) for value in values.values()):
        return {}
    effects = simulated.effects()
    if any(row[1:].any() for row in effects.values()) or not simulated.starts_at(0.0):
        return {}
    return _on_hazard(effects, names) | as_reported(values, estimator, held, bool(effects))


def _joint(simulated: Simulated, estimator: Any, names: Collection[str], _: Any) -> Values:
    model, given = simulated.model, simulated.arguments
    k, causes = np.size(model.m0), list(model.causes or ())
    measured = list(map(str, as_list(given.get("markers")))) or [f"y{i + 1}" for i in range(k)]
    markers = list(map(str, as_list(estimator.markers))) or measured
    indirect = (given.get("loading"), estimator.loading, estimator.factors)
    if (
        sorted(markers) != sorted(measured)
        or len(markers) != k
        or estimator.hidden
        or any(each is not None for each in indirect)
        or np.any(given.get("offset", 0.0))
        or np.any(np.all(np.atleast_2d(given.get("missing", 0.0)) == 1, axis=0))
    ):
        return {}
    order = [measured.index(marker) for marker in markers]
    effects, n_hazards = simulated.effects(causes, k), len(causes) or 1
    values: Values = {}

    def add(name: str, value: Any, rank: int, first: Sequence[str] = ()) -> None:
        if callable(value):
            return
        array = np.broadcast_to(np.squeeze(value), (k,) * rank)[np.ix_(*[order] * rank)]
        if name == "b":
            array = lower_triangular(array)
        for at in np.ndindex(array.shape):
            labels = [*first, *(markers[i] for i in at if k > 1)]
            values[f"{name}[{','.join(labels)}]" if labels else name] = float(array[at])

    def fitted(argument: str, columns: slice) -> dict[str, Floats] | None:
        """Return the effects of one kind, unless the fit leaves one out."""
        used, own = as_list(getattr(estimator, argument)), effects.items()
        if any(row[columns].any() for name, row in own if name not in used):
            return None
        return {name: row[columns] for name, row in own if name in used}

    add("a1", model.a1, 2)
    add("b", model.b, 2)
    add("noise_variance", given.get("noise_variance", 0.0), 1)
    if (drift := fitted("drift_covariates", slice(n_hazards, n_hazards + k))) is not None:
        add("a0", model.a0, 1)
        for name, row in drift.items():
            add("drift_coef", row, 1, [name])
    start = fitted("start_covariates", slice(n_hazards + k, None))
    if start is not None and simulated.starts_at(estimator.origin):
        add("m0", model.m0, 1)
        add("gamma0", model.gamma0, 2)
        for name, row in start.items():
            add("start_coef", row, 1, [name])
    hazards = list(model.causes.values()) if causes else [vars(model)]
    codes = {f"{name}:": code for name, code in (read_cause_codes(estimator.causes) or {}).items()}
    for prefix, code in (codes or {"": 1}).items():
        if code <= n_hazards and (own := fitted("covariates", slice(code - 1, code))) is not None:
            values.update(_on_hazard(own, names, prefix=prefix))
            for rank, name in enumerate(HAZARD):
                add(prefix + name, hazards[code - 1][name], rank)
    return values


def _monitored(simulated: Simulated, estimator: Any, _: Any, held: Mapping[str, float]) -> Values:
    return monitored_values(simulated.model, estimator, held)


_RULES: tuple[tuple[type, type, Callable[..., Values]], ...] = (
    (DiffusionModel, JointDiffusionSurvival, _joint),
    (DiffusionModel, LatentDiffusionSurvival, _latent),
    (MonitoredDiffusionModel, MonitoredDiffusionSurvival, _monitored),
    (ParametricModel, ParametricSurvival, _law),
    (FirstExitModel, FirstExitSurvival, _first_exit),
)
