"""``gdsurv fit law``, and ``gdsurv predict`` from its models."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gdsurv as gd
from law_twins import cohort, in_intervals


@pytest.fixture
def cohorts(shared):
    return shared / "data" / "cohorts"


@pytest.fixture
def records(tmp_path):
    X, y = cohort("gompertz", 300)
    lapsed = y["event"] & (np.arange(300) % 4 == 0)
    ages = {"y": y["entry"], "z": y["time"] + y["event"]}
    ages |= {"theta": y["time"] * (y["event"] & ~lapsed), "phi": y["time"] * lapsed}
    table = pd.DataFrame(ages | {"x": X[:, 0], "cause": y["event"] * (1 + lapsed), "t": y["time"]})
    table.to_csv(tmp_path / "records.csv", index=False)
    return table, tmp_path / "records.csv"


def test_the_designs_command(run, cohorts):
    command = "fit law --law gompertz --entry enter --time exit --event event --covariates sex"
    status, out, err = run(command + " --subject id --json", cohorts / "oldmort.csv")
    result = json.loads(out)
    assert (status, err, result["law"], result["subjects"]) == (0, "", "gompertz", 4603)
    assert result["log_likelihood"] == pytest.approx(-7287.3675, abs=1e-4)
    assert result["coef"] == pytest.approx({"sex=male": 0.19531}, abs=1e-5)
    assert result["params"]["beta"] == pytest.approx(0.095933, abs=1e-6)
    assert "6,495 rows, 1,971 events" in run(command, cohorts / "oldmort.csv")[1]


def test_all_laws_are_ranked_and_the_best_is_saved(run, cohorts, tmp_path):
    command = f"fit law --law all --event status=2 --covariates age,sex --save {tmp_path}/best.json"
    status, out, err = run(command, cohorts / "lung.csv")
    ranked = [line.split() for line in out.splitlines()[3 : 3 + len(gd.LAWS)]]
    assert (status, err) == (0, "")
    assert sorted(line[0] for line in ranked) == sorted(gd.LAWS)
    assert ranked[0][:3] == ["weibull", "4", "-1147.05"]
    assert [float(line[3]) for line in ranked] == sorted(float(line[3]) for line in ranked)
    assert gd.load(tmp_path / "best.json").law == "weibull"


def test_a_law_that_cannot_take_the_data_is_left_out_aloud(run, tmp_path):
    (tmp_path / "zero.csv").write_text("time,event\n0,1\n1,1\n2,0\n3,1\n5,1\n")
    command = "fit law --law weibull,gompertz,exponential --fixed beta=0.1 --json"
    status, out, err = run(command, tmp_path / "zero.csv")
    assert status == 0
    assert "weibull: Left out" in err
    assert "data row 1" in err
    assert {row["law"]: row["n_parameters"] for row in json.loads(out)["ranking"]} == {
        "gompertz": 1,
        "exponential": 1,
    }


def test_records_and_causes_agree_and_predict(run, records, tmp_path):
    table, path = records
    results = [
        json.loads(run(f"fit law --covariates x --json --save {tmp_path}/m.json {layout}", path)[1])
        for layout in (
            "--records y,z,theta,phi",
            "--records y,z,theta,phi --decrement withdrawal --solver alternating",
            "--entry y --time t --event cause --causes death=1,withdrawal=2",
            "--records y,z,theta,phi --decrement both",
        )
    ]
    death, withdrawal, causes, both = (result["log_likelihood"] for result in results)
    assert causes == both == pytest.approx(death + withdrawal)
    assert results[3]["coef"]["death:x"] == results[0]["coef"]["x"]

    out = run(f"predict {tmp_path}/m.json --times 80 --age y --life-expectancy", path)[1]
    forecast, fit = pd.read_csv(io.StringIO(out)), gd.load(tmp_path / "m.json")
    assert_allclose(forecast.filter(like="_80").sum(axis=1), 1)
    assert_allclose(
        forecast["survival_80"], fit.predict_survival(table[["x"]], 80, table["y"])[:, 0]
    )
    assert_allclose(forecast["life_expectancy"], fit.life_expectancy(table[["x"]], table["y"]))
    out = run(f"predict {tmp_path}/m.json --times 60,70 --life-table", path)[1]
    expected = fit.life_table(table[["x"]], [60, 70]).eval("row = row + 1")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), expected, check_dtype=False)


def test_intervals_and_breaks(run, tmp_path):
    y = in_intervals(cohort("gompertz", 200)[1])
    upper = np.where(y["event"], y["time"], [np.nan, np.inf] * 100)
    table = pd.DataFrame({"from": y["entry"], "seen": y["lower"], "gone": upper}) * 12
    table.to_csv(tmp_path / "visits.csv", index=False)
    command = "fit law --law piecewise --breaks 50,70 --interval seen,gone --entry from --json"
    result = json.loads(run(command + " --time-divisor 12", tmp_path / "visits.csv")[1])
    expected = gd.ParametricSurvival("piecewise", breaks=[50, 70]).fit(None, y)
    assert result["params"] == pytest.approx(expected.params_)
    assert result["breaks"] == [50, 70]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--law gomperts --records y,z,theta,phi", "not 'gomperts'"),
        ("--records y,z,theta", "--records needs 4 columns"),
        ("--records y,z,theta,phi --time t", "--time cannot go with --records"),
        ("--records z,y,theta,phi", "'z' is later than 'y' in data rows 1, 2"),
        ("--time t --event cause --law all", "'cause' holds 0, 1, 2"),
        ("--time t --event cause=1 --law all --covariates x --fixed z=1", "fixed names 'z'"),
        ("--time t --event cause=1 --decrement both", "--decrement only goes with --records"),
        ("--time t --event cause=1 --breaks 5", "--breaks only goes with"),
    ],
)
def test_bad_input_gets_one_line(run, records, options, message):
    status, out, err = run(f"fit law {options}", records[1])
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
