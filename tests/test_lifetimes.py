"""Life expectancy, the restricted mean, survival from an age and life tables, from any fit."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import gdsurv as gd
from law_twins import BREAKS, TYPICAL, settings
from twins import ALL_TERMS

Y = gd.outcome([1, 0, 1], [3, 4, 6], [2, 2, 3])
X = np.array([[0.0], [1.0], [-2.0]])


def held(law, **changes):
    """A fit that is the law at its typical values, with an effect of 0.5."""
    fixed = TYPICAL[law] | changes | {"x0": 0.5}
    return gd.ParametricSurvival(law, fixed, **settings(law)).fit(X, Y)


def by_quadrature(fit, row, age, horizon):
    (cumulative,) = fit.predict_cumulative_hazard_function(row)
    before = cumulative(age)

    def survival(t):
        return np.exp(before - cumulative(t))

    points = [at for at in BREAKS if age < at < horizon < np.inf] or None
    return integrate.quad(survival, age, horizon, points=points, epsabs=0, epsrel=1e-9)[0]


@pytest.mark.parametrize(
    ("law", "changes", "age", "expected"),
    [
        ("exponential", {}, 1e7, 50),
        ("weibull", {"shape": 0.1}, 0, 70 * special.gamma(11)),
        ("weibull", {"shape": 40}, 0, 70 * special.gamma(1.025)),
        ("lognormal", {"sigma": 8}, 0, np.exp(36)),
        ("log_logistic", {"shape": 1.01}, 0, 60 * np.pi / 1.01 / np.sin(np.pi / 1.01)),
        ("log_logistic", {"shape": 1}, 0, np.inf),
        ("pareto", {}, 30, 1.9 / 0.02),
        ("pareto", {"decay": 0.06}, 0, np.inf),
        ("gamma", {"shape": 0.05}, 0, 0.05 / 0.06),
        ("inverse_gaussian", {"shape": 0.1}, 0, 60),
        ("piecewise_constant", {"rate3": 0}, 0, np.inf),
        ("piecewise_constant", {"rate2": 0}, 61, 29),
        ("gompertz", {}, 500, np.exp(9 - 45)),
        ("gompertz", {}, 65, special.hyperu(1, 1, np.exp(-9 + 5.85) / 0.09) / 0.09),
    ],
)
def test_life_expectancy_has_its_closed_form(law, changes, age, expected):
    assert held(law, **changes).life_expectancy([[0]], age) == pytest.approx(
        [expected], rel=1e-9, abs=0
    )


@pytest.mark.parametrize("law", gd.LAWS)
def test_each_row_at_its_own_age(law):
    fit, ages = held(law), [70, 0, 35.5]
    expected = [by_quadrature(fit, X[[i]], age, 90) for i, age in enumerate(ages)]
    assert_allclose(fit.restricted_mean(X, 90, ages), expected, rtol=1e-8)
    whole, own = fit.predict_survival(X, [50, 100]), np.diag(fit.predict_survival(X, ages))
    assert_allclose(fit.predict_survival(X, [50, 100], ages), np.minimum(whole / own[:, None], 1))
    median = fit.predict_quantile(X, age=ages).ravel()
    assert_allclose(np.diag(fit.predict_survival(X, median, ages)), 0.5)


def test_many_rows_and_ages_keep_their_order():
    random = np.random.default_rng(0)
    rows, ages = random.normal(size=(2500, 1)), np.append(random.uniform(0, 110, 300), [65] * 2200)
    level = np.exp(-9 + 0.09 * ages + 0.5 * rows[:, 0]) / 0.09
    expected = np.exp(level) * special.exp1(level) / 0.09
    assert_allclose(held("gompertz").life_expectancy(rows, ages), expected, rtol=1e-9)


@pytest.mark.parametrize(
    "first",
    [
        gd.ParametricSurvival("weibull", TYPICAL["weibull"] | {"shape": 0.3, "x0": 0.5}),
        gd.ParametricSurvival(
            "piecewise_constant",
            TYPICAL["piecewise_constant"] | {"x0": 0.5},
            **settings("piecewise_constant"),
        ),
        gd.LatentDiffusionSurvival(fixed=ALL_TERMS | {"x0": 0.5}),
        gd.LatentDiffusionSurvival(fixed=ALL_TERMS | {"x0": 0.5, "theta": 0.01}, age_factor=True),
        gd.FirstExitSurvival(fixed={"c": 13, "ell": 0.02, "b": 5, "ell:x0": 0.1}, effects="ell"),
    ],
)
def test_rows_of_many_ages_together_are_as_each_alone(first):
    laws = {1: first, 2: held("gompertz")}
    fit = gd.CompetingRisks(laws).fit(X, gd.outcome([1, 2, 0], [30, 40, 60]))
    rows, ages = np.tile(X, (2, 1)), [70, 1e-6, 35.5, 0, 45, 61]
    for predict in (
        partial(fit.predict_cumulative_incidence, times=[50, 45, 80]),
        partial(fit.predict_cause_survival, times=[50, 45, 80]),
        partial(fit.estimators_[1].restricted_mean, horizon=65),
    ):
        alone = [predict(rows[[i]], age=ages[i])[0] for i in (1, 2, 4, 5)]
        assert_allclose(predict(rows, age=ages)[[1, 2, 4, 5]], alone, rtol=1e-8, atol=1e-10)


def test_one_row_stands_for_all_ages_and_a_horizon_may_be_anywhere():
    fit = held("exponential")
    assert_allclose(fit.life_expectancy([[0]], [0, 10, 20]), [50] * 3)
    assert_allclose(fit.restricted_mean([[0]], 50, [0, 50, 60]), [50 - 50 / np.e, 0, 0])
    assert_allclose([fit.restricted_mean([[0]], end) for end in (1e200, np.inf)], 50)
    assert fit.life_expectancy(X[:0]).shape == (0,)
    with pytest.raises(ValueError, match="age has 2 values, but X has 3 rows"):
        fit.life_expectancy(X, [1, 2])


def test_a_life_table_is_consistent_and_exact():
    fit, ages = held("siler"), [0, 1, *range(5, 105, 5)]
    tables = fit.life_table(X, ages, radix=1000)
    assert tables["row"].tolist() == np.repeat([0, 1, 2], len(ages)).tolist()
    table = tables[tables["row"] == 1]
    assert_allclose(table["lx"], 1000 * fit.predict_survival(X, ages)[1])
    assert_allclose(table["dx"], -np.diff(table["lx"], append=0))
    assert_allclose(table["Tx"], table["Lx"][::-1].cumsum()[::-1])
    assert_allclose(table["mx"], table["dx"] / table["Lx"])
    assert_allclose(
        table["ex"].iloc[[0, 14]], [by_quadrature(fit, X[[1]], a, 200) for a in (0, 65)]
    )
    assert table.iloc[-1][["width", "qx"]].tolist() == [np.inf, 1]
    with pytest.raises(ValueError, match="increasing order"):
        fit.life_table(X, [5, 1])


@pytest.mark.parametrize(("unit", "first", "step"), [(1, 60, 1), (365.25, 22000, 1000)])
def test_default_ages_cover_the_data_in_round_steps(unit, first, step):
    y = gd.outcome([1, 1, 1], np.array([70, 81, 99.5]) * unit, 60.5 * unit)
    table = gd.ParametricSurvival("exponential").fit(None, y).life_table()
    assert list(table) == ["age", "width", "mx", "qx", "lx", "dx", "Lx", "Tx", "ex"]
    assert table["age"].iloc[:2].tolist() == [first, first + step]
    assert table["age"].iloc[-2] < 99.5 * unit <= table["age"].iloc[-1]


@pytest.mark.parametrize("more", [{}, {"theta": 0.3}])
def test_the_latent_model(more):
    fit = gd.LatentDiffusionSurvival(fixed=ALL_TERMS | {"x0": 0.5} | more, age_factor=bool(more))
    fit.fit(X, Y)
    expected = [
        by_quadrature(fit, X[[i]], age, 25 if more else 900) for i, age in enumerate([0, 2, 5])
    ]
    assert_allclose(fit.life_expectancy(X, [0, 2, 5]), expected, rtol=1e-7)
    assert_allclose(fit.life_table(X[:1], [0, 1, 2])["ex"][0], expected[0], rtol=1e-7)
    with pytest.raises(ValueError, match="nobody lives to"):
        fit.life_expectancy(X, 1e9)


def test_only_a_rows_own_age_must_be_within_its_reach():
    gompertz = {"a0": 0, "a1": 0.05, "b": 0, "mu0": 0, "mu2": 1, "m0": 0.01, "gamma0": 0, "x0": 1}
    X, times, ages = np.array([[0.0], [15.0]]), [90, 300, 400], [80, 0]
    latent = gd.LatentDiffusionSurvival(fixed=gompertz)
    law = gd.ParametricSurvival(fixed={"alpha": np.log(1e-4), "beta": 0.1, "x0": 1})
    y = gd.outcome([1, 1], [70, 0.01])
    one, other = (gd.CompetingRisks(each).fit(X, y) for each in (latent, law))
    for method in ("predict_survival", "predict_cumulative_incidence"):
        assert_allclose(*(getattr(fit, method)(X, times, ages) for fit in (one, other)), atol=1e-9)
    assert_allclose(one.life_expectancy(X, ages), other.life_expectancy(X, ages), rtol=1e-7)
    with pytest.raises(ValueError, match="nobody lives to 80"):
        one.predict_survival(X, times, 80)


def test_the_euler_scheme_sums_its_steps():
    fit = gd.LatentDiffusionSurvival("euler", 0.25, ALL_TERMS | {"x0": 0.5}).fit(X, Y)
    survival = fit.predict_survival(X, np.arange(4000) / 4)
    assert_allclose(fit.life_expectancy(X), survival.sum(axis=1) / 4, rtol=1e-12)
    expected = survival[:, 4:9] @ [0.15, 0.25, 0.25, 0.25, 0.1] / survival[:, 4]
    assert_allclose(fit.restricted_mean(X, 2.1, 1.1), expected, rtol=1e-12)


@pytest.mark.parametrize("trends", [None, {"mu0": ("constant", [4])}])
def test_the_joint_model_agrees_with_its_own_projection(pbc, trends):
    visits, y = pbc
    fit = gd.JointDiffusionSurvival(markers="log_bili", trends=trends).fit(visits, y)
    rows = visits[visits["id"] == 2]
    for horizon in (7.0, np.inf):
        expected = fit.project(rows[:3], [1], horizon=horizon).life_expectancy
        assert fit.restricted_mean(rows, horizon)[2] == pytest.approx(expected, rel=1e-7)
    assert fit.life_table(rows[:1])["age"].tolist() == list(range(16))


def test_each_visit_meets_a_knot_at_its_own_time(pbc):
    visits = pbc[0].assign(visit_time=pbc[0]["age"] + pbc[0]["visit_time"])
    y = gd.outcome(pbc[1]["event"], visits["age"] + pbc[1]["time"])
    fixed = ALL_TERMS | {"mu0@60": 2.0, "noise_variance": 0.1}
    fit = gd.JointDiffusionSurvival(markers="log_bili", trends={"mu0": ("constant", [60])})
    found = fit.set_params(fixed=fixed).fit(visits, y).restricted_mean(visits, 30)
    first = visits[:1]
    survival, knot = fit.predict_survival_function(first)[0], 60 - first["age"].item()
    assert found[0] == pytest.approx(integrate.quad(survival, 0, 30, points=[knot])[0], rel=1e-8)
