"""Simulated people, written to Parquet a chunk at a time."""

from __future__ import annotations

import importlib.util
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gdsurv.data._files import write_whole
from gdsurv.models._chunks import Chunk, plan_chunks
from gdsurv.saving._parquet_folder import write_folder


def simulate_to_parquet(
    model: Any,
    n: int,
    path: str | os.PathLike[str],
    chunk_size: int = 1_000_000,
    *,
    client: Any = None,
    **settings: Any,
) -> None:
    """Simulate any number of people into Parquet, at constant memory.

    The output appears whole or not at all. It needs pyarrow, from the ``parquet`` extra.

    Parameters
    ----------
    model, n, chunk_size, **settings
        As in `simulate_chunks`. No person is split between row groups.
    path : str or path
        It gets the table ``model.simulate(n, **settings).to_frame()``. Visits at stated times
        always bring a column ``entry``.
    client : dask.distributed.Client, optional
        Let its workers draw the chunks. `path` is then a folder, which they must all see, with a
        file for each chunk. It replaces an earlier simulation, but nothing else.
    """
    chunks = plan_for_parquet(model, n, chunk_size, settings)
    if client is not None:
        write_folder(client, chunks, _write_chunk, Path(path))
        return
    from pyarrow import Table, parquet

    def write(target: Path) -> None:
        tables = (Table.from_pandas(frame_of(chunk), preserve_index=False) for chunk in chunks)
        table = next(tables)
        with parquet.ParquetWriter(target, table.schema) as writer:
            while table is not None:
                writer.write_table(table, row_group_size=len(table))
                table = next(tables, None)

    write_whole(Path(path), write)


def _write_chunk(chunk: Chunk, target: Path) -> None:
    from pyarrow import Table, parquet

    # Arrow would convert the columns on a thread for each core.
    table = Table.from_pandas(frame_of(chunk), preserve_index=False, nthreads=1)
    parquet.write_table(table, target, row_group_size=len(table))


def plan_for_parquet(
    model: Any, n: Any, chunk_size: Any, settings: dict[str, Any]
) -> Iterator[Chunk]:
    """Refuse what cannot be written, before anything is drawn."""
    if importlib.util.find_spec("pyarrow") is None:
        raise ImportError("Parquet needs pyarrow. Install it, or gdsurv's 'parquet' extra.")
    if settings.get("paths"):
        raise ValueError("A table holds no paths. Ask for visits instead, or use simulate_chunks.")
    return plan_chunks(model, n, chunk_size, settings)


def frame_of(chunk: Chunk) -> pd.DataFrame:
    """Return its table, with the same columns as every other chunk's."""
    frame, visits = chunk.draw().to_frame(), chunk.settings.get("visits")
    is_interval = np.isscalar(visits) or getattr(visits, "ndim", 1) == 0
    if visits is not None and not is_interval and "entry" not in frame:
        frame.insert(list(frame).index("event") + 1, "entry", 0.0)
    return frame
