"""Text files, in any usual encoding and with any usual delimiter."""

from __future__ import annotations

import codecs
import csv
import io
import re
import statistics
from collections import Counter
from collections.abc import Iterable, Sequence

from gdsurv._warnings import warn
from gdsurv.data._sheets._limits import check_shape, check_sheet_cells
from gdsurv.data._sheets._numbers import is_number
from gdsurv.data._sheets._sheet import Cell, Sheet, padded

# UTF-32's mark begins with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# From the least likely to be there for another reason to the most.
_DELIMITERS = "\t;|, "
_SAMPLED_LINES = 400
_SAMPLED_LENGTH, _SAMPLED_FIELDS = 4000, 40
_TWO_NUMBERS = re.compile(r"\d[\s;|]+\d")
# Western words seldom have three accents in a row, and never a byte that is not defined.
_OTHER_SCRIPT = re.compile(r"[^\0-\x7f]{3,20}|\ufffd")
_WORD = re.compile(r'"[^"]*"|(?:(?i:under|<) )?\S+(?: (?:and|or) [a-z]+| \+(?!\S))?')


def decode(data: bytes, encoding: str | None = None) -> str:
    """Read bytes as UTF-8, -16 or -32, or else as `encoding` or Windows-1252."""
    wide = next((name for name, marks in _MARKS.items() if data.startswith(marks)), None)
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if wide is None and max(even, odd) > len(data[:2000]) / 4:
        wide = "utf-16-be" if even > odd else "utf-16-le"
    stated = wide or (None if data.startswith(codecs.BOM_UTF8) else encoding)
    try:
        text, is_guess = data.decode(stated or "utf-8"), False
    except LookupError:
        raise ValueError(f"{encoding!r} is not an encoding. Give one such as 'cp1250'.") from None
    except UnicodeError:
        if stated:
            raise ValueError(f"It is not valid {stated.upper()} text. Save it again.") from None
        text, is_guess = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace"), True
    text = text.rstrip("\0\x1a")
    if any(chr(code) in text for code in range(9)):
        raise ValueError(
            "It is neither text nor an Excel, Parquet, Stata, SAS or SPSS file. Save it as CSV."
        )
    if is_guess and (odd_word := _OTHER_SCRIPT.search(text)):
        warn(
            f"It is not UTF-8, and as Windows-1252 it has {odd_word[0]!r}. If that is wrong, save "
            "it as UTF-8, or state its encoding (--encoding)."
        )
    text = text.replace("\ufeff", "").replace("\u200b", "")
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def split_text(text: str) -> Sheet:
    """Split text at the delimiter that sets its numbers apart."""
    check_shape(text.count("\n"), 1, is_sheet=True)
    lines = text.split("\n")
    delimiter = find_delimiter(lines[:: 1 + len(lines) // _SAMPLED_LINES]) or " "
    check_sheet_cells(len(lines) + text.count(delimiter))
    return Sheet(padded(_split(text, delimiter)), delimiter=delimiter)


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
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
        return [[cell.strip() for cell in row] for row in rows]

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
