"""Distributions' tails as formulas that keep their digits at both ends."""

from typing import NamedTuple

import numpy as np

from gdsurv.models._formulas._terms import (
    Term,
    Value,
    exp,
    exp_mean,
    expm1,
    log,
    log1p,
    log_mean,
    mills,
    term,
    where,
)

LOG_ROOT_TWO_PI = float(np.log(2 * np.pi) / 2)
GAUSS_PAIR = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
"""The nodes of Gauss's two-point rule on (0, 1)."""
_FAR = 25.0


class Tail(NamedTuple):
    """A standardised distribution at one point."""

    cumulative_hazard: Term
    log_hazard: Term


def softplus(x: Term) -> Term:
    """Return ``log(1 + exp(x))``."""
    return where(x < 0, 0.0, x) + log1p(exp(-abs(x)))


def tail_from(is_upper: Term, log_density: Term, log_ratio: Term) -> Tail:
    """Complete a distribution from the ratio of its smaller tail to its density."""
    log_tail = log_density + log_ratio
    # Where the density is zero, so is the tail, whatever became of the ratio.
    rest = where(log_density > -np.inf, log1p(-exp(log_tail)), 0.0)
    return Tail(-where(is_upper, log_tail, rest), where(is_upper, -log_ratio, log_density - rest))


def logistic_tail(z: Term) -> Tail:
    """Return the standard logistic distribution."""
    return Tail(softplus(z), -softplus(-z))


def _far_series(z: Term) -> Term:
    """Return ``z^2 (1 - z mills(z)) - 1`` by its asymptotic series, to rounding from `_FAR` on."""
    v, series = 1 / (z * z), term(0.0)
    for odd in range(17, 1, -2):
        series = -odd * v * (1 + series)
    return series


def log_mills(z: Term) -> Term:
    """Return ``log(mills(z))``, in a form whose derivatives do not cancel far out."""
    return where(z < _FAR, log(mills(z)), log1p(-(1 + _far_series(z)) / (z * z)) - log(z))


def normal_tail(z: Term) -> Tail:
    """Return the standard normal distribution."""
    return tail_from(z >= 0, -0.5 * z * z - LOG_ROOT_TWO_PI, log_mills(abs(z)))


def log_mills_fall(z: Term, step: Term) -> Term:
    """Return ``log(mills(z) - mills(z + step))``, for z >= 0 and any positive step."""

    def log_slope(x: Term) -> Term:
        return where(x < _FAR, log(1 - x * mills(x)), log1p(_far_series(x)) - 2 * log(x))

    near, far = (log_slope(z + step * node) for node in GAUSS_PAIR)
    by_quadrature = log(step / 2) + near + log1p(exp(far - near))
    by_difference = log_mills(z) + log(-expm1(log_mills(z + step) - log_mills(z)))
    return where(step < 1e-3 * (1 + z), by_quadrature, by_difference)


def stirling_error(v: Term) -> Term:
    """Return what Stirling's formula lacks of the logarithm of the gamma function at 1 / v."""
    total = term(0.0)
    for _ in range(12):
        total += (1 + v / 2) * log_mean(v) - 1
        v = v / (1 + v)
    series = term(0.0)
    for coefficient in (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = series * v * v + coefficient
    return total + series * v


def gamma_tail(w: Term, q: Value) -> Tail:
    """Return the generalised gamma distribution of a standardised log time; see gamma_tail.pxd."""
    shape = term(q)
    x = shape * w
    fall = where(
        abs(x) < 1,
        w * w * (exp_mean(x) - exp_mean(x, 1)),
        (exp(x) - 1 - x) / (shape * shape),
    )
    log_density = -LOG_ROOT_TWO_PI - stirling_error(shape * shape) - fall
    parts = Term("gamma_tail", w, shape)
    # This near the normal limit, the kernel's cap on exp(q w) / q^2 would put all below the mode.
    is_upper = where(abs(shape) < 1e-60, w >= 0, part(parts, 0) > 0)
    # Beyond this, the smaller tail is the rounding error of the larger.
    return tail_from(is_upper, log_density, where(abs(shape) > 1e5, np.nan, part(parts, 1)))


def part(parts: Term, number: int) -> Term:
    """Pick a result of "gamma_tail": the side, the log ratio, or its two derivatives by q."""
    return Term("part", parts, detail=number)
