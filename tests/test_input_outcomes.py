"""Awkward and bad outcomes, in every estimator."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import gdsurv as gd
from twins import ALL_TERMS

MODEL = gd.DiffusionModel(**ALL_TERMS)


@pytest.fixture(params=["latent", "joint", "law"])
def case(request):
    """A fit that takes raw columns, and a frame with one row per subject for it."""
    x = np.random.default_rng(0).normal(size=400)
    frame = MODEL.simulate(
        400, 8, visits=[0], noise_variance=0.1, covariates={"x": x}, coef=0.5
    ).to_frame()
    fixed = {"a0": 0, "b": 0}

    def fit(frame, weight=None, entry=None):
        y = np.rec.fromarrays([frame["event"].to_numpy(), frame["time"]], names=["dead", "exit"])
        if request.param == "latent":
            return gd.LatentDiffusionSurvival(fixed=fixed).fit(frame[["x"]], y, weight, entry=entry)
        if request.param == "law":
            return gd.ParametricSurvival().fit(frame[["x"]], y, weight, entry=entry)
        estimator = gd.JointDiffusionSurvival(
            markers="y1", covariates=["x"], fixed=fixed | {"noise_variance": 0.1}
        )
        return estimator.fit(frame, y, weight, entry=entry)

    return fit, frame


def test_events_coded_one_and_two_are_refused(case, read_cohort):
    fit, frame = case
    with pytest.raises(ValueError, match=r"'dead' holds 1, 2.*dead == 2"):
        fit(frame.assign(event=frame["event"] + 1))
    lung = read_cohort("lung")
    with pytest.raises(ValueError, match=r"'status' holds 1, 2.* rows 0, 1, 3.*status == 2"):
        gd.outcome(lung["status"], lung["time"])


@pytest.mark.parametrize(
    "codes", [(0, 1), (0.0, 1.0), ("FALSE", "TRUE"), ("no", " Yes"), ("0", "1")]
)
def test_event_codings_agree(case, codes):
    fit, frame = case
    recoded = frame.assign(event=np.where(frame["event"], codes[1], codes[0]))
    assert fit(recoded).log_likelihood_ == fit(frame).log_likelihood_


@pytest.mark.parametrize(
    "column", [list, pl.Series, lambda v: pd.Series(v, dtype="boolean"), pd.Categorical]
)
def test_outcome_reads_any_column_and_refuses_a_gap(column):
    assert gd.outcome(column([True, False]), [1, 2]).tolist() == [(True, 1), (False, 2)]
    with pytest.raises(ValueError, match="'event' is missing in row 1"):
        gd.outcome(column([True, None]), [1, 2])


def test_no_events_is_refused(case):
    fit, frame = case
    with pytest.raises(ValueError, match="'dead' has no events"):
        fit(frame.assign(event=False))
    with pytest.raises(ValueError, match="no events"):
        fit(frame, weight=~frame["event"])


@pytest.mark.parametrize(
    ("value", "fault"), [(-1, "negative"), (np.nan, "missing"), (np.inf, "infinite")]
)
def test_bad_times_are_refused(case, value, fault):
    fit, frame = case
    frame.loc[7, "time"] = value
    with pytest.raises(ValueError, match=f"'exit' is {fault} in row 7 "):
        fit(frame)


def test_dates_are_not_mistaken_for_numbers():
    with pytest.raises(ValueError, match="Convert it to real numbers"):
        gd.outcome([1], pd.to_datetime(["2020-01-01"]))


def test_channing_house(read_cohort):
    table = read_cohort("channing")
    with pytest.raises(
        ValueError, match=r"'entry' is later than 'exit' in row 433 \(counting from 0\)"
    ):
        gd.outcome(table["cens"], table["exit"], table["entry"])
    fits = [
        gd.LatentDiffusionSurvival().fit(
            rows[["sex"]], gd.outcome(rows["cens"], rows["exit"], rows["entry"])
        )
        for rows in (table.query("exit >= entry"), table.query("exit > entry"))
    ]
    assert fits[0].log_likelihood_ == fits[1].log_likelihood_ > -1077.2814


def test_an_event_at_entry_adds_its_log_hazard():
    estimator = gd.LatentDiffusionSurvival(fixed=ALL_TERMS).fit(
        None, gd.outcome([1, 1], [0, 3], [0, 3])
    )
    assert estimator.log_likelihood_ == pytest.approx(np.log(MODEL.moments([0, 3]).hazard).sum())
    no_hazard_at_0 = ALL_TERMS | {"mu0": 0, "mu1": 0, "m0": 0, "gamma0": 0}
    with pytest.raises(ValueError, match="hazard is zero at an event"):
        gd.LatentDiffusionSurvival(fixed=no_hazard_at_0).fit(None, gd.outcome([1, 1], [0, 3]))


def test_a_few_events_at_time_zero_are_fitted(case):
    fit, frame = case
    frame.loc[:2, ["time", "event"]] = 0.0, True
    assert fit(frame).converged_


@pytest.mark.parametrize("unit", [12, 365.25, 365.25 * 86400])
def test_the_time_unit_only_rescales_the_fit(case, unit):
    fit, frame = case
    years, other = fit(frame), fit(frame.assign(time=frame["time"] * unit))
    expected = years.log_likelihood_ - frame["event"].sum() * np.log(unit)
    assert other.log_likelihood_ == pytest.approx(expected, abs=1e-6)
    rate = "a1" if "a1" in years.params_ else "beta"
    assert other.params_[rate] * unit == pytest.approx(years.params_[rate], rel=1e-3)
    assert_allclose(
        other.summary().loc["x"][:2].tolist(), years.summary().loc["x"][:2].tolist(), rtol=1e-4
    )


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1, 1e4), (-1e-6, 0)])
def test_the_markers_unit_only_rescales_the_fit(pbc, scale, shift):
    X, y = pbc
    moved = X.assign(log_bili=X["log_bili"] * scale + shift)
    plain, other = (
        gd.JointDiffusionSurvival(markers="log_bili").fit(table, y) for table in (X, moved)
    )
    assert other.log_likelihood_ == pytest.approx(
        plain.log_likelihood_ - len(X) * np.log(abs(scale)), abs=1e-6
    )
    assert other.params_["m0"] == pytest.approx(plain.params_["m0"] * scale + shift, rel=1e-5)
    assert_allclose(other.predict_survival(moved, [5]), plain.predict_survival(X, [5]), atol=1e-5)
    assert_allclose(other.model_.moments(5).survival, plain.model_.moments(5).survival, atol=1e-5)
    errors = [fit.summary()["std_error"] for fit in (plain, other)]
    assert errors[1].notna().all()
    assert errors[1]["b"] == pytest.approx(errors[0]["b"] * abs(scale), rel=1e-4)


def test_integer_weights_repeat_rows(case):
    fit, frame = case
    weight = np.random.default_rng(1).integers(0, 4, len(frame))
    repeated = frame.loc[frame.index.repeat(weight)].assign(id=np.arange(weight.sum()))
    weighted, plain = fit(frame, weight), fit(repeated)
    pd.testing.assert_frame_equal(weighted.summary(), plain.summary(), rtol=1e-3)
    assert weighted.bic_ == pytest.approx(plain.bic_, abs=1e-6)


def test_survey_errors_ignore_the_weights_scale(case):
    fit, frame = case
    weight = np.random.default_rng(1).uniform(0.5, 2, len(frame))
    pd.testing.assert_frame_equal(
        fit(frame, weight).summary(), fit(frame, 1e4 * weight).summary(), rtol=1e-3
    )


def test_negative_weights_are_refused(case):
    fit, frame = case
    with pytest.raises(ValueError, match="sample_weight is negative in row 3 "):
        fit(frame, np.where(frame.index == 3, -1, 1))


def test_too_little_data(case):
    fit, frame = case
    with pytest.raises(ValueError, match="only one subject"):
        fit(frame[frame["event"]][:1])
    with pytest.warns() as caught:
        fit(frame.assign(event=frame.index < 2))
    assert any("more free parameters" in str(warning.message) for warning in caught)


def test_y_must_be_structured_and_match_x(lung):
    X, y = lung
    estimator = gd.LatentDiffusionSurvival()
    with pytest.raises(ValueError, match=r"gdsurv\.outcome"):
        estimator.fit(X, y["time"])
    with pytest.raises(ValueError, match="228 rows but y has 227"):
        estimator.fit(X, y[1:])
    with pytest.raises(ValueError, match="both as a field of y and as an argument"):
        estimator.fit(X, gd.outcome(y["event"], y["time"], 0), entry=0)
    with pytest.raises(ValueError, match=r"'time' is off the Euler grid of step 2 \(455.0"):
        gd.LatentDiffusionSurvival("euler", 2.0).fit(X, y)
