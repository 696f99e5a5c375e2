"""The general fit: its reference optimum, fixed entries, bounds, errors and refusals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning

import gdsurv as gd
from system_twins import TWO
from twins import without

MARKERS = ["log_bili", "albumin"]
nan = np.nan


def joint(**settings):
    return gd.JointDiffusionSurvival(**{"markers": MARKERS} | settings)


def test_the_reference_optimum(pbc, reference, each_build):
    expected, fit = reference["pbcseq_log_bili_albumin"], joint().fit(*pbc)
    assert fit.log_likelihood_ == pytest.approx(expected["log_likelihood"], abs=1e-5)
    for name, value in expected["params"].items():
        assert_allclose(fit.params_[name], value, rtol=1e-3, atol=1e-5)
    for params in (expected["params"], fit.params_):
        assert joint(fixed=params).fit(*pbc).log_likelihood_ == pytest.approx(
            expected["log_likelihood"], abs=1e-5
        )
    assert fit.model_ == joint(fixed=fit.params_).fit(*pbc).model_


def test_both_sets_of_kernels_give_one_fit(pbc):
    plain = joint(markers="log_bili", covariates=["age"]).fit(*pbc).summary()
    general = joint(markers="log_bili", covariates=["age"], loading=[[1]]).fit(*pbc).summary()
    figures = ["estimate", "std_error"]
    assert_allclose(general.loc[plain.index, figures], plain[figures], rtol=2e-3)
    assert list(general.loc[plain.index, "note"]) == list(plain["note"])


def test_units_and_a_calendar_year_change_nothing(pbc):
    X, y = pbc
    settings = {"covariates": ["age"], "drift_covariates": ["age"], "trends": {"a1": "linear"}}
    base = joint(**settings).fit(X, y)
    moved = X.assign(
        log_bili=X["log_bili"] * 1e6,
        albumin=X["albumin"] + 1e4,
        age=X["age"] + 2000,
        visit_time=X["day"],
    )
    fit = joint(**settings | {"trends": {"a1": "linear", "a0": "linear"}}).fit(
        moved, gd.outcome(y["event"], X["futime"])
    )
    wider = joint(**settings | {"trends": {"a1": "linear", "a0": "linear"}}).fit(X, y)
    assert wider.log_likelihood_ > base.log_likelihood_
    change = len(X) * np.log(1e6) + 140 * np.log(365.25)
    assert fit.log_likelihood_ + change == pytest.approx(wider.log_likelihood_, abs=1e-4)
    assert_allclose(fit.predict_survival(moved, [730.5]), wider.predict_survival(X, [2]), atol=1e-4)


@pytest.fixture(scope="module")
def small():
    X = gd.DiffusionModel(**TWO).simulate(250, 5, visits=1.0, noise_variance=0.05).to_frame()
    X = X.assign(log_bili=X["y1"] + 1, albumin=X["y2"] * 3)
    y = gd.outcome(X["event"], X["time"])
    return X, y, joint().fit(X, y)


@pytest.mark.parametrize(
    "fixed",
    [
        {"a1[0,1]": 0, "a0[albumin]": 0.2, "b[1,1]": 0.7, "m0": [1.4, nan]},
        {"gamma0": [[nan, 0.1], [0.1, nan]], "noise_variance[log_bili]": 0.08},
        {"gamma0[0,0]": 0.4, "gamma0[1,1]": 1.5},
        {"mu2[albumin,log_bili]": 0.01},
        {"mu2[1,1]": 0},
        {"mu2": [[0.1, 0.01], [0.01, 0.02]]},
        {"mu1": 0},
        {"mu1[0]": -0.05, "mu0": 0.1},
        {"mu0": 0},
    ],
)
def test_fixed_entries_are_kept_and_the_rest_is_a_maximum(small, fixed):
    X, y, free = small
    fit = joint(fixed=fixed).fit(X, y)
    table = fit.summary()
    assert fit.converged_
    assert fit.log_likelihood_ < free.log_likelihood_
    # Rebuilt from what is reported, so the fixed values must be the ones that were fitted.
    states = fit.model_.filter(X, y, markers=MARKERS, noise_variance=fit.params_["noise_variance"])
    assert states.log_likelihood == pytest.approx(fit.log_likelihood_, abs=1e-7)
    assert fit.aic_ == 2 * (table["note"] != "fixed").sum() - 2 * fit.log_likelihood_
    rng = np.random.default_rng(0)
    for _ in range(8):
        nearby = table["estimate"] + 0.01 * table["std_error"].fillna(0) * rng.normal(
            size=len(table)
        )
        try:
            other = joint(fixed=nearby.to_dict()).fit(X, y)
        except ValueError as error:
            assert "semi-definite" in str(error) or "must lie" in str(error)  # noqa: PT017
        else:
            assert other.log_likelihood_ < fit.log_likelihood_ + 1e-6


def test_errors_match_the_curvature_in_the_users_parameters(small):
    fit = small[2]
    table = fit.summary()
    name, row = "a1[log_bili,albumin]", table.loc["a1[log_bili,albumin]"]
    profile = fit.profile(
        "a1[0,1]", values=row["estimate"] + 0.3 * row["std_error"] * np.array([-1, 1])
    )
    assert profile.name == name
    assert np.mean(fit.log_likelihood_ - profile.log_likelihood) == pytest.approx(0.045, rel=0.02)
    assert_allclose(
        profile.interval, row[["lower", "upper"]].astype(float), atol=0.1 * row["std_error"]
    )


def test_survey_weights_of_one_size_give_the_sandwich(small):
    X, y, fit = small
    errors = [joint().fit(X, y, np.full(len(X), w)).summary()["std_error"] for w in (0.5, 7.5)]
    assert_allclose(*errors, rtol=5e-3)
    assert_allclose(errors[0].iloc[:9], fit.summary()["std_error"].iloc[:9], rtol=0.25)


def test_bounds(small):
    X, y, free = small
    idle = joint(bounds={"a1": (-5, 5)}).fit(X, y)
    assert idle.log_likelihood_ == pytest.approx(free.log_likelihood_, abs=1e-7)
    bounds = {"a1[0,0]": (-0.2, None), "gamma0[1,1]": (None, 1.0), "a0": (-9, 9)}
    fit = joint(bounds=bounds).fit(X, y)
    held = joint(fixed={"a1[0,0]": -0.2, "gamma0[1,1]": 1.0}).fit(X, y)
    assert fit.log_likelihood_ == pytest.approx(held.log_likelihood_, abs=1e-5)
    assert fit.params_["gamma0"][1, 1] == 1.0
    assert fit.summary().loc["a1[log_bili,log_bili]", "note"] == "on a boundary"


@pytest.mark.parametrize("first", [0.0, 40.0])
@pytest.mark.parametrize(
    "fixed", [{"mu0_slope": 0.002, "a0": 0.3}, {"mu2": 0.05, "a0_slope": 0.001}]
)
def test_one_of_a_lines_two_parameters_can_be_fixed(small, first, fixed):
    X = small[0].assign(visit_time=small[0]["visit_time"] + first)
    y = gd.outcome(X["event"], X["time"] + first)
    trends = dict.fromkeys(("a0", "mu0", "mu1", "mu2"), "linear")
    fit = joint(markers="y1", trends=trends, fixed=fixed).fit(X, y)
    assert {name: fit.params_[name] for name in fixed} == fixed
    again = joint(markers="y1", trends=trends, fixed=fit.params_).fit(X, y)
    assert again.log_likelihood_ == pytest.approx(fit.log_likelihood_, abs=1e-7)


def test_the_hazard_stays_valid_beyond_the_data(small):
    X, y, _ = small
    fit = joint(trends=dict.fromkeys(("mu0", "mu1", "mu2"), "linear")).fit(X, y)
    assert fit.model_.mu0(50.0) == pytest.approx(fit.params_["mu0"] + 5 * fit.params_["mu0_slope"])
    assert (fit.model_.moments([3, 50]).hazard > 0).all()


def test_a_variable_with_almost_no_share_in_the_hazard_does_not_stall_the_search(pbc):
    X, y = pbc
    X = X.assign(protime=np.log(X["protime"]), ast=np.log(X["ast"]))
    first, second = (
        joint(markers=[*pair, "protime", "ast"], factors=2).fit(X, y).log_likelihood_
        for pair in (MARKERS, MARKERS[::-1])
    )
    assert first == pytest.approx(second, abs=1e-5)


def test_a_slope_that_the_boundary_pins_has_no_error_bar(pbc):
    row = joint(trends={"mu1": "linear"}).fit(*pbc).summary().loc["mu1_slope[albumin]"]
    assert row["note"] == "on a boundary"
    assert np.isnan(row["p_value"])


def test_conventions_for_hidden_variables_cost_nothing(pbc):
    fit = joint(markers="log_bili", hidden=1).fit(*pbc)
    assert fit.params_["a1"][0, 1] > 0
    assert list(fit.summary().query("note == 'fixed'")["estimate"]) == [0, 0, 1]
    # Another origin, scale and mixture of the hidden variable describe the same data.
    other = {"m0[1]": 2.0, "a1[0,1]": -3.0, "gamma0[0,1]": 0.05}
    assert joint(markers="log_bili", hidden=1, fixed=other).fit(
        *pbc
    ).log_likelihood_ == pytest.approx(fit.log_likelihood_, abs=1e-3)


def test_a_marker_that_nobody_has_becomes_hidden(small):
    X, y, _ = small
    with pytest.warns(UserWarning, match="'albumin' is never measured"):
        fit = joint(diagonal=True).fit(X.assign(albumin=nan), y)
    assert fit.log_likelihood_ >= joint(markers="log_bili").fit(X, y).log_likelihood_ - 1e-3


def test_a_marker_that_a_stratum_lacks_is_unknown_there(small):
    X, y, _ = small
    X = X.assign(study=X["id"] % 2)
    lacking = X.assign(albumin=X["albumin"].where(X["study"] == 0))
    with pytest.warns(UserWarning, match="'albumin' is never measured in stratum 1"):
        fit = joint(factors=1, strata="study").fit(lacking, y)
    assert (np.isnan(fit.smooth(lacking).imputed[:, 1]) == (X["study"] == 1)).all()
    assert (np.isnan(fit.predict_markers(lacking, [1]).mean[:, 0, 1]) == (X["study"] == 1)).all()
    with pytest.warns(UserWarning, match="its values here are ignored"):
        assert (fit.predict(X) == fit.predict(lacking)).all()


def test_bounds_on_an_array_leave_its_held_entries_alone(small):
    bounds = {"a1": (None, -0.6), "a0": (-0.5, 0.5)}
    fit = joint(diagonal=True, fixed={"a0[0]": 0.8}, bounds=bounds).fit(*small[:2])
    assert fit.params_["a0"][0] == 0.8
    assert fit.params_["a1"][0, 1] == fit.params_["a1"][1, 0] == 0
    assert (np.diag(fit.params_["a1"]) <= -0.6).all()


def test_a_fixed_mu1_with_a_marker_far_from_zero(small):
    X, y, _ = small
    far = X.assign(albumin=X["albumin"] + 1000)
    fit = joint(fixed={"mu1": 0}).fit(far, y)
    assert fit.converged_
    assert (
        fit.log_likelihood_
        > joint(fixed={"mu1": 0, "mu2[1,1]": 0}).fit(far, y).log_likelihood_ - 1e-3
    )


def test_a_loading_that_mixes_the_variables_is_pointed_out(small):
    with pytest.warns(UserWarning, match="do not tell the variables apart"):
        joint(loading=[[1, nan], [nan, 1]], fixed={"b": np.eye(2), "mu2": 0}).fit(*small[:2])


def test_a_marker_that_never_changes_is_degenerate(small):
    X, y, _ = small
    X = X.assign(albumin=X.groupby("id")["albumin"].transform("first"))
    with pytest.warns(ConvergenceWarning, match="identical measurements"):
        assert not joint(diagonal=True).fit(X, y).converged_


def test_latent_trends_keep_the_convention_of_the_least_mu0(lung):
    y = lung[1]
    fit = gd.LatentDiffusionSurvival(trends={"mu0": ("constant", [200])}).fit(None, y)
    assert fit.log_likelihood_ >= gd.LatentDiffusionSurvival().fit(None, y).log_likelihood_
    assert "on a boundary" in set(fit.summary().loc[["mu0@0", "mu0@200", "b"], "note"])
    assert fit.aic_ == 2 * 6 - 2 * fit.log_likelihood_


@pytest.mark.parametrize(
    ("model", "restrictions"),
    [
        (
            {"trends": {"a0": "linear"}},
            [
                ({}, {"a0_slope": (0, None)}),
                ({}, {"a0_slope": (None, 0)}),
                ({"a0_slope": 0.2}, {}),
            ],
        ),
        ({"trends": {"mu2": "linear"}}, [({}, {"m0": (None, 0)})]),
        ({"age_factor": True}, [({"m0": 0.43}, {})]),
    ],
)
def test_the_sign_and_scale_of_a_latent_y_cost_nothing(lung, model, restrictions):
    X, y = lung[0][["sex"]] - 1, gd.outcome(lung[1]["event"], lung[1]["time"] / 365.25)
    still = {"a1": 0, "b": 0, "mu0": 0}
    free = gd.LatentDiffusionSurvival(**model, fixed=still).fit(X, y)
    for fixed, bounds in restrictions:
        fit = gd.LatentDiffusionSurvival(**model, fixed=still | fixed, bounds=bounds).fit(X, y)
        assert fit.log_likelihood_ == pytest.approx(free.log_likelihood_, abs=1e-3)


def test_latent_growth_reduces_to_the_gompertz_law(lung):
    y = lung[1]

    def loss(p):
        rate = p[1] / 1000
        return -np.sum(
            y["event"] * (p[0] + rate * y["time"])
            - np.exp(p[0]) * np.expm1(rate * y["time"]) / rate
        )

    expected = -optimize.minimize(loss, [-6, 1], method="Nelder-Mead", tol=1e-9).fun
    no_y = {"a0": 0, "a1": 0, "b": 0, "m0": 0, "gamma0": 0}
    for settings in (
        {"fixed": no_y, "age_factor": True},
        {"fixed": no_y | {"mu0": 0}, "baseline": "gompertz"},
        {"fixed": no_y | {"mu0": 0, "mu2": 0}, "baseline": "gompertz"},
    ):
        fit = gd.LatentDiffusionSurvival(**settings).fit(None, y)
        assert fit.log_likelihood_ == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fixed": {"a1": np.eye(3)}}, r"fixed\['a1'\] must have shape \(2, 2\)"),
        ({"fixed": {"a1[0,2]": 0}}, r"names 'a1\[0,2\]', which this model does not have"),
        ({"fixed": {"theta": 0}}, "names 'theta'"),
        ({"fixed": {"b": [[1, 1], [0, 1]]}}, "lower triangular"),
        ({"fixed": {"gamma0": [[1, 0.5], [0, 1]]}}, "must be symmetric"),
        ({"fixed": {"gamma0": [[1, 2], [2, 1]]}}, "gamma0 is not a covariance"),
        ({"fixed": {"mu2[0,0]": 0, "mu1[0]": 1}}, "hazard is negative"),
        ({"fixed": without(TWO, "mu0") | {"mu0": 1e-4}}, "hazard is negative"),
        ({"fixed": {"mu2[1,1]": -1}}, r"mu2\[albumin,albumin\] must lie between 0"),
        ({"diagonal": True, "bounds": {"a1[0,1]": (1, 2)}}, "value that diagonal gives"),
        ({"markers": "albumin", "diagonal": "mu1"}, "diagonal names 'mu1'"),
        ({"hidden": -1}, "hidden must be a whole number"),
        ({"factors": 3}, "factors must be a whole number from 1 to 2"),
        ({"factors": 1, "loading": [1, 1]}, "not both"),
        ({"loading": [[1, 0, 0]]}, "loading must have shape"),
        ({"trends": {"m0": "linear"}}, "trends names 'm0'"),
        ({"trends": {"a0": "cubic"}}, "must be 'linear'"),
        ({"trends": {"a0": ("constant", [5, 2])}}, "increasing order"),
        ({"trends": {"a0": ("constant", [5, 60])}}, "piece without data, at 60"),
        ({"trends": {"mu0": "linear", "mu2": ("constant", [5])}}, "must have the same one"),
        ({"baseline": "weibull"}, "baseline must be"),
        ({"covariates": ["max(chol)"]}, "not one of the markers"),
        ({"start_covariates": ["max(albumin)"]}, "no measurement precedes"),
        ({"covariates": ["sex"], "strata": "sex"}, "'sex=m', 'strata sex=m' are collinear"),
        ({"drift_covariates": ["chol"]}, "'chol' is missing"),
        ({"strata": "status"}, "no events in stratum 0"),
        ({"causes": [1, 2]}, "no events of cause '2'"),
        ({"causes": {"a": 0}}, "distinct positive codes"),
    ],
)
def test_impossible_settings_are_refused_by_name(pbc, settings, message):
    with pytest.raises(ValueError, match=message):
        joint(**settings).fit(*pbc)


def test_causes_must_be_asked_for(pbc):
    X, _ = pbc
    y = gd.outcome(X["status"], X["futime"] / 365.25)
    with pytest.raises(ValueError, match=r"holds 0, 1, 2.*`causes`"):
        joint().fit(X, y)
    with pytest.raises(ValueError, match="holds '1', which is neither 0"):
        joint(causes={"death": 2}).fit(X, y)
    assert gd.outcome([1, 2], [1, 1], causes=True)["event"].tolist() == [1, 2]


def test_rows_of_one_visit_must_agree_on_covariates(pbc):
    X, y = pbc
    with pytest.raises(
        ValueError, match="'edema' has two values at one 'visit_time' for subject 2"
    ):
        joint(covariates="edema").fit(pd.concat([X, X[5:6].assign(edema=9)]), np.append(y, y[5:6]))
