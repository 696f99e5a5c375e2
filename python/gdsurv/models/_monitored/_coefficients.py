"""The monitored model's coefficients: their shapes, their validity and the kernels' form."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gdcore.layout import Monitor
from gdsurv._typing import Flags, Floats, Integers, Numbers
from gdsurv._warnings import about
from gdsurv.data._columns import as_array
from gdsurv.data._messages import name_subjects
from gdsurv.models._coefficient import Coefficient
from gdsurv.models._dynamics import HAZARD, MOST_VARIABLES
from gdsurv.models._past import Past
from gdsurv.models._system import MOST_STEPS
from gdsurv.models._validity import (
    hazard_matrix,
    is_indefinite,
    refuse_asymmetric,
    refuse_invalid_variance,
    refuse_negative_hazard,
)

AXES = {
    **{"a0": "k", "a1": "kk", "b1": "kk", "b2": "kp", "A0": "p", "A1": "pk", "B": "pp"},
    **{"mu0": "", "mu1": "k", "mu2": "kk", "m0": "k", "gamma0": "kk"},
}
"""Every parameter, and its shape for k variables and p signals."""
START = ("m0", "gamma0")
Values = dict[str, Numbers]

# In units of 1 / `fastest_rate`: how far one series is used, and how far it converges.
_REACH, _RADIUS = 0.5, 1.5
# Coefficients that are held over each step do not repay the last digits.
_ROUNDING, _ROUGHLY = 1e-14, 1e-8
_MOST_PIECES = 1e9


def shape_of(name: str, k: int, p: int) -> tuple[int, ...]:
    """Return a parameter's shape."""
    return tuple(k if axis == "k" else p for axis in AXES[name])


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Everything in a `MonitoredDiffusionModel`."""

    k: int
    p: int
    by_name: dict[str, Coefficient]

    @classmethod
    def read(cls, values: Mapping[str, Any]) -> Coefficients:
        """Validate a model's fields, as far as they are constant."""
        for name in START:
            if callable(values[name]):
                raise ValueError(f"{name} describes one moment, so it cannot be a function.")
        k, p = _count(values)
        with _explaining_shapes(k, p):
            own = cls(k, p, {n: Coefficient.read(values[n], n, shape_of(n, k, p)) for n in AXES})
        known = own.constants
        refuse_invalid_variance(known["gamma0"][0], "gamma0")
        if "B" in known and _is_singular(known["B"])[0]:
            raise ValueError(_singular(""))
        mu0, mu1, mu2 = (known.get(n, np.zeros((1, *shape_of(n, k, p)))) for n in HAZARD)
        # Beside a function, only the constant mu0 and mu2 can be judged now.
        refuse_negative_hazard(mu0, mu1 * all(name in known for name in HAZARD), mu2)
        return own

    @cached_property
    def constants(self) -> Values:
        """Those that are not functions, each with a first axis of length 1."""
        return {n: c.constant[None] for n, c in self.by_name.items() if c.constant is not None}

    @cached_property
    def varying(self) -> list[str]:
        """The names of the functions."""
        return [name for name in AXES if name not in self.constants]

    @cached_property
    def uses_past(self) -> bool:
        """Whether any depends on the signals."""
        return any(c.uses_past for c in self.by_name.values())

    @cached_property
    def start(self) -> Floats:
        """m0 and gamma0, flat."""
        gamma0 = self.constants["gamma0"][0]
        return np.append(self.constants["m0"], (gamma0 + gamma0.T) / 2)

    def monitor(self, longest: float, *, is_held: bool) -> Monitor:
        """Return constant coefficients as the kernels take them, for steps up to `longest`.

        In Euler's scheme a signal's drift `is_held`, over each step, at what it was at the start.
        """
        rows, rate = self._packed[is_held]
        return monitor_of(rows, self.k, self.p, longest, rate=rate)

    @cached_property
    def _packed(self) -> list[tuple[Floats, float]]:
        both = (pack(self.constants, is_held=is_held) for is_held in (False, True))
        return [(rows, fastest_rate(rows, self.k, self.p)) for rows in both]

    def call(self, names: Iterable[str], times: Floats, past: Past | None) -> Values:
        """Call the named functions. A `past` has one person for each time."""
        values = {}
        for name in names:
            own = self.by_name[name]
            if own.uses_past and own.function is not None:
                # `at` would refuse NaN before it can be said whose it is.
                try:
                    result = own.function(times.copy(), past)
                except (TypeError, ValueError, IndexError) as error:
                    raise ValueError(
                        f"The function given for {name} failed ({error}). It gets an array of "
                        "times and a Past of as many people, so write it with NumPy: np.exp for "
                        "math.exp, np.where for a condition, and past.last(), past.max() or "
                        "past.values for the signals."
                    ) from error
                values[name] = own._for_everyone(result, (len(times), *own.shape))
            else:
                with _explaining_shapes(self.k, self.p):
                    values[name] = own.at(times)
        return values

    def checked(self, called: Values, times: Floats, ids: NDArray[Any] | None) -> Values:
        """Refuse what functions gave if it is no model, and otherwise add the constants."""
        values = self.constants | called

        def where(faulty: Flags) -> str:
            at = int(np.argmin(np.where(faulty, times, np.inf)))
            whose = "" if ids is None else f" for {name_subjects(ids[at : at + 1])}"
            return f" at time {times[at]:.6g}{whose}"

        for name, own in called.items():
            if not np.isfinite(own).all():
                broken = ~np.isfinite(own).reshape(len(times), -1).all(axis=1)
                raise ValueError(f"The function given for {name} is not finite{where(broken)}.")
        if "B" in called and (singular := _is_singular(called["B"])).any():
            raise ValueError(_singular(where(singular)))
        if any(name in called for name in HAZARD):
            refuse_asymmetric(values["mu2"], "mu2")
            hazard = [
                np.broadcast_to(values[n], (len(times), *values[n].shape[1:])) for n in HAZARD
            ]
            if (negative := is_indefinite(hazard_matrix(*hazard))).any():
                at = np.argmin(np.where(negative, times, np.inf), keepdims=True)
                with about(f"The hazard can be negative{where(negative)}"):
                    refuse_negative_hazard(hazard[0][at], hazard[1][at], hazard[2][at])
        return values


@contextmanager
def _explaining_shapes(k: int, p: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "shapes disagree" not in str(error):
            raise
        raise ValueError(
            f"{error} The constants show k = {k} hidden variables and p = {p} signals. Give m0 k "
            "values and A0 p values to set them; b1 is (k, k), b2 (k, p), A1 (p, k) and B (p, p)."
        ) from None


def _count(values: Mapping[str, Any]) -> tuple[int, int]:
    """Go by the first array that shows each size."""
    shapes = {
        name: np.array(value, dtype=object).shape
        for name, value in values.items()
        if not callable(value)
    }
    sizes = {"p": 1} if shapes.get("B") == () else {}
    for name, shape in shapes.items():
        if len(shape) == len(AXES[name]):
            sizes = dict(zip(AXES[name], shape, strict=True)) | sizes
    for name in ("A1", "b2"):
        if len(shape := shapes.get(name, ())) == 1 and len(sizes) < 2:
            as_array(values[name], name, shape)
            sizes.setdefault("p" if "k" in sizes else "k", shape[0] // max(1, *sizes.values(), 1))
    k, p = sizes.get("k", 1), sizes.get("p", 1)
    if not (min(k, p) >= 1 and k + p <= MOST_VARIABLES):
        raise ValueError(
            f"The shapes give {k} variables and {p} signals. There must be at least one of each, "
            f"and no more than {MOST_VARIABLES} in all."
        )
    return k, p


def _is_singular(matrices: Floats) -> Flags:
    """Flag those of (n, p, p) whose B B' cannot be inverted, whatever the signals' units."""
    size = np.abs(matrices).max(axis=2, keepdims=True)
    singular = np.asarray((size < 1e-150).any(axis=(1, 2)))
    if matrices.shape[1] > 1:
        scaled = matrices / np.maximum(size, 1e-150)
        singular |= np.linalg.svd(scaled, compute_uv=False)[:, -1] < 1e-7
    return singular


def _singular(where: str) -> str:
    return (
        f"B is singular{where}, so a signal, or some combination of them, has no noise of its "
        "own. Give each one some, or leave out a signal that repeats the others."
    )


def pack(values: Values, *, is_held: bool) -> Numbers:
    """Return the kernels' rows, given values whose first axis has one length or 1."""
    n, (_, p, k) = max(len(value) for value in values.values()), values["A1"].shape
    d = k + p
    rows = np.zeros((n, row_width(k, p)), dtype=np.result_type(*values.values()))
    drift, noise, hazard, held = unpack(rows, k, p)
    drift[:, :k, :k], drift[:, :k, k], drift[:, k:, k] = values["a1"], values["a0"], values["A0"]
    (held if is_held else drift[:, k:, :k])[...] = values["A1"]
    n_noises = max(len(values[name]) for name in ("b1", "b2", "B"))
    root = np.zeros((n_noises, d, d), dtype=rows.dtype)
    root[:, :k, :k], root[:, :k, k:], root[:, k:, k:] = values["b1"], values["b2"], values["B"]
    noise[...] = np.einsum("nij,nkj->nik", root, root)
    mu2 = values["mu2"]
    hazard[...] = hazard_matrix(values["mu0"], values["mu1"], (mu2 + mu2.swapaxes(1, 2)) / 2)
    return rows


def _shapes(k: int, p: int) -> list[tuple[int, int]]:
    return [(k + p, k + 1), (k + p, k + p), (k + 1, k + 1), (p, k)]


def row_width(k: int, p: int) -> int:
    """Count the numbers in one of the kernels' rows."""
    return sum(map(math.prod, _shapes(k, p)))


def unpack(rows: Numbers, k: int, p: int) -> list[Numbers]:
    """Return views of the drift, noise, hazard and held drift in rows of shape (n, width)."""
    views, stop = [], 0
    for shape in _shapes(k, p):
        views.append(rows[:, stop : (stop := stop + math.prod(shape))].reshape(-1, *shape))
    return views


def fastest_rate(rows: Floats, k: int, p: int) -> float:
    """Bound how fast Y's moments change under any of the rows."""
    return float(_rates(np.maximum(rows.max(axis=0), -rows.min(axis=0))[None], k, p)[0])


def _rates(sizes: Floats, k: int, p: int) -> Floats:
    """Return the spectral radius of [[a1, b b'], [2 mu2, a1']] for rows of absolute values."""
    a1, variance, mu2 = (part[:, :k, :k] for part in unpack(sizes, k, p)[:3])
    with np.errstate(all="ignore"):
        if k == 1:
            return np.ravel(a1 + np.sqrt(2 * variance * mu2))
        matrix = np.block([[a1, variance], [2 * mu2, a1.swapaxes(1, 2)]])
    if not np.isfinite(matrix).all():
        return np.full(len(sizes), np.inf)
    return np.asarray(np.abs(np.linalg.eigvals(matrix)).max(axis=1))


def monitor_in_pieces(rows: Floats, k: int, p: int, step: float) -> tuple[Monitor, Floats]:
    """Slow each row until a step is within its series' reach, and say how many make up for that.

    No row has a say in another's number, which decides how many random numbers a life uses.
    """
    rate, count = fastest_rate(rows, k, p), np.ones(len(rows))
    if _REACH < rate * step < np.inf:
        count = np.maximum(np.ceil(_rates(np.abs(rows), k, p) * step / _REACH), 1)
        rows, rate = rows / count[:, None], _REACH / step
    return monitor_of(rows, k, p, step, np.arange(len(rows)), rate), count


def monitor_of(
    rows: Floats,
    k: int,
    p: int,
    longest: float,
    entry: Integers | None = None,
    rate: float | None = None,
) -> Monitor:
    """Choose the series for steps of up to `longest`."""
    rate = fastest_rate(rows, k, p) if rate is None else rate
    if not np.isfinite(rate * longest):
        raise ValueError("The coefficients overflow. Check their units.")
    reach = _REACH / rate if rate * longest > _REACH else longest or 1 / (1 + rate / _REACH)
    error = _ROUNDING if entry is None else _ROUGHLY
    n_terms = math.ceil(math.log(error) / math.log(max(rate * reach, 1e-30) / _RADIUS))
    # Noise takes up to 2 k + 1 powers of the span to reach a signal.
    return Monitor(k, p, rows, entry, reach, n_terms + 2 * k + 1)


def refuse_endless(reach: float, total_time: float, n_steps: float) -> None:
    """Raise if steps that add up to `total_time` would have to be cut into too many pieces."""
    if total_time / reach > min(_MOST_PIECES + 10 * n_steps, MOST_STEPS * n_steps):
        raise ValueError(
            f"Y changes within {reach:.3g} units of time, too fast to follow for "
            f"{total_time:.3g} in all. Check that the coefficients and the times have one unit."
        )
