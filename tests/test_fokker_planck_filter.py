import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import gdsurv as gd
from density_twins import NONLINEAR, general, push, weighted_moments
from twins import ALL_TERMS


def assert_matches_closed_form(params, X, y, **options):
    states = general(params).filter(X, y, **options)
    expected = gd.DiffusionModel(**params).filter(X, y, **options)
    assert_allclose(states.mean, expected.mean, rtol=1e-4, atol=1e-5)
    assert_allclose(states.variance, expected.variance, rtol=1e-4, atol=1e-15)
    assert states.log_likelihood == pytest.approx(expected.log_likelihood, 1e-6, 2e-5 * len(X))
    return states


@pytest.mark.parametrize("noise", [0.06, 0.0])
def test_pbcseq(reference, pbc, noise):
    fitted = reference["pbcseq_log_bili"]["params"]
    params = {name: np.ravel(v)[0] for name, v in fitted.items() if name != "noise_variance"}
    X, y = pbc
    rows = np.random.default_rng(0).permutation(np.flatnonzero(X["id"] <= 8))
    options = {"markers": "log_bili", "noise_variance": noise}
    assert_matches_closed_form(params, X.iloc[rows], y[rows], **options)


@pytest.mark.parametrize("origin", [0.0, "entry"])
def test_entry_gaps_repeats_and_functions_of_one_time(origin):
    params = ALL_TERMS | {"a0": lambda t: 0.1 if t < 2 else 0.3 * math.exp(-t)}
    X = pd.DataFrame(
        {
            "id": list("aaabbc"),
            "visit_time": [1.5, 3, 3, 0.5, 2.5, 1],
            "z": [0.4, 1.1, 0.9, np.nan, -0.7, np.nan],
        }
    )
    y = gd.outcome([1, 1, 1, 0, 0, 1], [3, 3, 3, 4, 4, 2.2], [1, 1, 1, 0.5, 0.5, 1])
    for outcomes in (y, None):
        options = {"markers": "z", "noise_variance": 0.05, "origin": origin}
        states = assert_matches_closed_form(params, X, outcomes, **options)
    square = states.mean**2 + states.variance
    hazard = params["mu0"] + params["mu1"] * states.mean + params["mu2"] * square
    assert_allclose(states.to_frame()["hazard"], hazard, rtol=1e-9)


@pytest.mark.parametrize(("value", "noise"), [(9.0, 1e-2), (0.7, 1e-14)])
def test_outliers_and_very_precise_measurements(value, noise):
    X = {"id": [0, 0], "visit_time": [0, 1], "z": [value, 0.7 * value]}
    assert_matches_closed_form(ALL_TERMS, pd.DataFrame(X), None, markers="z", noise_variance=noise)


def test_a_likelihood_of_ones_own_is_conjugate():
    """Poisson counts of a fixed gamma frailty."""
    model = gd.FokkerPlanckModel(0, 0, lambda t, y: 0.1 * y, stats.gamma(2), domain=(0, None))
    X = {"id": [0, 0, 1], "visit_time": [0, 2, 0], "count": [3, 1, 0]}
    states = model.filter(
        X,
        markers="count",
        log_likelihood=lambda t, y, z: special.xlogy(z, y) - y - special.gammaln(z + 1),
        densities=True,
    )
    shape, rate = np.array([5, 6, 2]), np.array([2, 3.2, 2])
    assert_allclose(states.mean, shape / rate, rtol=1e-4)
    assert states.log_likelihood == pytest.approx(np.log(120 / 6 / 3.2**6 / 4), abs=1e-4)
    expected = stats.gamma.pdf(states.grid, shape[:, None], scale=1 / rate[:, None])
    assert_allclose(states.density, expected, atol=2e-3)


def test_kalman_bucy():
    a1, b, gain, noise, h = -0.5, 0.4, 2.0, 0.3, 0.01
    params = {"a1": a1, "b": b, "m0": 0.5, "gamma0": 0.2}
    model = general(params, watched_drift=lambda t, y, x: gain * y - x, watched_diffusion=noise)
    X = model.simulate(3, horizon=1.5, step=h, watched_start=1.0).to_frame()
    states = model.filter(X, watched="x")
    x = X["x"].to_numpy().reshape(3, -1)
    assert_array_equal(x[:, 0], 1)
    m, v, total, path = np.full(3, 0.5), 0.2, 0.0, []
    for before, after in zip(x.T[:-1], x.T[1:], strict=True):
        surprise, spread = (
            after - before - (gain * m - before) * h,
            h * (noise**2 + gain**2 * v * h),
        )
        total += stats.norm.logpdf(surprise, scale=spread**0.5).sum()
        m, v = m + v * gain * h * surprise / spread, v - (v * gain * h) ** 2 / spread
        m, v = m * np.exp(a1 * h), v * np.exp(2 * a1 * h) + b**2 * np.expm1(2 * a1 * h) / (2 * a1)
        path.append(m)
    assert_allclose(states.mean.reshape(3, -1)[:, 1:], np.transpose(path), atol=1e-5)
    assert states.log_likelihood == pytest.approx(total, abs=1e-4)
    # The continuous filter's steady variance, to the order of the sampling interval.
    steady = noise**2 / gain**2 * (a1 + np.sqrt(a1**2 + (gain * b / noise) ** 2))
    assert states.variance[-1] == pytest.approx(steady, rel=0.02)


def test_particles_on_a_nonlinear_model_with_both_kinds_of_data():
    model = gd.FokkerPlanckModel(
        lambda t, y, x: NONLINEAR.drift(t, y) + 0.3 * x,
        lambda t, y, x: NONLINEAR.diffusion(t, y),
        lambda t, y, x: NONLINEAR.hazard(t, y) * (1 + x**2),
        NONLINEAR.initial,
        watched_drift=lambda t, y: y**2,
        watched_diffusion=lambda t, x: 0.8 + 0.1 * x**2,
    )
    rng = np.random.default_rng(1)
    times, x = np.arange(8) / 10, np.cumsum(rng.normal(0.1, 0.25, 8))
    z = np.where(np.arange(8) == 4, 0.9, np.nan)
    X, outcome = {"id": 0, "visit_time": times, "x": x, "z": z}, gd.outcome([1] * 8, [0.8] * 8)
    states = model.filter(X, outcome, markers="z", watched="x", noise_variance=0.5)
    y, weight = rng.normal(0.5, 0.7, 100_000), np.ones(100_000)
    for row, t in enumerate(times):
        weight *= 1 if np.isnan(z[row]) else stats.norm.pdf(z[row], y, 0.5**0.5)
        found = states.mean[row], states.variance[row]
        assert_allclose(found, weighted_moments(y, weight), atol=0.008)
        if row < 7:
            spread = (0.8 + 0.1 * x[row] ** 2) * 0.1**0.5
            weight *= stats.norm.pdf(x[row + 1] - x[row], 0.1 * y**2, spread)
        y, weight = push(model, y, weight, t, t + 0.1, 5, rng, x[row])
    expected = np.log(np.mean(weight * model.hazard(0.8, y, x[-1])))
    assert states.log_likelihood == pytest.approx(expected, abs=0.015)


def test_mass_at_the_edge_warns_though_another_subject_takes_more_passes():
    def log_likelihood(t, y, z):
        return np.where(z > 0, -50 * (y - z) ** 2, np.log((np.abs(y) < 1) + 1e-3))

    model, X = gd.FokkerPlanckModel(0, 1, 0, stats.norm()), {"id": [0, 1], "visit_time": 0}
    options = {"log_likelihood": log_likelihood, "y_range": (None, 6), "tolerance": 1e-3}
    with pytest.warns(UserWarning, match="edge of the grid at y = 6"):
        model.filter(X | {"z": [5.9, -1]}, markers="z", **options)


def test_threads_change_no_bit():
    X = NONLINEAR.simulate(40, horizon=0.1, step=0.1, visits=0.1, noise_variance=0.1).to_frame()
    one, three = (
        NONLINEAR.filter(X, markers="y1", noise_variance=0.1, points=320, n_threads=n)
        for n in (1, 3)
    )
    assert_array_equal(one.variance, three.variance)
    assert one.log_likelihood == three.log_likelihood


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "markers must name"),
        ({"markers": "z", "noise_variance": -1}, "cannot be negative"),
        ({"markers": "z"}, r"impossible.*row 1 \("),
        (
            {"markers": "z", "log_likelihood": lambda t, y, z: np.log(y - 1)},
            "log_likelihood is NaN",
        ),
        ({"markers": "z", "log_likelihood": lambda y, z: y}, r"function of \(t, y, z\)"),
        ({"watched": "gappy"}, "watched column is missing in row 1"),
        ({"watched": "z"}, "watched_diffusion is 0 at time 0 and x = 1"),
    ],
)
def test_refusals(options, message):
    watched = {"watched_drift": 0, "watched_diffusion": lambda t, x: x - 1}
    model = gd.FokkerPlanckModel(0, 1, 0, stats.expon(), domain=(0, None), **watched)
    X = {"id": [0, 0], "visit_time": [0, 1], "z": [1, -1], "gappy": [0, np.nan]}
    with pytest.raises(ValueError, match=message):
        model.filter(X, **options)


def test_a_function_that_mistakes_an_array_of_times_gets_one_at_a_time():
    model = gd.FokkerPlanckModel(0, 1, lambda t, y: np.sum([0.1 + 0 * t, 0.02 * t]), 0)
    visits = {"id": [0, 0, 1, 1], "visit_time": [0, 1, 0, 5], "z": [np.nan] * 4}
    assert model.filter(visits, markers="z").log_likelihood == pytest.approx(-0.11 - 0.75)
