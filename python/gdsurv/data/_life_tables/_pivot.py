"""Tables that do not have a row for each age and a column for each measure, made to."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from gdsurv.data._life_tables._ages import read_age
from gdsurv.data._life_tables._body import Record
from gdsurv.data._life_tables._draft import Column
from gdsurv.data._life_tables._headings import is_age_heading, read_heading
from gdsurv.data._life_tables._layout import Field
from gdsurv.data._sheets._numbers import is_number
from gdsurv.data._sheets._sheet import Cell, Sheet, as_text, padded

# So many ages in one row, in rising order, mean that the table lies on its side.
_AGES_ACROSS = 10
_MOST_MEASURES = 30


def find_measure_column(sheet: Sheet, rows: range, ages: Sequence[int]) -> int | None:
    """Find the column that says which measure each row holds, if there is one."""
    records = [sheet.rows[at] for at in rows if read_age(sheet.rows[at][ages[0]])]
    counts = {}
    for at, cells in enumerate(zip(*records, strict=True)):
        distinct = set(cells)
        if len(distinct) < _MOST_MEASURES and "" not in distinct:
            named = [cell for cell in distinct if read_heading(as_text(cell)).measure]
            counts[at] = len(named) if 3 * len(named) >= len(distinct) else 0
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None


def pivoted(
    group: list[Record], age: int, measure: int, fields: Sequence[Field]
) -> tuple[list[Record], list[Column]]:
    """Turn one row for each age and measure into one for each age."""
    by_measure: dict[str, dict[Cell, Record]] = defaultdict(dict)
    first: dict[Cell, Record] = {}
    repeated = []
    for record in group:
        by_age, label = by_measure[as_text(record.cells[measure])], record.cells[age]
        # A repeated age stays repeated, so that it is refused.
        repeated += [record] if label in by_age else []
        by_age[label] = record
        first.setdefault(label, record)
    kept = [*first.values(), *repeated]
    labels = [record.cells[age] for record in kept]
    return kept, [
        Column(heading, [by_age[x].cells[field.at] if x in by_age else "" for x in labels])
        for text, by_age in by_measure.items()
        if (heading := read_heading(text)).measure
        for field in fields
    ]


def upright(sheet: Sheet) -> Sheet | None:
    """Turn a sheet whose ages run along a row."""
    for at, row in enumerate(sheet.rows[:50]):
        ages = {column: age.start for column, cell in enumerate(row) if (age := read_age(cell))}
        starts, first = list(ages.values()), min(ages, default=0)
        if len(ages) < _AGES_ACROSS or starts != sorted(set(starts)) or starts[0] > 130:
            continue
        corner = as_text(row[first - 1]) if first else "none"
        if starts[0] == 0 or is_age_heading(corner):
            records = [line for line in sheet.rows[at + 1 :] if any(map(is_number, line[first:]))]
            labels: list[Cell] = [*[""] * (first - 1), "age", *row[first:]]
            if first and records:
                turned = [list(cells) for cells in zip(labels, *records, strict=True)]
                titles = [[", ".join(map(as_text, filter(None, line)))] for line in sheet.rows[:at]]
                return replace(sheet, rows=padded([*map(list[Cell], titles), *turned]))
    return None
