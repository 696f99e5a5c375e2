"""Fitting laws: reference values, known truths, the two solvers and the search's limits."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import gdsurv as gd
from law_twins import BREAKS, TYPICAL, cohort, in_intervals, model, row_terms, settings

UNITS = {"years": 1, "days": 365.25, "seconds": 365.25 * 86400}


@pytest.fixture(scope="module")
def real(read_cohort):
    """Each data set's X, event, time and entry, and how many of its units make a year."""
    old, lung, mgus = map(read_cohort, ("oldmort", "lung", "mgus2"))
    house = read_cohort("channing").query("exit > entry")
    men = pd.DataFrame({"male": mgus["sex"] == "M", "age": mgus["age"]})
    return {
        "oldmort": ({"female": old["sex"] == "female"}, old["event"], old["exit"], old["enter"], 1),
        "channing": (house[["sex"]], house["cens"], house["exit"], house["entry"], 12),
        "lung": (lung[["age", "sex"]], lung["status"] == 2, lung["time"], 0, 365.25),
        "progression": (men, mgus["pstat"], mgus["ptime"], 0, 12),
        "death": (men, (mgus["pstat"] == 0) & (mgus["death"] == 1), mgus["ptime"], 0, 12),
    }


def outcome_of(data, factor=1):
    X, event, time, entry, _ = data
    return X, gd.outcome(event, time * factor, entry * factor)


@pytest.mark.parametrize(
    ("data", "law", "log_likelihood", "expected"),
    [
        ("oldmort", "gompertz", -7287.3675, {"female": -0.19531, "beta": 0.095933}),
        ("oldmort", "makeham", -7287.3675, {"epsilon": 0}),
        ("oldmort", "perks", -7286.4747, {"female": -0.19123}),
        ("oldmort", "beard", -7286.3003, {"female": -0.19354}),
        ("oldmort", "weibull", -7288.2217, {"female": -0.19278, "shape": 8.0933}),
        ("channing", "gompertz", -1077.2814, {"sex=Male": 0.36166}),
        ("lung", "weibull", -1147.0544, {"age": 0.016255, "sex": -0.50671}),
        ("progression", "weibull", -919.7616, {"male": -0.05069, "age": 0.010585}),
        ("death", "weibull", -4985.8584, {"male": 0.36526, "age": 0.05888}),
    ],
)
def test_reference_values_in_every_unit(real, data, law, log_likelihood, expected):
    errors = {("oldmort", "gompertz"): 0.04558, ("channing", "gompertz"): 0.17173}
    for per_year in [1] if law == "perks" else UNITS.values():
        factor = per_year / real[data][-1]
        X, y = outcome_of(real[data], factor)
        fit = gd.ParametricSurvival(law).fit(X, y)
        shift = y["event"].sum() * np.log(factor)
        assert fit.log_likelihood_ + shift == pytest.approx(log_likelihood, abs=1e-4)
        summary = fit.summary()
        for name, value in expected.items():
            found = summary["estimate"][name] * (factor if name == "beta" else 1)
            assert found == pytest.approx(value, rel=1e-4, abs=0)
        if (data, law) in errors:
            assert summary["std_error"].iloc[-1] == pytest.approx(errors[data, law], abs=5e-6)


def test_a_reference_value_on_every_build(real, each_build):
    fit = gd.ParametricSurvival("beard").fit(*outcome_of(real["oldmort"]))
    assert fit.log_likelihood_ == pytest.approx(-7286.3003, abs=1e-4)


@pytest.mark.parametrize("law", gd.LAWS)
def test_each_law_is_recovered_with_the_errors_of_a_plain_likelihood(law):
    X, y = cohort(law, 3000, seed=2)
    fit = gd.ParametricSurvival(law, **settings(law)).fit(X, y)
    summary = fit.summary()
    estimate, error = summary["estimate"].to_numpy(), summary["std_error"].to_numpy()
    assert np.abs((estimate - [*TYPICAL[law].values(), 0.3, -0.5]) / error).max() < 3.5

    def plain(step):
        return row_terms(law, estimate + step * error, X, y).sum()

    zero = np.zeros(len(error))
    assert fit.log_likelihood_ == pytest.approx(plain(zero), rel=1e-12)
    assert fit.log_likelihood(X, y) == pytest.approx(fit.log_likelihood_, rel=1e-12)
    assert_allclose(approx_fprime(zero, plain, 1e-4, centered=True), 0, atol=1e-4)
    assert_allclose(np.diag(np.linalg.inv(-approx_hess3(zero, plain, 2e-3))), 1, rtol=5e-3)
    assert_allclose(
        fit.predict_survival(X[:1] * 0, [30, 70])[0], fit.model_.survival([30, 70]), rtol=1e-10
    )


@pytest.mark.parametrize("law", [law for law in gd.LAWS if "perks" not in law])
def test_seconds_give_the_same_fit(real, law):
    fits = [
        gd.ParametricSurvival(law).fit(*outcome_of(real["progression"], factor))
        for factor in (1, UNITS["seconds"] / 12)
    ]
    shift = 115 * np.log(UNITS["seconds"] / 12)
    assert fits[1].log_likelihood_ + shift == pytest.approx(fits[0].log_likelihood_, abs=1e-6)
    errors = [fit.summary().iloc[-2:, :2] for fit in fits]
    pd.testing.assert_frame_equal(*errors, rtol=1e-4)


@pytest.mark.parametrize("law", ["gompertz", "makeham", "weibull", "lognormal", "gamma"])
def test_events_within_intervals(law):
    X, y = cohort(law, 3000)
    y = in_intervals(y, 25.0)
    fit = gd.ParametricSurvival(law).fit(X, y)
    estimate, error = fit.summary().iloc[:, :2].to_numpy().T
    assert np.abs((estimate - [*TYPICAL[law].values(), 0.3, -0.5]) / error).max() < 3.5
    best = optimize.minimize(
        lambda step: -row_terms(law, estimate + step * error, X, y).sum(), np.full(len(error), 0.02)
    )
    assert fit.log_likelihood_ == pytest.approx(-best.fun, abs=1e-5)


def test_current_status_data_are_a_binomial_regression():
    random = np.random.default_rng(0)
    x, seen = random.normal(size=800), random.uniform(10, 110, 800)
    died = model("weibull").simulate(800, seen, covariates=x, coef=[0.5]).event
    y = gd.interval_outcome(np.where(died, np.nan, seen), np.where(died, seen, np.nan))
    fit = gd.ParametricSurvival("weibull").fit(x[:, None], y)
    family = sm.families.Binomial(sm.families.links.CLogLog())
    other = sm.GLM(died, sm.add_constant(np.column_stack([np.log(seen), x])), family)
    other = other.fit(method="newton")
    assert fit.log_likelihood_ == pytest.approx(other.llf, abs=1e-8)
    assert_allclose(fit.summary().iloc[1:, :2].T, [other.params[1:], other.bse[1:]], rtol=1e-5)


def test_piecewise_rates_are_events_over_exposure():
    _, y = cohort("gompertz", 500)
    y["time"] = np.ceil(y["time"])
    fit = gd.ParametricSurvival("piecewise", breaks=BREAKS).fit(None, y)
    for j, (a, b) in enumerate(zip([0, *BREAKS], [*BREAKS, np.inf], strict=True)):
        events = (y["event"] & (a < y["time"]) & (y["time"] <= b)).sum()
        exposure = (y["time"].clip(a, b) - y["entry"].clip(a, b)).sum()
        found = fit.summary().loc[f"rate{j}"]
        assert found["estimate"] == pytest.approx(events / exposure, rel=1e-9)
        assert found["std_error"] == pytest.approx(np.sqrt(events) / exposure, rel=1e-6)


def test_pieces_without_events_or_without_people():
    y = gd.outcome([1, 1, 1, 1, 1, 0], [61, 62, 63, 75, 76, 90], entry=60)
    with pytest.warns(UserWarning, match="Nobody is at risk in the piece of 'rate0'"):
        fit = gd.ParametricSurvival("piecewise", breaks=[60, 65, 70]).fit(None, y)
    assert fit.summary()["note"].tolist() == ["not determined by the data", "", "on a boundary", ""]
    assert fit.params_["rate2"] == 0


def test_default_pieces_share_the_events():
    _, y = cohort("gompertz", 500)
    breaks = gd.ParametricSurvival("piecewise").fit(None, y).model_.breaks
    assert np.ptp(np.histogram(y["time"][y["event"]], [0, *breaks, np.inf])[0]) <= 2
    assert len(breaks) == 4


@pytest.mark.parametrize(
    ("data", "law", "fixed"),
    [
        *(("oldmort", law, {}) for law in ("gompertz", "weibull", "perks")),
        *(("lung", law, {}) for law in ("weibull", "log_logistic", "piecewise")),
        ("channing", "makeham", {}),
        ("lung", "weibull", {"scale": 500, "sex": -0.3}),
    ],
)
def test_the_alternating_solver_reaches_the_same_optimum(real, data, law, fixed):
    direct, alternating = (
        gd.ParametricSurvival(law, fixed, solver=solver).fit(*outcome_of(real[data]))
        for solver in ("direct", "alternating")
    )
    assert alternating.log_likelihood_ == pytest.approx(direct.log_likelihood_, abs=1e-8)
    pd.testing.assert_frame_equal(alternating.summary(), direct.summary(), rtol=1e-3)


@pytest.mark.parametrize("law", ["weibull", "lognormal"])
def test_the_poisson_step_matches_statsmodels(law):
    X, y = cohort(law, 500)
    weight = np.arange(len(y)) % 3 + 1
    problem = gd.ParametricSurvival(law, solver="alternating").fit(X, y, weight)._fit.problem
    x = np.array([0.3, 0.4, -1, 1])
    offset = np.log(problem.baseline(x).integral_until(y["entry"], y["time"]))
    family, columns = sm.families.Poisson(), X - problem.chart.centre
    other = sm.GLM(y["event"], columns, family, offset=offset, freq_weights=weight).fit(tol=1e-12)
    stepped = problem.poisson_step(x)
    assert stepped[:2].tolist() == [0.3, 0.4]
    assert_allclose(problem.values(stepped)[2:], other.params, rtol=1e-8)


def test_spells_with_a_changing_covariate():
    random, law, n = np.random.default_rng(0), model("gompertz"), 4000
    switch = random.uniform(30, 90, n)
    before = law.simulate(n, switch, random_state=1)
    alive = np.flatnonzero(~before.event)
    after = law.simulate(
        len(alive), 110, 2, covariates=np.ones(len(alive)), coef=[0.7], entry=switch[alive]
    )
    y = np.concatenate([gd.outcome(before.event, before.time, 0), after.y])
    X, person = np.repeat([[0], [1]], [n, len(alive)], axis=0), np.append(np.arange(n), alive)
    fit = gd.ParametricSurvival().fit(X, y, subject=person)
    estimate, error = fit.summary().iloc[:, :2].to_numpy().T
    assert np.abs((estimate - [-9, 0.09, 0.7]) / error).max() < 3
    assert fit.bic_ == pytest.approx(3 * np.log(n) - 2 * fit.log_likelihood_)


def test_splitting_spells_changes_nothing_even_with_survey_weights():
    X, y = cohort("weibull", 300)
    weight, middle = np.random.default_rng(0).uniform(1, 9, 300), (y["entry"] + y["time"]) / 2
    halves = (
        gd.outcome(0 * y["event"], middle, y["entry"]),
        gd.outcome(y["event"], y["time"], middle),
    )
    whole = gd.ParametricSurvival("weibull").fit(X, y, weight)
    split = gd.ParametricSurvival("weibull").fit(
        np.tile(X, (2, 1)), np.concatenate(halves), np.tile(weight, 2), subject=[*range(300)] * 2
    )
    pd.testing.assert_frame_equal(split.summary(), whole.summary(), rtol=1e-7)
    assert split.bic_ == pytest.approx(whole.bic_)

    estimate, error = whole.summary().iloc[:, :2].to_numpy().T
    scores = approx_fprime(estimate, lambda v: row_terms("weibull", v, X, y), centered=True)
    bread = np.linalg.inv(approx_hess3(estimate, lambda v: weight @ row_terms("weibull", v, X, y)))
    sandwich = bread @ (scores.T * weight**2) @ scores @ bread
    assert_allclose(error, np.sqrt(np.diag(sandwich)), rtol=1e-4)


def test_large_data_reach_the_optimum_of_their_weighted_rows():
    X, y = cohort("makeham", 1500)
    X = np.column_stack([X, np.arange(1500) % 500 == 7])
    large = gd.ParametricSurvival("makeham").fit(np.tile(X, (30, 1)), np.tile(y, 30))
    small = gd.ParametricSurvival("makeham").fit(X, y, np.full(1500, 30))
    pd.testing.assert_frame_equal(large.summary(), small.summary(), rtol=1e-6)


@pytest.mark.parametrize(
    ("law", "name", "bounds"),
    [
        ("gompertz", "beta", (0.1, None)),
        ("gompertz", "alpha", (None, -10)),
        ("weibull", "scale", (None, 60)),
        ("makeham", "epsilon", (0.01, 0.02)),
        ("lognormal", "mu", (4.2, 5)),
        ("siler", "a1", (0.2, None)),
        ("weibull", "x1", (0, None)),
    ],
)
def test_a_bound_that_is_reached_acts_as_a_fixed_value(law, name, bounds):
    X, y = cohort(law, 1000)
    value = bounds[1] if bounds[0] is None else bounds[0]
    bounded = gd.ParametricSurvival(law, bounds={name: bounds}).fit(X, y)
    fixed = gd.ParametricSurvival(law, fixed={name: value}).fit(X, y)
    estimate, error = fixed.summary().iloc[:, :2].to_numpy().T
    assert bounded.summary().loc[name, ["estimate", "note"]].tolist() == pytest.approx(
        [value, "on a boundary"]
    )
    assert bounded.log_likelihood_ == pytest.approx(fixed.log_likelihood_, abs=1e-6)
    free = np.nan_to_num(error)
    slope = approx_fprime(
        0 * free, lambda s: row_terms(law, estimate + s * free, X, y).sum(), 1e-4, centered=True
    )
    assert_allclose(slope, 0, atol=1e-4)


def test_with_everything_fixed_a_fit_only_evaluates():
    X, y = cohort("beard", 50)
    values = TYPICAL["beard"] | {"x0": 0.1, "x1": 0.2}
    fit = gd.ParametricSurvival("beard", values).fit(X, y)
    expected = row_terms("beard", np.array(list(values.values())), X, y).sum()
    assert fit.log_likelihood_ == pytest.approx(expected, rel=1e-12)
    assert fit.aic_ == -2 * fit.log_likelihood_


def test_a_profile_of_the_exponential_rate_has_its_closed_form():
    y = model("exponential").simulate(12, 60).y
    events, exposure = y["event"].sum(), y["time"].sum()
    fit = gd.ParametricSurvival("exponential").fit(None, y)
    falls = [
        fit.log_likelihood_ - events * np.log(r) + r * exposure
        for r in fit.profile("rate").interval
    ]
    assert_allclose(falls, 1.9207, atol=5e-3)


@pytest.mark.parametrize("name", ["alpha", "x0"])
def test_profiles_with_a_calendar_year_agree_with_wald(name):
    X, y = cohort("gompertz", 3000)
    fit = gd.ParametricSurvival().fit(X * [10, 1] + [2000, 0], y)
    wald = fit.summary().loc[name]
    assert_allclose(
        fit.profile(name).interval, wald[["lower", "upper"]].tolist(), atol=0.05 * wald["std_error"]
    )


def test_makeham_beard_is_reported_rising_from_epsilon():
    X, y = cohort("makeham_beard", 2000)
    mirror = {"alpha": 10 + np.log(0.004 / 6), "beta": -0.13, "epsilon": 1 / 6, "rho": 250}
    assert model("makeham_beard", **mirror).hazard(50) == pytest.approx(
        model("makeham_beard").hazard(50)
    )
    summary = gd.ParametricSurvival("makeham_beard", start=mirror).fit(X, y).summary()
    assert summary["estimate"]["beta"] > 0
    assert summary["std_error"].notna().all()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("law", ["makeham", "siler"])
def test_a_spike_at_the_last_death_is_avoided_or_warned_of(law):
    converged = 0
    for seed in range(6):
        y = model("exponential").simulate(60, 1e9, seed).y
        fit = gd.ParametricSurvival(law).fit(None, y)
        converged += fit.converged_
        assert not fit.converged_ or fit.model_.hazard(y["time"].max()) < 25 * 0.02
    assert converged >= 3


@pytest.mark.parametrize("law", ["gompertz", "weibull", "lognormal", "gamma", "makeham"])
def test_events_all_at_the_last_time_have_no_maximum(law):
    y = gd.outcome([1, 1, 1, 1, 0, 0], [5, 5, 5, 5, 2, 3])
    with pytest.warns(ConvergenceWarning):
        assert not gd.ParametricSurvival(law).fit(None, y).converged_


def test_a_law_never_fits_worse_than_its_special_case(real):
    X, y = outcome_of(real["death"])
    with pytest.warns(ConvergenceWarning, match="spike or a step"):
        general = gd.ParametricSurvival("makeham_beard").fit(X, y)
    assert general.log_likelihood_ > gd.ParametricSurvival("makeham").fit(X, y).log_likelihood_


@pytest.mark.parametrize("law", gd.LAWS)
def test_a_fit_survives_pickling(law):
    X, y = cohort(law, 300)
    held = model(law).params
    truth = gd.ParametricSurvival(law, fixed=held | {"x0": 0.3}, **settings(law)).fit(X, y)
    smaller = gd.ParametricSurvival(law, held | {"x0": 0.3, "x1": 0}, **settings(law)).fit(X, y)
    copy = pickle.loads(pickle.dumps(truth))
    assert_allclose(copy.predict_survival(X, [1, 50]), truth.predict_survival(X, [1, 50]), rtol=0)
    name = truth.summary().index[-1]
    found, expected = (fit.profile(name, values=[0.1]).log_likelihood for fit in (copy, truth))
    assert found == pytest.approx(expected)
    assert gd.compare({"copy": copy, "smaller": smaller}).loc["copy", "against"] == "smaller"
