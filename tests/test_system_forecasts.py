"""What a joint fit gives: states, updating survival, projections and readings."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, cross_val_score

import gdsurv as gd
import system_twins as twins
from system_twins import TWO

MARKERS = ["log_bili", "albumin"]
PATIENTS = [2, 6, 11, 19]


@pytest.fixture(scope="module")
def cohort():
    X = gd.datasets.load_pbcseq()
    X = X.assign(visit_time=X["age"] + X["day"] / 365.25, log_bili=np.log(X["bili"]))
    X.loc[X.index % 7 == 3, "albumin"] = np.nan
    return X, gd.outcome(X["status"], X["age"] + X["futime"] / 365.25)


@pytest.fixture(scope="module")
def fit(cohort):
    return gd.JointDiffusionSurvival(
        markers=MARKERS,
        covariates=["edema", "max(log_bili)"],
        drift_covariates=["trt"],
        trends={"a0": "linear"},
        age_factor=True,
        causes={"death": 2, "transplant": 1},
    ).fit(*cohort)


def by_ode(fit, X, duration, model=None, edema=None, drift=0.0):
    """The future of one subject from their last row."""
    row, states = X.iloc[-1], fit.filter(X)
    risk = np.exp(fit.coef_ @ [row["edema"] if edema is None else edema, X["log_bili"].max()])
    drift = drift + row["trt"] * fit.params_["drift_coef"][0]
    start, p = row["visit_time"], dataclasses.asdict(model or fit.model_)
    m, gamma, total, integrals = twins.advance(
        p, start, start + duration, states.mean[-1], states.variance[-1], risk, drift
    )
    return m, gamma, total, integrals, twins.rates(p, start + duration, m, gamma, risk)[2].sum()


def test_forecasts_match_an_ode(fit, cohort, builds):
    X = cohort[0].query("id == 2").assign(id="someone new")
    m, gamma, total, integrals, hazard = by_ode(fit, X, 4.0)
    for _ in builds:
        assert_allclose(fit.predict_survival(X, [4, 0])[-1], [np.exp(-total), 1], rtol=1e-9)
        assert_allclose(fit.predict_hazard(X, 4)[-1], hazard, rtol=1e-9)
        assert_allclose(fit.predict_cumulative_incidence(X, [4])[-1, 0], integrals[:2], rtol=1e-9)
        assert_allclose(fit.predict_markers(X, [4]).mean[-1, 0], m, rtol=1e-9)
        assert_allclose(fit.predict_markers(X, [4]).variance[-1, 0], gamma, rtol=1e-9)


def test_no_prediction_changes_when_later_visits_are_removed(fit, cohort):
    X = cohort[0]

    def everything(X):
        states, markers = fit.filter(X), fit.predict_markers(X, [1, 6])
        curves = (fit.predict_survival, fit.predict_hazard, fit.predict_cumulative_incidence)
        return [fit.predict(X), states.mean, states.variance, states.imputed, markers.mean] + [
            curve(X, [1, 6]) for curve in curves
        ]

    whole = everything(X)
    for day in (0, 400, 2000):
        kept = (X["day"] <= day).to_numpy()
        for before, after in zip(whole, everything(X[kept]), strict=True):
            assert_array_equal(before[kept], after)


def test_curves_are_valid_at_every_time(fit, cohort):
    X = cohort[0].query("id in @PATIENTS")
    times = [0, 1e-9, 5, 50, 500, 1e9]
    survival, incidence = fit.predict_survival(X, times), fit.predict_cumulative_incidence(X, times)
    assert (np.diff(survival) <= 0).all()
    assert (np.diff(incidence, axis=1) >= 0).all()
    assert_allclose(survival + incidence.sum(axis=2), 1, atol=1e-9)
    assert_allclose(fit.predict_survival_function(X)[3](times), survival[3], rtol=1e-10)
    assert fit.predict_cumulative_hazard_function(X)[3](1e9) == np.inf


def test_a_hazard_that_has_settled_is_known_at_any_time(pbc):
    X, y = pbc
    X, y = X.assign(visit_time=X["visit_time"] / 100), gd.outcome(y["event"], y["time"] / 100)
    fit = gd.JointDiffusionSurvival(markers=MARKERS, trends={"a0": ("constant", [0.03])}).fit(X, y)
    hazard = fit.predict_hazard(X[:1], [20, 1e7, 1e308])
    assert_allclose(hazard, hazard[0, 0], rtol=1e-9)


def test_the_smoother_imputes_better_than_the_filter():
    model = gd.DiffusionModel(**TWO)
    cohort = model.simulate(
        1500, 5, visits=0.5, step=0.5, paths=True, noise_variance=0.05, missing=0.5
    )
    X = cohort.to_frame()
    y = gd.outcome(X["event"], X["time"])
    truth = cohort.paths[X["id"], (2 * X["visit_time"]).astype(int)]
    fit = gd.JointDiffusionSurvival(markers=["y1", "y2"], fixed=TWO | {"noise_variance": 0.05}).fit(
        X, y
    )
    missing, errors = X[["y1", "y2"]].isna().to_numpy(), []
    for states in (fit.filter(X), fit.smooth(X, y)):
        assert_array_equal(states.imputed[~missing], X[["y1", "y2"]].to_numpy()[~missing])
        error = (states.imputed - truth)[missing]
        assert np.mean(error**2 / states.marker_variance[missing]) == pytest.approx(1, abs=0.06)
        errors.append(np.mean(error**2))
    assert errors[1] < 0.75 * errors[0]
    assert_array_equal(states.to_frame()["y2_sd"], np.sqrt(states.variance[:, 1, 1]))


@pytest.mark.parametrize("changes", [False, True])
def test_a_projection_mixes_its_subjects(fit, cohort, changes):
    X = cohort[0].query("id in @PATIENTS")
    weight = np.array([1.0, 3.0, 0.5, 1.0])
    model, scenario, what_if = fit.model_, {}, {}
    if changes:
        a1 = np.array([[-0.2, 0], model.a1[1]])
        scenario = {"covariates": {"edema": 0}, "drift": {"albumin": 0.05}, "params": {"a1": a1}}
        what_if = {
            "model": dataclasses.replace(model, a1=a1),
            "edema": 0,
            "drift": np.array([0, 0.05]),
        }
    by_row = X["id"].map(dict(zip(PATIENTS, weight, strict=True)))
    projection = fit.project(X, [6], horizon=6, sample_weight=by_row, **scenario)

    futures = [by_ode(fit, rows, 6.0, **what_if) for _, rows in X.groupby("id")]
    m, gamma, total, integrals, hazard = map(np.array, zip(*futures, strict=True))
    alive = weight * np.exp(-total)
    assert_allclose(projection.survival, alive.sum() / weight.sum(), rtol=1e-8)
    assert_allclose(projection.hazard, np.average(hazard, weights=alive), rtol=1e-8)
    expected = np.average(integrals, axis=0, weights=weight)
    assert_allclose(
        [*projection.cumulative_incidence[0], projection.life_expectancy], expected, rtol=1e-8
    )
    assert_allclose(projection.mean[0], np.average(m, axis=0, weights=alive), rtol=1e-8)
    spread = np.average(gamma, axis=0, weights=alive) + np.cov(m.T, aweights=alive, bias=True)
    assert_allclose(projection.variance[0], spread, rtol=1e-8)
    upper = projection.quantiles([0.9])[0, 0]
    below = stats.norm.cdf(upper, m, np.sqrt(np.einsum("nii->ni", gamma)))
    assert_allclose(np.average(below, axis=0, weights=alive), 0.9, rtol=1e-8)


@pytest.mark.parametrize("scheme", [{}, {"scheme": "euler", "step": 0.5}])
def test_life_expectancy_is_the_area_under_survival(scheme):
    p = {
        "a0": 0.1,
        "a1": -0.3,
        "b": 0.4,
        "mu0": 0.02,
        "mu1": 0,
        "mu2": 0.1,
        "m0": 0.5,
        "gamma0": 0.2,
    }
    X = pd.DataFrame({"id": [0, 1], "visit_time": 0.0, "z": [np.nan, 1.0]})
    fit = gd.JointDiffusionSurvival(markers="z", fixed=p | {"noise_variance": 0.1}, **scheme)
    fit.fit(X, gd.outcome([1, 1], [1, 2]))
    grid = np.arange(0, 900, 0.5 if scheme else 0.01)
    survival = gd.DiffusionModel(**p).moments(grid, **scheme).survival
    area = 0.5 * survival.sum() if scheme else 0.01 * (survival.sum() - 0.5)
    assert fit.project(X[:1], [1]).life_expectancy == pytest.approx(area, rel=1e-6)
    still = {"a0": 0, "b": 0}
    immortal = clone(fit).set_params(fixed=p | still | {"mu0": 0, "noise_variance": 0.1})
    with pytest.warns(UserWarning, match="life_expectancy is infinite"):
        assert immortal.fit(X, gd.outcome([1, 1], [1, 2])).project(X, [1]).life_expectancy == np.inf


def test_readings_and_their_errors():
    """With a1 or mu2 fixed, a reading is linear in the rest, so its error follows from theirs."""
    X = gd.DiffusionModel(**TWO).simulate(1000, 5, visits=1.0, noise_variance=0.05).to_frame()
    y = gd.outcome(X["event"], X["time"])
    fit = gd.JointDiffusionSurvival(markers=["y1", "y2"]).fit(X, y)
    p, readings = fit.params_, fit.readings()["estimate"]
    assert_allclose(readings.filter(like="equilibrium"), -np.linalg.solve(p["a1"], p["a0"]))
    assert_allclose(readings.filter(like="return_rate"), np.sort(-np.linalg.eigvals(p["a1"]).real))
    least = optimize.minimize(lambda z: p["mu1"] @ z + z @ p["mu2"] @ z, [0, 0], tol=1e-10).x
    assert_allclose(readings.filter(like="least_risk"), least, atol=1e-5)

    held = gd.JointDiffusionSurvival(markers="y1", fixed={"a1": -0.4, "mu2": 0.05}).fit(X, y)
    errors, readings = held.summary()["std_error"], held.readings()
    assert readings.loc["equilibrium", "std_error"] == pytest.approx(errors["a0"] / 0.4, rel=1e-6)
    assert readings.loc["least_risk", "std_error"] == pytest.approx(errors["mu1"] / 0.1, rel=1e-6)
    assert readings.loc["return_rate", "note"] == "fixed"
    diagonal = gd.JointDiffusionSurvival(markers=["y1", "y2"], diagonal="a1").fit(X, y)
    errors = (
        diagonal.summary().loc[["a1[y1,y1]", "a1[y2,y2]"]].sort_values("estimate", ascending=False)
    )
    assert_allclose(
        diagonal.readings().filter(like="return_rate", axis=0)["std_error"],
        errors["std_error"],
        rtol=1e-6,
    )


def test_readings_follow_trends_and_say_what_is_amiss(fit, pbc):
    p, table = fit.params_, fit.readings(60, covariates={"trt": 1})
    a0 = p["a0"] + 60 * p["a0_slope"] + p["drift_coef"][0]
    assert_allclose(table["estimate"].iloc[:2], -np.linalg.solve(p["a1"], a0))
    assert table.loc["equilibrium[albumin]", "note"].startswith("unstable")
    rank_one = gd.JointDiffusionSurvival(markers=MARKERS).fit(*pbc)
    p, least = rank_one.params_, rank_one.readings().filter(like="least_risk", axis=0)
    assert least["note"].iloc[0].startswith("not unique")
    assert_allclose(
        p["mu1"] + 2 * p["mu2"] @ least["estimate"],
        0,
        atol=1e-6 * abs(p["mu1"]).max(),
    )


def test_a_scenario_beside_a_column_of_one_category(pbc):
    X = pbc[0].assign(clinic="Mayo")
    fit = gd.JointDiffusionSurvival(markers="log_bili", covariates=["clinic", "age"], alpha=1)
    first = X[:1].assign(log_bili=np.nan)
    changed = fit.fit(X, pbc[1]).project(first, [5], covariates={"age": 30})
    assert_allclose(changed.survival, fit.predict_survival(first.assign(age=30), [5])[0])


def test_it_is_a_scikit_learn_estimator(fit, cohort):
    X, y = cohort
    assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(X), fit.predict(X))
    simple = clone(fit).set_params(
        covariates=(), drift_covariates=(), trends=None, age_factor=False
    )
    scores = cross_val_score(simple, X, y, groups=X["id"], cv=GroupKFold(2))
    assert (scores > 0.8).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariates": {"sex": "f"}}, "'sex', which has no effect"),
        ({"covariates": {"edema": [0, 1]}}, "one for each row"),
        ({"covariates": {"edema": "none"}}, "'edema' is not a number"),
        ({"drift": {"chol": 1}}, "drift names 'chol'"),
        ({"drift": 0.1}, r"drift must have shape \(2,\)"),
        ({"params": {"m0": 0}}, "only a0, a1 and b"),
        ({"horizon": -1}, "horizon is negative"),
    ],
)
def test_bad_scenarios_are_refused(fit, cohort, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit.project(cohort[0][:20], [1], **arguments)
