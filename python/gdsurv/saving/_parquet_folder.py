"""Simulated people, written by a cluster's workers to a folder of Parquet files."""

from __future__ import annotations

import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from gdsurv.cluster._tasks import run_tasks
from gdsurv.data._files import copy_permissions
from gdsurv.models._chunks import Chunk

_PART = re.compile(r"people-\d{16}\.parquet")
_SHARED = "The client and all workers must see it at the same path, as on a shared file system."


def write_folder(
    client: Any, chunks: Iterator[Chunk], write: Callable[[Chunk, Path], None], path: Path
) -> None:
    """Write a file for each chunk. The folder appears whole or not at all."""
    if not callable(getattr(client, "submit", None)):
        raise ValueError(f"client must be a dask.distributed.Client, not {client!r}.")
    path = path.resolve()
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: its folder does not exist. Create it first.")
    _refuse_others_files(path)
    scratch = path.with_name(f".{path.name}-{uuid.uuid4().hex}")
    drafts, whole, replaced = scratch / "drafts", scratch / "whole", scratch / "replaced"
    try:
        drafts.mkdir(parents=True)
        whole.mkdir()
        work = partial(_write_draft, write, drafts)
        with closing(run_tasks(client, work, chunks, alone=False)) as written:
            # Only the attempt that Dask reports is kept, whatever a lost worker left or still does.
            for draft, first in written:
                os.replace(drafts / draft, whole / f"people-{first:016d}.parquet")
        _refuse_others_files(path)
        if path.exists():
            copy_permissions(path, whole)
            os.replace(path, replaced)
        os.replace(whole, path)
    finally:
        if replaced.exists() and not path.exists():
            os.replace(replaced, path)
        if drafts.exists():
            # Tasks that are still running then cannot add files while these are removed.
            os.replace(drafts, scratch / "abandoned")
        shutil.rmtree(scratch, ignore_errors=True)


def _refuse_others_files(path: Path) -> None:
    if path.exists() and not (path.is_dir() and all(map(_PART.fullmatch, os.listdir(path)))):
        raise ValueError(
            f"Cannot write the folder {path}: it exists, and holds something other than an "
            "earlier simulation. Remove it, or choose another name."
        )


def _write_draft(
    write: Callable[[Chunk, Path], None], drafts: Path, chunk: Chunk
) -> tuple[str, int]:
    if not drafts.is_dir():
        raise ValueError(f"A worker cannot find the folder {drafts.parents[1]}. {_SHARED}")
    write(chunk, drafts / (name := uuid.uuid4().hex))
    return name, chunk.first
