"""Delimited text as a frame. Its margins are read in Python, and its records by pandas."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gdsurv._typing import Integers
from gdsurv._warnings import warn
from gdsurv.data._sheets._libraries import refusing_damage
from gdsurv.data._sheets._limits import check_shape
from gdsurv.data._sheets._numbers import is_number, shown_marks
from gdsurv.data._sheets._request import Request
from gdsurv.data._sheets._text import find_delimiter, row_reader
from gdsurv.data._tables._margins import (
    MARGIN,
    REPEATED_HEADER,
    Row,
    count_footer,
    filled,
    find_header,
    has_units,
    is_repeatable,
)
from gdsurv.data._tables._values import ALWAYS_MISSING, PADDED, with_types

_STATED = re.compile(r'"?sep=([\t -!#-~])"?[,;\t]*', re.IGNORECASE)
# For one column: a delimiter that no text holds.
_NONE = "\x01"
# Before 3.1, pandas rounds the last digit wrongly unless told not to.
_IS_OLD = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _IS_OLD else {}
_MARGIN_SIZE = 4_000_000
_BLOCK = 2**17
_SAMPLED_CELLS = 5000


def read_delimited(text: str, request: Request) -> pd.DataFrame:
    """Return the table in a text."""
    head = text[:_MARGIN_SIZE].split("\n", MARGIN + (request.header or 0))
    if len(head) > 1 and (len(text) > _MARGIN_SIZE or len(head) > MARGIN + (request.header or 0)):
        head.pop()
    stated = _STATED.fullmatch(head[0].strip(" "))
    lines = [""] * bool(stated) + head[bool(stated) :]
    below = lines[(request.header or 1) - 1 :]
    delimiter = request.delimiter or (stated[1] if stated else _delimiter(below))
    check_shape(0, max(line.count(delimiter) for line in lines) * (delimiter != " "))
    rows, ends = _rows(lines, delimiter)
    at = find_header(rows, request)
    header = [re.sub(r"^# +(?=\w+$)", "", str(rows[at][0])), *rows[at][1:]]
    if delimiter == " " and header[0] == "#":
        del header[0]
    below_header = [n for n in range(at + 1, len(rows)) if filled(rows[n])]
    names_row, names_line = rows[at], head[ends[at] - 1]
    if has_units([rows[n] for n in below_header], request):
        at = below_header.pop(0)
    records = [rows[n] for n in below_header if rows[n] != names_row]
    start = sum(len(line) + 1 for line in head[: ends[at]])
    body = text[start - 1 :]
    if is_repeatable(names_row) and (again := f"\n{names_line}\n") in body:
        warn(REPEATED_HEADER)
        body = body.replace(again, "\n")
    body = _without_margins(body, delimiter, records) if records else ""
    if not body:
        raise ValueError("It has no rows under its header.")
    data = body.encode(errors="replace")
    del body
    widths = _widths(data, delimiter, len(header))
    names = request.names(_fitted(header, widths, records, data, delimiter))
    return _parse(data, names, delimiter, records, request)


def _delimiter(lines: Sequence[str]) -> str:
    lines = [line.strip() for line in lines if line.strip()]
    numbers = [" " not in line and is_number(line.strip('"')) for line in lines]
    # One column with decimal commas differs from two columns only by its header.
    if 2 * sum(numbers) >= len(lines) > 0 and "," not in lines[max(0, numbers.index(True) - 1)]:
        return _NONE
    at_ends = (it for it in ",;" if 2 * sum(line.endswith(it) for line in lines) > len(lines))
    return find_delimiter(lines) or next(at_ends, _NONE)


def _rows(lines: Sequence[str], delimiter: str) -> tuple[list[Row], list[int]]:
    """Return the rows, and for each the number of lines up to its end."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = row_reader((line + "\n" for line in lines), delimiter)
    with refusing_damage("Its lines cannot be split", "Check its quotes."):
        found = [([cell.strip() for cell in row], reader.line_num) for row in reader]
    return [row for row, _ in found], [end for _, end in found]


def _without_margins(body: str, delimiter: str, records: Sequence[Row]) -> str:
    """Remove empty rows and the footer from text that starts with the header's line end."""
    if delimiter == " ":
        body = re.sub(r" *\n *", "\n", re.sub(r"[ \t]{2,}|\t", " ", body)).rstrip(" ")
    if delimiter == _NONE and re.search(r'\n(?:"")?\n+[^\n]', body):
        warn("It has one column, so its empty lines may be missing values. They are left out.")
    blank = rf"[ \t\xa0{re.escape(delimiter)}]"
    body = re.sub(rf'\n(?!\w)(?:{blank}|"")*+(?=\n|\Z)', "", body)
    last = body[-_MARGIN_SIZE:].rsplit("\n", MARGIN)[1:]
    # The end of a quoted cell of several lines is no note.
    last = list(itertools.takewhile(lambda line: line.count('"') % 2 == 0, reversed(last)))[::-1]
    count = count_footer([_rows([line], delimiter)[0][0] for line in last], records)
    return body[1 : len(body) - sum(len(line) + 1 for line in last[len(last) - count :])]


def _widths(data: bytes, delimiter: str, n_names: int) -> Integers:
    """Count each record's fields, as pandas would pad a short one and shift a long one."""
    check_shape(data.count(b"\n") + 1, n_names)
    if b'"' not in data:
        marks = data.translate(None, bytes(set(range(256)) - {ord(delimiter), ord("\n")}))
        ends = np.flatnonzero(np.frombuffer(marks, np.uint8) == ord("\n"))
        return np.diff(ends, prepend=-1, append=len(marks))
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    reader = row_reader(lines, delimiter, strict=True)
    try:
        return np.fromiter(map(len, reader), np.int64)
    except csv.Error as error:
        raise ValueError(
            f"A quote is not closed, or has text after it, by data row {reader.line_num} "
            f"({error}). Correct it."
        ) from None


def _fitted(
    header: Row, widths: Integers, records: Sequence[Row], data: bytes, delimiter: str
) -> Row:
    """Return a header as wide as the records, or refuse them."""
    header, width = list(header), int(widths[0])
    named = max(at for at, cell in enumerate(header, 1) if cell != "")
    check_shape(len(widths), int(widths.max()))
    if (widths == len(header) + 1).all() and _has_row_names(records, width, data, delimiter):
        return ["", *header]
    faulty = (widths < named) | (widths > len(header))
    if faulty.any() and delimiter != _NONE and (widths >= named).all():
        # Delimiters at the end of a line are harmless.
        extra = _read(data, delimiter, range(widths.max()), dtype=str).iloc[:, len(header) :]
        faulty = extra.notna().any(axis="columns").to_numpy()
    if faulty.any():
        row = int(faulty.argmax())
        raise ValueError(
            f"Its header has {len(header)} fields, but data row {row + 1} has {widths[row]}. "
            f"Give each row all its fields, and quote any that holds {delimiter!r}; or state the "
            "delimiter and the header's row (--delimiter, --header)."
        )
    return (header + [""] * int(widths.max()))[: widths.max()]


def _has_row_names(records: Sequence[Row], width: int, data: bytes, delimiter: str) -> bool:
    """Tell R's unheaded column from a last delimiter, or a decimal comma without quotes."""
    whole = [row for row in records if len(row) == width]
    names = [row[0] for row in whole]
    if len(set(names)) < len(names) or not any(row[-1] != "" for row in whole):
        return False
    counts_up = len(names) >= 10 and names == [str(n + 1) for n in range(len(names))]
    return counts_up or data.startswith(b'"') or delimiter in " \t"


def _read(data: bytes, delimiter: str, names: Iterable[Any], **settings: Any) -> pd.DataFrame:
    with refusing_damage("Its records cannot be read", "Check its quotes and delimiters."):
        table: pd.DataFrame = pd.read_csv(
            io.BytesIO(data),
            sep=delimiter,
            engine="c",
            header=None,
            names=list(names),
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=ALWAYS_MISSING,
            low_memory=False,
            **_EXACT,
            **settings,
        )
    return table


def _parse(
    data: bytes, names: list[str], delimiter: str, records: Sequence[Row], request: Request
) -> pd.DataFrame:
    """Let pandas read the plain numbers, and read again as text those that it may have spoilt."""
    cells = (
        str(cell)
        for row in records
        for name, cell in zip(names, row, strict=False)
        if name not in request.text
    )
    shown = shown_marks(list(itertools.islice(cells, _SAMPLED_CELLS)))
    decimal = request.decimal or ("," if shown == {","} else ".")
    # Points between thousands come with semicolons or tabs, or in one column beside 864.
    is_plain = delimiter in ", " or (
        delimiter == _NONE and not any(str(row[0]).isdigit() for row in records)
    )
    is_sure = bool(request.decimal) or shown == {decimal} or (is_plain and not shown)
    as_text = dict.fromkeys(set(names).intersection(request.text), str)
    try:
        table = _read(data, delimiter, names, dtype=as_text, decimal=decimal)
    except ValueError:
        # pandas gives up on a whole number of hundreds of digits.
        table = _read(data, delimiter, names, dtype=str)
    numbers = {name: column for name, column in table.items() if column.dtype.kind in "iuf"}
    doubtful = [
        name
        for name, column in numbers.items()
        if (column.dtype.kind == "f" and not is_sure)
        or column.astype(float).abs().between(2**53, np.inf, "left").any()
    ]
    whole = [
        name
        for name, column in numbers.items()
        if request.uses(str(name))
        and not (column.dtype.kind == "f" and (np.floor(column) < column).any())
    ]
    if again := doubtful + (whole if whole and _may_be_padded(data, delimiter) else []):
        texts = _read(data, delimiter, names, dtype=str, usecols=list(dict.fromkeys(again)))
        for name, column in texts.items():
            if name in doubtful or pd.Series(column.dropna().unique()).str.match(PADDED).any():
                table[name] = column
    return with_types(table, request, delimiter, shown)


def _may_be_padded(data: bytes, delimiter: str) -> bool:
    """Tell whether any field may start as 007 does."""
    codes = np.frombuffer(b"\n" + data, np.uint8)
    for at in range(0, len(codes), _BLOCK):
        block = codes[at : at + _BLOCK + 2]
        before, first, second = block[:-2], block[1:-1], block[2:]
        # Line ends, tabs and spaces come before the quote in ASCII.
        is_start = (before <= ord('"')) | (before == ord(delimiter))
        if (is_start & (first == ord("0")) & (second >= ord("0")) & (second <= ord("9"))).any():
            return True
    return False
