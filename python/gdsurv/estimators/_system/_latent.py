"""Posing a latent fit with trends, which starts from the best fit without them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from gdcore.layout import PARAMETERS
from gdsurv._typing import Flags, Floats
from gdsurv.data._covariates import Encoder
from gdsurv.data._parts import Parts
from gdsurv.data._subjects import Subjects
from gdsurv.estimators._chart import A1, latent_sizes
from gdsurv.estimators._latent_problem import latent_problem, pin_origin_and_scale
from gdsurv.estimators._latent_spikes import SURGE, surges_late
from gdsurv.estimators._system._chart import SystemScales
from gdsurv.estimators._system._conventions import Holds, held_values
from gdsurv.estimators._system._design import growth_families
from gdsurv.estimators._system._orientation import rescaled
from gdsurv.estimators._system._plain import system_families, system_units
from gdsurv.estimators._system._problem import PooledStrata, SystemProblem
from gdsurv.estimators._system._starts import fastest_growth, with_growth
from gdsurv.estimators._system._structure import MEASUREMENT, Families, Structure
from gdsurv.estimators._system._units import SystemUnits
from gdsurv.inference._constraints import Constraints, read_constraints
from gdsurv.inference._optimise import maximise
from gdsurv.models._diffusion import NON_NEGATIVE
from gdsurv.models._trends import read_trends

_OTHER_SHAPES = 4
# The power of each family that is in Y's unit.
_IN_Y = {"m0": 1.0, "a0": 1.0, "b": 1.0, "gamma0": 0.5}


def latent_structure(settings: Mapping[str, Any], encoder: Encoder, last_exit: float) -> Structure:
    """Return the model's shape: one variable, with a marker that is never measured."""
    columns = np.arange(len(encoder.names))
    return Structure(
        ("Y",),
        ("Y",),
        tuple(encoder.names),
        {"coef": columns, "drift_coef": columns[:0], "start_coef": columns[:0]},
        frozenset(growth_families(settings["baseline"], settings["age_factor"])),
        read_trends(settings["trends"], 0.0, last_exit),
        span=(0.0, last_exit),
    )


def latent_constraints(structure: Structure, fixed: Any, bounds: Any, start: Any) -> Constraints:
    """Hold what event times cannot show: at the first node, mu1 at 0 and mu2 at 1."""
    holds, index = Holds(structure, fixed, bounds, start), structure.index
    for family in MEASUREMENT:
        holds.hold(index[family], 0.0)
    holds.hold(index["mu1"][:, :, 0], 0.0)
    if not holds.sets(*(index[family] for family in _IN_Y), nonzero=True):
        holds.hold(index["mu2"][:, :, 0], 1.0)
    return holds.constraints


def latent_system_problem(
    subjects: Parts[Subjects],
    structure: Structure,
    constraints: Constraints,
    step: float | None,
    n_threads: int,
) -> LatentSystemProblem:
    """Choose working units, limits and starts."""
    simple = _without_trends(structure, constraints)
    plain = latent_problem(subjects, simple, step, n_threads)
    if not any(np.isfinite(plain.evaluate(x)[0]) for x in plain.starts()):
        # The whole hazard is in the trend, so a level must stand in for it.
        plain = latent_problem(subjects, simple.without_bounds("mu0"), step, n_threads)
    best = plain.working(maximise(plain, plain.starts()).x)
    units = plain.likelihood.units
    general = system_units(units, structure, units.time)
    y, pace = latent_sizes(best[A1])
    sizes = {"a0": y * pace, "b": y * np.sqrt(pace), "m0": y, "gamma0": y}
    grows = bool(structure.optional)
    slowest, fastest = plain.scales.a1_range
    if subjects.any(lambda s: s.event[s.exit == 0].any()):
        slowest = -fastest if step is None else max(slowest, -fastest)
    is_bounded = np.isfinite(constraints.upper[structure.index["a1"]]).any()
    scales = SystemScales(
        np.array([plain.scales.hazard]),
        fastest_growth(subjects) * units.time,
        np.zeros(1),
        {family: float(size ** (0.5 if grows else 1.0)) for family, size in sizes.items()},
        (-np.inf, np.inf) if is_bounded else (slowest, fastest),
    )
    shapes = [plain.working(x) for x in plain.starts()[:_OTHER_SHAPES]]
    guesses = [system_families(point[:, None], structure) for point in (best, *shapes)]
    working = subjects.map(general.convert)
    guesses[1:] = [with_growth(guess, working, structure, scales) for guess in guesses[1:]]
    if structure.is_reported("gompertz_level"):
        guesses[0]["gompertz_rate"] = guesses[-1]["gompertz_rate"]
    if structure.is_reported("theta"):
        # A steep individual hazard that selection flattens is a maximum of its own.
        steep = {"theta": guesses[-1]["theta"] + 0.3 * scales.fastest}
        guesses.append(guesses[-1] | steep)
    guesses = [_to_fixed_scale(guess, general, constraints) for guess in guesses]
    return LatentSystemProblem(
        PooledStrata(subjects, general, step, n_threads), constraints, scales, guesses
    )


def _to_fixed_scale(guess: Families, units: SystemUnits, constraints: Constraints) -> Families:
    """Where a fixed value sets Y's scale in place of mu2, stretch Y to meet it."""
    index = units.structure.index
    if constraints.fixed[index["mu2"]].any():
        return guess
    with np.errstate(all="ignore"):
        present = units.to_user(guess)[0]
        for family, power in _IN_Y.items():
            at = np.array(index[family].flat[0])
            stretch = (held_values(constraints, at) / present[at]) ** power
            if 0 < abs(stretch) < np.inf:
                return rescaled(guess, np.full((1, 1, 1, 1, 1), stretch))
    return guess


def _without_trends(structure: Structure, constraints: Constraints) -> Constraints:
    """Keep the values that are fixed at the first node."""
    effects = structure.index["coef"].ravel()
    firsts = np.append([structure.index[name].flat[0] for name in PARAMETERS], effects)
    names = (*PARAMETERS, *(constraints.names[i] for i in effects))
    values = held_values(constraints, firsts).tolist()
    fixed = {
        name: value
        for name, value in zip(names, values, strict=True)
        if not (np.isnan(value) or (name in NON_NEGATIVE and value < 0))
    }
    simple = read_constraints(names, NON_NEGATIVE, fixed, None, None)
    return pin_origin_and_scale(replace(simple, ridge=constraints.ridge))


class LatentSystemProblem(SystemProblem):
    """The likelihood of event times alone."""

    @property
    def fragile(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(compress(self.structure.names, self.structure.members("a0", "a1")))

    def tied_to(self, undetermined: Flags) -> Flags:
        """Follow a free mu2, which sets the unit of everything measured in Y."""
        is_lost = undetermined[self.structure.index["mu2"]].all()
        return undetermined | (self.structure.members(*_IN_Y) & is_lost)

    @property
    def n_redundant(self) -> int:  # type: ignore[override]
        """mu0 still trades off against a1, b and gamma0, if those and mu2 stay the same in time."""
        structure, index = self.structure, self.structure.index
        levels = index["mu0"][:, :, : 1 if structure.trend("mu0").kind == "line" else None]
        involved = np.concatenate(
            [at.ravel() for at in (levels, index["a1"], index["b"], index["gamma0"])]
        )
        limits = self.constraints
        is_open = (limits.lower == limits.least) & (limits.upper == np.inf)
        return int(
            not structure.covariates
            and not structure.is_reported("theta")
            and set(structure.trends) <= {"a0", "mu0", "b"}
            and structure.trend("b").kind in ("none", "steps")
            and held_values(limits, index["mu1"]).item() == 0
            and held_values(limits, index["mu2"]).item() != 0
            and is_open[involved].all()
        )

    def canonical(self, x: Floats) -> Floats:
        """Slide to the least mu0, by the identity in `LatentProblem`."""
        if not self.n_redundant:
            return x
        working = self.chart.working(x[:, None])
        hazard, a1, b2 = working["hazard"].copy(), working["a1"].item(), working["b"] ** 2
        mu2, least = hazard[..., 0, 0].flat[0], hazard[..., 1, 1].min()
        d = min(least / mu2, (np.sqrt(a1 * a1 + 2 * mu2 * b2.min()) - a1) / (2 * mu2))
        if not d * mu2 > 1e-10 * self.scales.hazard[0]:
            return x
        hazard[..., 1, 1] -= mu2 * d
        moved = {
            "hazard": hazard,
            "a1": working["a1"] + 2 * mu2 * d,
            "gamma0": working["gamma0"] + d,
        }
        moved["b"] = np.sqrt(np.maximum(b2 - 2 * d * (a1 + mu2 * d), 0.0))
        slid = self.chart.coordinates(working | moved)
        return slid if self.evaluate(slid)[0] > self.evaluate(x)[0] - 1e-6 * self.mean_weight else x

    def degeneracy(self, x: Floats) -> str | None:
        working = self.chart.working(x[:, None])
        if not (
            self.structure.optional or self.constraints.fixed[self.structure.index["a1"]].any()
        ):
            a0, a1, b, m0, gamma0 = (
                working[name].flat[-1] for name in ("a0", "a1", "b", "m0", "gamma0")
            )
            hazard = working["hazard"][0, 0, 0, -1]
            point = np.array([a0, a1, b * b, hazard[1, 1], 0.0, hazard[0, 0], m0, gamma0])
            is_steady = not {"a0", "a1"} & set(self.structure.trends)
            if is_steady and surges_late(point, self.data.subjects, self.units.time):
                return SURGE
        return super().degeneracy(x)
