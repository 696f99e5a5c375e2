"""A model's process and hazards, and how its markers are measured, as validated coefficients."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gdsurv._typing import Floats
from gdsurv.data._columns import as_array
from gdsurv.data._messages import first_few
from gdsurv.models._coefficient import Coefficient
from gdsurv.models._past import Past
from gdsurv.models._validity import refuse_invalid_variance, refuse_negative_hazard

HAZARD = ("mu0", "mu1", "mu2")
MOST_VARIABLES = 50
Three = tuple[Coefficient, Coefficient, Coefficient]


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Everything in a `DiffusionModel`."""

    process: Three
    """a0, a1 and b."""
    hazards: dict[str | None, Three]
    """By cause; the only one of a model without `causes` is None."""
    m0: Floats
    gamma0: Floats

    @classmethod
    def read(cls, values: Mapping[str, Any]) -> Dynamics:
        """Validate a model's fields. The length of m0 is the number of variables."""
        for name in ("m0", "gamma0"):
            if callable(values[name]):
                raise ValueError(f"{name} describes one moment, so it cannot be a function.")
        k = _count_variables(values)

        def three(source: Mapping[str, Any], names: tuple[str, ...], label: str = "") -> Three:
            shapes = {"a0": (k,), "mu0": (), "mu1": (k,)}
            first, second, third = (
                Coefficient.read(source.get(name, 0.0), name + label, shapes.get(name, (k, k)))
                for name in names
            )
            return first, second, third

        process = three(values, ("a0", "a1", "b"))
        if k == 1 and process[2].constant is not None:
            refuse_invalid_variance(process[2].constant, "b")
        hazards = {
            cause: three(source, HAZARD, "" if cause is None else f" of cause {cause!r}")
            for cause, source in _hazard_sources(values).items()
        }
        for cause, hazard in hazards.items():
            mu0, mu1, mu2 = (
                np.zeros((1, *c.shape)) if c.constant is None else c.constant[None] for c in hazard
            )
            # Beside a function, only the constant mu0 and mu2 can be judged now.
            varies = any(c.constant is None for c in hazard)
            refuse_negative_hazard(mu0, 0 * mu1 if varies else mu1, mu2, cause)
        gamma0 = as_array(values["gamma0"], "gamma0", (k, k))
        refuse_invalid_variance(gamma0, "gamma0")
        return cls(process, hazards, as_array(values["m0"], "m0", (k,)), gamma0)

    @property
    def k(self) -> int:
        """The number of variables."""
        return len(self.m0)

    @property
    def causes(self) -> tuple[str, ...]:
        """The names of the causes; empty for a model without any."""
        return tuple(cause for cause in self.hazards if cause is not None)

    @property
    def start(self) -> Floats:
        """m0 and gamma0 as the kernels' state."""
        return np.append(self.m0, (self.gamma0 + self.gamma0.T) / 2)

    @property
    def coefficients(self) -> list[Coefficient]:
        """All but m0 and gamma0, in the order of `sample`."""
        return [*self.process, *(c for hazard in self.hazards.values() for c in hazard)]

    @property
    def is_constant(self) -> bool:
        """Whether no coefficient is a function."""
        return all(c.function is None for c in self.coefficients)

    @property
    def uses_past(self) -> bool:
        """Whether any coefficient depends on the measurements."""
        return any(c.uses_past for c in self.coefficients)

    def sample(self, times: Floats, past: Past | None = None) -> Floats:
        """Return a0, a1, b b' and each cause's mu0, mu1 and mu2, flat, in a row for each time."""
        a0, a1, b = (c.at(times, past) for c in self.process)
        with np.errstate(over="ignore", invalid="ignore"):
            columns = [a0, a1, b @ b.transpose(0, 2, 1)]
        if not np.isfinite(columns[2]).all():
            raise ValueError("b is so large that its square overflows. Check the unit of Y.")
        for cause, hazard in self.hazards.items():
            mu0, mu1, mu2 = (c.at(times, past) for c in hazard)
            if any(c.function for c in hazard):
                refuse_negative_hazard(mu0, mu1, mu2, cause, times)
            columns += [mu0, mu1, (mu2 + mu2.transpose(0, 2, 1)) / 2]
        return np.hstack([c.reshape(len(times), int(np.prod(c.shape[1:]))) for c in columns])


def _count_variables(values: Mapping[str, Any]) -> int:
    """Go by m0, or if that is a plain zero by the first array."""
    k = 1
    for name in ("m0", "gamma0", "a0", "a1", "b", "mu1", "mu2"):
        value = values[name]
        if hasattr(value, "__len__") and getattr(value, "ndim", None) != 0 and not callable(value):
            k = 1 if isinstance(value, str) else len(value)
            break
    if not 1 <= k <= MOST_VARIABLES:
        raise ValueError(
            f"{name} gives {k} variables, but the limit is from 1 to {MOST_VARIABLES}."
        )
    return k


def _hazard_sources(values: Mapping[str, Any]) -> dict[str | None, Mapping[str, Any]]:
    causes = values["causes"]
    if causes is None:
        if values["mu2"] is None:
            raise ValueError("The model needs a hazard: give mu2, or causes.")
        return {None: values}
    own = [values[name] for name in HAZARD if values[name] is not None]
    if any(callable(value) or np.any(value) for value in own):
        raise ValueError("Give mu0, mu1 and mu2 either on their own or within causes, not both.")
    if not (isinstance(causes, Mapping) and causes and len(set(map(str, causes))) == len(causes)):
        raise ValueError("causes must map each cause's name to its mu0, mu1 and mu2.")
    for cause, hazard in causes.items():
        if not isinstance(hazard, Mapping) or not set(hazard) <= set(HAZARD):
            raise ValueError(f"causes[{cause!r}] must map any of {first_few(HAZARD)} to values.")
    return {str(cause): hazard for cause, hazard in causes.items()}


@dataclass(frozen=True, eq=False)
class Gauges:
    """How markers are measured: ``offset + loading @ Y``, plus independent errors."""

    loading: Coefficient
    offset: Coefficient
    noise_variance: Coefficient

    @classmethod
    def read(
        cls, k: int, n_markers: int | None, loading: Any, offset: Any, noise_variance: Any
    ) -> Gauges:
        """By default the markers are the first variables, and the rest are hidden."""
        if n_markers is None:
            fixed_rows = loading is not None and not callable(loading)
            n_markers = max(np.size(np.array(loading, dtype=object)) // k, 1) if fixed_rows else k
        if loading is None:
            if n_markers > k:
                raise ValueError(
                    f"There are more markers ({n_markers}) than variables ({k}). Give a loading."
                )
            loading = np.eye(n_markers, k)

        def each_marker(value: Any, name: str) -> Coefficient:
            def spread(result: Any) -> Any:
                return [result] * n_markers if isinstance(result, numbers.Real) else result

            read = Coefficient.read(spread(value), name, (n_markers,))
            return replace(read, function=lambda *at: spread(value(*at))) if read.function else read

        gauges = cls(
            Coefficient.read(loading, "loading", (n_markers, k)),
            each_marker(offset, "offset"),
            each_marker(noise_variance, "noise_variance"),
        )
        if gauges.noise_variance.constant is not None:
            _refuse_negative_noise(gauges.noise_variance.constant)
        return gauges

    @property
    def n_markers(self) -> int:
        """How many markers there are."""
        return self.offset.shape[0]

    @property
    def is_constant(self) -> bool:
        """Whether none is a function."""
        return all(c.function is None for c in (self.loading, self.offset, self.noise_variance))

    @property
    def uses_past(self) -> bool:
        """Whether any depends on earlier measurements."""
        return any(c.uses_past for c in (self.loading, self.offset, self.noise_variance))

    def at(self, times: Floats, past: Past | None = None) -> Floats:
        """Return the kernels' gauges, of shape (times, markers, k + 2)."""
        noise = self.noise_variance.at(times, past)
        _refuse_negative_noise(noise)
        return np.dstack([self.loading.at(times, past), self.offset.at(times, past), noise])


def _refuse_negative_noise(noise: Floats) -> None:
    if (noise < 0).any():
        raise ValueError(f"noise_variance cannot be negative, but is {noise.min():g}.")
