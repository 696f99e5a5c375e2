"""The general fit's quick evaluations, against the slow ones that they stand for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gdsurv as gd
from gdsurv.estimators._system import _fitted
from gdsurv.estimators._system._condensed import Condensed, _in_use
from gdsurv.estimators._system._quadratic import Quadratic
from gdsurv.inference._problem import with_jacobian
from gdsurv.models._system import SystemLikelihood

LATENT = {"a0": 0.05, "a1": -0.3, "b": 0.15, "mu0": 0.02, "mu2": 1.0, "m0": 0.3, "gamma0": 0.02}


def test_a_quadratic_is_recovered():
    def function(x):
        return np.array([3 + 0 * x[0], 1e9 * x[0] * x[2] - x[1], 1e-9 * (x[1] - 2 * x[2] + 1) ** 2])

    x, quadratic = np.array([7.0, -0.2, 30.0]), Quadratic.matching(function, 3)
    value, jacobian = with_jacobian(function, x)
    assert_allclose(quadratic(x), value, rtol=1e-14)
    assert_allclose(quadratic.jacobian(x), jacobian, rtol=1e-14)
    assert_allclose(quadratic.pull_back(x, x), x @ jacobian, rtol=1e-14)


@pytest.mark.parametrize(
    "term", [lambda x: x[0] ** 3, lambda x: x.prod(axis=0), lambda x: np.exp(x[1]) * 1e-3]
)
def test_nothing_else_is_taken_for_one(term):
    assert Quadratic.matching(lambda x: (x[0] * x[1] + 1e-6 * term(x))[None], 3) is None


def posed(changes, **settings):
    """Return a latent problem with nothing free, its system, and its subjects in working units."""
    rng, n = np.random.default_rng(0), 4000
    entry = np.append(rng.uniform(0, 3, n - 100), np.zeros(100))
    time = entry + rng.uniform(0.1, 7, n)
    time[-50:] = 4.0
    y, X = gd.outcome(rng.random(n) < 0.6, time, entry), rng.integers(0, 2, (n, 1))
    fixed = LATENT | {"x0": 0.5} | changes
    fit = gd.LatentDiffusionSurvival(fixed=fixed, **settings).fit(X, y, rng.uniform(0.5, 2, n))
    data = fit._fit.problem.data
    return data, fit._system.systems[0], data.units.convert(data.subjects)


@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        ({"theta": 0.3}, {"age_factor": True}),
        ({"gompertz_level": 0.01, "gompertz_rate": 0.4}, {"baseline": "gompertz"}),
        ({"mu0@4": 0.5}, {"trends": {"mu0": ("constant", [4])}}),
    ],
)
def test_stand_ins_give_the_whole_likelihood(changes, settings):
    data, system, subjects = posed(changes, **settings)
    quick = Condensed(subjects, data.tables.knots, 1)(system, 2000)
    whole = SystemLikelihood(subjects, 0.0, 1)(system, 2000)
    assert quick[0] == pytest.approx(whole[0], rel=1e-10)
    assert_allclose(quick[1:][_in_use(system)], whole[1:][_in_use(system)], rtol=1e-7)


def test_stand_ins_decline_a_hazard_that_all_but_vanishes():
    passing = {"a0": -0.2, "a1": 0, "b": 0, "mu0": 1e-6, "gamma0": 0, "theta": 0}
    data, system, subjects = posed(passing, age_factor=True)
    assert Condensed(subjects, data.tables.knots, 1)(system, 2000) is None


def test_a_quick_return_to_equilibrium_is_no_spike():
    """Y settles e^20 times over within the spread of the event times."""
    truth = {"a0": 0.2, "b": 0, "mu0": 0, "mu2": 1.0, "m0": 0.7, "gamma0": 0}
    y = gd.DiffusionModel(**truth, a1=-1.0).simulate(500, 100).y
    held = {name: truth[name] for name in ("b", "mu0", "gamma0")}
    plain = gd.LatentDiffusionSurvival(fixed=held).fit(None, y)
    general = gd.LatentDiffusionSurvival(fixed=held | {"theta": 0}, age_factor=True).fit(None, y)
    assert plain.params_["a1"] < -20 / y["time"][y["event"]].std()
    assert general.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-5)


def test_both_latent_fits_leave_the_same_parameters_open(lung):
    plain = gd.LatentDiffusionSurvival().fit(*lung).summary()
    general = gd.LatentDiffusionSurvival(fixed={"theta": 0}, age_factor=True).fit(*lung).summary()
    assert list(general.loc[["a0", "a1"], "note"]) == list(plain.loc[["a0", "a1"], "note"])


def test_one_row_shows_that_lives_are_endless(lung, monkeypatch):
    fixed = LATENT | {"a1": -0.003, "a0": 0, "b": 0, "mu0": 0, "m0": 0.01, "gamma0": 0, "theta": 0}
    fit = gd.LatentDiffusionSurvival(fixed=fixed, age_factor=True).fit(None, lung[1])
    followed, project = [], _fitted.project_system

    def counted(table, who, exposure, durations, wanted, *rest):
        followed.append(len(exposure) * ("integrals" in wanted))
        return project(table, who, exposure, durations, wanted, *rest)

    monkeypatch.setattr(_fitted, "project_system", counted)
    assert np.isinf(fit.life_expectancy(np.empty((5, 0)))).all()
    assert sum(followed) == 1
