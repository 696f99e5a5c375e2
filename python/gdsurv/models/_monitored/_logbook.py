"""The samples so far, kept so that a running summary costs nothing to look up."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gdsurv._memory import check_fits
from gdsurv._typing import Floats, Integers
from gdsurv.models._past import Past, _or
from gdsurv.models._states import plain

_SUMMARIES = ("max", "min", "first", "last", "sum", "count")


class Logbook:
    """Each of n people's samples of p signals."""

    def __init__(self, n: int, p: int, first_id: int = 0) -> None:
        self.first_id = first_id
        self.length = np.zeros(n, dtype=np.int64)
        self.samples = np.empty((0, n, 1 + p))
        """The time, then the signals. Only the first `length` of each person's are set."""
        self.summaries = {
            name: np.full((n, p), 0.0 if name in ("sum", "count") else np.nan)
            for name in _SUMMARIES
        }

    def draft(self) -> Logbook:
        """Return one that can be continued, and then kept or dropped, without harm to this."""
        other = copy.copy(self)
        other.length, other.summaries = self.length.copy(), copy.deepcopy(self.summaries)
        return other

    def record(self, people: Integers, time: Floats, value: Floats) -> None:
        """Add one sample for each of some different people."""
        at = self.length[people]
        if at.max(initial=-1) >= (room := len(self.samples)):
            shape = (2 * room + 16, *self.samples.shape[1:])
            check_fits(8.0 * np.prod(shape), "The signals' past", "Take fewer subjects at a time.")
            larger = np.zeros(shape)
            larger[:room] = self.samples
            self.samples = larger
        self.samples[at, people, 0], self.samples[at, people, 1:] = time, value
        self.length[people] = at + 1
        is_missing = np.isnan(value)
        old = {name: self.summaries[name].take(people, axis=0) for name in _SUMMARIES}
        new = {
            "max": np.fmax(old["max"], value),
            "min": np.fmin(old["min"], value),
            "first": np.where(np.isnan(old["first"]), value, old["first"]),
            "last": np.where(is_missing, old["last"], value),
            "sum": old["sum"] + np.where(is_missing, 0.0, value),
            "count": old["count"] + ~is_missing,
        }
        for name, values in new.items():
            self.summaries[name][people] = values

    def groups(self, people: Integers) -> list[Any]:
        """Split people by their number of samples, and return where each group is."""
        length = self.length[people]
        if len(people) and length.min() == length.max():
            return [slice(None)]
        return [np.flatnonzero(length == value) for value in np.unique(length)]

    def past(self, people: Integers) -> Past:
        """Return that of people who have equally many samples."""
        return _RunningPast(self, people)


class _RunningPast(Past):
    """Its `times` and `values` are copied out only if they are asked for."""

    _book: Logbook
    _at: Integers
    _length: int

    def __init__(self, book: Logbook, people: Integers) -> None:
        length = int(book.length[people[0]])
        vars(self).update(
            person=book.first_id + people, _at=people.copy(), _book=book, _length=length
        )

    def __getattr__(self, name: str) -> Floats:
        if name not in ("times", "values"):
            raise AttributeError(name)
        samples = self._book.samples[: self._length, self._at].swapaxes(0, 1)
        vars(self).update(times=samples[:, :, 0], values=plain(samples[:, :, 1:]))
        return np.asarray(vars(self)[name])

    def _summary(self, name: str) -> Floats:
        return plain(self._book.summaries[name].take(self._at, axis=0))

    def max(self, default: ArrayLike = 0.0) -> Floats:
        return _or(self._summary("max"), default)

    def min(self, default: ArrayLike = 0.0) -> Floats:
        return _or(self._summary("min"), default)

    def mean(self, default: ArrayLike = 0.0) -> Floats:
        count = self._summary("count")
        return _or(self._summary("sum") / np.where(count, count, np.nan), default)

    def first(self, default: ArrayLike = 0.0) -> Floats:
        return _or(self._summary("first"), default)

    def last(self, default: ArrayLike = 0.0) -> Floats:
        return _or(self._summary("last"), default)
