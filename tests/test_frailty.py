"""Individual and observed hazards, against closed forms, an ODE solver and simulated lives."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import gdsurv as gd

AGES = np.linspace(0, 110, 111)
MOVING = {"a0": 0.03, "a1": -0.04, "b": 0.12, "m0": 0.9, "gamma0": 0.2}


def gompertz(t):
    return 5e-5 * np.exp(0.1 * t)


def integral(t):
    return 5e-4 * np.expm1(0.1 * t)


def under_gamma_frailty(t):
    return gompertz(t) / (1 + 2 * integral(t))


def test_gamma_frailty_in_both_directions():
    assert_allclose(gd.individual_hazard(AGES, under_gamma_frailty), gompertz(AGES), rtol=1e-9)
    assert_allclose(gd.observed_hazard(AGES, gompertz), under_gamma_frailty(AGES), rtol=1e-9)


def test_values_at_whole_ages_are_enough():
    observed = under_gamma_frailty(AGES)
    assert_allclose(gd.individual_hazard(AGES, observed), gompertz(AGES), rtol=1e-5)
    assert_allclose(gd.observed_hazard(AGES[::10], gompertz(AGES[::10])), observed[::10], rtol=1e-9)


def test_a_hazard_that_starts_at_zero():
    t = np.linspace(0, 3, 31)
    assert_allclose(gd.individual_hazard(t, t), t * np.exp(t**2), rtol=1e-9)


def test_a_hazard_that_starts_at_infinity():
    t = np.array([0.5, 4.0])
    found = gd.observed_hazard(t, lambda t: 0.15 / math.sqrt(t))
    assert_allclose(found, 0.15 / np.sqrt(t) / (1 + 0.6 * np.sqrt(t)), rtol=1e-8)


def test_a_fixed_frailty_with_a_mean():
    m0, gamma0 = 0.9, 0.19
    shrink = 1 + 2 * gamma0 * integral(AGES)
    observed = gompertz(AGES) * (m0**2 / shrink**2 + gamma0 / shrink)
    assert_allclose(gd.observed_hazard(AGES, gompertz, m0=m0, gamma0=gamma0), observed, rtol=1e-9)
    found = gd.individual_hazard(AGES, observed, m0=m0, gamma0=gamma0)
    assert_allclose(found, gompertz(AGES), rtol=1e-5)
    assert_allclose(gd.individual_hazard(AGES, observed, m0=1, gamma0=0), observed, rtol=1e-14)


@pytest.mark.parametrize("a0", [0.03, lambda t: 0.02 * math.cos(t / 9)])
def test_a_moving_frailty_against_the_moment_equations(a0):
    def slopes(t, state):
        m, gamma = state
        mu = under_gamma_frailty(t) / (m * m + gamma)
        drift = a0(t) if callable(a0) else a0
        return drift - 0.04 * m - 2 * gamma * mu * m, 0.12**2 - 0.08 * gamma - 2 * mu * gamma**2

    m, gamma = integrate.solve_ivp(
        slopes, (0, 110), [0.9, 0.2], "DOP853", AGES, rtol=1e-12, atol=1e-14
    ).y
    found = gd.individual_hazard(AGES, under_gamma_frailty, **MOVING | {"a0": a0})
    assert_allclose(found, under_gamma_frailty(AGES) / (m * m + gamma), rtol=1e-8)


def test_the_reverse_is_the_diffusion_models_hazard():
    expected = gd.DiffusionModel(mu2=gompertz, **MOVING).moments(AGES).hazard
    assert_allclose(gd.observed_hazard(AGES, gompertz, **MOVING), expected, rtol=1e-8)


def test_lives_under_the_recovered_hazard_reproduce_the_table():
    table, step, n = gd.datasets.load_us_life_table("female"), 0.25, 20_000
    middles = np.arange(0, 100, step) + step / 2
    rng, y, hazard = np.random.default_rng(0), np.zeros(n), np.zeros(n)
    y += 0.9 + np.sqrt(0.2) * rng.standard_normal(n)
    for mu in gd.individual_hazard(middles, table, **MOVING):
        before = y
        y = y + (0.03 - 0.04 * y) * step + 0.12 * np.sqrt(step) * rng.standard_normal(n)
        hazard += mu * step * (before**2 + y**2) / 2
    alive = np.exp(-hazard)
    assert abs(alive.mean() - table.lx[100] / table.lx[0]) < 4 * alive.std() / np.sqrt(n)


def test_a_life_table_under_gamma_frailty():
    table = gd.LifeTable([30, 35, 40, 60, 80], lx=[1000, 990, 970, 800, 400], ex=[np.nan] * 4 + [8])
    rates = np.append(-np.diff(np.log(table.lx)) / table.width[:-1], 1 / 8)
    at_starts = rates * (table.lx[0] / table.lx) ** 2
    assert_allclose(gd.individual_hazard(table.age, table), at_starts, rtol=1e-9)
    halves = np.append(table.lx[:-1] / table.lx[1:], 1.0)
    assert_allclose(gd.individual_hazard(table), at_starts * halves, rtol=1e-9)
    assert_allclose(gd.observed_hazard(table.age, table), rates / (1 - 2 * np.log(table.lx / 1000)))


def test_order_repeats_and_units_do_not_matter():
    at = np.array([110, 0, 40, 40, *range(111)])
    expected = gd.individual_hazard(AGES, under_gamma_frailty(AGES), **MOVING)
    days = {"a0": 0.03 / 365, "a1": -0.04 / 365, "b": 0.12 / 365**0.5}
    found = gd.individual_hazard(
        365 * AGES[at], under_gamma_frailty(AGES[at]) / 365, **MOVING | days
    )
    assert_allclose(found * 365, expected[at], rtol=1e-9)
    assert gd.individual_hazard([], []).shape == (0,)
    assert gd.individual_hazard([60], [0.1], gamma0=2) == pytest.approx(0.05)


def test_a_jump_between_the_times_is_followed_or_admitted(monkeypatch):
    found = gd.individual_hazard([50], lambda t: np.where(t < 10 * np.pi, 0.01, 0.03))
    assert_allclose(found, 0.03 * np.exp(2 * (1.5 - 0.2 * np.pi)), rtol=2e-5)
    for end in (18.8, 37.53):
        found = gd.individual_hazard([100], lambda t, end=end: 0.01 + (end - 0.06 < t < end))
        assert_allclose(found, 0.01 * np.exp(2.12), rtol=1e-9)
    found = gd.observed_hazard([100], 0.01, a0=lambda t: 10.0 * (18.7 < t < 18.8), gamma0=0)
    assert_allclose(found, 0.01, rtol=1e-9)
    monkeypatch.setattr("gdsurv.models._frailty.MOST_STEPS", 20_000)
    with pytest.warns(UserWarning, match="good only to about"):
        gd.observed_hazard([50], lambda t: 1e12 + 0 * t, b=1)


@pytest.mark.parametrize(
    ("times", "observed", "process", "message"),
    [
        ([0, 1], [0.1, -0.1], {}, "negative in row 1"),
        ([0, 1], [0.1, np.nan], {}, "missing in row 1"),
        ([0, 1], [0.1], {}, "1 values, but there are 2 times"),
        ([1, 1], [0.1, 0.2], {}, "second value at one time"),
        ([0, 9], lambda t: 0.1 - 0.1 * t, {}, "negative, but is -0.8 at time 9"),
        ([0, 9], lambda t: np.nan if t > 5 else 1, {}, r"observed.*(time 9|\(9\))"),
        ([0, 1], None, {}, "Give observed"),
        ([0, 1], 0.1, {"gamma0": 0}, "nobody has any frailty"),
        ([0, 1], 0.1, {"gamma0": -1}, "gamma0 cannot be negative"),
        ([0, 1], 0.1, {"b": -1}, "b cannot be negative"),
        ([0, 1], 0.1, {"a0": lambda t, past: 0}, "time alone"),
        ([0, 1e4], 1.0, {}, "By time 10000"),
        ([5], gd.LifeTable([30, 40], mx=[0.01, 0.1]), {}, "first age, 30"),
    ],
)
def test_refusals(times, observed, process, message):
    with pytest.raises(ValueError, match=message):
        gd.individual_hazard(times, observed, **process)


def test_values_do_not_ring_beside_a_jump():
    t = np.arange(8.0)
    found = gd.individual_hazard(t, np.where(t < 5, 0.01, 0.5))
    assert_allclose(found[:5], 0.01 * np.exp(0.02 * t[:5]), rtol=1e-12)
