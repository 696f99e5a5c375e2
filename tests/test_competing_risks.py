"""Independent decrements: their fits, Karup's product and cumulative incidence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sksurv.nonparametric import cumulative_incidence_competing_risks

import gdsurv as gd
from law_twins import TYPICAL, model, settings
from twins import ALL_TERMS

NAMES = {"progression": 1, "death": 2}
FEW_X, FEW_Y = np.array([[0.0], [1.0], [-1.0]]), gd.outcome([1, 0, 2], [3, 4, 6])


@pytest.fixture(scope="module")
def mgus(read_cohort):
    table = read_cohort("mgus2")
    cause = np.where(table["pstat"] == 1, 1, 2 * table["death"])
    return table[["sex", "age"]], gd.outcome(cause, table["ptime"])


@pytest.fixture(scope="module")
def fit(mgus):
    return gd.CompetingRisks(gd.ParametricSurvival("weibull"), causes=NAMES).fit(*mgus)


def held(law, effect, **changes):
    return gd.ParametricSurvival(law, TYPICAL[law] | changes | {"x0": effect}, **settings(law))


def test_reference_values(fit, mgus):
    parts = [part.log_likelihood_ for part in fit.estimators_.values()]
    assert_allclose(parts, [-919.7616, -4985.8584], atol=1e-4)
    assert_allclose(fit.coef_, [[-0.05069, 0.010585], [0.36526, 0.05888]], rtol=1e-4)
    assert fit.log_likelihood(*mgus) == pytest.approx(sum(parts))
    assert fit.aic_ == pytest.approx(16 - 2 * sum(parts))
    assert fit.causes_ == ("progression", "death")
    assert fit.summary()["estimate"]["death:shape"] == fit.params_["death:shape"]
    assert fit.model_["death"].params == fit.estimators_["death"].params_
    expected = fit.estimators_["death"].profile("age").interval
    assert fit.profile("death:age").interval == expected
    assert fit.profile("death:age", *mgus).interval == pytest.approx(expected)


@pytest.mark.parametrize("age", [0, [0, 100, 500]])
def test_karups_product_and_the_sum_to_one(fit, mgus, age):
    X, times = mgus[0][:3], [300, 0, 12, 1e-9, 1e6]
    own, survival = fit.predict_cause_survival(X, times, age), fit.predict_survival(X, times, age)
    assert_allclose(own[:, :, 1], fit.estimators_["death"].predict_survival(X, times, age))
    assert_allclose(own.prod(axis=2), survival)
    incidence = fit.predict_cumulative_incidence(X, times, age)
    assert_allclose(incidence.sum(axis=2) + survival, 1, rtol=0, atol=1e-13)
    assert (incidence <= 1 - own + 1e-13).all()


@pytest.mark.parametrize(
    "estimators",
    [
        (held("weibull", 0.5, shape=0.3), held("gompertz", -0.5)),
        (held("weibull", 1, shape=0.5), held("gamma", 0, shape=0.7)),
        (held("piecewise_constant", 1), held("lognormal", 0.2)),
        (
            gd.LatentDiffusionSurvival(fixed=ALL_TERMS | {"x0": 0.5}),
            held("exponential", 0, rate=0.3),
        ),
    ],
)
def test_incidence_matches_quadrature(estimators):
    fit = gd.CompetingRisks(dict(enumerate(estimators, 1))).fit(FEW_X, FEW_Y)
    for c, part in enumerate(fit.estimators_.values()):

        def density(root, part=part):
            t = [root**10]
            return 10 * root**9 * part.predict_hazard(FEW_X, t) * fit.predict_survival(FEW_X, t)

        expected = integrate.quad_vec(density, 0, 70**0.1, points=[40**0.1, 60**0.1], epsabs=1e-10)[
            0
        ]
        assert_allclose(fit.predict_cumulative_incidence(FEW_X, [70])[:, :, c], expected, atol=1e-9)


def test_an_euler_cause_strikes_only_on_its_grid():
    latent = gd.LatentDiffusionSurvival("euler", 1.0, ALL_TERMS | {"x0": 0.5})
    fit = gd.CompetingRisks({1: latent, 2: held("exponential", 0, rate=0.3)}).fit(FEW_X, FEW_Y)
    falls = -np.diff(fit.estimators_[1].predict_survival(FEW_X, np.arange(6)))
    expected = falls @ np.exp(-0.3 * np.arange(1, 6))
    assert_allclose(fit.predict_cumulative_incidence(FEW_X, [5.5])[:, 0, 0], expected, rtol=1e-5)


def test_simulated_records_give_the_nonparametric_incidence():
    n, planned = 20_000, np.random.default_rng(0).uniform(30, 140, 20_000)
    death, lapse = (
        model("gompertz").sample(n, random_state=1),
        model("weibull", shape=0.8).sample(n),
    )
    first = np.minimum(np.minimum(death, lapse), planned)
    ages = (np.where(each == first, each, 0) for each in (death, lapse))
    y = gd.record_outcome(np.zeros(n), planned, *ages, event="both")
    laws = {"death": gd.ParametricSurvival(), "withdrawal": gd.ParametricSurvival("weibull")}
    fit = gd.CompetingRisks(laws, causes=list(laws)).fit(None, y)
    times, other = cumulative_incidence_competing_risks(y["event"], y["time"])
    ours = fit.predict_cumulative_incidence(None, times[::500])[0]
    assert_allclose(ours, other[1:, ::500].T, atol=0.01)

    table = fit.life_table(ages=[0, 50, 80], radix=1)
    assert_allclose(table["dx_death"] + table["dx_withdrawal"], table["dx"])
    assert_allclose(
        table["dx_death"].cumsum(), fit.predict_cumulative_incidence(None, [50, 80, 1e4])[0, :, 0]
    )
    assert fit.life_expectancy() == pytest.approx([np.minimum(death, lapse).mean()], abs=0.6)


def test_weights_and_entry_reach_every_cause(mgus):
    (X, y), weight = mgus, np.arange(1384) % 3
    fit = gd.CompetingRisks(gd.ParametricSurvival()).fit(X, y, weight, entry=0.5)
    alone = gd.ParametricSurvival().fit(X, gd.outcome(y["event"] == 2, y["time"], 0.5), weight)
    pd.testing.assert_frame_equal(fit.estimators_[2].summary(), alone.summary())


def test_pipelines_give_each_cause_its_columns_and_it_can_be_cross_validated(fit, mgus):
    X, y = mgus
    by_age = make_pipeline(
        make_column_transformer(("passthrough", ["age"])), gd.ParametricSurvival()
    )
    mixed = gd.CompetingRisks({1: by_age, 2: gd.ParametricSurvival("weibull")}).fit(X, y)
    alone = gd.ParametricSurvival().fit(X[["age"]], gd.outcome(y["event"] == 1, y["time"]))
    assert_allclose(
        mixed.predict_cause_survival(X, [99])[:, :, 0], alone.predict_survival(X[["age"]], [99])
    )
    assert not hasattr(by_age[-1], "coef_")
    assert cross_val_score(clone(fit).set_params(estimator__law="gompertz"), X, y, cv=2).min() > 0.6


@pytest.mark.parametrize(
    ("estimator", "causes", "event", "message"),
    [
        (gd.JointDiffusionSurvival(), None, [1, 2, 0], r"JointDiffusionSurvival\(causes"),
        ("weibull", None, [1, 2, 0], "takes a ParametricSurvival"),
        (gd.ParametricSurvival(), None, [0, 0, 0], "has no events"),
        (gd.ParametricSurvival(), None, [1.5, 0, 2], "negative or not whole in row 0"),
        ({1: gd.ParametricSurvival()}, None, [1, 2, 0], "holds '2', which is neither 0"),
        ({"death": gd.ParametricSurvival()}, None, [1, 1, 0], "give their codes"),
        ({1: gd.ParametricSurvival()}, [1, 2], [1, 2, 0], "one estimator for each"),
        (
            gd.ParametricSurvival(),
            {"lapse": 3, "death": 1},
            [1, 1, 0],
            "Cause 'lapse': .* no events",
        ),
    ],
)
def test_faults_are_refused(estimator, causes, event, message):
    y = np.rec.fromarrays([event, [1.0, 2.0, 3.0]], names=["event", "time"])
    with pytest.raises(ValueError, match=message):
        gd.CompetingRisks(estimator, causes=causes).fit(None, y)


def test_a_warning_names_its_cause(mgus):
    X, y = mgus
    with pytest.warns(UserWarning, match="Cause 1: 'rare' has no events"):
        gd.CompetingRisks(gd.ParametricSurvival()).fit(
            {"rare": (X["age"] > 90) & (y["event"] != 1)}, y
        )


def test_one_cause_can_be_tuned():
    shared = gd.ParametricSurvival()
    given = {1: shared, 2: shared}
    risks = gd.CompetingRisks(given).set_params(estimator__2__law="weibull", causes=[1, 2])
    params = clone(risks).get_params()
    assert (params["estimator__1__law"], params["estimator__2__law"]) == ("gompertz", "weibull")
    assert given == {1: shared, 2: shared}
    assert shared.law == "gompertz"
    with pytest.raises(ValueError, match="names no cause"):
        risks.set_params(estimator__3__law="weibull")
