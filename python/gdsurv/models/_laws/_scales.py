"""The sizes in a cohort's times, from which a law takes its coordinates and starts."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._spells import Spells

# The first or last events that a spike would serve, and how often it would grow e-fold over them.
_FEW, _FOLDS = 4, 6.0
_SAMPLE = 8000


class Scales:
    """Rough figures, in the data's unit of time; those of large data come from a sample."""

    def __init__(self, spells: Spells) -> None:
        self._spells, self._samples = spells, dict[int, Spells]()
        self.covariates, self.mean_weight = spells.covariate_moments, spells.mean_weight
        self.total_events = float(spells.weight.sum(where=spells.event))
        sample = self.sample(_SAMPLE)
        self.first = float(spells.entry.min())
        self.times, weight = sample.midpoint[sample.event], sample.weight[sample.event]
        exposure = float(sample.weight @ (sample.midpoint - sample.entry))
        self.rate = float(weight.sum() / exposure) if exposure else 1.0
        self.centre, spread = _mean_and_spread(self.times, weight)
        self.are_tied = spread == 0
        self.centre = self.centre or 1 / self.rate
        self.spread = spread or (self.centre - self.first) or self.centre
        positive = self.times > 0
        self.log_centre, spread = _mean_and_spread(np.log(self.times[positive]), weight[positive])
        self.log_spread = spread or self.spread / self.centre

    def sample(self, size: int) -> Spells:
        """Return about `size` rows that stand for all; the same ones every time."""
        if size not in self._samples:
            is_small = len(self._spells) <= 2 * size
            self._samples[size] = self._spells if is_small else self._spells.sample(size)
        return self._samples[size]

    @cached_property
    def has_event_at_first(self) -> bool:
        """Whether an event comes the moment that the first people enter."""
        return bool((self._spells.event & (self._spells.latest == self.first)).any())

    @cached_property
    def early(self) -> float:
        """How long the first tenth of the events take."""
        return float(np.quantile(self.times, 0.1) - self.first) or self.spread / 10

    @cached_property
    def _distinct_times(self) -> Floats:
        return np.unique(self._spells.midpoint[self._spells.event])

    @cached_property
    def usual_gap(self) -> float:
        """The median time from one distinct event time to the next."""
        gaps = np.diff(self._distinct_times)
        return float(np.median(gaps)) if len(gaps) else self.spread

    @cached_property
    def windows(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The spans that hold the first few distinct event times, and the last few."""
        times = self._distinct_times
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
        sample = self.sample(_SAMPLE)
        (events, exposure), one = sample.tallies(breaks), sample.weight[sample.event].mean()
        return np.asarray((events + one / 2) / (exposure + one / 2 / self.rate))


def _mean_and_spread(values: Floats, weight: Floats) -> tuple[float, float]:
    if len(values) == 0:
        return 0.0, 0.0
    mean, size = float(np.average(values, weights=weight)), float(np.abs(values).max()) or 1.0
    spread = float(np.sqrt(np.average(((values - mean) / size) ** 2, weights=weight)))
    return mean, spread * size if spread > 1e-12 else 0.0
