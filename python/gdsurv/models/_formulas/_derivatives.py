"""Exact derivatives of terms, as more terms."""

from __future__ import annotations

from collections.abc import Callable, Collection

from gdsurv.models._formulas._special import part
from gdsurv.models._formulas._terms import (
    Term,
    Value,
    exp,
    exp_mean,
    in_order,
    log_mean,
    where,
)
from gdsurv.models._formulas._terms import term as constant

Gradient = dict[str, Term]
"""By the name of a variable. Derivatives that are always zero are left out."""


def _of_gamma_tail(y: Term, parts: Term) -> tuple[Value, Value]:
    """By w and q. The log ratio R obeys dR/dw = (exp(q w) - 1) / q - side exp(-R)."""
    w, q = parts.operands
    inverse_ratio = part(parts, 0) * exp(-part(parts, 1))
    if y.detail == 1:
        return w * exp_mean(q * w) - inverse_ratio, part(parts, 2)
    assert y.detail == 2, "only two derivatives are known"
    return w * w * exp_mean(q * w, 1) + inverse_ratio * y, part(parts, 3)


def _of_call(y: Term, t: Term, *values: Term) -> tuple[Value, ...]:
    def by(j: int) -> Term:
        detail = y.detail._replace(by=tuple(sorted((*y.detail.by, j))))
        return Term("call", t, *values, detail=detail)

    # Times are data, which nothing is differentiated by.
    return (float("nan"), *map(by, range(len(values))))


# The derivatives of a result y by each of its operands.
_PARTIALS: dict[str, Callable[..., tuple[Value, ...]]] = {
    "add": lambda y, a, b: (1.0, 1.0),
    "subtract": lambda y, a, b: (1.0, -1.0),
    "multiply": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (1 / b, -y * (1 / b)),
    "exp": lambda y, x: (y,),
    "expm1": lambda y, x: (exp(x),),
    "log": lambda y, x: (1 / x,),
    "log1p": lambda y, x: (1 / (1 + x),),
    "sqrt": lambda y, x: (0.5 / y,),
    "exp_mean": lambda y, x: (exp_mean(x, y.detail + 1),),
    "log_mean": lambda y, x: (-(y.detail + 1) * log_mean(x, y.detail + 1),),
    "mills": lambda y, z: (z * y - 1,),
    "part": _of_gamma_tail,
    "call": _of_call,
}


class Differentiator:
    """Takes derivatives by some variables, and remembers them so that work is shared."""

    def __init__(self, names: Collection[str]) -> None:
        self._names = names
        # Holding each term keeps its id from being used again.
        self._known: dict[int, tuple[Term, Gradient]] = {}

    def __call__(self, root: Term) -> Gradient:
        for y in in_order([root], lambda each: id(each) in self._known):
            self._known[id(y)] = (y, self._chain(y))
        return self._known[id(root)][1]

    def _chain(self, y: Term) -> Gradient:
        if y.operation == "variable":
            return {y.detail: constant(1.0)} if y.detail in self._names else {}
        is_side = y.operation == "part" and y.detail == 0
        if y.operation in ("less", "less_equal", "gamma_tail") or is_side:
            return {}
        operands = y.operands[0].operands if y.operation == "part" else y.operands
        inner = [self._known[id(operand)][1] for operand in operands]
        if y.operation == "where":
            _, a, b = inner
            return {name: where(operands[0], a.get(name, 0.0), b.get(name, 0.0)) for name in a | b}
        if not any(inner):
            return {}
        total: Gradient = {}
        for partial, gradient in zip(_PARTIALS[y.operation](y, *y.operands), inner, strict=True):
            for name, slope in gradient.items():
                product = slope if isinstance(partial, float) and partial == 1 else slope * partial
                total[name] = total[name] + product if name in total else product
        return total
