import math
import pickle
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg, stats

import gdsurv as gd
from monitored_twins import (
    IMMORTAL,
    ONE,
    SEVERAL,
    arrays,
    as_one_process,
    discrete_kalman,
    particles,
)

both = pytest.mark.parametrize("model", [ONE, SEVERAL], ids=["one", "several"])
FIELDS = ("mean", "variance", "hazard")
REMEMBERING = replace(
    ONE,
    a0=lambda t, past: 0.1 * np.sin(t) - 0.2 * past.max() + 0.1 * past.mean(),
    mu0=lambda t, past: 0.05 + 0.1 * (past.last() - past.min() + past.first()) ** 2,
)


def one_path(model, horizon, step):
    cohort = replace(model, **IMMORTAL).simulate(1, horizon, step)
    return cohort.sample_times, cohort.signals[0]


def with_gaps(signals, share=0.2):
    """Blank some values, but none of the first or last."""
    is_there = ~np.isnan(signals)
    lost = np.random.default_rng(0).random(signals.shape) < share
    lost[:, 0], lost[:, -1] = False, False
    lost[:, :-1] &= is_there[:, 1:]
    return np.where(lost, np.nan, signals)


@both
def test_the_log_likelihood_is_the_sum_of_the_increments_densities(model, builds):
    model = replace(model, **IMMORTAL)
    c, (times, X) = arrays(model), one_path(model, 20, 2.0)
    for _ in builds:
        states, expected = model.filter(X, times=times, scheme="euler"), 0.0
        for change, m, gamma in zip(np.diff(X, axis=0), states.mean, states.variance, strict=False):
            spread = c.B @ c.B.T * 2 + c.A1 @ np.atleast_2d(gamma) @ c.A1.T * 4
            expected += stats.multivariate_normal.logpdf(
                change, (c.A0 + c.A1 @ np.ravel(m)) * 2, spread
            )
        assert states.log_likelihood == pytest.approx(expected, abs=1e-11)


@both
def test_the_exact_scheme_is_the_discrete_kalman_filter(model, builds):
    model = replace(model, **IMMORTAL)
    times, X = one_path(model, 12, 0.1)
    kept = np.r_[:30, 33, 40, 41, 90:121]
    times, X = times[kept], with_gaps(X[None, kept])[0]
    mean, variance, total = discrete_kalman(model, times, X)
    for _ in builds:
        states = model.filter(X, times=times)
        assert_allclose(states.mean, mean, atol=1e-10)
        assert_allclose(states.variance, variance, atol=1e-10)
        assert states.log_likelihood == pytest.approx(total, abs=1e-9)


@both
def test_the_euler_scheme_converges_to_it_at_first_order(model):
    model = replace(model, **IMMORTAL)
    times, X = one_path(model, 4, 0.02)
    errors = []
    for every in (4, 2, 1):
        mean, variance, _ = discrete_kalman(model, times[::every], X[::every])
        states = model.filter(X[::every], times=times[::every], scheme="euler")
        errors.append([np.std(states.mean - mean), np.abs(states.variance - variance).max()])
    assert_allclose(np.divide(errors[:-1], errors[1:]), 2, rtol=0.25)
    assert max(errors[-1]) < 0.015


@both
@pytest.mark.parametrize("changes", [IMMORTAL, {}], ids=["kalman-bucy", "mortal"])
def test_a_smooth_signal_gives_the_differential_equations(model, changes):
    model = replace(model, **changes)
    c = arrays(model)
    pace, noise = np.arange(1, c.p + 1), c.B @ c.B.T

    def rates(t, state):
        m, gamma = state[: c.k], state[c.k :].reshape(c.k, c.k)
        K = (c.b2 @ c.B.T + gamma @ c.A1.T) @ np.linalg.inv(noise)
        dm = c.a0 + c.a1 @ m - gamma @ (c.mu1 + 2 * c.mu2 @ m)
        dm += K @ (pace * np.cos(pace * t) - c.A0 - c.A1 @ m)
        dgamma = c.a1 @ gamma + gamma @ c.a1.T + c.b1 @ c.b1.T + c.b2 @ c.b2.T
        return np.append(dm, dgamma - 2 * gamma @ c.mu2 @ gamma - K @ noise @ K.T)

    times = np.linspace(0, 3, 30_001)
    start, some = np.append(c.m0, c.gamma0), slice(None, None, 3000)
    expected = integrate.solve_ivp(
        rates, (0, 3), start, t_eval=times[some], rtol=1e-9, atol=1e-10
    ).y
    states = model.filter(np.sin(times[:, None] * pace), times=times)
    assert_allclose(states.mean[some].reshape(11, -1), expected[: c.k].T, atol=2e-4)
    assert_allclose(states.variance[some].reshape(11, -1), expected[c.k :].T, atol=2e-4)


@both
def test_the_variance_settles_at_the_algebraic_riccati_solution(model):
    c, times = arrays(model), np.arange(0, 30, 0.001)
    noise = c.b1 @ c.b1.T + c.b2 @ c.b2.T
    expected = linalg.solve_continuous_are(c.a1.T, c.A1.T, noise, c.B @ c.B.T, s=c.b2 @ c.B.T)
    states = replace(model, **IMMORTAL).filter(np.zeros((30_000, c.p)), times=times)
    assert_allclose(states.variance[-1], expected.squeeze(), atol=1e-6)


@both
def test_mortality_matches_weighted_particles(model):
    model = replace(model, mu0=2.0, mu1=20 * model.mu1, mu2=5 * model.mu2, m0=model.m0 + 0.5)
    times, X = one_path(model, 0.6, 0.01)
    expected, states = particles(model, 0.01, X, 60_000), model.filter(X, times=times)
    assert expected.n_effective > 5000
    # Four standard errors, and the particles' own error of the order of the step.
    assert_allclose(states.mean[-1], expected.mean.squeeze(), atol=0.025)
    assert_allclose(states.variance[-1], expected.variance, atol=0.015)
    assert states.hazard[-1] == pytest.approx(expected.hazard, rel=0.02)
    assert states.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.05)
    ignorant = replace(model, **IMMORTAL).filter(X, times=times)
    assert np.abs(ignorant.mean[-1] - expected.mean).max() > 0.05


@both
def test_outcomes_and_gaps_match_the_joint_model_with_exact_measurements(model, builds):
    cohort, c = model.simulate(23, 6, 0.4, entry=np.linspace(0, 2, 23)), arrays(model)
    frame = replace(cohort, signals=with_gaps(cohort.signals)).to_frame()
    frame = frame[(frame["visit_time"] < 4) | (frame["id"] % 2 == 0)]
    y, names, whole = cohort.y[frame["id"]], list(frame)[2 : 2 + c.p], as_one_process(model)
    # A first sample has no density of its own: here it is standard normal, at 0.
    whole = replace(whole, gamma0=whole.gamma0 + np.diag(np.arange(c.k + c.p) >= c.k))
    expected = whole.filter(
        frame, y, markers=names, loading=np.eye(c.p, c.k + c.p, c.k), origin="entry"
    )
    for _ in builds:
        states = model.filter(frame, y)
        assert_allclose(states.mean, expected.mean[:, : c.k].squeeze(), atol=1e-9)
        first = 23 * c.p * stats.norm.logpdf(0)
        assert states.log_likelihood + first == pytest.approx(expected.log_likelihood, abs=1e-8)


@pytest.mark.parametrize("scheme", ["euler", "exact"])
@pytest.mark.parametrize("b2", [-0.5, 0.0, 0.5])
@pytest.mark.parametrize(("B", "step"), [(1e-6, 0.1), (0.01, 1.0), (0.4, 50.0)])
def test_sharp_signals_and_coarse_steps_are_stable(scheme, b2, B, step):
    model = replace(ONE, **IMMORTAL, B=B, b2=b2, gamma0=100.0)
    cohort = model.simulate(20, 200 * step, step, paths=True)
    states = model.filter(cohort.signals, times=cohort.sample_times, scheme=scheme)
    stationary, error = 0.36 + b2**2, np.mean((states.mean - cohort.paths)[:, 10:] ** 2)
    assert (states.variance > 0).all()
    assert states.variance[:, 10:].max() <= 1.0001 * stationary
    assert error < 1.1 * stationary
    if scheme == "exact":
        assert error == pytest.approx(states.variance[0, -1], rel=0.1)


@pytest.mark.parametrize("model", [ONE, SEVERAL, REMEMBERING], ids=["one", "several", "past"])
def test_tables_and_arrays_agree(model):
    cohort = model.simulate(21, 6, 0.25)
    y = gd.outcome(cohort.event, cohort.time + 1.5, entry=np.arange(21) % 2)
    X, times, frame = with_gaps(cohort.signals), cohort.sample_times + 1, cohort.to_frame()
    is_row = ~np.isnan(np.atleast_3d(cohort.signals)[:, :, 0])
    frame[list(frame)[2:-2]] = X[is_row].reshape(len(frame), -1)
    by_array = model.filter(X, y, times=times)
    order = np.random.default_rng(0).permutation(len(frame))
    table = frame.assign(who="p" + frame["id"].astype(str), t=frame["visit_time"] + 1).iloc[order]
    by_table = model.filter(table, y[table["id"]], subject="who", time="t")
    for name in FIELDS:
        assert_allclose(getattr(by_table, name), getattr(by_array, name)[is_row][order], atol=1e-9)
        assert np.isnan(getattr(by_array, name)[~is_row]).all()
    each = by_table.subject_log_likelihood[[f"p{i}" for i in range(21)]]
    assert_allclose(each, by_array.subject_log_likelihood, atol=1e-8)
    alone = model.filter(X[4], y[4:5], times=times)
    assert_allclose(alone.mean, by_array.mean[4], atol=1e-9)


@both
def test_units_do_not_matter(model):
    cohort, c = model.simulate(5, 6, 0.25), arrays(model)
    T, y, x, shift = 3e7, 1e6, 1e-5, 1e4
    other = gd.MonitoredDiffusionModel(
        **{"a0": c.a0 * y / T, "a1": c.a1 / T, "b1": c.b1 * y / T**0.5, "b2": c.b2 * y / T**0.5},
        **{"A0": c.A0 * x / T, "A1": c.A1 * x / y / T, "B": c.B * x / T**0.5},
        **{"mu0": c.mu0 / T, "mu1": c.mu1 / y / T, "mu2": c.mu2 / y**2 / T},
        **{"m0": c.m0 * y, "gamma0": c.gamma0 * y**2},
    )
    states = model.filter(cohort.signals, times=cohort.sample_times)
    moved = other.filter((cohort.signals + shift) * x, times=cohort.sample_times * T + 1.7e9)
    assert_allclose(moved.mean / y, states.mean, atol=1e-9)
    assert_allclose(moved.hazard * T, states.hazard, atol=1e-9)


def test_eulers_scheme_holds_functions_at_the_middle_of_each_step():
    times, X = one_path(ONE, 3, 0.25)
    states = REMEMBERING.filter(X, times=times, scheme="euler")
    m, gamma, total = ONE.m0, ONE.gamma0, 0.0
    for i in range(1, len(times)):
        seen = X[:i]
        a0 = 0.1 * np.sin(times[i] - 0.125) - 0.2 * seen.max() + 0.1 * seen.mean()
        mu0 = 0.05 + 0.1 * (seen[-1] - seen.min() + seen[0]) ** 2
        frozen = replace(ONE, a0=a0, mu0=mu0, m0=m, gamma0=gamma)
        one = frozen.filter(X[i - 1 : i + 1], times=[0, 0.25], scheme="euler")
        m, gamma, total = one.mean[1], one.variance[1], total + one.log_likelihood
        assert (states.mean[i], states.variance[i]) == pytest.approx((m, gamma), abs=1e-9)
    assert states.log_likelihood == pytest.approx(total, abs=1e-8)
    mu0 = 0.05 + 0.1 * (X[-1] - X.min() + X[0]) ** 2
    assert states.hazard[-1] == pytest.approx(mu0 + 0.05 * m + 0.1 * (m * m + gamma))


@pytest.mark.parametrize("uses_past", [False, True])
def test_functions_of_time_are_followed_across_gaps(uses_past):
    changes = {"mu0": lambda t: 0.05 * np.exp(0.09 * t), "a0": lambda t: np.sin(t / 5) + (t > 17)}
    times, X = np.array([0, 0.5, 24, 25]), np.array([0, 0.4, 20, 21])
    end = gd.outcome([1], [40])
    rows = {"id": [0] * 3, "visit_time": times[1:], "x": X[1:]}
    whole = replace(as_one_process(ONE), mu0=changes["mu0"], a0=lambda t: [changes["a0"](t), 0])
    expected = whole.filter(rows, end[[0] * 3], markers="x", loading=[[0, 1]], entry=0.0)
    if uses_past:
        changes = {name: lambda t, past, f=f: f(t) for name, f in changes.items()}
    model = replace(ONE, **changes)
    states = model.filter(X, end, times=times)
    assert_allclose(states.mean[1:], expected.mean[:, 0], atol=2e-3)
    assert states.log_likelihood == pytest.approx(expected.log_likelihood, abs=5e-3)
    stream = model.stream()
    means = [stream.update(time, x).mean for time, x in zip(times, X, strict=True)]
    assert_allclose(means, states.mean, rtol=1e-7)


@both
def test_states_as_a_table(model):
    cohort = model.simulate(3, 1, 0.5)
    states = model.filter(cohort.to_frame())
    frame, k = states.to_frame(), np.size(model.m0)
    assert_array_equal(frame[f"Y{k}"], states.mean.reshape(-1, k)[:, -1])
    assert_allclose(frame[f"Y{k}_sd"] ** 2, states.variance.reshape(-1, k * k)[:, -1])
    padded = model.filter(cohort.signals, times=cohort.sample_times).to_frame()
    assert_allclose(padded.dropna(), frame)


def test_an_unwatched_life_has_the_diffusion_models_density():
    mu0 = {"constant": 0.05, "rising": lambda t: 0.01 * np.exp(0.2 * t)}
    for (name, own), tolerance in zip(mu0.items(), (1e-11, 1e-4), strict=True):
        curve = replace(as_one_process(ONE), mu0=own).moments([12.0])
        states = replace(ONE, mu0=own).filter([7.0], gd.outcome([1], [12.0], [0.0]), times=[3.0])
        expected = np.log(curve.hazard * curve.survival).item()
        assert states.log_likelihood == pytest.approx(expected, abs=tolerance), name


def test_functions_are_called_for_everyone_at_once():
    calls = []

    def a0(t, past):
        calls.append(len(past))
        assert (past.times[:, -1] < t).all()
        assert_array_equal(past.values, cohort.signals[past.person, : past.times.shape[1]])
        return 0.1

    cohort = ONE.simulate(200, 5, 0.5)
    states = replace(ONE, a0=a0).filter(cohort.to_frame(), cohort.y)
    assert len(calls) == 10
    assert states.log_likelihood == pytest.approx(
        ONE.filter(cohort.to_frame(), cohort.y).log_likelihood
    )


@pytest.mark.parametrize("model", [ONE, SEVERAL, REMEMBERING], ids=["one", "several", "past"])
def test_a_stream_gives_what_the_batch_does(model):
    cohort = replace(model, **IMMORTAL).simulate(5, 6, 0.25)
    X, times = with_gaps(cohort.signals), cohort.sample_times + 1
    batch, stream = model.filter(X, times=times, entry=0.5), model.stream(5, entry=0.5)
    means = [stream.update(times[i], X[:, i]).mean[:, None] for i in range(2)]
    means.append(stream.update(np.full(5, times[2]), X[:, 2]).mean[:, None])
    means.append(stream.update(times[3:10], X[:, 3:10]).mean)
    assert_allclose(np.concatenate(means, axis=1), batch.mean[:, :10], atol=1e-9)
    stream.update(times[10:15], X[[3, 1], 10:15], subjects=[3, 1])
    with pytest.raises(ValueError, match=r"no later than the last sample, for subjects 1, 3"):
        stream.update(times[10:], X[:, 10:])
    with pytest.raises(ValueError, match="sample is infinite"):
        stream.update([20, 21], np.full_like(X[:, :2], np.inf))
    rows = np.where(np.isin(np.arange(5), [1, 3])[:, None], 15, 10) + np.arange(15)
    later = np.append(times, np.full(5, np.nan))[rows]
    padded = np.concatenate([X, np.full_like(X[:, :5], np.nan)], axis=1)
    stream.update(later, padded[np.arange(5)[:, None], rows])
    for name in FIELDS:
        assert_allclose(getattr(stream, name), getattr(batch, name)[:, -1], atol=1e-9)
    assert_allclose(stream.log_likelihood, batch.subject_log_likelihood, atol=1e-8)
    assert_array_equal(stream.time, 7)


def test_a_single_stream_pickles_and_does_not_grow():
    (times, X), stream = one_path(ONE, 50, 0.1), ONE.stream()
    assert stream.update(times[0], X[0]).mean == ONE.m0
    size = len(pickle.dumps(stream))
    stream.update(times[1:-1], X[1:-1])
    assert len(pickle.dumps(stream)) == size
    stream = pickle.loads(pickle.dumps(stream))
    stream.update(times[-1], X[-1])
    batch = ONE.filter(X, times=times)
    assert isinstance(stream.mean, float)
    assert (stream.mean, stream.log_likelihood) == pytest.approx(
        (batch.mean[-1], batch.log_likelihood)
    )


@both
def test_threads_change_no_bit(model, each_build):
    cohort = model.simulate(1001, 6, 0.1)
    one, three = (
        model.filter(cohort.signals, cohort.y, times=cohort.sample_times, n_threads=n)
        for n in (1, 3)
    )
    for name in (*FIELDS, "subject_log_likelihood"):
        assert_array_equal(getattr(one, name), getattr(three, name))


@pytest.mark.parametrize("B", [0.4, 1e-5])
def test_a_long_path_alone_is_as_among_others_and_as_at_uneven_times(B, builds):
    """Even steps take a short cut, and a lone path a shorter one."""
    model = replace(ONE, B=B)
    times, X = one_path(model, 500, 0.25)
    uneven = model.filter(X, times=times + 1e-12 * (np.arange(len(X)) % 2))
    for _ in builds:
        alone, pair = model.filter(X, times=times), model.filter([X, -X], times=times)
        for name in FIELDS:
            assert_allclose(getattr(alone, name), getattr(uneven, name), atol=1e-9)
            assert_allclose(getattr(alone, name), getattr(pair, name)[0], atol=1e-12)
        assert alone.log_likelihood == pytest.approx(uneven.log_likelihood, abs=1e-7)
        assert alone.log_likelihood == pytest.approx(pair.subject_log_likelihood[0], abs=1e-9)


def test_nullable_and_masked_arrays_are_read():
    cohort = ONE.simulate(5, 6, 0.5)
    X, times = with_gaps(cohort.signals), cohort.sample_times
    masked = np.ma.array(np.nan_to_num(X), mask=np.isnan(X), dtype=object)
    for same in (pd.DataFrame(X).astype("Float64"), masked):
        assert_array_equal(ONE.filter(same, times=times).mean, ONE.filter(X, times=times).mean)


def test_models_are_values():
    same = replace(ONE, a1=[[-0.5]], m0=np.array([0.3]))
    assert (same, hash(same), same.a1) == (ONE, hash(ONE), -0.5)
    assert replace(ONE, b2=0) != ONE
    assert pickle.loads(pickle.dumps(SEVERAL)) == SEVERAL
    assert gd.MonitoredDiffusionModel(A1=[1, 0], B=1).a1.shape == (2, 2)
    assert gd.MonitoredDiffusionModel(A1=[1, 2], B=np.eye(2)).a1 == 0.0
    with pytest.raises(FrozenInstanceError):
        ONE.B = 2
    with pytest.raises(ValueError, match="read-only"):
        SEVERAL.B[0, 0] = 2


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        (ONE, {"B": 0}, "B is singular"),
        (SEVERAL, {"B": [[1e6, 2e6], [1, 2]]}, "B is singular"),
        (ONE, {"mu1": 1}, "negative for some Y"),
        (ONE, {"gamma0": -1}, "gamma0 cannot be negative"),
        (ONE, {"m0": np.sin}, "cannot be a function"),
        (SEVERAL, {"A1": np.eye(3)}, r"A1 must have shape \(2, 3\)"),
        (ONE, {"A0": np.nan}, "A0 must be one finite number"),
        (ONE, {"B": lambda t: float(t < 1)}, "B is singular at time 1.25"),
        (ONE, {"mu0": lambda t: 0.6 - t}, "negative at time 0.60"),
        (ONE, {"A0": lambda t: np.nan if t > 1 else 0}, "A0 is not finite at time 1.25"),
        (
            ONE,
            {"b1": lambda t, past: np.where((past.person == 2) & (t > 0.5), np.nan, 1)},
            "b1 is not finite at time 0.75 for subject 2",
        ),
        (
            ONE,
            {"mu2": lambda t, past: np.where((past.person == 1) & (t > 0.6), -1, 0.1)},
            "negative at time 0.60.* for subject 1: mu2 cannot be negative",
        ),
        (ONE, {"a0": lambda t, past: math.sin(t)}, "a0 failed .* np.exp for math.exp"),
        (ONE, {"a0": lambda t, x: x[-1]}, r"a0 failed .* past.last\(\)"),
        (ONE, {"a1": lambda t: -np.eye(2)}, "k = 1 hidden variables .* Give m0 k values"),
        (ONE, {"a1": 500, "A1": 0}, "overflow"),
        (ONE, {"a1": -1e15}, "too fast"),
    ],
)
def test_impossible_models_are_refused(model, changes, message):
    changes = {"mu1": 0, "mu2": 0} | changes
    with pytest.raises(ValueError, match=message):
        replace(model, **changes).filter(np.zeros((3, 5)), times=np.arange(5) / 2)
    with pytest.raises(ValueError, match=message):
        replace(model, **changes).simulate(3, 2, 0.5, random_state=1)


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        ([0, 1, 2], {"times": [0, 2, 1]}, "not increasing for subject 0"),
        ([[0, 1], [0, 1]], {"times": [[0, 1], [0, np.nan]]}, "missing.* for subject 1"),
        ([0, 1, 2], {"times": [0, 1]}, r"X has shape \(3,\) and times \(2,\)"),
        ([[0, 1], [0]], {"times": [0, 1]}, "Pad paths"),
        ([], {"times": []}, "X has shape"),
        ([0, np.inf, 2], {"times": [0, 1, 2]}, "sample is infinite"),
        ([0, 1, 2], {}, "Give its times"),
        ([0, 1], {"times": [0, 1], "y": gd.outcome([1], [0.5])}, "after the exit"),
        ([0, 1], {"times": [0, 1], "y": gd.outcome([1, 1], [2, 2])}, "one for each path"),
        ([0, 1], {"times": [0, 1], "entry": 0.5}, "before the entry"),
        ([0, 1], {"times": [0, 1], "scheme": "fast"}, "scheme must be"),
        ({"id": [7, 7], "visit_time": [1, 1], "x1": [0, 1]}, {}, "two values.* subject 7"),
        ({"id": [7], "visit_time": [1], "z": [0]}, {}, "signals must name"),
        ({"id": [7], "visit_time": [1], "x1": [0], "x2": [0]}, {}, "has 1 signals"),
        (
            {"id": [2, 2, 1], "visit_time": [0, 1, 0], "x1": [0, 1, 0]},
            {"y": gd.outcome([1, 1], [2, 3])},
            "one outcome per row",
        ),
    ],
)
def test_bad_data_is_refused(X, options, message):
    with pytest.raises(ValueError, match=message):
        ONE.filter(X, **options)


def test_rows_at_one_time_are_one_sample():
    frame = SEVERAL.simulate(3, 2, 0.5).to_frame()
    whole = SEVERAL.filter(frame)
    split = SEVERAL.filter(pd.concat([frame.assign(x1=np.nan), frame.assign(x2=np.nan)]))
    assert_allclose(split.mean, np.tile(whole.mean, (2, 1)), atol=1e-12)
    with pytest.warns(UserWarning, match="exact duplicates"):
        twice = SEVERAL.filter(pd.concat([frame, frame]))
    assert twice.log_likelihood == pytest.approx(whole.log_likelihood)
