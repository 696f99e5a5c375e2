"""Finding every table in a sheet."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from gdsurv.data._life_tables._ages import read_age
from gdsurv.data._life_tables._body import Record, read_records
from gdsurv.data._life_tables._draft import Column, Draft
from gdsurv.data._life_tables._header import Header, Stack, find_headers, read_stacks
from gdsurv.data._life_tables._headings import Heading, role_of
from gdsurv.data._life_tables._keys import group_records
from gdsurv.data._life_tables._labels import sex_of
from gdsurv.data._life_tables._layout import Field, find_fields, split_panels, unnamed_fields
from gdsurv.data._life_tables._pivot import find_measure_column, pivoted, upright
from gdsurv.data._life_tables._titles import Labels, calendar_year, title_labels
from gdsurv.data._sheets._numbers import is_missing, is_number
from gdsurv.data._sheets._sheet import Sheet


def find_drafts(sheet: Sheet, hint: str = "") -> list[Draft]:
    """Return a sheet's tables in order. `hint` names the measure if nothing in the sheet does."""
    drafts = list(_drafts(sheet, hint))
    if not drafts and (turned := upright(sheet)):
        drafts = list(_drafts(turned, hint))
    return _joined(drafts)


def _drafts(sheet: Sheet, hint: str) -> Iterator[Draft]:
    headers = find_headers(sheet.rows)
    floor, earlier = 0, Labels()
    for header, following in zip(headers, [*headers[1:], None], strict=False):
        stacks, titles = read_stacks(sheet.rows, header, floor)
        # A later table's title may state only what has changed.
        labels = title_labels(titles)
        labels = earlier = labels.over(earlier) if labels != Labels() or not titles else labels
        if len(headers) == 1:
            labels = _sheet_labels(sheet.name).over(labels)
        labels = labels.over(_sheet_labels(sheet.name)).over(title_labels([sheet.name]))
        rows = range(header.body, following.top if following else len(sheet.rows))
        fields = find_fields(stacks, header.ages, [hint, sheet.name, *titles])
        floor = header.body
        for draft in _under_header(sheet, header, rows, stacks, fields):
            floor = max(floor, max(draft.rows) - sheet.first_row + 1)
            yield replace(draft, labels=draft.labels.over(labels))


def _sheet_labels(name: str) -> Labels:
    """Read a sheet's name if it is just a year or a sex, and so surer than a copied title."""
    is_word = len(name) > 3 or name.casefold() in ("m", "f", "men")
    return Labels(calendar_year(name), sex_of(name) if is_word else None)


def _under_header(
    sheet: Sheet, header: Header, rows: range, stacks: list[Stack], fields: list[Field]
) -> Iterator[Draft]:
    unnamed = unnamed_fields(stacks, header.ages)
    measure_column = find_measure_column(sheet, rows, header.ages) if unnamed else None
    if measure_column is not None:
        fields = unnamed
    taken = {*header.ages, *(field.at for field in fields), measure_column}
    spare = {at: stack.own for at, stack in enumerate(stacks) if at not in taken}
    for span, ages in split_panels(stacks, header.ages, [field.at for field in fields]):
        tables: dict[Labels, list[Field]] = defaultdict(list)
        for field in fields:
            if field.at in span:
                tables[field.labels].append(field)
        if not tables:
            continue
        values = [field.at for table in tables.values() for field in table]
        records = read_records(sheet, rows, span, ages[0], values)
        if not records:
            continue
        _check_alignment(sheet, header, records, ages)
        # Keys to the left of the first table serve those beside it too, unless they have their own.
        keys = {at: text for at, text in spare.items() if at in span}
        keys |= {at: text for at, text in spare.items() if at < header.ages[0]}
        widths = [
            Field(at, Heading(text, "width"), Labels())
            for at, text in keys.items()
            if role_of(text) == "width" and at in span
        ]
        has_unread = any(
            text and not role_of(text) and is_number(records[0].cells[at])
            for at, text in keys.items()
        )
        identity = [ages[0]] if measure_column is None else [ages[0], measure_column]
        for labels, group in group_records(records, keys, identity).items():
            for own, table in tables.items():
                if measure_column is None:
                    kept = _without_empty_end(group, table) if len(tables) > 1 else group
                    columns = [
                        Column(field.heading, [record.cells[field.at] for record in kept])
                        for field in table + widths
                    ]
                else:
                    kept, columns = pivoted(group, ages[0], measure_column, table)
                if kept:
                    age = [record.cells[ages[0]] for record in kept]
                    numbers = [record.at + sheet.first_row for record in kept]
                    is_cut = measure_column is None and len(kept) < len(group)
                    place = (sheet.name, sheet.delimiter)
                    yield Draft(own.over(labels), age, numbers, columns, *place, has_unread, is_cut)


def _check_alignment(
    sheet: Sheet, header: Header, records: Sequence[Record], ages: Sequence[int]
) -> None:
    """Refuse rows that are longer than the header, and columns of ages that disagree."""
    names = sheet.rows[header.top : header.body]
    end = 1 + max(at for row in names for at, cell in enumerate(row) if cell != "")
    for record in records:
        number = record.at + sheet.first_row
        if sheet.delimiter and any(map(is_number, record.cells[end:])):
            raise ValueError(
                f"Row {number} has more values than the header has names. Name every column, and "
                "put quotes around numbers that contain the delimiter."
            )
        if len(ages) > 1:
            starts = {age.start for at in ages if (age := read_age(record.cells[at]))}
            if len(starts) > 1:
                raise ValueError(f"Two columns give different ages in row {number}. Keep one.")


def _without_empty_end(group: list[Record], table: Sequence[Field]) -> list[Record]:
    """End a table at its last value, as the ages that it shares may run on for another."""
    end = len(group)
    while end and all(is_missing(group[end - 1].cells[field.at]) for field in table):
        end -= 1
    return group[:end]


def _joined(drafts: Sequence[Draft]) -> list[Draft]:
    """Join the parts of a table that goes on under a second header."""
    joined: list[Draft] = []
    latest: dict[Labels, int] = {}
    for draft in drafts:
        at = latest.get(draft.labels)
        if at is not None and _continues(joined[at], draft):
            before = joined[at]
            columns = [
                Column(first.heading, first.cells + second.cells)
                for first, second in zip(before.columns, draft.columns, strict=True)
            ]
            joined[at] = replace(
                before, age=before.age + draft.age, rows=before.rows + draft.rows, columns=columns
            )
        else:
            latest[draft.labels] = len(joined)
            joined.append(draft)
    return joined


def _continues(before: Draft, after: Draft) -> bool:
    last, first = read_age(before.age[-1]), read_age(after.age[0])
    measures = [[column.heading.measure for column in draft.columns] for draft in (before, after)]
    return bool(last and first and last.start < first.start) and measures[0] == measures[1]
