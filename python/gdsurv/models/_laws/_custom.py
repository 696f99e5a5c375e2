"""A law that the user defines in Python."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._columns import as_list, as_number
from gdsurv.data._messages import first_few
from gdsurv.models._formulas._calls import Function, call, sensible_step
from gdsurv.models._formulas._terms import Term, log, term, variable, where
from gdsurv.models._laws._law import (
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Axis,
    Distribution,
    Values,
    check_value,
)
from gdsurv.models._laws._scales import Scales

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANELS_AN_OCTAVE = 16
# Below the earliest time: so many octaves in fine panels, and then so many in one panel each.
_FINE_OCTAVES, _COARSE_OCTAVES = 8, 400
# How many more panels a rough hazard may get, and the integral past which it gets none.
_MOST_PANELS, _EXTINCT = 100_000, 750.0
_RESERVED = ("law", "breaks")


class CustomLaw:
    """A mortality law of your own, for `ParametricSurvival` and `ParametricModel`.

    Functions made of arithmetic, powers and NumPy's ``exp``, ``expm1``, ``log``, ``log1p``,
    ``sqrt``, ``abs``, ``minimum``, ``maximum`` and ``where`` run in the compiled kernels with
    exact derivatives. Any other is called on arrays, on one thread, and differenced.

    Parameters
    ----------
    hazard : callable
        ``hazard(t, **parameters)``, per unit of time, for an array of times from 0 on.
    parameters : mapping of str to float
        Each one's name, and a value to start from that suits the data's unit of time.
    cumulative_hazard : callable, optional
        The integral of `hazard`, called in the same way. Without it `hazard` is integrated
        numerically, which is slower.
    positive, non_negative : str or sequence of str
        The parameters that must be above zero, and those that may also be zero.
    name : str
        What summaries and comparisons call it.

    Examples
    --------
    >>> law = CustomLaw(
    ...     lambda t, a, b: a + b * t,
    ...     {"a": 0.01, "b": 0.001},
    ...     cumulative_hazard=lambda t, a, b: a * t + b * t**2 / 2,
    ...     non_negative=["a", "b"],
    ... )
    """

    def __init__(
        self,
        hazard: Callable[..., Any],
        parameters: Mapping[str, float],
        *,
        cumulative_hazard: Callable[..., Any] | None = None,
        positive: str | Collection[str] = (),
        non_negative: str | Collection[str] = (),
        name: str = "custom",
    ) -> None:
        self._law = UsersLaw(hazard, cumulative_hazard, parameters, positive, non_negative, name)

    def __deepcopy__(self, memo: Any) -> CustomLaw:
        # It never changes, and a copy would have to be compiled again.
        return self

    def __repr__(self) -> str:
        return f"CustomLaw({self._law.name}: {', '.join(self._law.parameters)})"


class UsersLaw(Distribution):
    """The definition behind a `CustomLaw`."""

    can_spike = True
    # Two users' laws may share a name.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(
        self,
        hazard: Any,
        cumulative: Any,
        guesses: Any,
        positive: Any,
        non_negative: Any,
        name: Any,
    ) -> None:
        self.name, self._hazard, self._cumulative = str(name), hazard, cumulative
        self.guesses = _read_guesses(guesses)
        domains = dict.fromkeys(as_list(non_negative), NON_NEGATIVE)
        domains |= dict.fromkeys(as_list(positive), POSITIVE)
        if unknown := [key for key in domains if key not in self.guesses]:
            raise ValueError(f"positive or non_negative names {first_few(unknown)}, no parameter.")
        self.parameters = {key: domains.get(key, REAL) for key in self.guesses}
        for key, value in self.guesses.items():
            check_value(self, key, value, f"parameters[{key!r}]")
        _check_signature(hazard, "hazard", self.guesses)
        if cumulative is not None:
            _check_signature(cumulative, "cumulative_hazard", self.guesses)

    def _on_arrays(self, function: Any, times: Floats, values: Floats) -> Floats:
        result = np.asarray(function(times, **dict(zip(self.parameters, values, strict=True))))
        if result.shape not in ((), times.shape) or result.dtype.kind not in "iuf":
            raise ValueError(
                f"The {self.name} law's functions must return one real number for each time, but "
                f"gave shape {result.shape} and type {result.dtype} for {len(times):,} times."
            )
        return np.broadcast_to(result, times.shape).astype(float)

    def hazard_at(self, times: Floats, values: Floats) -> Floats:
        """Call the user's hazard."""
        return self._on_arrays(self._hazard, times, values)

    def cumulative_at(self, times: Floats, values: Floats) -> Floats:
        """Call the user's cumulative hazard, or integrate."""
        if self._cumulative is None:
            return _integrate(self.hazard_at, times, values)
        return self._on_arrays(self._cumulative, times, values)

    def _formula(self, function: Any, on_arrays: Function, t: Term, p: Values) -> Term:
        try:
            # A trial on a variable, since a constant time would pass through more functions.
            term(function(variable("t"), **vars(p)))
            return term(function(t, **vars(p)))
        except Exception:
            non_negative = [not domain.can_be_negative for domain in self.parameters.values()]
            return call(on_arrays, t, list(vars(p).values()), non_negative)

    def log_hazard(self, t: Term, p: Values) -> Term:
        return log(self._formula(self._hazard, self.hazard_at, t, p))

    def cumulative(self, t: Term, p: Values) -> Term:
        value = self._formula(self._cumulative, self.cumulative_at, t, p)
        # At 0 many a formula, or its derivative, is NaN where its limit is 0.
        return where(t > 0, value, where(abs(value) > 0, value, 0.0))

    def check(self, times: Floats, values: Floats) -> None:
        """Refuse a hazard that is not valid at positive `times`, or does not match its integral."""
        at = ", ".join(f"{k}={v:g}" for k, v in zip(self.parameters, values, strict=True))
        with np.errstate(all="ignore"):
            hazard = self.hazard_at(times, values)
            if (invalid := ~(hazard >= 0)).any():
                raise ValueError(
                    f"The {self.name} law's hazard is {hazard[invalid][0]:g} at time "
                    f"{times[invalid][0]:g} with {at}. It must be a number from 0 on: check the "
                    "formula, and restrict the parameters by positive, non_negative or bounds."
                )
            if self._cumulative is None:
                return
            after, before = (self.cumulative_at(times * (1 + d), values) for d in (1e-5, -1e-5))
            slope = (after - before) / (2e-5 * times)
            differs = ~(np.abs(slope - hazard) <= 1e-4 * hazard + 1e-9 * np.abs(after) / times)
            differs &= np.isfinite(hazard) & (after != np.inf)
        # At a jump in the hazard they differ rightly.
        if differs.mean() > 0.25:
            raise ValueError(
                f"The {self.name} law's cumulative_hazard is not the integral of its hazard: at "
                f"time {times[differs][0]:g} with {at}, its slope is {slope[differs][0]:g} but "
                f"the hazard is {hazard[differs][0]:g}. Correct it, or leave it out."
            )

    def axes(self, s: Scales) -> dict[str, Axis]:
        values, axes = np.array(list(self.guesses.values())), {}
        times = np.linspace(s.first, s.centre + s.spread, 17)[1:]
        for j, (name, domain) in enumerate(self.parameters.items()):
            with np.errstate(all="ignore"):
                # A move of this size changes the hazard about e-fold somewhere.
                size = 1e3 * sensible_step(self.hazard_at, times, values, j)
            if domain.is_logged:
                axes[name] = Axis(np.log(values[j]), min(size / values[j], 1.0))
            else:
                axes[name] = Axis(values[j] if domain.can_be_negative else 0.0, size)
        return axes

    def starts(self, s: Scales) -> list[dict[str, float]]:
        return [self.guesses]


def _read_guesses(guesses: Any) -> dict[str, float]:
    if not isinstance(guesses, Mapping) or not guesses:
        raise ValueError(f"parameters must map names to starting values, not be {guesses!r}.")
    for key in guesses:
        if not isinstance(key, str) or not key.isidentifier() or key in _RESERVED:
            raise ValueError(f"{key!r} cannot name a parameter. Use another Python name.")
    return {key: as_number(value, f"parameters[{key!r}]") for key, value in guesses.items()}


def _check_signature(function: Any, argument: str, guesses: dict[str, float]) -> None:
    try:
        inspect.signature(function).bind(SimpleNamespace(), **guesses)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{argument} must be a function of the times and then {', '.join(guesses)}: {error}."
        ) from None


def _integrate(hazard: Function, times: Floats, values: Floats) -> Floats:
    """Integrate from 0 by Gauss's rule, on panels that grow with time and so suit any unit."""
    result, inside = np.where(times == 0, 0.0, np.nan), (times > 0) & (times < np.inf)
    if not inside.any():
        return result
    ends = times[inside]
    first = int(np.floor(np.log2(ends.min()))) - _FINE_OCTAVES
    coarse = np.arange(max(first - _COARSE_OCTAVES, -1020), first)
    fine = np.arange(first, np.log2(ends.max()), 1 / _PANELS_AN_OCTAVE)
    edges = _refined(hazard, np.exp2(fine), float(ends.max()), values)
    edges = np.concatenate([[0.0], np.exp2(coarse), edges])
    panel = np.searchsorted(edges, ends, side="right") - 1
    low, high = np.append(edges[:-1], edges[panel]), np.append(edges[1:], ends)
    whole, rest = np.split(_gauss(hazard, low, high, values), [len(edges) - 1])
    # Formulas such as t^-3 exp(-1 / t) are NaN near 0, where nothing is left to add.
    whole[: len(coarse)] = np.nan_to_num(whole[: len(coarse)], posinf=np.inf)
    result[inside] = np.append(0.0, np.cumsum(whole))[panel] + rest
    return result


def _gauss(hazard: Function, low: Floats, high: Floats, values: Floats) -> Floats:
    half = (high - low) / 2
    nodes = low[:, None] + half[:, None] * (1 + _NODES)
    parts = half * (hazard(nodes.ravel(), values).reshape(nodes.shape) @ _WEIGHTS)
    return np.where(half > 0, parts, 0.0)


def _refined(hazard: Function, low: Floats, end: float, values: Floats) -> Floats:
    """Split the panels that start at `low`, the earliest first, until splitting changes nothing."""
    edges, high = [low], np.append(low[1:], end)
    whole = _gauss(hazard, low, high, values)
    so_far, room = np.cumsum(np.nan_to_num(whole)), _MOST_PANELS
    while len(low) and room > 0:
        # Off centre, so that the two rules cannot be blind to the same wave.
        cut = low + 0.45 * (high - low)
        parts = _gauss(hazard, np.append(low, cut), np.append(cut, high), values).reshape(2, -1)
        is_rough = np.abs(parts.sum(axis=0) - whole) > 1e-13 * so_far
        is_rough &= (so_far - whole < _EXTINCT) & (high - low > 1e-13 * high)
        at = np.flatnonzero(is_rough)[: room // 4 + 1]
        edges.append(cut[at])
        low, high = (np.column_stack([a[at], b[at]]).ravel() for a, b in ((low, cut), (cut, high)))
        whole, so_far, room = parts[:, at].T.ravel(), np.repeat(so_far[at], 2), room - len(at)
    return np.sort(np.concatenate(edges))
