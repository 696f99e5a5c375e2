import dataclasses
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import gdsurv as gd
from density_twins import NONLINEAR, general, push, weighted_moments
from twins import ALL_TERMS

Model = gd.FokkerPlanckModel


def assert_mean(sample, expected):
    assert abs(np.mean(sample) - expected) < 4 * stats.sem(sample)


def after(model, duration, n, last):
    """Y soon after entry. One more person enters at `last`, which makes the default step long."""
    entry = np.append(np.zeros(n), last)
    cohort = model.simulate(n + 1, entry + duration, entry=entry, origin="entry", visits=duration)
    return cohort.to_frame().query("visit_time == @duration")["y1"]


def test_the_solver_matches_both_kinds_of_monte_carlo():
    curve = NONLINEAR.moments([0.73, 2])
    cohort = NONLINEAR.simulate(100_000, horizon=2, step=0.1, visits=[0.73, 2])
    frame = cohort.to_frame().dropna()
    for row, time in enumerate(curve.times):
        y = frame["y1"][frame["visit_time"] == time]
        assert_mean(cohort.time >= time, curve.survival[row])
        assert_mean(y, curve.mean[row])
        assert_mean((y - y.mean()) ** 2, curve.variance[row])
    rng = np.random.default_rng(0)
    y, weight = push(NONLINEAR, rng.normal(0.5, 0.7, 30_000), 1.0, 0, 2, 100, rng)
    assert_mean(weight, curve.survival[1])
    assert_allclose(weighted_moments(y, weight), [curve.mean[1], curve.variance[1]], atol=0.012)


def test_weak_order_two(each_build):
    """On geometric Brownian motion, the second moment of each scheme's step is known."""
    rate, sigma, h = 0.5, 0.5, 0.5
    model = Model(lambda t, y: rate * y, lambda t, y: sigma * y, 0, 1)
    y = model.simulate(400_000, horizon=h, step=h, paths=True).exit_state
    mean = 1 + rate * h + (rate * h) ** 2 / 2
    assert_mean(y, mean)
    assert_mean(y**2, mean**2 + sigma**2 * h * (1 + rate * h) ** 2 + (sigma**2 * h) ** 2 / 2)


@pytest.mark.parametrize("origin", [0.0, "entry"])
def test_entry_and_censoring(origin):
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 3, 40_000)
    study = {"entry": entry, "censoring": entry + 2.03, "origin": origin, "visits": 0.77}
    ours = general(ALL_TERMS).simulate(len(entry), 9, step=0.2, noise_variance=0.1, **study)
    exact = gd.DiffusionModel(**ALL_TERMS).simulate(
        len(entry), 9, noise_variance=0.1, random_state=1, **study
    )
    assert (ours.time <= entry + 2.03).all()
    assert stats.ks_2samp(ours.time - entry, exact.time - entry).pvalue > 1e-3
    values = [cohort.to_frame().groupby("id")["y1"] for cohort in (ours, exact)]
    for visit in (0, 2):
        assert stats.ks_2samp(*(own.nth(visit) for own in values)).pvalue > 1e-3


def test_paths_and_visits_agree():
    cohort = NONLINEAR.simulate(300, horizon=2, step=0.25, visits=0.5, paths=True, entry=0.5)
    alive = (cohort.path_times >= 0.5) & (cohort.path_times <= cohort.time[:, None])
    assert_array_equal(~np.isnan(cohort.paths), alive)
    assert_allclose(cohort.to_frame()["y1"], cohort.paths[:, ::2][alive[:, ::2]], atol=1e-15)
    assert_allclose(cohort.exit_state[~cohort.event], cohort.paths[~cohort.event, -1])


def test_visits_closer_than_a_step_lie_on_one_path():
    model = Model(0, 2, 0, 0, watched_drift=0, watched_diffusion=3)
    frame = model.simulate(2000, horizon=1, step=0.5, visits=0.05).to_frame()
    rises = frame.groupby("id")[["y1", "x"]].diff().dropna()
    assert_allclose(rises.cov(), np.diag([0.2, 0.45]), atol=0.01)


def test_the_default_step_suits_a_stiff_model_and_a_long_one_warns():
    model = Model(lambda t, y: -60 * y, 1, 0, 0)
    assert_mean(after(model, 0.1, 2000, last=20) ** 2, 1 / 120)
    with pytest.warns(UserWarning, match="rate of 60"):
        model.simulate(10, horizon=1, step=0.02)


def test_the_default_step_meets_a_brief_episode():
    model = Model(0, 0, lambda t, y: 0.01 + 2.0 * (18.22 < t < 18.38), 0)
    cohort = model.simulate(3000, horizon=100, entry=np.resize([0, 90, 90], 3000), paths=True)
    assert_mean(cohort.time[::3] > 20, np.exp(-0.52))
    assert_array_equal(~np.isnan(cohort.paths[::3]), cohort.path_times <= cohort.time[::3, None])


def test_the_default_step_suits_a_threshold_and_a_long_one_warns():
    """Brownian motion at a hazard of 12 above its start survives by the arcsine law."""
    model = Model(0, 1, lambda t, y: 12.0 * (y > 0), -1e-9)
    time = model.simulate(2000, horizon=np.resize([2, 2, 2, 100], 2000)).time
    assert_mean(time >= 2, special.i0e(12))
    with pytest.warns(UserWarning, match="hazard leaps"):
        model.simulate(200, horizon=2, step=0.2)


def test_a_clock_that_starts_far_from_zero():
    cohort = Model(0, 1, 0.1, 0).simulate(2000, 1.7e9 + 10, step=0.5, entry=1.7e9, origin="entry")
    assert_mean(cohort.event, 1 - np.exp(-1))


def test_walls_reflect():
    y = Model(0, 1, 0, 0, domain=(0, None)).simulate(20_000, 1, step=0.04, paths=True).exit_state
    assert stats.kstest(y, stats.halfnorm.cdf).pvalue > 1e-3


def test_the_default_step_suits_a_drift_against_a_wall_and_a_long_one_warns():
    model = Model(-1, 1, 0, stats.expon(scale=0.5), domain=(0, None))
    assert_mean(after(model, 3, 3000, last=100), 0.5)
    with pytest.warns(UserWarning, match="domain reflects .*% of the steps"):
        model.simulate(100, 20, step=2)


def test_a_wall_where_the_diffusion_vanishes_adds_no_drift():
    """A square-root process that is at zero much of the time."""
    terms = (lambda t, y: 0.3 * (0.05 - y), lambda t, y: 0.4 * np.sqrt(y), 0, 0.05)
    y = Model(*terms, domain=(0, None)).simulate(20_000, 5, step=0.05, paths=True).exit_state
    assert y.min() >= 0
    assert_mean(y, 0.05)
    assert_mean((y - 0.05) ** 2, 0.05 * 0.16 / 0.6 * -np.expm1(-3))


def test_each_person_has_their_own_stream():
    study = {"horizon": 1, "step": 0.25, "visits": [0.6], "noise_variance": 1, "random_state": 5}
    many, threaded = (NONLINEAR.simulate(40_000, n_threads=n, **study) for n in (1, 3))
    assert many.to_frame().equals(threaded.to_frame())
    assert NONLINEAR.simulate(7, **study).to_frame().equals(many.to_frame()[:7])


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"hazard": lambda t, y: 1 - t}, {}, r"hazard is -0\.1 at time 1\.1 and state y ="),
        ({"diffusion": lambda t, y: np.sqrt(y)}, {}, "diffusion is NaN at time .* y = -.*domain"),
        ({}, {"n": 1e13}, "memory"),
        ({}, {"step": 1e-12}, "limit"),
        ({}, {"entry": 1, "origin": 2}, "before origin"),
    ],
)
def test_refusals(changes, options, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(NONLINEAR, **changes).simulate(**{"n": 50, "step": 0.1} | options)


def test_the_exponential_hazard_example(tmp_path, monkeypatch, capsys):
    script = Path(__file__).resolve().parents[1] / "examples" / "exponential_hazard.py"
    monkeypatch.setattr(sys, "argv", [script.name, "--people", "300", "--out", str(tmp_path)])
    runpy.run_path(script, run_name="__main__")
    assert "favours the exponential hazard" in capsys.readouterr().out
    assert (tmp_path / "exponential-hazard.png").stat().st_size > 10_000
