"""The sandwich by clusters, the bootstrap and contours."""

import copy
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

import gdsurv as gd
from fitted import OF_RECORDS, case
from gdsurv.data._sampling import Censoring


def errors(fit):
    return fit.summary()["std_error"].to_numpy()


@pytest.fixture(scope="module")
def families():
    rng, family = np.random.default_rng(0), np.repeat(np.arange(80), 5)
    X = pd.DataFrame({"shared": rng.normal(size=80)[family], "own": rng.normal(size=400)})
    life = rng.exponential(size=400) / np.exp(X @ [0.3, 0.5] + rng.normal(size=80)[family])
    return X, gd.outcome(life < 2, np.minimum(life, 2)), family


@pytest.mark.parametrize("clustered", [False, True])
def test_the_sandwich_against_a_poisson_regression(families, clustered):
    X, y, family = families
    fit = gd.ParametricSurvival("exponential").fit(X, y)
    glm = sm.GLM(1.0 * y["event"], sm.add_constant(X), sm.families.Poisson(), exposure=y["time"])
    groups = {"groups": family if clustered else np.arange(400), "use_correction": False}
    theirs = glm.fit(cov_type="cluster", cov_kwds=groups).cov_params().to_numpy()
    robust = fit.sandwich(X, y, family.astype(str) if clustered else None)
    scale = np.array([fit.params_["rate"], 1, 1])
    assert_allclose(robust.covariance(), theirs * np.outer(scale, scale), rtol=1e-4)
    assert robust.params_ == fit.params_
    assert (errors(robust) != errors(fit)).all()
    # A profile widens as its error does.
    widths = [np.diff(each.profile("shared").interval)[0] for each in (robust, fit)]
    assert widths[0] / widths[1] == pytest.approx(errors(robust)[1] / errors(fit)[1], rel=0.01)


@pytest.mark.parametrize("kind", OF_RECORDS)
def test_the_sandwich_by_differences_is_that_of_the_analytic_scores(kind):
    fit, X, y, _ = case(kind)
    weighted = clone(fit).fit(X, y, np.full(len(y), 0.5))
    assert_allclose(errors(fit.sandwich(X, y)), errors(weighted), rtol=1e-3)


@pytest.mark.parametrize("kind", ["law", "joint", "causes"])
def test_copies_in_one_cluster_add_nothing(kind, tmp_path):
    fit, X, y, _ = case(kind)
    label, thrice = X["id"] if "id" in X else np.arange(len(y)), np.full(len(y), 3)
    gd.save(clone(fit).fit(X, y, thrice), tmp_path / "model.json")
    tripled, expected = gd.load(tmp_path / "model.json"), errors(fit.sandwich(X, y))
    assert_allclose(errors(tripled.sandwich(X, y, label, sample_weight=thrice)), expected, 1e-3)
    apart = tripled.sandwich(X, y, sample_weight=thrice)
    assert_allclose(errors(apart), expected / np.sqrt(3), rtol=1e-3)


def test_bootstraps_match_the_errors_that_they_estimate(families):
    X, y, family = families
    fit = gd.ParametricSurvival("exponential").fit(X, y)
    clustered, slack = fit.sandwich(X, y, family), 3.5 / np.sqrt(2 * 300)
    by_family = fit.bootstrap(X, y, 300, cluster=family)
    assert errors(clustered)[1] > 1.4 * errors(fit)[1]
    assert_allclose(errors(by_family), errors(clustered), rtol=slack)
    # Simulation from the fit gives the expected information: everyone is followed to time 2.
    design, dying = sm.add_constant(X).to_numpy(), 1 - fit.predict_survival(X, [2])
    expected = np.sqrt(np.diag(np.linalg.inv(design.T @ (design * dying))))
    assert_allclose(errors(fit.bootstrap(X, y, 300, "parametric"))[1:], expected[1:], rtol=slack)
    found = np.log(by_family.interval(lambda each: each.predict_hazard(X[:2], [1])))
    expected = np.log(clustered.hazard_interval(X[:2], [1]))
    assert_allclose(found[1] - found[0], expected[1] - expected[0], rtol=2 * slack)


def test_percentiles_of_an_exponential_rate_in_closed_form():
    y = gd.outcome(np.ones(8), np.arange(1.0, 9))
    fit = gd.ParametricSurvival("exponential").fit(None, y)
    rates = fit.bootstrap(None, y, 300, "parametric").estimates["rate"]
    assert stats.kstest(8 * fit.params_["rate"] / rates, stats.gamma(8).cdf).pvalue > 0.01


def test_censoring_is_drawn_from_its_own_law():
    rng = np.random.default_rng(0)
    entry, life, stay = rng.uniform(50, 60, 4000), rng.exponential(3, 4000), rng.uniform(0, 5, 4000)
    exit, event = entry + np.minimum(life, stay), life < stay
    end = Censoring(entry, exit, event).draw(rng)
    assert_array_equal(end[~event], exit[~event])
    assert (end >= exit).all()
    assert stats.kstest(end - entry, stats.uniform(0, 5).cdf).pvalue > 0.01


def many_options():
    rng, n = np.random.default_rng(1), 500
    model = gd.DiffusionModel(a0=0.05, a1=-0.2, b=0.3, mu0=0.04, mu2=0.1, m0=0.3, gamma0=0.3)
    entry = rng.uniform(0, 2, n)
    X = model.simulate(
        n,
        entry + rng.uniform(3, 7, n),
        visits=entry[:, None] + 0.3 + np.arange(8),
        noise_variance=0.05,
        entry=entry,
        covariates={"dose": rng.normal(size=(n, 8)), "site": rng.integers(2, size=n)},
        coef=[0.3, 0],
        missing=0.2,
    ).to_frame()
    fit = gd.JointDiffusionSurvival(
        markers="y1", covariates=["dose", "max(y1)"], strata="site", origin=0.0, fixed={"mu1": 0}
    )
    y = gd.outcome(X["event"], X["time"], X["entry"])
    return fit.fit(X, y), X, y


@pytest.mark.parametrize("kind", [*OF_RECORDS, "many options"])
def test_simulated_studies_come_from_the_fitted_model(kind):
    """Under the model that drew them, data's scores have mean zero."""
    fit, X, y = many_options() if kind == "many options" else case(kind)[:3]
    outcomes = fit._read_outcomes(y, None, np.full(len(y), 20))
    X, y, weight = fit._simulator(X, outcomes)(np.random.default_rng(0))
    assert (weight == 1).all()
    assert len(y) / 20 == pytest.approx(len(outcomes), rel=0.25)
    lower, upper = fit.interval(
        lambda each: each.log_likelihood(X, y), level=stats.norm.cdf(1) * 2 - 1
    )
    # The squared score, per error, of 20 studies' worth of data is 20 chi-squares.
    n_axes = np.linalg.matrix_rank(fit._covariance)
    assert 1e-3 < stats.chi2(n_axes).cdf(((upper - lower) / 2) ** 2 / 20) < 0.999


@pytest.mark.parametrize("loss", ["poisson", "multinomial", "least_squares"])
def test_a_life_tables_bootstrap(loss):
    table = case("life table").y
    fit = gd.LifeTableCurve("gompertz", loss, (60, 95), 20_000).fit(table)
    summary = fit.bootstrap(table, 60).summary()
    assert_allclose(summary["std_error"], errors(fit), rtol=3.5 / np.sqrt(120))
    assert (summary["bias"].abs() < 4 * errors(fit) / np.sqrt(60)).all()
    with pytest.raises(ValueError, match="not the table that was fitted"):
        fit.bootstrap(gd.datasets.load_us_life_table("male"))


@pytest.mark.parametrize("method", ["subject", "parametric"])
def test_resamples_do_not_depend_on_jobs_or_on_their_number(method, capsys):
    fit, X, y, _ = case("joint")
    serial = fit.bootstrap(X, y, 3, method)
    assert not capsys.readouterr().err
    parallel = fit.bootstrap(X, y, 4, method, n_jobs=2, progress=True)
    assert "4/4" in capsys.readouterr().err
    assert_array_equal(serial.estimates, parallel.estimates[:3])
    assert (serial.estimates != fit.bootstrap(X, y, 3, method, random_state=1).estimates).all(
        axis=None
    )


def test_a_resample_keeps_the_fits_breaks(lung):
    fit = gd.CompetingRisks(gd.ParametricSurvival("piecewise_constant"))
    y = gd.outcome(lung[1]["event"] * (1 + np.arange(228) % 2), lung[1]["time"])
    lower, upper = fit.fit(None, y).bootstrap(None, y, 5).interval(lambda f: f.model_[1].breaks)
    assert_array_equal(lower, upper)


def test_failures_are_counted_and_shown(lung):
    y, X = lung[1], pd.DataFrame({"rare": np.arange(228) == 0})
    fit = gd.ParametricSurvival().fit(X, y)
    with pytest.warns(UserWarning, match="of 20 resamples could not be fitted.*'rare'"):
        result = fit.bootstrap(X, y, 20)
    failed = result.status == "failed"
    assert 0 < failed.sum() < 20
    assert_array_equal(result.estimates.isna().all(axis=1), failed)
    assert f"{failed.sum()} failed" in str(result)
    assert result.summary().notna().all(axis=None)


def test_refusals(families):
    X, y, family = families
    fit = gd.ParametricSurvival().fit(X, y)
    for call, message in [
        (lambda: fit.sandwich(X[:99], y[:99]), "not the data that were fitted"),
        (lambda: fit.bootstrap(X, y, sample_weight=np.full(400, 2)), "not the data"),
        (lambda: fit.sandwich(X, y, family[:9]), "9 values, but there are 400 rows"),
        (lambda: fit.sandwich(X, y, np.zeros(400)), "one value"),
        (lambda: fit.sandwich(X, y, np.where(family, family, np.nan)), "cluster is missing"),
        (lambda: fit.sandwich(X, y, "clinic"), "no column named 'clinic'"),
        (lambda: fit.bootstrap(X, y, 0), "n_resamples must be"),
        (lambda: fit.bootstrap(X, y, 1e12), "would need"),
        (lambda: fit.bootstrap(X, y, method="wild"), "method must be"),
        (lambda: fit.bootstrap(X, y, method="parametric", cluster=family), "no clusters"),
        (lambda: fit.contour("beta", "beta"), "two parameters"),
        (lambda: fit.contour("beta", "gamma"), "not in this model"),
        (lambda: fit.contour("beta", "own", values=[1, 2, 3]), "must be a pair"),
        (lambda: fit.summary(interval="score"), "'wald' or 'profile'"),
        (lambda: case("causes").fit.contour("1:age", "2:age"), "different causes"),
        (lambda: case("joint").fit.sandwich(*case("joint")[1:3], "day"), "one cluster"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(UserWarning, match="only 4 clusters"):
        fit.sandwich(X, y, family % 4)


def test_a_contour_in_closed_form(families):
    X, y, _ = families
    fit = gd.ParametricSurvival("exponential").fit(X, y)
    contour = fit.contour("shared", "own")
    log_risk = contour.x[..., None] * X["shared"].values + contour.y[..., None] * X["own"].values
    deaths = y["event"].sum()
    rate = deaths / (np.exp(log_risk) @ y["time"])
    assert_allclose(contour.log_likelihood, deaths * (np.log(rate) - 1) + log_risk @ y["event"])
    assert contour.threshold() == pytest.approx(fit.log_likelihood_ + np.log(0.05))
    inside = contour.log_likelihood > contour.threshold()
    assert inside[1:-1, 1:-1].sum() == inside.sum() > inside.size / 3


def test_a_contour_follows_a_narrow_ridge_and_takes_a_grid():
    fit = case("life table").fit
    values = ([-11.3, -11.1], [0.1, 0.102, 0.104])
    contour = fit.contour("alpha", "beta", values=values)
    for i, j in np.ndindex(2, 3):
        fixed = {"alpha": values[0][i], "beta": values[1][j]}
        held = clone(fit).set_params(fixed=fixed).fit(case("life table").y)
        assert contour.log_likelihood[i, j] == pytest.approx(held.log_likelihood_, abs=1e-4)
    ridge = case("causes").fit.contour("2:alpha", "2:age")
    assert (ridge.log_likelihood > ridge.threshold()).mean() > 1 / 3


def test_a_summary_of_profile_intervals():
    fit = case("law").fit
    table = fit.summary(0.9, "profile")
    assert tuple(table.loc["scale", ["lower", "upper"]]) == fit.profile("scale", level=0.9).interval
    assert table.loc["scale", "lower"] > fit.summary(0.9).loc["scale", "lower"]


@pytest.mark.parametrize(
    ("kind", "changes"),
    [("law", {"law": "gompertz", "alpha": 500}), ("joint", {"fixed": {"a1": 0}, "alpha": 1e6})],
)
def test_settings_changed_since_the_fit_change_no_refit(kind, changes):
    fit, X, y, _ = case(kind)
    changed = copy.copy(fit).set_params(**changes)
    assert_array_equal(*(each.bootstrap(X, y, 1).estimates for each in (fit, changed)))
    heights = [each._fit_with([], X, y, None, None)[0].log_likelihood for each in (fit, changed)]
    assert heights == [fit.log_likelihood_] * 2


def test_a_loaded_sandwich_keeps_its_clusters_in_profiles(families, tmp_path):
    X, y, family = families
    fit = gd.ParametricSurvival("exponential").fit(X, y)
    robust = fit.sandwich(X, y, family)
    gd.save(robust, tmp_path / "model.json")
    loaded = gd.load(tmp_path / "model.json")
    assert_allclose(loaded.profile("shared", X, y).interval, robust.profile("shared").interval)
    on_others = [each.profile("shared", X[:200], y[:200]).interval for each in (loaded, fit)]
    assert on_others[0] == on_others[1]


def test_spells_of_one_subject_are_not_taken_apart_in_silence(tmp_path):
    _, X, y, _ = case("law")
    X, half, ids = pd.concat([X, X]), y["time"] / 2, np.tile(np.arange(312), 2)
    y = np.append(gd.outcome(0 * half, half, 0 * half), gd.outcome(y["event"], y["time"], half))
    fit = gd.ParametricSurvival().fit(X, y, subject=ids)
    for method in (fit.sandwich, partial(fit.bootstrap, n_resamples=1)):
        with pytest.warns(UserWarning, match="Pass the ids again, as cluster"):
            method(X, y)
    gd.save(fit, tmp_path / "model.json")
    assert gd.load(tmp_path / "model.json").sandwich(X, y, ids).bic_ == fit.bic_


def test_a_convention_gets_no_bootstrap_interval():
    _, X, y, _ = case("monitored")
    result = gd.MonitoredDiffusionSurvival().fit(X, y).bootstrap(X, y, 2)
    table = result.summary()
    assert table.loc[["b1", "b2"], "bias":"upper"].isna().all(axis=None)
    assert "trades off" in table.loc["b2", "note"]
    assert table.loc["B", "std_error"] > 0
    assert "need 39 or more" in str(result)


def test_a_loaded_model_whose_maximum_is_not_found_again_gets_no_sandwich(tmp_path, monkeypatch):
    fit, X, y, _ = case("law")
    gd.save(fit, tmp_path / "model.json")
    loaded = gd.load(tmp_path / "model.json")
    monkeypatch.setattr(loaded, "_template", lambda: clone(fit).set_params(fixed={"shape": 1}))
    with pytest.raises(ValueError, match="with its estimates as start"):
        loaded.sandwich(X, y)
