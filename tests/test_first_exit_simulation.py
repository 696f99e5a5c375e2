import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gdsurv as gd

MODEL = gd.FirstExitModel(13.35, 0.02, 5)


@pytest.mark.parametrize(
    "model",
    [
        MODEL,
        gd.FirstExitModel(1, 0.02, 2),
        gd.FirstExitModel(12, 0.025, 4, sigma=lambda t: 0.4 + t / 60),
        gd.FirstExitModel(
            health=lambda t: 6 + 2 * np.sin(t / 4) - t**2 / 500,
            slope=lambda t: np.cos(t / 4) / 2 - t / 250,
        ),
    ],
)
def test_corrected_simulation_matches_the_exact_density(model, each_build):
    cohort = model.simulate(100_000, horizon=600)
    assert cohort.event.all()
    assert stats.kstest(cohort.time, lambda t: 1 - model.survival(t)).pvalue > 1e-3


def test_the_bridge_is_exact_for_straight_health_at_any_step(each_build):
    cohort = gd.FirstExitModel(10, 0.125, 1).simulate(200_000, horizon=3000, step=70)
    assert stats.kstest(cohort.time, stats.invgauss(0.8, scale=100).cdf).pvalue > 1e-3


def test_the_plain_check_is_late():
    plain, corrected = (MODEL.simulate(200_000, bridge=bridge).time for bridge in (False, True))
    assert_allclose(plain, np.round(plain, 1), atol=1e-10)
    assert (plain >= corrected).all()
    assert corrected.mean() == pytest.approx(79.11, abs=0.15)
    assert (plain - corrected).mean() == pytest.approx(0.4, abs=0.05)


def test_the_plain_check_matches_numpy():
    times = np.arange(1, 151.0)
    health = MODEL.health(times) + np.random.default_rng(1).normal(size=(50_000, 150)).cumsum(
        axis=1
    )
    expected = times[np.argmax(health <= 0, axis=1)]
    assert stats.ks_2samp(MODEL.simulate(50_000, step=1, bridge=False).time, expected).pvalue > 1e-3


@pytest.mark.parametrize("bridge", [True, False])
def test_threads_size_and_paths_change_nobody(bridge, builds):
    first = MODEL.simulate(5003, bridge=bridge, n_threads=1).time
    assert_array_equal(MODEL.simulate(5003, bridge=bridge, n_threads=3).time, first)
    assert_array_equal(MODEL.simulate(1027, bridge=bridge, paths=True).time, first[:1027])
    assert (MODEL.simulate(5003, bridge=bridge, random_state=1).time != first).mean() > 0.9
    for _ in builds:
        assert_allclose(MODEL.simulate(5003, bridge=bridge).time, first, rtol=1e-8)


@pytest.mark.parametrize("bridge", [True, False])
def test_paths(bridge, each_build):
    cohort = MODEL.simulate(2001, horizon=85.25, step=0.5, bridge=bridge, paths=True)
    times, paths = cohort.path_times, cohort.paths
    assert_array_equal(times, np.append(np.arange(171) / 2, 85.25))
    assert_array_equal(np.isnan(paths), times > cohort.time[:, None])
    assert (paths[times < cohort.time[:, None]] > 0).all()
    assert_array_equal(cohort.exit_state <= 0, cohort.event)
    assert (cohort.time[~cohort.event] == 85.25).all()
    shocks = np.diff(paths[:, :21] - MODEL.health(times[:21])) / np.sqrt(0.5)
    assert stats.kstest(shocks[np.isfinite(shocks)], "norm").pvalue > 1e-3


def test_censoring():
    limits = np.linspace(0, 120, 3000)
    whole, cut = MODEL.simulate(3000), MODEL.simulate(3000, horizon=100, censoring=limits)
    assert_allclose(cut.time, np.minimum(whole.time, np.minimum(limits, 100)), rtol=1e-12)
    assert_array_equal(cut.event, whole.time <= np.minimum(limits, 100))
    assert list(cut.to_frame()) == ["id", "time", "event"]
    assert not MODEL.simulate(3, horizon=0, paths=True).event.any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 10**12}, "limit of .* GB.*chunks"),
        ({"n": 10**8, "paths": True}, "The paths would need.*chunks"),
        ({"n": 5, "step": 1e-12}, "limit of 2,000,000 steps"),
        ({"n": 5, "step": 0}, "step must be positive"),
        ({"n": 0}, "positive whole number"),
        ({"n": 5, "horizon": -1}, "horizon"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(ValueError, match=message):
        MODEL.simulate(**arguments)
