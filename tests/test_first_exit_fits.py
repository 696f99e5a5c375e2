"""The first-exit model fitted to records: its likelihood, known truths and its predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.datasets import load_aids
from sksurv.metrics import concordance_index_censored
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import gdsurv as gd
from exit_twins import slow_log_likelihood
from gdsurv.data._outcomes import read_outcomes
from gdsurv.data._spells import read_spells
from gdsurv.models._first_exit import _patches
from gdsurv.models._first_exit._likelihood import ExitLikelihood

TRUTH = {"c": 13.0, "ell": 0.02, "b": 4.5}
EFFECTS = np.array([[-0.2, 0.1], [0.05, -0.04]])


def own_model(values, x):
    c, ell = values[:2] * np.exp(np.reshape(values[3:], (2, -1)) @ x)
    return gd.FirstExitModel(c, ell, values[2])


def cohort(n, seed=0):
    """Six groups, half of whom enter late."""
    rng, values = np.random.default_rng(seed), np.append(list(TRUTH.values()), EFFECTS)
    groups = np.array([(smoker, dose) for smoker in (0, 1) for dose in (-1.0, 0, 2)])
    draws = [own_model(values, x).simulate(n // 6, random_state=rng).time for x in groups]
    death, X = np.concatenate(draws), np.repeat(groups, n // 6, axis=0)
    entry = rng.uniform(20, 70, len(X)) * rng.integers(2, size=len(X))
    end, seen = rng.uniform(70, 130, len(X)), death > entry
    y = gd.outcome(death <= end, np.minimum(death, end), np.minimum(entry, death))
    return pd.DataFrame(X[seen], columns=["smoker", "dose"]), y[seen]


X, Y = cohort(1200)


@pytest.fixture(scope="module")
def fit():
    return gd.FirstExitSurvival().fit(X, Y)


def row_terms(values):
    """From each group's own solution, with no table."""
    terms = np.empty(len(Y))
    for x in np.unique(X.to_numpy(), axis=0):
        model, y = own_model(values, x), Y[own := (X.to_numpy() == x).all(axis=1)]
        terms[own] = y["event"] * np.log(model.hazard(y["time"]))
        terms[own] += model.cumulative_hazard(y["entry"]) - model.cumulative_hazard(y["time"])
    return terms


@pytest.mark.parametrize("values", [(13, 0.02, 4.5), (9, 0.04, 2), (12, 0.5, 0.7)])
def test_the_likelihood_matches_the_plain_equation(values, builds):
    y = Y[Y["time"] < 105]
    expected = slow_log_likelihood(*values, y).sum()
    for _ in builds:
        fit = gd.FirstExitSurvival(fixed=dict(zip(TRUTH, values, strict=True))).fit(None, y)
        assert fit.log_likelihood_ == pytest.approx(expected, abs=1e-4)
        assert fit.log_likelihood(None, y) == pytest.approx(expected, abs=1e-4)


def test_at_b_1_it_is_the_inverse_gaussian_fit():
    times = stats.invgauss(0.4, scale=100).rvs(500, random_state=0)
    fit = gd.FirstExitSurvival(fixed={"b": 1}).fit(None, gd.outcome(np.ones(500), times))
    c = np.mean(1 / times - 1 / times.mean()) ** -0.5
    assert fit.params_ == pytest.approx({"c": c, "ell": c / times.mean(), "b": 1}, rel=1e-6)


def test_the_optimum_and_its_errors(fit):
    estimate, error = fit.summary()[["estimate", "std_error"]].to_numpy().T

    def height(steps):
        return row_terms(estimate + steps * error).sum()

    assert fit.log_likelihood_ == pytest.approx(height(np.zeros(7)), abs=1e-6)
    assert_allclose(approx_fprime(np.zeros(7), height, 1e-4, centered=True), 0, atol=2e-3)
    covariance = np.linalg.inv(-approx_hess3(np.zeros(7), height, 2e-3))
    assert_allclose(np.diag(covariance), 1, rtol=5e-3)


def test_a_known_truth_is_recovered():
    fit = gd.FirstExitSurvival().fit(*cohort(90_000, seed=1))
    summary = fit.summary()
    assert summary.index.tolist() == [*TRUTH, "c:smoker", "c:dose", "ell:smoker", "ell:dose"]
    misses = (summary["estimate"] - np.append(list(TRUTH.values()), EFFECTS)) / summary["std_error"]
    assert (misses.abs() < 3.5).all()
    assert_allclose(fit.coef_, EFFECTS, atol=0.015)


def test_weights(fit):
    counts = np.random.default_rng(0).integers(3, size=len(Y))
    rows, held = np.repeat(np.arange(len(Y)), counts), {"fixed": {"b": 4.5}, "effects": "ell"}
    weighted = gd.FirstExitSurvival(**held).fit(X, Y, counts)
    repeated = gd.FirstExitSurvival(**held).fit(X.iloc[rows], Y[rows])
    columns = ["estimate", "std_error"]
    assert_allclose(weighted.summary()[columns], repeated.summary()[columns], rtol=1e-5)

    estimate, error = fit.summary()[columns].to_numpy().T
    scores = approx_fprime(
        np.zeros(7), lambda d: row_terms(estimate + d * error), 1e-4, centered=True
    )
    bread = np.linalg.inv(
        approx_hess3(np.zeros(7), lambda d: row_terms(estimate + d * error).sum(), 2e-3)
    )
    sandwich = np.sqrt(np.diag(bread @ scores.T @ scores @ bread)) * error
    survey = gd.FirstExitSurvival().fit(X, Y, np.full(len(Y), 2.5))
    assert_allclose(survey.summary()["std_error"], sandwich, rtol=5e-3)


def test_seconds_calendar_years_and_text(fit):
    unit = 365.25 * 86400
    other = pd.DataFrame({"smoker": np.where(X["smoker"], "yes", "no"), "year": 2000 + X["dose"]})
    y = gd.outcome(Y["event"], Y["time"] * unit, Y["entry"] * unit)
    again = gd.FirstExitSurvival().fit(other, y)
    expected = fit.log_likelihood_ - Y["event"].sum() * np.log(unit)
    assert again.log_likelihood_ == pytest.approx(expected, abs=1e-5)
    assert_allclose(again.coef_, fit.coef_, atol=1e-5)
    assert_allclose(
        again.predict_survival(other, [80 * unit]), fit.predict_survival(X, [80]), atol=1e-5
    )


def test_threads_change_nothing(fit):
    big = pd.concat([X] * 6), np.tile(Y, 6)
    held = {name: value for name, value in fit.params_.items() if name != "c"}
    one, two = (gd.FirstExitSurvival(held, n_threads=n, effects="c").fit(*big) for n in (1, 2))
    assert one.summary().equals(two.summary())


def test_predictions_are_each_rows_own_model(fit, each_build):
    rows = pd.DataFrame({"smoker": [0, 1, 1, 0], "dose": [0, -9.0, 2.5, 14]})
    times, values = np.append(0, np.geomspace(1, 400, 60)), fit.summary()["estimate"].to_numpy()
    for i, x in enumerate(rows.to_numpy()):
        model = own_model(values, x)
        hazard, cumulative = model.hazard(times), model.cumulative_hazard(times)
        assert_allclose(fit.predict_hazard(rows, times)[i], hazard, rtol=1e-7, atol=1e-40)
        assert_allclose(fit.predict_cumulative_hazard(rows, times)[i], cumulative, 1e-7, 1e-40)
        assert_array_equal(
            fit.predict_survival(rows[i : i + 1], times[:9]),
            fit.predict_survival(rows, times)[[i], :9],
        )
        quantiles = fit.predict_quantile(rows, [0, 1e-6, 0.5, 0.99, 1], age=50)[i]
        assert quantiles[[0, -1]].tolist() == [50, np.inf]
        left = model.survival(quantiles[1:-1]) / model.survival(50)
        assert_allclose(left, [1 - 1e-6, 0.5, 0.01], rtol=1e-7)
        assert model.survival(np.exp(-fit.predict(rows)[i])) == pytest.approx(0.5)
        assert fit.predict_zero_health_age(rows)[i] == pytest.approx(model.zero_health_age)
        grid = np.linspace(0, 400, 4001)
        mean = integrate.simpson(model.survival(grid), x=grid)
        assert fit.life_expectancy(rows)[i] == pytest.approx(mean, rel=1e-7)
    assert fit.predict_survival(rows, [1e-300, 1e300]).tolist() == [[1, 0]] * 4


def test_a_heavy_tail_has_no_mean():
    fit = gd.FirstExitSurvival(fixed={"c": 5, "ell": 0.3, "b": 0.3}).fit(None, Y)
    assert fit.life_expectancy() == np.inf
    straight = gd.FirstExitSurvival(fixed={"c": 5, "ell": 0.1, "b": 1}).fit(None, Y)
    assert straight.life_expectancy() == pytest.approx(50, rel=1e-7)
    slow = gd.FirstExitSurvival(fixed={"c": 15, "ell": 1e-5, "b": 1}).fit(None, Y)
    assert slow.life_expectancy() == pytest.approx(1.5e6, rel=1e-5)


def test_chosen_effects_are_nested(fit):
    chosen = gd.FirstExitSurvival(effects={"c": "smoker", "ell": ["smoker", "dose"]}).fit(X, Y)
    assert chosen.summary().loc["c:dose", ["estimate", "note"]].tolist() == [0, "fixed"]
    fewer = gd.FirstExitSurvival().fit(X[["smoker"]], Y)
    fits = {"all": fit, "chosen": chosen, "fewer": fewer, "law": gd.ParametricSurvival().fit(X, Y)}
    table = gd.compare(fits)
    assert table.index[0] == "all"
    assert table.loc[["all", "chosen"], "against"].tolist() == ["chosen", "fewer"]
    at_zero = fit.profile("c:dose", values=[0.0]).log_likelihood
    assert at_zero == pytest.approx(chosen.log_likelihood_, abs=1e-4)


def test_scikit_learn(fit, tmp_path):
    y = gd.outcome(Y["event"], Y["time"])
    expected = concordance_index_censored(y["event"], y["time"], fit.predict(X))[0]
    assert fit.score(X, y) == pytest.approx(expected)
    pipeline = make_pipeline(StandardScaler(), clone(fit).set_params(fixed={"b": 4.5}))
    folds = [(np.arange(0, len(Y), 2), np.arange(1, len(Y), 2))]
    assert cross_val_score(pipeline, X, Y, cv=folds)[0] > 0.58
    gd.save(fit, tmp_path / "model.json")
    for copy in (gd.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        assert copy.summary().equals(fit.summary())
        assert_array_equal(
            copy.predict_survival_function(X)[3]([70, 90]), fit.predict_survival(X, [70, 90])[3]
        )


def test_as_one_of_competing_risks(fit):
    causes = np.where(Y["event"], 1, 2 * (X["dose"] + Y["time"] < 95))
    y = gd.outcome(causes, Y["time"], Y["entry"])
    both = gd.CompetingRisks({1: gd.FirstExitSurvival(), 2: gd.ParametricSurvival()}).fit(X, y)
    assert both.estimators_[1].params_ == pytest.approx(fit.params_)
    gone = both.predict_cumulative_incidence(X[:2], [60, 90]).sum(axis=2)
    assert_allclose(gone + both.predict_survival(X[:2], [60, 90]), 1, atol=1e-9)


@pytest.mark.parametrize(
    ("settings", "rows", "y", "message"),
    [
        ({}, None, gd.outcome([1, 1, 1, 0], [0, 2, 3, 4]), "cannot reach zero at time 0"),
        ({}, None, gd.outcome([0, 0], [1, 2]), "no events"),
        ({}, X.assign(twice=2 * X["dose"]), Y, "collinear"),
        ({}, X.assign(dose=np.nan), Y, "dose"),
        ({"effects": "b"}, X, Y, "may name 'c' and 'ell'"),
        ({"effects": {"c": ["age"]}}, X, Y, "X does not have"),
        ({"effects": "c", "fixed": {"ell:dose": 1}}, X, Y, "effects leaves it out"),
        ({"fixed": {"c": 0}}, X, Y, "c"),
        ({"fixed": {"b": 500}}, X, Y, "b must lie between"),
    ],
)
def test_bad_input(settings, rows, y, message):
    with pytest.raises(ValueError, match=message):
        gd.FirstExitSurvival(**settings).fit(rows, y)


def test_fixing_c_leaves_a_calendar_year_on_ell_centred():
    estimator = gd.FirstExitSurvival({"c": 13}, effects="ell")
    near, far = (clone(estimator).fit(X[["dose"]] + shift, Y) for shift in (0, 2000))
    assert far.log_likelihood_ == pytest.approx(near.log_likelihood_, abs=1e-6)


def test_risk_scores_ignore_ages_before_any_entry():
    """With so small a c most die at once, whatever their ell."""
    X, y = np.array([[1.0], [0.0]]), gd.outcome([1, 1], [70, 80], [50, 50])
    fixed = {"c": 0.01, "ell": 0.026, "b": 4, "ell:x0": 0.1}
    fit = gd.FirstExitSurvival(effects="ell", fixed=fixed).fit(X, y)
    assert fit.score(X, y) == 1


@pytest.mark.parametrize(("c", "b"), [(12, 0.7), (0.05, 3), (100, 1), (5, 30)])
def test_patches_match_a_solution_of_its_own(c, b):
    model = gd.FirstExitModel(c, c ** (1 / b) / 80, b)
    times = np.geomspace(1e-3, 1e3, 4000)
    times = times[(model.hazard(times) > 1e-12) & (model.cumulative_hazard(times) < 6)]
    event = np.arange(len(times)) % 2 == 0
    spells = read_spells(
        read_outcomes(gd.outcome(event, times), None, None), np.empty((len(times), 0))
    )
    likelihood = ExitLikelihood(("c", "ell", "b"), spells, np.empty((2, 0)), np.empty((2, 0)), 1)
    logs = np.log([c, model.params["ell"], b])

    def plain(step):
        moved = gd.FirstExitModel(*np.exp(logs + step))
        return event * np.log(moved.hazard(times)) - moved.cumulative_hazard(times)

    found = likelihood(logs, np.empty(0), 2).value
    assert found == pytest.approx(plain(0).sum(), abs=3e-8 * len(times))
    scores = approx_fprime(np.zeros(3), plain, 1e-6, centered=True)
    assert_allclose(likelihood.scores(logs, np.empty(0)).T, scores, rtol=1e-4, atol=1e-4)


def test_what_earlier_fits_left_behind_changes_nothing(monkeypatch):
    held = gd.FirstExitSurvival({"b": 4.5})
    warm = clone(held).fit(X, Y)
    empty = _patches._Store()
    monkeypatch.setattr(_patches, "_store", lambda build: empty)
    clone(held).fit(X[::7], Y[::7])
    assert clone(held).fit(X, Y).summary().equals(warm.summary())


def test_early_events_and_no_ageing_are_named(monkeypatch):
    """Level health has Levy's law, whose fit needs none of our tables."""
    solved, solve = [], _patches.Solution
    monkeypatch.setattr(_patches, "Solution", lambda *each: solved.append(1) or solve(*each))
    event, time = (load_aids()[1][name] for name in ("censor", "time"))
    with pytest.warns(UserWarning, match="no ageing|below that of a constant hazard") as caught:
        fit = gd.FirstExitSurvival().fit(None, gd.outcome(event, time))
    assert len(caught) == 2
    assert len(solved) < 6000

    def loss(c):
        law = stats.levy(scale=c**2)
        return -law.logpdf(time[event]).sum() - law.logsf(time[~event]).sum()

    best = optimize.minimize_scalar(loss, (10, 20))
    assert (fit.params_["c"], fit.log_likelihood_) == pytest.approx((best.x, -best.fun), rel=1e-7)
    assert fit.summary()["note"].tolist() == ["", *["not determined by the data"] * 2]


def test_a_spike_at_one_event_ends_the_search():
    """The first row has effects of its own, which can time its death as exactly as they like."""
    rows, y = np.eye(300, 1), Y[Y["event"]][:300]
    with pytest.warns(UserWarning, match="to time a few events exactly|do not determine") as caught:
        fit = gd.FirstExitSurvival({"b": 4.5}).fit(rows, y)
    assert "degenerate" in str(caught[0].message)
    assert not fit.converged_
    assert fit.predict_quantile(rows[:1]) == pytest.approx(y["time"][0], rel=1e-3)


def test_rows_that_an_unbounded_effect_takes_far_out_are_predicted():
    fixed = {"c": 13, "ell": 0.02, "b": 2, "c:x0": 1, "c:x1": 0, "ell:x0": 0.5, "ell:x1": 1}
    fit = gd.FirstExitSurvival(fixed).fit(np.zeros((len(Y), 2)), Y)
    rows, times = np.array([[0, -25.0], [0, -900], [60, 0], [900, 0]]), [0, 50, 180, 181, 1e4]
    level = stats.levy(scale=13**2)
    assert_allclose(fit.predict_survival(rows[:2], times), [level.sf(times)] * 2, rtol=1e-12)
    hazard = level.pdf(times[1:]) / level.sf(times[1:])
    assert_allclose(fit.predict_hazard(rows[:2], times), [[0, *hazard]] * 2, rtol=1e-12)
    # Without noise, life ends when mean health does.
    assert fit.predict_survival(rows[2:], times).tolist() == [[1, 1, 1, 0, 0]] * 2
    assert_allclose(fit.predict(rows), -np.log([*[level.median()] * 2, *[13**0.5 / 0.02] * 2]))
