"""The Society of Actuaries' exports, XTbML and CSV, whose metadata take the place of a header."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

from gdsurv._warnings import warn
from gdsurv.data._life_tables._ages import read_age
from gdsurv.data._life_tables._draft import Column, Draft
from gdsurv.data._life_tables._headings import Heading
from gdsurv.data._life_tables._titles import Labels, as_line, title_labels
from gdsurv.data._life_tables._words import words
from gdsurv.data._sheets._numbers import is_number, read_number
from gdsurv.data._sheets._sheet import Cell, Sheet, as_text

# The same format carries lapse, disability and improvement rates, which look just like qx.
_MORTALITY = re.compile(r"mortality|life table|\bcso\b|\bcet\b|group life", re.IGNORECASE)
_FIRST_HEADING = ["row", "column"]


class _Table(NamedTuple):
    description: str
    axes: list[str]
    # The power of ten that the values were multiplied by.
    scaling: Cell
    # Each row's number, age and value.
    rows: list[tuple[int, Cell, Cell]]


def xtbml_drafts(root: Element) -> list[Draft]:
    """Return the tables in an XTbML document."""
    if root.tag != "XTbML":
        raise ValueError(f"Its XML is <{root.tag}>, not XTbML. Save the table as CSV or .xlsx.")

    def text(element: Element, tag: str) -> str:
        return " ".join(element.findtext(f".//{tag}", "").split())

    tables = [
        _Table(
            text(table, "TableDescription"),
            [text(axis, "AxisName") or axis.get("id", "") for axis in table.iter("AxisDef")],
            text(table, "ScalingFactor"),
            [
                (number, value.get("t", "").strip(), (value.text or "").strip())
                for number, value in enumerate(table.iter("Y"), 1)
            ],
        )
        for table in root.iter("Table")
    ]
    return _drafts(text(root, "TableName"), text(root, "ContentType"), tables, ",")


def is_export(sheet: Sheet) -> bool:
    """Tell whether a sheet is laid out as the Society's CSV and Excel downloads are."""
    firsts = (as_text(cell) for row in sheet.rows[:100] for cell in row[:3])
    return any("\\" in text and words(text) == _FIRST_HEADING for text in firsts)


def export_drafts(sheet: Sheet) -> list[Draft]:
    """Return the tables in a CSV or Excel download."""
    facts: dict[str, list[Cell]] = {}
    tables: list[_Table] = []
    in_values = False
    indent = min(at for row in sheet.rows for at, cell in enumerate(row) if cell != "")
    for number, row in enumerate(sheet.rows, sheet.first_row):
        first, rest = row[indent], row[indent + 1 :] or [""]
        key = words(as_text(first))
        if key == _FIRST_HEADING:
            axes = [as_text(cell) for cell in facts.get("axisname", ["Age"]) if cell != ""]
            axes += ["Duration"] * (len(axes) == 1 and sum(map(is_number, rest)) > 1)
            description, scaling = (as_line(facts.get(k, [])) for k in ("description", "factor"))
            tables.append(_Table(description, axes, scaling, []))
            in_values = True
        elif key[:1] == ["table"] or not in_values:
            facts["content" if key[:1] == ["content"] else "".join(key[-1:])] = rest
            facts["title"] = rest if key == ["table", "name"] else facts.get("title", [])
            in_values = False
        elif is_number(first) or is_number(rest[0]):
            if len(tables[-1].axes) == 1 and any(map(is_number, rest[1:])):
                raise ValueError(f"Row {number} has more than an age and a rate. Correct it.")
            tables[-1].rows.append((number, first, rest[0]))
    name, content = (as_line(facts.get(key, [])) for key in ("title", "content"))
    return _drafts(name, content, tables, sheet.delimiter)


def _drafts(
    name: str, content: str, tables: Sequence[_Table], delimiter: str | None
) -> list[Draft]:
    if content and not _MORTALITY.search(content):
        raise ValueError(f"Its content is {content!r}, not mortality. Choose a mortality table.")
    by_age = [t for t in tables if t.rows and len(t.axes) < 2 and _is_age("".join(t.axes) or "age")]
    if not by_age:
        raise ValueError(
            "It has no rates by age alone; select and generational tables are not read. "
            "Choose an aggregate or ultimate table."
        )
    if len(by_age) < len(tables):
        warn("Only the rates by age alone were read, not those by duration or year.")
    drafts = []
    by_age = _joined(by_age)
    for table in by_age:
        labels = title_labels([name])
        if len(by_age) > 1:
            own = title_labels([table.description])
            labels = Labels(labels.year, own.sex or labels.sex, table.description)
        scale = 10 ** read_number(table.scaling or 0.0, None)
        rows, age, cells = map(list, zip(*table.rows, strict=True))
        measure = "lx" if _counts_survivors(content, cells) else "qx"
        column = Column(Heading(measure, measure, scale=scale), cells)
        drafts.append(Draft(labels, age, rows, [column], delimiter=delimiter))
    return drafts


def _joined(tables: Sequence[_Table]) -> list[_Table]:
    """Join the parts of an abridged table, which has one for each width of interval."""
    joined = list(tables[:1])
    for table in tables[1:]:
        before = joined[-1]
        last, first = read_age(before.rows[-1][1]), read_age(table.rows[0][1])
        follows = last and first and last.start < first.start and before.scaling == table.scaling
        of_infants = last and last.start < 5
        if follows and (of_infants or words(before.description) == words(table.description)):
            joined[-1] = before._replace(rows=before.rows + table.rows)
        else:
            joined.append(table)
    return joined


def _counts_survivors(content: str, cells: Sequence[Cell]) -> bool:
    """Tell the historical tables that hold lx, which nothing in their metadata says."""
    return content.casefold() == "life table" and read_number(cells[0], ".") > 1


def _is_age(axis: str) -> bool:
    return "age" in words(axis)
