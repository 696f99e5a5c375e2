"""What runs on a worker when a function is applied to a part of the data."""

from __future__ import annotations

import asyncio
import logging
import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gdsurv._warnings import collected
from gdsurv.data._messages import rows_at
from gdsurv.inference._blas import one_blas_thread


@dataclass(frozen=True, eq=False)
class Held:
    """A part or a result, with any refusal and warnings that arose in making it."""

    value: Any
    places: pd.Index[int] | None = None
    """Where the table's rows were in the user's frame, if the value has those rows."""
    refusal: str = ""
    warnings: Sequence[str] = ()

    def __sizeof__(self) -> int:
        # Dask decides by this what to spill to disk, and what is too large to move.
        return array_bytes((self.value, self.places), set())


def array_bytes(value: Any, seen: set[int]) -> int:
    """Add up the arrays that an object refers to, each once."""
    while isinstance(value, np.ndarray) and isinstance(value.base, np.ndarray):
        value = value.base
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        return int(value.nbytes)
    if isinstance(value, pd.DataFrame):
        return int(value.memory_usage().sum())
    if type(value).__module__.startswith("gdsurv.") and hasattr(value, "__dict__"):
        value = vars(value)
    members = value.values() if isinstance(value, dict) else value
    is_container = isinstance(value, dict | list | tuple)
    return sum(array_bytes(member, seen) for member in members) if is_container else 0


@dataclass(frozen=True, eq=False)
class Call:
    """A function of one part, with the caller's treatment of floating-point faults."""

    function: Callable[[Any], Any]
    faults: Any

    def __call__(self, part: Held) -> Held:
        with collected() as warnings, rows_at(part.places), np.errstate(**self.faults):
            try:
                with one_blas_thread():
                    return Held(self.function(part.value), None, "", warnings)
            except ValueError as error:
                # Raised here, it would fill the worker's log and hide which partition is first.
                return Held(None, None, str(error))


def derive(call: bytes, keeps_rows: bool, part: Held) -> Held:
    """Make a new part, as a task."""
    return replace(answer(call, part), places=part.places if keeps_rows else None)


def remarks(part: Held) -> Held:
    """Return only what was said in making a part."""
    return replace(part, value=None, places=None)


def answer(call: bytes, part: Held) -> Held:
    """Return one part's result, as a task."""
    result: Held = pickle.loads(call)(part)
    return result


async def gdsurv_answers(call: bytes, name: str, numbers: list[int], dask_worker: Any) -> bytes:
    """Return the results of all parts that this worker holds, computed on its own threads."""
    logging.getLogger("distributed.worker").addFilter(_is_news)
    waiting, results = iter(numbers), {}
    function, loop = pickle.loads(call), asyncio.get_running_loop()

    async def work_through() -> None:
        for number in waiting:
            if (name, number) in dask_worker.data:
                # Whatever fails here is asked for again as a task, which reports it properly.
                with suppress(Exception):
                    part = dask_worker.data[name, number]
                    executor = dask_worker.executors["default"]
                    results[number] = await loop.run_in_executor(executor, function, part)

    await asyncio.gather(*(work_through() for _ in range(dask_worker.state.nthreads)))
    return pickle.dumps(results)


def _is_news(record: logging.LogRecord) -> bool:
    """Keep a line for each of a fit's evaluations out of the worker's log."""
    return record.levelno > logging.INFO or record.args != (gdsurv_answers.__name__,)
