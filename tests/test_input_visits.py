"""Awkward and bad tables of visits."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import gdsurv as gd
import twins
from every_estimator import OF_VISITS, Fitter, people


def fit(X, y, **settings):
    return gd.JointDiffusionSurvival(**{"markers": "log_bili"} | settings).fit(X, y)


@pytest.fixture(params=OF_VISITS)
def case(request):
    """An estimator that is not yet fitted, its X and y, and its fit to those."""
    fitter = Fitter(request.param)
    return fitter.estimator(), *fitter.rows(people())[:2], fitter.plain


@pytest.mark.parametrize(
    "rename",
    [lambda i: f"patient {i}", lambda i: "0" * (i % 3) + str(i // 3), lambda i: 2**62 + i],
)
def test_row_order_and_ids_change_no_bit(case, rename):
    estimator, X, y, plain = case
    order = np.random.default_rng(0).permutation(len(X))
    shuffled = X.assign(id=X["id"].map(rename)).iloc[order]
    other = estimator.fit(shuffled, y[order])
    np.testing.assert_equal(other.params_, plain.params_)
    assert_array_equal(other.predict_survival(shuffled, [2]), plain.predict_survival(X, [2])[order])


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1, 1e4)])
def test_a_markers_unit_changes_no_prediction(case, scale, shift):
    estimator, X, y, plain = case
    fixed = dict(estimator.fixed)
    if "noise_variance" in fixed:
        fixed["noise_variance"] *= scale**2
    if shift and "noise_variance" in fixed:
        # These are zero only about the markers' own origin.
        fixed = {name: value for name, value in fixed.items() if name not in ("a0", "mu1")}
        plain = clone(estimator).set_params(fixed=fixed).fit(X, y)
    moved = X.assign(y1=X["y1"] * scale + shift, y2=X["y2"] * scale - shift)
    other = estimator.set_params(fixed=fixed).fit(moved, y)
    assert_allclose(other.predict_survival(moved, [2]), plain.predict_survival(X, [2]), atol=1e-5)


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


def test_a_visit_may_be_at_exit_but_not_after(case):
    estimator, X, y, _ = case
    last = X.index[X["id"] == 1][-1]
    X.loc[last, "visit_time"] = y.exit[last]
    assert estimator.fit(X, y).converged_
    X.loc[last, "visit_time"] += 1e-9
    with pytest.raises(
        ValueError, match=r"'visit_time' has a visit after the exit .* for subject 1\."
    ):
        estimator.fit(X, y)


@pytest.mark.parametrize("field", ["dead", "exit"])
def test_outcomes_must_agree_within_a_subject(case, field):
    estimator, X, y, _ = case
    y[field][2] = not y[field][2]
    with pytest.raises(ValueError, match=f"'{field}' differs between the rows for subject 2\\."):
        estimator.fit(X, y)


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


def test_exact_duplicates_count_twice_unless_there_is_no_noise(case):
    estimator, X, y, plain = case
    twice = pd.concat([X, X[2:3]]), np.append(y, y[2:3])
    with pytest.warns(UserWarning, match=r"exact duplicates .* for subject 2\."):
        counts = estimator.fit(*twice).log_likelihood_ != pytest.approx(plain.log_likelihood_)
    # A watched signal is read without error, so a second reading adds nothing.
    assert counts == hasattr(estimator, "markers")
    if counts:
        estimator.set_params(fixed={"noise_variance": 0})
    else:
        twice[0].iloc[-1, X.columns.get_loc("y1")] += 1
    with pytest.raises(ValueError, match=r"(noise_variance at zero|at one).* for subject 2\."):
        estimator.fit(*twice)


def test_those_seen_once_or_never_are_fitted_without_randomness(case):
    estimator, X, y, _ = case
    X.loc[X["id"] % 5 == 0, "y1"] = np.nan
    X.loc[X["id"] % 7 == 0, "y2"] = np.nan
    kept = ((X["id"] % 3 > 0) | (X["visit_time"] == 0)).to_numpy()
    X, y = X[kept], y[kept]
    first, second = (clone(estimator).fit(X, y).predict_survival(X, [2]) for _ in range(2))
    assert ((first > 0) & (first < 1)).sum() == len(X)
    assert_array_equal(first, second)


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
