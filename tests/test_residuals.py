"""Residuals, and the Kaplan-Meier curve that they are judged by."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.nonparametric import cumulative_incidence_competing_risks, kaplan_meier_estimator
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import gdsurv as gd
from fitted import case
from gdsurv.data._kaplan_meier import Lives, RiskSets, log_log_band

TRUTH = {"a0": 0.1, "a1": -0.2, "b": 0.3, "mu0": 0.02, "mu1": 0.0, "mu2": 0.3, "m0": 0.3}
TRUTH |= {"gamma0": 0.2}


def tied_lives(weighted=False, causes=1, delayed=True):
    random = np.random.default_rng(1)
    entry = random.integers(0, 6, 300) * float(delayed)
    weight = random.integers(0, 4, 300) if weighted else np.ones(300)
    cause = random.integers(0, causes + 1, 300)
    return Lives(entry, entry + random.integers(1, 15, 300), cause, weight.astype(float))


def test_kaplan_meier_with_entry_and_counts_is_scikit_survivals_on_repeated_rows():
    lives = tied_lives(weighted=True)
    rows = lives.take(np.repeat(np.arange(300), lives.weight.astype(int)))
    time, value, band = kaplan_meier_estimator(
        rows.cause > 0, rows.exit, time_enter=rows.entry, conf_type="log-log"
    )
    steps = RiskSets(lives).survival()
    at = np.searchsorted(time, steps.time)
    np.testing.assert_allclose(steps.value, value[at], atol=1e-13)
    ours = log_log_band(steps.value, steps.error, stats.norm.ppf(0.975))
    np.testing.assert_allclose(ours, band[:, at], atol=1e-12)


def test_survey_weights_add_no_people():
    lives = tied_lives()
    scaled = Lives(lives.entry, lives.exit, lives.cause, lives.weight * 1000.5)
    np.testing.assert_allclose(RiskSets(scaled).survival(), RiskSets(lives).survival(), atol=1e-12)


def test_an_event_at_entry_is_among_all_who_enter_then():
    lives = Lives(np.zeros(4), np.array([0.0, 1, 2, 3]), np.array([1, 1, 0, 1]), np.ones(4))
    assert RiskSets(lives).survival().value == pytest.approx([3 / 4, 1 / 2, 0])


def test_aalen_johansen_is_scikit_survivals():
    lives = tied_lives(causes=2, delayed=False)
    time, value = cumulative_incidence_competing_risks(lives.cause, lives.exit)
    steps = RiskSets(lives).incidence(2)
    np.testing.assert_allclose(steps.value, value[2, np.searchsorted(time, steps.time)])


def test_without_censoring_the_error_of_an_incidence_is_binomial():
    lives = tied_lives(causes=2, delayed=False)
    steps = RiskSets(Lives(lives.entry, lives.exit, lives.cause + 1, lives.weight)).incidence(2)
    np.testing.assert_allclose(steps.error, np.sqrt(steps.value * (1 - steps.value) / 300))


def test_gompertz_in_closed_form(read_cohort):
    table = read_cohort("channing").query("entry <= exit")
    X, y = table[["sex"]], gd.outcome(table["cens"], table["exit"], table["entry"])
    fit = gd.ParametricSurvival().fit(X, y)
    alpha, beta = fit.params_.values()
    level = np.exp(alpha + fit.coef_[0] * (table["sex"] == "Male")) / beta
    expected = level * (np.exp(beta * table["exit"]) - np.exp(beta * table["entry"]))
    np.testing.assert_allclose(gd.residuals(fit, X, y), expected, rtol=1e-9)
    martingale = gd.residuals(fit, X, y, "martingale")
    np.testing.assert_allclose(martingale, table["cens"] - expected, atol=1e-9)
    assert martingale.sum() == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("kind", ["law", "latent", "first exit", "causes", "piped causes"])
def test_each_rows_hazard_between_its_own_times(kind):
    fit, X, y, _ = case(kind)
    X, y = X[:40], y[:40]
    before, after = (np.diag(fit.predict_cumulative_hazard(X, y["time"] * s)) for s in (0.6, 1))
    found = gd.residuals(fit, X, y, entry=0.6 * y["time"])
    np.testing.assert_allclose(found, after - before, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("settings", [{"scheme": "euler", "step": 0.5}, {"age_factor": True}])
def test_latent_models_on_other_kernels(settings):
    y = gd.DiffusionModel(**TRUTH).simulate(60, 20, "euler", 0.5).y
    fixed = TRUTH | ({"theta": 0.05} if "age_factor" in settings else {})
    fit = gd.LatentDiffusionSurvival(fixed=fixed, **settings).fit(None, y)
    expected = fit.predict_cumulative_hazard(None, y["time"])[0]
    np.testing.assert_allclose(gd.residuals(fit, None, y), expected, rtol=1e-7)


def test_a_pipeline_and_one_cause():
    fit, X, y, _ = case("piped causes")
    deaths = gd.outcome(y["event"] == 2, y["time"])
    alone = make_pipeline(StandardScaler(), gd.ParametricSurvival("weibull")).fit(X, deaths)
    np.testing.assert_allclose(
        gd.residuals(fit, X, y, "martingale", cause=2), gd.residuals(alone, X, deaths, "martingale")
    )


def test_an_event_within_an_interval_gets_its_mean():
    y = gd.interval_outcome([1, 2, 0, 3], [3, np.inf, 4, 3])
    fit = gd.ParametricSurvival("exponential").fit(None, y)
    rate = fit.predict_hazard(None, [1]).item()
    means = [
        stats.expon.expect(lb=rate * a, ub=rate * b, conditional=True) for a, b in [(1, 3), (0, 4)]
    ]
    assert gd.residuals(fit, None, y) == pytest.approx([means[0], 2 * rate, means[1], 3 * rate])
    assert gd.residuals(fit, None, y, "martingale").sum() == pytest.approx(0, abs=1e-6)


def test_a_subjects_hazard_adds_up_over_visits_in_any_order_of_rows():
    fit, X, y, _ = case("general joint")
    order = np.random.default_rng(0).permutation(np.flatnonzero(X["id"] <= 4))
    X, y = X.iloc[order], y[order]
    total, death = gd.residuals(fit, X, y), gd.residuals(fit, X, y, cause="death")
    for at, subject in enumerate(X["id"].unique()):
        own = X[X["id"] == subject].sort_values("day")
        gaps = np.diff([*own["visit_time"], own["futime"].iloc[0] / 365.25])
        assert total[at] == pytest.approx(np.trace(fit.predict_cumulative_hazard(own, gaps)))
        expected = 0.0
        for row, gap in enumerate(gaps):
            times = np.linspace(0, gap, 200)
            left = fit.predict_cumulative_incidence(own, times)[row]
            expected += integrate.trapezoid(1 / (1 - left.sum(axis=1)), left[:, 1])
        assert death[at] == pytest.approx(expected, rel=1e-4)
    assert gd.residuals(fit, X, y, cause=1) + death == pytest.approx(total)


def watched(n, **changes):
    """Return a fit that holds the truth, but for any changes, and data from that truth."""
    table = gd.DiffusionModel(**TRUTH).simulate(n, 400, visits=1, noise_variance=0.05).to_frame()
    y, fixed = gd.outcome(table["event"], table["time"]), TRUTH | {"noise_variance": 0.05}
    return gd.JointDiffusionSurvival(markers="y1", fixed=fixed | changes).fit(table, y), table, y


@pytest.mark.parametrize(
    ("kind", "law", "wrong"),
    [("cox_snell", "expon", {"mu2": 0.2}), ("measurement", "norm", {"b": 0.2})],
)
def test_the_true_model_leaves_the_promised_law_and_a_wrong_one_does_not(kind, law, wrong):
    assert stats.kstest(gd.residuals(*watched(3000), kind), law).pvalue > 0.01
    assert stats.kstest(gd.residuals(*watched(3000, **wrong), kind), law).pvalue < 1e-9


def test_measurement_residuals_are_statsmodels_innovations():
    random = np.random.default_rng(2)
    z = random.normal(size=(12, 2))
    z[[3, 7, 7], [0, 0, 1]] = np.nan
    rates, b, start, noise = np.array([-0.5, -0.1]), np.array([0.4, 0.2]), [0.3, -0.2], [0.1, 0.3]
    gamma0 = np.array([[1.0, 0.6], [0.6, 0.8]])
    fixed = {"a0": [0, 0], "a1": np.diag(rates), "b": np.diag(b), "m0": start, "gamma0": gamma0}
    fixed |= {"mu0": 0.1, "mu1": [0, 0], "mu2": np.zeros((2, 2)), "noise_variance": noise}
    X = pd.DataFrame({"id": 1, "visit_time": np.arange(12.0), "u": z[:, 0], "v": z[:, 1]})
    both = pd.concat([X, X.assign(id=2)])
    fit = gd.JointDiffusionSurvival(markers=["u", "v"], fixed=fixed)
    fit.fit(both, gd.outcome(np.ones(24), np.full(24, 12)))

    twin = KalmanFilter(2, 2, design=np.eye(2), obs_cov=np.diag(noise), selection=np.eye(2))
    twin["transition"] = np.diag(np.exp(rates))
    twin["state_cov"] = np.diag(b**2 * np.expm1(2 * rates) / (2 * rates))
    twin.initialize_known(np.array(start), gamma0)
    twin.bind(z)
    result = twin.filter()
    expected = result.forecasts_error.T / np.sqrt(np.diagonal(result.forecasts_error_cov))
    expected[np.isnan(z)] = np.nan
    np.testing.assert_allclose(gd.residuals(fit, X[::-1], kind="measurement"), expected[::-1], 1e-7)


def test_two_measurements_at_one_visit_share_a_forecast():
    fit, X, _ = watched(20)
    X = pd.DataFrame({"id": 0, "visit_time": 0.0, "y1": [0.8, -0.2]})
    assert gd.residuals(fit, X, kind="measurement") == pytest.approx([1, -1])


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("law", {"kind": "deviance"}, "kind must be one of"),
        ("law", {"kind": "measurement"}, "needs measured markers"),
        ("law", {"cause": 1}, "one kind of event"),
        ("general joint", {"cause": "flu"}, "'transplant', 'death'"),
        ("life table", {}, "fitted_"),
    ],
)
def test_refusals(kind, options, message):
    with pytest.raises(ValueError, match=message):
        gd.residuals(*case(kind)[:3], **options)


def test_data_that_do_not_match_are_refused():
    fit, X, y, _ = case("law")
    with pytest.raises(ValueError, match="X has 5 rows but y has 312"):
        gd.residuals(fit, X[:5], y)
    with pytest.raises(ValueError, match="not a StandardScaler"):
        gd.residuals(StandardScaler(), X, y)


def test_a_monitored_subjects_hazard_adds_up_over_samples():
    _, X, y, _ = case("monitored")
    fit = gd.MonitoredDiffusionSurvival(fixed={"b2": 0, "mu2": 0.1}).fit(X, y)
    found = gd.residuals(fit, X, y)
    np.testing.assert_array_equal(gd.residuals(fit, X, y[X["visit_time"] == 0]), found)
    for subject in range(4):
        own = X[X["id"] == subject]
        gaps = np.diff([*own["visit_time"], own["time"].iloc[0]])
        assert found[subject] == pytest.approx(np.trace(fit.predict_cumulative_hazard(own, gaps)))


def test_a_search_stands_for_its_best_estimator():
    fit, X, y, _ = case("law")
    search = GridSearchCV(make_pipeline(StandardScaler(), fit), {}, cv=2).fit(X, y)
    np.testing.assert_allclose(gd.residuals(search, X, y), gd.residuals(fit, X, y), rtol=1e-6)
