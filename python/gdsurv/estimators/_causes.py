"""One cause of `CompetingRisks` with its estimator, and the forecast of several together."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from gdsurv._memory import FEWER_ROWS, check_fits
from gdsurv._typing import Floats, Integers, Table
from gdsurv.data._messages import first_few, refuse_rows
from gdsurv.data._outcomes import Outcomes, fields_of, read_cause_codes, read_codes, structured
from gdsurv.estimators._curves import Forecast, Kind, Timing
from gdsurv.estimators._first_exit._estimator import FirstExitSurvival
from gdsurv.estimators._joint import JointDiffusionSurvival
from gdsurv.estimators._latent import LatentDiffusionSurvival
from gdsurv.estimators._parametric import ParametricSurvival
from gdsurv.estimators._redraw import Exits

SurvivalOnly: TypeAlias = ParametricSurvival | LatentDiffusionSurvival | FirstExitSurvival
_MOST_CAUSES = 100


def last_step(estimator: Any) -> Any:
    """Return a pipeline's final estimator, and any other as it is."""
    return estimator[-1] if isinstance(estimator, Pipeline) else estimator


@dataclass(frozen=True)
class Cause:
    """Its name is its code, unless the user gave one."""

    name: Hashable
    code: int
    estimator: Any

    @property
    def last(self) -> SurvivalOnly:
        """The survival model."""
        last: SurvivalOnly = last_step(self.estimator)
        return last

    def ending_in(self, last: SurvivalOnly) -> Cause:
        """Return the same cause with another survival model."""
        if self.last is self.estimator:
            return replace(self, estimator=last)
        pipeline = copy.copy(self.estimator)
        pipeline.steps = [*pipeline.steps[:-1], (pipeline.steps[-1][0], last)]
        return replace(self, estimator=pipeline)

    def transform(self, X: Table) -> Table:
        """Return X as the survival model gets it."""
        has_steps = self.last is not self.estimator and len(self.estimator) > 1
        return self.estimator[:-1].transform(X) if has_steps else X

    def fit(self, X: Table, outcomes: Outcomes, subject: Any) -> None:
        """Fit to outcomes whose event is this cause."""
        names = (outcomes.event_name, outcomes.time_name)
        y = structured(outcomes.event, outcomes.time, outcomes.entry, names)
        if self.last is not self.estimator and len(self.estimator) > 1:
            head = self.estimator[:-1]
            X = head.fit_transform(X, y)
            self.estimator.steps[:-1] = head.steps
        more = {"subject": subject} if isinstance(self.last, ParametricSurvival) else {}
        self.last.fit(X, y, outcomes.weight, **more)


def first_exits(
    causes: Sequence[Cause], X: Table, entry: Floats, end: Floats, random: np.random.Generator
) -> Exits:
    """Draw each cause's exit, and keep the earliest."""
    code = np.zeros(len(entry), dtype=np.int64)
    for cause in causes:
        event, end = cause.last._lives(cause.transform(X), entry, end, random)
        code[event > 0] = cause.code
    return code, end


def read_causes(estimator: Any, causes: Any, y: Any) -> list[Cause]:
    """Give each cause an unfitted estimator."""
    by_cause = estimator if isinstance(estimator, Mapping) else None
    for each in [estimator] if by_cause is None else by_cause.values():
        _check_survival_only(last_step(each))
    if causes is None and by_cause is not None and any(isinstance(k, str) for k in by_cause):
        raise ValueError(
            f"estimator names the causes {first_few(list(by_cause))}, so give their codes in y "
            "too, as in causes={'death': 1, 'withdrawal': 2}."
        )
    if causes is None:
        causes = _codes_in(y) if by_cause is None else list(by_cause)
    codes = read_cause_codes(causes) or {}
    names = {code: code if name == str(code) else name for name, code in codes.items()}
    if by_cause is None:
        return [Cause(name, code, clone(estimator)) for code, name in names.items()]
    keys = [name if name in by_cause else code for code, name in names.items()]
    if set(keys) != set(by_cause):
        raise ValueError(
            f"estimator has the keys {first_few(list(by_cause))}, but the causes are "
            f"{first_few(list(names.values()))}. Give one estimator for each."
        )
    return [
        Cause(name, code, clone(by_cause[key]))
        for key, (code, name) in zip(keys, names.items(), strict=True)
    ]


def _check_survival_only(estimator: Any) -> None:
    if isinstance(estimator, JointDiffusionSurvival):
        raise ValueError(
            "CompetingRisks cannot take the joint model: its causes share one process, so they "
            "do not act independently. Use JointDiffusionSurvival(causes=...)."
        )
    if not isinstance(estimator, SurvivalOnly):
        raise ValueError(
            "CompetingRisks takes a ParametricSurvival, a LatentDiffusionSurvival, a "
            f"FirstExitSurvival or a Pipeline that ends in one, not {estimator!r}."
        )


def _codes_in(y: Any) -> list[int]:
    name = fields_of(y)[0]
    codes = read_codes(y[name], name)
    refuse_rows(
        (codes < 0) | (codes % 1 != 0),
        f"Column {name!r} is negative or not whole",
        "Code it 0 for censored and 1, 2, ... for the causes.",
    )
    found = np.unique(codes[codes > 0])
    if not 0 < len(found) <= _MOST_CAUSES:
        fault = "no events" if len(found) == 0 else f"more than the limit of {_MOST_CAUSES} causes"
        raise ValueError(f"Column {name!r} has {fault}. Check that it holds the cause of exit.")
    return [int(code) for code in found]


@dataclass(frozen=True, eq=False)
class CauseForecast(Forecast):
    """Its curves are those of an exit by any cause."""

    parts: tuple[Forecast, ...]

    def __len__(self) -> int:
        return len(self.parts[0])

    @property
    def n_causes(self) -> int:
        return len(self.parts)

    @property
    def timing(self) -> Timing:
        units, reaches, kinks, steps = zip(*(part.timing for part in self.parts), strict=True)
        return Timing(min(units), min(reaches), sum(kinks, ()), tuple(set(sum(steps, ()))))

    def rows(self, at: Integers) -> CauseForecast:
        return CauseForecast(tuple(part.rows(at) for part in self.parts))

    def curves(self, kind: Kind, times: Floats) -> Floats:
        check_fits(32.0 * len(self) * len(times), "The curves", FEWER_ROWS)
        total, join = (
            self.parts[0].curves(kind, times),
            np.multiply if kind == "survival" else np.add,
        )
        for part in self.parts[1:]:
            with np.errstate(over="ignore"):
                join(total, part.curves(kind, times), out=total)
        return total

    def between(self, starts: Floats, widths: Floats) -> Floats:
        return np.concatenate([part.between(starts, widths) for part in self.parts], axis=1)
