import io
import json
import runpy

import numpy as np
import pandas as pd
import pytest

import gdsurv as gd
from twins import PAPER

JOINT = "--subject id --visit-time day --markers bili --log bili --time futime --event status=2"


def test_shipped_data_is_the_published_cohort(read_cohort):
    pd.testing.assert_frame_equal(gd.datasets.load_pbcseq(), read_cohort("pbcseq"))


def test_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["gdsurv", "demo", "--out", str(tmp_path / "new")])
    with pytest.raises(SystemExit, match=r"^0$"):
        runpy.run_module("gdsurv", run_name="__main__")
    output = capsys.readouterr().out
    assert "log-likelihood -1834.6260" in output
    assert "What it means" in output
    assert (tmp_path / "new" / "gdsurv-demo.png").read_bytes().startswith(b"\x89PNG")


def test_fit_joint(run, pbc_file):
    status, output, errors = run(f"fit joint {JOINT} --time-divisor 365.25 --json", pbc_file)
    result = json.loads(output)
    assert (status, errors) == (0, "")
    assert result["log_likelihood"] == pytest.approx(-1834.6260, abs=1e-4)
    assert (result["subjects"], result["events"], result["coef"]) == (312, 140, {})


def test_fit_latent(run, shared, lung):
    command = "fit latent --time time --event status=2 --covariates age,sex"
    path = shared / "data" / "cohorts" / "lung.csv"
    estimator = gd.LatentDiffusionSurvival().fit(*lung)
    result = json.loads(run(f"{command} --json", path)[1])
    assert result["params"] == estimator.params_
    assert result["coef"] == dict(zip(("age", "sex"), estimator.coef_, strict=True))
    assert result["std_error"]["mu0"] is None
    text = run(f"{command} --fixed b=0 --bounds a1=-1e-3:-5e-4", path)[1]
    assert "228 rows, 165 events" in text
    assert [line.split()[1:] for line in text.splitlines() if line.startswith(("a1 ", "b "))] == [
        ["-0.001", "on", "a", "boundary"],
        ["0", "fixed"],
    ]


def test_simulate_feeds_fit(run, tmp_path):
    x = np.arange(3000) % 2
    pd.DataFrame({"x": x}).to_csv(tmp_path / "people.csv", index=False)
    command = "simulate --a1 -1e-1 --visits 5 --seed 4 --entry 2 --coef x=0.7 --people"
    assert run(command, tmp_path / "people.csv", "--out", tmp_path / "cohort.csv")[0] == 0
    expected = gd.DiffusionModel(**PAPER).simulate(
        3000, visits=5, random_state=4, entry=2, covariates={"x": x}, coef=0.7
    )
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "cohort.csv"), expected.to_frame(), check_dtype=False
    )
    command = "fit joint --markers y1 --entry entry --origin 0 --covariates x --json"
    command += " --fixed noise_variance=0"
    result = json.loads(run(command, tmp_path / "cohort.csv")[1])
    assert result["coef"]["x"] == pytest.approx(0.7, abs=3 * result["std_error"]["x"])
    assert len(run("simulate -n 5 --scheme euler --step 1")[1].splitlines()) == 6


def test_people_are_read_like_any_file_and_output_is_what_its_name_says(run, tmp_path):
    (tmp_path / "people").write_text("X;town\n1,234;a\n")
    command = f"simulate --coef x=0.1 --people {tmp_path}/people"
    assert "--decimal" in run(command)[2]
    assert run(f"{command} --decimal , --out", tmp_path / "out.tsv")[0] == 0
    assert pd.read_csv(tmp_path / "out.tsv", sep="\t")["x"].tolist() == [1.234]
    assert "would hold CSV" in run("simulate --out", tmp_path / "out.xlsx")[2]


def test_redirected_output_is_utf8_in_any_locale(run, tmp_path, monkeypatch):
    (tmp_path / "a").write_text("time,event,town\n1,1,Lund\n2,1,Umeå\n3,1,Lund\n", "utf-8")
    monkeypatch.setattr("sys.stdout", output := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert run("fit law --law exponential --covariates town", tmp_path / "a")[0] == 0
    assert "town=Umeå" in output.buffer.getvalue().decode()


def test_ids_stay_text(run, pbc_file):
    table = pd.read_csv(pbc_file)
    table["id"] = ["0" * (i % 3) + str(i // 3) for i in table["id"]]
    table.to_csv(pbc_file, index=False)
    assert json.loads(run(f"fit joint {JOINT} --json", pbc_file)[1])["subjects"] == 312


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time,event\n1,1\n2,2\n", "", "'event' holds 1, 2"),
        ("time,event\n1,1\n2,0\n", "--event event=2", "never '2'"),
        ("time,event\n1,1\n2,\n", "--event event=1", "'event' is missing in data row 2."),
        ("t,event\n1,1\n-2,1\n", "--time t", "'t' is negative in data row 2."),
        ("time,event,in\n1,1,0\n2,1,3\n", "--entry in", "'in' is later than 'time' in data row 2."),
        ("time,event,x\n1,1,0\n2,1,3\n", "--covariates x --log x", "no logarithm, in data row 1."),
        ("time,event,w\n1,1,1\n2,1,-3\n", "--weights w", "'w' is negative in data row 2."),
        ("time,event\n1,1\n", "--covariates age", "no column named 'age'"),
        ("time,event\n1,1\n2,1,3\n", "", "header has 2 fields"),
        ("time,time\n1,1\n", "", "header repeats 'time'"),
        ("", "", "no rows"),
        (None, "", "No such file"),
        ("time,event\n1,1\n", "--fixed b", "expected NAME=NUMBER"),
        ("time,event\n1,1\n", "--time-divisor 0", "must be positive"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(run, tmp_path, content, options, message):
    if content is not None:
        (tmp_path / "data.csv").write_text(content)
    status, output, errors = run(f"fit latent {options}", tmp_path / "data.csv")
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert message in errors


def test_warnings_stay_out_of_the_json(run, tmp_path):
    (tmp_path / "data.csv").write_text("time,event\n1,yes\n2,no\n4,yes\n")
    status, output, errors = run("fit latent --json", tmp_path / "data.csv")
    assert (status, json.loads(output)["events"]) == (0, 2)
    assert errors.startswith("gdsurv: warning: There are more free parameters")


def test_an_unused_entry_and_repeated_subjects_are_pointed_out(run, tmp_path):
    run("simulate -n 50 --entry 30 --visits 5 --out", tmp_path / "cohort.csv")
    errors = run("fit latent --fixed a0=0,a1=0,b=0,m0=0,gamma0=0", tmp_path / "cohort.csv")[2]
    assert "add --entry entry" in errors
    assert "use 'fit joint'" in errors
