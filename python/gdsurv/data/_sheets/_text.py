"""Text files, in any usual encoding and with any usual delimiter."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence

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
_TWO_NUMBERS = re.compile(r"[^:]*\d[\s;|]+\d[^:]*")
_WORD = re.compile(r'"[^"]*"|(?:(?i:under|<) )?\S+(?: (?:and|or) [a-z]+| \+(?!\S))?')


def decode(data: bytes) -> str:
    """Read bytes as UTF-8, -16 or -32, or else as Windows-1252."""
    encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), None)
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if encoding is None and max(even, odd) > len(data[:2000]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(f"It is not valid {encoding.upper()} text. Save it again.") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")
    if re.search(r"[\0-\x08]", text):
        raise ValueError("It is neither text nor an Excel workbook. Save it as CSV or .xlsx.")
    return re.sub(r"\r+\n|\r", "\n", re.sub("[\ufeff\u200b]", "", text))


def split_text(text: str) -> Sheet:
    """Split text at the delimiter that sets its numbers apart."""
    lines = text.split("\n")
    sample = "\n".join(lines[:: 1 + len(lines) // _SAMPLED_LINES])
    scores = {each: sum(map(_is_record, _split(sample, each))) for each in _DELIMITERS}
    delimiter = next(each for each in scores if 2 * scores[each] >= max(scores.values()))
    return Sheet(padded(_split(text, delimiter)), delimiter=delimiter)


def _is_record(row: Sequence[Cell]) -> bool:
    others = [str(cell) for cell in row if not is_number(cell)]
    filled = len(row) - row.count("")
    return filled > 1 and len(others) < len(row) and not any(map(_TWO_NUMBERS.fullmatch, others))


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
