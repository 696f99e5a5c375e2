"""The likelihood kernel against plain twins, and its gradient against differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gdsurv as gd
import twins
from twins import ALL_TERMS

pytestmark = pytest.mark.usefixtures("each_build")
NOISY = ALL_TERMS | {"noise_variance": 0.05}
STEPS = pytest.mark.parametrize("step", [None, 0.25], ids=["exact", "euler"])


def scheme(step):
    return {"scheme": "exact" if step is None else "euler", "step": step}


def awkward_cohort(n=19):
    """Late entry, waits for a first visit, repeats, gaps and visits at exit, on a grid."""
    rng = np.random.default_rng(3)
    rows = []
    for person in range(n):
        entry = 1 + rng.integers(0, 8) / 4
        times = entry + np.cumsum(rng.choice([0, 0.25, 1, 6], rng.integers(1, 6)))
        personal = {
            "id": person,
            "entry": entry,
            "time": times[-1] + rng.choice([0, 0.5, 4]),
            "event": rng.random() < 0.6,
            "x": rng.normal(),
            "weight": rng.uniform(0.5, 2),
        }
        values = np.where(rng.random(len(times)) < 0.2, np.nan, rng.normal(0.3, 0.5, len(times)))
        rows += [personal | {"visit_time": t, "z": z} for t, z in zip(times, values, strict=True)]
    frame = pd.DataFrame(rows)
    return frame, gd.outcome(frame["event"], frame["time"], frame["entry"])


def evaluated_joint(p, step, origin, frame, y, **settings):
    estimator = gd.JointDiffusionSurvival(
        markers="z",
        covariates=["x"],
        origin=origin,
        fixed=p | {"x": 0.4},
        **scheme(step),
        **settings,
    )
    return estimator.fit(frame, y, frame["weight"])


@STEPS
@pytest.mark.parametrize("origin", ["entry", 0.5])
def test_joint_value_matches_the_twin(step, origin):
    frame, y = awkward_cohort()
    expected = 0.0
    for _, rows in frame.groupby("id"):
        first = rows.iloc[0]
        start = first["entry"] if origin == "entry" else origin
        visits = rows[["visit_time", "z"]].to_numpy()
        history = (start, first["entry"], visits, first["time"], first["event"], step)
        expected += first["weight"] * twins.subject(NOISY, np.exp(0.4 * first["x"]), *history)[0]
    estimator = evaluated_joint(NOISY, step, origin, frame, y)
    assert estimator.log_likelihood_ == pytest.approx(expected, rel=1e-11)
    assert estimator.log_likelihood(frame, y, frame["weight"]) == estimator.log_likelihood_


@STEPS
def test_latent_value_matches_the_twin(step):
    frame = awkward_cohort()[0].drop_duplicates("id")
    y = gd.outcome(frame["event"], frame["time"], frame["entry"])
    estimator = gd.LatentDiffusionSurvival(fixed=ALL_TERMS | {"x": 0.4}, **scheme(step))
    estimator.fit(frame[["x"]], y, frame["weight"])
    expected = twins.latent_log_likelihood(
        ALL_TERMS, np.exp(0.4 * frame["x"]), y, frame["weight"], step
    )
    assert estimator.log_likelihood_ == pytest.approx(expected, rel=1e-11)


def assert_gradient(function, point):
    differences = []
    for j, value in enumerate(point):
        shift = np.where(np.arange(len(point)) == j, 1e-3 * (abs(value) or 1), 0)
        near, far = (
            function(point + k * shift)[0] - function(point - k * shift)[0] for k in (1, 2)
        )
        differences.append((8 * near - far) / 12)
    scaled = function(point)[1] * 1e-3 * np.where(point, np.abs(point), 1)
    assert_allclose(scaled, differences, rtol=1e-6, atol=1e-11)


@STEPS
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"a1": 0.3},
        {"a1": 1e-3, "b": 0.01},
        {"a1": -3.0},
        {"gamma0": 9.0, "mu2": 0.5, "m0": 0.1},
    ],
    ids=["plain", "growing", "series", "fast", "clamped"],
)
def test_kernel_gradient_matches_differences(step, changes):
    estimator = evaluated_joint(NOISY | changes, step, 0.5, *awkward_cohort())
    assert_gradient(estimator._fit.problem.likelihood, estimator._working)


def test_gradient_survives_growth_by_a_factor_of_e_to_the_30():
    tiny = np.exp(-30)
    p = {"a0": tiny, "a1": 1, "b": tiny, "mu0": 0.01, "mu2": 1, "m0": tiny, "gamma0": tiny**2}
    estimator = gd.LatentDiffusionSurvival(fixed=p).fit(
        None, gd.outcome([1, 0, 1], [28, 29, 31], [0, 27, 5])
    )
    likelihood, point = estimator._fit.problem.likelihood, estimator._working
    moving = point != 0

    def restricted(values):
        full = point.copy()
        full[moving] = values
        value, gradient = likelihood(full)
        return value, gradient[moving]

    # a1 multiplies 30 in an exponent, so its differences need a finer step.
    fine = np.where(np.arange(moving.sum()) == 1, 0.03, 1.0)

    def stretched(values):
        value, gradient = restricted(point[moving] * (1 + fine * (values - 1)))
        return value, gradient * point[moving] * fine

    assert_gradient(stretched, np.ones(moving.sum()))


def test_subject_scores_sum_to_the_gradient():
    estimator = evaluated_joint(NOISY, None, "entry", *awkward_cohort())
    likelihood, point = estimator._fit.problem.likelihood, estimator._working
    scores = likelihood.parts.total(lambda part: part.subjects.weight @ part.scores(point))
    assert_allclose(scores, likelihood(point)[1], rtol=1e-11)


@STEPS
def test_one_and_two_threads_give_identical_bits(step):
    cohort = gd.DiffusionModel(**ALL_TERMS).simulate(
        5000, 10, visits=1.0, noise_variance=0.05, **scheme(step)
    )
    frame = cohort.to_frame()
    y = gd.outcome(frame["event"], frame["time"])
    one, two = (
        gd.JointDiffusionSurvival(markers="y1", n_threads=n, **scheme(step)).fit(frame, y)
        for n in (1, 2)
    )
    assert one.log_likelihood_ == two.log_likelihood_
    pd.testing.assert_frame_equal(one.summary(), two.summary(), check_exact=True)
    assert_array_equal(one.predict_survival(frame, [1, 3]), two.predict_survival(frame, [1, 3]))
