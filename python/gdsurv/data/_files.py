"""Reading and writing CSV files."""

from __future__ import annotations

import csv
import os
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import pandas as pd

from gdsurv.data._messages import first_few

_CLEAN = "Save it as UTF-8, comma-separated, with one header line and decimal points."


def read_csv(path: Path, as_text: Collection[str] = ()) -> pd.DataFrame:
    """Read a clean CSV file, and refuse any other. Columns in `as_text` are not parsed."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            lines = csv.reader(file, skipinitialspace=True, strict=True)
            header = [name.strip() for name in next(lines, [])]
            # pandas would pad a short line with missing values, and shift a long one.
            widths = set(map(len, lines)) - {0}
        if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
            raise ValueError(f"its header repeats {first_few(repeated)}")
        if not widths:
            raise ValueError("it has no rows")
        if widths != {len(header)}:
            counts = first_few(sorted(widths))
            raise ValueError(f"its header has {len(header)} fields but its lines have {counts}")
        table = pd.read_csv(
            path,
            encoding="utf-8-sig",
            header=0,
            names=[name or f"column {number}" for number, name in enumerate(header, 1)],
            dtype=dict.fromkeys(as_text, str),
            skipinitialspace=True,
            # "None" and "null" can be categories; these cannot.
            keep_default_na=False,
            na_values=["", "NA", "NaN", "nan", "N/A", "#N/A", "."],
            low_memory=False,
        )
    except UnicodeDecodeError:
        raise ValueError(f"Cannot read {path}: it is not UTF-8 text. {_CLEAN}") from None
    except (ValueError, csv.Error) as error:
        raise ValueError(
            f"Cannot read {path}: {str(error).strip().rstrip('.')}. {_CLEAN}"
        ) from None
    for name in table.columns:
        if pd.api.types.infer_dtype(table[name]) == "string":
            table[name] = table[name].str.strip()
    return table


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
        os.replace(Path(folder, path.name), path)
