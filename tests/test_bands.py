"""Bands on predictions, the covariance, and the account of what is undetermined."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import gdsurv as gd
from fitted import KINDS, case

Z = special.ndtri(0.975)


def first_rows(X):
    return None if X is None else X[:3]


def test_the_exponential_law_in_closed_form(lung):
    y = lung[1]
    fit, deaths = gd.ParametricSurvival("exponential").fit(None, y), y["event"].sum()
    rates = deaths / y["time"].sum() * np.exp(np.array([-Z, Z]) / np.sqrt(deaths))
    assert_allclose(np.ravel(fit.hazard_interval(None, [5])), rates, rtol=1e-6)
    assert_allclose(np.ravel(fit.cumulative_hazard_interval(None, [90])), 90 * rates, rtol=1e-6)
    survival = fit.survival_interval(None, [400], age=100)
    assert_allclose(np.ravel(survival), np.exp(-300 * rates[::-1]), rtol=1e-6)
    assert_allclose(np.ravel(fit.life_expectancy_interval()), 1 / rates[::-1], rtol=1e-6)


def test_weibull_regression_against_a_plain_delta_method():
    fit, X, y, _ = case("law")
    rows, time, times = X.to_numpy(), y["time"], np.array([0.5, 3.0, 20.0])

    def log_cumulative(p, rows, time):
        return p[1] * np.log(time / p[0]) + rows @ p[2:]

    def log_likelihood(p):
        own = log_cumulative(p, rows, time)
        return (own + np.log(p[1] / time)) @ y["event"] - np.exp(own).sum()

    p = fit.summary()["estimate"].to_numpy()
    covariance = np.linalg.inv(-approx_hess3(p, log_likelihood))
    assert_allclose(fit.covariance(), covariance, rtol=1e-3)
    slopes = approx_fprime(p, log_cumulative, args=(rows[0], times), centered=True)
    reach = special.ndtri(0.9) * np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    expected = np.exp(-np.exp(log_cumulative(p, rows[0], times) + np.array([reach, -reach])))
    assert_allclose(np.vstack(fit.survival_interval(X[:1], times, 0.8)), expected, rtol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_band_on_the_parameters_is_the_summarys(kind):
    fit = case(kind).fit
    lower, upper = fit.interval(lambda each: each.summary()["estimate"])
    summary, band = fit.summary(), (upper - lower) / (2 * Z)
    errors = summary["std_error"].fillna(0)
    if summary["note"].str.startswith("on a boundary").any():
        # A band holds the boundary in place, and the summary adds the doubt about it.
        assert (band <= errors * (1 + 1e-4)).all()
        assert np.median(band[errors > 0] / errors[errors > 0]) > 0.99
    else:
        assert_allclose(band, errors, rtol=1e-4)
    assert_allclose(np.diag(fit.covariance()), fit.summary()["std_error"] ** 2)


@pytest.mark.parametrize("kind", KINDS)
def test_bands_hold_the_prediction_and_nest(kind):
    fit, X, _, times = case(kind)
    X, before = first_rows(X), fit.summary().copy()
    survival = fit.predict_survival(X, times)
    (lower, upper), (low, high) = (fit.survival_interval(X, times, p) for p in (0.95, 0.5))
    ordered = np.array([0 * lower, lower, low, survival, high, upper, 1 + 0 * upper])
    assert (np.diff(ordered[:, :, 1:], axis=0) > 0).all()
    assert (ordered[1:, :, 0] == 1).all()
    assert_allclose(-np.log([upper, lower]), fit.cumulative_hazard_interval(X, times), rtol=1e-6)
    shortest, longest = fit.life_expectancy_interval(X)
    assert (np.diff([shortest, fit.life_expectancy(X), longest], axis=0) > 0).all()
    pd.testing.assert_frame_equal(before, fit.summary())


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "piped causes"])
def test_bands_survive_saving_exactly(kind, tmp_path):
    fit, X, y, times = case(kind)
    if X is not None:
        fit = fit.sandwich(X, y)
    gd.save(fit, tmp_path / "model.json")
    loaded, X = gd.load(tmp_path / "model.json"), first_rows(X)
    assert_array_equal(loaded.survival_interval(X, times), fit.survival_interval(X, times))
    assert_array_equal(loaded.hazard_interval(X, times), fit.hazard_interval(X, times))
    pd.testing.assert_frame_equal(loaded.covariance(), fit.covariance(), check_exact=True)
    assert loaded.identifiability().sentences == fit.identifiability().sentences


def test_joint_bands_cover_the_truth():
    model = gd.DiffusionModel(a0=0.1, a1=-0.1, b=0.3, mu0=0.03, mu2=0.05, m0=0.5, gamma0=0.4)
    patient = pd.DataFrame({"id": [0], "visit_time": [0.0], "y1": [np.nan]})
    truth, z = np.log(model.moments([5]).cumulative_hazard[0]), []
    for seed in range(60):
        X = model.simulate(300, 8, visits=2, noise_variance=0.1, random_state=seed).to_frame()
        fit = gd.JointDiffusionSurvival(markers="y1", fixed={"mu1": 0}, n_threads=1)
        fit.fit(X, gd.outcome(X["event"], X["time"]))
        low, high = np.log(fit.cumulative_hazard_interval(patient, [5])).ravel()
        z.append(((low + high) / 2 - truth) / (high - low) * 2 * Z)
    assert abs(np.mean(z)) < 3 / np.sqrt(60)
    assert abs(np.std(z) - 1) < 3 / np.sqrt(120)


def test_any_prediction_takes_a_band():
    fit, X, _, _ = case("general joint")
    for quantity, scale in [
        (lambda each: each.predict_cumulative_incidence(X[:2], [1, 5]), "logit"),
        (lambda each: each.predict_markers(X[:2], [1, 5]).mean, "linear"),
        (lambda each: each.project(X[:20], [1, 5]).survival, "loglog"),
    ]:
        lower, upper = fit.interval(quantity, scale=scale)
        assert ((lower < quantity(fit)) & (quantity(fit) < upper)).all()


def test_the_ends_of_the_range():
    fit, X, _, _ = case("law")
    assert_array_equal(fit.survival_interval(X[:1], [0, 1e6]), [[[1, 0]], [[1, 0]]])
    assert np.shape(fit.survival_interval(X[:2], [])) == (2, 2, 0)
    y = gd.ParametricModel("gompertz", alpha=-1, beta=-0.5).simulate(500, 10).y
    assert_array_equal(
        gd.ParametricSurvival().fit(None, y).life_expectancy_interval(), [[0], [np.inf]]
    )
    held = gd.ParametricSurvival("exponential", fixed={"rate": 0.5}).fit(None, y)
    assert_allclose(held.survival_interval(None, [2]), np.exp(-1))
    assert held.covariance().isna().all(axis=None)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((3,), "quantity must be a function"),
        ((lambda fit: fit,), "must return numbers"),
        ((lambda fit: 1, 95), "level must lie"),
        ((lambda fit: 1, 0.95, "root"), "scale must be one of"),
        ((lambda fit: -1, 0.95, "log"), "but one is -1"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        case("law").fit.interval(*arguments)


@pytest.mark.parametrize("weight", [1.0, 0.5])
def test_an_exact_trade_is_named_and_leaves_the_curve_determined(lung, weight):
    # With beta at 0, only exp(alpha) + epsilon is seen.
    y, weights = lung[1], np.full(228, weight)
    start = {"alpha": -7, "epsilon": 1e-3}
    plain = gd.ParametricSurvival("exponential").fit(None, y, weights)
    fit = gd.ParametricSurvival("makeham", {"beta": 0}, start, {"epsilon": (5e-4, 2e-3)})
    account = fit.fit(None, y, weights).identifiability()
    assert set(account.undetermined) == {"alpha", "epsilon"}
    ((alpha, beta, epsilon),) = account.directions.to_numpy()
    assert beta == 0
    assert epsilon / alpha == pytest.approx(-np.exp(fit.params_["alpha"]), rel=1e-3)
    assert "with almost no loss of fit" in str(account).replace("\n  ", " ")
    assert_allclose(fit.survival_interval(None, [300]), plain.survival_interval(None, [300]), 1e-3)


def test_the_latent_models_open_directions_are_nearly_flat(lung):
    fit = gd.LatentDiffusionSurvival().fit(None, lung[1])
    account = fit.identifiability()
    assert "cannot show Y's origin" in account.sentences[0]
    assert "mu0 trades off exactly" in account.sentences[1]
    assert len(account.directions)
    for _, move in account.directions.iterrows():
        values = fit.summary()["estimate"] + move / 10
        moved = gd.LatentDiffusionSurvival(fixed=values.to_dict()).fit(None, lung[1])
        alone = fit.params_ | {move.name: values[move.name]}
        loss = fit.log_likelihood_ - moved.log_likelihood_
        lone = gd.LatentDiffusionSurvival(fixed=alone).fit(None, lung[1])
        assert 50 * loss < fit.log_likelihood_ - lone.log_likelihood_


def test_a_group_without_events_has_no_upper_limit_on_its_hazard(lung):
    y = lung[1]
    X = pd.DataFrame({"<b>": np.where(~y["event"] & (np.arange(228) % 4 == 0), "rare", "common")})
    with pytest.warns(UserWarning, match="unbounded"):
        fit = gd.ParametricSurvival().fit(X, y)
    lower, upper = fit.survival_interval(pd.DataFrame({"<b>": ["common", "rare"]}), [300])
    assert upper[0, 0] - lower[0, 0] < 0.2
    assert lower[1, 0] < 0.01
    assert "a group has no events: <b>=rare." in str(fit.identifiability())
    assert "<b>" not in fit.identifiability()._repr_html_() + fit.summary()._repr_html_()


def test_a_summary_prints_whole_and_stays_a_frame():
    summary = case("general joint").fit.summary()
    lines = str(summary).splitlines()
    assert lines[0].split() == ["estimate", "std_error", "lower", "upper", "p_value"]
    assert len(lines) == 1 + len(summary)
    assert "NaN" not in str(summary)
    assert "the hazard's minimum is 0" in str(summary)
    assert type(summary[["estimate"]]) is pd.DataFrame
    assert b"gdsurv" not in pickle.dumps(summary)
    pd.testing.assert_frame_equal(summary, pickle.loads(pickle.dumps(summary)))
