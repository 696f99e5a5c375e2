"""The exact first-exit density against a plain solver, and simulation against a Numba loop."""

import numba
import numpy as np
import pytest
from scipy import stats

import gdsurv as gd

C, ELL, B = 13.35, 0.02, 5.0
MODEL = gd.FirstExitModel(C, ELL, B)
LIVES, STEP, HORIZON = 200_000, 0.1, 150


@numba.njit(fastmath=True)
def simulate_numba(rng, n, bridge):
    """As gdsurv: one uniform a life, and the bridge's exponential only near zero."""
    drift = np.diff(C - (ELL * STEP * np.arange(round(HORIZON / STEP) + 1)) ** B)
    spread, times = np.sqrt(STEP), np.full(n, float(HORIZON))
    for person in range(n):
        health, luck = C, rng.random()
        for step in range(len(drift)):
            later = health + drift[step] + spread * rng.standard_normal()
            if bridge and 0 < health * later < 19 * STEP:
                luck /= 1 - np.exp(-2 * health * later / STEP)
            if later <= 0 or luck > 1:
                odds = rng.wald(health / abs(later), health**2 / STEP) if bridge else 1e300
                times[person] = STEP * (step + odds / (1 + odds))
                break
            health = later
    return times


@numba.njit(fastmath=True)
def density_numba(step, n):
    t = step * np.arange(1, n + 1)
    health, slope = C - (ELL * t) ** B, -B * (ELL * t) ** B / t
    density = (health - t * slope) * np.exp(-(health**2) / (2 * t)) / np.sqrt(2 * np.pi * t**3)
    for i in range(n):
        for j in range(i):
            rise, lag = health[i] - health[j], t[i] - t[j]
            normal = np.exp(-(rise**2) / (2 * lag)) / np.sqrt(2 * np.pi * lag)
            density[i] -= step * (rise / lag - slope[i]) * normal * density[j]
    return density


@pytest.mark.parametrize("bridge", [True, False])
def test_simulation_against_numba(speedup, bridge):
    def ours():
        return MODEL.simulate(LIVES, HORIZON, STEP, bridge, n_threads=1).time

    def theirs():
        return simulate_numba(np.random.default_rng(0), LIVES, bridge)

    assert stats.ks_2samp(ours().round(6), theirs().round(6)).pvalue > 1e-3
    name = f"First-exit simulation, {LIVES:,} lives, bridge={bridge}, against Numba"
    speedup(name, ours, theirs, 7, target=5 if bridge else 4)


def test_exact_density_within_two_milliseconds(speedup):
    ages, per_year = np.arange(1.0, 121), 100

    def theirs():
        return density_numba(1 / per_year, 120 * per_year)[per_year - 1 :: per_year]

    # The trapezoid rule needs about this step to come within 1e-6 of the peak.
    error = np.abs(theirs() - MODEL.density(ages)).max() / theirs().max()
    assert 2e-7 < error < 5e-6
    name = "Exact first-exit density at 120 ages, against trapezoids in Numba"
    assert speedup(name, lambda: MODEL.density(ages), theirs, 9)[0] < 2e-3
