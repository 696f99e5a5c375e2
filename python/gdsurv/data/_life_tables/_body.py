"""Telling the rows of a table from the titles, totals and footnotes among them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from gdsurv.data._life_tables._ages import read_age
from gdsurv.data._life_tables._titles import Labels, as_line, calendar_year, is_note, title_labels
from gdsurv.data._life_tables._words import words
from gdsurv.data._sheets._numbers import is_missing, is_number
from gdsurv.data._sheets._sheet import TOTAL, Cell, Sheet, as_text

_TOTAL = re.compile(rf"(?:{TOTAL}|tot|all|ensemble|tous|todas las edades)(?: all)?(?: ages)?")
_BEYOND_ANY_AGE = 200


class Record(NamedTuple):
    """A row of data, with the labels of the title that it stands under."""

    at: int
    cells: Sequence[Cell]
    section: Labels


def read_records(
    sheet: Sheet, rows: range, columns: range, age: int, values: Sequence[int]
) -> list[Record]:
    """Return the rows that hold data. One whose age is unreadable is kept, to be refused."""
    records: list[Record] = []
    section, titles, previous = Labels(), list[str](), -1.0
    sum_of_ages = 0.0
    for at in rows:
        cells = sheet.rows[at]
        interval = read_age(cells[age])
        # A row of totals may have summed the ages too.
        summed = interval is not None and interval.start == sum_of_ages > _BEYOND_ANY_AGE
        if (summed or not interval) and _is_total(cells, age):
            continue
        if not (interval and any(is_number(cells[column]) for column in values)):
            if not (line := as_line(cells[columns.start : columns.stop])):
                continue
            if not _is_data(cells, age, values, records[-1].cells if records else None, line):
                _refuse_unsplit(cells[columns.start : columns.stop], at + sheet.first_row)
                titles.append(line)
                continue
        start = interval.start if interval else previous
        # While the ages go on rising, a line of text is only a remark.
        if titles and (start <= previous or not records):
            stated = title_labels(titles)
            named = stated != Labels() or not records
            section = (stated if named else Labels(other=titles[-1])).over(
                Labels(section.year, section.sex) if named else Labels()
            )
        titles, previous, sum_of_ages = [], start, sum_of_ages + start
        records.append(Record(at, cells, section))
    return records


def _is_total(cells: Sequence[Cell], age: int) -> bool:
    labels = (cell for cell in (cells[age], *cells[:age]) if cell != "" and not is_number(cell))
    label = " ".join(words(as_text(next(labels, ""))))
    return any(map(is_number, cells)) and bool(_TOTAL.fullmatch(label))


def _is_data(
    cells: Sequence[Cell], age: int, values: Sequence[int], above: Sequence[Cell] | None, line: str
) -> bool:
    """Judge a row that lacks either a readable age or a number."""
    if calendar_year(line):
        return False
    if interval := read_age(cells[age]):
        # A numbered footnote has text where the values would be, and goes back in age.
        previous = read_age(above[age]) if above else None
        rising = previous is None or interval.start > previous.start
        return rising or all(is_missing(cells[column]) for column in values)

    def is_value(at: int) -> bool:
        # 2002 is the year in "NCHS, 2002", unless the column above it is in the thousands.
        in_thousands = above is not None and re.match(r"\d{4}", as_text(above[at])) is not None
        return is_number(cells[at]) and (in_thousands or not calendar_year(cells[at]))

    return any(map(is_value, values)) and not is_note(line)


def _refuse_unsplit(cells: Sequence[Cell], number: int) -> None:
    filled = [as_text(cell) for cell in cells if cell != ""]
    parts = re.split(r"[\s;|]+|,(?=\d*\.)", filled[0])
    if len(filled) == 1 and sum(map(is_number, parts)) > max(1, len(parts) / 2):
        raise ValueError(
            f"Row {number}, {filled[0][:60]!r}, does not split into the columns of the header. "
            "Give it one value for each, with '.' for any that is missing."
        )
