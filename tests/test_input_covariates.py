"""Awkward and bad covariates."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gdsurv as gd

GOMPERTZ = {"a0": 0, "b": 0, "gamma0": 0, "mu0": 0}


@pytest.fixture(params=["latent", "law"])
def fit(request):
    if request.param == "law":
        return lambda X, y: gd.ParametricSurvival("weibull").fit(X, y)
    return lambda X, y: gd.LatentDiffusionSurvival(fixed=GOMPERTZ).fit(X, y)


def read_only_and_strided(X):
    array = np.repeat(X.to_numpy(float), 2, axis=1)[:, ::2]
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        read_only_and_strided,
        lambda X: X.to_numpy(np.float32),
        lambda X: X.to_numpy().tolist(),
        lambda X: X.astype("Int64"),
        lambda X: X.astype("int64[pyarrow]"),
        lambda X: X.assign(sex=X["sex"].map({1: "a", 2: "b"})),
        lambda X: X.assign(sex=pd.Categorical(X["sex"], [0, 1, 2])),
        lambda X: pl.from_pandas(X).with_columns(pl.col("sex").cast(str).cast(pl.Enum(["1", "2"]))),
        pa.Table.from_pandas,
    ],
)
def test_containers_agree(fit, lung, convert):
    X, y = lung
    plain, other = fit(X, y), fit(convert(X), y)
    assert_allclose(other.coef_, plain.coef_, rtol=1e-4)
    assert_allclose(
        other.predict_survival(convert(X), [300]), plain.predict_survival(X, [300]), rtol=1e-4
    )


def test_constant_and_collinear_columns_are_named(fit, lung):
    X, y = lung
    with pytest.raises(ValueError, match="'site' is constant"):
        fit(X.assign(site=0.1), y)
    with pytest.raises(ValueError, match="'site' is constant"):
        fit(X.assign(site="Mayo"), y)
    with pytest.raises(ValueError, match="Covariates 'age', 'born' are collinear"):
        fit(X.assign(born=1990 - X["age"]), y)


@pytest.mark.parametrize("label", ["another", "rare", 1])
def test_a_group_without_events_is_unbounded(fit, lung, label):
    X, y = lung
    rare = ~y["event"] & (X["age"] < 55)
    X = X.assign(group=np.where(rare, label, 0 if label == 1 else "common"))
    with pytest.warns(UserWarning, match="'group' has no events.*unbounded"):
        summary = fit(X, y).summary()
    assert summary["note"].iloc[-1].startswith("unbounded")
    assert_allclose(
        summary["std_error"][["age", "sex"]],
        fit(X[~rare][["age", "sex"]], y[~rare]).summary()["std_error"][-2:],
        rtol=1e-3,
    )


def test_missing_values_and_new_categories_are_refused(fit, lung):
    X, y = lung
    X = X.assign(sex=X["sex"].map({1: "m", 2: "f"}))
    estimator = fit(X, y)
    for column in X:
        with pytest.raises(ValueError, match=f"'{column}' is missing in row 5 "):
            fit(X.assign(**{column: X[column].mask(X.index == 5)}), y)
        with pytest.raises(ValueError, match=f"'{column}' is missing in row 5 "):
            estimator.predict(X.assign(**{column: X[column].mask(X.index == 5)}))
    with pytest.raises(ValueError, match=r"'sex' has a category not seen in fit \('x'\)"):
        estimator.predict(X.assign(sex="x"))
    with pytest.raises(ValueError, match="same order"):
        estimator.predict(X[["sex", "age"]])
    with pytest.raises(ValueError, match="needs the covariates 'age', 'sex'"):
        estimator.predict(None)


def test_a_stray_word_does_not_make_categories(fit, lung):
    X, y = lung
    with pytest.raises(ValueError, match=r"'age' is not a number \('unknown'\) in row 2 "):
        fit(X.assign(age=X["age"].astype(str).mask(X.index == 2, "unknown")), y)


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


def test_a_column_may_share_a_parameters_name(fit, lung):
    X, y = lung
    name = list(fit(X, y).params_)[-1]
    estimator = fit(X.set_axis(["a", name], axis=1), y)
    assert list(estimator.summary().index[-2:]) == ["a", f"coef[{name}]"]
    assert_array_equal(estimator.coef_, fit(X, y).coef_)
