"""Reading and writing CSV files."""

import csv
import os
import tempfile
from collections import Counter
from collections.abc import Collection
from pathlib import Path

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


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a file that appears whole or not at all."""
    if path.exists() and not path.is_file():
        # A pipe or a device must not be replaced.
        table.to_csv(path, index=False)
        return
    path = path.resolve()
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: its folder does not exist. Create it first.")
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        table.to_csv(Path(folder, path.name), index=False)
        os.replace(Path(folder, path.name), path)
