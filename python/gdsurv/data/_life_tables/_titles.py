"""The year, sex and measure that the lines above a table state."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from gdsurv.data._life_tables._headings import Heading, read_heading
from gdsurv.data._life_tables._labels import Year, sex_of, sexes_among, year_of, years_in
from gdsurv.data._life_tables._words import plain, words
from gdsurv.data._sheets._sheet import Cell, as_text

# From here to the end of its line, a title speaks of the publication and not of the table.
_ASIDE = re.compile(
    r"(?:\b(?:sources?|notes?|nota|fonte|fuente|quelle|bron|copyright|(?:last )?modified"
    r"|(?:last )?updated|published|released?|revised|accessed|retrieved|downloaded|exported"
    r"|extracted|generated|created|printed|prepared|used in|version|stand)\b|\u00a9).*",
    re.IGNORECASE,
)
_DATE = re.compile(r"\b\d{4}-\d\d-\d\d|\b\d\d?[-/. ](?:\d\d?|[A-Za-z]{3,9})[-/. ]\d{4}\b")
_BOTH_SEXES = re.compile(
    r"both sexes|total population|all persons|unisex|sexes combined|ambos (?:os )?sexos|deux sexes"
    r"|maschi e femmine|beide geschlechter"
)


class Labels(NamedTuple):
    """What sets a table apart from the others in its file."""

    year: Year | None = None
    sex: str | None = None
    other: str = ""

    def over(self, wider: Labels) -> Labels:
        """Fill in what these leave unsaid from labels that cover more of the file."""
        other = ", ".join(filter(None, (wider.other, self.other)))
        return Labels(wider.year if self.year is None else self.year, self.sex or wider.sex, other)


def as_line(row: Sequence[Cell]) -> str:
    """Join the cells of a title, which its own commas may have split."""
    return ", ".join(as_text(cell) for cell in row if cell != "").replace(", 000", ",000")


def is_note(line: str) -> bool:
    """Tell whether a line is a comment, a footnote or a credit; "#N/A" is none of them."""
    return bool(
        re.match(r"#(?![A-Z/0]{3})|[*\u2020]|[^,]*:(?!\d)", line) or _ASIDE.match(line.lstrip("(["))
    )


def calendar_year(cell: Cell) -> Year | None:
    """Read a cell that is a year or a period, and could not be an age."""
    year = year_of(cell)
    return None if isinstance(year, int) and not 1600 <= year < 2200 else year


def sexes_named(text: str) -> set[str]:
    """Return which of "female" and "male" running text mentions."""
    # "Man" is more often the island, and "Manner" and "Mann" a word and a name.
    return sexes_among([word for word in words(text) if word not in ("man", "mann")]) - {"total"}


def title_labels(lines: Sequence[str]) -> Labels:
    """Return the year and sex that titles agree on, or that the nearest gives by itself."""
    lines = [_DATE.sub("", _ASIDE.sub("", plain(line))) for line in reversed(lines)]
    years = {year for line in lines for year in years_in(line)}
    year = years.pop() if len(years) == 1 else next(filter(None, map(calendar_year, lines)), None)
    return Labels(year, _sex(lines))


def _sex(lines: Sequence[str]) -> str | None:
    for line in lines:
        # "Total population, females" is of females: there the total is civilians with soldiers.
        if len(named := sexes_named(line)) == 1:
            return named.pop()
    if any(_BOTH_SEXES.search(line.casefold()) for line in lines):
        return "total"
    parts = [part.strip() for line in lines for part in re.split(r"[,;:]| - ", line)]
    alone = [part for part in parts if len(part) > 3 and not sexes_named(part)]
    return "total" if "total" in map(sex_of, alone) else None


def title_measure(lines: Sequence[str]) -> Heading | None:
    """Return the last line that names a measure, read as a heading."""
    for line in reversed(lines):
        line = re.sub(r"(?i)(?:total|civilian) population", "", _ASIDE.sub("", line)).strip(" ,;")
        # "Infant mortality was 4.5 per 1,000" is a finding, not the table's unit.
        if re.search(r"(?<!\d)\d{1,3}(?:[.,]\d+)? (?:deaths )?per\b", line):
            continue
        if (heading := read_heading(line)).measure:
            # The unit is often on a line of its own.
            scales = (read_heading(other).scale for other in lines if len(words(other)) <= 4)
            return heading._replace(scale=heading.scale or next(filter(None, scales), None))
    return None
