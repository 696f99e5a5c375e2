"""One replicate: simulate, fit, and keep whatever came of it."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

import gdsurv
from gdsurv.inference._blas import one_blas_thread
from gdsurv.studies._settings import Setting
from gdsurv.studies._sources import Source

WALD, PROFILE = "wald", "profile"
IN_SIMULATION = "While simulating: "


class Entry(NamedTuple):
    """One parameter of one fit, with one kind of interval."""

    parameter: str
    interval: str
    estimate: float = math.nan
    std_error: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    note: str = ""


@dataclass(frozen=True)
class Replicate:
    """A fit that raised has no entries; one that did not converge keeps them."""

    setting: Setting
    number: int
    failure: str = ""
    log_likelihood: float = math.nan
    entries: tuple[Entry, ...] = ()
    warnings: tuple[str, ...] = ()
    release: str = field(default_factory=lambda: gdsurv.__version__)
    """Of the gdsurv that ran it."""

    @property
    def key(self) -> tuple[str, int]:
        """Which replicate of the study this is."""
        return self.setting.key, self.number

    def agrees_with(self, other: Replicate) -> bool:
        """Say whether two runs are the same, but for another processor's rounding."""
        ours, theirs = ([(e.lower, e.upper) for e in each.entries] for each in (self, other))
        return (
            self.failure == other.failure
            and [entry[:2] for entry in self.entries] == [entry[:2] for entry in other.entries]
            and np.allclose(self.log_likelihood, other.log_likelihood, 1e-9, 1e-6, equal_nan=True)
            and np.allclose(ours, theirs, 1e-3, 0, equal_nan=True)
        )


@dataclass(frozen=True)
class Experiment:
    """All that decides a replicate, other than its setting and its number."""

    source: Source
    profile: tuple[str, ...]
    level: float
    seed: int

    def run(self, task: tuple[Setting, int]) -> Replicate:
        """Run one replicate. Its errors and warnings become part of the result."""
        # With one BLAS thread, rounding is the same here as in a worker.
        with warnings.catch_warnings(record=True) as caught, one_blas_thread():
            warnings.simplefilter("always")
            replicate = self._attempt(*task)
        return replace(replicate, warnings=tuple(dict.fromkeys(str(w.message) for w in caught)))

    def _attempt(self, setting: Setting, number: int) -> Replicate:
        stage = IN_SIMULATION
        try:
            estimator, data = self.source.draw(setting, setting.seed(self.seed, number))
            stage = ""
            estimator.fit(*data)
            table = estimator.summary(level=self.level)
        except Exception as error:
            return Replicate(setting, number, stage + _reason(error))
        figures = table[["estimate", "std_error", "lower", "upper"]].to_numpy(float).tolist()
        entries = []
        for name, (estimate, spread, lower, upper), note in zip(
            table.index, figures, table["note"], strict=True
        ):
            entries.append(Entry(str(name), WALD, estimate, spread, lower, upper, str(note)))
            if name in self.profile and note != "fixed" and estimator.converged_:
                entries.append(self._profiled(estimator, entries[-1]))
        failure = "" if estimator.converged_ else "did not converge"
        return Replicate(setting, number, failure, float(estimator.log_likelihood_), tuple(entries))

    def _profiled(self, estimator: Any, wald: Entry) -> Entry:
        entry = Entry(wald.parameter, PROFILE, wald.estimate, wald.std_error, note=wald.note)
        try:
            lower, upper = estimator.profile(wald.parameter, level=self.level).interval
        except Exception as error:
            return entry._replace(note=_reason(error))
        return entry._replace(lower=float(lower), upper=float(upper))


def _reason(error: Exception) -> str:
    if isinstance(error, MemoryError):
        # That is the machine's state, and no property of the replicate.
        raise error
    return f"{type(error).__name__}: {error}"
