"""Gompertz's law, and those built from its exponential ``g = exp(alpha + beta t)``."""

from __future__ import annotations

from typing import Any

import numpy as np

from gdsurv.models._formulas._special import softplus
from gdsurv.models._formulas._terms import (
    Term,
    Value,
    exp,
    exp_mean,
    log,
    log1p,
    log_mean,
    term,
    where,
)
from gdsurv.models._laws._law import (
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Axis,
    Domain,
    Law,
    Span,
    Values,
)
from gdsurv.models._laws._scales import Scales

_DOMAINS = {"alpha": REAL, "beta": REAL, "epsilon": NON_NEGATIVE, "rho": NON_NEGATIVE}


def _peak_and_mean(span: Span, alpha: Term, beta: Term) -> tuple[Term, Term]:
    """Return the greatest log g in a span, and the integral of g over that peak."""
    peak = alpha + beta * where(beta < 0, span.start, span.stop)
    return peak, span.width * exp_mean(-abs(beta) * span.width)


def _gompertz_integral(span: Span, alpha: Term, beta: Term) -> Term:
    peak, effective_width = _peak_and_mean(span, alpha, beta)
    return exp(peak) * effective_width


def _saturating_integral(span: Span, alpha: Term, beta: Term, rho: Value) -> Term:
    """Integrate ``g / (1 + rho g)``: a difference of ``log(1 + rho g)``, over ``rho beta``."""
    peak, effective_width = _peak_and_mean(span, alpha, beta)
    small = exp(-abs(peak))
    height = where(peak > 0, 1 / (small + rho), small / (1 + rho * small))
    x = -where(height < np.inf, height, 0.0) * rho * abs(beta) * effective_width
    top = log(rho) + peak
    bottom = log(rho) + alpha + beta * where(beta < 0, span.stop, span.start)
    # Where both are large, their difference would lose the width.
    saturated = where(bottom < 0, where(top < 0, 0.0, top) / abs(beta), span.width)
    bend = (log1p(exp(-abs(top))) - log1p(exp(-abs(bottom)))) / abs(beta)
    is_steep = where(abs(beta) * span.width > 1e300, top > -np.inf, x < -0.5)
    return where(is_steep, (saturated + bend) / rho, height * effective_width * log_mean(x))


def _gompertz_axes(s: Scales, guard: tuple[float, float] = (-np.inf, np.inf)) -> dict[str, Axis]:
    return {
        "alpha": Axis(lambda p: np.log(s.rate) - p.beta * s.centre),
        "beta": Axis(size=1 / s.spread, guard=guard),
    }


def _gompertz_start(s: Scales, slope: float, share: float, pivot: float) -> dict[str, float]:
    """Return a g that grows by `slope` per spread, and is a `share` of the rate at `pivot`."""
    beta = slope / s.spread
    return {"alpha": np.log(share * s.rate) - beta * pivot, "beta": beta}


class Gompertz(Law):
    """The hazard is g."""

    name = "gompertz"
    parameters = {"alpha": REAL, "beta": REAL}
    special_cases = {"exponential": {"beta": 0.0}}

    def log_hazard(self, t: Term, p: Values) -> Term:
        return term(t * p.beta + p.alpha)

    def integral(self, span: Span, p: Values) -> Term:
        return _gompertz_integral(span, p.alpha, p.beta)

    def inverse(self, start: Term, amount: Term, p: Values) -> Term:
        log_wait = log(amount) - self.log_hazard(start, p)
        x = p.beta * exp(log_wait)
        moderate = where(x > -1, exp(log_wait) * log_mean(x), np.inf)
        return where(x > 1, softplus(log_wait + log(p.beta)) / p.beta, moderate)

    def scaled(self, p: Values, log_factor: Any) -> dict[str, Any]:
        return {"alpha": p.alpha + log_factor}

    def axes(self, s: Scales) -> dict[str, Axis]:
        return _gompertz_axes(s)


class MakehamBeard(Law):
    """The hazard is ``(epsilon + g) / (1 + rho g)``. Holding `epsilon` or `rho` gives its cases."""

    can_spike = True

    def __init__(self, name: str, cases: dict[str, dict[str, float]], **held: float) -> None:
        self.name, self._held, self.special_cases = name, held, cases
        self.parameters = {key: domain for key, domain in _DOMAINS.items() if key not in held}
        self.singular_at = {"beta": 0.0} if len(held) < 2 else {}

    def _constants(self, p: Values) -> tuple[Value, Value]:
        values = vars(p) | self._held
        return values["epsilon"], values["rho"]

    def log_hazard(self, t: Term, p: Values) -> Term:
        (epsilon, rho), a = self._constants(p), t * p.beta + p.alpha
        # Dividing through by g where it exceeds 1 keeps both parts finite.
        one, g = (where(a > 0, *pair) for pair in ((exp(-abs(a)), 1.0), (1.0, exp(-abs(a)))))
        return log(epsilon * one + g) - log(one + rho * g)

    def integral(self, span: Span, p: Values) -> Term:
        epsilon, rho = self._constants(p)
        if self._held.get("rho") == 0:
            return epsilon * span.width + _gompertz_integral(span, p.alpha, p.beta)
        saturating = _saturating_integral(span, p.alpha, p.beta, rho)
        return epsilon * span.width + (1 - epsilon * rho) * saturating

    def short_integral(self, span: Span, p: Values) -> Term:
        if self._held.get("rho") == 0 or "epsilon" in self._held:
            return self.integral(span, p)
        # With epsilon far above 1 / rho, the two terms of `integral` cancel. These are positive.
        epsilon, rho = self._constants(p)
        early = epsilon * _saturating_integral(span, -p.alpha - log(rho), -p.beta, 1.0)
        late = _saturating_integral(span, p.alpha, p.beta, rho)
        return where(term(epsilon * rho) > 2, early + late, self.integral(span, p))

    def scaled(self, p: Values, log_factor: Any) -> dict[str, Any] | None:
        if self._held.get("rho") == 1:
            return None
        powers = {"epsilon": log_factor, "rho": -log_factor}
        changed = {k: vars(p)[k] * np.exp(v) for k, v in powers.items() if k in self.parameters}
        return {"alpha": p.alpha + log_factor, **changed}

    def canonical(self, p: Values) -> dict[str, Any] | None:
        # The hazard passes from epsilon to 1 / rho, which can swap roles if beta changes sign.
        if self._held or not p.epsilon * p.rho > 1:
            return None
        alpha = np.log(p.epsilon / p.rho) - p.alpha
        return {"alpha": alpha, "beta": -p.beta, "epsilon": 1 / p.rho, "rho": 1 / p.epsilon}

    def axes(self, s: Scales) -> dict[str, Axis]:
        fall, rise = s.steepest
        # A hazard that levels off can rise as a step at the first events, too.
        guard = (-fall, rise if self._held.get("rho") == 0 else max(fall, rise))
        if not self._held:
            # With two levels to choose it can change between any events, as fast as they show.
            steepest = max(fall, rise, 1 / s.usual_gap)
            guard = (-steepest, steepest)
        more = {"epsilon": Axis(size=s.rate), "rho": Axis(size=1 / s.rate)}
        return _gompertz_axes(s, guard) | more

    def starts(self, s: Scales) -> list[dict[str, float]]:
        starts: list[dict[str, float]] = [{}]
        if "epsilon" in self.parameters:
            late = s.centre + 2 * s.spread
            shapes = ((1, s.centre, 0.5), (2.5, late, 0.9), (-2, s.first, 0.5), (-8, s.first, 0.8))
            starts += [
                _gompertz_start(s, slope, 1.0, pivot) | {"epsilon": share * s.rate}
                for slope, pivot, share in shapes
            ]
        if self._held.get("rho") != 0:
            limits = ((2, s.centre, 0.3), (6, s.first + s.early, 0.8), (-2, s.centre, 0.3))
            starts += [
                _gompertz_start(s, slope, 2.0, pivot) | {"rho": share / s.rate}
                for slope, pivot, share in limits
            ]
        return starts


class GammaGompertz(Law):
    """Gompertz's law times a gamma frailty of mean 1 at time 0, as seen among survivors."""

    name = "gamma_gompertz"
    parameters = {"alpha": REAL, "beta": REAL, "variance": NON_NEGATIVE}
    special_cases = {"gompertz": {"variance": 0.0}}
    singular_at = {"beta": 0.0}
    can_spike = True

    def log_hazard(self, t: Term, p: Values) -> Term:
        # g / (1 + variance * its integral), divided through by g's growth if that exceeds 1.
        growth = p.beta * t
        selected = p.variance * exp(p.alpha) * t * exp_mean(-abs(p.beta) * t)
        rising = -log(exp(-growth) + selected)
        rising = where(rising < np.inf, rising, growth)
        return where(p.beta < 0, growth - log(1 + selected), rising) + term(p.alpha)

    def integral(self, span: Span, p: Values) -> Term:
        from_start = Span(span.start * 0.0, span.width, span.width)
        peak, effective_width = _peak_and_mean(from_start, self.log_hazard(span.start, p), p.beta)
        unselected = exp(peak) * effective_width
        log_x = log(p.variance) + peak + log(effective_width)
        x = p.variance * where(unselected < np.inf, unselected, 0.0)
        return where(log_x > 0, softplus(log_x) / p.variance, unselected * log_mean(x))

    def scaled(self, p: Values, log_factor: Any) -> dict[str, Any]:
        return {"alpha": p.alpha + log_factor, "variance": p.variance * np.exp(-log_factor)}

    def axes(self, s: Scales) -> dict[str, Axis]:
        guard = (-s.steepest[0], min(max(s.steepest), 600 / s.centre))
        return _gompertz_axes(s, guard) | {"variance": Axis(size=1 / (s.rate * s.spread))}

    def starts(self, s: Scales) -> list[dict[str, float]]:
        shapes = ((2, s.centre, 0.6), (6, s.first + s.early, 5.0), (0, s.centre, 0.5))
        return [{}] + [
            _gompertz_start(s, slope, 2.0, pivot) | {"variance": size / (s.rate * s.spread)}
            for slope, pivot, size in shapes
        ]


class Siler(Law):
    """The hazard is ``a1 exp(-b1 t) + a2 + a3 exp(b3 t)``: infancy, accidents and old age."""

    name = "siler"
    parameters = {
        "a1": NON_NEGATIVE,
        "b1": POSITIVE,
        "a2": NON_NEGATIVE,
        "a3": Domain(can_be_negative=False, can_be_zero=True, is_logged=True),
        "b3": NON_NEGATIVE,
    }
    special_cases = {"makeham": {"a1": 0.0}}
    singular_at = {"a1": 0.0, "a3": 0.0, "b3": 0.0}
    can_spike = True

    def log_hazard(self, t: Term, p: Values) -> Term:
        return log(p.a1 * exp(t * -p.b1) + p.a2 + exp(log(p.a3) + t * p.b3))

    def integral(self, span: Span, p: Values) -> Term:
        infancy = p.a1 * _gompertz_integral(span, span.start * 0.0, -p.b1)
        return term(infancy + p.a2 * span.width + _gompertz_integral(span, log(p.a3), p.b3))

    def scaled(self, p: Values, log_factor: Any) -> dict[str, Any]:
        return {name: vars(p)[name] * np.exp(log_factor) for name in ("a1", "a2", "a3")}

    def axes(self, s: Scales) -> dict[str, Axis]:
        fall, rise = s.steepest
        # Further on, a1 or a3 would leave the doubles.
        fall, rise = min(fall, 200 / s.first if s.first else np.inf), min(rise, 600 / s.centre)
        return {
            "a1": Axis(size=lambda p: (s.rate + 0.05 * p.b1 * s.rate * s.spread) * self._age(s, p)),
            "b1": Axis(-np.log(s.early), guard=(0.0, fall)),
            "a2": Axis(size=s.rate),
            "a3": Axis(lambda p: np.log(s.rate) - p.b3 * s.centre),
            "b3": Axis(size=1 / s.spread, guard=(0.0, rise)),
        }

    @staticmethod
    def _age(s: Scales, p: Values) -> Any:
        """Return by how much the infant term has fallen when the first people enter."""
        return np.exp(p.b1 * s.first)

    def starts(self, s: Scales) -> list[dict[str, float]]:
        fall, starts = self.axes(s)["b1"].guard[1], []
        for b1 in (1 / s.spread, 1 / s.early, 8 / s.early, 40 / s.early):
            b1 = min(b1, fall / 2)
            a1 = (0.3 + 0.02 * b1 * s.spread) * s.rate * np.exp(b1 * s.first)
            for slope, share in ((1.2, 0.1), (0.0, 0.0)):
                starts.append({"a1": a1, "b1": b1, "a2": share * s.rate, "b3": slope / s.spread})
        return starts


_NO_CONSTANT, _NO_LIMIT, _LIMIT_OF_ONE = {"epsilon": 0.0}, {"rho": 0.0}, {"rho": 1.0}
LAWS = (
    Gompertz(),
    MakehamBeard("makeham", {"gompertz": _NO_CONSTANT}, **_NO_LIMIT),
    MakehamBeard("perks", {"exponential": {"beta": 0.0}}, **_NO_CONSTANT, **_LIMIT_OF_ONE),
    MakehamBeard("beard", {"gompertz": _NO_LIMIT, "perks": _LIMIT_OF_ONE}, **_NO_CONSTANT),
    MakehamBeard("makeham_perks", {"perks": _NO_CONSTANT}, **_LIMIT_OF_ONE),
    MakehamBeard(
        "makeham_beard",
        {"makeham": _NO_LIMIT, "beard": _NO_CONSTANT, "makeham_perks": _LIMIT_OF_ONE},
    ),
    GammaGompertz(),
    Siler(),
)
