"""Each picture is judged by the numbers that it draws."""

import io
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.nonparametric import kaplan_meier_estimator

import gdsurv as gd
from fitted import KINDS, case
from gdsurv import plots


def axes():
    return Figure().add_subplot()


def drawn(function, *arguments, **options):
    """Return the axes, and each line's points."""
    ax = axes()
    assert function(*arguments, ax=ax, **options) is ax
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    return ax, [line.get_xydata().T for line in ax.lines]


def band_of(ax, number=0):
    """Return x and the lower and upper edges."""
    corners = pd.DataFrame(ax.collections[number].get_paths()[0].vertices).groupby(0)[1]
    return corners.min().index.to_numpy(), corners.min().to_numpy(), corners.max().to_numpy()


def labels_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def gap(model, steps):
    return np.abs(np.interp(steps[0], *model) - steps[1]).max()


def selected(n):
    """Return exponential lives in which the frail enter late, and are censored early."""
    random = np.random.default_rng(3)
    x = random.normal(size=n)
    entry = np.where(x > 0.5, random.uniform(0, 8, n), 0.0)
    death = entry + random.exponential(10 * np.exp(-x))
    end = np.minimum(entry + np.where(x > 0, 4, 20), 12)
    return pd.DataFrame({"x": x}), gd.outcome(death < end, np.minimum(death, end), entry)


def test_the_comparator_follows_whoever_is_at_risk():
    X, y = selected(60_000)
    fit = gd.ParametricSurvival("exponential").fit(X, y)
    _, (model, steps, _) = drawn(plots.survival, fit, X, y)
    assert gap(model, steps) < 0.008
    assert steps.shape[1] < 1200
    everyone = fit.predict_survival(X[:3000], model[0]).mean(axis=0)
    assert gap((model[0], everyone), steps) > 0.05
    wrong = gd.ParametricSurvival("exponential", {"x": -1}).fit(X, y)
    assert gap(*drawn(plots.survival, wrong, X, y)[1][:2]) > 0.03


def test_groups_with_delayed_entry_are_scikit_survivals(read_cohort):
    table = read_cohort("channing").query("entry < exit")
    X, y = table[["sex"]], gd.outcome(table["cens"], table["exit"], table["entry"])
    fit = gd.ParametricSurvival().fit(X, y)
    ax, lines = drawn(plots.survival, fit, X, y, by="sex", start=816)
    assert labels_of(ax)[:2] == ["Female", "Male"]
    for sex, model, steps in (("Female", *lines[:2]), ("Male", *lines[2:4])):
        own = y[table["sex"] == sex]
        time, value = kaplan_meier_estimator(
            own["event"], own["time"], own["entry"], time_min=816.5
        )
        np.testing.assert_allclose(steps[1, 1:], value[np.searchsorted(time, steps[0, 1:])])
        expected = fit.predict_survival(pd.DataFrame({"sex": [sex]}), model[0], age=816)[0]
        np.testing.assert_allclose(model[1], expected, rtol=1e-9)
    # From the first entry on, two early deaths would take the men's curve to zero.
    assert drawn(plots.survival, fit, X, y, by="sex")[1][3][1].min() > 0.03


@pytest.mark.parametrize("plot", [plots.survival, plots.cox_snell, plots.calibration])
def test_counts_draw_what_repeated_rows_do(plot):
    fit, X, y, _ = case("law")
    counts = np.arange(len(y)) % 3
    rows = np.repeat(np.arange(len(y)), counts)
    options = {"horizon": 5} if plot is plots.calibration else {}
    weighted = drawn(plot, fit, X, y, sample_weight=counts, **options)[1]
    for ours, theirs in zip(
        weighted, drawn(plot, fit, X.iloc[rows], y[rows], **options)[1], strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_loaded_from_a_file(kind, tmp_path):
    fit, X, y, times = case(kind)
    if kind != "piped causes":
        gd.save(fit, tmp_path / "fit.json")
        fit = gd.load(tmp_path / "fit.json")
    data = (y,) if kind == "life table" else (X, y)
    model, steps = drawn(plots.survival, fit, *data)[1][:2]
    assert gap(model, steps) < 0.11
    rows = None if X is None else X[:2]
    ax, lines = drawn(plots.hazard, fit, rows, times[1:], level=0.9)
    np.testing.assert_allclose([line[1] for line in lines], fit.predict_hazard(rows, times[1:]))
    expected = np.array(fit.hazard_interval(rows, times[1:], 0.9))[:, 0]
    np.testing.assert_allclose(band_of(ax)[1:], expected)


def test_many_rows_stand_by_their_percentiles_through_a_pipeline():
    _, X, y, _ = case("law")
    fit = make_pipeline(StandardScaler(), gd.ParametricSurvival("weibull")).fit(X, y)
    lines = drawn(plots.hazard, fit, X, [1, 4])[1]
    expected = np.quantile(
        case("law").fit.predict_hazard(X, [1, 4]), [0.1, 0.5, 0.9], 0, method="nearest"
    )
    np.testing.assert_allclose([line[1] for line in lines], expected, rtol=1e-5)


def test_incidence_and_a_causes_hazard():
    fit, X, y, _ = case("causes")
    one = X.iloc[[0] * len(y)]
    lines = drawn(plots.incidence, fit, one, y)[1]
    expected = fit.predict_cumulative_incidence(one[:1], lines[0][0])[0].T
    np.testing.assert_allclose([lines[0][1], lines[2][1]], expected, atol=1e-5)
    (line,) = drawn(plots.hazard, fit, X[:1], cause=2)[1]
    np.testing.assert_allclose(line[1], fit.estimators_[2].predict_hazard(X[:1], line[0])[0])


def test_the_hazard_against_a_marker_is_the_fitted_quadratic():
    fit = case("joint").fit
    ax, lines = drawn(plots.marker_hazard, fit, values=[0, 1, 3], covariates={"age": 60})
    mu = [fit.params_[name] for name in ("mu2", "mu1", "mu0")]
    expected = np.polyval(mu, [0, 1, 3]) * np.exp(60 * fit.coef_[0])
    np.testing.assert_allclose(lines[0][1], expected, rtol=1e-8)

    def at_3(each):
        return np.polyval([each.params_[f"mu{i}"] for i in (2, 1, 0)], 3) * np.exp(60 * each.coef_)

    assert np.array(band_of(ax))[1:, 2] == pytest.approx(np.ravel(fit.interval(at_3)), rel=0.02)


def test_each_stratum_and_cause_with_the_other_marker_at_its_mean():
    _, X, y, _ = case("general joint")
    fixed = {"a0": [0, 0], "a1": -np.eye(2), "b": np.eye(2), "m0": [0, 3], "gamma0": np.eye(2)}
    fixed |= {"noise_variance": [1, 1], "mu1": [0, 0], "mu2": [[0.02, 0.01], [0.01, 0.03]]}
    levels = {"sex=f:1:mu0": 0.1, "sex=f:2:mu0": 0.2, "sex=m:1:mu0": 0.3, "sex=m:2:mu0": 0.4}
    fit = gd.JointDiffusionSurvival(
        markers=["log_bili", "albumin"], strata="sex", causes=[1, 2], fixed=fixed | levels
    ).fit(X, y)
    ax, lines = drawn(plots.marker_hazard, fit, X, marker="albumin")
    assert labels_of(ax) == ["sex=f: 1", "sex=f: 2", "sex=m: 1", "sex=m: 2"]
    mean = X["log_bili"].mean()
    for (x, hazard), level in zip(lines, levels.values(), strict=False):
        np.testing.assert_allclose(hazard, level + 0.02 * mean * (mean + x) + 0.03 * x**2, 1e-8)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_subjects_markers_pass_through_the_states_at_the_visits(smooth):
    fit, X, y, _ = case("general joint")
    own = (X["id"] == 4).to_numpy()
    ax, (state, dots, end) = drawn(plots.subject_markers, fit, X, y, subject=4, smooth=smooth)
    np.testing.assert_array_equal(dots, X.loc[own, ["visit_time", "log_bili"]].T)
    states = fit.smooth(X[own], y[own]) if smooth else fit.filter(X[own])
    np.testing.assert_allclose(
        state[1, np.searchsorted(state[0], dots[0], "right") - 1], states.mean
    )
    _, lower, upper = band_of(ax)
    assert upper[0] - lower[0] == pytest.approx(2 * 1.959964 * np.sqrt(states.variance[0]))
    assert (state[0, -1], end[0, 0], labels_of(ax)[-1]) == (*[y["time"][own][0]] * 2, "Exit: death")


def test_a_subjects_survival_is_predicted_from_their_visits():
    fit, X, _, _ = case("joint")
    own = X[X["id"] == 2]
    lines = drawn(plots.subject_survival, fit, X, subject=2, horizon=3, visits=3)[1]
    for row, (time, curve) in zip([0, 4, 8], lines, strict=True):
        assert time[[0, -1]] == pytest.approx(own["visit_time"].iloc[row] + np.array([0, 3]))
        np.testing.assert_allclose(curve, fit.predict_survival(own, time - time[0])[row])


def test_cox_snell_follows_the_diagonal_only_under_the_true_model():
    X, y = selected(20_000)
    for columns, is_true in ((X, True), (None, False)):
        fit = gd.ParametricSurvival("exponential").fit(columns, y)
        x, height = drawn(plots.cox_snell, fit, columns, y)[1][0]
        assert (np.abs(height - x)[x < 1.5].max() < 0.04) == is_true


def test_measurement_residuals_are_those_of_residuals():
    fit, X, y, _ = case("joint")
    expected = gd.residuals(fit, X, y, "measurement")
    order = np.argsort(expected)
    lines = drawn(plots.measurement_residuals, fit, X)[1]
    np.testing.assert_allclose(lines[0][1], expected[order])
    assert lines[0][0] @ lines[0][1] == pytest.approx(X["visit_time"] @ expected)
    assert lines[-1][:, 0] == pytest.approx([0, expected[X["day"] == 0].mean()])
    quantiles = drawn(plots.measurement_residuals, fit, X, y, against="normal")[1][0][0]
    np.testing.assert_allclose(quantiles, stats.norm.ppf((np.arange(len(y)) + 0.5) / len(y)))


@pytest.mark.parametrize("kind", ["joint", "general joint"])
def test_calibration_at_a_landmark_uses_only_the_past_of_the_living(kind):
    fit, X, y, _ = case(kind)
    past = X[(X["visit_time"] <= 2) & (y["time"] > 2)]
    last = past.groupby("id").tail(1)
    rows = pd.concat([past, last.assign(visit_time=2.0, log_bili=np.nan)])
    own, cause = y[last.index], None if kind == "joint" else "death"
    if cause:
        risk = fit.predict_cumulative_incidence(rows, [3])[len(past) :, 0, 1]
    else:
        risk = 1 - fit.predict_survival(rows, [3])[len(past) :, 0]
    points = drawn(plots.calibration, fit, X, y, 3, landmark=2, groups=2, cause=cause)[1][0]
    halves = (risk < np.median(risk), risk > np.median(risk))
    assert points[0] == pytest.approx([risk[half].mean() for half in halves], rel=1e-3)
    if not cause:
        time, left = kaplan_meier_estimator(own["event"][halves[1]], own["time"][halves[1]])
        assert points[1, 1] == pytest.approx(1 - left[time <= 5][-1])


def test_a_monitored_calibration_waits_until_the_signals_tell_people_apart():
    _, X, y, _ = case("monitored")
    fit = gd.MonitoredDiffusionSurvival(fixed={"b2": 0, "mu2": 0.1}).fit(X, y)
    predicted = drawn(plots.calibration, fit, X, y, groups=3)[1][0][0]
    assert (np.diff(predicted) > 0).sum() == 2


def test_a_group_that_is_not_followed_to_the_horizon_is_left_out_aloud():
    X = np.repeat([[0.0], [1.0]], 4, axis=0)
    y = gd.outcome([1, 1, 0, 0] * 2, [1, 2, 3, 4, 1, 2, 8, 9])
    with pytest.warns(UserWarning, match="In 1 of the groups nobody is followed"):
        lines = drawn(plots.calibration, gd.ParametricSurvival("exponential").fit(X, y), X, y, 5)[1]
    assert lines[0].ravel() == pytest.approx([1 - np.exp(-5 * 2 / 20), 0.5])


def test_a_group_without_events_has_an_exact_interval():
    y = gd.outcome(np.ones(30), np.arange(30) + 2)
    ax = drawn(plots.calibration, gd.ParametricSurvival().fit(None, y), None, y, 1)[0]
    ends = ax.collections[0].get_segments()[0][:, 1]
    assert ends == pytest.approx(tuple(stats.binomtest(0, 30).proportion_ci()))


def test_paths_end_at_their_exits():
    cohort = gd.FirstExitModel(13.35, 0.02, 5).simulate(200, 85, step=1.0, paths=True)
    _, (joined, mean, deaths) = drawn(plots.paths, cohort, 200)
    each = joined.reshape(2, 200, -1)
    np.testing.assert_allclose(np.nanmax(each[0], axis=1), cohort.time)
    np.testing.assert_array_equal(each[1, :, :20], cohort.paths[:, :20])
    np.testing.assert_allclose(mean[1], np.nanmean(cohort.paths, axis=0))
    np.testing.assert_array_equal(deaths[0], cohort.time[cohort.event])


@pytest.mark.parametrize("entry", [0.0, np.linspace(1, 2, 30)])
def test_monitored_paths_run_from_each_entry(entry):
    cohort = case("monitored").fit.model_.simulate(30, 6, 0.5, entry=entry, paths=True)
    each = drawn(plots.paths, cohort, 30)[1][0].reshape(2, 30, -1)
    np.testing.assert_allclose(np.nanmax(each[0], axis=1), cohort.time - entry)
    np.testing.assert_array_equal(each[1, :, 0], cohort.paths[:, 0])


def test_a_profile_and_a_contour():
    fit = case("law").fit
    profile = fit.profile("age")
    ax, lines = drawn(plots.profile, profile)
    np.testing.assert_array_equal(lines[0], [profile.values, profile.log_likelihood])
    span = ax.patches[0].get_patch_transform().transform(ax.patches[0].get_path().vertices)[:, 0]
    assert (span.min(), span.max()) == pytest.approx(profile.interval)

    estimate, error = fit.summary().loc[["age", "log_bili"], ["estimate", "std_error"]].to_numpy().T
    values = estimate[:, None] + error[:, None] * np.linspace(-3, 3, 5)
    ax = drawn(plots.contour, fit.contour("age", "log_bili", values=tuple(values)))[0]
    age, bili = ax.collections[-1].get_paths()[-1].vertices[0]
    held = gd.ParametricSurvival("weibull", {"age": age, "log_bili": bili}).fit(*case("law")[1:3])
    drop = fit.log_likelihood_ - held.log_likelihood_
    assert 2 * drop == pytest.approx(stats.chi2.ppf(0.95, 2), rel=0.01)


def test_a_life_tables_deaths():
    fit = case("life table").fit
    dots, curve = drawn(plots.deaths, fit, log=True)[1]
    np.testing.assert_allclose([dots[1], curve[1]], fit.fitted_[["observed", "expected"]].T)


def test_a_life_tables_rates_begin_with_the_infants():
    table = case("life table").y
    dots = drawn(plots.hazard, gd.LifeTableCurve("gompertz", ages=(0, 90)).fit(table), table)[1][-1]
    np.testing.assert_array_equal(dots, [np.arange(91) + 0.5, table.mx[:91]])


def test_names_stay_text():
    fit, X, y, _ = case("law")
    names = ["$x$", "_under", "<script>", r"$\frac{$"]
    ax = plots.survival(fit, X, y, by=pd.Series(np.resize(names, 312), name="$a$"), ax=axes())
    file = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file, format="svg")
    for text in (">$x$<", "_under<", ">&lt;script&gt;<", r">$\frac{$<", "by $a$<"):
        assert text in file.getvalue()


@pytest.mark.parametrize(
    ("kind", "call", "message"),
    [
        ("law", lambda f, X, y: plots.survival(f, X, y, by="age"), "at most 10 curves"),
        ("law", lambda f, X, y: plots.survival(f, X, y, start=50), "earlier"),
        ("law", lambda f, X, y: plots.survival(f, X, y, ax=[1, 2]), "one matplotlib Axes"),
        ("law", lambda f, X, y: plots.calibration(f, X, y, 50), "shorter horizon"),
        ("law", lambda f, X, y: plots.calibration(f, X, y, landmark=50), "Nobody is under"),
        ("law", lambda f, X, y: plots.incidence(f, X, y), "one kind of event"),
        ("law", lambda f, X, y: plots.hazard(f, X[:2], labels=["a"]), "one name for each"),
        ("law", lambda f, X, y: plots.profile(f), r"fit.profile\(name\)"),
        ("law", lambda f, X, y: plots.paths(f.model_.simulate(5)), "paths=True"),
        (
            "law",
            lambda f, X, y: plots.survival(f, X[:1], gd.interval_outcome([1], [2])),
            "interval",
        ),
        ("latent", lambda f, X, y: plots.marker_hazard(f), "needs measured markers"),
        ("joint", lambda f, X, y: plots.survival(f, X, y, by="edema"), "differs between"),
        ("joint", lambda f, X, y: plots.subject_markers(f, X), "one of the ids"),
        ("joint", lambda f, X, y: plots.marker_hazard(f, marker="chol"), "'log_bili'"),
        ("life table", lambda f, X, y: plots.cox_snell(f, X, y), "individual records"),
    ],
)
def test_refusals(kind, call, message):
    with pytest.raises(ValueError, match=message):
        call(*case(kind)[:3])


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="Install gdsurv with its 'plot' extra"):
        plots.deaths(case("life table").fit)
