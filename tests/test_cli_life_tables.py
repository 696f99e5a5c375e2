"""``gdsurv fit life-table`` and ``gdsurv fit first-exit``."""

import io
import json

import pandas as pd
import pytest

import gdsurv as gd

PNG = b"\x89PNG"


@pytest.fixture
def greece(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shared / "data" / "life-tables" / "greece_1992_2000_lifetables_derived.csv"


def test_one_fit_is_printed_and_plotted(run, greece, tmp_path):
    status, out, err = run("fit life-table --curve first_exit --year 2000 --sex female", greece)
    fit = gd.LifeTableCurve().fit(gd.read_life_table(greece, 2000, "female"))
    assert (status, err) == (0, "")
    assert f"reaches zero at age {fit.zero_health_age_:.2f}" in out
    assert (tmp_path / "gdsurv-life-table.png").read_bytes().startswith(PNG)


def test_json_save_and_predict(run, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = "fit life-table --curve gompertz --loss poisson --ages 40:90 --year 2000 --sex f"
    deaths = shared / "data" / "publishers" / "hmd_GRC.Deaths_1x1.txt"
    result = json.loads(run(f"{command} --json --save curve.json", deaths)[1])
    assert result["params"] == pytest.approx({"alpha": -12.71109, "beta": 0.122318}, rel=4e-6)
    assert (result["coef"], result["ages"], result["zero_health_age"]) == ({}, [40, 90], None)
    assert [path.name for path in tmp_path.iterdir()] == ["curve.json"]
    (tmp_path / "people.csv").write_text("id,age\na,50\nb,70\n")
    rows = pd.read_csv(io.StringIO(run("predict curve.json people.csv --times 80 --age age")[1]))
    expected = gd.ParametricModel("gompertz", **result["params"]).survival(80, [50, 70])
    assert rows["survival_80"].tolist() == pytest.approx(expected)


def test_many_fits(run, greece, tmp_path):
    command = (
        "fit life-table --curve skiadas2007,weibull_density --year 1999,2000 --sex all "
        "--ages 1:99 --fixed male:b=4,female:b=5"
    )
    fits = json.loads(run(f"{command} --json --plot fits.svg", greece)[1])["fits"]
    own = {(f["sex"], f["year"]): f["zero_health_age"] for f in fits if "b" in f["params"]}
    assert (len(fits), own["male", 2000], own["female", 2000]) == pytest.approx(
        (8, 83.52, 86.77), abs=0.005
    )
    assert "<svg" in (tmp_path / "fits.svg").read_text()
    lines = run(f"{command} --no-plot", greece)[1].splitlines()
    assert len(lines) == 9
    assert lines[0].split()[:7] == ["year", "sex", "curve", "k", "ell", "c", "b"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "Choose from year 1992"),
        ("--year all", "Choose --sex from 'male', 'female'"),
        ("--year 1850 --sex male", "1850"),
        ("--year 2000 --sex male --curve spline", "curve must be"),
        ("--year 2000 --sex male --ages old", "FIRST:LAST"),
        ("--year 2000 --sex male --fixed alpha=1", "does not have"),
        ("--year 2000 --sex male --fixed male=1,male:b=4", "'male' is not a parameter"),
        ("--year 2000 --sex all --save model.json", "--save takes one fit"),
        ("--year 2000 --sex male --curve gompertz --plot none/x.png", "folder does not exist"),
    ],
)
def test_bad_input_is_one_line(run, greece, options, message):
    status, out, err = run(f"fit life-table {options}", greece)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_records(run, shared, lung):
    command = (
        "fit first-exit --event status=2 --covariates age,sex --effects ell --fixed b=2 --json"
    )
    result = json.loads(run(command, shared / "data" / "cohorts" / "lung.csv")[1])
    fit = gd.FirstExitSurvival({"b": 2}, effects="ell").fit(*lung)
    assert result["params"] == pytest.approx(fit.params_)
    assert result["coef"]["ell:sex"] == pytest.approx(fit.coef_[1, 1])
