"""Finding the headers in a sheet, and giving each column the text that stands over it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gdsurv.data._life_tables._ages import read_age
from gdsurv.data._life_tables._headings import is_age_heading, read_heading
from gdsurv.data._life_tables._titles import Labels, as_line, calendar_year, title_labels
from gdsurv.data._sheets._numbers import is_number
from gdsurv.data._sheets._sheet import Cell, as_text

_Rows = Sequence[Sequence[Cell]]
# The most rows that a header takes up on either side of the age heading.
_DEPTH = 8
_UNFINISHED = re.compile(r"\b(?:to|at|above|between|before|of)$")


class Header(NamedTuple):
    """The rows from `top` up to `body` are a header, and `ages` are its columns of ages."""

    top: int
    body: int
    ages: list[int]


class Stack(NamedTuple):
    """The text over one column: its own, and the labels that it shares with its neighbours."""

    own: str
    shared: str


def find_headers(rows: _Rows) -> list[Header]:
    """Return every header that has an age heading with ages below it."""
    headers: list[Header] = []
    for at, row in enumerate(rows):
        named = [
            column
            for column, cell in enumerate(row)
            if isinstance(cell, str) and not cell[:1].isdigit() and is_age_heading(cell)
        ]
        if not named or (body := _first_record(rows, at, named)) is None:
            continue
        if not (ages := [column for column in named if _heads_ages(rows, at, body, column)]):
            continue
        header = Header(at, _before_sections(rows, at, body), ages)
        if headers and headers[-1].body > at:
            # "Age" over "x" is one heading, but "Age:" among the titles was only a remark.
            earlier = headers.pop()
            if not as_text(rows[earlier.top][earlier.ages[0]]).endswith(":"):
                header = header._replace(top=earlier.top)
        headers.append(header)
    return headers or list(_header_without_age_heading(rows))


def _first_record(rows: _Rows, top: int, ages: list[int]) -> int | None:
    for at in range(top + 1, min(len(rows), top + 2 * _DEPTH)):
        filled = [cell for cell in rows[at] if cell != ""]
        numbering = [str(number + 1) for number in range(max(4, len(filled)))]
        if list(map(as_text, filled)) == numbering or calendar_year(as_line(filled)):
            continue
        has_value = any(is_number(cell) and not calendar_year(cell) for cell in filled)
        if has_value or any(read_age(rows[at][column]) for column in ages):
            return at
    return None


def _heads_ages(rows: _Rows, top: int, body: int, column: int) -> bool:
    """Tell an age heading from the "age x" that ends a longer heading."""
    above = as_text(rows[top - 1][column]) if top and column else ""
    below = [read_heading(as_text(row[column])) for row in rows[top + 1 : body]]
    return (
        not _UNFINISHED.search(above)
        and not any(heading.measure for heading in below)
        and any(read_age(row[column]) for row in rows[body : body + _DEPTH])
    )


def _before_sections(rows: _Rows, top: int, body: int) -> int:
    """Leave to the body a line such as "Males" that stands between it and the header."""
    while body - 1 > top:
        filled = [cell for cell in rows[body - 1] if cell != ""]
        if len(filled) > 1 or (filled and title_labels([as_line(filled)]) == Labels()):
            break
        body -= 1
    return body


def _header_without_age_heading(rows: _Rows) -> Iterator[Header]:
    """Find a header by its measures, if exactly one other column can only be ages."""
    for at, row in enumerate(rows[: 10 * _DEPTH]):
        measures = [read_heading(as_text(cell)).measure for cell in row]
        if any(measures) and (body := _first_record(rows, at, [])) == at + 1:
            ages = [
                column
                for column, measure in enumerate(measures)
                if not measure and _can_only_be_ages([row[column] for row in rows[body:]])
            ]
            if len(ages) == 1:
                yield Header(at, body, ages)
                return


def _can_only_be_ages(cells: Sequence[Cell]) -> bool:
    """Plain counting numbers may number the rows; "1-4", "100+" and 0, 1, 5, 10 do not."""
    ages = [age for age in map(read_age, cells[:150]) if age]
    if len(ages) < 4 or not ages[0].start < ages[1].start < ages[2].start < 130:
        return False
    return any(age.end > 0 for age in ages) or [age.start for age in ages[:4]] == [0, 1, 5, 10]


def read_stacks(rows: _Rows, header: Header, floor: int) -> tuple[list[Stack], list[str]]:
    """Return the text over each column, and the titles between row `floor` and the header."""
    width = len(rows[header.top])
    own: list[list[str]] = [[] for _ in range(width)]
    shared: list[list[str]] = [[] for _ in range(width)]
    titles: list[str] = []
    touching = True
    for at in reversed(range(floor, header.body)):
        texts = [as_text(cell) for cell in rows[at]]
        inside = at >= header.top
        for column in header.ages:
            texts[column] = "" if inside or is_age_heading(texts[column]) else texts[column]
        runs = _runs([(*mine, *ours) for mine, ours in zip(own, shared, strict=True)])
        labels = [{texts[column] for column in run} - {""} for run in runs]
        touching &= inside or (any(texts) and at >= header.top - _DEPTH)
        if _are_group_labels(labels):
            for run, (label,) in zip(runs, labels, strict=True):
                for column in run:
                    shared[column].insert(0, label)
        elif inside or (touching and _continues_headings(texts, header.ages)):
            for column, text in enumerate(texts):
                own[column][:0] = [text] if text else []
        elif any(texts):
            titles.insert(0, as_line(rows[at]))
    stacks = [
        Stack("\n".join(mine), " ".join(ours)) for mine, ours in zip(own, shared, strict=True)
    ]
    return stacks, titles


def _are_group_labels(labels: Sequence[set[str]]) -> bool:
    """Tell whether the texts over some runs of columns name them, one each."""
    texts = set().union(*labels)
    one_each = all(len(label) == 1 for label in labels)
    return one_each and len(texts) > 1 and not any(map(_UNFINISHED.search, texts))


def _continues_headings(texts: list[str], ages: list[int]) -> bool:
    """Tell the upper line of a header from a title, which starts at the left or stands alone."""
    return len(texts) - texts.count("") > 1 and not any(texts[: ages[0] + 1])


def _runs(headings: Sequence[tuple[str, ...]]) -> list[range]:
    """Cut the columns wherever their headings start over, as under "Males" and "Females"."""
    starts, last = [0], 0
    seen: set[tuple[str, ...]] = set()
    for column, heading in enumerate(headings):
        if heading in seen:
            starts.append(last + 1)
            seen.clear()
        if heading:
            seen.add(heading)
            last = column
    return [range(*ends) for ends in zip(starts, [*starts[1:], len(headings)], strict=True)]
