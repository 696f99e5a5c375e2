"""Studies of monitored and Fokker-Planck models."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import gdsurv as gd
from gdsurv.estimators._monitored._parameters import Parameters
from gdsurv.studies._monitored_truth import monitored_values

ONE = gd.MonitoredDiffusionModel(
    a0=0.1, a1=-0.5, b1=0.6, b2=0.3, A0=0.4, A1=-2, B=-0.8, mu0=0.2, mu1=0.05, mu2=0.1, gamma0=0.5
)
SHARED = {
    "a0": [0.1, -0.2],
    "a1": [[-0.5, 0.3], [0.1, -0.8]],
    "b1": [[0.6, -0.4], [0.2, 0.9]],
    "mu0": 0.3,
    "mu1": [0.05, -0.02],
    "mu2": [[0.1, 0.02], [0.02, 0.05]],
    "m0": [0.3, -0.1],
    "gamma0": [[0.5, 0.1], [0.1, 0.7]],
}
TWO = gd.MonitoredDiffusionModel(
    **SHARED,
    b2=[[0.1, 0.0], [0.05, -0.1]],
    A0=[0.2, -0.3],
    A1=[[1.5, 0.4], [-0.3, 0.9]],
    B=[[0.4, 0.2], [-0.1, 0.5]],
)
TWO_SIGNALS = dataclasses.replace(ONE, b2=[[0.1, 0.2]], A0=[0.2, -0.3], A1=[[1.5], [0.5]], B=TWO.B)
ONE_SIGNAL = gd.MonitoredDiffusionModel(**SHARED, b2=[[0.1], [0.2]], A0=0.2, A1=[[1.5, 0.4]], B=0.4)
DRIFTS = np.vstack([ONE_SIGNAL.A1, ONE_SIGNAL.A1 @ ONE_SIGNAL.a1])
SAMPLED = {"horizon": 4, "step": 0.5}


def truth_of(model, signals=None, fixed=None):
    """Return the true values for a fit that holds `fixed`, without running it."""
    k, p = np.size(model.a0), np.size(model.A0)
    limits = Parameters(k, p).constraints(fixed, None, None)
    held = {n: v for n, v, f in zip(limits.names, limits.lower, limits.fixed, strict=True) if f}
    estimator = gd.MonitoredDiffusionSurvival(signals=signals, hidden=k)
    return monitored_values(model, estimator, held), held


@pytest.mark.parametrize(
    ("model", "signals", "fixed"),
    [
        (ONE, ["x1"], {"b2": 0}),
        (ONE, ["x1"], {"gamma0": 0.25, "A1": 3, "A0": -1}),
        (TWO, ["x2", "x1"], {"gamma0": [[0.6, 0.1], [0.1, 1.3]]}),
        (TWO_SIGNALS, ["x2", "x1"], {"gamma0": 0.13}),
        (ONE_SIGNAL, ["x1"], {"gamma0": DRIFTS @ ONE_SIGNAL.gamma0 @ DRIFTS.T}),
    ],
)
def test_the_monitored_truth_has_the_held_values_and_the_models_likelihood(model, signals, fixed):
    truth, held = truth_of(model, signals, fixed)
    assert {name: truth[name] for name in held} == pytest.approx(held, abs=1e-12)
    k, cohort = np.size(model.a0), model.simulate(20, **SAMPLED)
    fit = gd.MonitoredDiffusionSurvival(signals=signals, hidden=k, fixed=truth | held)
    frame = cohort.to_frame()
    expected = model.filter(frame, cohort.y).log_likelihood
    assert fit.fit(frame, cohort.y).log_likelihood_ == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "signals", "fixed", "known"),
    [
        (ONE, None, None, "A0 A1 B mu1 mu2 m0"),
        (ONE, None, {"gamma0": 50}, "A0 A1 B mu1 mu2 m0"),
        (TWO_SIGNALS, None, {"b2": 0}, "A0 A1 B mu1 mu2 m0"),
        (ONE, None, {"A1": None, "b1": 1, "b2": 0}, "B"),
        (ONE, None, {"A0": None, "m0": 0, "b2": 0}, "B"),
        (dataclasses.replace(ONE, A1=0), None, {"b2": 0}, "B"),
        (ONE_SIGNAL, None, {"b2": 0}, "B"),
        (TWO, "x1", {"b2": 0}, ""),
        (dataclasses.replace(ONE, a0=lambda t: t), None, {"b2": 0}, ""),
    ],
)
def test_what_a_monitored_fit_leaves_open_has_no_true_value(model, signals, fixed, known):
    truth, _ = truth_of(model, signals, fixed)
    assert {name.partition("[")[0] for name in truth} == set(known.split())


def assert_recovers(result, n_parameters):
    rows = result.estimates
    assert len(rows) == n_parameters
    assert (np.abs(rows["estimate"] - rows["truth"]) < 4 * rows["std_error"]).all(), rows


def test_a_monitored_study_recovers_its_truth():
    def late(n, random):
        return SAMPLED | {"entry": random.uniform(0, 1, n)}

    estimator = gd.MonitoredDiffusionSurvival(fixed={"b2": 0})
    assert_recovers(gd.study(ONE, estimator, 2000, 1, simulate=late), 9)


GAUSSIAN = gd.FokkerPlanckModel(
    drift=lambda t, y: 0.1 - 0.3 * y,
    diffusion=0.3,
    hazard=lambda t, y: 0.1 + 0.1 * y**2,
    initial=stats.norm(0, 1),
    watched_drift=lambda t, y: y,
    watched_diffusion=0.4,
)
COMMON = {"a0": 0.1, "a1": -0.3, "mu0": 0.1, "mu1": 0, "mu2": 0.1, "m0": 0, "gamma0": 1}


@pytest.mark.parametrize(
    ("estimator", "own"),
    [
        (gd.JointDiffusionSurvival(), {"b": 0.3, "noise_variance": 0.05}),
        (gd.MonitoredDiffusionSurvival(fixed={"b2": 0}), {"b1": 0.3, "B": 0.4}),
    ],
)
def test_each_estimator_takes_its_own_readings_from_a_fokker_planck_cohort(estimator, own):
    simulate = {"horizon": 4, "step": 0.05, "visits": 0.5, "noise_variance": 0.05}
    assert_recovers(gd.study(GAUSSIAN, estimator, 500, 1, simulate=simulate, truth=COMMON | own), 9)


def test_a_fokker_planck_study_resumes_only_with_its_own_model(tmp_path):
    def run(model):
        fit, simulate = gd.ParametricSurvival("exponential"), {"horizon": 2, "step": 0.5}
        return gd.study(model, fit, 50, 2, simulate=simulate, checkpoint=tmp_path / "s")

    assert repr(run(GAUSSIAN)) == repr(run(GAUSSIAN))
    assert "No true value is known for 'rate'" in repr(run(GAUSSIAN))
    with pytest.raises(ValueError, match="comes out differently"):
        run(dataclasses.replace(GAUSSIAN, initial=stats.norm(0, 2)))
