"""The sizes in a cohort's times, from which a law takes its coordinates and starts."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._parts import Moments, Parts, Weighted
from gdsurv.data._spells import Spells, covariate_moments, mean_weight

# The first or last events that a spike would serve, and how often it would grow e-fold over them.
_FEW, _FOLDS = 4, 6.0
_SAMPLE = 8000


class Scales:
    """Rough figures, in the data's unit of time; those of large data come from a sample."""

    def __init__(self, spells: Parts[Spells]) -> None:
        self._spells, self._samples = spells, dict[int, Parts[Spells]]()
        self.covariates, self.mean_weight = covariate_moments(spells), mean_weight(spells)
        self.n_rows, self.total_events = spells.total(
            lambda s: (len(s), float(s.weight.sum(where=s.event)))
        )
        sample: Parts[Spells] = self.sample(_SAMPLE)
        self.first = float(min(spells.each(lambda s: s.entry.min())))
        events, exposure = sample.total(
            lambda s: (s.weight[s.event].sum(), s.weight @ (s.midpoint - s.entry))
        )
        self.rate = float((events or 1.0) / exposure) if exposure else 1.0
        self.centre, spread = _mean_and_spread(sample, lambda s: (_times(s), s.weight[s.event]))
        self.are_tied = spread == 0
        self.centre = self.centre or 1 / self.rate
        self.spread = spread or (self.centre - self.first) or self.centre
        self.log_centre, spread = _mean_and_spread(sample, _log_times)
        self.log_spread = spread or self.spread / self.centre

    def sample(self, size: int) -> Any:
        """Return about `size` of the spells, held as they are; the same ones every time."""
        if size not in self._samples:
            is_small = self.n_rows <= 2 * size
            self._samples[size] = self._spells if is_small else self._spells.sample(size)
        return self._samples[size]

    @property
    def earliest(self) -> float:
        """The time of the first event after 0."""
        return float(self.sample(_SAMPLE).extremes(lambda s: (t := _times(s))[t > 0])[0])

    @cached_property
    def has_event_at_first(self) -> bool:
        """Whether an event comes the moment that the first people enter."""
        first = self.first
        return self._spells.any(lambda s: (s.event & (s.latest == first)).any())

    @cached_property
    def early(self) -> float:
        """How long the first tenth of the events take."""
        return float(self.sample(_SAMPLE).quantile(_times, 0.1) - self.first) or self.spread / 10

    @cached_property
    def usual_gap(self) -> float:
        """The median time from one distinct event time to the next."""
        gaps = np.diff(self._spells.distinct(_times))
        return float(np.median(gaps)) if len(gaps) else self.spread

    @cached_property
    def windows(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The spans that hold the first few distinct event times, and the last few."""
        times = np.unique(np.concatenate(self._spells.each(_outermost_times)))
        edges = [self.first, *times[:_FEW]], [self.first, *times[-_FEW - 1 :]][-_FEW:]
        first, last = ((float(each[0]), float(each[-1])) for each in edges)
        return first, last

    @property
    def steepest(self) -> tuple[float, float]:
        """The fastest exponential fall at the first events, and rise at the last, that is real."""
        fall, rise = (
            max(_FOLDS / (stop - start or self.spread), 10 / self.spread)
            for start, stop in self.windows
        )
        return fall, rise

    def rates_between(self, breaks: Floats) -> Floats:
        """Return a positive guess at the hazard before, between and after the breaks."""
        events, exposure, n_events = self.sample(_SAMPLE).total(
            lambda s: (*s.tallies(breaks), np.count_nonzero(s.event))
        )
        one = events.sum() / n_events
        return np.asarray((events + one / 2) / (exposure + one / 2 / self.rate))


def _times(spells: Spells) -> Floats:
    return spells.midpoint[spells.event]


def _outermost_times(spells: Spells) -> Floats:
    times = np.unique(_times(spells))
    return np.append(times[:_FEW], times[-_FEW:])


def _log_times(spells: Spells) -> Weighted:
    kept = spells.event & (spells.midpoint > 0)
    return np.log(spells.midpoint[kept]), spells.weight[kept]


def _mean_and_spread(
    spells: Parts[Spells], weighted: Callable[[Spells], Weighted]
) -> tuple[float, float]:
    # In units of the largest value, whose square could overflow.
    size = float(max(spells.each(lambda s: np.abs(weighted(s)[0]).max(initial=0.0)))) or 1.0

    def moments(s: Spells) -> Moments:
        values, weight = weighted(s)
        return Moments.of(values / size, weight)

    _, mean, variance = Moments.pooled(spells.each(moments))
    return float(mean) * size, float(np.sqrt(variance)) * size if variance > 1e-24 else 0.0
