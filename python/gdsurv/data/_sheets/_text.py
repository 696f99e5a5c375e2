"""Splitting text at any usual delimiter."""

from __future__ import annotations

import csv
import io
import re
import statistics
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from gdsurv.data._sheets._limits import check_shape, check_sheet_cells
from gdsurv.data._sheets._numbers import is_number
from gdsurv.data._sheets._sheet import Cell, Sheet, padded

# From the least likely to be there for another reason to the most.
_DELIMITERS = "\t;|, "
_SAMPLED_LINES = 400
_SAMPLED_LENGTH, _SAMPLED_FIELDS = 4000, 40
_TWO_NUMBERS = re.compile(r"\d[\s;|]+\d")
_WRAPPED = re.compile(r'"(?:[^"\n]|"")*"')
_WORD = re.compile(r'"[^"]*"|(?:(?i:under|<) )?\S+(?: (?:and|or) [a-z]+| \+(?!\S))?')


def unwrapped(text: str) -> str:
    """Undo the quotes that a spreadsheet puts around whole lines, which it took for one cell."""
    first = text[:_SAMPLED_LENGTH].split("\n")[:-1]
    if len(first) < 2 or not any(map(_WRAPPED.fullmatch, first)):
        return text
    bare = [line[1:-1].replace('""', '"') if _WRAPPED.fullmatch(line) else line for line in first]
    if not are_records(bare):
        return text
    return re.sub(rf"(?m)^{_WRAPPED.pattern}$", lambda it: it[0][1:-1].replace('""', '"'), text)


def are_records(lines: Sequence[str]) -> bool:
    """Tell whether the cells of one column are each a whole row of a table, header and all."""
    lines = list(filter(None, lines))
    for delimiter in "\t;,":
        widths = {len(row) for row in _split("\n".join(lines), delimiter)}
        if len(widths) == 1 and widths != {1}:
            # "Weight, kg" over "70,5" is one column.
            return ", " not in lines[0] or ", " in lines[-1]
    return False


def row_reader(lines: Iterable[str], delimiter: str, *, strict: bool = False) -> Any:
    """Return a reader of delimited lines."""
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def split_text(text: str) -> Sheet:
    """Split text at the delimiter that sets its numbers apart."""
    check_shape(text.count("\n"), 1, is_sheet=True)
    lines = text.split("\n")
    delimiter = find_delimiter(lines[:: 1 + len(lines) // _SAMPLED_LINES]) or " "
    check_sheet_cells(len(lines) + text.count(delimiter))
    rows = _split(_with_row_names_headed(text, delimiter), delimiter)
    return Sheet(padded(rows), delimiter=delimiter)


def _with_row_names_headed(text: str, delimiter: str) -> str:
    """Head the column that R leaves without a name, if it is quoted or counts the rows."""
    lines = text[:_SAMPLED_LENGTH].replace("\t", delimiter).split("\n")[:-1]
    rows = list(row_reader((line.strip(" ") for line in lines), delimiter))
    if len(rows) < 3 or not all(len(row) == len(rows[0]) + 1 for row in rows[1:]):
        return text
    counts_up = all(row[0] == str(number) for number, row in enumerate(rows[1:], 1))
    is_quoted = all(re.match(r'"\d+".[^"]', line) for line in lines[1:])
    # A delimiter at the end of each line also adds a field, and so may a decimal comma.
    if is_quoted or (counts_up and delimiter != "," and is_number(rows[1][-1])):
        return f"row{delimiter}{text.lstrip(' ')}"
    return text


def find_delimiter(lines: Sequence[str]) -> str | None:
    """Return the one that sets most numbers apart in lines of one width; None for one column."""
    lines = [line[:_SAMPLED_LENGTH] for line in lines if line.strip()]
    scores, is_regular = {}, False
    for delimiter in _DELIMITERS:
        rows = [row[:_SAMPLED_FIELDS] for row in _split("\n".join(lines), delimiter)]
        rows = [row for row in rows if len(row) - row.count("") > 1]
        # Spaces are within the cells of a table that another delimiter splits, header and all.
        if not rows or (delimiter == " " and is_regular):
            continue
        width = statistics.mode(map(len, reversed(rows)))
        texts = [list(map(str, row)) for row in rows if len(row) == width]
        is_regular |= len(texts) > 0.9 * len(lines) and not re.search(r"\d", "".join(texts[0]))
        others = [cell for row in texts for cell in row if not is_number(cell)]
        score = width * len(texts) - len(others) - sum(map(_is_two_numbers, others))
        if score > 0 or (delimiter != " " and 2 * len(rows) > len(lines)):
            scores[delimiter] = score
    return max(scores, key=scores.__getitem__, default=None)


def _is_record(row: Sequence[Cell]) -> bool:
    others = [str(cell) for cell in row if not is_number(cell)]
    filled = len(row) - row.count("")
    return filled > 1 and len(others) < len(row) and not any(map(_is_two_numbers, others))


def _is_two_numbers(text: str) -> bool:
    return ":" not in text and _TWO_NUMBERS.search(text) is not None


def _split(text: str, delimiter: str) -> list[list[Cell]]:
    if delimiter == " ":
        return _split_at_spaces(text.split("\n"))

    def parse(lines: Iterable[str], strict: bool) -> list[list[Cell]]:
        return [list(map(str.strip, row)) for row in row_reader(lines, delimiter, strict=strict)]

    try:
        return parse(io.StringIO(text), strict=True)
    except csv.Error:
        # A stray quote must not swallow the lines after it.
        longest = csv.field_size_limit()
        return [
            parse([line], strict=False)[0] if len(line) < longest else [line]
            for line in text.split("\n")
        ]


def _split_at_spaces(lines: list[str]) -> list[list[Cell]]:
    """Split aligned text. A line that does not fill the columns stays whole, as one cell."""

    def at_gaps(line: str) -> list[Cell]:
        return [cell.strip('"') for cell in re.split(r"\s\s+|\t", line)]

    def at_words(line: str) -> list[Cell]:
        return [cell.strip('"') for cell in _WORD.findall(line)]

    lines = [line.strip() for line in lines]
    sample = lines[:: 1 + len(lines) // _SAMPLED_LINES]
    gaps, words = (
        Counter(len(row) for row in map(split, sample) if _is_record(row))
        for split in (at_gaps, at_words)
    )
    widths = gaps if 2 * gaps.total() > words.total() else words
    width = max(widths, key=widths.__getitem__, default=1)

    def split(line: str) -> list[Cell]:
        bare = re.sub(r"^#\s*(?=[^\W\d])", "", line)
        for row in (way(bare) for way in (at_gaps, at_words)):
            if len(row) == width:
                return row
        return [line]

    return [split(line) for line in lines]
