"""Excel workbooks. Hidden sheets are left out, and a formula gives its saved value."""

from __future__ import annotations

import importlib
import io
import warnings
from collections.abc import Callable
from typing import Any

from gdsurv.data._sheets._sheet import Cell, Sheet, as_cell, padded

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    """Tell a workbook by its first bytes, as extensions are often wrong."""
    return data.startswith((_ZIP, _COMPOUND_FILE))


def read_workbook(data: bytes) -> list[Sheet]:
    """Return the visible sheets of an .xlsx or .xls file."""
    read: Callable[[Any, bytes], list[Sheet]]
    name, read = ("openpyxl", _read_xlsx) if data.startswith(_ZIP) else ("xlrd", _read_xls)
    try:
        library = importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Reading this workbook needs {name}. Install it, or gdsurv's 'cli' extra."
        ) from error
    try:
        with warnings.catch_warnings():
            # openpyxl warns of the styles and extensions that it could not write back.
            warnings.filterwarnings("ignore", module="openpyxl")
            return read(library, data)
    except Exception as error:  # Damage surfaces as almost any exception.
        raise ValueError(
            f"It is damaged, has a password, or is not an Excel workbook ({error}). "
            "Save it again as .xlsx or CSV."
        ) from error


def _read_xlsx(openpyxl: Any, data: bytes) -> list[Sheet]:
    def value(cell: Any) -> Cell:
        stored = as_cell(cell.value)
        # The sign keeps a heading's "%" from dividing the value a second time.
        if isinstance(stored, float) and cell.number_format.endswith("%"):
            return f"{100 * stored:.15e}%"
        return stored

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheets = []
    for sheet in book.worksheets:
        if sheet.sheet_state == "visible":
            # Some programs store a size that is too small.
            sheet.reset_dimensions()
            sheets.append(Sheet(padded(list(map(value, row)) for row in sheet.rows), sheet.title))
    return sheets


def _read_xls(xlrd: Any, data: bytes) -> list[Sheet]:
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())

    def value(cell: Any) -> Cell:
        # xlrd gives all three as plain numbers.
        if cell.ctype == xlrd.XL_CELL_DATE:
            return as_cell(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return as_cell(xlrd.error_text_from_code[cell.value])
        return as_cell(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)

    return [
        Sheet(padded(list(map(value, row)) for row in sheet.get_rows()), sheet.name)
        for sheet in book.sheets()
        if not sheet.visibility
    ]
