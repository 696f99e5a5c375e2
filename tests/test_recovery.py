"""Simulate from known parameters and fit: the 1986 paper's three cases."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gdsurv as gd
from twins import ALL_TERMS, PAPER, without

pytestmark = pytest.mark.usefixtures("each_build")
RISING = {
    "a0": 0.05,
    "a1": -0.2,
    "b": 0.15,
    "mu0": 0.0,
    "mu1": 0.0,
    "mu2": 1.0,
    "m0": 0.05,
    "gamma0": 0.01,
}
TIMES = np.array([1, 3, 6, 12, 20])


def assert_recovered(estimator, truth, identified):
    """Everything in `identified` has an error bar, and every error bar covers the truth."""
    summary = estimator.summary().dropna(subset="std_error")
    assert set(identified) <= set(summary.index)
    misses = (summary["estimate"] - pd.Series(truth)[summary.index]) / summary["std_error"]
    assert misses.abs().max() < 3.5


def covariates(n):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"treated": rng.integers(0, 2, n), "score": rng.normal(1, 1, n)})


def test_case_1_recovers_the_curve_and_flags_b():
    model = gd.DiffusionModel(**PAPER)
    y = model.simulate(50_000).y
    free = gd.LatentDiffusionSurvival().fit(None, y)
    times = [2, 10, 30, 80]
    assert_allclose(
        free.predict_survival(None, times)[0], model.moments(times).survival, atol=0.006
    )
    some = gd.LatentDiffusionSurvival(fixed=without(PAPER, "b", "mu2")).fit(None, y)
    assert_recovered(some, PAPER, ["mu2"])
    assert some.summary().loc["b", "note"] != ""


def test_case_1_recovers_identified_parameters():
    truth = {"a0": 0.1, "a1": -0.3, "b": 0.1, "mu0": 0.0, "mu2": 1.0, "m0": -0.4, "gamma0": 0.02}
    y = gd.DiffusionModel(**truth).simulate(100_000, 30).y
    estimator = gd.LatentDiffusionSurvival().fit(None, y)
    assert_recovered(estimator, truth | {"a0": -0.1, "m0": 0.4}, ["a0", "a1", "b", "m0"])


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_case_2_recovers_every_parameter(noise):
    model = gd.DiffusionModel(**ALL_TERMS)
    frame = model.simulate(20_000, 20, visits=2.0, noise_variance=noise).to_frame()
    fixed = None if noise else {"noise_variance": 0}
    estimator = gd.JointDiffusionSurvival(markers="y1", fixed=fixed)
    estimator.fit(frame, gd.outcome(frame["event"], frame["time"]))
    assert_recovered(estimator, ALL_TERMS | {"noise_variance": noise}, ALL_TERMS)
    assert_allclose(
        estimator.model_.moments(TIMES).survival, model.moments(TIMES).survival, atol=0.01
    )


def test_case_2_recovers_the_papers_b_from_exact_measurements():
    frame = gd.DiffusionModel(**PAPER).simulate(3000, visits=5.0).to_frame()
    estimator = gd.JointDiffusionSurvival(
        markers="y1", fixed={"noise_variance": 0, "mu0": 0, "mu1": 0}
    )
    estimator.fit(frame, gd.outcome(frame["event"], frame["time"]))
    assert_recovered(estimator, PAPER, without(PAPER, "mu0", "mu1"))


def test_case_3_latent_with_delayed_entry():
    X, effects = covariates(40_000), {"treated": -0.7, "score": 0.5}
    entry = np.random.default_rng(1).choice([0, 0, 2.0], len(X))
    model = gd.DiffusionModel(**RISING)
    y = model.simulate(len(X), 25, covariates=X, coef=effects, entry=entry).y
    estimator = gd.LatentDiffusionSurvival().fit(X, y)
    assert_recovered(estimator, RISING | effects, ["treated", "score", "a1"])
    predicted = estimator.predict_survival(pd.DataFrame({"treated": [1], "score": [1]}), TIMES)[0]
    assert_allclose(
        predicted, model.moments(TIMES, relative_risk=np.exp(-0.2)).survival, atol=0.012
    )


@pytest.mark.parametrize("origin", ["entry", 0.0])
def test_case_3_joint_with_entry_before_the_first_visit(origin):
    X, effects = covariates(20_000), {"treated": -0.7, "score": 0.5}
    entry = np.random.default_rng(1).uniform(0, 3, len(X))
    frame = (
        gd.DiffusionModel(**ALL_TERMS)
        .simulate(
            len(X),
            15,
            visits=np.arange(1, 15),
            noise_variance=0.05,
            covariates=X,
            coef=effects,
            entry=entry,
            origin=origin,
        )
        .to_frame()
    )
    assert frame["y1"].isna().any()
    estimator = gd.JointDiffusionSurvival(markers="y1", covariates=list(X), origin=origin)
    estimator.fit(frame, gd.outcome(frame["event"], frame["time"], frame["entry"]))
    truth = ALL_TERMS | effects | {"noise_variance": 0.05}
    assert_recovered(estimator, truth, truth)
