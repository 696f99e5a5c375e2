"""Bias, spread and coverage, with the Monte Carlo errors of Morris, White and Crowther (2019)."""

import math
from typing import Any

import numpy as np
import pandas as pd

from gdsurv._typing import Floats

MEASURES = ("bias", "rmse", "empirical_se", "model_se", "coverage", "coverage_all")
COLUMNS = (
    *("truth", "replicates", "failed", "n_estimates", "n_std_errors", "n_intervals", "mean"),
    *(name + suffix for name in MEASURES for suffix in ("", "_mcse")),
)
_UNKNOWN = (math.nan, math.nan)


def measure(rows: pd.DataFrame) -> dict[str, Any]:
    """Summarise one parameter's estimates and one kind of interval, with a row a replicate."""
    truth, good = float(rows["truth"].iloc[0]), rows[rows["converged"]]
    estimates, errors = (
        values[np.isfinite(values)] for values in good[["estimate", "std_error"]].to_numpy().T
    )
    n_intervals, n_covered = int(has_interval(good).sum()), good["covers"].sum()
    mean, spread = _mean_and_spread(estimates)
    n, is_known = len(estimates), not math.isnan(truth)
    measures = (
        (mean - truth, spread / math.sqrt(n)) if n and is_known else _UNKNOWN,
        _root_mean_square(estimates - truth),
        (spread, spread / math.sqrt(2 * (n - 1))) if n > 1 else _UNKNOWN,
        _root_mean_square(errors),
        _share(n_covered, n_intervals) if is_known else _UNKNOWN,
        _share(n_covered, len(rows)) if is_known else _UNKNOWN,
    )
    counts = (len(rows), len(rows) - len(good), n, len(errors), n_intervals)
    figures = (truth, *counts, mean, *(figure for pair in measures for figure in pair))
    return dict(zip(COLUMNS, figures, strict=True))


def has_interval(rows: pd.DataFrame) -> "pd.Series[bool]":
    """Flag the rows whose fit converged and gave both ends, of which either may be infinite."""
    return rows["converged"] & rows["lower"].notna() & rows["upper"].notna()


def _unit(values: Floats) -> float:
    """Return a power of two in which the values' fourth powers stay in range."""
    return math.ldexp(0.5, math.frexp(np.abs(values).max())[1])


def _mean_and_spread(values: Floats) -> tuple[float, float]:
    if len(values) == 0:
        return _UNKNOWN
    unit = _unit(values)
    spread = float(np.std(values / unit, ddof=1)) if len(values) > 1 else math.nan
    return float(np.mean(values / unit)) * unit, spread * unit


def _root_mean_square(values: Floats) -> tuple[float, float]:
    """Return it with its error, by the delta method from that of the mean square."""
    if len(values) == 0:
        return _UNKNOWN
    unit = _unit(values)
    mean, spread = _mean_and_spread((values / unit) ** 2)
    root = math.sqrt(mean)
    return root * unit, spread / math.sqrt(len(values)) / (2 * root or 1.0) * unit


def _share(count: int, total: int) -> tuple[float, float]:
    if total == 0:
        return _UNKNOWN
    share = count / total
    return share, math.sqrt(share * (1 - share) / total)
