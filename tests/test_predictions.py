import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.metrics import concordance_index_censored

import gdsurv as gd
import twins
from twins import ALL_TERMS, PAPER


@pytest.fixture
def joint(pbc):
    return gd.JointDiffusionSurvival(markers="log_bili", covariates=["age"]).fit(*pbc)


@pytest.mark.usefixtures("each_build")
def test_latent_curves_follow_the_reported_parameters(lung):
    X, y = lung
    estimator = gd.LatentDiffusionSurvival().fit(X, y)
    p, times = estimator.params_, [500, 0, 30]
    assert_allclose(estimator.predict(X), X @ estimator.coef_)
    for row, risk in enumerate(np.exp(estimator.predict(X[:9]))):
        m, gamma, total = np.array(
            [twins.advance(p, risk, p["m0"], p["gamma0"], t) for t in times]
        ).T
        assert_allclose(estimator.predict_cumulative_hazard(X, times)[row], total, rtol=1e-9)
        assert_allclose(estimator.predict_survival(X, times)[row], np.exp(-total), rtol=1e-9)
        assert_allclose(
            estimator.predict_hazard(X, times)[row], twins.rates(p, risk, m, gamma)[2], rtol=1e-9
        )


@pytest.mark.usefixtures("each_build")
@pytest.mark.parametrize("origin", ["entry", -2.0])
def test_joint_curves_continue_from_the_filtered_state(pbc, origin):
    X, y = pbc
    estimator = gd.JointDiffusionSurvival(
        markers="log_bili", covariates=["age"], origin=origin
    ).fit(X, y)
    rows = X[X["id"] == 2]
    p, risk = estimator.params_, np.exp(estimator.coef_[0] * rows["age"].iloc[0])
    visits = rows[["visit_time", "log_bili"]].to_numpy()
    states = twins.subject(p, risk, 0 if origin == "entry" else origin, 0, visits, 10, False)[1]
    expected = [[np.exp(-twins.advance(p, risk, *state, t)[2]) for t in (0, 3)] for state in states]
    assert_allclose(estimator.predict_survival(X, [0, 3])[rows.index], expected, rtol=1e-9)
    assert_allclose(
        estimator.predict(rows), [np.log(twins.rates(p, risk, *state)[2]) for state in states]
    )


def test_later_visits_change_no_prediction(pbc, joint):
    X = pbc[0]
    early = (X["day"] < 800).to_numpy()
    assert_array_equal(joint.predict_survival(X[early], [2]), joint.predict_survival(X, [2])[early])


def test_functions_are_valid_at_every_time(pbc, joint):
    X = pbc[0][:5]
    survival, cumulative = (
        joint.predict_survival_function(X),
        joint.predict_cumulative_hazard_function(X),
    )
    assert survival.shape == (5,)
    assert (survival[3](0), survival[3](1e9)) == (1, 0)
    assert_allclose(
        cumulative[3]([[1.5, 99.0]]), joint.predict_cumulative_hazard(X, [1.5, 99])[3:4]
    )
    assert_allclose(
        [f(f.x) for f in survival], joint.predict_survival_function(X, return_array=True)
    )
    assert_allclose([f.y for f in cumulative], joint.predict_cumulative_hazard_function(X, True))
    with pytest.raises(ValueError, match="negative"):
        survival[0](-1)


def test_euler_curves_are_steps_on_the_grid():
    estimator = gd.LatentDiffusionSurvival("euler", 0.1, PAPER).fit(None, gd.outcome([1], [3]))
    expected = gd.DiffusionModel(**PAPER).moments([0, 0.3, 0.3, 7], "euler", 0.1).survival
    assert_allclose(estimator.predict_survival(None, [0.05, 0.3, 0.39, 7]), [expected])


def test_a_runaway_hazard_gives_zero_survival_and_not_nan():
    fixed = PAPER | {"a1": 0.1, "b": 0, "gamma0": 0}
    estimator = gd.LatentDiffusionSurvival(fixed=fixed).fit(None, gd.outcome([1], [3]))
    assert_array_equal(estimator.predict_survival(None, [1e3, 1e5, 1e300]), 0)


def test_latent_score_is_scikit_survivals(lung):
    X, y = lung
    estimator = gd.LatentDiffusionSurvival().fit(X, y)
    expected = concordance_index_censored(y["event"], y["time"], estimator.predict(X))[0]
    assert estimator.score(X, y) == pytest.approx(expected)


def test_latent_score_respects_entry_and_weights():
    rng = np.random.default_rng(0)
    x, entry, weight = rng.integers(0, 6, (300, 1)), rng.integers(0, 5, 300), rng.uniform(0, 3, 300)
    y = gd.outcome(rng.random(300) < 0.6, entry + rng.integers(0, 6, 300), entry)
    estimator = gd.LatentDiffusionSurvival(fixed=ALL_TERMS | {"x0": 0.3}).fit(x, y)
    expected = twins.concordance(entry, y["time"], y["event"], x[:, 0], weight)
    assert estimator.score(x, y, weight) == pytest.approx(expected)


def test_joint_score_uses_the_latest_predictions(pbc, joint):
    X, y = pbc
    risk, agreements = joint.predict(X), []
    for row in np.flatnonzero(y["event"] & ~X["id"].duplicated()):
        known = X.assign(risk=risk)[X["visit_time"] < y["time"][row]]
        latest = known.groupby("id")["risk"].last()
        outlives = (y["time"] > y["time"][row]) | ((y["time"] == y["time"][row]) & ~y["event"])
        agreements.extend(latest[X["id"][row]] > latest[X["id"][outlives].unique()])
    assert joint.score(X, y) == pytest.approx(np.mean(agreements))


def test_estimators_clone_pickle_and_cross_validate(pbc, lung, joint):
    X, y = pbc
    assert_array_equal(pickle.loads(pickle.dumps(joint)).predict(X), joint.predict(X))
    assert cross_val_score(joint, X, y, groups=X["id"], cv=GroupKFold(3)).min() > 0.8
    with pytest.raises(NotFittedError):
        clone(joint).predict(X)
    pipeline = make_pipeline(StandardScaler(), gd.LatentDiffusionSurvival()).fit(*lung)
    assert pipeline.score(*lung) == pytest.approx(
        gd.LatentDiffusionSurvival().fit(*lung).score(*lung)
    )


def test_predictions_use_an_entry_before_the_first_visit(pbc):
    X, y = pbc
    X = X.assign(visit_time=X["visit_time"] + 2, entry=0.5)
    y = gd.outcome(y["event"], y["time"] + 2, X["entry"])
    fixed = ALL_TERMS | {"noise_variance": 0.3}
    estimator = gd.JointDiffusionSurvival(markers="log_bili", fixed=fixed).fit(X, y)
    visits = X.loc[X["id"] == 2, ["visit_time", "log_bili"]].to_numpy()
    states = twins.subject(fixed, 1, 0.5, 0.5, visits, 12, False)[1]
    assert_allclose(
        estimator.predict(X)[X["id"] == 2],
        [np.log(twins.rates(fixed, 1, *state)[2]) for state in states],
    )
    with pytest.warns(UserWarning, match="column named 'entry'"):
        estimator.predict(X.drop(columns="entry"))
