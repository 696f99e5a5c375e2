"""Each law's hazard, integral, quantiles and samples."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import gdsurv as gd
from law_twins import BREAKS, TYPICAL, model, precise

EXTREMES = [
    ("gompertz", {"beta": -0.05}),
    ("gompertz", {"beta": 1e-13}),
    ("gompertz", {"alpha": -300, "beta": 4}),
    ("makeham_beard", {"beta": 0}),
    ("makeham_beard", {"beta": -1e-11, "rho": 1e5}),
    ("makeham_beard", {"rho": 1e-14}),
    ("makeham_beard", {"alpha": 8, "beta": -0.3}),
    ("beard", {"alpha": -900, "beta": 15}),
    ("gamma_gompertz", {"variance": 1e-14}),
    ("gamma_gompertz", {"variance": 0}),
    ("gamma_gompertz", {"variance": 3e3, "beta": 0}),
    ("gamma_gompertz", {"alpha": -1, "beta": -0.1}),
    ("siler", {"a1": 0, "b3": 0}),
    ("siler", {"a3": 0, "b1": 1e-12}),
    ("weibull", {"shape": 0.05}),
    ("weibull", {"shape": 60}),
    ("pareto", {"decay": 0}),
    ("pareto", {"decay": 1e-14}),
    ("logistic", {"mu": -5e3}),
    ("normal", {"mu": -1e3}),
    ("normal", {"sigma": 2}),
    ("log_logistic", {"shape": 0.2}),
    ("lognormal", {"sigma": 0.03}),
    ("lognormal", {"sigma": 9}),
    ("inverse_gaussian", {"shape": 1e5}),
    ("inverse_gaussian", {"shape": 1e-6}),
    ("inverse_gaussian", {"mean": 1e15}),
    ("gamma", {"shape": 0.02}),
    ("gamma", {"shape": 2}),
    ("gamma", {"shape": 1e5, "rate": 1.5e3}),
    *(("generalised_gamma", {"q": q}) for q in (-4, -0.5, -0.09, -3e-3, 0, 0.02, 0.11, 1, 5)),
]
CASES = [*((law, {}) for law in gd.LAWS), *EXTREMES]


def test_every_law_has_a_twin():
    assert set(TYPICAL) == set(gd.LAWS)


@pytest.mark.parametrize(("law", "changes"), CASES, ids=str)
def test_curves_keep_their_digits_in_both_tails(law, changes, builds):
    times = np.array([1e-12, 1e-3, 1, 20, 40, 59, 66.5, 75, 110, 400, 3e3, 1e5, 1e12])
    cumulative, hazard = precise(law, TYPICAL[law] | changes, times)
    for _ in builds:
        ours = model(law, **changes)
        assert_allclose(ours.cumulative_hazard(times), cumulative, rtol=1e-9, atol=1e-300)
        assert_allclose(ours.hazard(times), hazard, rtol=1e-9, atol=1e-300)


@pytest.mark.parametrize(("law", "changes"), CASES, ids=str)
def test_curves_are_numbers_at_any_time(law, changes):
    times, ours = np.append(0, np.logspace(-300, 300, 601)), model(law, **changes)
    survival = ours.survival(times)
    assert survival[0] == 1
    assert (np.diff(survival) <= 1e-15).all()
    assert (ours.hazard(times) >= 0).all()
    assert (ours.density(times) >= 0).all()
    assert (ours.survival(2 * times, age=times) <= 1).all()


@pytest.mark.parametrize("law", gd.LAWS)
def test_the_integrated_hazard_matches_quadrature(law):
    ours = model(law)
    for age, time in ((0, 30), (0, 95), (55, 130), (70, 70 + 1e-9), (300, 300.5)):
        points = [at for at in BREAKS if age < at < time] or None
        expected = integrate.quad(ours.hazard, age, time, points=points, epsabs=0, epsrel=1e-12)[0]
        assert ours.cumulative_hazard(time, age) == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("law", "values", "case", "its_values"),
    [
        ("makeham_beard", {"epsilon": 0, "rho": 0}, "gompertz", {"alpha": -10, "beta": 0.13}),
        ("makeham_beard", {"rho": 0}, "makeham", {"alpha": -10, "beta": 0.13}),
        ("makeham_beard", {"epsilon": 0, "rho": 1}, "perks", {"alpha": -10, "beta": 0.13}),
        ("makeham_beard", {"epsilon": 0}, "beard", {"alpha": -10, "beta": 0.13, "rho": 6}),
        ("makeham_beard", {"rho": 1}, "makeham_perks", {"alpha": -10, "beta": 0.13}),
        ("makeham", {"epsilon": 0}, "gompertz", {}),
        ("makeham_perks", {"epsilon": 0}, "perks", {}),
        ("beard", {"rho": 0}, "gompertz", {"beta": 0.11}),
        ("beard", {"beta": 0.2, "rho": 5}, "logistic", {"mu": 5 * (9 - np.log(5)), "sigma": 5}),
        ("gompertz", {"beta": 0}, "exponential", {"rate": np.exp(-9)}),
        ("gamma_gompertz", {"variance": 0}, "gompertz", {"beta": 0.11}),
        ("gamma_gompertz", {"beta": 0}, "pareto", {"rate": np.exp(-9), "decay": np.exp(-9) / 2}),
        ("siler", {"a1": 0}, "makeham", {"alpha": np.log(1e-4), "epsilon": 0.003}),
        ("weibull", {"shape": 1}, "exponential", {"rate": 1 / 70}),
        ("gamma", {"shape": 1}, "exponential", {"rate": 0.06}),
        ("pareto", {"decay": 0}, "exponential", {"rate": 0.05}),
        ("log_logistic", {"shape": 1}, "pareto", {"rate": 1 / 60, "decay": 1 / 60}),
        ("generalised_gamma", {"q": 1}, "weibull", {"scale": np.exp(4.1), "shape": 2.5}),
        ("generalised_gamma", {"q": 0}, "lognormal", {"mu": 4.1, "sigma": 0.4}),
        ("generalised_gamma", {"q": 1e-13}, "lognormal", {"mu": 4.1, "sigma": 0.4}),
        ("generalised_gamma", {"q": 0.4}, "gamma", {"shape": 6.25, "rate": 6.25 / np.exp(4.1)}),
        ("generalised_gamma", {"q": 1, "sigma": 1}, "exponential", {"rate": np.exp(-4.1)}),
        ("piecewise_constant", {"rate0": 0.02, "rate2": 0.02, "rate3": 0.02}, "exponential", {}),
    ],
)
def test_laws_reduce_to_their_special_cases(law, values, case, its_values):
    general, special, times = model(law, **values), model(case, **its_values), [0, 0.5, 40, 77, 160]
    assert_allclose(general.hazard(times), special.hazard(times), rtol=1e-10)
    assert_allclose(general.cumulative_hazard(times), special.cumulative_hazard(times), rtol=1e-10)
    assert_allclose(general.quantile([0.01, 0.9]), special.quantile([0.01, 0.9]), rtol=1e-10)


@pytest.mark.parametrize(("law", "changes"), CASES, ids=str)
def test_quantiles_invert_the_integrated_hazard(law, changes, builds):
    ours, levels = model(law, **changes), np.array([1e-5, 0.01, 0.5, 0.99, 1 - 1e-12])
    for age in (age for _ in builds for age in (0, 65)):
        times, wanted = ours.quantile(levels, age), -np.log1p(-levels)
        reached = times < np.inf
        assert (ours.cumulative_hazard(1e300, age) < wanted[~reached]).all()
        before, after = (
            ours.cumulative_hazard(times[reached] * factor, age) for factor in (1 - 1e-9, 1 + 1e-9)
        )
        assert (before <= wanted[reached] * (1 + 1e-12)).all()
        assert (wanted[reached] <= after * (1 + 1e-12)).all()
        assert ours.quantile([0, 1], age).tolist() == [age, np.inf]


def test_a_falling_gompertz_hazard_leaves_survivors_for_ever():
    law = gd.ParametricModel("gompertz", alpha=np.log(0.05), beta=-0.1)
    assert law.survival(1e9) == pytest.approx(np.exp(-0.5))
    assert law.quantile(0.5) == np.inf
    assert law.survival(law.quantile(0.3)) == pytest.approx(0.7)
    assert np.isinf(law.sample(100_000)).mean() == pytest.approx(np.exp(-0.5), abs=0.005)


@pytest.mark.parametrize("law", gd.LAWS)
def test_samples_follow_the_law_whatever_the_threads(law):
    ours, ages = model(law), np.linspace(0, 70, 30_000)
    times = ours.sample(len(ages), ages, random_state=1, n_threads=1)
    assert stats.kstest(ours.survival(times, ages), "uniform").pvalue > 0.01
    assert_array_equal(ours.sample(len(ages), ages, random_state=1, n_threads=2), times)
    assert_array_equal(ours.sample(101, ages[:101], random_state=1), times[:101])


def test_a_simulated_cohort_is_censored_and_has_its_covariates():
    x = np.arange(40_000) % 2
    cohort = model("exponential").simulate(len(x), 50, covariates={"x": x}, coef=[1], entry=10)
    table = cohort.to_frame()
    assert list(table) == ["id", "time", "event", "entry", "x"]
    assert table["time"].between(10, 50).all()
    expected = 1 - np.exp(-0.8 * np.exp([0, 1]))
    assert_allclose(table.groupby("x")["event"].mean(), expected, atol=0.01)


def test_a_model_keeps_the_shape_of_its_times_and_can_be_pickled():
    ours = pickle.loads(pickle.dumps(model("piecewise_constant")))
    assert isinstance(ours.hazard(40), float)
    assert ours.hazard([[40], [40.001]]).ravel().tolist() == pytest.approx([0.005, 0.02])
    assert ours.survival([[50], [70]], age=[0, 60]).shape == (2, 2)
    assert ours.survival(50, age=60) == 1
    assert ours.survival([]).shape == (0,)
    assert eval(repr(ours), vars(gd)).params == ours.params


@pytest.mark.parametrize("name", ["Makeham-Beard", "makeham beard", "MAKEHAMBEARD"])
def test_names_may_be_spelt_freely(name):
    assert gd.ParametricModel(name, **TYPICAL["makeham_beard"]).law == "makeham_beard"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gd.ParametricModel("gomperts"), "one of gompertz, makeham.*not 'gomperts'"),
        (lambda: gd.ParametricModel("gompertz", alpha=1), "takes 'alpha', 'beta', but was given"),
        (lambda: model("weibull", shape=0), "shape is 0, but the weibull law's shape is positive"),
        (lambda: model("makeham", epsilon=-1), "epsilon is zero or more"),
        (lambda: model("gompertz", beta=np.nan), "beta must be one finite number"),
        (lambda: gd.ParametricModel("piecewise", rate0=1), "needs breaks"),
        (lambda: gd.ParametricModel("piecewise", breaks=[2, 1]), "increasing order"),
        (lambda: gd.ParametricModel("exponential", breaks=[1], rate=1), "breaks belong to"),
        (lambda: model("gompertz").hazard(-1), "times is negative"),
        (lambda: model("gompertz").quantile(50), "levels must lie from 0 to 1"),
        (lambda: model("gompertz").sample(10**13), "more than the limit"),
        (lambda: model("gompertz").sample(0.5), "n must be a positive whole number"),
    ],
)
def test_bad_requests_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
