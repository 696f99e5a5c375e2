"""Columns of cells as numbers, truth values, dates or text."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gdsurv._warnings import warn
from gdsurv.data._messages import first_few
from gdsurv.data._sheets._numbers import (
    PLAIN,
    decimal_marks,
    is_error,
    is_missing,
    is_number,
    is_share,
    may_be_zero,
    read_number,
    shown_marks,
    warn_if_half_converted,
)
from gdsurv.data._sheets._request import Request, folded
from gdsurv.data._sheets._sheet import Cell, as_cell, as_text

# "None" and "null" can be categories; these cannot.
ALWAYS_MISSING = ["", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "<NA>", "."]
PADDED = r"0[0-9]"
_THOUSANDS = r"[+-]?[1-9][0-9]{0,2}\.[0-9]{3}"
_ROUNDED_ID = r"[0-9][.,][0-9]+[eE]\+(?:1[1-9]|[2-9][0-9])"
_TIMESTAMP = r"[0-9]{4}-[0-9]{2}-[0-9]{2} [0-9]{2}:[0-9]{2}:[0-9]{2}(?:\.[0-9]+)?"
# As spreadsheets write them in the main European languages.
_TRUTH = {
    **dict.fromkeys(("true", "wahr", "vrai", "vero", "verdadero", "verdadeiro", "waar"), 1.0),
    **dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), 0.0),
}
_SAMPLED = 200


@dataclass(frozen=True)
class _Column:
    """A column by its distinct cells, so that each is judged once."""

    name: str
    codes: NDArray[np.intp]
    texts: pd.Series[str]
    stored: NDArray[np.float64]
    """The cells that the file holds as numbers, and NaN for the others."""

    @classmethod
    def of(cls, name: str, values: pd.Series[Any]) -> _Column:
        codes, distinct = pd.factorize(values)
        stored = np.full(len(distinct), np.nan)
        if distinct.dtype.kind in "iu" or distinct.inferred_type in ("string", "integer"):
            texts = pd.Series(distinct.astype(str)).str.strip()
        else:
            cells = list(map(as_cell, distinct))
            stored[:] = [np.nan if isinstance(cell, str) else cell for cell in cells]
            texts = pd.Series(list(map(_written, cells)), dtype=str)
        if not "".join(texts.tolist()).isascii():
            texts = texts.str.normalize("NFC").str.replace("\xa0", " ")
        return cls(name, codes, texts, stored)

    def spread(self, values: pd.Series[Any]) -> Any:
        """Return the whole column, given a value for each distinct cell."""
        return values.array.take(self.codes, allow_fill=True)


def _written(cell: Cell) -> str:
    return f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else as_text(cell)


def with_types(
    table: pd.DataFrame, request: Request, delimiter: str | None = None, shown: Collection[str] = ()
) -> pd.DataFrame:
    """Give a type to each column of cells. `shown` are decimal marks seen elsewhere in the file."""
    numeric: list[tuple[_Column, pd.Series[str]]] = []
    for name, values in table.items():
        if values.dtype.kind != "O":
            continue
        column = _Column.of(str(name), values)
        texts = _present(column, request)
        if name in request.text:
            table[name] = _as_ids(column, texts)
        elif _looks_numeric(texts.dropna()):
            numeric.append((column, texts))
        else:
            table[name] = _as_words(column, texts, request)
    telling = [_telling(texts[np.isnan(column.stored)].dropna()) for column, texts in numeric]
    marks = decimal_marks([*telling, [f"0{mark}5" for mark in shown]])
    for (column, texts), cells, mark in zip(numeric, telling, marks, strict=False):
        mark = _mark_beside(delimiter, cells, mark, shown)
        try:
            table[column.name] = _as_numbers(column, texts, request.decimal or mark, request)
        except ValueError as error:
            if request.uses(column.name):
                raise ValueError(f"In column {column.name!r}, {error}") from None
    return table


def stored_text(name: str, values: pd.Series[Any], request: Request) -> Any:
    """Return as text a column that a file stores as such, or that is asked for so."""
    column = _Column.of(name, values)
    texts = column.texts.mask(column.texts.isin(["", *request.missing]))
    return _as_ids(column, texts) if name in request.text else column.spread(texts)


def _present(column: _Column, request: Request) -> pd.Series[str]:
    """Return the distinct cells, with NaN for those that are missing in a column of any kind."""
    texts = column.texts.mask(column.texts.isin([*ALWAYS_MISSING, *request.missing]))
    errors = [text for text in texts[texts.str.startswith("#", na=False)] if is_error(text)]
    _warn_of(errors, column, request)
    return texts.mask(texts.isin(errors))


def _warn_of(marks: list[str], column: _Column, request: Request) -> None:
    if marks and request.uses(column.name):
        warn(f"In column {column.name!r}, {first_few(marks)} is read as missing.")


def _looks_numeric(texts: pd.Series[str]) -> bool:
    """Tell numbers from words, and from ids that would lose their zeros or their last digits."""
    sample = [text for text in texts.iloc[:_SAMPLED] if not is_missing(text)]
    if not sample or 2 * sum(map(is_number, sample)) < len(sample):
        return texts.empty
    if all(map(str.isdigit, sample)):
        return not texts.str.fullmatch(rf"{PADDED}+|[0-9]{{16,}}").any()
    return True


def _as_ids(column: _Column, texts: pd.Series[str]) -> Any:
    rounded = texts.str.fullmatch(_ROUNDED_ID, na=False) | (np.abs(column.stored) > 2**53)
    if rounded.any():
        raise ValueError(
            f"Column {column.name!r} holds {first_few(texts[rounded].tolist())}: long ids that "
            "have lost their last digits. Export them again from their source, as text."
        )
    return column.spread(texts)


def _as_words(column: _Column, texts: pd.Series[str], request: Request) -> Any:
    present = texts.dropna()
    if len(present) <= 6 and present.str.lower().isin(_TRUTH).all():
        values = np.asarray(column.spread(texts.str.lower().map(_TRUTH).astype(float)))
        return values if np.isnan(values).any() else values.astype(bool)
    if re.match(_TIMESTAMP, present.iloc[0]) and present.str.fullmatch(_TIMESTAMP).all():
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
        if dates.count() == len(present):
            return column.spread(dates)
    if len(present) <= _SAMPLED and request.uses(column.name):
        words = present.drop_duplicates()
        if alike := words[words.map(folded).str.rstrip(".").duplicated(keep=False)].tolist():
            warn(
                f"Column {column.name!r} has both {first_few(alike)}, which count as different "
                "values. If they are the same, spell them alike."
            )
    return column.spread(texts)


def _telling(texts: pd.Series[str]) -> list[str]:
    """Return the cells that bear on the decimal mark: all odd ones, and some plain ones."""
    is_plain = texts.str.fullmatch(PLAIN)
    plain = texts[is_plain]
    kinds = [plain.str.fullmatch(_THOUSANDS), plain.str.contains(".", regex=False)]
    return [*texts[~is_plain], *plain.groupby(kinds).head(_SAMPLED)]


def _mark_beside(
    delimiter: str | None, cells: list[str], mark: str | None, shown: Collection[str]
) -> str | None:
    """Weigh the decimal mark that the file shows against the habit of its delimiter."""
    has_commas = any("," in cell for cell in cells)
    has_hundreds = any(cell.isdigit() and len(cell) == 3 for cell in cells)
    if delimiter == "," and not has_commas:
        # Here a point separates thousands only beside a decimal comma.
        return None if "," in shown else "."
    if delimiter == ",":
        return mark or ("." if has_hundreds else None)
    if delimiter == ";" and has_commas and mark == "." and not (has_hundreds or shown_marks(cells)):
        # Another column's 410.1 may be only a code.
        return None
    return mark


def _as_numbers(column: _Column, texts: pd.Series[str], mark: str | None, request: Request) -> Any:
    """Return numbers; or, if there are words among them, text in which the numbers are plain."""
    values = np.where(texts.isna(), np.nan, column.stored)
    unread = texts[np.isnan(values)].dropna()
    if len(unread) < texts.count() and request.uses(column.name):
        warn_if_half_converted(
            values[~np.isnan(values)].tolist(), unread, f"In column {column.name!r}"
        )
    is_plain = unread.str.fullmatch(PLAIN if mark == "." else "[+-]?[0-9]+")
    values[unread.index[is_plain]] = unread[is_plain].to_numpy(dtype=object).astype(float)
    odd = unread[~is_plain]
    gaps, numbers = (odd[odd.map(test).astype(bool)] for test in (is_missing, is_number))
    values[numbers.index] = [read_number(text, mark) for text in numbers]
    if len(gaps) + len(numbers) < len(odd):
        plain = pd.Series(values[numbers.index], numbers.index).map("{:.15g}".format)
        return column.spread(texts.mask(texts.index.isin(plain.index), plain))
    _warn_of(list(filter(may_be_zero, gaps)), column, request)
    shares = list(filter(is_share, numbers))
    if 0 < len(shares) < np.count_nonzero(np.nan_to_num(values)) and request.uses(column.name):
        warn(f"In column {column.name!r}, only {first_few(shares)} is read as a percentage.")
    result = np.asarray(column.spread(pd.Series(values)))
    is_whole = ((np.abs(result) < 2**53) & (result == np.round(result))).all()
    return result.astype(np.int64) if is_whole else result


def with_labels(name: str, values: pd.Series[Any], labels: Mapping[Any, str], warns: bool) -> Any:
    """Return categories if every value has a label of its own, and otherwise the values."""
    found = sorted(values.dropna().unique().tolist())
    labelled = {code: str(labels[code]).strip() for code in found if code in labels}
    if found and len(set(labelled.values())) == len(found):
        return pd.Categorical(values, found).rename_categories(labelled)
    if labelled and warns:
        pairs = [f"{_written(code)}={label}" for code, label in labelled.items()]
        warn(
            f"Column {name!r} is read as its codes, though some have labels ({first_few(pairs)}). "
            "List any that mean 'unknown' as missing (--missing)."
        )
    return values
