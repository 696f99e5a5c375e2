"""Reading life tables from files."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

from gdsurv._warnings import about, warn
from gdsurv.data._life_tables._building import table_arguments
from gdsurv.data._life_tables._choosing import choose_all, choose_one, with_rates
from gdsurv.data._life_tables._counts import is_exposure, lacks_exposure, paired, sibling
from gdsurv.data._life_tables._draft import Draft
from gdsurv.data._life_tables._finding import find_drafts
from gdsurv.data._life_tables._soa import export_drafts, is_export, xtbml_drafts
from gdsurv.data._life_tables._table import LifeTable
from gdsurv.data._life_tables._titles import Labels, sexes_named
from gdsurv.data._messages import first_few
from gdsurv.data._sheets._opening import open_sheets, reading
from gdsurv.data._sheets._request import Request

_File: TypeAlias = str | os.PathLike[str]


def read_life_table(
    path: _File | Sequence[_File],
    year: int | str | None = None,
    sex: str | None = None,
    *,
    exposures: _File | None = None,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> LifeTable:
    """Read one life table from a file, as its publisher ships it.

    The header is found by its column of ages, and the other columns by their symbols or names.
    Titles, footnotes, encodings, delimiters and decimal marks need no settings.

    Parameters
    ----------
    path : path or pair of paths
        Delimited or aligned text, XTbML, or any other format that `read_table` opens. A pair is a
        file of deaths and one of exposures.
    year : int or str, optional
        A year, or a period such as "2022-2024". Needed if the file holds several. If the file
        states none, it labels the table.
    sex : str, optional
        "female", "male" or "total", likewise.
    exposures : path, optional
        The exposures for a file of deaths, in person-years. By default, the file beside it whose
        name has "Exposures" in place of "Deaths".
    sheet : str, optional
        The only sheet of a workbook to read; by default all.
    decimal, encoding : str, optional
        As for `read_table`.

    Returns
    -------
    LifeTable
        Its ages are in the file's units, and its rates are fractions even if printed per 1,000.

    Raises
    ------
    ValueError
        If the file holds no table, several that match, or one that is ambiguous or contradicts
        itself. The message lists the choices or names the cause.
    ImportError
        If the format needs the ``cli`` extra, and that is not installed.

    See Also
    --------
    read_life_tables : Every matching table in a file.
    LifeTable.from_frame : The same rules for a frame.
    """
    request = Request(sheet=sheet, decimal=decimal, encoding=encoding)
    return _read(path, exposures, request, lambda drafts: [choose_one(drafts, year, sex)])[0]


def read_life_tables(
    path: _File | Sequence[_File],
    year: int | str | Iterable[int | str] | None = None,
    sex: str | Iterable[str] | None = None,
    *,
    exposures: _File | None = None,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> list[LifeTable]:
    """Read every matching life table from a file.

    Parameters
    ----------
    path : path or pair of paths
        As for `read_life_table`.
    year : int, str or list of them, optional
        The years or periods to read; by default all.
    sex : str or list of str, optional
        The sexes to read; by default all. Each must be there for each year that is named.
    exposures, sheet, decimal, encoding
        As for `read_life_table`.

    Returns
    -------
    list of LifeTable
        In the file's order. A warning names any that year and sex do not tell apart.
    """

    def choose(drafts: list[Draft]) -> list[Draft]:
        chosen = choose_all(drafts, year, sex)
        counts = Counter(draft.labels[:2] for draft in chosen)
        if alike := [draft.place for draft in chosen if counts[draft.labels[:2]] > 1]:
            warn(f"Year and sex do not tell these tables apart; in order: {first_few(alike, 20)}.")
        return chosen

    return _read(path, exposures, Request(sheet=sheet, decimal=decimal, encoding=encoding), choose)


def _read(
    path: _File | Sequence[_File],
    exposures: _File | None,
    request: Request,
    choose: Callable[[list[Draft]], list[Draft]],
) -> list[LifeTable]:
    files = _files(path, exposures)
    hints = [files[0].stem] if len(files) == 1 else ["deaths", "exposure"]
    drafts = [draft for pair in zip(files, hints, strict=True) for draft in _drafts(*pair, request)]
    if len(files) == 1 and drafts:
        if all(map(lacks_exposure, drafts)) and (other := sibling(files[0], "death", "exposure")):
            drafts += _drafts(other, "exposure", request)
        elif all(map(is_exposure, drafts)) and (other := sibling(files[0], "exposure", "death")):
            drafts += _drafts(other, "deaths", request)
    with about(" and ".join(map(str, files))):
        exposed = [draft for draft in drafts if is_exposure(draft)]
        others = [draft for draft in drafts if not is_exposure(draft)]
        if len(files) == 2 and not (exposed and others and all(map(lacks_exposure, others))):
            raise ValueError("Of two files, one must hold only deaths and the other only exposure.")
        candidates = with_rates(others or exposed)
        return [_table(draft, exposed, len(candidates) > 1) for draft in choose(candidates)]


def _files(path: Any, exposures: Any) -> list[Path]:
    given = list(path) if isinstance(path, list | tuple) else [path]
    given += [] if exposures is None else [exposures]
    if len(given) not in (1, 2) or not all(isinstance(it, str | os.PathLike) for it in given):
        raise ValueError(
            "Give the path of one file, or of one file of deaths and one of exposures. "
            "For a frame, use LifeTable.from_frame."
        )
    return [Path(it).expanduser() for it in given]


def _drafts(path: Path, hint: str, request: Request) -> list[Draft]:
    with reading(path):
        content = open_sheets(path, request)
        if not isinstance(content, list):
            return xtbml_drafts(content)
        drafts = []
        for sheet in content:
            with about(f"sheet {sheet.name!r}") if sheet.name else nullcontext():
                drafts += export_drafts(sheet) if is_export(sheet) else find_drafts(sheet, hint)
    drafts = [replace(draft, decimal=request.decimal) for draft in drafts]
    # A year in a file's name is as often that of its download, so only the sex is taken.
    if len(named := sexes_named(path.stem)) == 1 and not any(it.labels.sex for it in drafts):
        labels = Labels(sex=named.pop())
        return [replace(draft, labels=draft.labels.over(labels)) for draft in drafts]
    return drafts


def _table(draft: Draft, exposures: list[Draft], is_one_of_many: bool) -> LifeTable:
    name = ", ".join(str(label) for label in draft.labels if label) or draft.place
    with about(name) if is_one_of_many else nullcontext():
        if exposures and lacks_exposure(draft):
            draft = paired(draft, exposures)
        return LifeTable(**table_arguments(draft))
