"""Who enters a simulation: their random streams, relative risks and times under observation."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gdsurv._typing import Floats
from gdsurv.data._columns import Columns, as_numbers, as_times, one_per_row
from gdsurv.data._covariates import Encoder, Feature
from gdsurv.data._messages import first_few, refuse_rows
from gdsurv.models._cohort import MARKER

_COHORT_COLUMNS = {"id", "visit_time", MARKER, "time", "event", "entry"}


def random_keys(random_state: Any) -> NDArray[np.uint64]:
    """Return two keys of two words: one for the lives, one for the measurement errors."""
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        random_state = int.from_bytes(random_state.bytes(16), "little")
    if not isinstance(random_state, np.random.SeedSequence):
        is_seed = isinstance(random_state, numbers.Integral) and int(random_state) >= 0
        if random_state is not None and not is_seed:
            raise ValueError(
                "random_state must be a non-negative integer, a NumPy generator or seed "
                f"sequence, or None, not {random_state!r}."
            )
        random_state = np.random.SeedSequence(random_state)
    return np.asarray(random_state.generate_state(4, np.uint64), dtype=np.uint64).reshape(2, 2)


def relative_risks(covariates: Any, coef: Any, n: int) -> tuple[Floats, dict[str, Floats]]:
    """Return exp(coef'x) for each person, and the covariates by name."""
    if (covariates is None) != (coef is None):
        raise ValueError("Give covariates and coef together: the values and their effects.")
    if covariates is None:
        return np.broadcast_to(1.0, n), {}
    if not isinstance(covariates, Mapping) and len(np.shape(covariates)) == 1:
        name = getattr(covariates, "name", None) or "x0"
        covariates = {name: as_numbers(covariates, "covariates")}
    table = Columns(covariates)
    encoder = Encoder(tuple(Feature.numeric(column) for column in table.names))
    if clashes := sorted(_COHORT_COLUMNS.intersection(encoder.names)):
        raise ValueError(
            f"The cohort has its own column {first_few(clashes)}. Rename the covariate."
        )
    if hasattr(coef, "keys"):
        if set(coef.keys()) != set(encoder.names):
            raise ValueError(f"coef must name exactly the covariates {first_few(encoder.names)}.")
        coef = [coef[name] for name in encoder.names]
    effects = as_numbers(np.atleast_1d(coef), "coef")
    matrix = encoder.encode(table)
    if matrix.shape != (n, len(effects)):
        raise ValueError(
            f"covariates has shape {matrix.shape}, but n and coef call for {(n, len(effects))}."
        )
    log_risk = (matrix * effects).sum(axis=1)
    refuse_rows(np.abs(log_risk) > 300, "exp(coef'x) is out of range", "Centre the covariates.")
    return np.exp(log_risk), dict(zip(encoder.names, matrix.T, strict=True))


def observation_window(entry: Any, horizon: Any, censoring: Any, n: int) -> tuple[Floats, Floats]:
    """Return the entry and censoring times, each of shape (1,) if all share it, else (n,)."""

    def read(values: Any, name: str) -> Floats:
        return as_times(one_per_row(values, name, 1 if np.ndim(values) == 0 else n), name)

    start = read(0.0 if entry is None else entry, "entry")
    end = read(horizon, "horizon")
    if censoring is not None:
        finite = np.where(np.equal(censoring, np.inf), end.max(), censoring)
        end = np.minimum(end, read(finite, "censoring"))
    refuse_rows(start > end, "entry is later than the horizon or censoring", "Extend those.")
    return start, end
