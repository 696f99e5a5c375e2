"""Pairing deaths with exposures that are kept in another file or sheet."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gdsurv.data._life_tables._building import draft_ages, draft_numbers
from gdsurv.data._life_tables._draft import Column, Draft
from gdsurv.data._life_tables._headings import read_heading
from gdsurv.data._messages import first_few

_EXPOSURE = frozenset({"exposure", "Lx", "Nx"})


def lacks_exposure(draft: Draft) -> bool:
    """Tell whether a table is deaths and nothing else."""
    return draft.measures - {"width"} == {"deaths"}


def is_exposure(draft: Draft) -> bool:
    """Tell whether a table is exposure and nothing else."""
    return draft.measures - {"width"} <= _EXPOSURE


def sibling(path: Path, word: str, other: str) -> Path | None:
    """Return the file beside `path` that is named as it is, but with `other` for `word`."""
    name = re.sub(f"{word}s?", f"{other}s?", re.escape(path.name), flags=re.IGNORECASE)
    found = [
        file
        for file in path.parent.iterdir()
        if file != path and re.fullmatch(name, file.name, re.IGNORECASE)
    ]
    return found[0] if len(found) == 1 else None


def paired(deaths: Draft, exposures: Sequence[Draft]) -> Draft:
    """Add to a table of deaths the exposure of its year and sex."""
    year, sex, other = deaths.labels
    matches = [draft for draft in exposures if draft.labels == deaths.labels] or [
        draft
        for draft in exposures
        if draft.labels.year in (year, None) and draft.labels.sex in (sex, None)
        if len(exposures) == 1 and draft.labels.other == other
    ]
    if len(matches) != 1:
        raise ValueError(
            f"The exposures have {'several tables' if matches else 'no table'} of this year and "
            "sex. Give files that cover the same years and sexes."
        )
    (exposure,) = matches
    ages, others = draft_ages(deaths), draft_ages(exposure)
    if not np.array_equal(ages.start, others.start):
        raise ValueError(
            f"The deaths ({len(ages.start)} rows) and the exposures ({len(others.start)} rows) are "
            "not of the same ages. Give files with the same age groups."
        )
    columns = list(deaths.columns)
    for heading, values in draft_numbers(exposure):
        if heading.measure in _EXPOSURE:
            _refuse_other_population(deaths.columns[0].heading.text, heading.text)
            aligned = np.empty_like(values)
            aligned[ages.order] = values[others.order]
            columns.append(Column(heading._replace(measure="exposure"), aligned.tolist()))
    return replace(deaths, columns=columns)


def _refuse_other_population(*titles: str) -> None:
    """Compare titles such as "Greece, Deaths (period 1x1)"."""
    found = [re.match(r"([^,]+),.*\((period|cohort)", title) for title in titles]
    subjects = [f"{it[1]} ({it[2]})" for it in found if it and not read_heading(it[1]).measure]
    if len(set(subjects)) > 1:
        raise ValueError(
            f"The deaths and exposures are of different populations, {first_few(subjects)}. "
            "Give two files of one population."
        )
