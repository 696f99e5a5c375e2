"""What defines a mortality law."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gdsurv.models._formulas._special import GAUSS_PAIR
from gdsurv.models._formulas._terms import Term, exp, maximum, where
from gdsurv.models._laws._scales import Scales

Values: TypeAlias = SimpleNamespace
"""The parameters by name: terms in a formula, and otherwise real or complex numbers."""


class Domain(NamedTuple):
    """The values that a parameter may take, and whether it is searched by its logarithm."""

    can_be_negative: bool
    can_be_zero: bool
    is_logged: bool


REAL = Domain(True, True, False)
NON_NEGATIVE = Domain(False, True, False)
POSITIVE = Domain(False, False, True)


class Axis(NamedTuple):
    """A parameter, or its logarithm, is ``origin + size * x`` for a coordinate x of order one.

    Either may be an analytic function of the parameters that are set before it.
    """

    origin: float | Callable[[Values], Any] = 0.0
    size: float | Callable[[Values], Any] = 1.0
    guard: tuple[float, float] = (-np.inf, np.inf)
    """Values of the parameter past which lie only spikes. A user's own bounds replace them."""


class Span(NamedTuple):
    """A stretch of time. Its width may be known more exactly than its ends tell."""

    start: Term
    stop: Term
    width: Term


class Family(ABC):
    """A curve's parameters, and what a search needs to know of them."""

    name: str
    parameters: Mapping[str, Domain]

    def __eq__(self, other: object) -> bool:
        # A copy from a pickle is the same law.
        return isinstance(other, type(self)) and other.name == self.name

    def __hash__(self) -> int:
        return hash(self.name)

    @abstractmethod
    def axes(self, s: Scales) -> dict[str, Axis]:
        """Return each parameter's coordinate."""

    @property
    def setting_order(self) -> tuple[str, ...]:
        """The order in which coordinates set the parameters."""
        return tuple(reversed(list(self.parameters)))

    def scaled(self, p: Values, log_factor: Any) -> dict[str, Any] | None:
        """Return the changes that multiply the hazard by a factor; None if the law has none."""
        return None

    @property
    def has_level(self) -> bool:
        """Whether any multiple of its hazard is again this law."""
        return self.scaled(SimpleNamespace(**dict.fromkeys(self.parameters, 1.0)), 1.0) is not None

    def canonical(self, p: Values) -> dict[str, Any] | None:
        """Return other values with the same hazard, if those are the ones to report."""
        return None

    def starts(self, s: Scales) -> list[dict[str, float]]:
        """Return values to search from. A parameter that is left out starts at its origin."""
        return [{}]


class Law(Family):
    """A baseline hazard, by its formulas."""

    special_cases: Mapping[str, Mapping[str, float | None]] = {}
    """The values that turn it into other laws; None for a tie to another parameter."""
    singular_at: Mapping[str, float] = {}
    """Values at which the data cannot tell its other parameters apart."""
    can_spike = False
    """Whether its hazard can surge at a few events and still fit the rest."""
    kinks: tuple[float, ...] = ()
    """Where its hazard jumps."""

    @abstractmethod
    def log_hazard(self, t: Term, p: Values) -> Term:
        """Return it at any t from 0 on."""

    @abstractmethod
    def integral(self, span: Span, p: Values) -> Term:
        """Return the integrated hazard."""

    def short_integral(self, span: Span, p: Values) -> Term:
        """Return `integral`, with all its digits even if the span is very short."""
        return self.integral(span, p)

    def inverse(self, start: Term, amount: Term, p: Values) -> Term | None:
        """Return the width over which the hazard adds up to `amount`, if it has a closed form."""
        return None


class Distribution(Law):
    """A law that is known by its cumulative hazard from some fixed time."""

    @abstractmethod
    def cumulative(self, t: Term, p: Values) -> Term:
        """Return it at any t from 0 on."""

    def integral(self, span: Span, p: Values) -> Term:
        return self.cumulative(span.stop, p) - self.cumulative(span.start, p)

    def short_integral(self, span: Span, p: Values) -> Term:
        before = self.cumulative(span.start, p)
        difference = where(before < np.inf, self.cumulative(span.stop, p) - before, np.inf)
        near, far = (self.log_hazard(span.start + span.width * node, p) for node in GAUSS_PAIR)
        cancels = (difference <= 1e-4 * abs(before)) & (abs(far - near) < 1e-2)
        by_quadrature = span.width * (exp(near) + exp(far)) / 2
        return where(cancels, by_quadrature, maximum(difference, 0.0))


def check_value(law: Family, name: str, value: float, argument: str) -> None:
    """Refuse a number that is outside a parameter's domain."""
    domain = law.parameters[name]
    if (value < 0 and not domain.can_be_negative) or (value == 0 and not domain.can_be_zero):
        wanted = "zero or more" if domain.can_be_zero else "positive"
        raise ValueError(f"{argument} is {value:g}, but the {law.name} law's {name} is {wanted}.")
