"""Excel workbooks. Hidden sheets are left out, and a formula gives its saved value."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

from gdsurv._warnings import warn
from gdsurv.data._sheets._libraries import library, refusing_damage
from gdsurv.data._sheets._limits import check_bytes, check_sheet_cells
from gdsurv.data._sheets._sheet import Cell, Share, Sheet, as_cell, padded

_UNCALCULATED = re.compile(rb'<c (?![^<>]*t="str")[^<>]*><f>[^<]*</f>(?:<v ?/>|<v></v>|</c>)')
# In a number format, what is quoted, escaped or a space's width is only printed.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    """Tell a workbook by its first bytes, as extensions are often wrong."""
    return data.startswith((_ZIP, _COMPOUND_FILE))


def read_workbook(data: bytes) -> list[Sheet]:
    """Return the visible sheets of an .xlsx or .xls file."""
    is_zip = data.startswith(_ZIP)
    reader = library("openpyxl" if is_zip else "xlrd", "workbook")
    with refusing_damage(
        "It is damaged, has a password, or is not an Excel workbook",
        "Unpack it if it is an archive, or save it again as .xlsx or CSV.",
    ):
        lacks_values = is_zip and _has_uncalculated_formulas(data)
        sheets = (_read_xlsx if is_zip else _read_xls)(reader, data)
        if not sheets:
            # As with Excel's "Strict Open XML", whose sheets openpyxl does not see.
            raise ValueError("no visible sheet was found")
    if lacks_values:
        warn("Some formulas have no saved value, and are read as empty. Save it in a spreadsheet.")
    return sheets


def _has_uncalculated_formulas(data: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile never unpacks more than a part claims to hold.
        check_bytes(sum(part.file_size for part in archive.infolist()), len(data))
        parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        return any(b"<f>" in part and _UNCALCULATED.search(part) for part in parts)


def _formatted(value: object, number_format: str) -> Cell:
    cell = as_cell(value)
    is_share = "%" in number_format and "%" in _LITERAL.sub("", number_format)
    return Share(cell) if is_share and isinstance(cell, float) else cell


def _read_xlsx(openpyxl: Any, data: bytes) -> list[Sheet]:
    n_cells = 0

    def rows(sheet: Any) -> Iterator[list[Cell]]:
        nonlocal n_cells
        # The stored size may be far too small, or far too large.
        sheet.reset_dimensions()
        for row in sheet.rows:
            check_sheet_cells(n_cells := n_cells + len(row))
            yield ["" if it.value is None else _formatted(it.value, it.number_format) for it in row]

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    return _sheets((it.title, rows(it)) for it in book.worksheets if it.sheet_state == "visible")


def _read_xls(xlrd: Any, data: bytes) -> list[Sheet]:
    book = xlrd.open_workbook(
        file_contents=data, logfile=io.StringIO(), ragged_rows=True, formatting_info=True
    )
    formats = {
        style.xf_index: book.format_map[style.format_key].format_str or ""
        for style in book.xf_list
        if style.format_key in book.format_map
    }

    def value(cell: Any) -> Cell:
        # xlrd gives all three as plain numbers.
        if cell.ctype == xlrd.XL_CELL_DATE:
            return as_cell(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return as_cell(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return as_cell(bool(cell.value))
        return _formatted(cell.value, formats.get(cell.xf_index, ""))

    return _sheets(
        (sheet.name, (list(map(value, row)) for row in sheet.get_rows()))
        for sheet in book.sheets()
        if not sheet.visibility
    )


def _sheets(named_rows: Iterable[tuple[str, Iterable[list[Cell]]]]) -> list[Sheet]:
    sheets, n_cells = [], 0
    for name, rows in named_rows:
        grid = padded(rows)
        check_sheet_cells(n_cells := n_cells + len(grid) + sum(map(len, grid)))
        sheets.append(Sheet(grid, name))
    return sheets
