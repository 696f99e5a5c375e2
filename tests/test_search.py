"""What a pilot must not lose, and what errors must not hide."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gdsurv as gd
from gdsurv.estimators._diffusion_problem import DiffusionProblem
from gdsurv.inference import _survey
from twins import PAPER

Z = stats.norm.ppf(0.975)
KNOWN = {"a0": 0, "b": 0, "mu0": 0}
FRAILTY = {"a1": 0.05, "m0": 0.1, "gamma0": 0.005}
# Of cohorts whose pilot lacks the best peak, and has it level with a lesser one.
LOST, LEVEL = 111919704516294, 116986401036063


def cohort(n, seed, model=FRAILTY | KNOWN | {"mu2": 1}):
    x = np.random.default_rng(seed).normal(size=(n, 1))
    truth = gd.DiffusionModel(**model)
    return x, truth.simulate(n, 40, covariates=x, coef=0.5, random_state=seed).y


def best_near_the_truth(data):
    return (
        gd.LatentDiffusionSurvival(fixed=KNOWN | {"m0": 0.1, "mu2": 1}).fit(*data).log_likelihood_
    )


@pytest.mark.parametrize("n_copies", [1, 4])
def test_a_peak_that_the_pilot_lacks_is_found(n_copies):
    x, y = cohort(20_000, LOST)
    # Jittered copies are too many to climb on, which leaves the search to a larger pilot.
    x, y = np.vstack([x + 1e-9 * copy for copy in range(n_copies)]), np.tile(y, n_copies)
    fit = gd.LatentDiffusionSurvival(fixed=KNOWN).fit(x, y)
    assert fit.log_likelihood_ >= best_near_the_truth((x, y))


def test_peaks_that_are_level_on_the_pilot_are_both_finished(monkeypatch):
    monkeypatch.setattr(_survey, "_FAINT", -np.inf)
    data = cohort(20_000, LEVEL)
    fit = gd.LatentDiffusionSurvival(fixed=KNOWN).fit(*data)
    assert fit.log_likelihood_ >= best_near_the_truth(data)


def test_a_users_start_is_climbed_on_all_the_data(monkeypatch):
    monkeypatch.setattr(_survey, "_FAINT", -np.inf)
    data = cohort(20_000, LOST)
    plain, started = (
        gd.LatentDiffusionSurvival(fixed=KNOWN, start=start).fit(*data).log_likelihood_
        for start in (None, FRAILTY | {"x0": 0.5})
    )
    assert plain + 5 < best_near_the_truth(data) <= started


def test_a_sharp_peak_takes_few_passes_over_all_the_data(monkeypatch):
    on_all, evaluate = [], DiffusionProblem.evaluate

    def counted(problem, x):
        on_all.append(problem.pilot() is not None)
        return evaluate(problem, x)

    monkeypatch.setattr(DiffusionProblem, "evaluate", counted)
    gd.LatentDiffusionSurvival(fixed=KNOWN | {"gamma0": 0, "mu2": 1}).fit(*cohort(20_000, 0))
    assert 0 < sum(on_all) < 0.25 * len(on_all)


def without_a_constant(seed):
    entry = np.random.default_rng(seed).uniform(40, 85, 5000)
    law = gd.ParametricModel("gompertz", alpha=-11, beta=0.105)
    return law.simulate(5000, random_state=seed, entry=entry, censoring=entry + 15).y


def assert_reaches_as_far_as_the_profile(fit, name):
    row = fit.summary().loc[name]
    longer_arm = np.abs(np.array(fit.profile(name).interval) - row["estimate"]).max()
    assert Z * row["std_error"] == pytest.approx(longer_arm, rel=0.1)


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_errors_include_the_doubt_about_makehams_constant(seed):
    fit = gd.ParametricSurvival("makeham").fit(None, without_a_constant(seed))
    assert fit.summary().loc["epsilon", "note"] == "on a boundary"
    assert_reaches_as_far_as_the_profile(fit, "alpha")


def test_errors_include_the_doubt_about_the_hazards_minimum():
    model = gd.DiffusionModel(
        a0=0.1, a1=0.05, b=0.3, mu0=0.002, mu1=0.016, mu2=0.038, m0=0.5, gamma0=1
    )
    data = model.simulate(1500, 10, visits=1, noise_variance=0.06, random_state=1)
    X = data.to_frame()
    y = gd.outcome(X["event"], X["time"])
    fit = gd.JointDiffusionSurvival(markers="y1").fit(X, y)
    row = fit.summary().loc["mu0"]
    assert row["note"] == "on a boundary: the hazard's minimum is 0"
    assert_reaches_as_far_as_the_profile(fit, "mu0")
    lower, upper = fit.interval(lambda each: each.params_["mu0"])
    assert (upper - lower) / (2 * Z) < 0.7 * row["std_error"]
    # A trend held at zero is the same model, in the general kernels and their coordinates.
    general = gd.JointDiffusionSurvival(
        markers="y1", trends={"a0": "linear"}, fixed={"a0_slope": 0}
    )
    errors = general.fit(X, y).summary()["std_error"]
    assert_allclose(errors[list(fit.params_)], fit.summary()["std_error"], rtol=0.01)


def test_a_users_bound_counts_as_a_fixed_value():
    y = without_a_constant(0)
    bounded = gd.ParametricSurvival("makeham", bounds={"epsilon": (1e-4, None)}).fit(None, y)
    fixed = gd.ParametricSurvival("makeham", fixed={"epsilon": 1e-4}).fit(None, y)
    assert_allclose(bounded.summary()["std_error"], fixed.summary()["std_error"], rtol=1e-4)


def test_the_doubt_outlasts_weights_the_sandwich_and_saving(tmp_path):
    y = without_a_constant(3)
    fit = gd.ParametricSurvival("makeham").fit(None, y)
    errors = fit.summary()["std_error"]
    robust = fit.sandwich(None, y).summary()["std_error"]
    assert_allclose(robust, errors, rtol=0.05)
    surveyed = gd.ParametricSurvival("makeham").fit(None, y, np.full(len(y), 700.5))
    assert_allclose(surveyed.summary()["std_error"], robust, rtol=1e-3)
    gd.save(fit, tmp_path / "model.json")
    assert gd.load(tmp_path / "model.json").summary()["std_error"].equals(errors)


@pytest.mark.parametrize("seed", [9, 20])
def test_a_ridge_that_bends_refutes_a_narrow_error_bar(seed):
    fit = gd.LatentDiffusionSurvival(fixed=KNOWN).fit(*cohort(1000, seed))
    lower, upper = fit.interval(lambda each: each.params_["a1"])
    assert fit.profile("a1").interval[0] < lower - (upper - lower) / 2
    assert fit.summary().loc[["a1", "x0"], "note"].tolist() == ["not determined by the data", ""]


def test_a_sharp_latent_peak_keeps_its_error_bars():
    summary = gd.LatentDiffusionSurvival(fixed=KNOWN).fit(*cohort(5000, 0)).summary()
    assert (summary.loc[[*FRAILTY, "x0"], "note"] == "").all()


def test_a_loose_drift_gets_no_error_bar():
    for seed in range(4):
        summary = gd.LatentDiffusionSurvival().fit(*cohort(400, seed, PAPER)).summary()
        assert summary.loc[["a0", "a1"], "std_error"].isna().all()
        assert summary.loc["x0", "std_error"] < 0.2
