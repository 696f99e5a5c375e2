"""scikit-survival's and scikit-learn's habits, with our estimators in place of the Cox model."""

import pickle
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import preprocessing
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectKBest
from sklearn.impute import SimpleImputer
from sklearn.inspection import permutation_importance
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score, cross_validate
from sklearn.pipeline import Pipeline, make_pipeline
from sksurv import datasets, metrics
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.preprocessing import OneHotEncoder

import gdsurv as gd

# Shapes are fixed where a free one would only make the tests slow.
ESTIMATORS = {
    "law": gd.ParametricSurvival(),
    "latent": gd.LatentDiffusionSurvival(fixed={"a0": 0, "a1": 0, "b": 0, "m0": 0, "mu0": 0}),
    "first exit": gd.FirstExitSurvival(fixed={"b": 1}, effects="c"),
    "competing": gd.CompetingRisks(gd.ParametricSurvival("weibull")),
}
CV = KFold(2, shuffle=True, random_state=0)


@pytest.fixture(params=ESTIMATORS)
def estimator(request):
    return clone(ESTIMATORS[request.param])


@pytest.fixture(scope="module")
def veterans():
    X, y = datasets.load_veterans_lung_cancer()
    return X[["Age_in_years", "Celltype", "Karnofsky_score"]], y


def alpha_of(estimator):
    return "estimator__alpha" if isinstance(estimator, gd.CompetingRisks) else "alpha"


@pytest.mark.parametrize(
    "name", ["whas500", "gbsg2", "veterans_lung_cancer", "flchain", "aids", "breast_cancer"]
)
def test_each_data_set_ranks_as_under_cox(name):
    X, y = getattr(datasets, f"load_{name}")()
    X, y = X.drop(columns="chapter", errors="ignore")[::-1][:700], y[::-1][:700]
    steps = (OneHotEncoder(), SimpleImputer(), preprocessing.StandardScaler())
    X = make_pipeline(*steps).fit_transform(X)
    cox = CoxPHSurvivalAnalysis(alpha=30).fit(X, y)
    ours = gd.ParametricSurvival(alpha=30).fit(X, y)
    assert np.corrcoef(ours.predict(X), cox.predict(X))[0, 1] > 0.99
    assert ours.score(X, y) == pytest.approx(cox.score(X, y), abs=0.01)
    assert_array_equal(ours.unique_times_, cox.unique_times_)


def test_curves_through_a_pipeline(estimator, veterans):
    X, y = veterans
    ours, cox = (
        make_pipeline(OneHotEncoder(), last).fit(X, y)
        for last in (estimator, CoxPHSurvivalAnalysis())
    )
    assert ours[-1].n_features_in_ == cox[-1].n_features_in_
    assert_array_equal(ours[-1].feature_names_in_, cox[-1].feature_names_in_)
    event, time = (y[name] for name in y.dtype.names)
    expected = metrics.concordance_index_censored(event, time, ours.predict(X))[0]
    assert ours.score(X, y) == pytest.approx(expected)
    ax = Figure().subplots()
    for method in ("predict_survival_function", "predict_cumulative_hazard_function"):
        functions, steps = (getattr(each, method)(X[:2]) for each in (ours, cox))
        rows = getattr(pickle.loads(pickle.dumps(ours)), method)(X[:2], return_array=True)
        for fn, step, row in zip(functions, steps, rows, strict=True):
            (line,) = ax.step(fn.x, fn(fn.x), where="post")
            assert_array_equal(line.get_xdata(), step.x)
            assert_allclose([line.get_ydata(), fn.a * fn.y + fn.b], [row, row])
            assert fn.domain == step.domain
            assert np.ndim(fn(fn.domain[1])) == 0


def test_baseline_curves(estimator, veterans):
    X, y = veterans
    with pytest.raises(NotFittedError):
        _ = estimator.baseline_survival_
    X = X.assign(Age_in_years=X["Age_in_years"] - 58, Karnofsky_score=X["Karnofsky_score"] - 60)
    zero = X[:1].assign(Age_in_years=0, Karnofsky_score=0, Celltype=X["Celltype"].cat.categories[0])
    expected = estimator.fit(X, y).predict_survival(zero, estimator.unique_times_)[0]
    assert_allclose(estimator.baseline_survival_.y, expected)
    assert_allclose(np.exp(-estimator.cum_baseline_hazard_.y), expected)


def test_a_laws_baseline_is_near_breslows(veterans):
    X, y = preprocessing.scale(OneHotEncoder().fit_transform(veterans[0])), veterans[1]
    ours, cox = gd.ParametricSurvival("piecewise").fit(X, y), CoxPHSurvivalAnalysis().fit(X, y)
    assert_allclose(ours.baseline_survival_.y, cox.baseline_survival_.y, atol=0.05)


TIMES = {"times": [30, 90, 150]}
CONCORDANCE = (metrics.as_concordance_index_ipcw_scorer, {"tau": 200}, (0.62, 0.8))
AUC = (metrics.as_cumulative_dynamic_auc_scorer, TIMES, (0.7, 0.9))
BRIER = (metrics.as_integrated_brier_score_scorer, TIMES, (-0.22, -0.12))


# The first two both read `predict`, and the last reads survival functions.
@pytest.mark.parametrize(
    ("name", "wrapper", "settings", "limits"),
    [(name, *each) for name in ESTIMATORS for each in (AUC, BRIER)] + [("law", *CONCORDANCE)],
)
def test_a_search_over_alpha_by_each_wrapper(name, veterans, wrapper, settings, limits):
    estimator = clone(ESTIMATORS[name])
    # Their censoring weights need each fold's times within the other's.
    X, time = veterans[0][["Karnofsky_score"]], veterans[1]["Survival_in_days"]
    y = gd.outcome(veterans[1]["Status"] & (time < 250), np.minimum(time, 250))
    pipeline = Pipeline([("scale", preprocessing.StandardScaler()), ("model", estimator)])
    grid = {f"estimator__model__{alpha_of(estimator)}": [0.1, 1e14]}
    search = GridSearchCV(wrapper(pipeline, **settings), grid, cv=CV, error_score="raise")
    assert search.set_params(refit=False).fit(X, y).best_index_ == 0
    assert limits[0] < search.best_score_ < limits[1]


def test_selecting_features_and_ranking_them(estimator, veterans):
    X, y = veterans

    def concordances(X, y):
        return np.array(
            [gd.ParametricSurvival().fit(x[:, None], y).score(x[:, None], y) for x in X.T]
        )

    pipeline = make_pipeline(OneHotEncoder(), SelectKBest(concordances, k=1), estimator).fit(X, y)
    importance = permutation_importance(pipeline, X, y, n_repeats=1, random_state=0)
    assert importance.importances_mean[2] > 0.1
    assert_array_equal(importance.importances_mean[:2], 0)


def test_every_kind_of_table_gives_one_fit(estimator, veterans):
    X, y = veterans[0][["Celltype", "Karnofsky_score"]], veterans[1]
    estimator.set_params(**{alpha_of(estimator): 1})
    risks = []
    for output in ("default", "pandas", "polars"):
        is_sparse = output == "default"
        columns = make_column_transformer(
            (preprocessing.OneHotEncoder(sparse_output=is_sparse), ["Celltype"]),
            remainder=preprocessing.StandardScaler(),
            sparse_threshold=1,
        ).set_output(transform=output)
        table = pl.from_pandas(X) if output == "polars" else X
        risks.append(make_pipeline(columns, estimator).fit(table, y).predict(table))
        assert sparse.issparse(columns.transform(table)) == is_sparse
        names = [] if is_sparse else columns.get_feature_names_out()
        assert_array_equal(getattr(estimator, "feature_names_in_", []), names)
    assert_allclose(risks[1:], [risks[0]] * 2)


def by_hand(estimator, X, y, weight, entry, folds):
    """Return each fold's concordance and mean log-likelihood."""
    for train, test in folds:
        fit = clone(estimator).fit(X.iloc[train], y[train], weight[train], entry=entry[train])
        held_out = (X.iloc[test], y[test], weight[test])
        total = weight[test][~X.iloc[test]["id"].duplicated()] if "id" in X else weight[test]
        yield (
            fit.score(*held_out, entry=entry[test]),
            fit.log_likelihood(*held_out, entry=entry[test]) / total.sum(),
        )


def check_routing(estimator, X, y, weight, entry, cv, **groups):
    expected = np.array(list(by_hand(estimator, X, y, weight, entry, cv.split(X, **groups)))).T
    params = {"sample_weight": weight, "entry": entry} | groups
    with sklearn.config_context(enable_metadata_routing=True):
        estimator.set_fit_request(sample_weight=True, entry=True)
        estimator.set_score_request(sample_weight=True, entry=True)
        pipeline = Pipeline([("same", preprocessing.FunctionTransformer()), ("model", estimator)])
        assert_allclose(cross_val_score(pipeline, X, y, cv=cv, params=params), expected[0])
        scoring = {"likelihood": gd.metrics.likelihood_scorer()}
        search = GridSearchCV(pipeline, {}, scoring=scoring, refit=False, cv=cv)
        found = search.fit(X, y, **params).cv_results_["mean_test_likelihood"]
        assert_allclose(found, expected[1].mean())


def test_weights_and_entry_are_routed(estimator, veterans):
    X, y = veterans[0][["Karnofsky_score"]], veterans[1]
    rows = np.arange(len(y))
    check_routing(estimator, X, y, 1 + rows % 3, y["Survival_in_days"] * (rows % 4) / 8, CV)


def test_groups_are_routed_for_the_joint_model(pbc):
    X, y = pbc
    entry = (X["id"] % 4).to_numpy() / 4
    X, y = X.assign(visit_time=X["visit_time"] + 1), gd.outcome(y["event"], y["time"] + 1)
    joint, weight = gd.JointDiffusionSurvival(markers="log_bili"), 1 + X["id"].to_numpy() % 3
    check_routing(joint, X, y, weight, entry, GroupKFold(2), groups=X["id"])


def test_a_scorer_can_decline_the_weights(veterans):
    X, y = veterans[0][["Karnofsky_score"]], veterans[1]
    weight, scorer = 1 + np.arange(len(y)) % 3, gd.metrics.likelihood_scorer()
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_validate(
            gd.ParametricSurvival().set_fit_request(sample_weight=True),
            X,
            y,
            cv=CV,
            scoring=scorer.set_score_request(sample_weight=False),
            params={"sample_weight": weight},
            return_estimator=True,
        )
    _, test = next(CV.split(X))
    expected = found["estimator"][0].log_likelihood(X.iloc[test], y[test]) / len(test)
    assert found["test_score"][0] == pytest.approx(expected)


def test_a_joint_search_on_polars_and_pickling(pbc):
    X, y = pbc
    table = pl.from_pandas(X)
    joint = gd.JointDiffusionSurvival(markers="log_bili", covariates=["age", "sex"])
    search = GridSearchCV(joint, {"alpha": [1e9, 1]}, cv=GroupKFold(2))
    assert search.fit(table, y, groups=table["id"]).best_params_ == {"alpha": 1}
    expected = joint.set_params(alpha=1).fit(X, y).predict(X)
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict(table), expected)


def test_causes_as_scikit_survival_codes_them():
    X, y = datasets.load_bmt()
    fit = make_pipeline(OneHotEncoder(), gd.CompetingRisks(gd.ParametricSurvival())).fit(X, y)
    alone = gd.ParametricSurvival().fit(X, gd.outcome(y["status"] == 2, y["ftime"]))
    assert_allclose(fit[-1].coef_[1], alone.coef_)


def test_a_life_table_is_data_and_not_metadata():
    curve = gd.LifeTableCurve("gompertz")
    assert not curve.get_metadata_routing().fit.requests
    fit = make_pipeline(curve).fit(gd.datasets.load_us_life_table("male"))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit))[-1].summary(), curve.summary())


def test_the_comparison_script(tmp_path, monkeypatch, capsys):
    root, page = Path(__file__).resolve().parents[1], tmp_path / "page.md"
    page.write_bytes((root / "docs" / "comparison.md").read_bytes())
    monkeypatch.setitem(sys.modules, "lifelines", None)
    monkeypatch.setattr(sys, "argv", ["compare_with_cox.py", "--quick", "--update", str(page)])
    runpy.run_path(str(root / "examples" / "compare_with_cox.py"), run_name="__main__")
    text = page.read_text(encoding="utf-8")
    assert all(table in text for table in capsys.readouterr().out.split("\n\n"))
    assert "| Joint diffusion | 0.8" in text
    assert "**gbsg2**" not in text
