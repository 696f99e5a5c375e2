import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gdsurv as gd
from density_twins import NONLINEAR, general
from twins import ALL_TERMS, PAPER

Model = gd.FokkerPlanckModel
HALF_LINE = (0, None)


def itself(t, y):
    return y


def gompertz(t):
    return 1e-4 * math.exp(0.09 * t)


def assert_matches_closed_form(params, times, **options):
    curve = general(params).moments(times, **options)
    expected = gd.DiffusionModel(**params).moments(times, **options)
    for field in ("mean", "variance", "hazard", "survival"):
        assert_allclose(getattr(curve, field), getattr(expected, field), rtol=1e-4, err_msg=field)
    return curve


def in_units(p, size=1.0, day=1.0, shift=0.0):
    """The same model for shift + size Y, with time counted in 1 / day."""
    a1, mu2 = p["a1"] / day, p["mu2"] / size**2 / day
    return {
        "a0": p["a0"] * size / day - a1 * shift,
        "a1": a1,
        "b": p["b"] * size / day**0.5,
        "mu0": mu2 * shift**2,
        "mu1": -2 * mu2 * shift,
        "mu2": mu2,
        "m0": shift + size * p["m0"],
        "gamma0": p["gamma0"] * size**2,
    }


@pytest.mark.parametrize("case", range(4))
def test_reference_moments(reference, case):
    expected = reference["moments"][case]
    curve = general(expected["params"]).moments(expected["times"])
    for field in ("mean", "variance", "hazard", "cumulative_hazard"):
        assert_allclose(getattr(curve, field), expected[field], rtol=1e-4)


GAUSSIAN = {
    "fixed frailty": ({"a0": 0, "a1": 0, "b": 0, "mu2": 1, "m0": 1, "gamma0": 1}, 1e4),
    "contracting": (PAPER | {"b": 0}, 150),
    "travelling": ({"a0": 1, "a1": 0, "b": 1e-3, "mu2": 1e-5, "m0": 1, "gamma0": 0.01}, 100),
    "selected from far": ({"a0": 0.1, "a1": 0, "b": 0, "mu2": 1, "m0": 1, "gamma0": 0.01}, 30),
    "unstable": (ALL_TERMS | {"a1": 0.2}, 20),
    "stiff": (ALL_TERMS | {"a1": -40}, 100),
    "Gompertz": (ALL_TERMS | {"mu0": gompertz, "mu1": 0, "mu2": gompertz}, 110),
    "jumps": (
        ALL_TERMS
        | {"a0": lambda t: 0.1 if t < 3.3 else 0.5, "b": lambda t: 0.4 if t < 10 else 0.05},
        20,
    ),
    "known start": (ALL_TERMS | {"gamma0": 0}, 50),
    "no randomness": (ALL_TERMS | {"gamma0": 0, "b": 0}, 50),
    "late diffusion": (ALL_TERMS | {"gamma0": 0, "b": lambda t: 0 if t < 3 else 0.3}, 20),
    "tiny": (in_units(PAPER, size=1e-6), 150),
    "huge, in days": (in_units(PAPER, size=1e6, day=365.25), 150 * 365.25),
    "offset": (in_units(PAPER, shift=1e4), 150),
}


@pytest.mark.parametrize("name", GAUSSIAN)
def test_defaults_match_the_closed_form(name):
    params, horizon = GAUSSIAN[name]
    assert_matches_closed_form(params, horizon * np.array([0, 0.01, 0.2, 0.5, 1]))


def test_every_build(each_build):
    assert_matches_closed_form(PAPER, [10, 150])


def test_origin_entry_and_no_selection():
    assert_matches_closed_form(ALL_TERMS, [5, 9], origin=2, entry=5)
    assert_matches_closed_form(ALL_TERMS, [1, 9], selection=False)


def test_survival_may_underflow():
    curve = assert_matches_closed_form(ALL_TERMS, [1e5])
    expected = gd.DiffusionModel(**ALL_TERMS).moments([1e5]).cumulative_hazard
    assert_allclose(curve.cumulative_hazard, expected, rtol=1e-4)
    assert curve.survival == 0
    assert_allclose(np.trapezoid(curve.density, curve.grid), 1)


def test_densities_in_any_order_of_times():
    times = [150, 0, 10, 150]
    curve = pickle.loads(pickle.dumps(assert_matches_closed_form(PAPER, times)))
    assert_array_equal(curve.times, times)
    assert (np.diff(curve.grid) > 0).all()
    expected = stats.norm.pdf(curve.grid, curve.mean[:, None], curve.variance[:, None] ** 0.5)
    assert (np.abs(curve.density - expected).max(axis=1) < 1e-4 * expected.max(axis=1)).all()
    assert curve.density.min() >= 0
    assert_allclose(np.trapezoid(curve.living_density, curve.grid), curve.survival, rtol=1e-12)
    assert general(PAPER).moments([]).density.shape[0] == 0


def test_a_known_start_is_a_spike():
    curve = Model(0.5, 1, 0, 3).moments([0, 2])
    assert_allclose(np.trapezoid(curve.density * curve.grid, curve.grid), [3, 4], rtol=1e-6)


def observed_orders(curves):
    values = np.array([[c.mean[0], c.variance[0], c.cumulative_hazard[0]] for c in curves])
    changes = np.abs(np.diff(values, axis=0))
    return np.log2(changes[:-1] / changes[1:])


def test_second_order_in_space():
    curves = [NONLINEAR.moments([2], points=n, step=0.02) for n in (200, 400, 800, 1600)]
    assert_allclose(observed_orders(curves), 2, atol=0.25)
    assert len(curves[0].grid) == 200


def test_second_order_in_time():
    curves = [NONLINEAR.moments([2], step=h) for h in (0.05, 0.025, 0.0125)]
    assert_allclose(observed_orders(curves), 2, atol=0.25)


def test_mass_is_conserved_and_positive_however_coarse():
    model = Model(lambda t, y: y - y**3, 0.3, 0, lambda y: np.abs(y - 0.5) < 1)
    curve = model.moments([0.01, 1, 30], points=128, step=5)
    assert_allclose(curve.cumulative_hazard, 0, atol=1e-12)
    assert curve.density.min() >= 0


@pytest.mark.parametrize(
    ("shape", "initial", "domain"),
    [
        (0.5, lambda y: 7 * y**-0.5 * np.exp(-y / 2), HALF_LINE),
        (1, stats.expon(), None),
        (4, stats.gamma(4, scale=1 / 4), None),
    ],
)
def test_gamma_frailty(shape, initial, domain):
    t = np.array([0, 1, 20])
    curve = Model(0, 0, itself, initial, domain=domain).moments(t)
    assert_allclose(curve.survival, (1 + t / shape) ** -shape, rtol=1e-4)
    assert_allclose(curve.variance, (1 + t / shape) ** -2 / shape, rtol=1e-4)


@pytest.mark.parametrize(
    ("initial", "mean", "variance"),
    [
        (lambda y: (y > 1) & (y < 3), 2, 1 / 3),
        (lambda y: stats.norm.pdf(y, 5, 1e-3) + stats.norm.pdf(y, 25, 0.1), 15, 100.005),
        (lambda y: 1e-200 * np.exp(-((y - 1e4) ** 2) / 2e-6), 1e4, 1e-6),
        (stats.lognorm(0.5), np.exp(0.125), np.exp(0.5) - np.exp(0.25)),
        # The ratio is NaN where the exponential overflows.
        (lambda y: np.exp(y - 4) / (1 + np.exp(y - 4)) ** 2, 4, np.pi**2 / 3),
    ],
)
def test_any_start_under_a_linear_drift(initial, mean, variance):
    t = np.array([0, 0.1, 3])
    curve = Model(lambda t, y: -0.3 * y, 0.5, 0.01, initial).moments(t)
    decay = np.exp(-0.3 * t)
    assert_allclose(curve.mean, mean * decay, rtol=1e-4)
    assert_allclose(curve.variance, variance * decay**2 + (1 - decay**2) / 2.4, rtol=1e-4)
    assert_allclose(curve.cumulative_hazard, 0.01 * t, rtol=1e-9)


def test_geometric_brownian_motion_is_read_as_ito():
    model = Model(lambda t, y: 0.05 * y, lambda t, y: 0.2 * y, 0, 1, domain=HALF_LINE)
    curve = model.moments([5])
    assert_allclose(curve.mean, np.exp(0.25), rtol=1e-4)
    assert_allclose(curve.variance, np.exp(0.7) - np.exp(0.5), rtol=1e-4)


def test_square_root_process():
    k, level, sigma, start, t = 0.3, 0.05, 0.14, 0.03, np.array([1, 10])
    terms = (lambda t, y: k * (level - y), lambda t, y: sigma * np.sqrt(y), itself, start)
    g = np.sqrt(k**2 + 2 * sigma**2)
    d = (g + k) * np.expm1(g * t) + 2 * g
    bond = (2 * g * np.exp((k + g) * t / 2) / d) ** (2 * k * level / sigma**2)
    bond *= np.exp(-2 * np.expm1(g * t) / d * start)
    assert_allclose(Model(*terms, domain=HALF_LINE).moments(t).survival, bond, rtol=1e-4)
    assert_allclose(Model(*terms).moments(t).survival, bond, rtol=1e-4)
    with pytest.raises(ValueError, match=r"diffusion is NaN at time .* y = -.*domain=\(0, None\)"):
        Model(lambda t, y: -k - y, *terms[1:]).moments(t)


@pytest.mark.parametrize(
    ("drift", "diffusion", "stationary"),
    [
        (lambda t, y: y * (1 - y), lambda t, y: 0.5 * y, stats.gamma(7, scale=1 / 8)),
        (lambda t, y: 0.25 - y, lambda t, y: 0.5 * np.sqrt(y * (1 - y)), stats.beta(2, 6)),
        (
            lambda t, y: 99 - y,
            lambda t, y: np.sqrt(np.maximum(y - 90, 0)),
            stats.gamma(18, 90, 0.5),
        ),
    ],
    ids=["logistic", "proportion", "clipped"],
)
def test_walls_that_y_cannot_pass_are_found(drift, diffusion, stationary):
    curve = Model(drift, diffusion, 0, stationary.ppf(0.9)).moments([80])
    assert_allclose([*curve.mean, *curve.variance], stationary.stats(), rtol=1e-4)
    assert curve.grid.min() >= stationary.support()[0]


def test_a_zero_of_the_diffusion_is_no_wall_if_y_passes_it():
    crossing = Model(lambda t, y: -1.0 * (t > 1), lambda t, y: 0.1 * y, 0, 0.5)
    assert_allclose(crossing.moments([3]).mean, -1.5, rtol=1e-4)
    astride = Model(0, lambda t, y: 0.1 * y, 0, stats.norm(1, 1))
    assert_allclose(astride.moments([3]).mean, 1, rtol=1e-4)
    grid = Model(0, lambda t, y: 0.1 * y, 0, 1).moments([1], points=64, y_range=(-1, 3)).grid
    assert_array_equal(grid, np.linspace(-1, 3, 64))


@pytest.mark.parametrize(
    ("episode", "area"),
    [
        (lambda t: 2.0 if 18.1 < t < 18.2 else 0.0, 0.2),
        (lambda t: np.exp(-(((t - 61.3) / 0.04) ** 2)) / 0.04, np.pi**0.5),
    ],
    ids=["pulse", "bump"],
)
def test_brief_episodes_are_not_stepped_over(episode, area):
    model = Model(lambda t, y: episode(t), 0.1, lambda t, y: 0.01 + episode(t), stats.norm())
    curve = model.moments([100])
    assert_allclose([curve.mean, curve.cumulative_hazard - 1], area, rtol=1e-4)
    states = model.filter({"id": [0], "visit_time": [100], "z": [np.nan]}, markers="z", entry=0)
    assert_allclose(states.log_likelihood, -1 - area, rtol=1e-4)


def test_an_episode_that_is_nothing_at_a_known_start():
    model = Model(0, lambda t, y: 1.0 * (t < 1), lambda t, y: 5 * y**2 * (18.1 < t < 18.2), 0)
    assert_allclose(model.moments([100]).survival, 0.5**0.5, rtol=1e-4)


def test_a_jump_before_time_zero():
    curve = Model(0, 1, lambda t, y: 0.1 * (t > -5), stats.norm()).moments([0, 1], origin=-10)
    assert_allclose(curve.cumulative_hazard, [0.5, 0.6], rtol=1e-9)


def test_a_weibull_hazard_that_is_infinite_at_the_start():
    curve = Model(0, 1, lambda t, y: 0.05 / np.sqrt(t), stats.norm()).moments([1e-9, 100])
    assert_allclose(curve.survival, np.exp(-0.1 * np.sqrt(curve.times)), rtol=1e-5)


@pytest.mark.parametrize(
    ("hazard", "message"),
    [
        (lambda t, y: np.nan if 5 < t < 5.1 else 0.1, "NaN at time 5 "),
        (lambda t, y: np.ma.sqrt(y + 9) + np.ma.sqrt(1 - y), "NaN at time 0 and state y = 1"),
    ],
    ids=["brief", "masked"],
)
def test_hidden_nan_is_refused(hazard, message):
    with pytest.raises(ValueError, match=message):
        Model(0, 0.1, hazard, stats.norm()).moments([100])


def test_walls_reflect():
    assert_allclose(Model(0, 1, 0, 0, domain=HALF_LINE).moments([2]).mean, 2 / np.pi**0.5, 1e-4)
    assert_allclose(Model(0, 1, 0, 0.2, domain=(0, 1)).moments([9]).variance, 1 / 12, 1e-4)


def test_a_hazard_with_a_threshold():
    curve = Model(0, 0, lambda t, y: np.where(y > 1, 0.1, 0), stats.norm()).moments([10])
    assert_allclose(curve.survival, stats.norm.cdf(1) + stats.norm.sf(1) / np.e, rtol=1e-4)


def test_overflow_far_from_the_mass_is_harmless():
    def survival(hazard):
        return Model(0, 0.1, hazard, stats.norm(-3, 1)).moments([5]).survival

    soaring = survival(lambda t, y: np.exp(y) + np.exp(2000 * (y - 4)))
    assert_allclose(soaring, survival(lambda t, y: np.exp(y)), rtol=1e-4)


def test_mass_at_the_edge_warns():
    model = Model(0.5, 1, 0, stats.norm())
    with pytest.warns(UserWarning, match="edge of the grid at y = 8"):
        model.moments([9], y_range=(None, 8), points=200)
    curve = model.moments([9], y_range=(-20, 30), points=501)
    assert_array_equal(curve.grid, np.linspace(-20, 30, 501))
    assert_allclose(curve.density[0], stats.norm.pdf(curve.grid, 4.5, 10**0.5), atol=1e-4)


def test_a_missed_tolerance_warns():
    with pytest.warns(UserWarning, match=r"did not reach tolerance=1e-12.*by time 0"):
        Model(0, 0, 0, stats.expon()).moments([0], tolerance=1e-12)


def test_an_infinite_variance_warns():
    with pytest.warns(UserWarning, match=r"edge of the grid.*finite variance"):
        Model(0, 0, 0, stats.cauchy()).moments([0], points=1000)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hazard": lambda t, y: np.nan if t > 3 else 0.1}, "hazard is NaN at time 3 and state y"),
        ({"hazard": itself}, r"hazard is -[\d.e-]+ at time 0 and state y = -.*cannot be negative"),
        ({"drift": lambda t, y: np.where(y > 2, np.nan, 0)}, "drift is NaN at time 0 and .* = 2"),
        ({"drift": lambda t, y: y**3}, "explode"),
        ({"drift": lambda t, y: math.exp(y)}, "drift failed on an array"),
        ({"drift": lambda t, y: y[:3]}, "drift must return one real number or"),
        ({"drift": lambda y: y}, r"function of \(t, y\)"),
        ({"diffusion": "1"}, "diffusion must be one finite number"),
        ({"hazard": -1}, "hazard cannot be negative"),
        (
            {"initial": lambda y: np.sqrt(y) * np.exp(-y) / y},
            "initial is NaN at state y = .*domain",
        ),
        ({"initial": lambda y: np.exp(-(y**2)) * np.cos(y)}, "initial is -"),
        ({"initial": lambda y: 1}, "does not fall to zero"),
        ({"initial": stats.poisson(3)}, "discrete"),
        ({"initial": stats.norm([0, 1])}, "one distribution"),
        ({"initial": -1, "domain": HALF_LINE}, "outside domain"),
        ({"domain": HALF_LINE}, "mass outside domain"),
        ({"domain": (1, 0)}, "lower < upper"),
        ({"watched_drift": itself}, "needs both"),
    ],
)
def test_bad_models(changes, message):
    arguments = {"drift": 0, "diffusion": 1, "hazard": 0.1, "initial": stats.norm()} | changes
    with pytest.raises(ValueError, match=message):
        Model(**arguments).moments([10])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [-1]}, "negative"),
        ({"origin": 11}, "before the start"),
        ({"step": 1e-12}, "limit"),
        ({"points": 1e13}, "memory"),
        ({"points": 5}, "at least"),
        ({"tolerance": 0}, "between 0 and 1"),
        ({"y_range": (50, 60)}, "outside y_range"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        NONLINEAR.moments(**{"times": [10]} | options)
