"""Model files, and the command line that writes and reads them."""

import io
import json
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import gdsurv as gd

FORMATS = Path(__file__).parent / "formats"
FRAILTY = {"a0": 0, "a1": 0, "b": 0, "m0": 0}
JOINT = (
    "fit joint --subject id --visit-time day --markers bili,albumin --log bili --time futime "
    "--time-divisor 365.25"
)


def test_a_loaded_joint_model_is_the_same(pbc, tmp_path):
    X, _ = pbc
    X = X.assign(band=pd.cut(X["age"], [0, 45, 99]))
    y = gd.outcome(X["status"], X["futime"] / 365.25)
    fit = gd.JointDiffusionSurvival(
        markers=["log_bili", "albumin"],
        loading=[[1], [np.nan]],
        covariates=["band", "max(albumin)"],
        start_covariates="age",
        trends={"b": ("constant", [2]), "mu0": "linear"},
        strata="trt",
        causes={"death": 2, "transplant": 1},
        bounds={"a1": (-np.inf, 5)},
    ).fit(X, y)
    gd.save(fit, tmp_path / "model.json")
    loaded = gd.load(tmp_path / "model.json")
    pd.testing.assert_frame_equal(loaded.summary(0.9), fit.summary(0.9), check_exact=True)
    pd.testing.assert_frame_equal(loaded.readings(), fit.readings(), check_exact=True)
    assert_array_equal(
        loaded.predict_cumulative_incidence(X, [3]), fit.predict_cumulative_incidence(X, [3])
    )
    assert (loaded.bic_, loaded.log_likelihood(X, y)) == (fit.bic_, fit.log_likelihood(X, y))
    gd.save(loaded, tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "model.json").read_text()


def test_a_loaded_latent_model_is_the_same(lung, tmp_path):
    X, y = lung
    fit = gd.LatentDiffusionSurvival(fixed=FRAILTY).fit(X, y)
    gd.save(fit, tmp_path / "model.json")
    loaded = gd.load(tmp_path / "model.json")
    assert loaded.params_ == fit.params_
    assert_array_equal(*(each.predict_survival_function(X, True) for each in (loaded, fit)))
    with pytest.raises(ValueError, match="holds no data"):
        loaded.profile("sex")
    assert loaded.profile("sex", X, y).interval == fit.profile("sex").interval


@pytest.mark.parametrize(
    "estimator",
    [
        gd.ParametricSurvival("piecewise", bounds={"age": (0, None)}),
        gd.ParametricSurvival("lognormal", {"sigma": 1.5}, solver="alternating"),
        gd.CompetingRisks(gd.ParametricSurvival("weibull"), causes={"death": 2, "transplant": 1}),
        gd.CompetingRisks(
            {2: gd.LatentDiffusionSurvival(fixed=FRAILTY), 1: gd.ParametricSurvival()}
        ),
    ],
)
def test_loaded_laws_and_competing_risks_are_the_same(pbc, tmp_path, estimator):
    table = pbc[0].query("day == 0")
    event = table["status"] if isinstance(estimator, gd.CompetingRisks) else table["status"] == 2
    X, y = table[["age", "sex"]], gd.outcome(event, table["futime"])
    fit = estimator.fit(X, y)
    gd.save(fit, tmp_path / "model.json")
    loaded = gd.load(tmp_path / "model.json")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.life_table(X[:2]), fit.life_table(X[:2]), check_exact=True)
    assert_array_equal(loaded.predict(X), fit.predict(X))
    assert (gd.compare(loaded, fit)["delta_bic"] == 0).all()
    assert clone(loaded).fit(X, y).log_likelihood_ == fit.log_likelihood_
    gd.save(loaded, tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "model.json").read_text()


def test_numbers_of_any_type_are_saved_as_numbers(lung, tmp_path):
    fit = gd.ParametricSurvival(fixed={"beta": Fraction(1, 500)}).fit(*lung)
    gd.save(fit, tmp_path / "model.json")
    assert gd.load(tmp_path / "model.json").fixed == {"beta": 0.002}


def test_the_first_format_of_a_life_table_curve_still_opens():
    loaded, table = gd.load(FORMATS / "life-table-1.json"), gd.datasets.load_us_life_table("male")
    assert loaded.log_likelihood(table) == pytest.approx(loaded.log_likelihood_, abs=1e-6)
    assert loaded.summary()["std_error"].notna().all()


def read_output(result):
    status, output, errors = result
    assert (status, errors) == (0, "")
    return pd.read_csv(io.StringIO(output))


def test_fit_and_predict_reach_the_options(run, pbc_file, tmp_path):
    model = tmp_path / "model.json"
    options = (
        "--event status --causes death=2,transplant=1 --diagonal b,gamma0 --age-factor --json "
        "--covariates max(bili),edema --drift-covariates trt --start-covariates sex "
        "--trends a0=linear,b=constant:2 --fixed a1[0,1]=0,death:theta=0 "
        "--bounds a1[1,1]=:-0.2 --save"
    )
    status, output, errors = run(f"{JOINT} {options}", model, pbc_file)
    result = json.loads(output)
    assert (status, errors, result["events"]) == (0, "", 169)

    X = gd.datasets.load_pbcseq()
    X = X.assign(day=X["day"] / 365.25, bili=np.log(X["bili"]))
    asked = gd.JointDiffusionSurvival(
        time="day",
        markers=["bili", "albumin"],
        causes={"death": 2, "transplant": 1},
        diagonal=["b", "gamma0"],
        age_factor=True,
        covariates=["max(bili)", "edema"],
        drift_covariates=["trt"],
        start_covariates=["sex"],
        trends={"a0": "linear", "b": ["constant", [2]]},
        fixed={"a1[0,1]": 0, "death:theta": 0},
        bounds={"a1[1,1]": [None, -0.2]},
    )
    fit, y = gd.load(model), gd.outcome(X["status"], X["futime"] / 365.25)
    assert fit.get_params() == asked.get_params() | {"start": {}}
    assert result["log_likelihood"] == pytest.approx(fit.log_likelihood(X, y), rel=1e-12)
    assert result["params"]["a1"] == fit.params_["a1"].tolist()
    assert result["coef"]["transplant:edema"] == fit.coef_[1, 0]
    assert result["readings"]["return_rate[1]"]["estimate"] == fit.readings().iloc[2, 0]

    rows = read_output(run("predict --times 1,5 --markers --smooth", model, pbc_file))
    assert_array_equal(rows["day"], gd.datasets.load_pbcseq()["day"])
    assert_allclose(rows[["survival_1", "survival_5"]], fit.predict_survival(X, [1, 5]))
    assert_allclose(
        rows["incidence_transplant_5"], fit.predict_cumulative_incidence(X, [1, 5])[:, 1, 1]
    )
    assert_allclose(rows["albumin_5"], fit.predict_markers(X, [5]).mean[:, 0, 1])
    assert_allclose(rows["bili"], fit.smooth(X).mean[:, 0])

    scenario = "--cohort --set edema=0 --drift bili=-0.1 --params a1[1,1]=-0.3 --horizon 10"
    cohort = read_output(run(f"predict --times 1,5 {scenario}", model, pbc_file))
    expected = fit.project(
        X, [1, 5], covariates={"edema": 0}, drift=[-0.1, 0], params={"a1[1,1]": -0.3}, horizon=10
    )
    assert_allclose(cohort["survival"], expected.survival)
    assert_allclose(cohort["life_expectancy"], expected.life_expectancy)
    assert "only goes with --cohort" in run("predict --times 1 --drift bili=1", model, pbc_file)[2]


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ("--loading 1/?", "loading[albumin,Y1]"),
        ("--factors 1 --strata sex --baseline gompertz", "sex=m:gompertz_rate"),
        ("--markers bili --hidden 1 --fixed m0[1]=free,a0[1]=0", "m0[hidden1]"),
    ],
)
def test_the_other_options(run, pbc_file, options, name):
    status, output, _ = run(f"{JOINT} --event status=2 --json {options}", pbc_file)
    assert status == 0
    assert json.loads(output)["notes"].get(name) != "fixed"
    assert name in json.loads(output)["std_error"]


def test_predict_from_a_latent_fit_keeps_ids_as_text(run, tmp_path):
    people = tmp_path / "people.csv"
    people.write_text("sex,id,age\nf,=1+1,50\nm,007,61\n")
    status, output, _ = run("predict --times 2", FORMATS / "latent-1.json", people)
    X = pd.DataFrame({"age": [50, 61], "sex": ["f", "m"]})
    first, second = gd.load(FORMATS / "latent-1.json").predict_survival(X, [2])[:, 0].tolist()
    assert (status, output) == (0, f"id,survival_2\n'=1+1,{first}\n007,{second}\n")
    assert run("predict --times 2 --cohort", FORMATS / "latent-1.json", people)[0] == 2


def test_predict_reads_categories_and_entry_as_the_fit_did(run, tmp_path):
    X = gd.datasets.load_pbcseq()
    X = X.assign(
        code=np.array(["01", "02", "x"])[X["id"] % 3],
        day=X["day"] + 300,
        futime=X["futime"] + 300,
        since=0,
    )
    X.to_csv(tmp_path / "all.csv", index=False)
    model = tmp_path / "model.json"
    run(
        f"{JOINT} --event status=2 --covariates code --entry since --save",
        model,
        tmp_path / "all.csv",
    )
    X.query("id == 3").to_csv(tmp_path / "one.csv", index=False)
    everyone, one = (
        read_output(run("predict --times 2", model, tmp_path / f"{name}.csv"))
        for name in ("all", "one")
    )
    assert_array_equal(one, everyone.query("id == 3"))
    X.drop(columns="since").to_csv(tmp_path / "one.csv", index=False)
    assert "needs the column 'since'" in run("predict --times 2", model, tmp_path / "one.csv")[2]


def test_a_value_that_is_neither_a_cause_nor_censoring_is_refused(run, pbc_file):
    status, _, errors = run(f"{JOINT} --event status --causes death=2", pbc_file)
    assert status == 2
    assert "also holds 0, 1" in errors
