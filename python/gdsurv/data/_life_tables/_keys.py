"""Sorting the rows of a long table into one group for each year, sex and anything else."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

from gdsurv.data._life_tables._body import Record
from gdsurv.data._life_tables._headings import role_of
from gdsurv.data._life_tables._labels import Year, sex_of, sexes_of, year_of
from gdsurv.data._life_tables._titles import Labels, calendar_year
from gdsurv.data._messages import first_few
from gdsurv.data._sheets._numbers import is_number
from gdsurv.data._sheets._sheet import Cell, as_text

# A column that splits a table into parts of fewer rows than this is data, not a label.
_FEWEST_ROWS = 3


def group_records(
    records: Sequence[Record], spare: Mapping[int, str], identity: Sequence[int]
) -> dict[Labels, list[Record]]:
    """Group rows by the `spare` columns, which have headings but no measure.

    Within a group, the columns in `identity` should tell one row from another.
    """
    columns = {at: _filled_down([record.cells[at] for record in records]) for at in spare}
    years, sexes = _years(columns, spare), _sexes(columns, spare)
    groups: dict[Labels, list[Record]] = defaultdict(list)
    for at, record in enumerate(records):
        own = (sexes[at] if sexes else Labels())._replace(year=years[at] if years else None)
        groups[own.over(record.section)].append(record)
    return {
        labels if not other else Labels(other=other).over(labels): part
        for labels, group in groups.items()
        for other, part in _split_repeats(group, spare, identity).items()
    }


def _filled_down(cells: list[Cell]) -> list[Cell]:
    """Repeat a label that is written only on the first of its rows."""
    for at in range(1, len(cells)):
        if cells[at] == "":
            cells[at] = cells[at - 1]
    return cells


def _years(columns: Mapping[int, list[Cell]], spare: Mapping[int, str]) -> list[Year | None]:
    named = [at for at in spare if role_of(spare[at]) == "year"]
    named.sort(key=lambda at: "cohort" in spare[at].casefold())
    for at in named or spare:
        distinct = dict.fromkeys(columns[at])
        if not named and not 1 < len(distinct) <= len(columns[at]) / _FEWEST_ROWS:
            continue
        years = {cell: (year_of if named else calendar_year)(cell) for cell in distinct}
        unreadable = [cell for cell, year in years.items() if year is None]
        if not unreadable and len(years) < max(2, len(columns[at])):
            return [years[cell] for cell in columns[at]]
        if named and unreadable and any(map(calendar_year, distinct)):
            raise ValueError(
                f"The column {spare[at]!r} holds {first_few(unreadable)}, which is not a year. "
                "Write a year such as 2000 or a period such as 2022-2024."
            )
    return []


def _sexes(columns: Mapping[int, list[Cell]], spare: Mapping[int, str]) -> list[Labels]:
    named = [at for at in spare if role_of(spare[at]) == "sex"]
    unreadable: list[str] = []
    for at in named or spare:
        if not named and not sex_of(columns[at][0]):
            continue
        distinct = [as_text(cell) for cell in dict.fromkeys(columns[at])]
        sexes = dict(zip(distinct, sexes_of(distinct), strict=True))
        unreadable = [cell for cell, sex in sexes.items() if sex is None]
        # Without its heading, "Total" or "M" alone could be anything.
        spelled = any(len(cell) > 1 and sex != "total" for cell, sex in sexes.items())
        both = {"female", "male"} <= set(sexes.values())
        texts = [as_text(cell) for cell in columns[at]]
        # Beside both sexes, a whole table under another label is a third table and not a slip.
        third = both and all(texts.count(cell) >= _FEWEST_ROWS for cell in unreadable)
        if third or (not unreadable and (named or spelled)):
            other = {cell: f"{spare[at]} {cell}" for cell in unreadable}
            return [Labels(None, sexes[cell], other.get(cell, "")) for cell in texts]
    if named and unreadable != [""]:
        raise ValueError(
            f"The column {spare[named[-1]]!r} holds {first_few(unreadable)}, which is not "
            "known as a sex. Write 'female', 'male' or 'total'."
        )
    return []


def _split_repeats(
    group: list[Record], spare: Mapping[int, str], identity: Sequence[int]
) -> dict[str, list[Record]]:
    """Split rows whose ages repeat by the column, such as a region, that accounts for it."""

    def repeats(records: list[Record]) -> bool:
        return len({tuple(row.cells[at] for at in identity) for row in records}) < len(records)

    if not repeats(group):
        return {"": group}
    columns = {at: _filled_down([record.cells[at] for record in group]) for at in spare}
    varying = [at for at in spare if 1 < len(set(columns[at])) <= len(group) / _FEWEST_ROWS]
    textual = [at for at in varying if not is_number(columns[at][0])]
    for keys in (*([at] for at in textual + varying), textual):
        parts: dict[str, list[Record]] = defaultdict(list)
        for row, record in enumerate(group):
            name = ", ".join(f"{spare[at]} {as_text(columns[at][row])}".strip() for at in keys)
            parts[name].append(record)
        if all(len(part) >= _FEWEST_ROWS and not repeats(part) for part in parts.values()):
            return parts
    return {"": group}
