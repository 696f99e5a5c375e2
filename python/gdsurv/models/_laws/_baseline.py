"""A law at given values: its hazard, its integral and the inverse of that, on arrays."""

from __future__ import annotations

import functools
from collections.abc import Collection
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Literal

import numpy as np

import gdcore
from gdsurv._typing import Floats
from gdsurv.models._formulas._compiled import Compiled
from gdsurv.models._formulas._terms import exp, variable, where
from gdsurv.models._laws._law import Law, Span, Values

_Job = Literal["log_hazard", "integral", "integral_until", "inverse", "search"]


def symbols(law: Law, by_logarithm: Collection[str] = ()) -> Values:
    """Return the parameters as variables. Those `by_logarithm` stand for their logarithms."""
    named = {name: variable(f"p.{name}") for name in law.parameters}
    return SimpleNamespace(**{k: exp(v) if k in by_logarithm else v for k, v in named.items()})


def symbol_names(law: Law) -> list[str]:
    """Return the names of those variables, which no column can have."""
    return [f"p.{name}" for name in law.parameters]


@functools.lru_cache(maxsize=256)
def _compile(law: Law, job: _Job) -> Compiled | None:
    a, b, p = variable("a"), variable("b"), symbols(law)
    if job == "log_hazard":
        return Compiled([law.log_hazard(a, p)], ["a"], symbol_names(law))
    if job == "inverse":
        width = law.inverse(a, b, p)
        if width is None:
            return None
        outputs = [where(b > 0, where(b < np.inf, width, np.inf), 0.0)]
    else:
        span = Span(a, b, b - a) if job == "integral_until" else Span(a, a + b, b)
        outputs = [where(span.width > 0, law.short_integral(span, p), 0.0)]
        outputs += [law.log_hazard(span.stop, p)] * (job == "search")
    return Compiled(outputs, ["a", "b"], symbol_names(law))


@dataclass(frozen=True, eq=False)
class Baseline:
    """The arguments of each method broadcast, and the result has their shape."""

    law: Law
    values: Floats
    """In the order of the law's parameters."""
    n_threads: int

    def log_hazard(self, times: Floats) -> Floats:
        """Return it at times from 0 on."""
        return self._evaluate("log_hazard", times)

    def integral(self, start: Floats, width: Floats) -> Floats:
        """Integrate the hazard over a width."""
        return self._evaluate("integral", start, width)

    def integral_until(self, start: Floats, stop: Floats) -> Floats:
        """Integrate the hazard up to a time; 0 if that is before the start."""
        return self._evaluate("integral_until", start, stop)

    def inverse(self, start: Floats, amount: Floats) -> Floats:
        """Return the width over which the hazard adds up to `amount`; infinity if it never does."""
        if _compile(self.law, "inverse") is not None:
            return self._evaluate("inverse", start, amount)
        # Searches start from the answer for a typical amount, which sets the unit of time.
        typical = self._search(np.zeros(1), np.ones(1), np.full(1, 0.1))
        guess = np.where((typical > 0) & (typical < np.inf), typical, 1.0)
        return self._search(start, guess.reshape(()), amount)

    def _search(self, start: Floats, guess: Floats, amount: Floats) -> Floats:
        shape, (*inputs, amounts) = _columns(start, guess, amount)
        widths, program = np.empty(len(amounts)), _compile(self.law, "search")
        if program is not None and len(widths):
            program.run(gdcore.laws.invert, self.values, inputs, self.n_threads, amounts, widths)
        return widths.reshape(shape)

    def _evaluate(self, job: _Job, *arguments: Floats) -> Floats:
        shape, inputs = _columns(*arguments)
        results, program = np.empty((1, len(inputs[0]))), _compile(self.law, job)
        if program is not None and results.size:
            program.run(gdcore.laws.evaluate, self.values, inputs, self.n_threads, results)
        return results.reshape(shape)


def _columns(*arguments: Floats) -> tuple[tuple[int, ...], list[Floats]]:
    shape = np.broadcast_shapes(*map(np.shape, arguments))
    return shape, [np.broadcast_to(np.asarray(a, float), shape).reshape(-1) for a in arguments]
