"""Writing files."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd


def write_csv(table: pd.DataFrame, path: Path | None) -> None:
    """Write a table to a file or to standard output; a spreadsheet will read its text as text."""
    table = table.set_axis(_inert(pd.Series(table.columns, dtype=object)).tolist(), axis="columns")
    for at, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            table.isetitem(at, _inert(table.iloc[:, at]).to_numpy())
    if path is None:
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
    else:
        write_whole(path, lambda target: table.to_csv(target, index=False))


def _inert(column: pd.Series[Any]) -> pd.Series[Any]:
    """Put an apostrophe before text that would be taken for a formula."""
    text = column.astype(str)
    is_formula = text.str.match(r"\s*[=+\-@]") & pd.to_numeric(text, errors="coerce").isna()
    return column.mask(is_formula, "'" + text)


def write_whole(path: Path, write: Callable[[Path], object]) -> None:
    """Write a file that appears whole or not at all."""
    if path.exists() and not path.is_file():
        # A pipe or a device must not be replaced.
        write(path)
        return
    path = path.resolve()
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: its folder does not exist. Create it first.")
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        write(Path(folder, path.name))
        if path.is_file():
            # A private file must stay private.
            shutil.copymode(path, Path(folder, path.name))
        os.replace(Path(folder, path.name), path)
