"""The one summary table of all estimators."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from gdsurv._typing import Flags, Floats
from gdsurv.data._columns import as_number
from gdsurv.inference._display import Readable

_ARRAYS = ("estimate", "std_error", "lower", "upper", "is_tested")


@dataclass(frozen=True, eq=False)
class Estimates:
    """What a fit found, without its data. Arrays have one entry for each name."""

    names: tuple[str, ...]
    estimate: Floats
    std_error: Floats
    lower: Floats
    upper: Floats
    """The range that each parameter was allowed."""
    is_tested: Flags
    """Whether a p-value against zero means anything."""
    notes: tuple[str, ...]
    log_likelihood: float
    n_free: int
    n_subjects: float
    converged: bool
    shrinkage: float | None = None
    """The degrees of freedom that a penalty takes from `n_free`; None without one."""
    peaks: tuple[dict[str, float], ...] = ()
    """The search's lesser maxima, for a warm start. They are not saved."""

    @property
    def degrees_of_freedom(self) -> float:
        """What the AIC and the BIC count."""
        return self.n_free - (self.shrinkage or 0)

    @classmethod
    def joined(cls, parts: Mapping[str, Estimates], n_subjects: float) -> Estimates:
        """Join fits whose likelihoods multiply, with each one's key before its names."""
        estimate, error, lower, upper, is_tested = (
            np.concatenate([getattr(part, name) for part in parts.values()]) for name in _ARRAYS
        )
        shrinkages = [part.shrinkage for part in parts.values() if part.shrinkage is not None]
        return cls(
            tuple(prefix + name for prefix, part in parts.items() for name in part.names),
            estimate,
            error,
            lower,
            upper,
            is_tested,
            tuple(note for part in parts.values() for note in part.notes),
            sum(part.log_likelihood for part in parts.values()),
            sum(part.n_free for part in parts.values()),
            n_subjects,
            all(part.converged for part in parts.values()),
            sum(shrinkages) if shrinkages else None,
        )

    def in_order(self, names: tuple[str, ...]) -> Estimates:
        """Return the same entries in another order."""
        at = [self.names.index(name) for name in names]
        arrays = {name: getattr(self, name)[at] for name in _ARRAYS}
        return replace(self, names=names, notes=tuple(self.notes[i] for i in at), **arrays)

    def summary(self, level: float) -> pd.DataFrame:
        """Tabulate Wald intervals and p-values."""
        reach = normal_quantile(level) * self.std_error
        p_value = 2 * special.ndtr(-np.abs(self.estimate / self.std_error))
        return Readable(
            {
                "estimate": self.estimate,
                "std_error": self.std_error,
                "lower": np.maximum(self.estimate - reach, self.lower),
                "upper": np.minimum(self.estimate + reach, self.upper),
                "p_value": np.where(self.is_tested, p_value, np.nan),
                "note": self.notes,
            },
            index=pd.Index(self.names, name="parameter"),
        )


def normal_quantile(level: float) -> float:
    """Return how many standard errors a two-sided interval of this level reaches."""
    if not 0 < as_number(level, "level") < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not be {level!r}.")
    return float(special.ndtri((1 + level) / 2))
