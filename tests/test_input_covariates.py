"""Awkward and bad covariates."""

import itertools
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils.validation import validate_data

import gdsurv as gd
from every_estimator import ESTIMATORS, WITH_COVARIATES, Fitter, people

BOTH = ["x", "sex"]


@pytest.fixture(params=WITH_COVARIATES)
def fit(request):
    return Fitter(request.param)


def read_only_and_strided(X):
    array = np.repeat(X.to_numpy(float), 2, axis=1)[:, ::2]
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_containers_agree_and_are_left_alone(kind):
    fit, frame = Fitter(kind), people()
    # Numbers that single precision holds exactly.
    frame[frame.filter(like="y").columns] = (frame.filter(like="y") * 256).round() / 256
    X, y, _ = fit.rows(frame, BOTH)
    before, y.flags.writeable = X.copy(), False
    plain = fit.estimator(BOTH).fit(X, y)
    # The searches that take longest are not repeated.
    held = {"fixed": plain.params_} if kind in ("first exit", "two markers", "monitored") else {}
    plain = fit.estimator(BOTH, **held).fit(X, y)
    estimates, survival = plain.summary()["estimate"], plain.predict_survival(X, [3])
    frames = [
        X.astype(np.float32),
        X.convert_dtypes(),
        X.convert_dtypes(dtype_backend="pyarrow"),
        X.assign(sex=X["sex"].map({0: "a", 1: "b"})),
        X.assign(sex=pd.Categorical(X["sex"], [-1, 0, 1])),
        pl.from_pandas(X).with_columns(pl.col("sex").cast(str).cast(pl.Enum(["0", "1"]))),
        pa.Table.from_pandas(X),
    ]
    by_position = fit.estimator(BOTH, **held)
    for name in {"subject", "time", "markers", "signals", "covariates"} & set(vars(by_position)):
        positions = X.columns.get_indexer(np.ravel(getattr(by_position, name))).tolist()
        by_position.set_params(**{name: positions[0] if name in ("subject", "time") else positions})
    arrays = [read_only_and_strided(X), X.to_numpy(np.float32), X.to_numpy().tolist()]
    for estimator, tables in ((fit.estimator(BOTH, **held), frames), (by_position, arrays)):
        for table in tables:
            other = estimator.fit(table, y)
            assert_array_equal(other.summary()["estimate"], estimates)
            assert_array_equal(other.predict_survival(table, [3]), survival)
    pd.testing.assert_frame_equal(X, before)


def test_constant_and_collinear_columns_are_named(fit):
    for site in (0.1, "Mayo"):
        with pytest.raises(ValueError, match="'site' is constant"):
            fit(people().assign(site=site), covariates=["x", "site"])
    with pytest.raises(ValueError, match="Covariates 'x', 'born' are collinear"):
        fit(people().assign(born=1990 - people()["x"]), covariates=[*BOTH, "born"])


@pytest.mark.parametrize(
    ("kind", "label"),
    [
        # The reference category, another, and a number; all estimators tell them apart alike.
        *itertools.product(["latent", "law", "causes", "joint"], ["another", "rare", 1]),
        ("first exit", "rare"),
        ("two markers", "another"),
    ],
)
def test_a_group_without_events_is_unbounded(kind, label):
    fit, frame = Fitter(kind), people()
    rare = ~frame["event"] & (frame.index % 3 == 0)
    frame["group"] = np.where(rare, label, 0 if label == 1 else "common")
    with pytest.warns(UserWarning, match="'group' has no events.*unbounded"):
        summary = fit(frame, covariates=["x", "group"]).summary()
    assert summary["note"].iloc[-1].startswith("unbounded")
    errors = summary["std_error"].filter(regex="x$")
    if fit.has_visits or fit.kind == "first exit":
        # Their measurements still count, or the risk that remains without ageing.
        assert errors.iloc[-1] > 0
    else:
        assert_allclose(errors, fit(frame[~rare]).summary()["std_error"][errors.index], rtol=1e-3)


def test_missing_values_and_new_categories_are_refused(fit):
    frame = people().assign(sex=people()["sex"].map({0: "m", 1: "f"}))
    X, y, _ = fit.rows(frame, BOTH)
    estimator = fit(frame, covariates=BOTH)
    for column in BOTH:
        gap = X.assign(**{column: X[column].mask(X.index == 5)})
        with pytest.raises(ValueError, match=f"'{column}' is missing in row 5 "):
            fit.estimator(BOTH).fit(gap, y)
        with pytest.raises(ValueError, match=f"'{column}' is missing in row 5 "):
            estimator.predict(gap)
    with pytest.raises(ValueError, match=r"'sex' has a category not seen in fit \('x'\)"):
        estimator.predict(X.assign(sex="x"))
    if fit.has_visits:
        # As a ColumnTransformer does, since the settings name the columns.
        assert_array_equal(estimator.predict(X.iloc[:, ::-1]), estimator.predict(X))
    else:
        with pytest.raises(ValueError, match="same order"):
            estimator.predict(X.iloc[:, ::-1])
        with pytest.raises(ValueError, match="needs the covariates 'x', 'sex'"):
            estimator.predict(None)


def test_a_stray_word_does_not_make_categories(fit):
    age = people()["y1_0"].astype(str).mask(people().index == 2, "unknown")
    with pytest.raises(ValueError, match=r"'age' is not a number \('unknown'\) in rows? 2[ ,]"):
        fit(people().assign(age=age), covariates=["age"])


def test_a_calendar_year_converges(fit):
    frame = people().assign(x=2000 - people()["x"])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Centre the covariates")
        years = fit(frame)
    assert years.log_likelihood_ == pytest.approx(fit.plain.log_likelihood_, abs=1e-6)
    assert_allclose(years.coef_, -fit.plain.coef_, rtol=1e-4)
    assert_allclose(
        years.predict_survival(fit.rows(frame)[0], [3]),
        fit.plain.predict_survival(fit.rows(people())[0], [3]),
        rtol=1e-4,
    )


def test_calendar_years_change_no_prediction(lung):
    X, y = lung
    plain, years = (
        gd.LatentDiffusionSurvival().fit(table, y) for table in (X, X + np.array([1950, 0]))
    )
    assert years.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-6)
    assert_allclose(years.summary()["std_error"][-2:], plain.summary()["std_error"][-2:], rtol=1e-2)
    with pytest.warns(UserWarning, match="Centre the covariates"):
        extreme = gd.LatentDiffusionSurvival().fit(X + 2000, y)
    assert_allclose(
        extreme.predict_survival(X + 2000, [300]), plain.predict_survival(X, [300]), atol=1e-4
    )


@pytest.mark.parametrize(("kind", "name"), [("latent", "m0"), ("law", "beta"), ("joint", "b")])
def test_a_column_may_share_a_parameters_name(kind, name):
    fit = Fitter(kind)
    estimator = fit(people().rename(columns={"x": name}), covariates=[name])
    assert estimator.summary().index[-1] == f"coef[{name}]"
    assert_array_equal(estimator.coef_, fit.plain.coef_)


def test_names_stay_text_in_a_report_of_a_saved_model(fit, tmp_path):
    name = "<script>"
    frame = people().assign(**{name: people()["sex"].map({0: "<img>", 1: "=1+1"})})
    X, y, _ = fit.rows(frame, [name])
    estimator = fit.estimator([name])
    gd.save(estimator.fit(X, y), tmp_path / "model.json")
    loaded = gd.load(tmp_path / "model.json")
    assert_array_equal(loaded.predict(X), estimator.predict(X))
    page = gd.report(loaded).html
    assert "&lt;script&gt;" in page
    assert name not in page
    assert "<img>" not in page


def test_names_of_columns_are_kept_as_scikit_learn_keeps_them(lung):
    X, y = lung
    ours, theirs = gd.ParametricSurvival(), gd.ParametricSurvival()
    for table in (X, X.to_numpy(), pl.from_pandas(X), X.set_axis([5, 6], axis=1), X[["age"]]):
        # scikit-learn 1.6 finds no names in a recent polars frame.
        plain = X if isinstance(table, pl.DataFrame) else table
        validate_data(theirs, plain, skip_check_array=True)
        assert ours.fit(table, y).n_features_in_ == theirs.n_features_in_
        assert_array_equal(*(getattr(each, "feature_names_in_", None) for each in (ours, theirs)))
