"""Awkward and bad outcomes, in every estimator."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import gdsurv as gd
from every_estimator import ESTIMATORS, Fitter, people
from twins import ALL_TERMS

MODEL = gd.DiffusionModel(**ALL_TERMS)


@pytest.fixture(params=ESTIMATORS)
def case(request):
    return Fitter(request.param), people()


def test_events_coded_one_and_two_are_refused(case):
    fit, frame = case
    frame["event"] += 1
    if fit.kind == "causes":
        # That it takes causes is the user's word for what 1 and 2 mean.
        assert fit(frame.assign(event=frame["cause"])).causes_ == (1, 2)
    else:
        with pytest.raises(ValueError, match=r"'dead' holds 1, 2.*dead == 2"):
            fit(frame)


def test_lungs_status_is_refused(read_cohort):
    lung = read_cohort("lung")
    with pytest.raises(ValueError, match=r"'status' holds 1, 2.* rows 0, 1, 3.*status == 2"):
        gd.outcome(lung["status"], lung["time"])


def test_event_codings_agree(case):
    fit, frame = case
    frame["cause"] = 1
    plain = fit(frame)
    expected = plain.log_likelihood(*fit.rows(frame)[:2])
    for no, yes in [(0, 1), (0.0, 1.0), ("FALSE", "TRUE"), ("0", "1"), ("no", " Yes")]:
        recoded = frame.assign(event=np.where(frame["event"], yes, no))
        assert plain.log_likelihood(*fit.rows(recoded)[:2]) == expected
    assert fit(recoded).log_likelihood_ == plain.log_likelihood_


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


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_with_everything_fixed_no_events_are_needed(kind):
    fit, frame = Fitter(kind), people().assign(event=False)
    plain = fit(people().assign(cause=1)) if kind == "causes" else fit.plain
    fixed = getattr(plain, "estimators_", {1: plain})[1].summary()["estimate"].to_dict()
    estimator = fit.estimator(fixed=fixed)
    if kind == "causes":
        estimator.set_params(causes=[1])
    for rows in (frame, frame[:1]):
        X, y, _ = fit.rows(rows)
        assert estimator.fit(X, y).log_likelihood_ == pytest.approx(plain.log_likelihood(X, y))
        assert_allclose(estimator.predict_survival(X, [3]), plain.predict_survival(X, [3]))
    with pytest.raises(ValueError, match="no events"):
        estimator.fit(X, y, np.zeros(len(y)))


@pytest.mark.parametrize(
    ("value", "fault"), [(-1, "negative"), (np.nan, "missing"), (np.inf, "infinite")]
)
def test_bad_times_are_refused(case, value, fault):
    fit, frame = case
    frame.loc[7, "time"] = value
    with pytest.raises(ValueError, match=f"'exit' is {fault} in rows? 7[ ,]"):
        fit(frame)


def test_entry_after_exit_is_refused(case):
    fit, frame = case
    with pytest.raises(ValueError, match=r"entry'? is later than 'exit' in rows? 7[ ,]"):
        fit(frame, entry=np.where(frame.index == 7, 9, 0))


def test_a_row_that_ends_as_it_enters(case):
    fit, frame = case
    X, y, _ = fit.rows(frame)
    extra = fit.rows(frame[:1].assign(id=-1, time=0.0, y1_0=np.nan, y2_0=np.nan))[0]
    if fit.has_visits:
        extra["visit_time"] = 3.0
    X, entry = pd.concat([X, extra]), np.append(np.zeros(len(y)), 3)
    censored, dead = (gd.outcome(np.append(y.dead, e), np.append(y.exit, 3), entry) for e in (0, 1))
    estimator = fit.estimator().fit(X, censored)
    assert estimator.log_likelihood_ == pytest.approx(fit.plain.log_likelihood_, abs=1e-6)
    own = getattr(estimator, "estimators_", {1: estimator})[1]
    hazard = own.predict_hazard(extra, [0 if fit.has_visits else 3]).item()
    expected = estimator.log_likelihood_ + np.log(hazard)
    assert estimator.log_likelihood(X, dead) == pytest.approx(expected, abs=1e-6)
    assert fit.estimator().fit(X, dead).log_likelihood_ > expected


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
    if fit.kind == "first exit":
        with pytest.raises(ValueError, match=r"cannot reach zero at time 0.* rows 0, 1, 2 "):
            fit(frame)
    else:
        assert fit(frame).converged_


@pytest.mark.parametrize("unit", [365.25, 365.25 * 86400])
def test_the_time_unit_only_rescales_the_fit(case, unit):
    fit, frame = case
    moved = frame.assign(time=frame["time"] * unit, gap=unit)
    years, other = fit.plain, fit(moved)
    expected = years.log_likelihood_ - frame["event"].sum() * np.log(unit)
    assert other.log_likelihood_ == pytest.approx(expected, abs=1e-6)
    assert_allclose(
        other.predict_survival(fit.rows(moved)[0], [2 * unit]),
        years.predict_survival(fit.rows(frame)[0], [2]),
        rtol=1e-4,
    )
    for rate in {"a1", "beta", "1:beta"} & set(years.params_):
        assert_allclose(other.params_[rate] * unit, years.params_[rate], rtol=1e-3)
    effects = [each.summary().filter(regex="x$", axis=0) for each in (other, years)]
    pd.testing.assert_frame_equal(*effects, rtol=1e-4)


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
    with pytest.raises(ValueError, match=r"sample_weight is negative in rows? 3[ ,]"):
        fit(frame, np.where(frame.index == 3, -1, 1))


def test_too_little_data(case):
    fit, frame = case
    with pytest.raises(ValueError, match="only one subject"):
        fit(frame[frame["event"]][:1])
    with pytest.warns() as caught:
        fit(frame.assign(event=frame.index == 1))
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
