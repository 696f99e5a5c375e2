"""The ridge penalty, against SciPy's optimisers and scikit-survival's Cox model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from sklearn.base import clone
from sksurv.datasets import load_breast_cancer
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.preprocessing import OneHotEncoder

import gdsurv as gd

FRAILTY = {"a0": 0, "a1": 0, "b": 0, "m0": 0}


@pytest.fixture
def cohort():
    rng = np.random.default_rng(0)
    X = rng.normal([0, 50, 0], [1, 10, 0.05], (150, 3))
    time, limit = rng.exponential(np.exp(2 - X @ [0.8, 0.04, 6])), rng.exponential(3, 150)
    return X, gd.outcome(time < limit, np.minimum(time, limit))


def gompertz(p, X, y, weight=1.0):
    """Return the log-likelihood at the law's two parameters followed by the effects."""
    level, time = p[0] + X @ p[2:], y["time"]
    terms = y["event"] * (level + p[1] * time) - np.exp(level) * np.expm1(p[1] * time) / p[1]
    return np.sum(weight * terms)


def best(objective, start):
    found = optimize.minimize(lambda p: -objective(p), start, method="BFGS", jac="cs", tol=1e-9)
    return found.x, -found.fun


@pytest.mark.parametrize("solver", ["direct", "alternating"])
@pytest.mark.parametrize("alpha", [7.0, np.array([30, 0, 0.2])])
def test_a_law_against_scipy(cohort, alpha, solver):
    X, y = cohort
    weight = 1 + np.arange(len(y)) % 3
    fit = gd.ParametricSurvival(alpha=alpha, solver=solver).fit(X, y, weight)
    p, _ = best(
        lambda p: gompertz(p, X, y, weight) - np.sum(alpha * p[2:] ** 2) / 2, [0, 0.01, 0, 0, 0]
    )
    assert_allclose(fit.summary()["estimate"], p, atol=1e-5)
    assert fit.log_likelihood_ == pytest.approx(gompertz(p, X, y, weight), abs=1e-4)
    assert fit.log_likelihood_ == pytest.approx(fit.log_likelihood(X, y, weight), abs=1e-9)


@pytest.mark.parametrize("weight", [1.0, np.linspace(0.5, 2.5, 150)], ids=["plain", "survey"])
def test_errors_and_criteria_against_the_exponential_laws_formulas(cohort, weight):
    X, y = cohort
    fit = gd.ParametricSurvival("exponential", alpha=7).fit(X, y, weight)
    design, penalty = np.column_stack([np.ones(len(y)), X]), np.diag([0, 7, 7, 7])
    expected = fit.params_["rate"] * np.exp(X @ fit.coef_) * y["time"]
    information = design.T * (weight * expected) @ design
    covariance = inverse = np.linalg.inv(information + penalty)
    if np.ndim(weight):
        scores = design.T * weight * (y["event"] - expected)
        prior = penalty * (weight @ weight / weight.sum())
        covariance = inverse @ (scores @ scores.T + prior) @ inverse
    assert_allclose(fit.summary()["std_error"][1:], np.sqrt(np.diag(covariance))[1:], rtol=1e-6)
    df = np.trace(inverse @ information)
    assert 2.5 < df < 3.2
    assert fit.aic_ == pytest.approx(2 * df - 2 * fit.log_likelihood_)
    assert fit.bic_ == pytest.approx(np.log(150) * df - 2 * fit.log_likelihood_)


def test_profiles_and_bounds_keep_the_penalty(cohort):
    X, y = cohort

    def height(value):
        def objective(p):
            return gompertz(np.insert(p, 2, value), X, y) - 10 * (value**2 + p[2:] @ p[2:])

        return best(objective, [0, 0.01, 0, 0])[1]

    fit = gd.ParametricSurvival(alpha=20).fit(X, y)
    profile, top = fit.profile("x0", values=[0.2]), height(fit.coef_[0])
    assert profile.log_likelihood[0] == pytest.approx(height(0.2), abs=1e-6)
    assert_allclose([top - height(end) for end in profile.interval], 1.9207, atol=5e-3)
    for constraint in {"bounds": {"x0": (None, 0.2)}}, {"fixed": {"x0": 0.2}}:
        held = gd.ParametricSurvival(alpha=20, **constraint).fit(X, y)
        assert held.log_likelihood_ - 10 * held.coef_ @ held.coef_ == pytest.approx(height(0.2))


def models(pbc):
    """Return one estimator of each kind of likelihood, with data."""
    visits, y = pbc[0][:500], pbc[1][:500]
    columns, first = ["age", "sex"], (visits["day"] == 0).to_numpy()
    rows = visits.loc[first, columns], y[first]
    joint = {"markers": "log_bili", "covariates": columns}
    causes = gd.outcome(visits["status"], y["time"])
    return {
        "latent": (gd.LatentDiffusionSurvival(fixed=FRAILTY), *rows),
        "trend": (gd.LatentDiffusionSurvival(fixed=FRAILTY | {"mu0": 0}, age_factor=True), *rows),
        "first exit": (gd.FirstExitSurvival(fixed={"b": 1}), *rows),
        "joint": (gd.JointDiffusionSurvival(**joint), visits, y),
        "causes": (
            gd.JointDiffusionSurvival(**joint, causes=[1, 2], bounds={"2:age": (None, 0.01)}),
            visits,
            causes,
        ),
    }


@pytest.mark.parametrize("kind", ["latent", "trend", "first exit", "joint", "causes"])
def test_the_unpenalised_score_balances_the_penalty(pbc, kind, tmp_path):
    estimator, X, y = models(pbc)[kind]
    alpha = np.array([900.0, 4.0])
    fit = clone(estimator).set_params(alpha=alpha, warm_start=True).fit(X, y)
    table, strengths = fit.summary(), np.resize(alpha, fit.coef_.size)
    assert fit.log_likelihood_ == pytest.approx(fit.log_likelihood(X, y), abs=1e-7)
    for (name, effect), strength in zip(
        table[-len(strengths) :].iterrows(), strengths, strict=True
    ):
        if effect["note"] != "on a boundary":
            step = 1e-3 / np.sqrt(strength)
            below, above = (
                clone(estimator)
                .set_params(fixed=dict(table["estimate"]) | {name: value}, bounds=None)
                .fit(X, y)
                .log_likelihood_
                for value in effect["estimate"] + np.array([-step, step])
            )
            pull = strength * effect["estimate"]
            assert (above - below) / (2 * step) == pytest.approx(pull, rel=0.01)
    gd.save(fit, tmp_path / "model.json")
    loaded = gd.load(tmp_path / "model.json")
    assert (loaded.alpha, loaded.warm_start, loaded.aic_) == ([900, 4], True, fit.aic_)


@pytest.mark.parametrize("kind", ["law", "latent", "first exit", "joint", "competing"])
def test_columns_that_the_data_cannot_settle(pbc, kind, tmp_path):
    estimator, X, y = models(pbc).get(kind) or (gd.ParametricSurvival(), *models(pbc)["latent"][1:])
    odd = {"twin": X["age"], "year": 1980.0, "site": "Mayo", "rare": ~y["event"] & (X["age"] > 55)}
    X = X.assign(**odd).astype({"rare": str})
    estimator.set_params(**{"covariates": ["age", *odd]} if kind == "joint" else {}, alpha=2)
    if kind == "competing":
        estimator = gd.CompetingRisks(estimator)
    table = estimator.fit(X, y).summary().rename(lambda name: name.removeprefix("1:"))
    effect = table["estimate"].rename(lambda name: name.removeprefix("ell:"))
    assert estimator.converged_
    assert effect["twin"] == pytest.approx(effect["age"], rel=1e-3)
    assert effect["year"] == pytest.approx(0, abs=1e-8)
    assert -3 < effect["rare=True"] < 0
    gd.save(estimator, tmp_path / "model.json")
    assert_array_equal(gd.load(tmp_path / "model.json").predict(X), estimator.predict(X))


def test_a_grid_over_alpha_carries_over_from_cox():
    X, y = load_breast_cancer()
    X = OneHotEncoder().fit_transform(X)
    assert X.shape[1] > y["e.tdm"].sum()
    grid = [50, 70, 100]
    cox = np.array([CoxPHSurvivalAnalysis(alpha=alpha).fit(X, y).coef_ for alpha in grid])
    ours = np.array([gd.ParametricSurvival("weibull", alpha=a).fit(X, y).coef_ for a in grid])
    assert_array_equal(np.linalg.norm(ours[:, None] - cox, axis=2).argmin(axis=1), [0, 1, 2])


@pytest.mark.parametrize("estimator", [gd.ParametricSurvival(), gd.LatentDiffusionSurvival()])
def test_units_and_extremes(cohort, estimator):
    X, y = cohort
    fit = clone(estimator).set_params(alpha=5).fit(X, y)
    seconds = gd.outcome(y["event"], y["time"] * 3e7)
    rescaled = clone(estimator).set_params(alpha=5e-12).fit(X / 1e6, seconds)
    assert_allclose(rescaled.coef_ / 1e6, fit.coef_, rtol=1e-4)
    crushed = clone(estimator).set_params(alpha=1e30).fit(X, y)
    assert crushed.log_likelihood_ == pytest.approx(estimator.fit(None, y).log_likelihood_)
    assert_allclose(crushed.coef_, 0, atol=1e-15)


@pytest.mark.parametrize(
    ("alpha", "message"),
    [
        (-1, "alpha must lie from 0"),
        ([1, 1e200, 1], "alpha must lie from 0"),
        (np.nan, "alpha must be one finite number"),
        (None, "alpha must be one finite number"),
        ([1, None, 1], "alpha is missing"),
        ([[1, 1, 1]], "alpha must be one column"),
        ([1, 1], "2 values, but there are 3 covariates"),
        (pd.Series({"c": 1, "b": 0, "a": 2}), "list the covariates in order"),
        ([0, 1, 0], "'a', 'c' are collinear"),
    ],
)
def test_refusals(cohort, alpha, message):
    X, y = cohort
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "c": 2 * X[:, 0]})
    with pytest.raises(ValueError, match=message):
        gd.ParametricSurvival(alpha=alpha).fit(table, y)
