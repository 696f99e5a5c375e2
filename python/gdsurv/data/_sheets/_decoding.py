"""Text files in any usual encoding."""

import codecs
import re

from gdsurv._warnings import warn

# UTF-32's mark begins with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# Western words seldom have three accents in a row, and never a byte that is not defined.
# Accents saved for MS-DOS or an old Mac come out as capitals and punctuation within words.
_OTHER_SCRIPT = re.compile(
    r"[^\0-\x7f]{3,20}|\ufffd|[a-z][\u0152\u0160\u0178\u017d]"
    r"|[A-Za-z][\u0192\u02c6\u201a\u201d\u201e\u2020\u2021\u2030][a-z]"
)
_UTF8_ACCENT = re.compile(rb"[\xc2-\xc5][\x80-\xbf]")
# Marks of byte order and of direction, and spaces of no width.
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u202a\u202b\u202c\u202d\u202e"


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
        text, is_guess = _western(data.removeprefix(codecs.BOM_UTF8)), True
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
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _western(data: bytes) -> str:
    """Read Windows-1252, but for any lines that were added from a file in UTF-8."""

    def read(line: bytes) -> str:
        try:
            return line.decode()
        except UnicodeError:
            return line.decode("cp1252", "replace")

    lines = data.splitlines(keepends=True) if _UTF8_ACCENT.search(data) else [data]
    return "".join(map(read, lines))
