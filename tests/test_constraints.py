"""`fixed`, `bounds` and `start`, and the latent model's conventions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import gdsurv as gd
import twins
from twins import PAPER, without


def joint(**settings):
    return gd.JointDiffusionSurvival(markers="log_bili", covariates=["age"], **settings)


def assert_constrained_maximum(estimator, X, y):
    """The estimates obey the constraints and reproduce the value; no allowed move improves it."""
    estimate = estimator.summary()["estimate"]
    bounds = dict.fromkeys(("b", "mu0", "mu2", "gamma0", "noise_variance"), (0, None))
    bounds |= (estimator.bounds or {}) | {k: (v, v) for k, v in (estimator.fixed or {}).items()}
    low, high = np.array([bounds.get(name, (None, None)) for name in estimate.index], float).T
    assert not ((estimate < low) | (estimate > high)).any()

    def value(point):
        held = type(estimator)(**estimator.get_params() | {"fixed": dict(point), "bounds": None})
        return held.fit(X, y).log_likelihood_

    assert estimator.converged_
    assert value(estimate) == pytest.approx(estimator.log_likelihood_, abs=1e-7)
    for j, sign in np.ndindex(len(estimate), 2):
        moved = estimate.copy()
        moved.iloc[j] += (2 * sign - 1) * 1e-3 * (abs(moved.iloc[j]) or 1e-4)
        possible = moved["mu1"] ** 2 <= 4 * moved["mu0"] * moved["mu2"]
        if possible and not ((moved < low) | (moved > high)).any():
            assert value(moved) < estimator.log_likelihood_ + 1e-6


@pytest.mark.parametrize(
    "settings",
    [
        {"fixed": {"a0": 0.0, "m0": 1.0}},
        {"fixed": {"mu0": 0.0}},
        {"fixed": {"mu0": 1e-3}},
        {"fixed": {"mu1": 0.0}},
        {"fixed": {"mu1": -1e-4}},
        {"fixed": {"mu2": 0.0}},
        {"fixed": {"mu2": 0.01, "age": 0.02}},
        {"fixed": {"mu0": 1e-4, "mu2": 1e-3}},
        {"fixed": {"noise_variance": 0.0}},
        {"bounds": {"a1": (None, 0), "b": (0.4, 1), "a0": (0.2, None), "gamma0": (0, 0.5)}},
        {"bounds": {"mu2": (0.005, 0.01), "age": (0, 0.03), "m0": (-1, 0.3)}},
        {"bounds": {"mu0": (1e-3, 1), "mu1": (-1, 1e-4), "mu2": (0, 1)}},
    ],
    ids=str,
)
def test_joint_constraints_reach_their_maximum(pbc, settings):
    assert_constrained_maximum(joint(**settings).fit(*pbc), *pbc)


@pytest.mark.parametrize(
    "settings",
    [
        {"fixed": {"b": 0.0, "mu2": 1.0}},
        {"fixed": {"mu0": 1e-4, "mu2": 2.0}},
        {"fixed": {"a0": 1e-4, "m0": -0.02}},
        {"bounds": {"a1": (None, -1e-3), "m0": (None, 0), "gamma0": (1e-3, 1), "mu2": (1, 1)}},
    ],
    ids=str,
)
def test_latent_constraints_reach_their_maximum(lung, settings):
    assert_constrained_maximum(gd.LatentDiffusionSurvival(**settings).fit(*lung), *lung)


def test_a_constrained_fit_matches_a_general_optimiser_on_the_twin(table1):
    settings = {"fixed": without(PAPER, "a0", "a1"), "bounds": {"a1": (-0.5, -0.3)}}
    estimator = gd.LatentDiffusionSurvival("euler", 1.0, **settings).fit(None, table1)
    best = optimize.minimize(
        lambda p: -twins.latent_log_likelihood(PAPER | {"a0": p[0], "a1": p[1]}, 1, table1, step=1),
        [0.08, -0.4],
        bounds=[(0, 1), (-0.5, -0.3)],
    )
    assert estimator.log_likelihood_ == pytest.approx(-best.fun, abs=1e-5)
    assert estimator.summary().loc["a1", "note"] == "on a boundary"


def test_loose_bounds_and_poor_starts_change_nothing(pbc):
    names = ("a0", "a1", "b", "mu0", "mu1", "mu2", "m0", "gamma0", "noise_variance", "age")
    loose = joint(bounds=dict.fromkeys(names, (-1e6, 1e6)), start={"a1": -9, "b": 5}).fit(*pbc)
    assert loose.log_likelihood_ == pytest.approx(joint().fit(*pbc).log_likelihood_, abs=1e-5)


def test_a_start_is_searched_from(pbc):
    wanted = {"a0": 0.3, "a1": -0.2, "b": 0.5, "mu2": 0.02, "mu1": 0.01, "mu0": 0.01, "age": 0.01}
    problem = joint(start=wanted).fit(*pbc)._fit.problem
    first = dict(
        zip(
            problem.constraints.names,
            problem.values(problem.starts()[0][:, None])[:, 0],
            strict=True,
        )
    )
    assert {name: first[name] for name in wanted} == pytest.approx(wanted)


@pytest.mark.parametrize(
    "fixed", [{"mu2": 7.0}, {"m0": -3.0}, {"b": 1e-6}, {"gamma0": 100.0}, {"a0": 0.5}], ids=str
)
def test_any_parameter_can_set_the_latent_scale(lung, fixed):
    estimator = gd.LatentDiffusionSurvival(fixed=fixed).fit(*lung)
    assert estimator.log_likelihood_ == pytest.approx(-1145.006, abs=1e-3)
    assert estimator.params_["mu2"] != 1
    assert estimator.aic_ == pytest.approx(16 - 2 * estimator.log_likelihood_)


@pytest.mark.parametrize(
    ("changes", "at_zero"), [({"mu0": 0.01, "b": 0.2}, "mu0"), ({"mu0": 0.5, "b": 0.05}, "b")]
)
def test_without_covariates_the_least_mu0_is_reported(changes, at_zero):
    truth = PAPER | {"a0": 0.1, "a1": -0.1, "m0": -0.9} | changes
    y = gd.DiffusionModel(**truth).simulate(3000, 30).y
    estimator = gd.LatentDiffusionSurvival().fit(None, y)
    p = estimator.params_
    assert p[at_zero] == 0
    assert p["m0"] > 0
    assert estimator.aic_ == pytest.approx(10 - 2 * estimator.log_likelihood_)
    # A little way back along the ridge, mu0 is larger and the curve is the same.
    d = -min(p["gamma0"], abs(p["a1"])) / 2
    if at_zero == "b":
        assert p["a1"] > 0
    twin = p | {"gamma0": p["gamma0"] + d, "a1": p["a1"] + 2 * d, "mu0": p["mu0"] - d}
    twin["b"] = np.sqrt(p["b"] ** 2 - 2 * d * (p["a1"] + d))
    assert_allclose(
        gd.DiffusionModel(**twin).moments([1, 5]).survival,
        estimator.predict_survival(None, [1, 5])[0],
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fixed": {"sigma": 1}}, "fixed names 'sigma'.*Choose from 'a0'"),
        ({"fixed": {"b": -1}}, "must lie between 0 and inf"),
        ({"fixed": {"a1": 1}, "bounds": {"a1": (-1, 0)}}, "must lie between -1 and 0"),
        ({"start": {"a1": 1}, "bounds": {"a1": (-1, 0)}}, r"start\['a1'\]"),
        ({"bounds": {"a1": (1, 0)}}, "no possible value"),
        ({"bounds": {"a1": 1}}, r"\(lower, upper\)"),
        ({"fixed": {"mu0": 0, "mu1": 1}}, "hazard is negative"),
        ({"fixed": {"mu0": 0, "mu2": 0}}, "likelihood is zero"),
        ({"fixed": ["a0"]}, "must map parameter names"),
    ],
)
def test_impossible_constraints_are_refused(pbc, settings, message):
    with pytest.raises(ValueError, match=message):
        joint(**settings).fit(*pbc)


@pytest.fixture
def channing(read_cohort):
    table = read_cohort("channing").query("exit >= entry")
    return table[["sex"]], gd.outcome(table["cens"], table["exit"] / 12, table["entry"] / 12)


def test_a_scale_and_a_steep_a1_are_searched_from_the_right_size(channing):
    def maximum(fixed):
        return gd.LatentDiffusionSurvival(fixed=fixed).fit(*channing).log_likelihood_

    assert maximum({"m0": 1}) == pytest.approx(maximum(None), abs=1e-3)
    assert maximum({"a1": 0.25}) > maximum({"a0": 0, "a1": 0, "b": 0, "m0": 0, "gamma0": 0})


def test_idle_bounds_do_not_upset_a_calendar_year(pbc):
    X, y = pbc
    plain = joint().fit(X, y)
    bounded = joint(bounds={"mu2": (0, 1), "mu1": (-1, 1)}).fit(X.assign(age=X["age"] + 1950), y)
    assert bounded.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-6)
    assert_allclose(
        bounded.summary().loc["age"][:2].tolist(),
        plain.summary().loc["age"][:2].tolist(),
        rtol=1e-4,
    )
