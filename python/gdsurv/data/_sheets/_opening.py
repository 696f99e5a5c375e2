"""Opening a file by what it holds, whatever it is named."""

from __future__ import annotations

import re
from pathlib import Path
from xml.etree import ElementTree

from gdsurv.data._sheets._sheet import Sheet
from gdsurv.data._sheets._text import decode, split_text
from gdsurv.data._sheets._workbooks import is_workbook, read_workbook


def open_file(path: Path) -> list[Sheet] | ElementTree.Element:
    """Return the sheets of a workbook or a text file, or the root of an XML file."""
    data = path.read_bytes()
    if is_workbook(data):
        return read_workbook(data)
    text = decode(data)
    if not text.strip():
        raise ValueError("It is empty.")
    if re.match(r"\s*<(?:[?!]|[A-Za-z][^<>]*>\s*<)", text):
        return _parse_xml(text.strip())
    return [split_text(text)]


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
