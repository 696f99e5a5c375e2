"""Arithmetic that records itself, so that a formula can be differentiated and compiled."""

from __future__ import annotations

import functools
import numbers
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np


class Term:
    """One operation on other terms, a constant or a named variable.

    `detail` is the constant's value, the variable's name, or an order. Comparisons give 1 or 0.
    """

    __slots__ = ("detail", "operands", "operation")

    def __init__(self, operation: str, *operands: Term, detail: Any = None) -> None:
        self.operation, self.operands, self.detail = operation, operands, detail

    def __add__(self, other: Value) -> Term:
        return _arithmetic("add", self, other)

    def __sub__(self, other: Value) -> Term:
        return _arithmetic("subtract", self, other)

    def __rsub__(self, other: Value) -> Term:
        return _arithmetic("subtract", other, self)

    def __mul__(self, other: Value) -> Term:
        return _arithmetic("multiply", self, other)

    def __truediv__(self, other: Value) -> Term:
        return _arithmetic("divide", self, other)

    def __rtruediv__(self, other: Value) -> Term:
        return _arithmetic("divide", other, self)

    def __pow__(self, other: Value) -> Term:
        return power(self, other)

    def __rpow__(self, other: Value) -> Term:
        return power(other, self)

    def __neg__(self) -> Term:
        return self * -1.0

    def __abs__(self) -> Term:
        return where(self < 0, -self, self)

    def __lt__(self, other: Value) -> Term:
        return _arithmetic("less", self, other)

    def __le__(self, other: Value) -> Term:
        return _arithmetic("less_equal", self, other)

    def __gt__(self, other: Value) -> Term:
        return _arithmetic("less", other, self)

    def __ge__(self, other: Value) -> Term:
        return _arithmetic("less_equal", other, self)

    __radd__, __rmul__, __and__ = __add__, __mul__, __mul__

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise TypeError("A term has no value yet.")

    # Whatever needs a value must fail, so that a user's function is never recorded wrongly.
    __bool__ = __array__ = __eq__ = __ne__ = _refuse

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.__name__ not in _UFUNCS:
            return NotImplemented
        return _UFUNCS[ufunc.__name__](*map(term, inputs))

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function is not np.where or options:
            return NotImplemented
        # NumPy takes any number but zero for true, and the kernels only a positive one.
        return where(abs(term(arguments[0])), *arguments[1:])


Value: TypeAlias = Term | float
_NUMPY: dict[str, Any] = {
    name: getattr(np, name)
    for name in ("add", "subtract", "multiply", "divide", "less", "less_equal")
}


def term(value: Value) -> Term:
    """Return a term as it is, and a number as a constant."""
    if isinstance(value, Term):
        return value
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{value!r} is not a number.")
    return Term("constant", detail=float(value))


def variable(name: str) -> Term:
    """Return a parameter or a column, by name."""
    return Term("variable", detail=name)


def is_constant(x: Term, value: float | None = None) -> bool:
    """Say whether `x` is a constant: any, or the one given."""
    return x.operation == "constant" and value in (None, x.detail)


def _arithmetic(operation: str, left: Value, right: Value) -> Term:
    a, b = term(left), term(right)
    if is_constant(a) and is_constant(b):
        with np.errstate(all="ignore"):
            return term(float(_NUMPY[operation](a.detail, b.detail)))
    if is_constant(a) and operation in ("add", "multiply"):
        a, b = b, a
    if is_constant(b, 0.0 if operation in ("add", "subtract") else 1.0) and "less" not in operation:
        return a
    if operation == "multiply" and is_constant(b, 0.0):
        return b
    if operation == "divide" and is_constant(a, 0.0):
        return a
    return Term(operation, a, b)


def where(condition: Value, if_true: Value, if_false: Value) -> Term:
    """Choose; what is not chosen may be infinite or NaN, and so may its derivatives."""
    test, a, b = term(condition), term(if_true), term(if_false)
    if is_constant(test):
        return a if test.detail else b
    return Term("where", test, a, b)


def _elementary(operation: str, value: Value) -> Term:
    x = term(value)
    if is_constant(x):
        with np.errstate(all="ignore"):
            return term(getattr(np, operation)(x.detail))
    return x.operands[0] if (operation, x.operation) == ("log", "exp") else Term(operation, x)


exp, expm1, log, log1p, sqrt = (
    functools.partial(_elementary, name) for name in ("exp", "expm1", "log", "log1p", "sqrt")
)


def exp_mean(x: Value, order: int = 0) -> Term:
    """Return ``(exp(x) - 1) / x``, which is 1 at 0, or a derivative of it."""
    if is_constant(term(x), 0.0):
        return term(1 / (order + 1))
    return Term("exp_mean", term(x), detail=order)


def log_mean(x: Value, order: int = 0) -> Term:
    """Return ``log(1 + x) / x``, which is 1 at 0, or that derivative over ``(-1)^order order!``."""
    if is_constant(term(x), 0.0):
        return term(1 / (order + 1))
    return Term("log_mean", term(x), detail=order)


def mills(z: Term) -> Term:
    """Return the normal distribution's tail above z >= 0, over its density."""
    return Term("mills", z)


def maximum(a: Value, b: Value) -> Term:
    """Return the greater, or `a` if that is NaN."""
    return where(term(a) < b, b, a)


def minimum(a: Value, b: Value) -> Term:
    """Return the lesser, or `a` if that is NaN."""
    return where(term(b) < a, b, a)


def power(base: Value, exponent: Value) -> Term:
    """Raise any base to a small whole number, or a base from 0 on to anything."""
    x, y = term(base), term(exponent)
    if is_constant(y) and y.detail in range(-8, 9):
        product: Term = functools.reduce(operator.mul, [x] * abs(int(y.detail)), term(1.0))
        return product if y.detail >= 0 else 1 / product
    at_zero = where(y > 0, 0.0, where(y < 0, np.inf, 1.0))
    return where((x <= 0) & (x >= 0), at_zero, exp(y * log(x)))


_UFUNCS: dict[str, Callable[..., Term]] = {
    **{name: functools.partial(_arithmetic, name) for name in _NUMPY},
    **{name: functools.partial(_elementary, name) for name in ("exp", "expm1", "log", "log1p")},
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "negative": operator.neg,
    "absolute": abs,
    "sqrt": sqrt,
    "square": lambda x: x * x,
    "power": power,
    "maximum": maximum,
    "minimum": minimum,
}


def in_order(roots: Iterable[Term], seen: Callable[[Term], bool]) -> Iterator[Term]:
    """Yield the terms not yet `seen`, each after its operands. Yielding one must make it seen."""
    pending = list(roots)[::-1]
    while pending:
        top = pending[-1]
        if seen(top):
            pending.pop()
        elif unseen := [operand for operand in top.operands if not seen(operand)]:
            pending += unseen[::-1]
        else:
            yield pending.pop()
