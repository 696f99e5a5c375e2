"""Simulating the general model: its law against ODEs, and its bookkeeping."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import gdsurv as gd
import system_twins as twins
from system_twins import HAZARD, TWO
from twins import ALL_TERMS, without

AGEING = without(TWO, *HAZARD) | {
    "a0": lambda t: np.array([0.1 + 0.05 * t, -0.05]),
    "causes": {
        "a": {name: TWO[name] for name in HAZARD},
        "b": {"mu0": lambda t: 0.02 * np.exp(0.2 * t), "mu1": [0, 0.1], "mu2": [[0, 0], [0, 0.2]]},
    },
}


def assert_mean(values, expected):
    error = values.std(axis=0) / np.sqrt(len(values))
    assert (np.abs(values.mean(axis=0) - expected) < 4 * error).all()


def assert_gaussian(y, m, gamma):
    assert_mean(y, m)
    assert_mean((y - m)[:, :, None] * (y - m)[:, None, :], gamma)


@pytest.mark.parametrize("visits", [None, 0.2])
def test_times_causes_and_survivors_follow_the_ode(visits, each_build):
    cohort = gd.DiffusionModel(**AGEING).simulate(
        20_000, 6, visits=visits, step=3, paths=True, entry=0
    )
    for point, time in ((1, 3.0), (2, 6.0)):
        m, gamma, _, integrals = twins.advance(AGEING, 0, time, *twins.start_of(AGEING))
        gone = cohort.time <= time
        assert_mean(np.column_stack([gone & (cohort.cause == c) for c in (1, 2)]), integrals[:2])
        assert_gaussian(cohort.paths[~(gone & cohort.event), point], m, gamma)
        assert np.isnan(cohort.paths[gone & cohort.event, point]).all()
    assert_mean(cohort.time, integrals[2])


def test_times_of_death_are_uniform_in_survival():
    model = gd.DiffusionModel(**twins.random_model(np.random.default_rng(0), 5))
    time = model.simulate(20_000, 1e4).time
    assert stats.kstest(model.moments(time).survival, "uniform").pvalue > 1e-3


def test_the_state_at_death_is_weighted_by_the_hazard():
    p = TWO | {"mu0": 0.3, "mu1": [0.5, -0.2], "mu2": [[0.6, 0.2], [0.2, 0.4]]}
    cohort = gd.DiffusionModel(**p).simulate(60_000, 1.0, step=1.0, paths=True)
    mu1, mu2 = np.array(p["mu1"]), np.array(p["mu2"])

    def dying(t):
        m, gamma, total, _ = twins.advance(p, 0, t, *twins.start_of(p))
        hazard, shift = twins.rates(p, t, m, gamma)[2][0], gamma @ (mu1 + 2 * mu2 @ m)
        second = hazard * (gamma + np.outer(m, m)) + 2 * gamma @ mu2 @ gamma
        second += np.outer(m, shift) + np.outer(shift, m)
        return np.exp(-total) * np.concatenate([hazard * m + shift, second.ravel()])

    expected = integrate.fixed_quad(lambda t: np.array([dying(s) for s in t]).T, 0, 1, n=6)[0]
    y = cohort.exit_state * cohort.event[:, None]
    assert_mean(np.hstack([y, (y[:, :, None] * y[:, None, :]).reshape(-1, 4)]), expected)


@pytest.mark.parametrize("origin", [0.0, "entry"])
def test_delayed_entry(origin):
    model = gd.DiffusionModel(**AGEING)
    frame = model.simulate(20_000, 5, entry=3, origin=origin, visits=[3]).to_frame()
    start = twins.start_of(AGEING)
    m, gamma = start if origin == "entry" else twins.advance(AGEING, 0, 3, *start)[:2]
    assert_gaussian(frame[["y1", "y2"]].to_numpy(), m, gamma)
    assert_mean(frame["event"].to_numpy() == 0, np.exp(-twins.advance(AGEING, 3, 5, m, gamma)[2]))


def test_euler_steps_match_a_plain_loop(each_build):
    n, h, rng = 30_000, 0.5, np.random.default_rng(0)
    p = {name: np.array(value) for name, value in TWO.items()}
    y = rng.multivariate_normal(p["m0"], p["gamma0"], n)
    left, time = rng.exponential(size=n), np.full(n, np.inf)
    for i in range(9):
        left -= h * (p["mu0"] + y @ p["mu1"] + ((y @ p["mu2"]) * y).sum(axis=1))
        time[(left < 0) & np.isinf(time) & (i > 0)] = i * h
        y = y + h * (p["a0"] + y @ p["a1"].T) + np.sqrt(h) * rng.normal(size=(n, 2)) @ p["b"].T
    cohort = gd.DiffusionModel(**TWO).simulate(n, 4, "euler", h, visits=1.0, paths=True)
    counts = [
        np.unique(t, return_counts=True)[1]
        for t in (time, np.where(cohort.event, cohort.time, np.inf))
    ]
    assert stats.chi2_contingency(counts).pvalue > 1e-3
    assert_array_equal(
        cohort.paths[np.arange(n), np.round(cohort.time / h).astype(int)], cohort.exit_state
    )
    frame = cohort.to_frame()
    assert_array_equal(frame.groupby("id").size(), cohort.time // 1 + 1)


def test_measurements_have_their_loading_noise_and_gaps():
    loading = np.array([[1, 0], [0.5, -2], [0, 1]])
    never = np.arange(8000) % 2
    cohort = gd.DiffusionModel(**TWO).simulate(
        8000,
        2,
        visits=2.0,
        step=2,
        paths=True,
        markers=["u", "v", "w"],
        loading=loading,
        offset=[0, 3, 0],
        noise_variance=[0.1, 0.4, 0.0],
        missing=np.column_stack([np.zeros(8000), np.full(8000, 0.25), never]),
    )
    first = cohort.to_frame().query("visit_time == 0")[["u", "v", "w"]].to_numpy()
    error = first - cohort.paths[:, 0] @ loading.T - [0, 3, 0]
    assert_array_equal(np.isnan(error[:, 2]), never)
    assert_allclose(error[never == 0, 2], 0, atol=1e-15)
    assert_mean(np.isnan(error[:, 1]), 0.25)
    assert_gaussian(error[~np.isnan(error[:, 1]), :2], np.zeros(2), np.diag([0.1, 0.4]))


@pytest.mark.parametrize("scheme", ["exact", "euler"])
def test_batches_on_threads_are_the_same_people(scheme, monkeypatch):
    model, study = gd.DiffusionModel(**TWO), {"visits": 0.5, "noise_variance": 0.1}
    expected = model.simulate(500, 12, scheme, 0.25, n_threads=1, **study).to_frame()
    monkeypatch.setattr("gdsurv.models._system_simulation._VALUES_AT_ONCE", 3000)
    cohort = model.simulate(500, 12, scheme, 0.25, n_threads=2, **study)
    pd.testing.assert_frame_equal(cohort.to_frame(), expected, check_exact=True)


def test_a_seed_fixes_each_life_however_it_is_computed():
    model = gd.DiffusionModel(**TWO)
    study = {"horizon": 12, "visits": 0.5, "noise_variance": 0.1, "step": 0.7, "paths": True}
    whole = model.simulate(300, **study, n_threads=2)
    expected = whole.to_frame().query("id < 37")
    pd.testing.assert_frame_equal(
        model.simulate(37, **study, n_threads=1).to_frame(), expected, check_exact=True
    )
    # A function of the past makes the simulator go visit by visit, with a table for each person.
    by_rounds = gd.DiffusionModel(**TWO | {"mu0": lambda t, past: TWO["mu0"]}).simulate(37, **study)
    pd.testing.assert_frame_equal(by_rounds.to_frame(), expected, rtol=1e-9)
    assert_allclose(by_rounds.paths, whole.paths[:37], rtol=1e-9)


@pytest.mark.parametrize("as_function", [False, True])
def test_covariates_hold_from_each_visit(as_function):
    n = 30_000
    doses = np.tile([0.0, 1.0, -1.0], (n, 1))
    cohort = gd.DiffusionModel(**ALL_TERMS).simulate(
        n,
        2.9,
        visits=[0.5, 1, 2],
        covariates={
            "dose": (lambda t, past: np.interp(t, [0.5, 1, 2], doses[0])) if as_function else doses
        },
        coef=0.8,
        drift_coef=0.5,
    )
    frame = cohort.to_frame()
    assert_array_equal(frame["dose"], np.interp(frame["visit_time"], [0.5, 1, 2], doses[0]))
    (m, gamma), total = twins.start_of(ALL_TERMS), 0.0
    for start, stop, dose in ((0, 1, 0.0), (1, 2, 1.0), (2, 2.9, -1.0)):
        m, gamma, hazard, _ = twins.advance(
            ALL_TERMS, start, stop, m, gamma, np.exp(0.8 * dose), 0.5 * dose
        )
        total += hazard
        assert_mean(~cohort.event | (cohort.time > stop), np.exp(-total))


def test_the_past_holds_what_was_measured():
    seen = {}

    def record(t, past=None):
        summaries = (past.first(), past.last(), past.min(), past.max(), past.mean())
        seen[past.times.shape[1]] = (past, summaries)
        return 0.0

    cohort = gd.DiffusionModel(**ALL_TERMS | {"a0": record}).simulate(
        50, 3.5, visits=1.0, missing=0.4
    )
    past, summaries = seen[4]
    rows = cohort.to_frame().query("id in @past.person")
    assert_array_equal(past.values.ravel(), rows["y1"])
    assert_array_equal(past.times.ravel(), rows["visit_time"])
    expected = rows.groupby("id")["y1"].agg(["first", "last", "min", "max", "mean"]).fillna(0)
    assert_allclose(np.transpose(summaries), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"loading": [[1, 0, 0]]}, "loading must have shape"),
        ({"markers": ["a", "b", "c"]}, "more markers"),
        ({"markers": ["time", "b"]}, "its own column 'time'"),
        ({"noise_variance": [1, 2, 3]}, r"noise_variance must have shape \(2,\)"),
        ({"noise_variance": lambda t: 1 - t}, "noise_variance cannot be negative"),
        ({"offset": lambda t, past: np.zeros(7)}, r"offset returned shape \(7,\) for 20 people"),
        ({"missing": 1.5}, "missing must hold probabilities"),
        ({"covariates": {"x": np.ones((20, 2))}, "coef": 0.1}, "'x' has values for 2 visits"),
        ({"covariates": {"x": np.ones((20, 2))}, "coef": 0.1, "visits": None}, "Give visits"),
        (
            {"covariates": {"x": np.ones(20)}, "drift_coef": {"x": 1}},
            r"drift_coef\['x'\] must have",
        ),
        ({"covariates": {"x": 1, "z": 1}, "coef": {"x": 1}}, "leave out 'z'"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        gd.DiffusionModel(**TWO).simulate(20, **{"horizon": 5, "visits": 1.0} | arguments)
