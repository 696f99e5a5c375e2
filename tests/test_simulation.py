import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gdsurv as gd
import twins
from twins import ALL_TERMS, PAPER

pytestmark = pytest.mark.usefixtures("each_build")
MODEL = gd.DiffusionModel(**ALL_TERMS)
SCHEMES = pytest.mark.parametrize(
    "scheme", [{}, {"scheme": "euler", "step": 0.5}], ids=["exact", "euler"]
)
AGEING = {"a0": 0, "a1": 0.045, "b": 1e-4, "mu0": 5e-4, "mu2": 1, "m0": 0.005, "gamma0": 4e-6}
GOMPERTZ = {"a0": 0, "a1": 0.05, "b": 0, "mu2": 1, "m0": 0.005, "gamma0": 0}
CROSSES_ZERO = {"a0": -0.1, "a1": 0, "b": 0, "mu2": 1, "m0": 0.5, "gamma0": 0}


def assert_uniform(values):
    assert stats.kstest(values, "uniform").pvalue > 1e-3


def assert_mean(sample, expected):
    assert abs(sample.mean() - expected) < 4 * stats.sem(sample)


def stepped_by_numpy(p, n, step, n_steps, seed):
    rng = np.random.default_rng(seed)
    y = np.empty((n_steps + 1, n))
    y[0] = rng.normal(p["m0"], np.sqrt(p["gamma0"]), n)
    for s in range(n_steps):
        y[s + 1] = y[s] + (p["a0"] + p["a1"] * y[s]) * step + rng.normal(0, p["b"] * step**0.5, n)
    spent = step * np.cumsum(p["mu0"] + p["mu1"] * y + p["mu2"] * y**2, axis=0)
    # One step past the horizon stands for censoring.
    return 1 + (spent[1:] <= rng.exponential(size=n)).sum(axis=0), y


def assert_same_law(first, second):
    counts = [np.bincount(sample.astype(int), minlength=50) for sample in (first, second)]
    assert stats.chi2_contingency(np.array(counts)[:, np.sum(counts, axis=0) > 0]).pvalue > 1e-3


def test_euler_reference_values():
    cohort = gd.DiffusionModel(**PAPER).simulate(3_000_000, 150, "euler", 1.0)
    assert_mean(cohort.time, 24.49345)
    assert_mean(cohort.time == 1, 0.078286)
    assert_mean(~cohort.event, 0.0023887)
    assert_array_equal(cohort.time[~cohort.event], 150)
    assert cohort.event[cohort.time == 150].any()


@pytest.mark.parametrize("entry", [0, 2])
def test_euler_matches_plain_stepping_truncated_at_entry(entry):
    steps, y = stepped_by_numpy(ALL_TERMS, 200_000, 0.5, 21, seed=1)
    alive = steps * 0.5 > entry
    cohort = MODEL.simulate(200_000, 10.5, "euler", 0.5, entry=entry, paths=True)
    assert_same_law(cohort.time / 0.5 + ~cohort.event, steps[alive])
    for point in (2 * entry, 12):
        ours = cohort.paths[cohort.time > point / 2, point]
        assert stats.ks_2samp(ours, y[point, alive & (steps > point)]).pvalue > 1e-3


@pytest.mark.parametrize("p", [PAPER, ALL_TERMS, AGEING, GOMPERTZ, CROSSES_ZERO])
def test_exact_times_invert_the_cumulative_hazard_to_rounding(p):
    # One seed spends the same exponentials under any model, and a unit hazard reveals them.
    unit = gd.DiffusionModel(a0=0, a1=0, b=0, mu0=1, mu2=0, m0=0, gamma0=0)
    exponentials = unit.simulate(100_000, horizon=1e3).time
    assert_uniform(np.exp(-exponentials))
    model = gd.DiffusionModel(**p)
    time = model.simulate(100_000, horizon=1e6).time
    assert_allclose(model.moments(time).cumulative_hazard, exponentials, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("stops", [{"visits": 0.7}, {"paths": True, "step": 2.0, "visits": [1, 3]}])
def test_exact_times_keep_their_law_through_visits(stops):
    cohort = MODEL.simulate(100_000, horizon=12, **stops)
    at_horizon = MODEL.moments(12).survival[0]
    assert_mean(~cohort.event, at_horizon)
    assert_uniform(
        (MODEL.moments(cohort.time[cohort.event]).survival - at_horizon) / (1 - at_horizon)
    )


def test_exact_covariates_and_delayed_entry():
    rng = np.random.default_rng(0)
    x, entry = rng.integers(0, 2, 100_000), rng.uniform(0, 5, 100_000)
    cohort = MODEL.simulate(len(x), 1e4, covariates=x, coef=1.2, entry=entry)
    for group in (0, 1):
        start, end = (
            MODEL.moments(times[x == group], relative_risk=np.exp(1.2 * group)).survival
            for times in (entry, cohort.time)
        )
        assert_uniform(end / start)


def test_euler_covariates_scale_the_whole_hazard():
    scaled = ALL_TERMS | {name: ALL_TERMS[name] * np.e for name in ("mu0", "mu1", "mu2")}
    settings = {"horizon": 20, "scheme": "euler", "step": 0.5, "entry": 1}
    cohort = MODEL.simulate(5000, covariates=np.full(5000, 2.0), coef=0.5, **settings)
    assert_array_equal(cohort.time, gd.DiffusionModel(**scaled).simulate(5000, **settings).time)


@SCHEMES
def test_origin_at_entry_shifts_the_clock(scheme):
    late = MODEL.simulate(2000, 70, entry=50, origin="entry", **scheme)
    assert_allclose(late.time - 50, MODEL.simulate(2000, 20, **scheme).time, atol=1e-12)


def test_exact_paths_have_the_survivors_law_and_the_right_transitions():
    cohort = MODEL.simulate(100_000, horizon=6, step=2.0, paths=True)
    assert_array_equal(cohort.path_times, [0, 2, 4, 6])
    assert_array_equal(np.isnan(cohort.paths), cohort.path_times > cohort.time[:, None])
    curve = MODEL.moments(4)
    before, after = cohort.paths[cohort.time > 4, 1:3].T
    assert_uniform(stats.norm.cdf(after, curve.mean[0], np.sqrt(curve.variance[0])))
    (base, variance, _), (one, _, _) = (twins.advance(ALL_TERMS, 1, y, 0, 2) for y in (0, 1))
    assert_uniform(stats.norm.cdf(after, base + (one - base) * before, np.sqrt(variance)))


def test_state_at_death_is_weighted_by_the_hazard():
    cohort = MODEL.simulate(200_000, horizon=3, step=10.0, paths=True, entry=0.5)
    curve, y = MODEL.moments(cohort.time), cohort.exit_state
    sd = np.sqrt(curve.variance)
    x = (y - curve.mean) / sd
    tilt, bend = (MODEL.mu1 + 2 * MODEL.mu2 * curve.mean) * sd, MODEL.mu2 * curve.variance
    weighted = stats.norm.cdf(x) - stats.norm.pdf(x) * (tilt + bend * x) / curve.hazard
    assert_uniform(weighted[cohort.event])
    assert_uniform(stats.norm.cdf(x[~cohort.event]))


@SCHEMES
def test_measurements_are_the_path_plus_independent_noise(scheme):
    settings = {"horizon": 10, "visits": 1.0, "paths": True, "step": 0.5} | scheme
    clean, noisy = (MODEL.simulate(10_000, noise_variance=v, **settings) for v in (0, 0.09))
    frame = clean.to_frame()
    assert_array_equal(frame["y1"], clean.paths[frame["id"], (2 * frame["visit_time"]).astype(int)])
    assert_array_equal(frame.groupby("id").size(), np.floor(clean.time) + 1)
    assert_array_equal(noisy.time, clean.time)
    errors = (noisy.to_frame()["y1"] - frame["y1"]) / 0.3
    assert_uniform(stats.norm.cdf(errors))
    assert abs(errors.autocorr()) < 4 / np.sqrt(len(errors))
    assert abs(errors.corr(frame["y1"])) < 4 / np.sqrt(len(errors))


def test_euler_paths_belong_to_their_death_times():
    # Under a unit hazard, the exact scheme's times are the exponentials that this seed spends.
    unit = gd.DiffusionModel(a0=0, a1=0, b=0, mu0=1, mu2=0, m0=0, gamma0=0)
    exponentials = unit.simulate(20_000, horizon=1e3).time
    cohort = MODEL.simulate(20_000, 15, "euler", 0.5, paths=True)
    spent = 0.5 * np.cumsum(np.polyval([MODEL.mu2, MODEL.mu1, MODEL.mu0], cohort.paths), axis=1)
    over = spent[:, 1:] > exponentials[:, None]
    assert_array_equal(over.any(axis=1), cohort.event)
    assert_array_equal(0.5 * (1 + over.argmax(axis=1))[cohort.event], cohort.time[cohort.event])
    assert_array_equal(
        cohort.exit_state, cohort.paths[np.arange(20_000), (2 * cohort.time).astype(int)]
    )


@SCHEMES
def test_personal_visits_entry_and_censoring(scheme):
    immortal = gd.DiffusionModel(**ALL_TERMS | {"mu0": 0, "mu1": 0, "mu2": 0})
    settings = {"horizon": 9, "entry": [0, 2, 1], "censoring": [4, np.inf, 3]} | scheme
    frame = immortal.simulate(3, visits=[[4, 0, 5], [1, 2.5, 9], []], **settings).to_frame()
    assert list(frame) == ["id", "visit_time", "y1", "time", "event", "entry"]
    assert_array_equal(frame["id"], [0, 0, 1, 1, 2])
    assert_array_equal(frame["visit_time"], [0, 4, 2.5, 9, 1])
    assert_array_equal(frame["y1"].isna(), [0, 0, 0, 0, 1])
    assert_array_equal(frame["time"], [4, 4, 9, 9, 3])
    padded = np.array([[4, 0, 5], [1, 2.5, 9], [np.nan] * 3])
    pd.testing.assert_frame_equal(immortal.simulate(3, visits=padded, **settings).to_frame(), frame)


@pytest.mark.parametrize("scheme", ["exact", "euler"])
def test_rounding_loses_no_visit_at_the_horizon(scheme):
    frame = gd.DiffusionModel(**PAPER).simulate(50, 0.3, scheme, 0.1, visits=0.1).to_frame()
    assert_array_equal(frame[~frame["event"]].groupby("id")["visit_time"].count(), 4)
    assert (frame["visit_time"] <= frame["time"]).all()


@SCHEMES
def test_a_seed_fixes_each_person_whatever_the_threads_or_the_size(scheme):
    def draw(n, **settings):
        return MODEL.simulate(
            n, 20, visits=2.0, noise_variance=0.1, **scheme, **settings
        ).to_frame()

    one = draw(40_001, n_threads=1)
    pd.testing.assert_frame_equal(draw(40_001, n_threads=2), one, check_exact=True)
    pd.testing.assert_frame_equal(draw(13), one[one["id"] < 13], check_exact=True)
    assert not draw(13, random_state=1).equals(draw(13))


def test_generators_move_on_and_can_be_replayed():
    rng = np.random.default_rng(5)
    first, second = (MODEL.simulate(9, random_state=rng).time for _ in range(2))
    assert (first != second).all()
    assert_array_equal(MODEL.simulate(9, random_state=np.random.default_rng(5)).time, first)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n": 0}, "positive whole number"),
        ({"n": 10**15}, "limit of .* chunks"),
        ({"n": 10**8, "paths": True, "step": 1e-4}, "paths would need .* chunks"),
        ({"scheme": "euler", "step": 1e-12}, "limit of 2,000,000 steps"),
        ({"scheme": "euler", "step": 1.0, "visits": 0.5}, "visits is off the Euler grid"),
        ({"visits": 1e-12}, "limit of 2,000,000 points"),
        ({"visits": -1.0}, "must be positive"),
        ({"visits": [[1], [2]]}, "2 people, but n is 3"),
        ({"paths": True}, "needs a step"),
        ({"entry": 200}, "later than the horizon"),
        ({"horizon": np.inf}, "horizon must be one finite number"),
        ({"covariates": [1, 2, 3]}, "covariates and coef together"),
        ({"covariates": [1, 2], "coef": 1}, "shape"),
        ({"noise_variance": -1}, "cannot be negative"),
        ({"random_state": -1}, "random_state"),
        ({"n_threads": 0}, "n_threads"),
    ],
)
def test_bad_requests_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        MODEL.simulate(**{"n": 3} | settings)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"a1": 0.3},
        {"mu0": 0, "mu1": 0, "m0": 0, "gamma0": 0},
        {"mu0": 1e-9, "mu1": 0, "mu2": 0},
        {"mu0": 0, "mu1": 0, "mu2": 0},
        {"mu0": 1e6},
        {"a1": 40, "b": 0},
    ],
)
@pytest.mark.parametrize(("entry", "horizon"), [(0, 12), (3, 12), (3, 1e12)])
def test_people_who_are_alike_die_when_they_would_on_their_own(each_build, changes, entry, horizon):
    model, n = gd.DiffusionModel(**ALL_TERMS | changes), 20_001
    censoring = np.linspace(3, 14, n) if entry else None
    alike = model.simulate(n, horizon, entry=entry, censoring=censoring)
    apart = model.simulate(n, horizon, entry=np.full(n, entry), censoring=censoring)
    assert np.array_equal(alike.event, apart.event)
    # H rounds to about 1e-16 however small it is, and a time to that over the hazard.
    assert_allclose(alike.time, apart.time, rtol=1e-11, atol=1e-14)
