"""Row order, threads, chunks and units change no result. See test_extremes.py for the seeds."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gdsurv as gd
from every_estimator import ESTIMATORS, Fitter, people
from law_twins import TYPICAL, model
from test_extremes import DIFFUSION, HEALTH, MULTIPLE, WATCHED

TIMES = np.array([0.0, 0.5, 3.0, 8.0])


def generators(count):
    return map(np.random.default_rng, range(count * MULTIPLE))


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_fit_ignores_row_order_threads_and_the_unit_of_time(kind):
    fit = Fitter(kind)
    X, _, _ = fit.rows(people())
    for rng in generators(1):
        unit = 10 ** rng.uniform(-8, 8)
        moved, y, _ = fit.rows(people().assign(time=people()["time"] * unit, gap=unit))
        order = rng.permutation(len(X))
        one, three = (fit.estimator(n_threads=n).fit(moved.iloc[order], y[order]) for n in (1, 3))
        pd.testing.assert_frame_equal(one.summary(), three.summary(), check_exact=True)
        expected = fit.plain.predict_survival(X, TIMES)
        assert_allclose(three.predict_survival(moved, TIMES * unit), expected, atol=1e-5)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_predictions_ignore_chunks_and_the_order_of_rows_and_times(kind):
    fit = Fitter(kind)
    X, y, who = fit.rows(people())
    for rng in generators(2):
        times, chunk = rng.exponential(5, 40), rng.integers(0, 3, who.max() + 1)[who]
        chunks = [rng.permutation(np.flatnonzero(chunk == number)) for number in range(3)]
        for predict in (fit.plain.predict_survival, fit.plain.predict_hazard):
            whole = predict(X, np.sort(times))[:, times.argsort().argsort()]
            for rows in chunks:
                assert_allclose(predict(X.iloc[rows], times), whole[rows], rtol=1e-9)
        parts = [fit.plain.log_likelihood(X.iloc[rows], y[rows]) for rows in chunks]
        assert sum(parts) == pytest.approx(fit.plain.log_likelihood_)


def near(rng, typical):
    return {name: value * rng.uniform(0.8, 1.2) for name, value in typical.items()}


def pair(values):
    vectors = {name: np.full(2, values[name]) for name in ("a0", "m0")}
    return values | vectors | {n: values[n] * np.eye(2) for n in ("a1", "b", "mu2", "gamma0")}


def as_density(p):
    return gd.FokkerPlanckModel(
        lambda t, y: p["a0"] + p["a1"] * y,
        p["b"],
        lambda t, y: p["mu0"] + p["mu2"] * y**2,
        p["m0"],
    )


EULER = {"scheme": "euler", "step": 0.5}
SIMULATIONS = {
    "exact": lambda rng: (gd.DiffusionModel(**near(rng, DIFFUSION)), {"visits": 4}),
    "euler": lambda rng: (gd.DiffusionModel(**near(rng, DIFFUSION)), EULER),
    "two, exact": lambda rng: (gd.DiffusionModel(**pair(near(rng, DIFFUSION))), {"visits": 4}),
    "two, euler": lambda rng: (gd.DiffusionModel(**pair(near(rng, DIFFUSION))), EULER),
    "first exit": lambda rng: (gd.FirstExitModel(**near(rng, HEALTH)), {"step": 1}),
    "any process": lambda rng: (as_density(near(rng, DIFFUSION)), {"step": 2}),
    "monitored": lambda rng: (gd.MonitoredDiffusionModel(**near(rng, WATCHED)), {"step": 4}),
    **{law: lambda rng, law=law: (model(law, **near(rng, TYPICAL[law])), {}) for law in TYPICAL},
}


@pytest.mark.parametrize("name", SIMULATIONS)
def test_a_simulation_ignores_threads_and_chunks(name):
    for rng in generators(1):
        source, settings = SIMULATIONS[name](rng)
        settings = settings | {"horizon": 80, "random_state": int(rng.integers(2**32))}
        whole = source.simulate(3001, n_threads=3, **settings)
        size = int(rng.integers(500, 3000))
        chunks = gd.simulate_chunks(source, 3001, size, n_threads=1, **settings)
        assert_array_equal(np.concatenate([chunk.y for chunk in chunks]), whole.y)


# Each parameter's powers of the units of time and of Y.
POWERS = {"a0": (-1, 1), "a1": (-1, 0), "mu0": (-1, 0), "mu2": (-1, -2), "m0": (0, 1)}
POWERS |= dict.fromkeys(("b", "b1", "b2"), (-0.5, 1)) | {"gamma0": (0, 2)}
POWERS |= {"A0": (-1, 0), "A1": (-1, -1), "B": (-0.5, 0)}


def converted(values, t, y):
    return {name: v * t ** POWERS[name][0] * y ** POWERS[name][1] for name, v in values.items()}


def monitored(p, t):
    states = gd.MonitoredDiffusionModel(**p).filter([0, 0.3, 0.1, 1], times=TIMES * t)
    return states.hazard * t


def frailty(p, t):
    process = {name: p[name] for name in ("a0", "a1", "b", "m0", "gamma0")}
    return gd.individual_hazard(TIMES * t, p["mu0"], **process) / p["mu2"]


def survival(p, t, step=None):
    how = ("exact", None) if step is None else ("euler", step * t)
    return gd.DiffusionModel(**p).moments(TIMES * t, *how).survival


# What is free of units, given the parameters and the unit of time; and how exact it is.
CURVES = {
    "exact": (survival, 1e-10),
    "euler": (lambda p, t: survival(p, t, 0.5), 1e-10),
    "two, exact": (lambda p, t: survival(pair(p), t), 1e-10),
    "two, euler": (lambda p, t: survival(pair(p), t, 0.5), 1e-10),
    "any process": (lambda p, t: as_density(p).moments(TIMES * t).survival, 1e-4),
    "monitored": (monitored, 1e-10),
    "frailty": (frailty, 1e-8),
}


@pytest.mark.parametrize("name", CURVES)
def test_a_diffusion_ignores_the_units(name):
    curve, tolerance = CURVES[name]
    for rng in generators(1 if name == "any process" else 5):
        values = near(rng, WATCHED if name == "monitored" else DIFFUSION)
        t, y = 10 ** rng.uniform(-9, 9, 2)
        assert_allclose(curve(converted(values, t, y), t), curve(values, 1.0), rtol=tolerance)


def test_first_exit_ignores_the_units():
    for rng in generators(5):
        p, (t, y) = near(rng, HEALTH), 10 ** rng.uniform(-9, 9, 2)
        moved = gd.FirstExitModel(p["c"] * y, p["ell"] * y ** (1 / p["b"]) / t, p["b"], y / t**0.5)
        expected = gd.FirstExitModel(**p).survival(10 * TIMES)
        assert_allclose(moved.survival(10 * TIMES * t), expected, rtol=1e-7)


def test_a_laws_fit_ignores_row_order_and_the_unit_of_time():
    for rng in generators(3):
        law = str(rng.choice([law for law in TYPICAL if "perks" not in law]))
        y = model(law).simulate(300, 90, random_state=rng).y
        unit = 10 ** rng.uniform(-8, 8)
        moved = gd.outcome(y["event"], y["time"] * unit)[rng.permutation(300)]
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            plain, other = (gd.ParametricSurvival(law).fit(None, each) for each in (y, moved))
        expected = plain.log_likelihood_ - y["event"].sum() * np.log(unit)
        assert other.log_likelihood_ == pytest.approx(expected, abs=1e-5), law
