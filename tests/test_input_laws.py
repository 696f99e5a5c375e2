"""Awkward input that concerns the laws alone, and the layouts of records and intervals."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.metrics import concordance_index_censored

import gdsurv as gd
from law_twins import cohort, model

RECORDS = pd.DataFrame(
    [[60, 70, 0, 0], [61, 71, 65.5, 0], [62, 72, 0, 63], [50, 60, 60, 0], [55, 55, 0, 0]],
    columns=["y", "z", "theta", "phi"],
)
NO_HAZARD_AT_0 = ["weibull", "log_logistic", "lognormal", "inverse_gaussian", "gamma", "gengamma"]


def test_records_are_read_as_they_stand():
    y = gd.record_outcome(*(RECORDS[name] for name in RECORDS), event="both")
    assert y.tolist() == [(0, 70, 60), (1, 65.5, 61), (2, 63, 62), (1, 60, 50), (0, 55, 55)]
    named = RECORDS.set_axis(["entry", "planned_exit", "death", "withdrawal"], axis=1).iloc[:, ::-1]
    for table in (RECORDS, RECORDS.to_numpy(), pl.from_pandas(RECORDS), named):
        assert_array_equal(gd.record_outcome(table, event="both"), y)
    # 10 + 4.5 + 1 + 10 years at risk.
    for event, count in (("death", 2), ("withdrawal", 1)):
        fit = gd.ParametricSurvival("exponential").fit(
            None, gd.record_outcome(RECORDS, event=event)
        )
        assert fit.params_["rate"] == pytest.approx(count / 25.5)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("phi", 64, "'theta' and 'phi' both hold an age in row 1"),
        ("theta", 80, "'theta' is later than 'z' in row 1"),
        ("theta", 20, "'y' is later than 'theta' in row 1"),
        ("z", 30, "'y' is later than 'z' in row 1"),
        ("phi", np.nan, "'phi' is missing in row 1"),
        ("phi", -1, "'phi' is negative in row 1"),
    ],
)
def test_faulty_records_are_refused(column, value, message):
    records = RECORDS.astype(float)
    records.loc[1, column] = value
    with pytest.raises(ValueError, match=message):
        gd.record_outcome(records)


def test_intervals_may_be_exact_or_open_at_either_end():
    y = gd.interval_outcome([2, 3, None, 4, 5], [2, 4, 6, np.inf, None], entry=1)
    assert y.tolist() == [(1, 2, 1, 2), (1, 4, 1, 3), (1, 6, 1, 1), (0, 4, 1, 4), (0, 5, 1, 5)]
    fit = gd.ParametricSurvival("exponential", {"rate": 0.5}).fit(None, y)
    chances = [0.5 * np.exp(-0.5), np.exp(-1) - np.exp(-1.5), 1 - np.exp(-2.5), np.exp(-3.5)]
    assert fit.log_likelihood_ == pytest.approx(np.log(chances).sum())


def test_a_narrowing_interval_becomes_an_exact_time():
    X, y = cohort("lognormal", 300)
    upper = np.where(y["event"], y["time"] * (1 + 1e-13), np.inf)
    narrow = gd.interval_outcome(y["time"], upper, y["entry"])
    fits = [gd.ParametricSurvival("lognormal").fit(X, each).summary() for each in (y, narrow)]
    pd.testing.assert_frame_equal(*fits, rtol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 5], [2, 4]), "'lower' is later than 'upper' in row 1"),
        (([1, 5], [2, 6], 3), "'entry' is later than 'lower' in row 0"),
        (([1, None], [2, None]), "Neither 'lower' nor 'upper' is known in row 1"),
        (([-1], [2]), "'lower' is negative"),
        (([1], [-np.inf]), "'upper' is infinite"),
        (([1, 2], [3]), "has 2 rows but 'upper' has 1"),
    ],
)
def test_faulty_intervals_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        gd.interval_outcome(*arguments)


def test_intervals_are_refused_where_they_cannot_be_fitted():
    y = gd.interval_outcome([1, 2, 3], [1, 4, np.inf])
    with pytest.raises(ValueError, match="only to lie in an interval in row 1"):
        gd.LatentDiffusionSurvival().fit(None, y)
    with pytest.raises(ValueError, match="solver='direct'"):
        gd.ParametricSurvival(solver="alternating").fit(None, y)


def test_only_certain_orderings_count_in_the_concordance():
    y, x = gd.interval_outcome([0, 1, 3, 6], [2, 4, 5, np.inf]), [[3], [0], [2], [1]]
    fit = gd.ParametricSurvival("exponential", {"rate": 1, "x0": 1}).fit(x, y)
    # Row 0 precedes rows 2 and 3, and rows 1 and 2 precede row 3. Only row 1 is out of order.
    assert fit.score(x, y) == 0.75


@pytest.mark.parametrize("law", NO_HAZARD_AT_0)
def test_an_event_at_time_zero_needs_a_hazard_there(law):
    with pytest.raises(ValueError, match=r"hazard at time 0 is zero or infinite.* in row 2 "):
        gd.ParametricSurvival(law).fit(None, gd.outcome([0, 1, 1, 1, 1], [0, 2, 0, 3, 5]))


@pytest.mark.parametrize(
    ("law", "fixed"),
    [
        ("weibull", {"shape": 1}),
        ("gamma", {"shape": 1}),
        ("gengamma", {"q": 1, "sigma": 1}),
        ("gompertz", {"beta": 0}),
    ],
)
def test_an_event_at_time_zero_is_fitted_where_there_is_one(law, fixed):
    fit = gd.ParametricSurvival(law, fixed).fit(None, gd.outcome([0, 1, 1, 1, 1], [0, 2, 0, 3, 5]))
    assert fit.log_likelihood_ == pytest.approx(4 * np.log(0.4) - 4)


@pytest.mark.parametrize("solver", ["direct", "alternating"])
def test_rows_that_end_as_they_enter(read_cohort, solver):
    table = read_cohort("channing").query("exit >= entry")
    y, estimator = gd.outcome(table["cens"], table["exit"], table["entry"]), gd.ParametricSurvival
    fit = estimator(solver=solver).fit(table[["sex"]], y)
    assert fit.log_likelihood_ == pytest.approx(-1077.2814, abs=1e-4)
    instant = gd.outcome([1], [900], [900])
    assert fit.log_likelihood(table[["sex"]][-1:], instant) == pytest.approx(
        np.log(fit.model_.hazard(900))
    )
    rows, more = table[["sex"]].iloc[[*range(len(y)), -1]], np.append(y, instant)
    assert estimator(solver=solver).fit(rows, more).log_likelihood_ > fit.log_likelihood(rows, more)


def test_a_falling_hazard_under_gompertz():
    truth = gd.ParametricModel("gompertz", alpha=-2, beta=-0.1)
    x = np.arange(4000) % 2
    y = truth.simulate(4000, 60, covariates=x, coef=[-1]).y
    fit = gd.ParametricSurvival().fit(x[:, None], y)
    assert fit.params_["beta"] == pytest.approx(-0.1, abs=0.01)
    level = fit.predict_survival([[0], [1]], [1e3, 1e300])
    assert_allclose(level, np.exp(-10 * np.exp([[-2, -2], [-3, -3]])), atol=0.02)
    (reached,), (never,) = fit.predict_quantile([[0], [1]])
    assert fit.predict_survival([[0]], [reached]) == pytest.approx(0.5)
    assert never == np.inf
    assert fit.life_expectancy([[0]]) == np.inf


@pytest.mark.parametrize("law", gd.LAWS)
def test_a_calendar_year_converges(lung, law):
    X, y = lung
    fit = gd.ParametricSurvival(law).fit(X.assign(age=2060 - X["age"]), y)
    survival = fit.predict_survival(X.assign(age=2060 - X["age"]), [300])
    assert survival.mean() == pytest.approx(0.53, abs=0.1)
    if fit._fitted.law.has_level:
        plain = gd.ParametricSurvival(law).fit(X, y)
        assert_allclose(survival, plain.predict_survival(X, [300]), rtol=1e-5)
    else:
        assert "centre this covariate" in fit.summary()["note"]["age"]


def test_parameters_out_of_range_do_not_harm_predictions(lung):
    X, y = lung
    with pytest.warns(UserWarning, match="Centre the covariates"):
        far = gd.ParametricSurvival("weibull").fit(X + 1e5, y)
    near = gd.ParametricSurvival("weibull").fit(X, y)
    assert_allclose(
        far.predict_survival(X + 1e5, [300]), near.predict_survival(X, [300]), rtol=1e-8
    )


def test_a_fit_does_not_hold_on_to_the_callers_arrays():
    X, y = cohort("gompertz", 200)
    weight = np.ones(200)
    fit = gd.ParametricSurvival().fit(X, y, weight)
    before = fit.profile("beta").interval
    X[:], y["time"], y["entry"], weight[:] = 0, 1, 0, 5
    assert fit.profile("beta").interval == before


def test_overlapping_spells_are_refused():
    y = gd.outcome([0, 1, 0, 1], [5, 9, 4, 8], [0, 5, 0, 3])
    with pytest.raises(ValueError, match=r"overlap.* in rows 2, 3 "):
        gd.ParametricSurvival().fit(None, y, subject=["a", "a", "b", "b"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"solver": "newton"}, "solver must be"),
        ({"law": "weibull", "fixed": {"shape": 0}}, r"fixed\['shape'\] is 0"),
        ({"law": "weibull", "start": {"scale": 0}}, r"start\['scale'\] is 0"),
        ({"fixed": {"rho": 0}}, "fixed names 'rho'.*Choose from 'alpha', 'beta'"),
        ({"breaks": [1]}, "breaks belong to"),
        ({"law": "piecewise", "breaks": [20], "fixed": {"rate1": 0}}, "likelihood is zero"),
    ],
)
def test_faulty_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        gd.ParametricSurvival(**settings).fit(None, model("gompertz").simulate(50).y)


def test_a_grid_search_over_laws_in_a_pipeline(lung):
    X, y = lung
    pipeline = make_pipeline(StandardScaler(), gd.ParametricSurvival())
    search = GridSearchCV(pipeline, {"parametricsurvival__law": ["weibull", "lognormal"]}, cv=3)
    risk = search.fit(X, y).predict(X)
    expected = concordance_index_censored(y["event"], y["time"], risk)[0]
    assert search.score(X, y) == pytest.approx(expected)


def by_calendar_year(seed, shape, effect=0.09):
    rng = np.random.default_rng(seed)
    years = 5 * rng.normal(size=600)
    death = 10 * rng.weibull(shape, 600) * np.exp(-effect * years / shape)
    end = rng.uniform(0, 30, 600)
    return pd.DataFrame({"year": 2000 + years}), gd.outcome(death < end, np.minimum(death, end))


@pytest.mark.parametrize(
    ("law", "limit", "seed", "shape"),
    [
        ("log_logistic", "weibull", 1, 3),
        ("logistic", "gompertz", 0, 1.5),
        ("normal", "gompertz", 0, 1.5),
        ("perks", "gompertz", 1, 3),
    ],
)
def test_a_calendar_year_takes_a_law_without_a_level_to_its_limit(law, limit, seed, shape):
    X, y = by_calendar_year(seed, shape)
    fit, expected = (gd.ParametricSurvival(name).fit(X, y) for name in (law, limit))
    assert fit.log_likelihood_ == pytest.approx(expected.log_likelihood_, abs=0.1)
    assert fit.coef_ == pytest.approx(expected.coef_, abs=1e-3)


def test_an_effect_lost_to_a_far_origin_is_warned_of():
    with pytest.warns(UserWarning, match="'year' lies far from zero.*Subtract its mean"):
        gd.ParametricSurvival("lognormal").fit(*by_calendar_year(2, 6, effect=-0.1))


@pytest.mark.parametrize("law", ["logistic", "normal"])
def test_a_vast_sigma_does_not_cancel(law):
    _, y = by_calendar_year(0, 0.8)
    fit = gd.ParametricSurvival(law, fixed={"mu": 1e17, "sigma": 1e17, "x0": 39.0})
    rate = gd.ParametricModel(law, mu=1e17, sigma=1e17).hazard(0) * np.exp(39)
    expected = y["event"].sum() * np.log(rate) - rate * y["time"].sum()
    assert fit.fit(np.ones((600, 1)), y).log_likelihood_ == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("time", [5, 70, 0.3])
def test_events_that_are_all_at_one_time_are_degenerate(time):
    y = gd.outcome([1, 1, 1, 0], [time, time, time, 0.4 * time])
    with pytest.warns(ConvergenceWarning, match="all events are at one time"):
        assert not gd.ParametricSurvival("weibull").fit(None, y).converged_
