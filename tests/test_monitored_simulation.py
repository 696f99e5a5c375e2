from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gdsurv as gd
from monitored_twins import IMMORTAL, ONE, SEVERAL, as_one_process

both = pytest.mark.parametrize("model", [ONE, SEVERAL], ids=["one", "several"])


def test_moments_match_the_closed_form(each_build):
    n, t = 100_000, 3.0
    model = gd.MonitoredDiffusionModel(a1=-1, b1=0.6, b2=0.8, A0=0.5, A1=2, B=0.5, m0=1)
    cohort = model.simulate(n, t, 1.5, paths=True, x0=10)
    once, twice = 1 - np.exp(-t), (1 - np.exp(-2 * t)) / 2
    both_ = 2 * (once - twice) + 0.4 * once
    of_x = 4 * (t - 2 * once + twice) + 0.25 * t + 1.6 * (t - once)
    ends = np.array([cohort.paths[:, -1], cohort.signals[:, -1]])
    error = ends.mean(axis=1) - [np.exp(-t), 10 + 0.5 * t + 2 * once]
    assert (np.abs(error) < 4 * np.sqrt(np.array([twice, of_x]) / n)).all()
    assert_allclose(np.cov(ends), [[twice, both_], [both_, of_x]], rtol=0.02)
    assert not cohort.event.any()


@pytest.mark.parametrize(
    ("model", "step"),
    [(ONE, 2.0), (SEVERAL, 0.7), (replace(ONE, **IMMORTAL | {"mu2": 0.2}), 0.1)],
    ids=["one", "several", "fine"],
)
def test_deaths_and_survivors_match_the_diffusion_model(model, step):
    n = 40_000
    cohort, times = model.simulate(n, 4.9, step, paths=True), np.linspace(0.05, 4.9, 40)
    curve = as_one_process(model).moments(times)
    alive = ((cohort.time[:, None] > times) | ~cohort.event[:, None]).mean(axis=0)
    assert np.abs(alive - curve.survival).max() < 1.63 / np.sqrt(n)
    assert len(np.unique(cohort.time[cohort.event])) == cohort.event.sum()

    last = as_one_process(model).moments(cohort.sample_times[-1:])
    ends = np.column_stack([cohort.paths[:, -1], cohort.signals[:, -1]])
    ends = ends[cohort.time >= cohort.sample_times[-1]]
    spread = np.sqrt(np.diag(last.variance[0]))
    assert_allclose((ends.mean(axis=0) - last.mean[0]) / spread, 0, atol=4 / np.sqrt(len(ends)))
    error = (np.cov(ends.T) - last.variance[0]) / np.outer(spread, spread)
    assert_allclose(error, 0, atol=6 / np.sqrt(len(ends)))


def test_functions_of_time_match_the_diffusion_model():
    changes, n = {"mu0": lambda t: 0.02 * np.exp(0.5 * t), "a0": np.cos}, 5000
    cohort = replace(ONE, **changes).simulate(n, 6, 3.5, entry=1.0)
    with_past = {name: lambda t, past, f=f: f(t) for name, f in changes.items()}
    assert_allclose(
        replace(ONE, **with_past).simulate(50, 6, 3.5, entry=1.0).time, cohort.time[:50]
    )
    twin = gd.DiffusionModel(a1=-0.5, b=0.45**0.5, mu1=0.05, mu2=0.1, m0=0.3, gamma0=0.5, **changes)
    times = np.linspace(1.1, 5.9, 20)
    alive = (cohort.time[:, None] > times).mean(axis=0)
    assert np.abs(alive - twin.moments(times, origin=1.0).survival).max() < 1.63 / n**0.5


def test_a_life_does_not_depend_on_how_its_neighbours_steps_are_cut(each_build):
    model = replace(ONE, a0=lambda t, past: np.sin(t * past.person))
    entry = np.linspace(0, 2, 20)
    every = model.simulate(20, 3, 0.5, entry=entry)
    entry[::2] = 0.1
    others = model.simulate(20, 3, 0.5, entry=entry)
    assert_allclose(others.signals[1::2], every.signals[1::2, : others.signals.shape[1]], atol=1e-6)
    assert_allclose(others.time[1::2], every.time[1::2], atol=1e-6)


@both
def test_a_life_does_not_depend_on_how_fast_its_neighbours_change(model):
    def a1(t, past):
        return np.multiply.outer(1.0 + past.person, model.a1)

    few, more = (replace(model, a1=a1).simulate(n, 3, 1.0) for n in (3, 9))
    assert_allclose(few.signals, more.signals[:3], atol=1e-6)
    third = replace(model, a1=3 * model.a1).simulate(3, 3, 1.0)
    assert_allclose(few.signals[2], third.signals[2], atol=1e-6)
    assert few.time[2] == pytest.approx(third.time[2])


def test_with_the_past_the_filters_hazard_is_that_of_the_deaths():
    model = replace(
        ONE,
        a0=lambda t, past: -0.3 * past.last(),
        mu0=lambda t, past: 0.05 + 0.5 * past.max() ** 2,
    )
    cohort = model.simulate(2000, 4, 0.05, paths=True)
    states = model.filter(cohort.signals, times=cohort.sample_times)
    errors = ((cohort.paths - states.mean) / np.sqrt(states.variance))[:, 30]
    assert stats.kstest(errors[~np.isnan(errors)], "norm").pvalue > 0.001
    exposure = np.clip(cohort.time[:, None] - cohort.sample_times, 0, 0.05)
    expected = np.nansum(states.hazard * exposure)
    assert cohort.event.sum() == pytest.approx(expected, abs=3 * np.sqrt(expected))


@both
def test_a_life_depends_only_on_the_seed_and_its_number(model, builds):
    first = model.simulate(1001, 5, 0.1, 3, n_threads=1)
    for _ in builds:
        one, three = (model.simulate(1001, 5, 0.1, 3, n_threads=n) for n in (1, 3))
        assert_array_equal(one.signals, three.signals)
        assert_array_equal(one.time, three.time)
        assert_allclose(one.signals, first.signals, atol=1e-9)
    for same in (model, replace(model, a0=lambda t, past: model.a0)):
        few = same.simulate(7, 5, 0.1, 3, paths=True)
        assert_allclose(few.signals, first.signals[:7], atol=1e-7)
        assert_allclose(few.time, first.time[:7], atol=1e-7)
    assert (model.simulate(7, 5, 0.1, 4).signals[:, 1] != first.signals[:7, 1]).all()


@pytest.mark.parametrize("entry", [None, 0.1, np.linspace(0, 0.3, 300)])
def test_samples_run_from_entry_to_exit(entry):
    censoring = np.resize([0.3, 0.45, 0.7, np.inf], 300)
    cohort = replace(ONE, mu0=1).simulate(300, 1.2, 0.1, entry=entry, censoring=censoring)
    frame = cohort.to_frame()
    times = frame.groupby("id")["visit_time"]
    assert_array_equal(times.min(), 0 if entry is None else entry)
    assert ((cohort.time - times.max()).between(0, 0.1 + 1e-12)).all()
    assert_array_equal(cohort.time[~cohort.event], np.minimum(censoring, 1.2)[~cohort.event])
    assert list(frame) == ["id", "visit_time", "x1", "time", "event"] + ["entry"] * (
        entry is not None
    )
    by_array = ONE.filter(cohort.signals, cohort.y, times=cohort.sample_times)
    assert ONE.filter(frame, cohort.y).log_likelihood == pytest.approx(by_array.log_likelihood)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1e12, 1, 1), "GB of memory"),
        ((10, 1, 1e-12), "GB of memory.*longer step"),
        ((10, 1, 0), "step must be positive"),
        ((0, 1, 1), "positive whole number"),
        ((10, -1, 1), "horizon is negative"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ONE.simulate(*arguments)
