"""Where a study's data comes from: a model's cohorts, or the user's own function."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from gdsurv.data._life_tables._table import LifeTable
from gdsurv.data._messages import first_few
from gdsurv.data._outcomes import structured
from gdsurv.estimators._joint import JointDiffusionSurvival
from gdsurv.estimators._life_table._estimator import LifeTableCurve
from gdsurv.estimators._monitored._estimator import MonitoredDiffusionSurvival
from gdsurv.models._fokker_planck._model import FokkerPlanckModel
from gdsurv.studies._settings import Setting

_TAKE_VISITS = (JointDiffusionSurvival, MonitoredDiffusionSurvival)
_OURS = ("n", "random_state")


@dataclass(frozen=True)
class Source:
    """The user's `model` and `simulate`, and the estimator that the data is for."""

    model: Any
    simulate: Any
    estimator: Any

    def __post_init__(self) -> None:
        if isinstance(self.model, type) or not (self.is_model or callable(self.model)):
            raise ValueError(
                "model must be a model, such as DiffusionModel(...) or a fit's model_, or a "
                f"function (n, random_state) that returns (X, y); not {self.model!r}."
            )
        if isinstance(self.estimator, type) or not all(
            hasattr(self.estimator, name) for name in ("get_params", "fit", "summary", "profile")
        ):
            raise ValueError(
                "estimator must be one of gdsurv's, such as ParametricSurvival(), not "
                f"{self.estimator!r}."
            )
        if self.is_model and isinstance(self.estimator, LifeTableCurve):
            raise ValueError(
                "A model simulates people, not a life table. In its place give a function "
                "(n, random_state) that returns a LifeTable, and truth."
            )

    @property
    def is_model(self) -> bool:
        """False for a function."""
        return hasattr(self.model, "simulate")

    def arguments(self, setting: Setting, random: np.random.Generator) -> dict[str, Any]:
        """Return what the simulation takes, apart from its size and its seed."""
        given = self.simulate
        if callable(given):
            check_call(given, "simulate", "n and random_state", setting.n, random)
            given = given(setting.n, random)
        if not isinstance(given, Mapping):
            raise ValueError(
                "simulate must be a mapping of arguments, or a function (n, random_state) that "
                f"returns one, but gives a {type(given).__name__}."
            )
        if twice := [name for name in given if name in setting.varied]:
            raise ValueError(f"simulate and grid both give {first_few(twice)}. Keep one.")
        arguments = {**given, **setting.varied}
        if ours := [name for name in _OURS if name in arguments]:
            raise ValueError(
                f"The study sets {first_few(ours)} itself, by its sizes and random_state."
            )
        return arguments

    def check_names(self, arguments: Mapping[str, Any]) -> None:
        """Refuse arguments that the simulation does not take."""
        given = "n, random_state and the names in simulate and grid"
        if self.is_model:
            check_call(self.model.simulate, "The model's simulate", given, 0, **arguments)
        else:
            check_call(self.model, "The function", given, 0, 0, **arguments)

    def draw(self, setting: Setting, seed: int) -> tuple[Any, tuple[Any, ...]]:
        """Return an unfitted estimator, and the arguments of its `fit`."""
        random, estimator = np.random.default_rng(seed), clone(self.estimator)
        arguments = self.arguments(setting, random)
        if not self.is_model:
            data = _fit_arguments(self.model(setting.n, random, **arguments))
            _refuse_unused(random, seed)
            return estimator, data
        cohort = self.model.simulate(setting.n, random_state=seed, **arguments)
        if not isinstance(estimator, _TAKE_VISITS):
            has_covariates = arguments.get("covariates") is not None
            return estimator, (_covariates(cohort.to_frame()) if has_covariates else None, cohort.y)
        frame = cohort.to_frame()
        if "visit_time" not in frame:
            raise ValueError(
                f"{type(estimator).__name__} needs measurements, but the cohort has none. Give the "
                "model visits, as in simulate={'visits': 1}."
            )
        self._name_readings(estimator, list(frame.loc[:, "visit_time":"time"])[1:-1])
        entry = frame["entry"].to_numpy() if "entry" in frame else None
        y = structured(frame["event"].to_numpy(), frame["time"].to_numpy(), entry)
        return estimator, (frame, y)

    def _name_readings(self, estimator: Any, columns: list[str]) -> None:
        """Give an estimator that names no columns all those of its kind."""
        # Only a Fokker-Planck cohort can have both kinds.
        has_both = isinstance(self.model, FokkerPlanckModel) and len(columns) > 1
        if isinstance(estimator, JointDiffusionSurvival) and estimator.markers is None:
            estimator.markers = columns[:1] if has_both else columns
        if isinstance(estimator, MonitoredDiffusionSurvival) and estimator.signals is None:
            estimator.signals = columns[1:] if has_both else columns


def check_call(
    function: Callable[..., Any], name: str, given: str, /, *values: Any, **named: Any
) -> None:
    """Refuse a user's function that does not take what it will be `given`."""
    signature = inspect.signature(function)
    try:
        signature.bind(*values, **named)
    except TypeError as error:
        raise ValueError(
            f"{name} takes {', '.join(signature.parameters) or 'nothing'}, and cannot be called "
            f"with {given}: {error}."
        ) from None


def _refuse_unused(random: np.random.Generator, seed: int) -> None:
    """Catch a forgotten seed: a model's `simulate` would use its default one every time."""
    fresh = np.random.default_rng(seed)
    # Spawning from a generator changes nothing but its next child.
    if random.random() == fresh.random() and _child(random) == _child(fresh):
        raise ValueError(
            "The function drew nothing from the generator that it was given, so its replicates "
            "would be all alike or could not be repeated. Take every random number from that, "
            "as in model.simulate(n, random_state=random_state)."
        )


def _child(random: np.random.Generator) -> float:
    return random.spawn(1)[0].random()


def _covariates(frame: pd.DataFrame) -> pd.DataFrame | None:
    """Return a row for each person, of the columns that follow the outcome."""
    names = [name for name in frame.loc[:, "event":] if name not in ("event", "entry")]
    people = frame[["id", *names]].drop_duplicates()
    if people["id"].duplicated().any():
        raise ValueError("Covariates that change at visits need JointDiffusionSurvival.")
    return people[names] if names else None


def _fit_arguments(data: Any) -> tuple[Any, ...]:
    if isinstance(data, LifeTable | pd.DataFrame):
        return (data,)
    if not isinstance(data, tuple) or len(data) not in (2, 3):
        raise ValueError(
            "The function must return (X, y), (X, y, sample_weight) or a LifeTable, not a "
            f"{type(data).__name__}."
        )
    return data
