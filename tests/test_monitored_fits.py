import json
import pickle
import re
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, cross_val_score

import gdsurv as gd
from gdsurv.estimators._monitored import _problem
from monitored_twins import IMMORTAL, ONE, SEVERAL, arrays

Estimator = gd.MonitoredDiffusionSurvival
SAVED = Path(__file__).parent / "formats" / "monitored-1.json"
TWO = gd.MonitoredDiffusionModel(
    a0=[0.1, 0],
    a1=[[-0.5, 0.2], [0, -1]],
    b1=[[0.6, 0], [0.2, 0.8]],
    b2=[[0.2, 0], [0.1, -0.3]],
    A1=np.eye(2),
    B=[[0.4, 0], [0.1, 0.3]],
    mu0=0.05,
    mu1=[0.05, 0],
    mu2=[[0.1, 0.02], [0.02, 0.1]],
    m0=[0.3, 0],
    gamma0=[[0.5, 0.1], [0.1, 0.4]],
)
SPRING = gd.MonitoredDiffusionModel(
    a1=[[0, 1], [-2, -1]], b1=np.diag([0.6, 1.2]), A1=[1, 0], B=0.2, mu0=0.1, gamma0=np.eye(2) / 2
)


def sample(model, n, step=0.25, seed=0):
    cohort = model.simulate(n, 8, step, seed)
    frame = cohort.to_frame()
    return frame, cohort.y[frame["id"]]


@pytest.fixture(scope="module")
def data():
    return sample(ONE, 300)


@pytest.fixture(scope="module")
def fitted(data):
    return Estimator(fixed={"b2": 0.3}, n_threads=1).fit(*data)


@pytest.fixture(scope="module")
def on_a_ridge(data):
    return Estimator().fit(*data)


def z_scores(fit, truth):
    table = fit.summary().dropna(subset="std_error")
    names = [re.findall(r"\w+", name) for name in table.index]
    wanted = [getattr(arrays(truth), name)[tuple(map(int, entry))] for name, *entry in names]
    return (table["estimate"] - np.concatenate(wanted, axis=None)) / table["std_error"]


@pytest.mark.parametrize(
    ("truth", "n", "fixed", "n_free"),
    [
        (ONE, 1500, {"b2": 0.3}, 9),
        (TWO, 400, {"b2": TWO.b2}, 23),
        (replace(ONE, A0=[0, 1], A1=[1, -2], B=TWO.B, b2=[0.3, 0.1]), 300, {"b2[0,0]": 0.3}, 14),
        (SPRING, 150, {"b2": 0, "b1[1,0]": 0, "mu1": 0, "mu2": 0, "gamma0": SPRING.gamma0}, 9),
    ],
    ids=["one", "two", "two signals", "two variables"],
)
def test_known_truth_is_recovered(truth, n, fixed, n_free):
    fit = Estimator(hidden=np.size(truth.m0), fixed=fixed).fit(*sample(truth, n))
    z = z_scores(fit, truth)
    assert fit.converged_
    assert len(z) == n_free
    assert z.abs().max() < 3.5
    assert 0.5 < np.sqrt(np.mean(z**2)) < 1.6


def test_the_euler_schemes_bias_is_of_the_order_of_the_step():
    biases = []
    for step in (0.2, 0.1):
        data = sample(ONE, 100, step)
        euler, exact = (
            Estimator(scheme=s, fixed={"b2": 0.3}).fit(*data) for s in ("euler", "exact")
        )
        biases.append(euler.params_["B"] - exact.params_["B"])
    assert biases[0] / biases[1] == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize("scheme", ["euler", "exact"])
@pytest.mark.parametrize("truth", [ONE, SPRING, TWO, SEVERAL], ids=["1x1", "2x1", "2x2", "3x2"])
def test_the_gradient_matches_differences(truth, scheme, builds):
    X, y = sample(truth, 21, 0.5)
    rng = np.random.default_rng(0)
    X = X.assign(x1=X["x1"].mask(rng.random(len(X)) < 0.2))
    kept = rng.random(len(X)) < 0.7
    fixed = asdict(replace(truth, b1=np.tril(arrays(truth).b1), B=np.tril(arrays(truth).B)))
    fit = Estimator(hidden=np.size(truth.m0), scheme=scheme, fixed=fixed)
    posed = fit.fit(X[kept], y[kept], 0.5 + X["id"][kept] % 3, entry=0.0)._fit.posed
    free = posed.parameters.constraints(
        {"A0": None, "A1": None, "a0": None, "a1": None}, None, None
    )
    problem = replace(posed, constraints=free)
    x = problem.starts()[0] + 0.1 * rng.normal(size=len(problem.free))
    # Every coordinate counts fully in each direction.
    ways = rng.choice([-1.0, 1.0], (4, len(x)))
    expected = [
        (problem.evaluate(x + h)[0] - problem.evaluate(x - h)[0]) / 2e-6 for h in 1e-6 * ways
    ]
    for _ in builds:
        gradient = problem.evaluate(x)[1]
        assert_allclose(ways @ gradient, expected, rtol=1e-6, atol=1e-6)
        assert_allclose(problem.subjects.weight @ problem.scores(x), gradient, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("model", [ONE, SEVERAL], ids=["one", "several"])
def test_the_documented_ridge_is_exact(model):
    c, data = arrays(model), sample(model, 20)
    D = 0.02 * (1 + np.eye(c.k))
    b2 = c.b2 - D @ c.A1.T @ np.linalg.inv(c.B.T)
    noise = c.b1 @ c.b1.T + c.b2 @ c.b2.T - (c.a1 @ D + D @ c.a1.T + 2 * D @ c.mu2 @ D)
    twin = replace(model, b1=np.linalg.cholesky(noise - b2 @ b2.T), b2=b2, gamma0=c.gamma0 + D)
    twin = replace(
        twin, a0=c.a0 + D @ c.mu1, a1=c.a1 + 2 * D @ c.mu2, mu0=c.mu0 - np.trace(c.mu2 @ D)
    )
    here, there = (each.filter(*data) for each in (model, twin))
    assert_allclose(there.subject_log_likelihood, here.subject_log_likelihood, atol=1e-9)
    assert_allclose(there.variance, here.variance + D.squeeze(), atol=1e-12)


def test_the_summary_says_what_trades_off(data, fitted, on_a_ridge):
    free, table = on_a_ridge, on_a_ridge.summary()
    assert free.converged_
    assert free.aic_ == pytest.approx(fitted.aic_, abs=1e-5)
    assert free.params_["b2"] == pytest.approx(0, abs=1e-3)
    assert table.loc[["b1", "b2", "gamma0", "mu0"], "note"].str.contains("trades off").all()
    assert table.loc[["B", "mu1", "mu2", "m0"], "std_error"].notna().all()
    assert_allclose(free.predict(data[0]), fitted.predict(data[0]), atol=1e-3)


def test_noise_that_must_be_shared_is_found():
    truth = replace(ONE, b1=0.1, b2=-0.3, gamma0=0.02)
    data = sample(truth, 200)
    known = {"mu1": truth.mu1, "mu2": truth.mu2, "m0": truth.m0}
    free, independent = (Estimator(fixed=known | more).fit(*data) for more in ({}, {"b2": 0}))
    assert free.params_["b2"] < -0.1
    assert free.log_likelihood_ > independent.log_likelihood_ + 10
    assert free.log_likelihood_ >= truth.filter(*data).log_likelihood


@pytest.mark.parametrize(
    "fixed",
    [
        {"A1": -1e-3, "A0": 50.0},
        {"A1": None, "b1": 1, "A0": None, "m0": 0},
        {"A1": None, "mu2": 1, "A0": None, "mu1": 0},
        {"A1": None, "gamma0": 1, "A0": None, "a0": 0},
        {"A1": None, "A0": None},
    ],
)
def test_any_way_of_pinning_y_gives_the_same_fit(data, fitted, fixed):
    other = Estimator(fixed=fixed | {"b2": 0}).fit(*data)
    assert other.aic_ == pytest.approx(fitted.aic_, abs=1e-5)
    assert {
        name: other.params_[name] for name, v in fixed.items() if v is not None
    }.items() <= fixed.items()


def test_units_order_and_ids_do_not_matter(data, fitted):
    X, T, x, drift = data[0], 86_400.0, 1e6, 1e4
    moved = X.assign(t=X["visit_time"] * T, z=(X["x1"] + drift * X["visit_time"] + 1e4) * x)
    moved = moved.assign(who="p" + X["id"].astype(str)).sample(frac=1, random_state=0)
    other = Estimator("who", "t", "z", fixed={"b2": 0.3 * x / T**1.5})
    other.fit(moved, gd.outcome(moved["event"], moved["time"] * T))
    for name, factor in {"a1": 1 / T, "B": x / T**0.5, "mu2": T / x**2}.items():
        assert_allclose(
            other.summary().loc[name][:2].tolist(),
            factor * fitted.summary().loc[name][:2].astype(float),
            rtol=1e-3,
        )
    expected = fitted.predict_survival(X, [1, 5])[moved.index]
    assert_allclose(other.predict_survival(moved, [T, 5 * T]), expected, atol=1e-4)
    assert other.model_.filter(moved, subject="who", time="t", signals="z").hazard.min() > 0


def test_weights(data, fitted):
    X, y = data
    twice = (X["id"] % 3 == 0).to_numpy()
    weighted = clone(fitted).fit(X, y, 1 + twice)
    repeated = clone(fitted).fit(
        pd.concat([X, X[twice].assign(id=X["id"] + 1000)]), np.append(y, y[twice])
    )
    pd.testing.assert_frame_equal(weighted.summary(), repeated.summary(), rtol=1e-3, atol=1e-5)
    assert weighted.log_likelihood(X, y, 1 + twice) == pytest.approx(repeated.log_likelihood_)
    small, large = (clone(fitted).fit(X, y, np.full(len(X), w)).summary() for w in (0.5, 700.5))
    pd.testing.assert_frame_equal(small, large, rtol=1e-3, atol=1e-5)
    assert_allclose(small["std_error"], fitted.summary()["std_error"], rtol=0.3)


def test_threads_change_no_bit(data, fitted):
    three = clone(fitted).set_params(n_threads=3).fit(*data)
    pd.testing.assert_frame_equal(fitted.summary(), three.summary(), check_exact=True)


def test_pilots_lead_to_the_same_maximum(data, fitted, monkeypatch):
    monkeypatch.setattr(_problem, "_PILOT_ROWS", 0)
    monkeypatch.setattr(_problem, "_PILOT_SUBJECTS", 37)
    piloted = clone(fitted).fit(*data)
    assert len(piloted._fit.posed.larger_pilot(2).subjects) < 100
    assert piloted.log_likelihood_ == pytest.approx(fitted.log_likelihood_, abs=1e-5)


@pytest.mark.parametrize("truth", [ONE, TWO], ids=["one", "two"])
def test_predictions_are_the_diffusion_models_from_the_filtered_state(truth):
    (X, y), c, times = sample(truth, 8), arrays(truth), np.array([3.0, 0.0, 40.0])
    fit = Estimator(hidden=c.k, fixed=asdict(truth)).fit(X, y)
    states = truth.filter(X, y)
    assert fit.model_ == truth
    assert fit.log_likelihood_ == pytest.approx(states.log_likelihood)
    assert_allclose(fit.predict(X), np.log(states.hazard))
    b = np.linalg.cholesky(c.b1 @ c.b1.T + c.b2 @ c.b2.T)
    shared = {name: getattr(c, name) for name in ("a0", "a1", "mu0", "mu1", "mu2")}
    twin = gd.DiffusionModel(b=b, m0=states.mean[5], gamma0=states.variance[5], **shared)
    curve = twin.moments(times)
    assert_allclose(fit.predict_survival(X, times)[5], curve.survival, rtol=1e-7)
    assert_allclose(fit.predict_hazard(X[:6], times)[5], curve.hazard, rtol=1e-7)
    assert_allclose(
        fit.predict_cumulative_hazard_function(X)[5](times), curve.cumulative_hazard, rtol=1e-7
    )
    grid = np.linspace(0, 200, 4001)
    lived = np.trapezoid(twin.moments(grid).survival, grid)
    assert fit.life_expectancy(X[:6])[5] == pytest.approx(lived, rel=1e-4)


def test_score_profile_bounds_and_compare(data, fitted):
    X, y = data
    assert cross_val_score(fitted, X, y, groups=X["id"], cv=GroupKFold(2)).min() > 0.55
    few = Estimator(fixed=asdict(ONE) | {"a1": None, "B": None}).fit(X, y)
    wald = few.summary().loc["a1", ["lower", "upper"]].tolist()
    assert few.profile("a1").interval == pytest.approx(wald, abs=0.03)
    bounded = clone(fitted).set_params(bounds={"a1": (-0.2, None)}, start={"a1": -0.1}).fit(X, y)
    assert bounded.summary().loc["a1", ["estimate", "note"]].tolist() == [-0.2, "on a boundary"]
    flat = Estimator(fixed={"b2": 0.3, "mu1": 0, "mu2": 0}).fit(X, y)
    best = gd.compare({"flat": flat, "full": fitted}).iloc[0]
    assert (best.name, best["against"], best["df"]) == ("full", "flat", 2)
    assert best["p_value"] < 1e-3
    fixed = dict.fromkeys(("a0", "a1", "mu1", "m0"), 0)
    fixed |= dict.fromkeys(("b", "mu0", "mu2", "gamma0", "noise_variance"), 1)
    joint = gd.JointDiffusionSurvival(markers="x1", fixed=fixed).fit(X, y)
    with pytest.raises(ValueError, match="signals' changes"):
        gd.compare(fitted, joint)


def test_slopes_and_covariance_give_the_summarys_errors(data, fitted):
    own = fitted._fitted
    # The first working parameter is a1, which Y's units do not change.
    error = np.sqrt(own.slopes[0] @ own.covariance @ own.slopes[0])
    assert own.working[0] == pytest.approx(fitted.params_["a1"])
    assert error == pytest.approx(fitted.summary().loc["a1", "std_error"])
    shift = 0.1 * np.linalg.cholesky(own.covariance)[:, 0]
    moved = pickle.loads(pickle.dumps(fitted))
    moved._fitted = replace(own, working=own.working + own.slopes @ shift)
    assert fitted.log_likelihood_ - moved.log_likelihood(*data) == pytest.approx(0.005, rel=0.2)


def test_entry_before_the_first_sample():
    X, y = sample(ONE, 100)
    X = X.assign(x1=X["x1"].mask(X["visit_time"] < 1), entry=0.0)
    late = ((X["visit_time"] >= 1) | ((X["time"] < 1) & (X["visit_time"] == 0))).to_numpy()
    padded = Estimator(fixed={"b2": 0}).fit(X, y)
    entered = clone(padded).fit(X[late], y[late], entry=0.0)
    assert entered.log_likelihood_ == pytest.approx(padded.log_likelihood_, abs=1e-6)
    assert_allclose(entered.predict(X[late]), padded.predict(X)[late], atol=1e-3)
    with pytest.warns(UserWarning, match="column named 'entry'"):
        entered.predict(X[late].drop(columns="entry").assign(entry_=0))


def test_signals_alone_can_be_fitted():
    truth = replace(ONE, **IMMORTAL)
    fit = Estimator(fixed=IMMORTAL | {"b2": 0.3}).fit(*sample(truth, 200))
    assert z_scores(fit, truth).abs().max() < 3.5


def test_saving(data, fitted, tmp_path):
    X = data[0]
    gd.save(fitted, path := tmp_path / "model.json")
    loaded = gd.load(path)
    pd.testing.assert_frame_equal(loaded.summary(), fitted.summary(), check_exact=True)
    assert_array_equal(loaded.predict_survival(X, [1, 4]), fitted.predict_survival(X, [1, 4]))
    assert loaded.model_ == fitted.model_
    assert gd.compare(loaded, fitted)["delta_aic"].max() == 0
    with pytest.raises(ValueError, match="holds no data"):
        loaded.profile("a1")


def test_the_first_format_still_opens_and_damage_is_refused(tmp_path):
    """It was fitted to this very sample, so its stored log-likelihood must come out again."""
    loaded, (X, y) = gd.load(SAVED), sample(ONE, 60)
    assert loaded.log_likelihood(X, y) == pytest.approx(loaded.log_likelihood_, abs=1e-6)
    document, path = json.loads(SAVED.read_text()), tmp_path / "model.json"
    settings = [{"hidden": 2}, {"hidden": 1e9}, {"signals": []}, {"signals": [[]]}, {"x": 1}]
    damages = [{"settings": document["settings"] | change} for change in settings]
    for damage in [*damages, {"working": [1.0]}, {"slopes": None}, {"units": {"time": 0}}]:
        path.write_text(json.dumps(document | damage))
        with pytest.raises(ValueError, match="damaged"):
            gd.load(path)


@pytest.mark.parametrize(
    ("settings", "columns", "message"),
    [
        ({"hidden": 0}, {}, "hidden must be a positive whole number"),
        ({"hidden": 100}, {}, "at most 16"),
        ({"fixed": {"b": 1}}, {}, "'b', which this model does not have"),
        ({"fixed": {"B": 0}}, {}, "B is singular"),
        ({"fixed": {"mu0": 0, "mu1": 1, "mu2": 1}}, {}, "negative for some Y"),
        ({"hidden": 2, "fixed": {"b1": np.ones((2, 2))}}, {}, "lower triangular"),
        ({"signals": "pulse"}, {}, "no column named 'pulse'"),
        ({}, {"x1": 3.0}, "'x1' is constant"),
        ({}, {"event": False}, "no events"),
        ({}, {"time": 1.0}, "after the exit"),
    ],
)
def test_bad_fits_are_refused(data, settings, columns, message):
    X = data[0].assign(**columns)
    with pytest.raises(ValueError, match=message):
        Estimator(**settings).fit(X, gd.outcome(X["event"], X["time"]))


def test_useless_signals_are_named():
    X, y = sample(ONE, 60)
    with pytest.warns(UserWarning, match="'x2' is never read twice"):
        fit = Estimator(fixed={"b2": 0}).fit(X.assign(x2=np.nan), y)
    assert fit.summary().loc[["A1[1,0]", "B[1,1]"], "note"].str.contains("not determined").all()
    with pytest.raises(ValueError, match="'x1', 'x2' are collinear"):
        Estimator(fixed={"b2": 0}).fit(X.assign(x2=2 * X["x1"]), y)


@pytest.mark.parametrize("name", ["fitted", "on_a_ridge"])
def test_a_warm_start_reaches_the_same_maximum(data, name, request):
    (X, y), cold = data, request.getfixturevalue(name)
    some = (X["id"] < 280).to_numpy()
    warm = clone(cold).set_params(warm_start=True).fit(X[some], y[some]).fit(X, y)
    assert warm.log_likelihood_ == pytest.approx(cold.log_likelihood_, abs=1e-3)
    assert_allclose(warm.survival_interval(X[:3], [2]), cold.survival_interval(X[:3], [2]), 1e-3)
    assert ("trade off exactly" in str(cold.identifiability())) == (not cold.fixed)


def test_the_brier_score_at_a_landmark(data, fitted):
    X, y = data
    rows = ((X["visit_time"] == 2) & (X["time"] > 2)).to_numpy()
    errors = fitted.predict_survival(X, [3])[rows, 0] - (y["time"][rows] > 5)
    assert_allclose(gd.metrics.landmark_brier_score(fitted, X, y, 2, 3), np.mean(errors**2))
