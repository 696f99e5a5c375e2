"""Posing a general joint fit: its working units and its starting points, from the data."""

from __future__ import annotations

import numpy as np

from gdsurv._memory import check_fits
from gdsurv._typing import Flags, Floats
from gdsurv.data._parts import Parts, Weighted
from gdsurv.data._subjects import Subjects, midlife, span
from gdsurv.estimators._diffusion_problem import event_times, weighted_spread
from gdsurv.estimators._joint_problem import (
    LEAST_NOISE,
    Changes,
    marker_spread,
    mean_follow_up,
    rewards_no_noise,
)
from gdsurv.estimators._system._chart import SystemScales
from gdsurv.estimators._system._conventions import held_values
from gdsurv.estimators._system._problem import PooledStrata, SystemProblem
from gdsurv.estimators._system._structure import FEWER_PARAMETERS, Families, Structure
from gdsurv.estimators._system._units import SystemUnits
from gdsurv.inference._constraints import Constraints
from gdsurv.models._validity import hazard_matrix

# For each start: the noise's share of the change between visits, the markers' a1, and the
# hidden variables' a1 and their effect on the drift and on the hazard.
_MEASURED_STARTS = ((0.5, -0.1, 0.0, 0.0, 0.0), (0.2, -1.0, 0.0, 0.0, 0.0))
_HIDDEN_STARTS = (
    (0.5, -0.1, -0.1, 0.4, 0.1),
    (0.5, -1.0, -0.3, 1.0, -0.3),
    (0.2, -0.5, -2.0, 0.5, 0.3),
    (0.7, -3.0, 0.0, 2.0, 0.5),
)

# Of parameters: the derivatives of each by each, in several complex copies.
_BYTES_PER_PAIR = 100.0


def system_problem(
    subjects: Parts[Subjects],
    structure: Structure,
    constraints: Constraints,
    step: float | None,
    n_threads: int,
) -> SystemProblem:
    """Choose working units, limits and starts."""
    n = len(structure.names)
    check_fits(_BYTES_PER_PAIR * n**2, f"A fit of {n:,} parameters", FEWER_PARAMETERS)
    units = _units(subjects, structure, constraints)
    markers = range(len(structure.markers))
    spiky = [rewards_no_noise(subjects, j) for j in markers]
    scales = SystemScales(
        typical_hazards(subjects, structure.n_causes) * units.time,
        fastest_growth(subjects) * units.time,
        LEAST_NOISE * np.array(spiky, dtype=float),
        {},
    )
    guesses = _guesses(subjects.map(units.convert), units, constraints, scales)
    if not constraints.fixed[structure.index["gompertz_level"]].all():
        # A level of zero hides the rate from the search, so a small, steep term gets its own start.
        rate = guesses[0]["gompertz_rate"] + 0.2 * scales.fastest
        late = units.clock(np.array([subjects.quantile(lambda s: s.exit[s.event], 0.9)]))
        level = 0.2 * scales.hazard[:, None] * np.exp(-(rate + guesses[0]["theta"]) * late)
        guesses.append(guesses[0] | {"gompertz_level": level, "gompertz_rate": rate})
    if step is not None:
        # Under strong selection the Euler recursion can make a variance negative.
        gentle = {name: guesses[0][name] * 0.0 for name in ("theta", "gompertz_rate")}
        level = (
            np.diag(np.append(np.full(structure.k, 1e-3), 1.0)) * scales.hazard[:, None, None, None]
        )
        guesses.append(guesses[0] | gentle | {"hazard": guesses[0]["hazard"] * 0.0 + level})
    data = PooledStrata(subjects, units, step, n_threads)
    return SystemProblem(data, constraints, scales, guesses)


def typical_hazards(subjects: Parts[Subjects], n_causes: int) -> Floats:
    """Return each cause's events per unit of time at risk."""
    exposure = float(subjects.total(lambda s: (s.weight * (s.exit - s.entry)).sum())) or 1.0
    events = subjects.total(lambda s: np.bincount(s.cause, s.weight, n_causes + 1)[1:])
    return np.asarray(np.where(events > 0, events, events.max() or 1.0) / exposure)


def fastest_growth(subjects: Parts[Subjects]) -> float:
    """Return the rate that grows e^10-fold within the spread of the event times."""
    spread, (first, last) = weighted_spread(subjects, event_times)[1], span(subjects)
    return float(min(10 / float(spread), 200 / (last - first or 1.0)))


def _ever_measured(subjects: Parts[Subjects]) -> Flags:
    return np.asarray(subjects.total(lambda s: s.n_measured.sum(axis=0)) > 0)


def _covariate_rows(subjects: Subjects) -> Weighted:
    if subjects.row_covariates is None:
        return subjects.covariates, subjects.weight
    return subjects.row_covariates, np.repeat(subjects.weight, subjects.n_rows)


def _units(
    subjects: Parts[Subjects], structure: Structure, constraints: Constraints
) -> SystemUnits:
    follow_up = mean_follow_up(subjects)
    spreads = [marker_spread(subjects, j) for j in range(len(structure.markers))]
    marker_centre, marker_scale = np.array(spreads).T

    # Y takes its origin and scale from the markers whose loadings are known.
    def held(family: str) -> Floats:
        return held_values(constraints, structure.index[family][0, 0, 0])

    loading = np.nan_to_num(held("loading")) * _ever_measured(subjects)[:, None]
    strength = np.abs(loading / marker_scale[:, None]).max(axis=0)
    y_scale = 1 / np.where(strength > 0, strength, 1.0)
    # Any other variable takes them from what is fixed, the first of these that is.
    rate = typical_hazards(subjects, structure.n_causes)[0]
    with np.errstate(all="ignore"):
        pushes = np.nan_to_num(np.abs(held("a1") / y_scale[:, None]))[strength > 0]
        implied = [
            np.sqrt(np.diag(held("gamma0"))),
            np.abs(np.diag(held("b"))) * np.sqrt(follow_up),
            0.5 / (pushes.max(axis=0, initial=0.0) * follow_up),
            np.sqrt(0.1 * rate / np.diag(held("mu2"))),
        ]
    own_scale = np.select([np.isfinite(scale) & (scale > 0) for scale in implied], implied, 1.0)
    y_scale = np.where(strength > 0, y_scale, own_scale)
    known = ~np.isnan(held("offset")) & ~np.isnan(held("loading")).any(axis=1)
    scaled = (loading * y_scale / marker_scale[:, None])[known]
    target = ((marker_centre - held("offset")) / marker_scale)[known]
    y_centre = np.where(
        scaled.any(axis=0), np.linalg.pinv(scaled) @ target * y_scale, np.nan_to_num(held("m0"))
    )

    centre, scale = weighted_spread(subjects, _covariate_rows)
    return SystemUnits(
        structure,
        midlife(subjects),
        follow_up,
        y_centre,
        y_scale,
        marker_centre,
        marker_scale,
        centre,
        scale,
    )


def _guesses(
    subjects: Parts[Subjects], units: SystemUnits, constraints: Constraints, scales: SystemScales
) -> list[Families]:
    """Split each marker's changes between visits into diffusion and noise, in a few ways."""
    structure, k = units.structure, units.structure.k
    changes = Changes._make(
        np.array([Changes.of(subjects, j) for j in range(len(structure.markers))]).T
    )
    with np.errstate(all="ignore"):
        fixed = units.to_working(np.where(constraints.fixed, constraints.lower, 0.0))
    held = fixed["loading"][0, 0, 0, 0]
    is_free = ~constraints.fixed[structure.index["loading"][0, 0, 0]]
    held = held * _ever_measured(subjects)[:, None]
    # The marker that stands for each variable: the one that is most its own.
    own = np.abs(held) / (
        np.abs(held).sum(axis=1, keepdims=True) + is_free.sum(axis=1, keepdims=True) + 1e-9
    )
    proxy = np.argmax(own + 1e-3 * is_free, axis=0)
    is_hidden = ~(held.any(axis=0) | is_free.any(axis=0))
    signs = np.where(held[proxy, np.arange(k)] < 0, -1.0, 1.0) * ~is_hidden
    products = subjects.total(lambda s: (value := np.nan_to_num(s.value)).T @ value)
    shared = products[:, proxy] / np.maximum(np.diag(products)[proxy], 1e-9)
    loading = np.where(is_free, np.where(np.abs(shared) < 0.1, 0.1, shared) * signs, held)
    tilts = _tilts(subjects, structure.n_causes)[:, proxy] * signs

    # Variables that share their marker need different speeds to be told apart.
    speed = np.array([3.0 ** (proxy[:i] == proxy[i]).sum() for i in range(k)])
    hidden, shown = np.flatnonzero(is_hidden), np.flatnonzero(~is_hidden)
    is_direct = not is_hidden.any() and speed.max() == 1
    guesses = []
    for noise_share, a1, hidden_a1, push, harm in _MEASURED_STARTS if is_direct else _HIDDEN_STARTS:
        noise = noise_share * changes.square / 2
        spread = np.maximum(changes.first_variance - noise, changes.first_variance / 4)
        diffusion = (1 - noise_share) * changes.square / changes.gap
        regression = np.diag(
            np.where(is_hidden, hidden_a1 - 0.3 * np.arange(k) * is_hidden / k, a1 * speed)
        )
        for rank, i in enumerate(hidden if len(shown) else ()):
            regression[np.append(shown, hidden)[rank], i] = push
        root = np.column_stack([np.where(is_hidden, harm, tilts), np.full(len(tilts), 0.6)])
        hazard = root[:, :, None] * root[:, None, :] + np.diag(np.append(np.full(k, 0.1 / k), 0.2))
        guess = {
            "a1": regression,
            "b": np.diag(np.sqrt(np.where(is_hidden, 0.2 - 2 * hidden_a1, diffusion[proxy]))),
            "hazard": (hazard * scales.hazard[:, None, None])[:, None],
            "m0": changes.first_mean[proxy] * signs,
            "gamma0": np.diag(np.where(is_hidden, 1.0, np.maximum(spread[proxy], 1e-3))),
            "loading": loading,
            "noise_variance": noise,
        }
        guesses.append(with_growth(filled(structure, guess), subjects, structure, scales))
    return guesses


def filled(structure: Structure, guess: Families) -> Families:
    """Broadcast some families to one point's working ones; the rest are zero."""
    working = structure.unflatten(np.zeros((1, len(structure.names))))
    working["hazard"] = hazard_matrix(*(working.pop(name) for name in ("mu0", "mu1", "mu2")))
    return working | {name: working[name] + values for name, values in guess.items()}


def with_growth(
    guess: Families, subjects: Parts[Subjects], structure: Structure, scales: SystemScales
) -> Families:
    """Add the rise of the crude hazard with time. `subjects` are in working units."""
    rates = np.linspace(-0.5, 0.5, 40) ** 3 * 4 * scales.fastest

    def sums(s: Subjects) -> tuple[float, float, Floats]:
        growth = np.exp(rates[:, None] * s.exit) - np.exp(rates[:, None] * s.entry)
        events = s.weight * s.event
        return events.sum(), float(events @ s.exit), (growth / rates[:, None]) @ s.weight

    n_events, event_time, exposure = subjects.sample(2000).total(sums)
    exposure = np.maximum(exposure, 1e-300)
    best = np.argmax(rates * event_time - n_events * np.log(exposure))
    level = n_events / exposure[best] / scales.hazard.sum()
    guess = dict(guess)
    if structure.is_reported("theta"):
        guess["theta"] = guess["theta"] + rates[best]
        guess["hazard"] = guess["hazard"] * level
    if structure.is_reported("gompertz_level"):
        guess["hazard"] = guess["hazard"] / 2
        guess["gompertz_level"] = guess["gompertz_level"] + level * scales.hazard[:, None] / 2
        rate = abs(rates[best]) / 2 if structure.is_reported("theta") else rates[best]
        guess["gompertz_rate"] = guess["gompertz_rate"] + rate
    return guess


def _tilts(subjects: Parts[Subjects], n_causes: int) -> Floats:
    """Return how each cause's last measurements stand out, of shape (causes, markers)."""

    def of_part(s: Subjects) -> Floats:
        sums = np.zeros((2, n_causes, s.value.shape[1]))
        for j in range(sums.shape[2]):
            owner, _, value = s.measurements(j)
            is_last = np.append(np.diff(owner) != 0, True)[: len(owner)]
            cause, weight = s.cause[owner[is_last]], s.weight[owner[is_last]]
            sums[:, :, j] = [
                np.bincount(cause, w, n_causes + 1)[1:] for w in (weight * value[is_last], weight)
            ]
        return sums

    total, count = subjects.total(of_part)
    tilts = np.clip(total / np.maximum(count, 1e-300), -1, 1)
    return np.asarray(0.4 * tilts / np.sqrt(tilts.shape[1]))
