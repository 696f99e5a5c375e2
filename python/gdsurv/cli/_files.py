"""How a command is told about its files, and which paths it may write."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from gdsurv.cli import _options
from gdsurv.data._columns import Columns
from gdsurv.data._files import checked_path
from gdsurv.data._sheets._request import Request
from gdsurv.data._tables._reading import read_records

_NOT_CSV = (".xlsx", ".xls", ".ods", ".parquet", ".dta", ".sav", ".sas7bdat")
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def add_file_options(parser: argparse.ArgumentParser, *, for_records: bool = True) -> None:
    """Add the options that `read_file` follows, or only those that a life table takes too."""
    add = parser.add_argument_group("reading the file; seldom needed").add_argument
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--decimal", choices=(".", ","), metavar=".|,", help="the decimal mark")
    add("--encoding", metavar="NAME", help="if neither Unicode nor Windows-1252, as in cp1251")
    if not for_records:
        return
    add("--header", type=int, metavar="ROW", help="the row of names, counting from 1")
    add(
        "--delimiter",
        type=lambda text: _DELIMITERS.get(text, text),
        metavar="CHARACTER|tab|space",
    )
    add(
        "--missing",
        type=_options.names,
        action="extend",
        default=[],
        metavar="VALUE,...",
        help="further values that mean missing, as in -99,unknown",
    )
    add("--no-labels", action="store_true", help="read Stata's and SPSS's codes as numbers")


def read_file(
    path: Path,
    options: argparse.Namespace,
    named: Iterable[str | None],
    *,
    required: Sequence[str] = (),
    text: Sequence[str] = (),
    sheet: str | None = None,
    also_uses: Callable[[str], bool] | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a table with its `named` columns spelt so, and the codes behind any labels."""
    request = Request(
        sheet=sheet,
        header=options.header,
        delimiter=options.delimiter,
        decimal=options.decimal,
        encoding=options.encoding,
        labels=not options.no_labels,
        missing=options.missing,
        text=text,
        named=list(filter(None, named)),
        required=required,
        also_uses=also_uses,
    )
    return read_records(path, request)


def read_people(
    options: argparse.Namespace, names: list[str], text: Sequence[str] = ()
) -> pd.DataFrame:
    """Return these columns of --people. Labels give way to codes unless the column is `text`."""
    table, codes = read_file(
        options.people, options, names, required=names, text=text, sheet=options.sheet
    )
    table = table.assign(
        **{name: codes[name] for name in names if name in codes and name not in text}
    )
    return Columns(table).take(np.arange(len(table)), names)


def check_outputs(options: argparse.Namespace, read: Sequence[str], written: Sequence[str]) -> None:
    """Refuse at once a path that could not be written later, or that another option names."""
    taken: dict[Path, str] = {}
    for name in (*read, *written):
        if (path := getattr(options, name, None)) is None:
            continue
        flag = name.upper() if name in ("file", "model") else f"--{name}"
        if name in written and checked_path(path).resolve() in taken and not path.is_char_device():
            raise ValueError(
                f"{flag} would overwrite {taken[path.resolve()]}. Use different files."
            )
        if name in ("out", "estimates") and path.suffix.lower() in _NOT_CSV:
            raise ValueError(f"{path} would hold CSV, whatever its name. End it with .csv.")
        taken[path.resolve()] = flag
