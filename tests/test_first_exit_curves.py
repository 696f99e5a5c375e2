import pickle

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import gdsurv as gd
from exit_twins import Daniels, slow_density

FEMALES, MALES = (13.35, 0.02, 5), (11.32, 0.022, 4.6)
FIGURE_2 = [(c, c ** (1 / b) / 80, b) for b in (2, 3, 4) for c in (10, 20, 30, 40)]
AGES = np.arange(1.0, 121)


def integral(function, edges):
    nodes, weights = np.polynomial.legendre.leggauss(20)
    half = np.diff(edges)[:, None] / 2
    return (function(edges[:-1, None] + half * (1 + nodes)) * half) @ weights


def test_reference_values(each_build):
    model, edges = gd.FirstExitModel(c=13.35, ell=0.02, b=5, sigma=1.0), np.arange(0.0, 201)
    expected = [0.00271107, 0.00669337, 0.0269919, 0.0338877, 0.0097838]
    assert_allclose(model.density([40, 60, 80, 90, 100]), expected, rtol=0, atol=1e-7)
    assert integral(model.survival, edges).sum() == pytest.approx(79.11, abs=0.005)
    for values, mass in ((FEMALES, 1.064), (MALES, 1.082)):
        other = gd.FirstExitModel(*values)
        found = integral(lambda t, other=other: other.density(t, "tangent"), edges).sum()
        assert found == pytest.approx(mass, abs=5e-4)


@pytest.mark.parametrize("values", [FEMALES, MALES, (3, 0.03, 2), (12, 0.9, 0.6), (4, 5, 0.2)])
def test_density_matches_the_plain_equation(values, builds):
    expected = slow_density(*values, until=120)(AGES)
    for _ in builds:
        found = gd.FirstExitModel(*values).density(AGES)
        assert_allclose(found, expected, rtol=0, atol=2e-8 * expected.max())


@pytest.mark.parametrize("values", [FEMALES, MALES, *FIGURE_2, (0.3, 0.02, 8), (500, 0.02, 14)])
def test_mass_is_one_and_survival_is_its_tail(values):
    model, edges = gd.FirstExitModel(*values), np.append(0, np.geomspace(1e-4, 600, 6000))
    parts = integral(model.density, edges)
    assert parts.sum() == pytest.approx(1, abs=1e-9)
    tail, survival = np.cumsum(parts[::-1])[::-1], model.survival(edges[:-1])
    seen = survival > 1e-20
    assert_allclose(survival[seen], tail[seen], rtol=1e-8)
    gone = -np.expm1(-model.cumulative_hazard(edges[1:]))
    assert_allclose(gone[gone > 1e-40], np.cumsum(parts)[gone > 1e-40], rtol=1e-8)


@pytest.mark.parametrize("values", FIGURE_2)
def test_figure_2_has_one_mode(values):
    model = gd.FirstExitModel(*values)
    assert model.zero_health_age == pytest.approx(80)
    assert np.count_nonzero(np.diff(np.diff(model.density(np.arange(2, 130, 0.25))) > 0)) == 1


@pytest.mark.parametrize(("c", "ell", "sigma"), [(10, 0.125, 1), (1, 5, 0.05), (2, 0.01, 3)])
def test_straight_health_is_inverse_gaussian(c, ell, sigma):
    model, shape = gd.FirstExitModel(c, ell, 1, sigma), (c / sigma) ** 2
    law = stats.invgauss(c / ell / shape, scale=shape)
    times = law.ppf(np.linspace(0.001, 0.999, 40))
    for method in ("exact", "tangent"):
        assert_allclose(model.density(times, method), law.pdf(times), rtol=1e-8)
    assert_allclose(model.survival(times), law.sf(times), rtol=1e-8)


def test_far_tail_of_the_inverse_gaussian():
    def hazard(t):
        root = mpmath.sqrt(t)
        left = mpmath.ncdf((10 - t) / root) - mpmath.exp(20) * mpmath.ncdf(-(10 + t) / root)
        return float(10 / t / root * mpmath.npdf((10 - t) / root) / left)

    times = np.geomspace(0.1, 1e12, 14)
    with mpmath.workdps(60):
        expected = [hazard(mpmath.mpf(t)) for t in times]
    found = gd.FirstExitModel(10, 1, 1).hazard(times)
    assert_allclose(found[times < 1e4], np.array(expected)[times < 1e4], rtol=1e-8)
    assert_allclose(found, expected, rtol=1e-3)


def test_no_ageing_is_levy():
    model, times = gd.FirstExitModel(2, 0, 3), np.geomspace(0.1, 1e6, 20)
    assert_allclose(model.survival(times), stats.levy(scale=4).sf(times), rtol=1e-8)
    assert model.zero_health_age == np.inf


@pytest.mark.parametrize("images", [(1, 0.5, 0.5), (20, 0.01, 1e4), (8, 0.2, 0.01), (6, 3, -2)])
def test_any_health_function(images, builds):
    exact = Daniels(*images)
    times = np.geomspace(0.01, 30, 60) * images[0] ** 2
    for _ in builds:
        model = gd.FirstExitModel(health=exact.health, slope=exact.slope)
        peak = exact.density(times).max()
        assert_allclose(model.density(times), exact.density(times), rtol=0, atol=1e-8 * peak)
        assert_allclose(model.survival(times), exact.survival(times), rtol=0, atol=1e-9)


def test_rising_health_lets_some_live_for_ever():
    model = gd.FirstExitModel(health=lambda t: 1 + 0.5 * t, slope=lambda t: 0.5)
    assert_allclose(model.survival([500, 1e4, 1e7]), 1 - np.exp(-1), rtol=1e-8)
    assert (np.diff(model.survival(np.arange(2000))) <= 0).all()
    assert model.zero_health_age == np.inf


def test_a_function_of_one_time_matches_the_power_law():
    model = gd.FirstExitModel(
        health=lambda t: 13.35 - (0.02 * float(t)) ** 5, slope=lambda t: -0.1 * (float(t) / 50) ** 4
    )
    power = gd.FirstExitModel(*FEMALES)
    assert_allclose(model.hazard(AGES * 1.5), power.hazard(AGES * 1.5), rtol=1e-7)
    assert_allclose(model.density(AGES, "tangent"), power.density(AGES, "tangent"), rtol=1e-10)
    assert model.zero_health_age == pytest.approx(power.zero_health_age, rel=1e-12)


def after_a_change(times, start, first, second):
    """The density once a straight health with steady noise, (drift, sigma), changes at `start`."""
    at, c = start

    def alive(x):
        spread = first[1] * np.sqrt(at)
        return stats.norm.pdf(x, c + first[0] * at, spread) * -np.expm1(-2 * c * x / spread**2)

    def one(lag):
        spread = second[1] * np.sqrt(lag)
        return integrate.quad(
            lambda x: alive(x) * x / lag * stats.norm.pdf(x + second[0] * lag, scale=spread),
            0,
            12 * spread + abs(second[0]) * lag,
            epsabs=1e-13,
        )[0]

    return np.array([one(time - at) for time in times])


@pytest.mark.parametrize("second", [(-0.6, 1.0), (0.2, 1.0), (-0.1, 2.5), (-0.5, 0.3)])
def test_a_corner_in_health_and_a_jump_in_sigma(second):
    at, (drift, sigma) = 41.3, second
    model = gd.FirstExitModel(
        health=lambda t: 9 - 0.1 * np.minimum(t, at) + drift * np.maximum(t - at, 0),
        slope=lambda t: np.where(t < at, -0.1, drift),
        sigma=lambda t: np.where(t < at, 1.0, sigma),
    )
    times = at + np.array([1e-3, 0.1, 1, 5, 20, 60])
    expected = after_a_change(times, (at, 9), (-0.1, 1.0), second)
    assert_allclose(model.density(times), expected, rtol=0, atol=1e-7 * expected.max())


@pytest.mark.parametrize("power", [0.5, 1, 3])
def test_varying_sigma_is_a_change_of_time(power):
    # The variance is t^power, against which this health is straight.
    model = gd.FirstExitModel(6, 0.4, power, sigma=lambda t: np.sqrt(power * t ** (power - 1)))
    law = stats.invgauss(1 / (6 * 0.4**power), scale=36)
    times = law.ppf(np.linspace(0.001, 0.999, 30)) ** (1 / power)
    expected = law.pdf(times**power) * power * times ** (power - 1)
    for method in ("exact", "tangent"):
        assert_allclose(model.density(times, method), expected, rtol=1e-7)
    assert_allclose(model.survival(times), law.sf(times**power), rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-3, 12, 3.15e7])
def test_any_unit_of_time(unit):
    model = gd.FirstExitModel(13.35, 0.02 / unit, 5, 1 / np.sqrt(unit))
    expected = gd.FirstExitModel(*FEMALES).hazard(AGES)
    assert_allclose(model.hazard(AGES * unit) * unit, expected, rtol=1e-8)


def test_extreme_values_give_numbers():
    rng, times = np.random.default_rng(0), np.append(0, np.geomspace(1e-12, 1e15, 200))
    for _ in range(60):
        c, b, sigma, zero = 10 ** rng.uniform([-3, -1, -3, -2], [3, 1.7, 2, 4])
        model = gd.FirstExitModel(c, c ** (1 / b) / zero, b, sigma)
        survival = model.survival(times)
        assert survival[0] == 1, model
        assert (np.diff(survival) <= 0).all(), model
        assert (model.hazard(times) >= 0).all(), model
        assert np.isfinite(model.density(times)).all(), model
    assert gd.FirstExitModel().survival([1e-320, 1e300]).tolist() == [1, 0]


def test_transition_density():
    model = gd.FirstExitModel(*FEMALES, sigma=lambda t: 1 + t / 50)
    states, mean = np.array([-1.0, 4, 12]), 13.35 - 1.2**5

    def variance(t):
        return 50 / 3 * ((1 + t / 50) ** 3 - 1)

    expected = stats.norm.pdf(states, mean, np.sqrt(variance(60)))
    assert_allclose(model.transition_density(states, 60), expected, rtol=1e-9)
    expected = stats.norm.pdf(states, 3 + mean - 12.35, np.sqrt(variance(60) - variance(50)))
    assert_allclose(model.transition_density(states, 60, start=(3, 50)), expected, rtol=1e-9)


def test_shapes_and_copies():
    model = gd.FirstExitModel(*MALES)
    assert model.health(0) == 11.32
    assert model.health(model.zero_health_age) == pytest.approx(0, abs=1e-12)
    grid = np.array([[90.0, 0], [10, 90]])
    for curve in (model.density, model.survival, model.hazard, model.cumulative_hazard):
        assert isinstance(curve(90), float)
        assert curve([]).shape == (0,)
        assert curve(grid).tolist() == [[curve(t) for t in row] for row in grid]
    for copy in (pickle.loads(pickle.dumps(model)), gd.FirstExitModel(**model.params)):
        assert copy.density(70) == model.density(70)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"c": 0}, "c must be positive"),
        ({"ell": -1}, "ell must be 0 or more"),
        ({"b": 0}, "b must be positive"),
        ({"b": np.nan}, "b must"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": lambda t: 1 - t / 50}, "sigma must be positive after time 0"),
        ({"health": lambda t: 5 - t}, "both health and its slope"),
        ({"c": 1, "health": np.cos, "slope": np.sin}, "either c, ell and b"),
        ({"health": 3, "slope": 0}, "health must be a function"),
        ({"health": lambda t: -t, "slope": lambda t: -1}, "positive at time 0"),
        ({"health": lambda t: 9 - t / 9, "slope": lambda t: 1 / 9}, "not the derivative"),
        ({"health": lambda t: 9 - (t > 30), "slope": lambda t: 0}, "make health continuous"),
        ({"health": lambda t: 9, "slope": lambda t: np.where(t > 9, np.nan, 0)}, "finite"),
    ],
)
def test_bad_models(arguments, message):
    with pytest.raises(ValueError, match=message):
        gd.FirstExitModel(**arguments).density(AGES)


def test_bad_requests():
    model = gd.FirstExitModel()
    with pytest.raises(ValueError, match="negative"):
        model.survival([1, -1])
    with pytest.raises(ValueError, match="method must be"):
        model.density(1, "fast")
    with pytest.raises(ValueError, match="later than the start"):
        model.transition_density(1, 5, start=(2, 5))
    recovers = gd.FirstExitModel(
        health=lambda t: 9 - 4 * t + t * t / 25, slope=lambda t: t / 12.5 - 4
    )
    assert recovers.survival(120) < 1e-7
    with pytest.raises(ValueError, match="so few are left"):
        recovers.hazard(120)


@pytest.mark.parametrize("start", [33, 54.5, 70, 81, 95])
def test_a_short_burst_of_noise_is_not_missed(start):
    model = gd.FirstExitModel(
        13, 0, 1, lambda t: np.where((t >= start) & (t < start + 0.5), 7.0, 1)
    )
    assert model.survival(100) == pytest.approx(2 * stats.norm.cdf(13 / np.sqrt(124)) - 1, abs=1e-8)


@pytest.mark.parametrize("start", [54, 69, 81])
def test_a_short_dip_in_health_is_not_missed(start):
    knots, levels = np.array([0, start, start + 1, start + 2, 200.0]), np.array([13, 13, 1, 13, 13])
    slopes = np.diff(levels) / np.diff(knots)
    model = gd.FirstExitModel(
        health=lambda t: np.interp(t, knots, levels),
        slope=lambda t: slopes[np.searchsorted(knots, t) - 1],
    )
    # Carry the survivors' density across each straight piece, by the bridge's formula.
    nodes, weights = np.polynomial.legendre.leggauss(600)
    grid, state, alive = 40 * (1 + nodes[:, None]), np.array([13.0]), np.ones(1)
    for span, drift in ((start, 0), (1, -12), (1, 12), (1, 0)):
        moved = stats.norm.pdf(grid, state + drift, np.sqrt(span))
        alive = 40 * weights * ((moved * -np.expm1(-2 * grid * state / span)) @ alive)
        state = grid[:, 0]
    assert model.survival(start + 3) == pytest.approx(alive.sum(), abs=1e-7)


def test_noise_that_fades():
    model = gd.FirstExitModel(13, 0, 1, lambda t: 3 * np.exp(-t / 10))
    expected = 2 * stats.norm.cdf(13 / np.sqrt(-45 * np.expm1(-12))) - 1
    assert model.survival(60) == pytest.approx(expected, abs=1e-8)
    ageing = gd.FirstExitModel(13, 0.025, 5, lambda t: 3 * np.exp(-t / 10))
    assert ageing.survival(65) == pytest.approx(
        (ageing.simulate(10**5).time > 65).mean(), abs=0.005
    )
    with pytest.raises(ValueError, match="sigma is under a thousandth"):
        model.survival(150)


def test_health_that_soars_has_no_zero():
    assert gd.FirstExitModel(health=np.exp, slope=np.exp).zero_health_age == np.inf


def test_steep_convex_health_is_not_followed_into_rounding():
    c, b = np.exp(18.7), 0.093
    model = gd.FirstExitModel(c, c ** (1 / b), b)
    assert model.survival([0.99, 1, 1.01, 1e16]) == pytest.approx([1, 0.5, 0, 0], abs=1e-5)
