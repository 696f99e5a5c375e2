"""Whether subjects can support a fit at all, and which covariate effects they cannot."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gdsurv._typing import Flags, Floats
from gdsurv._warnings import warn
from gdsurv.data._covariates import Encoder
from gdsurv.data._messages import first_few
from gdsurv.data._spells import Spells
from gdsurv.data._subjects import Subjects

_ROWS_AT_ONCE = 8192


def refuse_no_events(event: Flags, event_name: str) -> None:
    """Raise unless some row with a weight ends in an event."""
    if not event.any():
        raise ValueError(
            f"Column {event_name!r} has no events: every row is censored or has zero weight. "
            "Check which value marks the event."
        )


def check_events(
    subjects: Subjects, event_name: str, causes: Sequence[str] = (), strata: Sequence[Any] = ()
) -> None:
    """Refuse data without events, or without any of one cause or in one stratum."""
    refuse_no_events(subjects.event, event_name)
    counts = np.zeros((len(strata) or 1, 1 + (len(causes) or 1)))
    np.add.at(counts, (subjects.stratum, subjects.cause), 1)
    for stratum, cause in np.argwhere(counts[:, 1:] == 0)[:1]:
        raise ValueError(
            f"Column {event_name!r} has no events"
            + (f" of cause {causes[cause]!r}" if causes else "")
            + (f" in stratum {strata[stratum]!r}" if strata else "")
            + ", so that hazard cannot be fitted. Merge it with another, or leave it out."
        )


def check_enough(subjects: Subjects, n_free: int, n_free_in_hazard: int) -> None:
    """Run `check_counts` on subjects."""
    count, is_at_risk = subjects.count, bool((subjects.exit > subjects.entry).any())
    check_counts(count.sum(), count[subjects.event].sum(), is_at_risk, n_free, n_free_in_hazard)


def check_counts(
    n_subjects: float, n_events: float, is_at_risk: bool, n_free: int, n_free_in_hazard: int
) -> None:
    """Refuse data with nothing to learn from, and warn of data with too little."""
    if n_free == 0:
        return
    if n_subjects < 2:
        raise ValueError("There is only one subject (one sample). A fit needs more rows than that.")
    if not is_at_risk:
        raise ValueError("Nobody is at risk for any time: every exit equals its entry. Check both.")
    if n_free_in_hazard > n_events:
        warn(
            f"There are more free parameters ({n_free_in_hazard}) than events ({n_events:g}), so "
            "the estimates mean little. Fix some parameters or use more data."
        )


def check_independent(covariates: Floats, names: list[str]) -> None:
    """Refuse constant or collinear columns, by name."""
    labels = np.array(names, dtype=object)
    lowest, highest = covariates.min(axis=0), covariates.max(axis=0)
    constant = highest - lowest <= 1e-14 * np.maximum(highest, -lowest)
    if constant.any():
        raise ValueError(
            f"Covariate {first_few(labels[constant])} is constant, so its effect cannot be told "
            "from the baseline. Remove it."
        )
    if len(names) > 1:
        sizes, directions = np.linalg.eigh(_correlations(covariates, highest - lowest))
        involved = (np.abs(directions[:, sizes < 1e-12 * len(names)]) > 1e-6).any(axis=1)
        if involved.any():
            raise ValueError(
                f"Covariates {first_few(labels[involved], 20)} are collinear: one is a linear "
                "combination of the others. Remove one of them."
            )


def _correlations(covariates: Floats, ranges: Floats) -> Floats:
    """Return the correlation matrix, without a copy of all the rows."""
    mean, products = covariates.mean(axis=0), np.zeros((len(ranges), len(ranges)))
    for first in range(0, len(covariates), _ROWS_AT_ONCE):
        block = (covariates[first : first + _ROWS_AT_ONCE] - mean) * (1 / ranges)
        products += block.T @ block
    spread = np.sqrt(np.diag(products))
    return np.asarray(products / np.outer(spread, spread))


def unbounded_effects(
    covariates: Floats,
    at_exits: Floats,
    is_event: Flags,
    encoder: Encoder,
    free: Flags,
    events: str = "events",
) -> Flags:
    """Flag, and warn of, the `free` effects that a group without events drives to infinity."""
    lowest, highest = covariates.min(axis=0), covariates.max(axis=0)
    unbounded = np.zeros(len(free), dtype=bool)
    stop = 0
    for feature in encoder.features:
        own = slice(stop, stop := stop + len(feature.names))
        at_events = at_exits[:, own].compress(is_event, axis=0)
        if feature.levels is None:
            extremes = (lowest[own][0], highest[own][0])
            faults = [
                f"{feature.label!r} has no {events} where it differs from {extreme:g}"
                for extreme in extremes
                if (at_events == extreme).all()
            ]
            unbounded[own] = bool(faults)
        else:
            counts = at_events.sum(axis=0)
            empty = np.append(counts.sum() == len(at_events), counts == 0)
            faults = [
                f"Category {level!r} of {feature.label!r} has no {events}"
                for level, is_empty in zip(feature.levels, empty, strict=True)
                if is_empty
            ]
            unbounded[own] = empty[0] | empty[1:]
        if (unbounded & free)[own].any():
            warn(f"{'; '.join(faults)}, so its effect is unbounded. Merge or remove that group.")
    return unbounded & free


def check_spells(spells: Spells, encoder: Encoder, free_effects: Flags, n_free: int) -> Flags:
    """Check spells with events, and flag the unbounded among effects of (sets, covariates)."""
    n_rows = len(spells) if spells.has_survey_weights else float(spells.weight.sum())
    is_at_risk = bool((spells.latest > spells.entry).any())
    check_counts(n_rows, spells.n_events, is_at_risk, n_free, n_free)
    rows, names = spells.covariates.T, np.array(encoder.names, dtype=object)
    for free in np.unique(free_effects[free_effects.any(axis=1)], axis=0):
        check_independent(rows if free.all() else rows[:, free], names[free].tolist())
    is_free = np.asarray(free_effects.any(axis=0))
    unbounded = unbounded_effects(rows, rows, spells.event, encoder, is_free)
    return (unbounded & free_effects).ravel()
