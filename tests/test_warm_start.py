"""A warm start is cheaper, ends where a fresh search does, and survives any change."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import gdsurv as gd
from gdsurv.inference._problem import Problem


@pytest.fixture
def cost(monkeypatch):
    """Return a function that fits, and counts the evaluations of any likelihood."""
    calls, kinds = [], Problem.__subclasses__()
    for kind in (kind for kind in kinds if "evaluate" in vars(kind)):
        monkeypatch.setattr(
            kind, "evaluate", lambda *args, real=kind.evaluate: calls.append(1) or real(*args)
        )

    def count(estimator, *data):
        calls.clear()
        estimator.fit(*data)
        return len(calls)

    return count


def assert_same(warm, cold):
    assert warm.log_likelihood_ == pytest.approx(cold.log_likelihood_, abs=1e-3)
    assert_allclose(warm.coef_, cold.coef_, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    "estimator",
    [
        gd.ParametricSurvival(),
        gd.ParametricSurvival("makeham", bounds={"sex": (None, 0)}),
        gd.LatentDiffusionSurvival(),
        gd.FirstExitSurvival(fixed={"b": 1}, effects="ell"),
        gd.JointDiffusionSurvival(markers="log_bili", covariates="age"),
        gd.JointDiffusionSurvival(markers=["log_bili", "albumin"], covariates="age"),
    ],
    ids=["gompertz", "makeham", "latent", "first exit", "joint", "two markers"],
)
def test_more_data_and_another_alpha(estimator, lung, pbc, cost):
    X, y = pbc if isinstance(estimator, gd.JointDiffusionSurvival) else lung
    n = len(y) * 9 // 10
    warm = clone(estimator).set_params(warm_start=True).fit(X[:n], y[:n])
    costs = [cost(each.set_params(alpha=0.5), X, y) for each in (warm, estimator)]
    assert costs[0] < costs[1]
    assert_same(warm, estimator)


def test_each_cause_starts_from_its_own_solution_even_after_saving(pbc, cost, tmp_path):
    table = pbc[0].query("day == 0")
    X, y = table[["age", "log_bili"]], gd.outcome(table["status"], table["futime"])
    cold = gd.CompetingRisks(gd.ParametricSurvival("weibull"))
    gd.save(clone(cold).set_params(estimator__warm_start=True).fit(X, y), tmp_path / "model.json")
    warm = gd.load(tmp_path / "model.json")
    afresh = cost(cold, X, y)
    assert cost(warm, X, y) < 0.6 * afresh
    assert cost(cold, X, y) == afresh
    assert_same(warm, cold)


@pytest.mark.parametrize(
    ("curve", "loss"), [("skiadas2010", "least_squares"), ("siler", "poisson")]
)
def test_the_next_life_table(curve, loss, cost):
    table = gd.datasets.load_us_life_table("female")
    later = gd.LifeTable(table.age, qx=1 - (1 - table.qx) ** 0.95)
    cold = gd.LifeTableCurve(curve, loss)
    warm = clone(cold).set_params(warm_start=True).fit(table)
    assert cost(warm, later) < cost(cold, later)
    assert warm.params_ == pytest.approx(cold.params_, rel=1e-4)


@pytest.mark.parametrize(
    ("estimator", "changes"),
    [
        (gd.ParametricSurvival(), [{"law": "perks"}, {"law": "weibull"}, {"fixed": {"shape": 2}}]),
        (gd.LatentDiffusionSurvival(fixed={"b": 0}), [{"fixed": None}]),
    ],
    ids=["law", "latent"],
)
def test_other_columns_units_and_settings(lung, estimator, changes):
    X, y = lung
    seconds = gd.outcome(y["event"], y["time"] * 86400)
    years = gd.outcome(y["event"], y["time"] / 365.25)
    data = [(X[["sex"]], y), (X.to_numpy(), y), (X.to_numpy()[:, ::-1], y), (X, seconds)]
    steps = [({}, each) for each in [*data, (X, years)]] + [(new, (X, years)) for new in changes]
    warm = clone(estimator).set_params(warm_start=True).fit(X, y)
    for settings, data in steps:
        warm.set_params(**settings).fit(*data)
        assert_same(warm, clone(warm).fit(*data))


def test_a_failed_fit_keeps_the_last_solution(lung):
    X, y = lung
    fit = gd.ParametricSurvival(warm_start=True).fit(X, y)
    before = fit.predict(X)
    with pytest.raises(ValueError, match="warm_start must be True or False"):
        fit.set_params(warm_start="no").fit(X[:50], y[:50])
    assert np.array_equal(fit.predict(X), before)
