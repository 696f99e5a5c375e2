"""A few sums that tell whether two fits had the same data, without keeping its rows.

None of them changes if rows are reordered, repeated in place of a weight, or split into spells.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gdsurv._typing import Floats, Integers
from gdsurv.data._outcomes import Outcomes
from gdsurv.data._subjects import Subjects, are_counts


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """All are weighted."""

    events: Floats
    """(causes, 4) Their number, and the sums of their times, squared times and intervals."""
    exposure: Floats
    """(2,) The time at risk, and the integral of time over it."""
    markers: Floats
    """(markers, 3) The number of measurements, their sum and their sum of squares."""
    covariates: dict[str, Floats]
    """Each one's sum over the events, and its integral over the time at risk."""
    first_entry: float
    has_survey_weights: bool


def agree(a: Floats, b: Floats) -> bool:
    """Say whether two sets of sums differ by no more than rounding."""
    return a.shape == b.shape and bool(np.allclose(a, b, rtol=1e-10, atol=0))


def same_covariate(data: Fingerprint, a: Floats, b: Floats) -> bool:
    """Say whether two covariates' sums agree. Centring can leave one of them mere rounding."""
    totals = np.maximum([data.events[:, 0].sum(), data.exposure[0]], 1e-300)
    return bool(np.allclose(a / totals, b / totals, rtol=0, atol=1e-9 * np.abs(a / totals).max()))


def of_rows(outcomes: Outcomes, covariates: Floats, names: Sequence[str]) -> Fingerprint:
    """Take it from one outcome for each row of `covariates`."""
    width = None if outcomes.lower is None else outcomes.time - outcomes.lower
    spans = (outcomes.start, outcomes.time, outcomes.cause, outcomes.weight, width)
    return _fingerprint(*spans, covariates, names, np.empty((0, 3)))


def of_subjects(subjects: Subjects, names: Sequence[str]) -> Fingerprint:
    """Take it from subjects with measurements."""
    weight, is_missing = np.repeat(subjects.weight, subjects.n_rows), np.isnan(subjects.value)
    value = np.where(is_missing, 0.0, subjects.value) if is_missing.any() else subjects.value
    sums = subjects.weight @ subjects.n_measured, weight @ value, weight @ value**2
    markers = np.column_stack(sums)
    if subjects.row_covariates is None:
        spans = (subjects.entry, subjects.exit, subjects.cause, subjects.weight, None)
        return _fingerprint(*spans, subjects.covariates, names, markers)
    cause = np.zeros(len(weight), dtype=np.int64)
    cause[subjects.final_row] = subjects.cause
    spans = (subjects.row_time, subjects.row_end, cause, weight, None)
    return _fingerprint(*spans, subjects.row_covariates, names, markers)


def pooled(parts: Sequence[Fingerprint]) -> Fingerprint:
    """Join those of parts of the data, in some of which the last causes may never occur."""
    if len(parts) == 1:
        return parts[0]
    events = np.zeros((max(len(part.events) for part in parts), 4))
    for part in parts:
        events[: len(part.events)] += part.events
    return Fingerprint(
        events,
        np.sum([part.exposure for part in parts], axis=0),
        np.sum([part.markers for part in parts], axis=0),
        {name: np.sum([p.covariates[name] for p in parts], axis=0) for name in parts[0].covariates},
        min(part.first_entry for part in parts),
        any(part.has_survey_weights for part in parts),
    )


def _fingerprint(
    entry: Floats,
    time: Floats,
    cause: Integers,
    weight: Floats,
    width: Floats | None,
    covariates: Floats,
    names: Sequence[str],
    markers: Floats,
) -> Fingerprint:
    events, has_survey_weights = [], not are_counts(weight)
    time, at_events = np.array(time), np.zeros(covariates.shape[1])
    with np.errstate(all="ignore"):
        for code in range(1, cause.max(initial=1) + 1):
            own = weight * (cause == code)
            intervals = 0.0 if width is None else own @ width
            at_events += own @ covariates
            count = own.sum()
            own *= time
            events.append([count, own.sum(), own @ time, intervals])
        duration = np.subtract(time, entry, out=own)
        duration *= weight
        time += entry
        sums = np.array([at_events, duration @ covariates]).T
        exposure = np.array([duration.sum(), duration @ time / 2])
    return Fingerprint(
        np.array(events),
        exposure,
        markers,
        dict(zip(names, sums, strict=True)),
        float(entry.min()),
        has_survey_weights,
    )
