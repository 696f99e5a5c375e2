"""Whether subjects can support a fit at all, and which covariate effects they cannot."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gdsurv._typing import Flags, Floats
from gdsurv._warnings import warn
from gdsurv.data._covariates import Encoder
from gdsurv.data._messages import first_few
from gdsurv.data._parts import Part, Parts
from gdsurv.data._spells import Spells
from gdsurv.data._subjects import Subjects

_ROWS_AT_ONCE = 8192


def refuse_no_events(event: Flags | np.bool_ | bool, event_name: str) -> None:
    """Raise unless some row with a weight ends in an event."""
    if not (event.any() if isinstance(event, np.ndarray) else event):
        raise ValueError(
            f"Column {event_name!r} has no events: every row is censored or has zero weight. "
            "Check which value marks the event."
        )


def check_events(
    subjects: Parts[Subjects],
    event_name: str,
    causes: Sequence[str] = (),
    strata: Sequence[Any] = (),
) -> None:
    """Refuse data without events, or without any of one cause or in one stratum."""
    shape = (len(strata) or 1, 1 + (len(causes) or 1))
    counts = subjects.total(
        lambda s: np.bincount(s.stratum * shape[1] + s.cause, minlength=shape[0] * shape[1])
    ).reshape(shape)
    refuse_no_events(counts[:, 1:] > 0, event_name)
    for stratum, cause in np.argwhere(counts[:, 1:] == 0)[:1]:
        raise ValueError(
            f"Column {event_name!r} has no events"
            + (f" of cause {causes[cause]!r}" if causes else "")
            + (f" in stratum {strata[stratum]!r}" if strata else "")
            + ", so that hazard cannot be fitted. Merge it with another, or leave it out."
        )


def check_enough(subjects: Parts[Subjects], n_free: int, n_free_in_hazard: int) -> None:
    """Run `check_counts` on subjects."""
    n_subjects, n_events, n_at_risk = subjects.total(
        lambda s: (s.count.sum(), (s.count * s.event).sum(), np.count_nonzero(s.exit > s.entry))
    )
    check_counts(n_subjects, n_events, bool(n_at_risk), n_free, n_free_in_hazard)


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


def check_independent(
    data: Parts[Part], matrix: Callable[[Part], Floats], names: list[str]
) -> None:
    """Refuse constant or collinear columns, by name."""
    labels = np.array(names, dtype=object)
    lowest, highest = data.extremes(matrix)
    constant = highest - lowest <= 1e-14 * np.maximum(highest, -lowest)
    if constant.any():
        raise ValueError(
            f"Covariate {first_few(labels[constant])} is constant, so its effect cannot be told "
            "from the baseline. Remove it."
        )
    if len(names) > 1:
        sizes, directions = np.linalg.eigh(_correlations(data, matrix, highest - lowest))
        involved = (np.abs(directions[:, sizes < 1e-12 * len(names)]) > 1e-6).any(axis=1)
        if involved.any():
            raise ValueError(
                f"Covariates {first_few(labels[involved], 20)} are collinear: one is a linear "
                "combination of the others. Remove one of them."
            )


def _correlations(data: Parts[Part], matrix: Callable[[Part], Floats], ranges: Floats) -> Floats:
    """Return the correlation matrix, without a copy of all the rows."""
    sums, n_rows = data.total(lambda part: ((rows := matrix(part)).sum(axis=0), len(rows)))

    def products_of(part: Part) -> Floats:
        rows, products = matrix(part), np.zeros((len(ranges), len(ranges)))
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            block = rows[first : first + _ROWS_AT_ONCE] - sums / n_rows
            block *= 1 / ranges
            # Unlike `@` with a small result, `dot` lets other threads run.
            products += block.T.dot(block)
        return products

    products = data.total(products_of)
    spread = np.sqrt(np.diag(products))
    return np.asarray(products / np.outer(spread, spread))


class Contrast(NamedTuple):
    """Each covariate over all rows, beside its values at the events."""

    lowest: Floats
    highest: Floats
    lowest_at_events: Floats
    highest_at_events: Floats
    sum_at_events: Floats
    n_events: int

    @classmethod
    def of(cls, covariates: Floats, at_exits: Floats, is_event: Flags) -> "Contrast":
        """Take it from one part of the data."""
        events = np.flatnonzero(is_event)
        at_events = (column.take(events) for column in at_exits.T)
        own = [(v.min(initial=np.inf), v.max(initial=-np.inf), v.sum()) for v in at_events]
        lowest, highest, sums = np.array(own).T
        everywhere = covariates.min(axis=0), covariates.max(axis=0)
        return cls(*everywhere, lowest, highest, sums, len(events))

    @classmethod
    def pooled(cls, parts: Sequence["Contrast"]) -> "Contrast":
        """Join several."""
        joins: tuple[Any, ...] = (np.min, np.max, np.min, np.max, np.sum, np.sum)
        fields = zip(joins, zip(*parts, strict=True), strict=True)
        return parts[0] if len(parts) == 1 else cls._make(join(f, axis=0) for join, f in fields)


def unbounded_effects(
    data: Parts[Part],
    contrast: Callable[[Part], Contrast],
    encoder: Encoder,
    free: Flags,
    events: str = "events",
) -> Flags:
    """Flag, and warn of, the `free` effects that a group without events drives to infinity."""
    if not free.any():
        return free
    seen = Contrast.pooled(data.each(contrast))
    unbounded = np.zeros(len(free), dtype=bool)
    stop = 0
    for feature in encoder.features:
        own = slice(stop, stop := stop + len(feature.names))
        if feature.levels is None:
            at = own.start
            faults = [
                f"{feature.label!r} has no {events} where it differs from {extreme:g}"
                for extreme in (seen.lowest[at], seen.highest[at])
                if seen.lowest_at_events[at] == extreme == seen.highest_at_events[at]
            ]
            unbounded[own] = bool(faults)
        else:
            counts = seen.sum_at_events[own]
            empty = np.append(counts.sum() == seen.n_events, counts == 0)
            faults = [
                f"Category {level!r} of {feature.label!r} has no {events}"
                for level, is_empty in zip(feature.levels, empty, strict=True)
                if is_empty
            ]
            unbounded[own] = empty[0] | empty[1:]
        if (unbounded & free)[own].any():
            warn(f"{'; '.join(faults)}, so its effect is unbounded. Merge or remove that group.")
    return unbounded & free


def check_spells(
    spells: Parts[Spells], encoder: Encoder, free_effects: Flags, n_free: int
) -> Flags:
    """Check spells with events, and flag the unbounded among effects of (sets, covariates)."""

    def counts(s: Spells) -> tuple[float, float, int]:
        n_rows = len(s) if s.has_survey_weights else float(s.weight.sum())
        return n_rows, s.n_events, int(np.count_nonzero(s.latest > s.entry))

    def contrast(s: Spells) -> Contrast:
        return Contrast.of(s.covariates.T, s.covariates.T, s.event)

    n_rows, n_events, n_at_risk = spells.total(counts)
    check_counts(n_rows, n_events, bool(n_at_risk), n_free, n_free)
    names = np.array(encoder.names, dtype=object)
    for free in {row.tobytes(): row for row in free_effects if row.any()}.values():
        check_independent(spells, partial(_columns, free), names[free].tolist())
    unbounded = unbounded_effects(spells, contrast, encoder, np.asarray(free_effects.any(axis=0)))
    return (unbounded & free_effects).ravel()


def _columns(chosen: Flags, spells: Spells) -> Floats:
    return spells.covariates.T if chosen.all() else spells.covariates.T[:, chosen]
