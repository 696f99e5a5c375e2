"""Simulate each part of the general model from known parameters, and recover them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gdsurv as gd
from system_twins import HAZARD, TWO
from twins import ALL_TERMS, without

ONE = ALL_TERMS | {"mu0": 0.08, "mu1": 0.05, "mu2": 0.2, "noise_variance": 0.05}
NOISY_TWO = TWO | {"noise_variance": [0.05, 0.1]}
N = 2500


def simulate(truth, n=N, horizon=6, visits=0.5, **arguments):
    model = gd.DiffusionModel(**without(truth, "noise_variance", "loading", "offset"))
    gauges = {
        name: truth[name] for name in ("noise_variance", "loading", "offset") if name in truth
    }
    return model.simulate(n, horizon, visits=visits, **gauges, **arguments).to_frame()


def assert_recovered(frame, truth, **settings):
    """Every free parameter is near its truth, and so is the likelihood ratio to it."""
    y = gd.outcome(frame["event"], frame["time"], frame.get("entry"))
    settings = {"markers": list(frame.filter(regex=r"^y\d"))} | settings
    fit = gd.JointDiffusionSurvival(**settings).fit(frame, y)
    true = gd.JointDiffusionSurvival(**settings | {"fixed": truth}).fit(frame, y)
    return assert_near(fit, true)


def assert_near(fit, true):
    assert fit.converged_
    assert set(true.summary()["note"]) == {"fixed"}
    table = fit.summary().assign(truth=true.summary()["estimate"])
    is_free = table["note"] != "fixed"
    pd.testing.assert_series_equal(
        table["estimate"][~is_free], table["truth"][~is_free], check_names=False
    )
    z = ((table["estimate"] - table["truth"]) / table["std_error"])[is_free]
    assert (z.abs() < 3.8).all(), table.assign(z=z).to_string()
    ratio = 2 * (fit.log_likelihood_ - true.log_likelihood_)
    assert 1e-4 < stats.chi2.cdf(ratio, is_free.sum()) < 1 - 1e-4
    return fit


def test_full_matrices():
    assert_recovered(simulate(NOISY_TWO), NOISY_TWO)


def test_ten_variables():
    rng = np.random.default_rng(0)
    slope, curve = rng.uniform(-0.02, 0.02, 10), np.diag(rng.uniform(0.03, 0.05, 10))
    truth = {
        "a0": rng.normal(size=10) * 0.1,
        "a1": -np.diag(rng.uniform(0.2, 0.6, 10)),
        "b": np.diag(rng.uniform(0.5, 0.8, 10)),
        "mu0": 0.1,
        "mu1": slope,
        "mu2": curve,
        "m0": rng.normal(size=10) * 0.3,
        "gamma0": np.diag(rng.uniform(0.5, 1.5, 10)),
        "noise_variance": np.full(10, 0.1),
    }
    held = {name: truth[name] for name in ("noise_variance", "mu0", "mu2")}
    assert_recovered(simulate(truth, 256, 1.5), truth, diagonal=True, fixed=held)


def test_studies_that_each_lack_a_marker():
    truth = {
        "a0": [0.1, 0.0, -0.1],
        "a1": [[-0.4, 0.2, 0], [0, -0.5, 0], [0.1, 0, -0.3]],
        "b": [[0.4, 0, 0], [0.1, 0.4, 0], [0, -0.1, 0.4]],
        "mu0": 0.1,
        "mu1": [0.05, 0, 0],
        "mu2": 0.1 * np.eye(3),
        "m0": [0.5, 0, 0],
        "gamma0": 0.4 * np.eye(3) + 0.1,
        "noise_variance": [0.05] * 3,
    }
    missing = np.maximum(np.eye(3)[np.arange(N) % 3], 0.2)
    frame = simulate(truth, horizon=4, missing=missing)
    assert not frame[["y1", "y2", "y3"]].notna().all(axis=1).any()
    assert_recovered(frame, truth, diagonal="mu2")


def test_a_hidden_variable():
    truth = {
        "a0": [0.1, 0.1],
        "a1": [[-1.0, 0.8], [0.0, -0.15]],
        "b": [[0.4, 0], [0.0, 0.4]],
        "mu0": 0.06,
        "mu1": [0.0, 0.05],
        "mu2": [[0, 0], [0, 0.06]],
        "m0": [0.5, 0],
        "gamma0": [[0.4, 0], [0, 1]],
        "noise_variance": 0.03,
    }
    assert_recovered(
        simulate(truth, markers=["y1"]), truth, hidden=1, diagonal="b", fixed={"mu2[y1,y1]": 0}
    )


@pytest.mark.parametrize("is_known", [True, False])
def test_indirect_measurement(is_known):
    loading = np.array([[1, 0], [0, 1], [0.8, -0.5], [30, 20]])
    truth = TWO | {"loading": loading, "offset": [0, 0, 0, 0] if is_known else [0, 0, 1, 100]}
    truth["noise_variance"] = [0.1, 0.1, 0.05, 50]
    how = {"loading": loading} if is_known else {"factors": 2}
    assert_recovered(simulate(truth, 1500), truth, **how)


def test_a_factor_that_no_marker_anchors():
    truth = ONE | {
        "m0": 0,
        "gamma0": 1,
        "loading": [0.7, -1.5],
        "offset": [3, 1],
        "noise_variance": [0.1, 0.3],
    }
    assert_recovered(simulate(truth), truth, loading=[[np.nan], [np.nan]])


@pytest.mark.parametrize("origin", ["entry", 60.0])
def test_age_as_the_time_scale(origin):
    entry = np.random.default_rng(0).uniform(60, 63, N)
    frame = simulate(NOISY_TWO, horizon=entry + 5, entry=entry, origin=origin)
    assert_recovered(frame, NOISY_TWO, origin=origin)


def test_linear_trends():
    slopes = {"a0": 0.05, "a1": -0.05, "b": 0.03, "mu0": 0.02, "mu1": -0.01, "mu2": 0.03}
    lines = {name: np.polynomial.Polynomial([ONE[name], slope]) for name, slope in slopes.items()}
    truth = ONE | {f"{name}_slope": slope for name, slope in slopes.items()}
    assert_recovered(simulate(ONE | lines, 4000), truth, trends=dict.fromkeys(slopes, "linear"))


def test_piecewise_trends():
    model = NOISY_TWO | {
        "a1": lambda t: np.array(TWO["a1"]) * (1 if t < 2.2 else 2),
        "b": lambda t: np.array(TWO["b"]) * np.interp(t, [1, 3, 5], [1, 1.5, 0.8]),
        "mu0": lambda t: 0.1 if t < 3 else 0.3,
    }
    truth = without(NOISY_TWO, "a1", "b", "mu0") | {"mu0@0": 0.1, "mu0@3": 0.3}
    truth |= {"a1@0": model["a1"](0), "a1@2.2": model["a1"](3)}
    truth |= {f"b@{t}": model["b"](t) for t in (1, 3, 5)}
    trends = {"a1": ("constant", [2.2]), "b": ("linear", [1, 3, 5]), "mu0": ("constant", [3])}
    assert_recovered(simulate(model, 2000), truth, trends=trends)


def test_a_gompertz_baseline():
    entry = np.random.default_rng(0).uniform(40, 90, 5000)
    model = ONE | {"mu0": lambda t: 0.08 + 1e-4 * np.exp(0.1 * t)}
    frame = simulate(model, 5000, entry + 4, 1.0, entry=entry, origin="entry")
    assert_recovered(
        frame,
        ONE | {"gompertz_level": 1e-4, "gompertz_rate": 0.1},
        baseline="gompertz",
        fixed={"gompertz_level": 1e-4},
    )
    y = gd.outcome(frame["event"], frame["time"])
    row = gd.JointDiffusionSurvival(markers="y1", baseline="gompertz").fit(frame, y).summary()
    assert row.loc["gompertz_rate", "lower"] < 0.1 < row.loc["gompertz_rate", "upper"]


def test_an_age_factor():
    entry = np.random.default_rng(0).uniform(0, 15, N)
    small = {name: ONE[name] / 3 for name in HAZARD}
    model = ONE | {name: lambda t, c=c: c * np.exp(0.1 * t) for name, c in small.items()}
    frame = simulate(model, horizon=entry + 5, entry=entry)
    assert_recovered(frame, ONE | small | {"theta": 0.1}, age_factor=True, origin=0)


def test_covariates_on_everything_and_changing_at_visits():
    rng = np.random.default_rng(0)
    covariates = {"smoking": rng.random((N, 13)) < 0.4, "income": rng.normal(1, 1, N)}
    effects = {"drift_coef": {"smoking": [0.3, -0.1]}, "start_coef": {"income": [0.2, 0.1]}}
    frame = simulate(
        NOISY_TWO, covariates=covariates, coef={"smoking": 0.6, "income": -0.2}, **effects
    )
    truth = NOISY_TWO | {
        "smoking": 0.6,
        "income": -0.2,
        "drift_coef": [[0.3, -0.1]],
        "start_coef": [[0.2, 0.1]],
    }
    assert_recovered(
        frame,
        truth,
        covariates=list(covariates),
        drift_covariates="smoking",
        start_covariates="income",
    )


def test_a_running_maximum_written_into_the_coefficients():
    model = ONE | {
        name: lambda t, past, c=ONE[name]: c * np.exp(0.5 * past.max()) for name in HAZARD
    }
    model["a0"] = lambda t, past: ONE["a0"] - 0.2 * past.mean()
    truth = ONE | {"max(y1)": 0.5, "drift_coef": -0.2}
    assert_recovered(simulate(model), truth, covariates="max(y1)", drift_covariates="mean(y1)")


def test_strata():
    other = ONE | {"a1": -0.8, "b": 0.7, "mu0": 0.2, "m0": -0.5, "noise_variance": 0.1}
    x = np.random.default_rng(0).normal(size=1500)
    frames = [
        simulate(p, 1500, covariates={"x": x}, coef=0.4, random_state=i)
        .eval(f"id = id + {1500 * i}")
        .assign(sex=sex)
        for i, (sex, p) in enumerate({"f": ONE, "m": other}.items())
    ]
    truth = ONE | {f"sex=m:{name}": value for name, value in other.items()} | {"x": 0.4}
    fit = assert_recovered(pd.concat(frames), truth, strata="sex", covariates="x")
    assert fit.model_["m"].a1 == fit.params_["sex=m:a1"]


def test_causes_that_share_the_process():
    hazards = {
        "death": {name: TWO[name] for name in HAZARD},
        "transplant": {"mu0": 0.08, "mu1": [-0.05, 0.0], "mu2": [[0.1, -0.02], [-0.02, 0.08]]},
    }
    shared = without(NOISY_TWO, *HAZARD)
    x = np.random.default_rng(0).normal(size=4000)
    coef = {"death": {"x": 0.4}, "transplant": {"x": -0.5}}
    frame = simulate(shared | {"causes": hazards}, 4000, visits=1.0, covariates={"x": x}, coef=coef)
    truth = shared | {
        f"{c}:{name}": v for c in hazards for name, v in (hazards[c] | coef[c]).items()
    }
    fit = assert_recovered(frame, truth, causes=list(hazards), covariates="x")
    assert fit.coef_.shape == (2, 1)


@pytest.mark.parametrize(
    ("model", "truth", "settings"),
    [
        ({"a0": lambda t: 0.05 + 0.04 * t}, {"a0_slope": 0.04}, {"trends": {"a0": "linear"}}),
        (
            {"mu2": lambda t: 1.0 if t < 3 else 2.5},
            {"mu2@3": 2.5},
            {"trends": {"mu2": ("constant", [3])}},
        ),
        (
            {"mu0": lambda t: 0.02 * np.exp(0.15 * t), "mu2": lambda t: np.exp(0.15 * t)},
            {"theta": 0.15},
            {"age_factor": True},
        ),
        (
            {"mu0": lambda t: 0.02 + 0.01 * np.exp(0.4 * t)},
            {"gompertz_level": 0.01, "gompertz_rate": 0.4},
            {"baseline": "gompertz"},
        ),
    ],
)
def test_latent_trends(model, truth, settings):
    held = {"a1": -0.3, "b": 0.15, "mu0": 0.02, "gamma0": 0.02}
    base = held | {"a0": 0.05, "mu2": 1.0, "m0": 0.3}
    x = np.random.default_rng(0).normal(size=(4000, 1))
    y = gd.DiffusionModel(**base | model).simulate(4000, 10, covariates=x, coef=0.5).y
    held |= {"mu2@0" if "mu2@3" in truth else "mu2": 1.0}
    fit = gd.LatentDiffusionSurvival(fixed=held, **settings).fit(x, y)
    true = gd.LatentDiffusionSurvival(fixed=base | truth | {"x0": 0.5}, **settings).fit(x, y)
    assert_near(fit, true)
    expected = gd.DiffusionModel(**base | model).moments([2, 7], relative_risk=np.exp(0.5)).survival
    np.testing.assert_allclose(true.predict_survival([[1.0]], [2, 7])[0], expected, rtol=1e-9)
