"""A study's true values are what its estimator estimates, or are left out."""

import dataclasses

import numpy as np
import pytest

import gdsurv as gd
from gdsurv.studies._latent_truth import as_reported

ONE = {"a0": 0.1, "a1": -0.3, "b": 0.3, "mu0": 0.08, "mu1": 0.04, "mu2": 0.05, "m0": -2.0}
MODEL = gd.DiffusionModel(**ONE, gamma0=0.5)
VISITS = {"visits": 1, "horizon": 4, "noise_variance": 0.05}


def one_fit(model, estimator, n, **more):
    result = gd.study(model, estimator, n, 1, **more)
    assert result.fits["converged"].all()
    return result.estimates.set_index("parameter")


def assert_recovers(rows):
    assert (np.abs(rows["estimate"] - rows["truth"]) < 4 * rows["std_error"]).all(), rows


def unknown(rows):
    return set(rows.index[rows["truth"].isna()])


def test_markers_in_another_order_with_causes_and_every_kind_of_effect():
    model = gd.DiffusionModel(
        a0=[0.1, -0.2],
        a1=[[-0.3, 0.1], [0.0, -0.5]],
        b=[[-0.3, 0.4], [0.1, 0.6]],
        m0=[1.0, -1.0],
        gamma0=[[1.0, 0.3], [0.3, 0.5]],
        causes={
            "death": {"mu0": 0.1, "mu1": [0.03, 0.0], "mu2": [[0.06, 0.0], [0.0, 0.03]]},
            "move": {"mu0": 0.3, "mu2": [[0.02, 0.01], [0.01, 0.08]]},
        },
    )

    def people(n, random):
        return VISITS | {
            "markers": ["p", "q"],
            "noise_variance": [0.05, 0.1],
            "covariates": {"x": random.normal(size=n), "b": random.normal(size=n)},
            "coef": {"death": {"x": 0.5}, "move": {"b": -0.4}},
            "drift_coef": {"x": [0.2, 0.0]},
            "start_coef": {"b": [0.0, 0.3]},
        }

    estimator = gd.JointDiffusionSurvival(
        markers=["q", "p"],
        covariates=["x", "b"],
        drift_covariates="x",
        start_covariates="b",
        causes={"second": 2, "first": 1},
    )
    rows = one_fit(model, estimator, 4000, simulate=people)
    assert len(rows) == 36
    assert_recovers(rows)
    assert rows["truth"]["b[q,q]"] == pytest.approx(np.hypot(0.1, 0.6))
    assert rows["truth"]["second:coef[b]"] == -0.4


def with_covariate(n, random):
    return VISITS | {"covariates": {"x": random.normal(size=n)}, "coef": [0.5]}


@pytest.mark.parametrize(
    ("model", "settings", "simulate", "left_out"),
    [
        (MODEL, {}, VISITS | {"visits": [1, 2, 3]}, set()),
        (MODEL, {}, VISITS | {"entry": 1}, {"m0", "gamma0"}),
        (MODEL, {"origin": 0.0}, VISITS | {"entry": 1}, set()),
        (MODEL, {}, VISITS | {"entry": 1, "origin": "entry"}, set()),
        (MODEL, {}, with_covariate, {"mu0", "mu1", "mu2"}),
        (dataclasses.replace(MODEL, a0=lambda t: 0.1), {}, VISITS, {"a0"}),
        (MODEL, {}, VISITS | {"loading": 2.0}, {*ONE, "gamma0", "noise_variance"}),
    ],
)
def test_a_joint_parameter_that_means_something_else_has_no_truth(
    model, settings, simulate, left_out
):
    rows = one_fit(model, gd.JointDiffusionSurvival(**settings), 2000, simulate=simulate)
    assert unknown(rows) == left_out
    assert_recovers(rows.drop(index=list(left_out)))


@pytest.mark.parametrize(
    "settings",
    [
        {"fixed": {"a1": -0.3, "b": 0, "gamma0": 0}},
        {"fixed": {"a1": -0.3, "b": 0, "gamma0": 0, "m0": -7.0}},
        {"fixed": {"a1": -0.3, "b": 0, "gamma0": 0, "mu2": 9}, "bounds": {"m0": (None, 0)}},
    ],
)
def test_the_latent_truth_has_the_fits_origin_scale_and_sign(settings):
    model = dataclasses.replace(MODEL, a0=-0.5, b=0, gamma0=0, m0=-4.0)
    rows = one_fit(model, gd.LatentDiffusionSurvival(**settings), 20_000, simulate={"horizon": 30})
    assert_recovers(rows)


@pytest.mark.parametrize(("mu0", "vanishes"), [(0.01, "mu0"), (2.0, "b")])
def test_without_covariates_the_latent_truth_has_the_least_mu0(mu0, vanishes):
    model = dataclasses.replace(MODEL, mu0=mu0)
    true = {name: getattr(model, name) for name in (*ONE, "gamma0")}
    reported = as_reported(true, gd.LatentDiffusionSurvival(), {"mu1": 0, "mu2": 1}, False)
    assert (reported[vanishes], reported["mu1"], reported["mu2"]) == (0, 0, pytest.approx(1))
    assert reported["m0"] > 0
    times = np.linspace(0, 20, 9)
    same = gd.DiffusionModel(**reported).moments(times).hazard
    assert same == pytest.approx(model.moments(times).hazard, rel=1e-9)


@pytest.mark.parametrize(
    ("changes", "held", "kept"),
    [
        ({}, {"m0": 1.0, "a0": 5.0}, set()),
        ({}, {"b": 1.0}, set()),
        ({}, {"mu1": 0.1, "mu2": 1.0}, set()),
        ({"mu0": 1.0}, {"mu2": 0.05, "b": 0.3}, {"a0", "m0", "mu1", "mu2"}),
        ({"m0": -0.4}, {"mu2": 1.0, "a1": -0.3}, {*ONE, "gamma0"} - {"a0"}),
    ],
)
def test_what_the_latent_conventions_leave_open_has_no_truth(changes, held, kept):
    true = ONE | {"gamma0": 0.5} | changes
    assert set(as_reported(true, gd.LatentDiffusionSurvival(), {"mu1": 0} | held, False)) == kept


def test_first_exit_is_measured_in_units_of_sigma():
    model = gd.FirstExitModel(c=30, ell=0.03, b=4, sigma=3)
    assert_recovers(one_fit(model, gd.FirstExitSurvival(), 2000, simulate={"step": 0.5}))


def test_only_the_simulated_law_has_a_truth_unless_given():
    model = gd.ParametricModel("gompertz", alpha=-10, beta=0.1)

    def people(n, random):
        return {"entry": random.uniform(50, 80, n), "covariates": random.normal(size=n), "coef": 1}

    assert_recovers(one_fit(model, gd.ParametricSurvival("Gompertz"), 2000, simulate=people))
    other = gd.ParametricSurvival("perks")
    assert unknown(one_fit(model, other, 100)) == {"alpha", "beta"}
    assert unknown(one_fit(model, other, 100, truth={"beta": 0.1})) == {"alpha"}
    assert unknown(one_fit(model, gd.ParametricSurvival(), 100, truth={"beta": None})) == {"beta"}


@pytest.mark.parametrize(("breaks", "left_out"), [([1], set()), ([2], {"rate0", "rate1"})])
def test_other_breaks_make_another_law(breaks, left_out):
    model = gd.ParametricModel("piecewise", breaks=[1], rate0=0.2, rate1=0.5)
    estimator = gd.ParametricSurvival("piecewise", breaks=breaks)
    assert unknown(one_fit(model, estimator, 100)) == left_out
