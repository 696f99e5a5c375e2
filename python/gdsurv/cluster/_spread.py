"""Parts that stay on a cluster's workers."""

from __future__ import annotations

import math
import pickle
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gdsurv._threads import thread_count
from gdsurv._typing import Floats
from gdsurv._warnings import warn
from gdsurv.cluster._workers import Call, Held, answer, derive, gdsurv_answers, remarks
from gdsurv.data._parts import Part, Parts, Result, Weighted

MOST_DISTINCT = 1000
# A cluster that sees no task for long takes itself for idle, and may shut down.
_SECONDS_BETWEEN_TASKS = 20.0
# A sample's evaluation is mostly waiting for replies, so it may as well be larger.
_OVERSAMPLING, _LEAST_SAMPLE = 2, 64
_BINS, _CUTS = 8192, 256


class Spread(Parts[Part]):
    """Each part is the result of a task, so Dask makes it again if its worker is lost.

    Results are joined in the order of the parts, wherever those are, so a loss changes no bit.
    """

    def __init__(self, client: Any, name: str, futures: Mapping[int, Any]) -> None:
        self._client, self._name, self._futures = client, name, futures
        self._last_task = time.monotonic()
        self._lengths: list[Any] = []

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of a fitted estimator can predict anywhere, but has no claim on the data.
        return type(self), (None, "", {})

    @classmethod
    def made(
        cls, client: Any, make: Callable[[Any], Held], inputs: Mapping[int, Any]
    ) -> Spread[Any]:
        """Make a part from each numbered future, and pass on any refusal."""
        name = f"gdsurv-part-{uuid.uuid4().hex}"
        futures = client.map(make, list(inputs.values()), key=[(name, i) for i in inputs])
        _values(client.gather(client.map(remarks, futures, pure=False)))
        return cls(client, name, dict(zip(inputs, futures, strict=True)))

    @property
    def client(self) -> Any:
        """That of the cluster, which must still be running."""
        if self._client is None or self._client.status != "running":
            # No ValueError, which a search would take to mean that a point is impossible.
            raise RuntimeError(
                "The data of this fit were on a Dask cluster, which this copy cannot reach or "
                "whose client is closed. Give profile or contour X and y."
            )
        return self._client

    def each(self, function: Callable[[Part], Result]) -> list[Result]:
        if function is len and self._lengths:
            return list(self._lengths)
        client, call, found = self.client, _sealed(function), dict[int, Held]()
        # Asking the workers directly takes a tenth of the time of scheduling tasks.
        if time.monotonic() - self._last_task < _SECONDS_BETWEEN_TASKS:
            request = (call, self._name, list(self._futures))
            for reply in client.run(gdsurv_answers, *request, on_error="ignore").values():
                found |= pickle.loads(reply)
        if missing := [number for number in self._futures if number not in found]:
            parts = [self._futures[number] for number in missing]
            tasks = client.map(partial(answer, call), parts, pure=False)
            found |= zip(missing, client.gather(tasks), strict=True)
            self._last_task = time.monotonic()
        return _values([found[number] for number in self._futures])

    def map(self, function: Callable[[Part], Result], *, by_row: bool = False) -> Spread[Result]:
        return self.made(self.client, partial(derive, _sealed(function), by_row), self._futures)

    def filled(self) -> Spread[Part]:
        lengths: list[int] = self.each(len)  # type: ignore[arg-type]
        pairs = list(self._futures.items())
        kept = [pair for pair, length in zip(pairs, lengths, strict=True) if length]
        filled = Spread[Part](self.client, self._name, dict(kept or pairs[:1]))
        filled._lengths = list(filter(None, lengths))
        return filled

    def sample(self, size: int) -> Spread[Part]:
        share = _OVERSAMPLING * size / self.total(len)  # type: ignore[arg-type]
        numbered = {number: (number, future) for number, future in self._futures.items()}
        return self.made(self.client, partial(_sampled, share), numbered)

    @staticmethod
    def threads(n_threads: int | None) -> int:
        # A worker's threads are its share of the host, and each part has one of them.
        return thread_count(1 if n_threads is None else n_threads)

    def reaching(self, function: Callable[[Part], Weighted], shares: Floats) -> Floats:
        """Close in on each from sums alone. Floats from 0 on are in the order of their bits."""
        passed = self.map(lambda part: _accumulated(*function(part)))
        targets = shares * passed.total(lambda own: own[1][-1])
        low = np.full(len(shares), -1)
        high = np.full(len(shares), np.inf).view(np.int64)
        while (high - low > 1).any():
            strides = -((low - high) // _CUTS)
            cuts = np.minimum(low[:, None] + strides[:, None] * np.arange(_CUTS + 1), high[:, None])
            weights = passed.total(partial(_weight_up_to, cuts[:, 1:].copy().view(float)))
            at = np.argmax(weights >= targets[:, None], axis=1)
            low, high = (cuts[np.arange(len(at)), at + side] for side in (0, 1))
        return high.view(float)

    def quantile(self, function: Callable[[Part], Floats], level: float) -> float:
        n = self.total(lambda part: len(function(part)))
        rank, between = divmod(level * (n - 1), 1)
        shares = (np.minimum([rank, rank + 1], n - 1) + 0.5) / n
        low, high = self.reaching(lambda part: (v := function(part), np.ones(len(v))), shares)
        return float(low + between * (high - low))

    def distinct(self, function: Callable[[Part], Floats]) -> Floats:
        own = self.map(lambda part: np.unique(function(part)))
        edges = np.linspace(*own.extremes(lambda values: values), _BINS + 1)
        passed = own.total(lambda values: np.searchsorted(values, edges, "right"))
        if max(len(np.unique(passed)), *own.each(len)) <= MOST_DISTINCT:
            values = np.unique(np.concatenate(own.each(lambda values: values)))
            if len(values) <= MOST_DISTINCT:
                return values
        return np.unique(np.interp(np.linspace(0, passed[-1], MOST_DISTINCT), passed, edges))


def _sealed(function: Callable[[Any], Any]) -> bytes:
    """Pickle once, so that Dask neither searches the function for data nor hashes it."""
    import cloudpickle

    return bytes(cloudpickle.dumps(Call(function, np.geterr())))


def _values(results: Sequence[Held]) -> list[Any]:
    """Raise the first refusal, or else give the first part's warnings that has any."""
    if refusals := [result.refusal for result in results if result.refusal]:
        raise ValueError(refusals[0] + _elsewhere(len(refusals) - 1))
    remarked = [result.warnings for result in results if result.warnings]
    for message in remarked[0] if remarked else ():
        warn(message + _elsewhere(len(remarked) - 1))
    return [result.value for result in results]


def _elsewhere(count: int) -> str:
    return f" There is more of this in {count:,} of the other partitions." if count else ""


def _sampled(share: float, numbered: tuple[int, Held]) -> Held:
    # Parts that are sorted alike must not all give the same ranks.
    variant, part = numbered[0], numbered[1].value
    return Held(part.sample(max(math.ceil(share * len(part)), _LEAST_SAMPLE), variant))


def _accumulated(values: Floats, weight: Floats) -> Weighted:
    order = np.argsort(values)
    return values[order], np.append(0.0, np.cumsum(weight[order]))


def _weight_up_to(cuts: Floats, accumulated: Weighted) -> Floats:
    values, passed = accumulated
    return passed[np.searchsorted(values, cuts, "right")]
