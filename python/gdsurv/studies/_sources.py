"""Where a study's data comes from: a model's cohorts, or the user's own function."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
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
from gdsurv.studies._settings import Setting

_TAKE_VISITS = (JointDiffusionSurvival,)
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
        given = self.simulate(setting.n, random) if callable(self.simulate) else self.simulate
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
        signature = inspect.signature(self.model.simulate if self.is_model else self.model)
        try:
            signature.bind(*[0] * (1 if self.is_model else 2), **arguments)
        except TypeError as error:
            taker = "The model's simulate" if self.is_model else "The function"
            raise ValueError(
                f"{taker} takes {', '.join(signature.parameters) or 'nothing'}, and cannot be "
                f"called with n, random_state and the names in simulate and grid: {error}."
            ) from None

    def draw(self, setting: Setting, seed: int) -> tuple[Any, tuple[Any, ...]]:
        """Return an unfitted estimator, and the arguments of its `fit`."""
        random, estimator = np.random.default_rng(seed), clone(self.estimator)
        arguments = self.arguments(setting, random)
        if not self.is_model:
            return estimator, _fit_arguments(self.model(setting.n, random, **arguments))
        cohort = self.model.simulate(setting.n, random_state=seed, **arguments)
        if not isinstance(estimator, _TAKE_VISITS):
            has_covariates = arguments.get("covariates") is not None
            return estimator, (_covariates(cohort.to_frame()) if has_covariates else None, cohort.y)
        frame = cohort.to_frame()
        if "visit_time" not in frame:
            raise ValueError(
                f"{type(estimator).__name__} needs measurements, but the cohort has none. Give a "
                "DiffusionModel visits, as in simulate={'visits': 1}."
            )
        if isinstance(estimator, JointDiffusionSurvival) and estimator.markers is None:
            estimator.markers = list(frame.loc[:, "visit_time":"time"])[1:-1]
        entry = frame["entry"].to_numpy() if "entry" in frame else None
        y = structured(frame["event"].to_numpy(), frame["time"].to_numpy(), entry)
        return estimator, (frame, y)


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
