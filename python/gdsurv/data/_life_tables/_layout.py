"""What each column under a header is for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from gdsurv.data._life_tables._header import Stack
from gdsurv.data._life_tables._headings import Heading, is_only_labels, read_heading, role_of
from gdsurv.data._life_tables._labels import SEX_LETTERS, sexes_among, sexes_of, years_in
from gdsurv.data._life_tables._titles import Labels, sexes_named, title_labels, title_measure


class Field(NamedTuple):
    """A column of values, and the labels of the table that it belongs to."""

    at: int
    heading: Heading
    labels: Labels


def find_fields(stacks: Sequence[Stack], ages: Sequence[int], titles: Sequence[str]) -> list[Field]:
    """Return the columns that hold a measure, by their headings or else by the title's."""
    columns = [at for at, stack in enumerate(stacks) if stack.own and at not in ages]
    headings = {at: _heading(stacks[at]) for at in columns}
    stated = title_measure(titles)
    if stated and not any(heading.measure for heading in headings.values()):
        headings = {
            at: stated._replace(rest=heading.rest, scale=heading.scale or stated.scale)
            for at, heading in headings.items()
            if _leaves_measure_open(stacks[at])
        }
    headings = {at: heading for at, heading in headings.items() if heading.measure}
    if stated and stated.scale:
        alike = {stated.measure, "rate"} if stated.measure != "rate" else {"qx", "mx", "rate"}
        for at, heading in headings.items():
            if heading.measure in alike and not heading.scale:
                headings[at] = heading._replace(scale=stated.scale)
    labels = _labels([stacks[at] for at in headings], list(headings.values()))
    return [Field(*field) for field in zip(headings, headings.values(), labels, strict=True)]


def unnamed_fields(stacks: Sequence[Stack], ages: Sequence[int]) -> list[Field]:
    """Return the columns of values whose measure each row must name."""
    columns = [at for at, it in enumerate(stacks) if at not in ages and _leaves_measure_open(it)]
    headings = [read_heading(stacks[at].own) for at in columns]
    labels = _labels([stacks[at] for at in columns], headings)
    return [Field(*field) for field in zip(columns, headings, labels, strict=True)]


def _leaves_measure_open(stack: Stack) -> bool:
    role = role_of(stack.own)
    return role == "value" or (role is None and is_only_labels(stack.own))


def _heading(stack: Stack) -> Heading:
    own = read_heading(stack.own)
    if stack.shared and not own.measure and is_only_labels(stack.own):
        return read_heading(f"{stack.shared} {stack.own}")
    return own


def _labels(stacks: Sequence[Stack], headings: Sequence[Heading]) -> list[Labels]:
    texts = [f"{stack.shared} {stack.own}" for stack in stacks]
    sexes = sexes_of([_sex_word(*pair) for pair in zip(stacks, headings, strict=True)])
    if any(heading.subscript == "y" for heading in headings) and not any(sexes):
        # Actuaries write x for a man's age and y for a woman's.
        sexes = [{"x": "male", "y": "female"}.get(heading.subscript) for heading in headings]
    if set(sexes) <= {"total", None}:
        # With no sexes beside it, "Total" is more often part of a measure's name.
        sexes = [
            sex if is_only_labels(stack.own) else None
            for sex, stack in zip(sexes, stacks, strict=True)
        ]
    years = [found[0] if len(found := years_in(text)) == 1 else None for text in texts]
    others = [
        ""
        if is_only_labels(stack.shared)
        or read_heading(stack.shared).measure
        or title_labels([stack.shared]) != Labels()
        else stack.shared
        for stack in stacks
    ]
    labels = [Labels(*label) for label in zip(years, sexes, others, strict=True)]
    stated = set(labels) - {Labels()}
    if len(stated) == 1 and len({heading.measure for heading in headings}) == len(headings):
        # One label over the first of several columns covers them all.
        return [*stated] * len(labels)
    return labels


def _sex_word(stack: Stack, heading: Heading) -> str:
    """Return the word or letter in a heading that may be a sex."""
    if named := sexes_named(f"{stack.shared} {' '.join(heading.rest)}"):
        return named.pop() if len(named) == 1 else "total"
    shared = read_heading(stack.shared).rest
    for tokens in (shared, heading.rest):
        if len(tokens) <= 2 and (letters := [word for word in tokens if word in SEX_LETTERS]):
            return letters[0]
    return "total" if sexes_among([*shared, *heading.rest]) else ""


def split_panels(
    stacks: Sequence[Stack], ages: Sequence[int], values: Sequence[int]
) -> list[tuple[range, list[int]]]:
    """Return the columns of each table that stands beside another, and its columns of ages."""
    starts, groups = [0], [[ages[0]]]
    for age in ages[1:]:
        between = [at for at in values if groups[-1][-1] < at < age]
        if between and any(at > age for at in values):
            gaps = [at for at in range(between[-1], age) if not stacks[at].own]
            starts.append((gaps or between)[-1] + 1)
            groups.append([])
        groups[-1].append(age)
    spans = map(range, starts, [*starts[1:], len(stacks)])
    return list(zip(spans, groups, strict=True))
