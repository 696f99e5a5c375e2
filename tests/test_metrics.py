"""Concordance, the landmark metrics and the scorers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sksurv import metrics as theirs
from sksurv.linear_model import CoxPHSurvivalAnalysis

import gdsurv as gd
import twins
from fitted import case
from gdsurv import metrics
from gdsurv.estimators._concordance import concordance

BOTH = (metrics.landmark_auc, metrics.landmark_brier_score)


@pytest.mark.parametrize("seed", range(4))
def test_concordance_with_many_ties(seed):
    rng = np.random.default_rng(seed)
    entry, length, risk = rng.integers(0, 5, (3, 200)).astype(float)
    event, weight, time = rng.random(200) < 0.6, rng.uniform(0, 2, 200), entry + length
    found = concordance(entry, time, event, risk, weight)
    assert found == pytest.approx(twins.concordance(entry, time, event, risk, weight))
    risk += rng.normal(0, 1e-8, 200)
    found = concordance(np.full(200, -np.inf), time, event, risk, np.ones(200))
    assert found == pytest.approx(theirs.concordance_index_censored(event, time, risk)[0])


@pytest.mark.parametrize(
    "settings", [{"covariates": ["age"]}, {"covariates": ["edema", "max(log_bili)"]}]
)
def test_the_joint_model_against_scikit_survival(pbc, settings):
    X, y = pbc
    y["time"] += X["id"] * 1e-6  # Their weights differ from ours at ties.
    joint = gd.JointDiffusionSurvival(markers="log_bili", **settings).fit(X, y)
    landmark, horizons = X["visit_time"][1], np.array([1.0, 4.0])
    known = X[(X["visit_time"] <= landmark) & (y["time"] > landmark)]
    is_last = ~known["id"].duplicated(keep="last").to_numpy()
    curves, last = joint.predict_survival_function(known)[is_last], known[is_last]
    gaps = landmark - last["visit_time"]
    survival = np.array(
        [fn(gap + horizons) / fn(gap) for fn, gap in zip(curves, gaps, strict=True)]
    )
    rest, times = y[last.index], landmark + horizons
    auc = theirs.cumulative_dynamic_auc(rest, rest, 1 - survival, times)[0]
    brier = theirs.brier_score(rest, rest, survival, times)[1]

    spoiled = X.assign(log_bili=X["log_bili"].mask(X["visit_time"] > landmark, 9.0))
    order = np.random.default_rng(0).permutation(len(y))
    for metric, expected in zip(BOTH, (auc, brier), strict=True):
        assert_allclose(metric(joint, X, y, landmark, horizons), expected, rtol=1e-7)
        assert_allclose(metric(joint, spoiled.iloc[order], y[order], landmark, horizons), expected)


def test_censoring_entry_and_ties_leave_no_bias():
    """Yearly times, late entrants and heavy censoring, against the same people seen in full."""
    rng = np.random.default_rng(1)
    x = rng.integers(0, 3, (200_000, 1))
    time = np.ceil(rng.exponential(12 * np.exp(-0.7 * x[:, 0])))
    entry = rng.integers(0, 5, len(x))
    limit = entry + rng.integers(1, 9, len(x))
    seen = time > entry
    y = gd.outcome((time <= limit)[seen], np.minimum(time, limit)[seen], entry[seen])
    law = gd.ParametricSurvival("exponential", {"rate": 1 / 12, "x0": 0.7}).fit(x[seen], y)

    risk, died = x[time > 2, 0], time[time > 2] <= 6
    cases, controls = (np.bincount(risk[group]) / group.sum() for group in (died, ~died))
    auc = cases @ (np.cumsum(controls) - controls / 2)
    brier = np.mean((np.exp(-4 / 12 * np.exp(0.7 * risk)) - ~died) ** 2)
    assert_allclose([metric(law, x[seen], y, 2, 4)[0] for metric in BOTH], [auc, brier], atol=4e-3)


def test_on_an_age_scale_later_entrants_are_left_out_and_weights_repeat_subjects(pbc):
    X, y = pbc
    X = X.assign(visit_time=X["age"] + X["visit_time"])
    y = gd.outcome(y["event"], X["age"] + y["time"])
    joint = gd.JointDiffusionSurvival(markers="log_bili").fit(X, y)
    weight = (X["id"] % 3).to_numpy()
    once, twice = (X["age"] <= 55) & (weight > 0), (X["age"] <= 55) & (weight > 1)
    repeated = pd.concat([X[once], X[twice].assign(id=-X["id"])]), np.append(y[once], y[twice])
    for metric in BOTH:
        weighted = metric(joint, X, y, 55, [2, 4], sample_weight=weight)
        assert_allclose(weighted, metric(joint, *repeated, 55, [2, 4]))


def test_someone_who_entered_but_has_had_no_visit_gets_the_populations_forecast(pbc):
    X, y = pbc
    joint = gd.JointDiffusionSurvival(markers="log_bili").fit(X, y)
    later = (X["visit_time"] > 1).to_numpy()
    assert metrics.landmark_auc(joint, X[later], y[later], 1, 3, entry=0) == 0.5


@pytest.mark.parametrize(
    ("landmark", "horizons", "message"),
    [
        (99, 1, "Nobody is at risk at the landmark"),
        (1, 99, "nobody is followed past"),
        (0, 1e-3, "nobody has an event by"),
        (1, [0], "positive durations"),
        (1, [], "positive durations"),
        (-1, 1, "landmark is negative"),
        ([1, 2], 1, "landmark must be one finite number"),
    ],
)
def test_refusals(pbc, landmark, horizons, message):
    fit = gd.ParametricSurvival().fit(None, pbc[1])
    with pytest.raises(ValueError, match=message):
        metrics.landmark_auc(fit, None, pbc[1], landmark, horizons)


def test_other_refusals(lung):
    X, y = lung
    fit, scorer = gd.ParametricSurvival().fit(X, y), metrics.likelihood_scorer()
    with pytest.raises(ValueError, match="not a CoxPHSurvivalAnalysis"):
        scorer(CoxPHSurvivalAnalysis().fit(X, y), X, y)
    with pytest.raises(ValueError, match="nobody to score"):
        scorer(fit, X, y, np.zeros(len(y)))
    with pytest.raises(ValueError, match="X has 5 rows"):
        metrics.landmark_auc(fit, X[:5], y, 0, 100)
    with pytest.raises(ValueError, match="needs exact times"):
        metrics.landmark_auc(fit, X, gd.interval_outcome(y["time"] - 1, y["time"]), 0, 100)
    visits = pd.DataFrame({"id": [1, 2], "visit_time": 0, "z": [0.1, 0.2]})
    fixed = dict.fromkeys(("a0", "a1", "mu0", "mu1", "m0"), 0)
    fixed |= dict.fromkeys(("b", "mu2", "gamma0", "noise_variance"), 0.1)
    y = gd.outcome([1, 1], [2, 5])
    euler = gd.JointDiffusionSurvival(markers="z", scheme="euler", step=1, fixed=fixed)
    with pytest.raises(ValueError, match=r"landmark.* off the Euler grid"):
        metrics.landmark_auc(euler.fit(visits, y), visits, y, 0.5, 2)


def test_held_out_likelihood_through_pipelines_and_searches(lung):
    X, y = lung
    scorer = pickle.loads(pickle.dumps(metrics.likelihood_scorer()))
    expected = []
    for train, test in KFold(3).split(X):
        fit = gd.ParametricSurvival("weibull").fit(X.iloc[train], y[train])
        (scale, shape), time = (fit.params_[name] for name in ("scale", "shape")), y["time"][test]
        integral = np.exp(X.iloc[test] @ fit.coef_) * (time / scale) ** shape
        expected.append(np.mean(y["event"][test] * np.log(integral * shape / time) - integral))
        assert scorer(fit, X.iloc[test], y[test]) == pytest.approx(expected[-1])
    pipeline = make_pipeline(StandardScaler(), "passthrough", gd.ParametricSurvival())
    grid = {"parametricsurvival__law": ["exponential", "weibull"]}
    search = GridSearchCV(pipeline, grid, scoring=scorer, cv=KFold(3)).fit(X, y)
    assert search.cv_results_["mean_test_score"][1] == pytest.approx(np.mean(expected))
    wrapped = theirs.as_concordance_index_ipcw_scorer(search).fit(X, y)
    assert scorer(wrapped, X, y) == pytest.approx(search.best_estimator_[-1].log_likelihood_ / 228)


def test_a_life_tables_likelihood():
    table = gd.datasets.load_us_life_table("male")
    fit = gd.LifeTableCurve("gompertz", "poisson").fit(table)
    assert metrics.likelihood_scorer()(fit, table) == pytest.approx(fit.log_likelihood_)


def test_scoring_a_joint_pipeline(pbc):
    X, y = pbc
    logs = make_column_transformer(
        (FunctionTransformer(np.log, feature_names_out="one-to-one"), ["bili"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    scoring = {
        "auc": metrics.landmark_auc_scorer(2, [1, 3]),
        "brier": metrics.landmark_brier_scorer(2, 3),
        "likelihood": metrics.likelihood_scorer(),
    }
    pipeline = make_pipeline(logs, gd.JointDiffusionSurvival(markers="bili"))
    found = cross_validate(pipeline, X, y, groups=X["id"], cv=GroupKFold(2), scoring=scoring)
    train, test = next(GroupKFold(2).split(X, y, X["id"]))
    fit = gd.JointDiffusionSurvival(markers="log_bili").fit(X.iloc[train], y[train])
    held_out = X.iloc[test], y[test]
    expected = {
        "auc": metrics.landmark_auc(fit, *held_out, 2, [1, 3]).mean(),
        "brier": -metrics.landmark_brier_score(fit, *held_out, 2, 3)[0],
        "likelihood": fit.log_likelihood(*held_out) / held_out[0]["id"].nunique(),
    }
    assert {name: found[f"test_{name}"][0] for name in scoring} == pytest.approx(expected)


def test_the_monitored_models_likelihood_is_per_subject_and_not_per_sample():
    fit, X, y, _ = case("monitored")
    assert metrics.likelihood_scorer()(fit, X, y) == pytest.approx(fit.log_likelihood_ / 200)
