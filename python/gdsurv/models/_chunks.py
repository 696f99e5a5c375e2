"""Any model's simulation in chunks, which hold the same people as one call."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gdsurv._warnings import about
from gdsurv.data._columns import Columns, as_count
from gdsurv.models._cohort import Cohort
from gdsurv.models._recruits import Streams, observation_window, random_keys

# Beyond this, a person's number is no longer exact in the kernels.
_MOST_PEOPLE = 2**52


def simulate_chunks(
    model: Any, n: int, chunk_size: int = 1_000_000, **settings: Any
) -> Iterator[Cohort]:
    """Simulate any number of people at constant memory.

    Parameters
    ----------
    model : a model with a ``simulate`` method
    n : int
        The number of people in all.
    chunk_size : int
        The most people in memory at once. It does not change who is drawn.
    **settings
        Those of ``model.simulate``. An array with a value for each person covers all `n`.

    Returns
    -------
    iterator of Cohort
        One after another they are ``model.simulate(n, **settings)``, with the same ids.

    Examples
    --------
    >>> from gdsurv import ParametricModel
    >>> chunks = simulate_chunks(ParametricModel("exponential", rate=0.1), 250, 100)
    >>> [len(cohort) for cohort in chunks]
    [100, 100, 50]
    """
    return (chunk.draw() for chunk in plan_chunks(model, n, chunk_size, settings))


@dataclass(frozen=True, eq=False)
class Chunk:
    """All that drawing some of the people takes, so that it can be sent to another process."""

    model: Any
    first: int
    n: int
    settings: dict[str, Any]

    def draw(self) -> Cohort:
        """Simulate them."""
        with about(f"People {self.first:,} to {self.first + self.n - 1:,}"):
            cohort: Cohort = self.model.simulate(self.n, **self.settings)
        return replace(cohort, _first_id=self.first)


def plan_chunks(model: Any, n: Any, chunk_size: Any, settings: dict[str, Any]) -> Iterator[Chunk]:
    """Check the request now, and cut it up as the chunks are asked for."""
    total, size = as_count(n, "n"), as_count(chunk_size, "chunk_size")
    if total > _MOST_PEOPLE:
        raise ValueError(f"n is {total:,}, more than the limit of {_MOST_PEOPLE:,} people.")
    if not callable(getattr(model, "simulate", None)):
        raise ValueError(
            f"model must be a model such as DiffusionModel, not a {type(model).__name__}. A fitted "
            "estimator has one as model_."
        )
    inspect.signature(model.simulate).bind(total, **settings)
    keys = random_keys(settings.get("random_state", 0))
    if np.ndim(horizon := settings.get("horizon", 0.0)):
        # A grid of steps reaches the last horizon, whichever chunk holds it.
        end = observation_window(None, horizon, settings.get("censoring"), total)[1]
        settings = settings | {"horizon": float(np.max(horizon)), "censoring": end}
    personal = {name for name, value in settings.items() if _is_personal(model, name, value)}

    def chunk(first: int) -> Chunk:
        rows = slice(first, min(first + size, total))
        own = {name: _part(settings[name], name, rows, total) for name in personal}
        own["random_state"] = Streams(keys, first)
        return Chunk(model, first, rows.stop - first, settings | own)

    chunk(0)
    return map(chunk, range(0, total, size))


def _is_personal(model: Any, name: str, value: Any) -> bool:
    """Say whether a setting has a value for each person."""
    if not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0 or not len(value):
        return False
    if name == "visits":
        return getattr(value, "ndim", 1) == 2 or np.ndim(next(iter(value))) > 0
    if name in ("missing", "x0"):
        n_columns = np.size(model.m0) if name == "missing" else model._coefficients.p
        return np.ndim(value) == 2 or (n_columns == 1 and len(value) > 1)
    return name in ("entry", "censoring", "covariates", "watched_start")


def _part(value: Any, name: str, rows: slice, total: int) -> Any:
    if isinstance(value, Mapping):
        return {
            key: _part(each, f"Covariate {key!r}", rows, total) if np.ndim(each) else each
            for key, each in value.items()
        }
    if len(value) != total:
        raise ValueError(f"{name} has values for {len(value):,} people, but n is {total:,}.")
    if hasattr(value, "columns"):
        return Columns(value).take(np.arange(rows.start, rows.stop))
    return getattr(value, "iloc", value)[rows]
