"""Moments with several variables, causes and coefficients that change with time."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gdsurv as gd
import system_twins as twins
from system_twins import HAZARD, TWO
from twins import ALL_TERMS, without


def assert_matches_twin(p, times, breaks=(), origin=0.0, tolerance=1e-9):
    curve = gd.DiffusionModel(**p).moments(times, origin=origin)
    for i, time in enumerate(times):
        m, gamma, total, integrals = twins.advance(
            p, origin, time, *twins.start_of(p), breaks=breaks
        )
        close = {"rtol": tolerance, "atol": tolerance / 10}
        assert_allclose(np.ravel(curve.mean[i]), m, **close)
        assert_allclose(np.ravel(curve.variance[i]), gamma.ravel(), **close)
        assert_allclose(curve.cumulative_hazard[i], total, **close)
        assert_allclose(curve.hazard[i], twins.rates(p, time, m, gamma)[2].sum(), **close)
        if "causes" in p:
            assert_allclose(curve.cumulative_incidence[i], integrals[:-1], **close)
    return curve


def test_reference_moments(reference, each_build):
    """The one-variable sets too: as functions, they reach the general kernel."""
    for case in reference["moments"]:
        p = case["params"]
        curve = gd.DiffusionModel(**p | {"a0": lambda t, a0=p["a0"]: a0}).moments(case["times"])
        for name in ("mean", "variance", "hazard", "cumulative_hazard"):
            assert_allclose(getattr(curve, name), case[name], rtol=1e-10)


@pytest.mark.parametrize("k", [2, 3, 4, 10])
def test_random_models(k, each_build):
    assert_matches_twin(twins.random_model(np.random.default_rng(k), k), [7.0, 0.0, 0.3, 25.0])


@pytest.mark.parametrize(
    ("changes", "breaks"),
    [
        ({"a0": lambda t: 0.3 * math.sin(t), "b": lambda t: 0.2 + 0.05 * t}, ()),
        ({"mu0": lambda t: 0.01 + 1e-3 * np.exp(0.2 * t), "mu2": lambda t: 0.3 + t * t / 50}, ()),
        ({"a1": lambda t: -0.3 if t < math.pi else -2.0}, [math.pi]),
        ({"mu0": lambda t: 0.5 if 7.3 < t < 7.6 else 0.02}, [7.3, 7.6]),
        ({"mu2": lambda t: np.interp(t, [0, 4.1, 9], [0.2, 0.9, 0.3])}, [4.1, 9]),
        ({"mu0": lambda t: 0.02 + 0.01 * (t // 1)}, range(20)),
        ({"a0": lambda t: t**9 * 1e-11, "a1": 0, "b": 0}, ()),
    ],
)
def test_functions_of_time(changes, breaks):
    assert_matches_twin(ALL_TERMS | changes, [0.0, 1.0, 7.5, 20.0], breaks)


@pytest.mark.parametrize("shape", [0.05, 0.5, 1.3])
def test_a_weibull_hazard_even_if_infinite_at_the_start(shape):
    p = ALL_TERMS | {"mu0": lambda t: shape * t ** (shape - 1), "mu1": 0, "mu2": 0}
    assert_allclose(
        gd.DiffusionModel(**p).moments([1, 9]).cumulative_hazard, [1, 9**shape], atol=1e-8
    )


def test_matrix_functions_causes_and_a_late_origin(each_build):
    rng = np.random.default_rng(0)
    first, second = twins.random_hazard(rng, 2), twins.random_hazard(rng, 2)
    ageing = {name: lambda t, c=second[name]: c * np.exp(0.2 * (t - 50)) for name in HAZARD}
    p = without(TWO, *HAZARD) | {
        "a1": lambda t: np.array([[-0.4, np.cos(t)], [-0.2, -0.01 * t]]),
        "causes": {"heart": first, "other": ageing},
    }
    curve = assert_matches_twin(p, [50.0, 53.0, 80.0], origin=50.0)
    assert_allclose(curve.cumulative_incidence.sum(axis=1) + curve.survival, 1, atol=1e-10)
    assert_allclose(curve.cause_hazard.sum(axis=1), curve.hazard)


@pytest.mark.parametrize("p", [ALL_TERMS, TWO])
def test_entry_conditions_on_being_alive(p):
    model = gd.DiffusionModel(**p)
    whole, late = model.moments([4, 6, 9]), model.moments([4, 6, 9], entry=4)
    assert_allclose(late.survival, whole.survival / whole.survival[0], rtol=1e-11)
    assert_allclose(late.mean, whole.mean, rtol=1e-11)


def test_covariates_act_on_the_hazard_the_drift_and_the_start():
    effects = {"coef": {"x": 0.3}, "drift_coef": {"x": [0.1, 0]}, "start_coef": {"z": [0, 0.5]}}
    curve = gd.DiffusionModel(**TWO).moments([5], covariates={"x": 2, "z": -1}, **effects)
    m, gamma, total, _ = twins.advance(
        TWO, 0, 5, np.array([0.5, -0.7]), np.array(TWO["gamma0"]), np.exp(0.6), np.array([0.2, 0])
    )
    assert_allclose([*curve.mean[0], *curve.variance.flat], [*m, *gamma.flat], rtol=1e-10)
    assert_allclose(curve.cumulative_hazard, total, rtol=1e-10)


def test_euler_recursion_and_its_incidence():
    causes = {"a": {name: TWO[name] for name in HAZARD}, "b": {"mu0": lambda t: 0.1 * (t >= 2)}}
    p = without(TWO, *HAZARD) | {"causes": causes}
    curve = gd.DiffusionModel(**p).moments([0, 2, 6], scheme="euler", step=0.25)
    for i, time in ((1, 2), (2, 6)):
        m, gamma, total, _ = twins.advance(p, 0, time, *twins.start_of(p), step=0.25)
        assert_allclose([*curve.mean[i], *curve.variance[i].flat], [*m, *gamma.flat], rtol=1e-12)
        assert_allclose(curve.cumulative_hazard[i], total + 0.25 * curve.hazard[i], rtol=1e-12)
    assert_allclose(curve.cumulative_incidence.sum(axis=1) + curve.survival, 1, rtol=1e-12)


@pytest.mark.parametrize(
    ("scale", "unit"), [([1e6, 1e-6], 1.0), ([1e9, 1e9], 3e7), ([1e-9, 1], 1e-4)]
)
def test_units_change_nothing(scale, unit):
    s, p = np.array(scale), {name: np.array(value) for name, value in TWO.items()}
    scaled = gd.DiffusionModel(
        a0=p["a0"] * s / unit,
        a1=p["a1"] * s[:, None] / s / unit,
        b=p["b"] * s[:, None] / unit**0.5,
        mu0=p["mu0"] / unit,
        mu1=p["mu1"] / s / unit,
        mu2=p["mu2"] / np.outer(s, s) / unit,
        m0=p["m0"] * s,
        gamma0=p["gamma0"] * np.outer(s, s),
    ).moments(np.array([1, 30]) * unit)
    expected = gd.DiffusionModel(**TWO).moments([1, 30])
    assert_allclose(scaled.survival, expected.survival, rtol=1e-10)
    assert_allclose(scaled.variance / np.outer(s, s), expected.variance, rtol=1e-10)


def test_far_times_settle_and_a_cycle_is_followed():
    far = gd.DiffusionModel(**TWO).moments([500, 1e12])
    assert_allclose(far.cumulative_hazard[1], 1e12 * far.hazard[0], rtol=1e-9)
    # No pair of these variables feeds back, which hides the speed from the first guess at a step.
    p = twins.random_model(np.random.default_rng(1), 3) | {"b": 0, "mu1": 0, "mu2": 0}
    assert_matches_twin(p | {"a1": -2 * np.roll(np.eye(3), 1, axis=1)}, [12.0], tolerance=1e-8)


def test_models_are_immutable_values():
    a0 = np.array(TWO["a0"])
    model = gd.DiffusionModel(**TWO | {"a0": a0})
    a0[0] = 9
    assert model == gd.DiffusionModel(**TWO) == pickle.loads(pickle.dumps(model))
    assert hash(model) == hash(gd.DiffusionModel(**TWO))
    assert model != dataclasses.replace(model, mu0=0.06)
    assert_array_equal(dataclasses.replace(model, mu1=0).mu1, [0, 0])
    with pytest.raises(ValueError, match="read-only"):
        model.a1[0, 0] = 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"a0": [1, 2, 3]}, r"shapes disagree: a0 must have shape \(2,\)"),
        ({"a1": -0.1}, r"a1 must have shape \(2, 2\) here, but is one number"),
        ({"b": [[1, 0], [np.nan, 1]]}, "b must hold finite numbers"),
        ({"gamma0": [[1, 2], [2, 1]]}, "gamma0 is not a covariance"),
        ({"gamma0": [[1, 0.5], [0, 1]]}, "gamma0 must be symmetric"),
        ({"mu2": [[1, 0], [0, -1e-12]], "mu1": 0}, "negative for some Y, because mu2 is not"),
        ({"mu1": [1, 0]}, "negative for some Y"),
        ({"mu0": lambda t: 0.1 - 0.02 * t, "mu1": 0}, r"mu0 at time 5\.\d+ cannot be negative"),
        ({"mu1": lambda t: [0.02 * t, 0]}, r"hazard at time \d.* is negative for some Y"),
        ({"a0": lambda t: [t]}, r"shapes disagree: a0\(.*\) must have shape \(2,\)"),
        ({"a0": lambda t: [np.nan if t > 3 else 0, 0]}, r"a0\(5\) must hold finite"),
        ({"a0": lambda t: [hash(t) % 7, 0]}, "too rough"),
        ({"a0": lambda t, past: past.last()}, "depends on past measurements"),
        ({"a0": lambda: 1}, r"a0 must take \(t\) or \(t, past\)"),
        ({"m0": np.sin}, "m0 describes one moment"),
        ({"causes": {"a": {"mu0": 1}}}, "not both"),
        (
            {"mu0": 0, "mu1": 0, "mu2": None, "causes": {"a": {"mu0": -1}}},
            "mu0 of cause 'a' cannot",
        ),
        ({"mu0": 0, "mu1": 0, "mu2": None, "causes": {"a": {"mu": 1}}}, r"causes\['a'\] must map"),
        ({"mu2": None}, "give mu2, or causes"),
    ],
)
def test_impossible_models_are_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        gd.DiffusionModel(**TWO | changes).moments([10])
