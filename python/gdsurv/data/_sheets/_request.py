"""What the caller has said about a file."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gdsurv.data._messages import first_few
from gdsurv.data._sheets._sheet import Cell, as_text


def folded(name: str) -> str:
    """Return a name without the differences of case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@dataclass(frozen=True)
class Request:
    """The settings for reading it, and which columns matter."""

    sheet: str | None = None
    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    labels: bool = True
    missing: Sequence[str] = ()
    text: Sequence[str] = ()
    named: Sequence[str] = ()
    """Columns that may be there in another case, and then take this spelling."""
    required: Sequence[str] = ()
    """Columns by which the right sheet is known."""
    also_uses: Callable[[str], bool] | None = None
    """Which columns beside the `named` ones are worth a refusal or a warning."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        mark = self.delimiter
        if mark is not None and not (
            isinstance(mark, str) and len(mark) == 1 and mark.isascii() and mark not in '"\r\n'
        ):
            raise ValueError(f"delimiter must be one character, such as ';', not {mark!r}.")

    def uses(self, name: str) -> bool:
        """Tell whether a column matters."""
        return name in (*self.named, *self.text) or bool(self.also_uses and self.also_uses(name))

    def count_named(self, row: Sequence[Cell]) -> int:
        """Count the named columns that a row would provide as the header."""
        cells = {folded(as_text(cell)) for cell in row} if self.named else set()
        return len(cells.intersection(map(folded, self.named)))

    def names(self, header: Sequence[Cell]) -> list[str]:
        """Return the names of the columns under a header."""
        names = [
            " ".join(unicodedata.normalize("NFC", as_text(cell)).split()) or f"column {number}"
            for number, cell in enumerate(header, 1)
        ]
        asked, keys = [*self.named, *self.text], list(map(folded, names))
        for name in asked:
            if name not in names and keys.count(folded(name)) == 1:
                at = keys.index(folded(name))
                names[at] = names[at] if names[at] in asked else name
        counts = Counter(names)
        if repeated := [name for name, count in counts.items() if count > 1 and self.uses(name)]:
            raise ValueError(f"Its header repeats {first_few(repeated)}. Rename those columns.")
        return [
            name if counts[name] == 1 else f"{name} (column {number})"
            for number, name in enumerate(names, 1)
        ]
