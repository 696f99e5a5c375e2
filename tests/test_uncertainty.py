"""Standard errors, notes, profiles and the warnings about degenerate fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning

import gdsurv as gd
from twins import PAPER, without

CONSTANT = {"a0": 0, "a1": 0, "b": 0, "m0": 0, "gamma0": 0}
CUTOFF = stats.chi2.ppf(0.95, 1) / 2


@pytest.mark.parametrize("survey", [False, True])
def test_exponential_regression_matches_its_closed_form(lung, survey):
    X, y = lung
    female = (X["sex"] == 2).to_numpy()
    weight = np.random.default_rng(0).uniform(500, 5000, len(y)) if survey else np.ones(len(y))
    estimator = gd.LatentDiffusionSurvival(fixed=CONSTANT).fit(female[:, None], y, weight)
    rates, variances = [], []
    for group in (~female, female):
        w, event, time = weight[group], y["event"][group], y["time"][group]
        rates.append(w @ event / (w @ time))
        filling = w**2 @ (event - rates[-1] * time) ** 2 if survey else w @ event
        variances.append(filling / (w @ event) ** 2)
    summary = estimator.summary(level=0.9)
    assert_allclose(
        summary.loc[["mu0", "x0"], "estimate"], [rates[0], np.log(rates[1] / rates[0])], rtol=1e-5
    )
    errors = [rates[0] * np.sqrt(variances[0]), np.sqrt(sum(variances))]
    assert_allclose(summary.loc[["mu0", "x0"], "std_error"], errors, rtol=1e-5)
    row = summary.loc["x0"]
    assert_allclose(
        [row["lower"], row["upper"]],
        stats.norm.interval(0.9, row["estimate"], errors[1]),
        rtol=1e-5,
    )
    assert row["p_value"] == pytest.approx(
        2 * stats.norm.sf(abs(row["estimate"]) / errors[1]), rel=1e-3
    )
    assert_allclose(
        estimator.profile("x0", level=0.9).interval, [row["lower"], row["upper"]], rtol=0.05
    )


def test_profile_matches_the_exponential_closed_form(table1):
    profile = gd.LatentDiffusionSurvival(fixed=CONSTANT).fit(None, table1).profile("mu0")

    def log_likelihood(rate):
        return 100 * np.log(rate) - rate * 2434

    best = 100 / 2434
    assert_allclose(profile.log_likelihood, log_likelihood(profile.values))
    ends = [
        optimize.brentq(
            lambda rate: log_likelihood(best) - log_likelihood(rate) - CUTOFF, best, far
        )
        for far in (0.01, 0.1)
    ]
    assert_allclose(profile.interval, ends, rtol=1e-4)
    assert profile.values[0] < ends[0] < ends[1] < profile.values[-1]


@pytest.mark.parametrize("name", ["a0", "mu1", "mu2", "b"])
def test_joint_profiles_are_refits(pbc, name):
    estimator = gd.JointDiffusionSurvival(markers="log_bili").fit(*pbc)
    for end in estimator.profile(name).interval:
        held = gd.JointDiffusionSurvival(markers="log_bili", fixed={name: end}).fit(*pbc)
        assert estimator.log_likelihood_ - held.log_likelihood_ == pytest.approx(CUTOFF, abs=0.005)


def test_profile_takes_values_and_other_data(pbc):
    X, y = pbc
    half = (X["id"] <= 150).to_numpy()
    estimator = gd.JointDiffusionSurvival(markers="log_bili").fit(X, y)
    profile = estimator.profile("a1", X[half], y[half], values=[0.1, 0.0])
    held = gd.JointDiffusionSurvival(markers="log_bili", fixed={"a1": 0.1}).fit(X[half], y[half])
    assert profile.values.tolist() == [0.0, 0.1]
    assert profile.log_likelihood[1] == pytest.approx(held.log_likelihood_, abs=1e-6)


def test_the_papers_b_is_flagged_and_its_interval_reaches_zero(table1):
    estimator = gd.LatentDiffusionSurvival("euler", 1.0, without(PAPER, "b")).fit(None, table1)
    row = estimator.summary().loc["b"]
    assert row["note"].startswith("not determined")
    assert row[["std_error", "lower", "upper"]].isna().all()
    assert estimator.profile("b").interval[0] == 0
    with pytest.raises(ValueError, match=r"'a0' is fixed in this fit. Profile one of 'b'"):
        estimator.profile("a0")


def test_a_boundary_is_exact_and_has_no_error_bar(lung):
    row = gd.LatentDiffusionSurvival().fit(*lung).summary().loc["mu0"]
    assert (row["estimate"], row["note"]) == (0, "on a boundary")
    assert np.isnan(row["std_error"])


def test_a_flat_direction_leaves_the_covariates_errors_right(lung):
    # With Y constant, mu0 and m0 enter only as mu0 + m0^2.
    flat = gd.LatentDiffusionSurvival(fixed=without(CONSTANT, "m0")).fit(*lung).summary()
    plain = gd.LatentDiffusionSurvival(fixed=CONSTANT).fit(*lung).summary()
    assert flat.loc[["mu0", "m0"], "note"].str.startswith("not determined").all()
    assert_allclose(flat["std_error"][-2:], plain["std_error"][-2:], rtol=1e-4)


def test_covariate_intervals_cover_although_the_process_is_undetermined():
    x = np.random.default_rng(0).normal(size=(400, 1))
    misses = []
    for seed in range(40):
        y = (
            gd.DiffusionModel(**PAPER)
            .simulate(400, 40, covariates=x, coef=0.5, random_state=seed)
            .y
        )
        row = gd.LatentDiffusionSurvival().fit(x, y).summary().loc["x0"]
        misses.append((row["estimate"] - 0.5) / row["std_error"])
    # The misses are not centred: fitted frailty cannot be negative, which inflates effects.
    assert stats.chi2.ppf(0.01, 39) < 39 * np.var(misses, ddof=1) < stats.chi2.ppf(0.99, 39)
    assert (np.abs(misses) < 1.96).sum() >= stats.binom.ppf(0.01, 40, 0.95)


def test_the_search_avoids_a_spike_at_the_last_death():
    time = np.append(np.random.default_rng(0).exponential(size=40), 9.0)
    estimator = gd.LatentDiffusionSurvival().fit(None, gd.outcome(np.ones(41), time))
    assert estimator.converged_
    assert estimator.predict_hazard(None, [9.0])[0, 0] < 5


def test_a_fit_that_can_only_spike_warns():
    y = gd.outcome(np.ones(20), np.full(20, 2.0))
    estimator = gd.LatentDiffusionSurvival()
    with pytest.warns(ConvergenceWarning, match="degenerate.*a1"):
        estimator.fit(None, y)
    assert not estimator.converged_


def test_identical_repeats_warn_of_a_degenerate_noise(pbc):
    X, y = pbc
    estimator = gd.JointDiffusionSurvival(markers="log_bili")
    with (
        pytest.warns(UserWarning, match="exact duplicates"),
        pytest.warns(ConvergenceWarning, match="noise_variance goes to zero"),
    ):
        estimator.fit(pd.concat([X, X]), np.concatenate([y, y]))
    assert estimator.summary().loc["noise_variance", "note"] != ""


@pytest.mark.parametrize("seed", range(6))
def test_a_level_hazard_gets_no_surge_at_the_last_events(seed):
    y = gd.DiffusionModel(**PAPER).simulate(500, 1000, random_state=seed).y
    estimator = gd.LatentDiffusionSurvival().fit(None, y)
    assert estimator.predict_hazard(None, 1.2 * y["time"].max()) < 1


def test_a_rival_maximum_refutes_a_narrow_error_bar(table1):
    estimator = gd.LatentDiffusionSurvival().fit(None, table1)
    low, high = estimator.profile("a1").interval
    assert low < -1 < 0 < high
    assert estimator.summary().loc["a1", "note"].startswith("not determined")


def test_a_hazard_that_touches_zero_is_noted_and_keeps_its_errors(pbc):
    estimator = gd.JointDiffusionSurvival(markers="albumin").fit(*pbc)
    p, row = estimator.params_, estimator.summary().loc["mu0"]
    assert p["mu1"] ** 2 == pytest.approx(4 * p["mu0"] * p["mu2"], rel=1e-12)
    assert row["note"] == "on a boundary: the hazard's minimum is 0"
    assert_allclose(estimator.profile("mu0").interval, [row["lower"], row["upper"]], rtol=0.05)


def test_a_profile_warns_of_a_refit_that_fails(lung, monkeypatch):
    fit = gd.ParametricSurvival().fit(*lung)

    def failing(problem, starts):
        raise np.linalg.LinAlgError("Eigenvalues did not converge")

    monkeypatch.setattr("gdsurv.inference._profile.maximise_within", failing)
    with pytest.warns(UserWarning, match="refit with beta at .* too short. Eigenvalues"):
        fit.profile("beta")
