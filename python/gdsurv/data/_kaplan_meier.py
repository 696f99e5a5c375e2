"""Survival and incidence as the data alone show them, with weights and delayed entry."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gdsurv._typing import Flags, Floats, Integers
from gdsurv.data._subjects import are_counts


@dataclass(frozen=True, eq=False)
class Lives:
    """Each is at risk on (entry, exit]."""

    entry: Floats
    exit: Floats
    cause: Integers
    """0 for censored."""
    weight: Floats

    def __len__(self) -> int:
        return len(self.exit)

    def take(self, at: Integers | Flags) -> Lives:
        """Return some of them."""
        return Lives(self.entry[at], self.exit[at], self.cause[at], self.weight[at])

    def after(self, start: float) -> Lives:
        """Return what is seen from a time on. Those who have left by then get no weight."""
        if start <= self.entry.min():
            return self
        entry, exit_time = np.maximum(self.entry, start), np.maximum(self.exit, start)
        return replace(self, entry=entry, exit=exit_time, weight=self.weight * (self.exit > start))

    def crowd(self) -> tuple[Floats, Floats]:
        """Return the times at which the number at risk changes, and the number from each on."""
        counted = self.weight > 0
        people = self.weight[counted] if are_counts(self.weight) else np.ones(counted.sum())
        times, at = np.unique([self.entry[counted], self.exit[counted]], return_inverse=True)
        return times, np.cumsum(np.bincount(at.ravel(), np.append(people, -people)))


class Steps(NamedTuple):
    """A probability from each time on, with its standard error."""

    time: Floats
    value: Floats
    error: Floats


class RiskSets:
    """Who is at risk, and who leaves, at each time of an event."""

    def __init__(self, lives: Lives) -> None:
        self._lives = lives = lives.take(lives.weight > 0)
        self._event = lives.cause > 0
        self.time, self._at = np.unique(lives.exit[self._event], return_inverse=True)
        # An event at the moment of entry is among all who enter at that moment.
        self._is_instant = np.isin(self.time, lives.exit[self._event & (lives.entry == lives.exit)])
        self.events = self._leaving(self._event)
        self.at_risk = np.maximum(self._present(lives.weight), self.events)

    def survival(self) -> Steps:
        """Return Kaplan and Meier's estimate, with Greenwood's error."""
        value: Floats = np.cumprod(1 - self.events / self.at_risk, dtype=np.float64)
        return Steps(self.time, value, value * np.sqrt(np.cumsum(self._greenwood)))

    def incidence(self, cause: int) -> Steps:
        """Return Aalen and Johansen's estimate for one cause, with the delta method's error."""
        before = np.append(1.0, self.survival().value[:-1])
        share = self._leaving(self._lives.cause == cause) / self.at_risk
        value = np.cumsum(before * share)
        cross, own = before * share * self._per_person, self._greenwood
        # The sum of own (F(t) - F)^2 - 2 cross (F(t) - F) + before cross (1 - share), expanded.
        variance = (
            value**2 * np.cumsum(own)
            - 2 * value * np.cumsum(own * value + cross)
            + np.cumsum(own * value**2 + 2 * cross * value + before * cross * (1 - share))
        )
        return Steps(self.time, np.minimum(value, 1.0), np.sqrt(np.maximum(variance, 0.0)))

    @cached_property
    def _per_person(self) -> Floats:
        """One over the number at risk; with survey weights, over Kish's effective number."""
        weight = self._lives.weight
        if are_counts(weight):
            return 1 / self.at_risk
        return np.asarray(np.maximum(self._present(weight**2), 0.0) / self.at_risk**2)

    @cached_property
    def _greenwood(self) -> Floats:
        left = self.at_risk - self.events
        odds = np.divide(self.events, left, out=np.zeros(len(left)), where=left > 0)
        return np.asarray(odds * self._per_person)

    def _leaving(self, chosen: Flags) -> Floats:
        weight = (self._lives.weight * chosen)[self._event]
        return np.bincount(self._at, weight, len(self.time)).astype(float)

    def _present(self, weight: Floats) -> Floats:
        def from_on(times: Floats, is_strict: Flags | bool) -> Floats:
            order = np.argsort(times)
            total = np.append(np.cumsum(weight[order][::-1])[::-1], 0.0)
            edges = np.where(is_strict, np.nextafter(self.time, np.inf), self.time)
            return np.asarray(total[np.searchsorted(times[order], edges)])

        return from_on(self._lives.exit, False) - from_on(self._lives.entry, self._is_instant)


def log_log_band(value: Floats, error: Floats, reach: float) -> tuple[Floats, Floats]:
    """Return the probabilities `reach` errors either side, on the scale of log(-log(value))."""
    with np.errstate(all="ignore"):
        power = np.exp(np.nan_to_num(-reach * error / (value * np.log(value))))
        return value**power, np.where(value > 0, value ** (1 / power), 0.0)
