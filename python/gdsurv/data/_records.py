"""Validated tables, whole or in parts, and the cohorts that are made of them.

Whether weights are counts, and whether covariates change, is decided for all parts together.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from gdsurv._typing import Floats
from gdsurv.data._blocks import blocks_of
from gdsurv.data._outcomes import Outcomes
from gdsurv.data._parts import Parts
from gdsurv.data._spells import Spells, count_people, read_spells
from gdsurv.data._subjects import Subjects, are_counts, unmeasured_subjects
from gdsurv.data._visits import Visits, in_standard_order


@dataclass(frozen=True, eq=False)
class Records(Parts["Records"]):
    """One outcome for each row of covariates, and any ids of the people whose rows they are."""

    outcomes: Outcomes
    covariates: Floats
    subject: Any = None

    def _blocks(self) -> list[slice]:
        return blocks_of(len(self.outcomes))

    def _block(self, at: slice) -> Records:
        return Records(self.outcomes.block(at), self.covariates[at])


def _has_survey_weights(records: Parts[Records]) -> bool:
    return records.any(lambda r: not are_counts(r.outcomes.weight))


def spells_of(records: Parts[Records]) -> Parts[Spells]:
    """Make each row a spell."""
    survey = _has_survey_weights(records)
    return records.map(
        lambda r: replace(
            read_spells(r.outcomes, r.covariates, r.subject), has_survey_weights=survey
        )
    ).filled()


def unmeasured_of(records: Parts[Records], step: float | None) -> Parts[Subjects]:
    """Make each row a subject who is never measured."""
    survey = _has_survey_weights(records) and records.any(
        lambda r: not are_counts(r.outcomes.weight[r.outcomes.adds])
    )
    return records.map(
        lambda r: unmeasured_subjects(r.outcomes, r.covariates, step, survey=survey)
    ).filled()


def people_in(records: Parts[Records]) -> float:
    """Count the people that the rows stand for."""
    survey = _has_survey_weights(records)
    return records.whole().total(lambda r: count_people(r.outcomes, r.subject, survey=survey))


@dataclass(frozen=True, eq=False)
class Followed(Parts["Followed"]):
    """What a fit needs of a table of visits."""

    subjects: Subjects
    event_name: str
    waits: bool
    """Whether anybody enters before their first visit."""
    repeats: Visits | None
    """The visits, if anybody has two at one time."""

    @classmethod
    def of(cls, visits: Visits, outcomes: Outcomes) -> Followed:
        """Join the two."""
        subjects = in_standard_order(visits.with_outcomes(outcomes))
        repeats = visits if visits.has_repeats else None
        return cls(subjects, outcomes.event_name, bool(visits.waits.any()), repeats)


def subjects_of(followed: Parts[Followed]) -> Parts[Subjects]:
    """Return the subjects."""
    survey = followed.any(lambda f: f.subjects.weight_squares is not None)
    changing = followed.any(lambda f: f.subjects.row_covariates is not None)

    def alike(part: Followed) -> Subjects:
        s = part.subjects
        squares, rows = s.weight**2 if survey else None, s.covariates_by_row() if changing else None
        return replace(s, weight_squares=squares, row_covariates=rows)

    return followed.map(alike).filled().split()


def check_repeats(followed: Parts[Followed], noiseless: list[bool]) -> None:
    """See `Visits.check_repeats`."""

    def check(part: Followed) -> None:
        if part.repeats is not None:
            part.repeats.check_repeats(noiseless=noiseless, warn_of_duplicates=True)

    followed.each(check)
