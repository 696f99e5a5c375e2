"""Reading a table of records from a file."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import pandas as pd

from gdsurv._warnings import collected, warn
from gdsurv.data._columns import Columns, as_count, as_list
from gdsurv.data._messages import first_few
from gdsurv.data._sheets._opening import open_file, reading
from gdsurv.data._sheets._request import Request, folded
from gdsurv.data._sheets._sheet import Sheet, as_text
from gdsurv.data._sheets._stored import Stored
from gdsurv.data._tables import _margins as margins
from gdsurv.data._tables._delimited import read_delimited
from gdsurv.data._tables._values import stored_text, with_labels, with_types


def read_table(
    path: str | os.PathLike[str],
    columns: str | Sequence[str] | None = None,
    *,
    text: str | Sequence[str] = (),
    missing: str | float | Sequence[str | float] = (),
    sheet: str | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    labels: bool = True,
) -> pd.DataFrame:
    """Read a table from a file as it was saved, just as the command line does.

    The format is known by the content: delimited text, Excel, Parquet, Stata, SAS or SPSS, any of
    them perhaps gzipped. Titles, notes, totals, encodings, delimiters and decimal marks seldom
    need a setting; where one does, the refusal names it.

    Parameters
    ----------
    path : str or path
    columns : str or sequence of str, optional
        Those to return; by default all. The file may have them in another case.
    text : str or sequence of str
        Columns to keep as text, such as ids. Those like 007, or of over 15 digits, are anyway.
    missing : str, number or a sequence of them
        Further values that mean missing, in any column, such as -99 or "unknown".
    sheet : str, optional
        The name of a workbook's sheet. Needed if several hold a table with the `columns`.
    header : int, optional
        The row of names in text or a sheet, counting from 1.
    delimiter : str, optional
        One character. A space stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark. The other then separates thousands.
    encoding : str, optional
        Needed for text that is neither Unicode nor Windows-1252, such as "cp1251".
    labels : bool
        Whether a Stata or SPSS column whose every value has a label becomes categories.

    Returns
    -------
    pandas.DataFrame
        One row for each record, in the file's order. Dates that are text in the file stay text:
        see `dates_to_times`.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous or past the limits on size.
    ImportError
        If the format needs the ``cli`` extra, and that is not installed.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, not be a {type(path).__name__}.")
    chosen, as_is, gaps = ([str(it) for it in as_list(given)] for given in (columns, text, missing))
    request = Request(
        sheet=sheet,
        header=None if header is None else as_count(header, "header"),
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        labels=labels,
        missing=gaps,
        text=as_is,
        named=chosen,
        required=chosen,
        also_uses=lambda _: columns is None,
    )
    path = Path(path).expanduser()
    table, _ = read_records(path, request)
    with reading(path):
        for name in chosen + as_is:
            Columns(table).position(name)
    return table if columns is None else table[list(dict.fromkeys(chosen))].copy()


def read_records(path: Path, request: Request) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a file's table, and the codes behind any columns of labels."""
    with reading(path):
        content = open_file(path, request)
        if isinstance(content, Stored):
            return _from_stored(content, request)
        if isinstance(content, str):
            table = read_delimited(content, request)
        elif isinstance(content, list):
            table = _from_sheet(_choose(content, request), request)
        else:
            raise ValueError("It is XML, not a table of records. Save it as CSV or .xlsx.")
        unnamed = [name for at, name in enumerate(table, 1) if name == f"column {at}"]
        table = table.drop(columns=[name for name in unnamed if table[name].isna().all()])
        return _without_codes(margins.without_sums(table), request), pd.DataFrame()


def _without_codes(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Blank the numbers that are said to mean missing."""
    codes = pd.to_numeric(pd.Series(request.missing, dtype=object), errors="coerce").dropna()
    for name in table.select_dtypes("number") if len(codes) else ():
        table[name] = table[name].mask(table[name].isin(codes))
    return table


def _from_stored(stored: Stored, request: Request) -> tuple[pd.DataFrame, pd.DataFrame]:
    if stored.frame.empty:
        raise ValueError("It has no rows.")
    names = request.names(list(map(str, stored.frame.columns)))
    table, codes = _without_codes(stored.frame.set_axis(names, axis="columns"), request), {}
    for own, name in zip(stored.frame.columns, names, strict=True):
        values = table[name]
        kind = pd.api.types.infer_dtype(values)
        if request.labels and own in stored.labels and kind != "string":
            codes[name] = values
            table[name] = with_labels(name, values, stored.labels[own], request.uses(name))
        elif kind == "string" or (name in request.text and kind != "mixed"):
            table[name] = stored_text(name, values, request)
    return table, pd.DataFrame(codes)


def _choose(sheets: list[Sheet], request: Request) -> Sheet:
    """Return the only sheet that could be meant."""
    for test in (lambda sheet, _: any(sheet.rows), _has_required, _has_records):
        sheets = [sheet for sheet in sheets if test(sheet, request)] or sheets
    if not any(any(sheet.rows) for sheet in sheets):
        raise ValueError("It has no rows.")
    if len(sheets) > 1:
        raise ValueError(
            f"It has the sheets {first_few([sheet.name for sheet in sheets], 20)}. "
            "Name one as sheet= (--sheet)."
        )
    return sheets[0]


def _first_rows(sheet: Sheet, request: Request) -> list[list[str | float]]:
    return sheet.rows[: margins.MARGIN + (request.header or 0)]


def _has_required(sheet: Sheet, request: Request) -> bool:
    rows = _first_rows(sheet, request)
    with contextlib.suppress(ValueError), collected():
        names = {folded(as_text(cell)) for cell in rows[margins.find_header(rows, request)]}
        return names.issuperset(map(folded, request.required))
    return False


def _has_records(sheet: Sheet, request: Request) -> bool:
    return sum(any(map(margins.is_value, row)) for row in _first_rows(sheet, request)) > 1


def _from_sheet(sheet: Sheet, request: Request) -> pd.DataFrame:
    at = margins.find_header(_first_rows(sheet, request), request)
    rows = [row for row in sheet.rows[at + 1 :] if row.count("") < len(row)]
    if margins.is_repeatable(sheet.rows[at]) and sheet.rows[at] in rows:
        warn(margins.REPEATED_HEADER)
        rows = [row for row in rows if row != sheet.rows[at]]
    rows = rows[margins.has_units(rows[: margins.MARGIN], request) :]
    if rows:
        footer = margins.count_footer(rows[-margins.MARGIN :], rows[: margins.MARGIN])
        rows = rows[: len(rows) - footer]
    if not rows:
        raise ValueError("It has no rows under its header.")
    table = pd.DataFrame(rows, columns=request.names(sheet.rows[at]), dtype=object)
    return with_types(table, request)
