import time
import timeit

import numba
import numpy as np
import pytest

import gdsurv as gd

VALUES = {"a0": 0.1, "a1": -0.5, "b1": 0.6, "b2": 0.3, "A0": 0.0, "A1": 1.0, "B": 0.4}
VALUES |= {"mu0": 0.05, "mu1": 0.05, "mu2": 0.1, "m0": 0.3, "gamma0": 0.5}
MODEL = gd.MonitoredDiffusionModel(**VALUES)
N, SAMPLES, STEP = 1000, 2000, 0.01


@numba.njit
def filter_numba(times, X, a0, a1, b1, b2, A0, A1, B, mu0, mu1, mu2, m0, gamma0):
    """The same outputs by the plainest stable step, which is Euler's scheme to first order."""
    mean, variance, hazard = np.empty_like(X), np.empty_like(X), np.empty_like(X)
    total = 0.0
    for i in range(len(X)):
        m, gamma = m0, gamma0
        for j in range(len(times)):
            if j:
                h = times[j] - times[j - 1]
                miss = X[i, j] - X[i, j - 1] - (A0 + A1 * m) * h
                spread = B * B * h + A1 * A1 * gamma * h * h
                total -= 0.5 * (np.log(2 * np.pi * spread) + miss * miss / spread)
                total -= hazard[i, j - 1] * h
                growth = 1 + (a1 - mu2 * gamma) * h
                gain = (b2 * B + growth * gamma * A1) * h / spread
                m += (a0 + a1 * m - gamma * (mu1 + 2 * mu2 * m)) * h + gain * miss
                gamma = growth * growth * gamma + (b1 * b1 + b2 * b2) * h - gain * gain * spread
            mean[i, j], variance[i, j] = m, gamma
            hazard[i, j] = mu0 + mu1 * m + mu2 * (m * m + gamma)
    return mean, variance, hazard, total


def nanoseconds_a_sample(route, rounds):
    seconds = timeit.repeat(route, timer=time.process_time, repeat=rounds, number=1)
    return 1e9 * np.median(seconds) / (N * SAMPLES)


@pytest.fixture(scope="module")
def signals():
    immortal = gd.MonitoredDiffusionModel(**VALUES | {"mu0": 0, "mu1": 0, "mu2": 0})
    return lambda n, samples: immortal.simulate(n, (samples - 1) * STEP, STEP, n_threads=1)


@pytest.mark.parametrize("n", [N, 1], ids=["many paths", "one path"])
def test_arrays(speedup, report, signals, n):
    cohort = signals(n, N * SAMPLES // n)
    X, times = cohort.signals, cohort.sample_times

    def ours():
        return MODEL.filter(X, times=times, n_threads=1)

    def theirs():
        return filter_numba(times, X, *VALUES.values())

    # The default scheme is timed, though it is exact and so differs from theirs by the step.
    euler = MODEL.filter(X, times=times, scheme="euler")
    assert np.abs(euler.mean - theirs()[0]).max() < 0.01
    assert euler.log_likelihood == pytest.approx(theirs()[3], rel=1e-4)
    assert np.abs(ours().mean - euler.mean).max() < 2 * STEP
    speedup(f"monitored filter of {n:,} x {len(times):,} samples, against Numba", ours, theirs, 15)
    nanoseconds = nanoseconds_a_sample(ours, 15)
    report(f"    {nanoseconds:.1f} ns a sample")
    assert nanoseconds < 10


def test_other_routes(report, signals):
    cohort = signals(N, SAMPLES)
    X, frame = cohort.signals, cohort.to_frame()
    uneven = np.random.default_rng(0).uniform(STEP / 2, 3 * STEP / 2, X.shape).cumsum(axis=1)
    routes = {
        "filter of a long table": lambda: MODEL.filter(frame, n_threads=1),
        "filter at uneven times": lambda: MODEL.filter(X, times=uneven, n_threads=1),
        "simulation": lambda: signals(N, SAMPLES),
    }
    for name, route in routes.items():
        report(f"monitored {name}: {nanoseconds_a_sample(route, 5):.0f} ns a sample")
    by_array = MODEL.filter(X, times=cohort.sample_times)
    assert MODEL.filter(frame).log_likelihood == pytest.approx(by_array.log_likelihood)
