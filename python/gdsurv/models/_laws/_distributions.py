"""The laws that are statistics' usual distributions of a waiting time."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from gdsurv.models._formulas._special import (
    LOG_ROOT_TWO_PI,
    Tail,
    gamma_tail,
    log_mills_fall,
    logistic_tail,
    normal_tail,
    softplus,
    stirling_error,
    tail_from,
)
from gdsurv.models._formulas._terms import (
    Term,
    Value,
    exp,
    exp_mean,
    expm1,
    log,
    log_mean,
    mills,
    sqrt,
    term,
    where,
)
from gdsurv.models._laws._law import (
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Axis,
    Distribution,
    Law,
    Span,
    Values,
)
from gdsurv.models._laws._scales import Scales


class Exponential(Law):
    """The hazard is `rate`."""

    name = "exponential"
    parameters = {"rate": POSITIVE}

    def log_hazard(self, t: Term, p: Values) -> Term:
        return log(p.rate)

    def integral(self, span: Span, p: Values) -> Term:
        return span.width * term(p.rate)

    def inverse(self, start: Term, amount: Term, p: Values) -> Term:
        return amount / term(p.rate)

    def scaled(self, p: Values, log_factor: Any) -> dict[str, Any]:
        return {"rate": p.rate * np.exp(log_factor)}

    def axes(self, s: Scales) -> dict[str, Axis]:
        return {"rate": Axis(np.log(s.rate))}


class Pareto(Law):
    """The hazard is ``rate / (1 + decay t)``: the second kind, which starts at time 0."""

    name = "pareto"
    parameters = {"rate": POSITIVE, "decay": NON_NEGATIVE}
    special_cases = {"exponential": {"decay": 0.0}}
    can_spike = True

    def log_hazard(self, t: Term, p: Values) -> Term:
        return log(p.rate) - log(1 + t * p.decay)

    def integral(self, span: Span, p: Values) -> Term:
        slowed: Term = span.width / (1 + span.start * p.decay)
        return slowed * log_mean(slowed * p.decay) * term(p.rate)

    def inverse(self, start: Term, amount: Term, p: Values) -> Term:
        wait = amount / p.rate
        return term((1 + start * p.decay) * wait * exp_mean(wait * p.decay))

    def scaled(self, p: Values, log_factor: Any) -> dict[str, Any]:
        return {"rate": p.rate * np.exp(log_factor)}

    def axes(self, s: Scales) -> dict[str, Axis]:
        return {
            "rate": Axis(lambda p: np.log(s.rate * (1 + p.decay * s.centre))),
            "decay": Axis(size=1 / s.centre),
        }


class OnTheLine(Distribution):
    """A distribution of ``(t - mu) / sigma``, given that t is positive."""

    parameters = {"mu": REAL, "sigma": POSITIVE}

    def __init__(self, name: str, standard: Any) -> None:
        self.name, self._standard = name, standard

    def _tail(self, t: Term, p: Values) -> Tail:
        tail: Tail = self._standard((t - p.mu) * (1 / p.sigma))
        return tail

    def log_hazard(self, t: Term, p: Values) -> Term:
        return self._tail(t, p).log_hazard - log(p.sigma)

    def cumulative(self, t: Term, p: Values) -> Term:
        return self._tail(t, p).cumulative_hazard

    def integral(self, span: Span, p: Values) -> Term:
        # Where sigma dwarfs the span, the difference cancels and the hazard is as good as level.
        difference = super().integral(span, p)
        cancels = difference < 1e-7 * self.cumulative(span.start, p)
        return where(cancels, span.width * exp(self.log_hazard(span.stop, p)), difference)

    def axes(self, s: Scales) -> dict[str, Axis]:
        return {
            "mu": Axis(s.centre, lambda p: (p.sigma + s.spread) / 2),
            "sigma": Axis(np.log(s.spread)),
        }

    def starts(self, s: Scales) -> list[dict[str, float]]:
        return [{}, {"sigma": 1 / s.rate}]


class FromZero(Distribution):
    """A distribution of positive times, whose formulas hold only in the limit at 0."""

    @abstractmethod
    def tail(self, t: Term, p: Values) -> Tail:
        """Return it for t > 0."""

    def near_zero(self, p: Values) -> tuple[Value, Value]:
        """Return k and log(c), such that the hazard is ``c t^k`` as t goes to 0."""
        return np.inf, 0.0

    def log_hazard(self, t: Term, p: Values) -> Term:
        power, log_constant = map(term, self.near_zero(p))
        limit = where(power > 0, -np.inf, where(power < 0, np.inf, log_constant))
        return where(t > 0, self.tail(t, p).log_hazard, limit)

    def cumulative(self, t: Term, p: Values) -> Term:
        return where(t > 0, self.tail(t, p).cumulative_hazard, 0.0)


def _of_log_time(standard: Tail, t: Term, log_sigma: Term) -> Tail:
    """Turn the tail of ``(log t - mu) / sigma`` into that of t."""
    return Tail(standard.cumulative_hazard, standard.log_hazard - log_sigma - log(t))


def _log_time_axes(s: Scales) -> dict[str, Axis]:
    return {
        "mu": Axis(s.log_centre, lambda p: (p.sigma + s.log_spread) / 2),
        "sigma": Axis(np.log(s.log_spread)),
    }


class Weibull(FromZero):
    """The cumulative hazard is ``(t / scale)^shape``."""

    name = "weibull"
    parameters = {"scale": POSITIVE, "shape": POSITIVE}
    special_cases = {"exponential": {"shape": 1.0}}

    def tail(self, t: Term, p: Values) -> Tail:
        z = (log(t) - log(p.scale)) * p.shape
        return _of_log_time(Tail(exp(z), z), t, -log(p.shape))

    def near_zero(self, p: Values) -> tuple[Value, Value]:
        return p.shape - 1, -log(p.scale)

    def inverse(self, start: Term, amount: Term, p: Values) -> Term:
        log_share = log(amount) - (log(start) - log(p.scale)) * p.shape
        log_stop = log(p.scale) + (log(amount) + softplus(-log_share)) / p.shape
        growth = softplus(log_share) / p.shape
        return where(growth < 1, start * expm1(growth), exp(log_stop) - start)

    def scaled(self, p: Values, log_factor: Any) -> dict[str, Any]:
        return {"scale": p.scale * np.exp(-log_factor / p.shape)}

    def axes(self, s: Scales) -> dict[str, Axis]:
        def origin(p: Values) -> Any:
            """Where the hazard at the centre is the crude rate."""
            return np.log(s.centre) - np.log(s.rate * s.centre / p.shape) / p.shape

        return {"scale": Axis(origin, lambda p: 1 / p.shape), "shape": Axis()}


class LogLogistic(FromZero):
    """The odds of having died are ``(t / scale)^shape``."""

    name = "log_logistic"
    parameters = {"scale": POSITIVE, "shape": POSITIVE}

    def tail(self, t: Term, p: Values) -> Tail:
        return _of_log_time(logistic_tail((log(t) - log(p.scale)) * p.shape), t, -log(p.shape))

    def near_zero(self, p: Values) -> tuple[Value, Value]:
        return p.shape - 1, -log(p.scale)

    def axes(self, s: Scales) -> dict[str, Axis]:
        return {
            "scale": Axis(s.log_centre, lambda p: 1 / p.shape),
            "shape": Axis(np.log(1.8 / s.log_spread)),
        }

    def starts(self, s: Scales) -> list[dict[str, float]]:
        return [{}, {"scale": 1 / s.rate, "shape": 1.0}]


class Lognormal(FromZero):
    """The logarithm of the time is normal."""

    name = "lognormal"
    parameters = {"mu": REAL, "sigma": POSITIVE}

    def tail(self, t: Term, p: Values) -> Tail:
        return _of_log_time(normal_tail((log(t) - p.mu) * (1 / p.sigma)), t, log(p.sigma))

    def axes(self, s: Scales) -> dict[str, Axis]:
        return _log_time_axes(s)

    def starts(self, s: Scales) -> list[dict[str, float]]:
        return [{}, {"mu": -np.log(s.rate), "sigma": 1.5}]


class InverseGaussian(FromZero):
    """The first arrival of a Brownian motion with drift; its variance is ``mean^3 / shape``."""

    name = "inverse_gaussian"
    parameters = {"mean": POSITIVE, "shape": POSITIVE}

    def tail(self, t: Term, p: Values) -> Tail:
        # Survival is the normal density at z times mills(z) - mills(z + step).
        step = 2 * sqrt(p.shape) / sqrt(t)
        z = sqrt(p.shape) * sqrt(t) * (1 / p.mean) - step / 2
        log_slope = log(p.shape) / 2 - 1.5 * log(t)
        # Just below zero, one minus the lower tail could cancel.
        is_upper = z > -1e-3
        log_ratio = where(is_upper, log_mills_fall(z, step), log(mills(-z) + mills(z + step)))
        log_density = log_slope - 0.5 * z * z - LOG_ROOT_TWO_PI
        return tail_from(is_upper, log_density, log_ratio - log_slope)

    def axes(self, s: Scales) -> dict[str, Axis]:
        return {
            "mean": Axis(np.log(s.centre), min(s.log_spread, 1.0)),
            "shape": Axis(s.log_centre - 2 * np.log(s.log_spread)),
        }

    def starts(self, s: Scales) -> list[dict[str, float]]:
        return [{}, {"mean": s.centre + 1 / s.rate}]


class Gamma(FromZero):
    """The density is proportional to ``t^(shape - 1) exp(-rate t)``."""

    name = "gamma"
    parameters = {"rate": POSITIVE, "shape": POSITIVE}
    special_cases = {"exponential": {"shape": 1.0}}

    def tail(self, t: Term, p: Values) -> Tail:
        w = (log(t) + (log(p.rate) - log(p.shape))) * sqrt(p.shape)
        return _of_log_time(gamma_tail(w, 1 / sqrt(p.shape)), t, -log(p.shape) / 2)

    def near_zero(self, p: Values) -> tuple[Value, Value]:
        return p.shape - 1, log(p.rate)

    def axes(self, s: Scales) -> dict[str, Axis]:
        return {
            "rate": Axis(
                lambda p: np.log(p.shape / s.centre), lambda p: np.sqrt(1 + p.shape) / p.shape
            ),
            "shape": Axis(2 * np.log(s.centre / s.spread)),
        }

    def starts(self, s: Scales) -> list[dict[str, float]]:
        return [{}, {"rate": s.rate, "shape": 1.0}]


class GeneralisedGamma(FromZero):
    """Prentice's (1974) form, which passes through the lognormal law at q = 0."""

    name = "generalised_gamma"
    parameters = {"mu": REAL, "sigma": POSITIVE, "q": REAL}
    special_cases = {"weibull": {"q": 1.0}, "lognormal": {"q": 0.0}, "gamma": {"q": None}}

    def tail(self, t: Term, p: Values) -> Tail:
        return _of_log_time(gamma_tail((log(t) - p.mu) * (1 / p.sigma), p.q), t, log(p.sigma))

    def near_zero(self, p: Values) -> tuple[Value, Value]:
        v = p.q * p.q
        log_constant = 1 / v - stirling_error(v) - LOG_ROOT_TWO_PI - log(p.sigma) - p.mu
        return where(p.q > 0, 1 / (p.q * p.sigma) - 1, np.inf), log_constant

    def axes(self, s: Scales) -> dict[str, Axis]:
        # As |q| grows the density gets a cliff, which can be set against the first or last event.
        return _log_time_axes(s) | {"q": Axis(guard=(-20.0, 20.0))}

    def starts(self, s: Scales) -> list[dict[str, float]]:
        return [{"q": 0.5}, {"mu": -np.log(s.rate), "sigma": 1.0, "q": 1.0}]


LAWS = (
    Exponential(),
    Weibull(),
    Pareto(),
    OnTheLine("logistic", logistic_tail),
    LogLogistic(),
    OnTheLine("normal", normal_tail),
    Lognormal(),
    InverseGaussian(),
    Gamma(),
    GeneralisedGamma(),
)
