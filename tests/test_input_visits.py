"""Awkward and bad tables of visits."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gdsurv as gd
import twins


def fit(X, y, **settings):
    return gd.JointDiffusionSurvival(**{"markers": "log_bili"} | settings).fit(X, y)


@pytest.mark.parametrize(
    "rename",
    [
        lambda i: i,
        lambda i: f"patient {i}",
        lambda i: "0" * (i % 3) + str(i // 3),
        lambda i: 2**62 + i,
    ],
)
def test_row_order_and_ids_change_no_bit(pbc, rename):
    X, y = pbc
    order = np.random.default_rng(0).permutation(len(X))
    shuffled = X.assign(id=X["id"].map(rename)).iloc[order]
    plain, other = fit(X, y), fit(shuffled, y[order])
    assert other.params_ == plain.params_
    assert_array_equal(other.predict_survival(shuffled, [2]), plain.predict_survival(X, [2])[order])


def test_polars_and_arrays_give_the_same_fit_and_nothing_is_changed(pbc):
    X, y = pbc
    before = X.copy()
    expected = fit(X, y, covariates=["sex", "age"]).summary()
    assert list(expected.index[-2:]) == ["age", "sex=m"]
    pd.testing.assert_frame_equal(X, before)
    pd.testing.assert_frame_equal(
        fit(pl.from_pandas(X), y, covariates=["age", "sex"]).summary(), expected
    )
    array = np.column_stack([X["id"], X["visit_time"], X["log_bili"], X["age"], X["sex"] == "m"])
    by_position = fit(array, y, subject=0, time=1, markers=2, covariates=[3, 4])
    assert_array_equal(by_position.summary()["estimate"], expected["estimate"])


def test_a_visit_may_be_at_exit_but_not_after(pbc):
    X, y = pbc
    X.loc[1, "visit_time"] = y["time"][1]
    assert fit(X, y).converged_
    X.loc[1, "visit_time"] += 1e-9
    with pytest.raises(
        ValueError, match=r"'visit_time' has a visit after the exit .* for subject 1\."
    ):
        fit(X, y)


@pytest.mark.parametrize("field", ["event", "time"])
def test_outcomes_must_agree_within_a_subject(pbc, field):
    X, y = pbc
    y[field][4] = 1
    with pytest.raises(ValueError, match=f"'{field}' differs between the rows for subject 2\\."):
        fit(X, y)


def test_weights_and_strata_must_agree_within_a_subject(pbc):
    X, y = pbc
    with pytest.raises(ValueError, match="sample_weight differs"):
        gd.JointDiffusionSurvival(markers="log_bili").fit(X, y, np.arange(len(X)))
    with pytest.raises(ValueError, match="'edema' differs between the rows for subjects 2, 3"):
        fit(X, y, strata="edema")


def test_two_measurements_at_one_time(pbc):
    X, y = pbc
    estimator = fit(X, y)
    p = estimator.params_
    pair = pd.DataFrame({"id": 1, "visit_time": 0.0, "log_bili": [2.0, 1.0]})
    expected, states = twins.subject(p, 1, 0, 0, [(0, 2.0), (0, 1.0)], 1, True)
    assert estimator.log_likelihood(pair, gd.outcome([1, 1], [1, 1])) == pytest.approx(expected)
    assert_allclose(estimator.predict(pair), np.log(twins.rates(p, 1, *states[1])[2]))

    twice = pd.concat([X, X[5:6]]), np.append(y, y[5:6])
    with pytest.warns(UserWarning, match=r"exact duplicates .* for subject 2\."):
        assert fit(*twice).converged_
    with pytest.raises(ValueError, match=r"noise_variance at zero.* for subject 2\."):
        fit(*twice, fixed={"noise_variance": 0})


def test_single_visits_and_unmeasured_subjects(pbc):
    X, y = pbc
    X.loc[X["id"] % 5 == 0, "log_bili"] = np.nan
    estimator = fit(X, y)
    unmeasured = pd.DataFrame({"id": ["new"], "visit_time": [0.0], "log_bili": [np.nan]})
    assert_allclose(
        estimator.predict_survival(unmeasured, [4])[0], estimator.model_.moments(4).survival
    )
    assert_array_equal(fit(X, y).predict(X), estimator.predict(X))
    first = (X["day"] == 0).to_numpy()
    assert np.isfinite(fit(X[first], y[first]).predict(X)).all()


def test_a_marker_that_nobody_has_leaves_a_latent_model(pbc):
    X, y = pbc
    with pytest.warns(UserWarning, match="'log_bili' is never measured"):
        estimator = fit(X.assign(log_bili=np.nan), y)
    assert estimator.summary().loc[["m0", "mu2", "noise_variance"], "std_error"].isna().all()
    assert np.isfinite(estimator.predict_survival(X.assign(log_bili=np.nan), [3])).all()


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"id": np.nan}, {}, "'id' is missing in row 3 "),
        ({"visit_time": np.nan}, {}, "'visit_time' is missing in row 3 "),
        ({"visit_time": -1}, {}, "'visit_time' is negative in row 3 "),
        ({"log_bili": -np.inf}, {}, "'log_bili' is infinite in row 3 "),
        ({"log_bili": "<0.1"}, {}, r"'log_bili' is not a number \('<0.1'\) in row 3 "),
        ({}, {"markers": None}, "markers must name"),
        ({}, {"markers": ["bili", "bili"]}, "'bili' twice"),
        ({}, {"markers": "bilirubin"}, "no column named 'bilirubin'"),
        ({}, {"origin": 1.0}, "before origin=1.0 for subjects"),
        ({}, {"origin": "birth"}, "'entry' or a time"),
        ({}, {"scheme": "euler", "step": 1.0}, "'visit_time'.* off the Euler grid"),
    ],
)
def test_bad_tables_are_refused(pbc, changes, settings, message):
    X, y = pbc
    for column, value in changes.items():
        X[column] = X[column].astype(object)
        X.loc[3, column] = value
    with pytest.raises(ValueError, match=message):
        fit(X, y, **settings)


def test_entry_cannot_follow_a_visit(pbc):
    X, y = pbc
    with pytest.raises(ValueError, match="a visit before 'entry' for subjects 1, 2"):
        fit(X, gd.outcome(y["event"], y["time"], 0.1))
