"""Data that may lie in parts, on other machines, and so is known only through small summaries."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np

from gdsurv._threads import thread_count
from gdsurv._typing import Floats
from gdsurv.data._blocks import run_all
from gdsurv.data._sorting import distinct_values

Part = TypeVar("Part")
Result = TypeVar("Result")
Weighted = tuple[Floats, Floats]
"""Values, and a weight for each along their first axis."""


class Moments(NamedTuple):
    """Weighted, along the first axis."""

    weight: float
    mean: Floats
    variance: Floats

    @classmethod
    def of(cls, values: Floats, weight: Floats) -> Moments:
        """Take them from one part; without values they are zero."""
        share = weight / (total := float(weight.sum()))
        mean = np.einsum("i,i...->...", share, values)
        apart = values - mean
        apart *= apart
        return cls(total, mean, np.einsum("i,i...->...", share, apart))

    @classmethod
    def pooled(cls, parts: Sequence[Moments]) -> Moments:
        """Join several, without the cancellation that sums of squares would bring."""
        parts = [part for part in parts if part.weight] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        weight, mean, variance = map(np.array, zip(*parts, strict=True))
        # From one of the means, so that values that are all equal keep a variance of zero.
        between = cls.of(mean - mean[0], weight)
        within = cls.of(variance, weight).mean
        return cls(between.weight, mean[0] + between.mean, between.variance + within)


class Parts(Generic[Part]):
    """Here the only part is the object itself; `cluster.Spread` has many, on Dask's workers.

    A function given to a method runs where each part is. It travels there with all that it
    refers to, and its result travels back, so both must be small.
    """

    def each(self, function: Callable[[Part], Result]) -> list[Result]:
        """Return its result for each part, always in the same order."""
        return [function(cast(Part, self))]

    def map(self, function: Callable[[Part], Result], *, by_row: bool = False) -> Parts[Result]:
        """Turn each part into something else, which stays where it is.

        With `by_row` it has the same rows, so that later refusals can name them.
        """
        (result,) = self.each(function)
        return result if isinstance(result, Parts) else Whole(result)

    def split(self) -> Parts[Part]:
        """Return the same data, to be summarised in blocks on several threads if it is large."""
        return Blocks(self, blocks) if len(blocks := self._blocks()) > 1 else self

    def whole(self) -> Parts[Part]:
        """Undo `split`, for work that has threads of its own or needs all of a person's rows."""
        return self

    def _blocks(self) -> list[slice]:
        return []

    def _block(self, at: slice) -> Part:
        raise NotImplementedError

    def filled(self) -> Parts[Part]:
        """Leave out parts of no length, unless none would be left."""
        return self

    def sample(self, size: int) -> Parts[Part]:
        """Return about `size` rows, reweighted to stand for all. Only cohorts are asked."""
        raise NotImplementedError

    @staticmethod
    def threads(n_threads: int | None) -> int:
        """Resolve a user's `n_threads` for the work on one part."""
        return thread_count(n_threads)

    def total(self, function: Callable[[Part], Result]) -> Result:
        """Add up numbers or arrays, or tuples of them."""
        first, *others = self.each(function)
        if not others:
            return first
        # As within one part's kernel, a sum may overflow.
        with np.errstate(over="ignore", invalid="ignore"):
            return functools.reduce(_add, others, first)

    def any(self, function: Callable[[Part], Any]) -> bool:
        """Say whether something holds for any part."""
        return any(self.each(function))

    def extremes(self, function: Callable[[Part], Floats]) -> tuple[Floats, Floats]:
        """Return the least and the greatest values along the first axis."""

        def of_part(part: Part) -> tuple[Floats, Floats]:
            values = function(part)
            return values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)

        least, greatest = zip(*self.each(of_part), strict=True)
        return functools.reduce(np.minimum, least), functools.reduce(np.maximum, greatest)

    def average(self, function: Callable[[Part], Weighted]) -> float:
        """Return a weighted mean."""

        def sums(part: Part) -> tuple[float, float]:
            values, weight = function(part)
            return (values * weight).sum(), weight.sum()

        return float(operator.truediv(*self.total(sums)))

    def moments(self, function: Callable[[Part], Weighted]) -> Moments:
        """Return weighted means and variances."""
        return Moments.pooled(self.each(lambda part: Moments.of(*function(part))))

    def reaching(self, function: Callable[[Part], Weighted], shares: Floats) -> Floats:
        """Return the least values up to which each share of the weight lies."""
        values, weight = self.whole().each(function)[0]
        order = np.argsort(values)
        passed = np.cumsum(weight[order])
        return np.asarray(values[order][np.searchsorted(passed, shares * passed[-1])])

    def quantile(self, function: Callable[[Part], Floats], level: float) -> float:
        """Return `numpy.quantile` of all parts' values."""
        return float(np.quantile(self.whole().each(function)[0], level))

    def distinct(self, function: Callable[[Part], Floats]) -> Floats:
        """Return the distinct values in order. A cluster gives a grid in place of very many."""
        return distinct_values(self.whole().each(function)[0])


class Whole(Parts[Part]):
    """Any object as the only part."""

    def __init__(self, part: Part) -> None:
        self._part = part

    def each(self, function: Callable[[Part], Result]) -> list[Result]:
        return [function(self._part)]

    def total(self, function: Callable[[Part], Result]) -> Result:
        return function(self._part)


class Blocks(Parts[Part]):
    """Views of the rows of one large part. Only summaries see them; `map` takes the whole."""

    def __init__(self, whole: Parts[Part], blocks: list[slice]) -> None:
        self._whole, self._views = whole, run_all(whole._block, blocks)

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle would hold each view as a copy.
        return Parts.split, (self._whole,)

    def each(self, function: Callable[[Part], Result]) -> list[Result]:
        with suppress(ValueError):
            return run_all(function, self._views)
        # A refusal must name the rows of the whole.
        return self._whole.each(function)

    def map(self, function: Callable[[Part], Result], *, by_row: bool = False) -> Parts[Result]:
        return self._whole.map(function).split()

    def sample(self, size: int) -> Parts[Part]:
        return self._whole.sample(size)

    def whole(self) -> Parts[Part]:
        return self._whole


def _add(a: Any, b: Any) -> Any:
    return tuple(map(_add, a, b)) if isinstance(a, tuple) else a + b
