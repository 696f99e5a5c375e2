"""Rows at risk over one span each, as the mortality laws are fitted to them."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gdsurv._typing import Flags, Floats, Integers
from gdsurv.data._blocks import blocks_of, copied, flagged, is_repeated, repeated
from gdsurv.data._columns import as_series
from gdsurv.data._messages import refuse_rows
from gdsurv.data._outcomes import Outcomes
from gdsurv.data._parts import Moments, Parts
from gdsurv.data._sorting import sorted_order
from gdsurv.data._subjects import are_counts


@dataclass(frozen=True, eq=False)
class Spells(Parts["Spells"]):
    """Each row is known to be alive on (entry, exit]. Rows that add nothing are left out."""

    entry: Floats
    exit: Floats
    upper: Floats | None
    """An event came between `exit` and this; None if the two are always equal."""
    event: Flags
    weight: Floats
    covariates: Floats
    """(covariates, rows)"""
    person: Integers | None
    """Whose spell each is; None if each row is a person."""
    has_survey_weights: bool

    def __len__(self) -> int:
        return len(self.exit)

    @cached_property
    def columns(self) -> dict[str, Floats]:
        """What the likelihood reads of each row, without the columns that say nothing."""
        columns = {"time": self.exit, "event": copied(self.event)}
        if (self.entry[:1] if is_repeated(self.entry) else self.entry).any():
            columns["entry"] = self.entry
        return columns if self.upper is None else columns | {"upper": self.upper}

    @property
    def latest(self) -> Floats:
        """The time by which any event had come."""
        return self.exit if self.upper is None else self.upper

    @cached_property
    def midpoint(self) -> Floats:
        """A guess at the time of any event."""
        return self.exit if self.upper is None else (self.exit + self.upper) / 2

    @cached_property
    def n_events(self) -> float:
        """How many real events there are; survey weights do not add any."""
        if self.has_survey_weights:
            return float(np.count_nonzero(self.event))
        return float((self.weight * self.event).sum())

    def _blocks(self) -> list[slice]:
        return blocks_of(len(self))

    def _block(self, at: slice) -> Spells:
        return self._rows(at, self.covariates[:, at])

    def take(self, rows: Integers | Flags) -> Spells:
        """Return some rows."""
        return self._rows(rows, np.ascontiguousarray(self.covariates[:, rows]))

    def _rows(self, rows: Integers | Flags | slice, covariates: Floats) -> Spells:
        own: dict[str, Any] = {
            name: None if (values := getattr(self, name)) is None else values[rows]
            for name in ("entry", "exit", "upper", "event", "weight", "person")
        }
        return replace(self, covariates=covariates, **own)

    def sample(self, size: int, variant: int = 0) -> Spells:
        """Return about `size` rows, half of them events, reweighted to stand for all."""
        chosen, scales = [], []
        # Not every nth row, which could fall in step with the way the table is laid out.
        random = np.random.default_rng(variant)
        for group in (self.event, ~self.event):
            count = int(np.count_nonzero(group))
            kept = min(count, size // 2)
            chosen.append(flagged(group, np.sort(random.choice(count, kept, replace=False))))
            scales.append(np.full(kept, count / max(kept, 1)))
        sample = self.take(np.concatenate(chosen))
        return replace(sample, weight=sample.weight * np.concatenate(scales))

    def tallies(self, breaks: Floats, until: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the events, and the time at risk, before, between and after the breaks."""
        stop, edges = self.midpoint if until is None else until, [0.0, *breaks, np.inf]
        piece = np.searchsorted(breaks, stop, side="left")
        exposure = [
            self.weight @ (np.clip(stop, low, high) - np.clip(self.entry, low, high))
            for low, high in itertools.pairwise(edges)
        ]
        events = np.bincount(piece, self.weight * self.event, len(breaks) + 1)
        return events.astype(float), np.array(exposure)


def mean_weight(spells: Parts[Spells]) -> float:
    """Return the log-likelihood's unit: 1, except with survey weights."""
    squares, weight = spells.total(
        lambda s: (s.weight @ s.weight, s.weight.sum()) if s.has_survey_weights else (0, 0)
    )
    return float(squares / weight) if weight else 1.0


def covariate_moments(spells: Parts[Spells]) -> tuple[Floats, Floats]:
    """Return the mean of each covariate and its standard deviation, or 1 if it has none."""

    def of_part(s: Spells) -> Moments:
        mean = s.covariates.mean(axis=1)
        apart = (column - centre for column, centre in zip(s.covariates, mean, strict=True))
        return Moments(len(s), mean, np.array([own @ own for own in apart]) / len(s))

    _, mean, variance = Moments.pooled(spells.each(of_part))
    spread = np.sqrt(variance)
    return mean, np.where(spread > 1e-14 * np.abs(mean), spread, 1.0)


def read_spells(outcomes: Outcomes, covariates: Floats, subject: Any = None) -> Spells:
    """Join outcomes with a matrix (rows, covariates) of our own, and any ids of people."""
    outcomes.check_length(len(covariates))
    entry, time, lower = _own(outcomes.start), _own(outcomes.time), outcomes.lower
    has_intervals = lower is not None and bool((lower < time).any())
    spells = Spells(
        entry,
        _own(lower) if lower is not None and has_intervals else time,
        time if has_intervals else None,
        outcomes.event,
        _own(outcomes.weight),
        np.ascontiguousarray(covariates.T),
        None if subject is None else _read_people(subject, entry, time),
        not are_counts(outcomes.weight),
    )
    adds = outcomes.adds
    return spells if adds.all() else spells.take(adds)


def count_people(outcomes: Outcomes, subject: Any, *, survey: bool = False) -> float:
    """Count the people that rows stand for: with whole weights, each by their greatest."""
    weight = outcomes.weight
    if subject is not None:
        weight = np.zeros(len(weight))
        np.maximum.at(weight, _codes(subject, len(weight)), outcomes.weight)
    survey = survey or not are_counts(outcomes.weight)
    if is_repeated(weight) and not survey:
        return float(weight[0] * len(weight))
    return float(np.count_nonzero(weight) if survey else weight.sum())


def _own(column: Floats) -> Floats:
    """Return a copy, so that a fit outlives changes to the user's array."""
    return repeated(column[0], len(column)) if is_repeated(column) else copied(column)


def _codes(subject: Any, n_rows: int) -> Integers:
    codes = pd.factorize(as_series(subject, "subject"))[0]
    if len(codes) != n_rows:
        raise ValueError(f"subject has {len(codes):,} values, but there are {n_rows:,} rows.")
    refuse_rows(codes < 0, "subject is missing", "Fill in or remove those rows.")
    return codes.astype(np.int64)


def _read_people(subject: Any, entry: Floats, time: Floats) -> Integers:
    person = _codes(subject, len(time))
    order = sorted_order((time, entry, person))
    order = order[(time > entry)[order]]
    overlap = (entry[order[1:]] < time[order[:-1]]) & (np.diff(person[order]) == 0)
    faulty = np.zeros(len(time), dtype=bool)
    faulty[order[1:][overlap]] = faulty[order[:-1][overlap]] = True
    refuse_rows(
        faulty,
        "Spells of one subject overlap, so that time would count twice,",
        "Start each spell at or after the end of the one before, by its entry.",
    )
    return person
