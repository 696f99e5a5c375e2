"""Opening a file by what it holds, whatever it is named."""

from __future__ import annotations

import gzip
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast
from xml.etree import ElementTree

from gdsurv._warnings import about
from gdsurv.data._messages import first_few
from gdsurv.data._sheets._decoding import decode
from gdsurv.data._sheets._frames import frame_as_sheet
from gdsurv.data._sheets._libraries import refusing_damage
from gdsurv.data._sheets._limits import TooLargeError, check_bytes, check_shape, read_limited
from gdsurv.data._sheets._request import Request, folded
from gdsurv.data._sheets._sheet import Sheet, as_text
from gdsurv.data._sheets._stored import Stored, read_stored
from gdsurv.data._sheets._text import are_records, split_text, unwrapped
from gdsurv.data._sheets._workbooks import is_workbook, read_workbook

_MOST_SEXES = 3


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in the refusals and warnings that arise within."""
    with about(str(path)):
        try:
            yield
        except TooLargeError as error:
            raise ValueError(str(error)) from None
        except MemoryError:
            raise ValueError(
                "It is damaged, or too large for the memory here. Keep only the rows and columns "
                "that you need."
            ) from None


def open_file(path: Path, request: Request) -> str | list[Sheet] | Stored | ElementTree.Element:
    """Return a file's text, a workbook's sheets, a table of typed columns, or the root of XML."""
    check_bytes(path.stat().st_size)
    with path.open("rb") as file:
        data = read_limited(file)
    if data.startswith(b"\x1f\x8b"):
        with refusing_damage("It is a damaged gzip file"):
            data = read_limited(cast(IO[bytes], gzip.open(io.BytesIO(data))), len(data))  # noqa: SIM115
    if is_workbook(data):
        sheets = _named(read_workbook(data), request.sheet)
        return _lines_in_one_column(sheets) or sheets
    if request.sheet is not None:
        raise ValueError(f"It is not a workbook, so it has no sheet {request.sheet!r}.")
    if (stored := read_stored(data, request.encoding)) is not None:
        return stored
    text = decode(data, request.encoding)
    if not text or text.isspace():
        raise ValueError("It is empty, with no rows.")
    if re.match(r"\s*<(?:[?!]|[A-Za-z][^<>]*>\s*<)", text):
        return _parse_xml(text.strip())
    return unwrapped(text)


def _named(sheets: list[Sheet], name: str | None) -> list[Sheet]:
    if name is None:
        return sheets
    if found := [sheet for sheet in sheets if folded(sheet.name) == folded(str(name))]:
        return found[:1]
    names = first_few([sheet.name for sheet in sheets], 20)
    raise ValueError(f"It has no visible sheet {name!r}. Choose from {names}.")


def _lines_in_one_column(sheets: list[Sheet]) -> str:
    """Return the text of a CSV file that a spreadsheet of another locale did not split."""
    filled = [sheet.rows for sheet in sheets if any(sheet.rows)]
    if len(filled) != 1 or len(filled[0][0]) != 1:
        return ""
    lines = [as_text(cell) for (cell,) in filled[0]]
    return "\n".join(lines) if are_records(lines) else ""


def open_sheets(path: Path, request: Request) -> list[Sheet] | ElementTree.Element:
    """Return any file as grids of cells, or the root of an XML file."""
    content = open_file(path, request)
    if isinstance(content, Stored):
        check_shape(*content.frame.shape, is_sheet=True)
        # Sexes go by their labels. An age keeps its number, even if labelled "under one year".
        named = {
            name: content.frame[name].map(lambda code, own=labels: own.get(code, code))
            for name, labels in content.labels.items()
            if content.frame[name].nunique() <= _MOST_SEXES
        }
        return [frame_as_sheet(content.frame.assign(**named))]
    return [split_text(content)] if isinstance(content, str) else content


def _parse_xml(text: str) -> ElementTree.Element:
    if re.search(r"<(?:!doctype )?html\b", text[:2000], re.IGNORECASE):
        raise ValueError("It is a web page. Download the table itself, or save it as CSV.")
    # Only a document type can declare entities, which may expand without end or name other files.
    if "<!DOCTYPE" in text:
        raise ValueError("XML with a DOCTYPE is not read, for safety. Remove the declaration.")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ValueError(f"Its XML is damaged ({error}). Download it again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root
