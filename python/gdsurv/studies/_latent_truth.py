"""Of the many diffusion models that give the same event times, the one that a fit reports."""

import math
from collections.abc import Mapping
from typing import Any

Values = dict[str, float]
# The power of Y's unit in each parameter that can set it.
_POWERS = {"mu2": -2, "a0": 1, "b": 1, "m0": 1, "gamma0": 2}
_SIGNED = ("a0", "m0")
_TRADE_OFF = ("mu0", "a1", "b", "gamma0")


def as_reported(
    true: Values, estimator: Any, held: Mapping[str, float], has_covariates: bool
) -> Values:
    """Move Y's origin, scale and sign to the fit's, and leave out what stays ambiguous."""
    setters = ["mu2"] if "mu2" in held else [name for name in _POWERS if held.get(name)]
    if true["mu2"] == 0 or held.get("mu1") != 0:
        return {}
    scaled, bounds = _rescaled(_centred(true), held, setters), dict(estimator.bounds or {})
    mirrors = [scaled, scaled | {name: -scaled[name] for name in _SIGNED}] if scaled else []
    allowed = [each for each in mirrors if _has_allowed_sign(each, held, bounds)]
    if not allowed:
        return {}
    values = max(allowed, key=lambda each: (each["m0"], each["a0"]))
    # The sign follows that of the fitted m0, which is a toss-up if the true one is 0.
    is_toss_up = len(allowed) == 2 and values["m0"] == 0 != values["a0"] and "m0" not in held
    if not has_covariates:
        values = _on_ridge(values, estimator, held, setters)
    return {name: value + 0.0 for name, value in values.items() if name != "a0" or not is_toss_up}


def _on_ridge(
    values: Values, estimator: Any, held: Mapping[str, float], setters: list[str]
) -> Values:
    """Pick the fit's point on the ridge along which mu0 trades off against a1, b and gamma0."""
    fixed = [name for name in _TRADE_OFF if name in held]
    unmoved = {name: value for name, value in values.items() if name not in _TRADE_OFF}
    if len(fixed) == 1 and fixed == setters:
        # One value cannot both set the scale and pick a point.
        return {}
    if not fixed and (shift := _to_least_mu0(values)) > 0:
        has_trend = estimator.trends or estimator.baseline or estimator.age_factor
        is_bounded = any(name in (estimator.bounds or {}) for name in _TRADE_OFF)
        return unmoved if has_trend or is_bounded else _slid(values, shift)
    if fixed == ["b"] and values["a1"] != 0:
        # The ridge passes through the same b a second time.
        twin = _slid(values, -values["a1"] / values["mu2"])
        if twin["gamma0"] >= 0 and twin["mu0"] >= 0:
            return unmoved
    return values


def _centred(values: Values) -> Values:
    """Return the model in a Y that is 0 where the hazard is least."""
    shift = values["mu1"] / (2 * values["mu2"])
    return values | {
        "a0": _less(values["a0"], values["a1"] * shift),
        "m0": _less(values["m0"], -shift),
        "mu0": max(_less(values["mu0"], values["mu2"] * shift**2), 0.0),
        "mu1": 0.0,
    }


def _rescaled(values: Values, held: Mapping[str, float], setters: list[str]) -> Values:
    """Return the model in the unit of Y that held values set; nothing, if they disagree."""
    if not setters or not all(values[name] and held[name] for name in setters):
        return {}
    scales = [abs(held[name] / values[name]) ** (1 / _POWERS[name]) for name in setters]
    if not math.isclose(min(scales), max(scales), rel_tol=1e-6):
        return {}
    return values | {name: values[name] * scales[0] ** power for name, power in _POWERS.items()}


def _has_allowed_sign(values: Values, held: Mapping[str, float], bounds: Mapping[str, Any]) -> bool:
    for name in _SIGNED:
        low, high = (held[name],) * 2 if held.get(name) else bounds.get(name, (None, None))
        if values[name] < 0 and low is not None and low >= 0:
            return False
        if values[name] > 0 and high is not None and high <= 0:
            return False
    return True


def _to_least_mu0(values: Values) -> float:
    """Return how far the model can slide along its ridge before mu0 or b stops it."""
    a1, mu2 = values["a1"], values["mu2"]
    until_b = (math.sqrt(a1**2 + 2 * mu2 * values["b"] ** 2) - a1) / (2 * mu2)
    return min(values["mu0"] / mu2, until_b)


def _slid(values: Values, shift: float) -> Values:
    """Add to gamma0, and change a1, b and mu0 so that the observed hazard stays as it was."""
    a1, mu2 = values["a1"], values["mu2"]
    b_squared = _less(values["b"] ** 2 - 2 * shift * a1, 2 * mu2 * shift**2)
    return values | {
        "gamma0": values["gamma0"] + shift,
        "a1": a1 + 2 * mu2 * shift,
        "mu0": _less(values["mu0"], mu2 * shift),
        "b": math.sqrt(max(b_squared, 0.0)),
    }


def _less(value: float, amount: float) -> float:
    """Subtract, so that what should be zero is."""
    return 0.0 if math.isclose(value, amount, rel_tol=1e-10) else value - amount
