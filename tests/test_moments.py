import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gdsurv as gd
import twins
from twins import ALL_TERMS, PAPER

pytestmark = pytest.mark.usefixtures("each_build")
FIELDS = ("mean", "variance", "hazard", "cumulative_hazard")


@pytest.mark.parametrize("case", range(4))
def test_reference_moments(reference, case):
    expected = reference["moments"][case]
    curve = gd.DiffusionModel(**expected["params"]).moments(expected["times"])
    for field in FIELDS:
        assert_allclose(getattr(curve, field), expected[field], rtol=1e-10)
    assert_allclose(curve.survival, np.exp(-np.array(expected["cumulative_hazard"])), rtol=1e-9)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"a1": 0.0},
        {"a1": 0.4},
        {"a1": 1e-9, "b": 1e-9},
        {"a1": -40.0},
        {"b": 0.0, "gamma0": 0.0},
        {"mu1": 0.0, "mu2": 0.0},
        {"a0": 1e-9, "a1": 1.0, "b": 1e-9, "m0": 1e-9, "gamma0": 1e-18, "mu1": 0.0},
    ],
)
def test_closed_form_matches_integration(changes):
    p = ALL_TERMS | changes
    # Either side of the switch from series to exponentials, at kappa t = 1.
    kappa = max(np.sqrt(p["a1"] ** 2 + 2 * p["b"] ** 2 * p["mu2"] * 1.7), 0.1)
    times = np.array([25, 1e-3, 0.999, 1.001, 6]) / kappa
    curve = gd.DiffusionModel(**p).moments(times, relative_risk=1.7)
    expected = np.array([twins.advance(p, 1.7, p["m0"], p["gamma0"], t) for t in times]).T
    assert_allclose([curve.mean, curve.variance, curve.cumulative_hazard], expected, rtol=1e-9)
    assert_allclose(curve.hazard, twins.rates(p, 1.7, *expected[:2])[2], rtol=1e-9)


def test_without_selection_is_the_ornstein_uhlenbeck_process():
    t = np.array([0, 0.5, 4, 300])
    curve = gd.DiffusionModel(**ALL_TERMS).moments(t, selection=False)
    rest, spread, decay = 0.05 / 0.3, 0.4**2 / 0.6, np.exp(-0.3 * t)
    assert_allclose(curve.mean, rest + (0.5 - rest) * decay, rtol=1e-13)
    assert_allclose(curve.variance, spread + (0.2 - spread) * decay**2, rtol=1e-13)
    assert_array_equal(curve.survival, 1)


def test_a_constant_state_is_gamma_frailty():
    t = np.array([0, 1, 1e3, 1e9])
    curve = gd.DiffusionModel(a0=0, a1=0, b=0, mu2=0.3, m0=0, gamma0=1).moments(t)
    assert_allclose(curve.survival, (1 + 0.6 * t) ** -0.5, rtol=1e-13)


def test_a_start_beside_the_unstable_equilibrium_keeps_its_digits():
    offset, t = 2.0**-40, np.array([10.0, 20, 28])
    curve = gd.DiffusionModel(a0=-1, a1=1, b=0, mu2=1, m0=1 + offset, gamma0=0).moments(t)
    assert_allclose(curve.mean, 1 + offset * np.exp(t), rtol=1e-13)
    expected = t + 2 * offset * np.expm1(t) + offset**2 * np.expm1(2 * t) / 2
    assert_allclose(curve.cumulative_hazard, expected, rtol=1e-13)


def test_a_start_on_the_unstable_equilibrium_stays_there():
    curve = gd.DiffusionModel(a0=-0.3, a1=1, b=0, mu2=1, m0=0.3, gamma0=0).moments([20, 200])
    assert_allclose(curve.cumulative_hazard, 0.09 * curve.times)


def test_long_spans_reach_the_stationary_state():
    curve = gd.DiffusionModel(**ALL_TERMS).moments([1e6, 2e6, 1e200])
    dm, dgamma, hazard = twins.rates(ALL_TERMS, 1, curve.mean, curve.variance)
    assert_allclose([dm, dgamma], 0, atol=1e-14)
    assert_allclose(np.diff(curve.cumulative_hazard), hazard[0] * np.diff(curve.times), rtol=1e-12)


@pytest.mark.parametrize(
    ("p", "step"), [(PAPER, 1.0), (ALL_TERMS, 0.1), (ALL_TERMS | {"gamma0": 3}, 1.0)]
)
def test_euler_is_the_published_recursion(p, step):
    times = np.array([7, 1, 30, 7, 2]) * step
    curve = gd.DiffusionModel(**p).moments(times, scheme="euler", step=step)
    m, gamma, before = np.array(
        [twins.advance(p, 1, p["m0"], p["gamma0"], t, step) for t in times]
    ).T
    hazard = twins.rates(p, 1, m, gamma)[2]
    expected = (m, gamma, hazard, before + step * hazard)
    assert_allclose([getattr(curve, field) for field in FIELDS], expected, rtol=1e-12)


def test_euler_clamps_the_variance_and_starts_with_everyone_alive():
    curve = gd.DiffusionModel(**ALL_TERMS | {"gamma0": 3}).moments([0, 1], "euler", 1.0)
    assert curve.variance[1] == 0
    assert curve.survival[0] == 1


def test_euler_error_is_of_first_order():
    model = gd.DiffusionModel(**ALL_TERMS)
    exact = model.moments(4).cumulative_hazard
    coarse, fine = (model.moments(4, "euler", h).cumulative_hazard - exact for h in (0.02, 0.01))
    assert coarse / fine == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mu1": 0.2}, "hazard is negative"),
        ({"mu2": 0.0}, "hazard is negative"),
        ({"gamma0": -1}, "gamma0 cannot be negative"),
        ({"a1": np.nan}, "a1 must be one finite number"),
        ({"m0": [1, 2]}, "shapes disagree"),
    ],
)
def test_impossible_models_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        gd.DiffusionModel(**ALL_TERMS | changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, -1],), "times is negative in row 1"),
        (([np.nan],), "times is missing"),
        (([1.5], "euler", 1.0), "off the Euler grid"),
        (([1], "euler"), "needs a step"),
        (([1], "euler", 1e-12), "limit of 2,000,000 steps"),
        (([1], "heun"), "'exact' or 'euler'"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        gd.DiffusionModel(**PAPER).moments(*arguments)


def test_overflow_is_an_error_and_not_nan():
    with pytest.raises(ValueError, match="overflow by time 1000"):
        gd.DiffusionModel(**PAPER | {"a1": 1.0}).moments([1, 1000], selection=False)


def test_models_are_immutable():
    with pytest.raises(dataclasses.FrozenInstanceError):
        gd.DiffusionModel(**PAPER).a0 = 1
