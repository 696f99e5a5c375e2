"""Checkpoint files and the command."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gdsurv as gd

TESTS = Path(__file__).parent
MODEL = gd.ParametricModel("gompertz", alpha=-3, beta=0.1)
CALL = {
    "model": MODEL,
    "estimator": gd.ParametricSurvival(),
    "sizes": [2, 40],
    "replicates": 3,
    "grid": {"horizon": [8]},
}
COMMAND = "study law --params alpha=-3,beta=0.1 --horizon 8"


def assert_same(one, other, **tolerance):
    assert_frames = pd.testing.assert_frame_equal
    assert_frames(one.summary(), other.summary(), check_exact=not tolerance, **tolerance)
    for name in ("estimates", "fits", "problems"):
        assert_frames(
            getattr(one, name), getattr(other, name), check_exact=not tolerance, **tolerance
        )


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "whole.jsonl"
    return gd.study(**CALL, checkpoint=path), path.read_bytes()


@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.9999, 1])
def test_a_file_cut_anywhere_resumes(whole, share, tmp_path):
    result, content = whole
    path = tmp_path / "cut.jsonl"
    path.write_bytes(content[: int(share * len(content))])
    assert_same(gd.study(**CALL, checkpoint=path), result)
    assert sorted(path.read_bytes().splitlines()) == sorted(content.splitlines())


def test_joined_files_with_blank_lines_and_windows_line_ends_resume(whole, tmp_path):
    result, content = whole
    header, *lines = content.splitlines()
    joined = b"\r\n".join([header, *lines[:4], b"", header, *lines[2:], b""])
    (tmp_path / "s").write_bytes(joined)
    assert_same(gd.study(**CALL, checkpoint=tmp_path / "s"), result)
    assert (tmp_path / "s").read_bytes() == joined


def test_resuming_fits_only_what_is_missing(tmp_path):
    drawn = []

    def cohort(n, random):
        drawn.append(n)
        return None, MODEL.simulate(n, random_state=random).y

    call = {"model": cohort, "estimator": gd.ParametricSurvival(), "checkpoint": tmp_path / "s"}
    gd.study(**call, sizes=30, replicates=10)
    drawn.clear()
    call["estimator"] = gd.ParametricSurvival(n_threads=1)
    longer = gd.study(**call, sizes=30, replicates=12, truth={"beta": 0.1})
    # Beside the two new ones: a check of the simulation, and a trial fit.
    assert len(drawn) == 4
    assert longer.summary()["n_estimates"].tolist() == [12, 12]
    assert len(gd.study(**call, sizes=30, replicates=2).fits) == 2


def test_a_file_of_version_1_still_resumes(whole, tmp_path):
    path = Path(shutil.copy(TESTS / "checkpoints" / "study-1.jsonl", tmp_path))
    before = path.read_bytes()
    result = gd.study(**CALL | {"sizes": 40}, checkpoint=path)
    assert path.read_bytes() == before
    expected = whole[0].estimates.query("n == 40")["estimate"].tolist()
    assert result.estimates["estimate"].tolist() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "damage", "message"),
    [
        ({"random_state": 1}, None, "differs in random_state"),
        ({"model": gd.ParametricModel("gompertz", alpha=-3, beta=0.11)}, None, "differs in model"),
        ({"estimator": gd.ParametricSurvival("weibull")}, None, "differs in estimator"),
        ({"level": 0.9, "profile": "beta"}, None, "differs in profile and level"),
        ({"simulate": {"entry": 1}}, None, "differs in simulate"),
        ({}, (b'"version":1', b'"version":2'), "version 2"),
        ({}, (b'{"format"', b"id,time"), "not a gdsurv study"),
        ({}, (b'"replicate":1', b'"replicate":"1"'), "line 4 is damaged"),
        ({}, (b'"wald",-', b'"wald",-1'), "is damaged"),
    ],
)
def test_another_file_is_refused_and_left_alone(whole, changes, damage, message, tmp_path):
    content = (whole[1].replace(*damage) if damage else whole[1]) + b'{"n":4'
    (tmp_path / "s").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        gd.study(**CALL | changes, checkpoint=tmp_path / "s")
    assert (tmp_path / "s").read_bytes() == content


@pytest.mark.parametrize("size", [30, 50])
def test_a_changed_function_is_noticed(size, tmp_path):
    def run(n, horizon):
        call = CALL | {"sizes": n, "grid": None, "simulate": lambda *_: {"horizon": horizon}}
        gd.study(**call, checkpoint=tmp_path / "s")

    run(30, 20)
    before = (tmp_path / "s").read_bytes()
    with pytest.raises(ValueError, match="replicate 0 with n=30 now comes out differently"):
        run(size, 21)
    assert (tmp_path / "s").read_bytes() == before


def test_what_another_release_ran_is_kept_though_it_differs(tmp_path, monkeypatch):
    def run(replicates, horizon):
        call = CALL | {"sizes": 30, "replicates": replicates, "grid": None}
        return gd.study(**call, simulate=lambda *_: {"horizon": horizon}, checkpoint=tmp_path / "s")

    earlier = run(2, 20)
    monkeypatch.setattr(gd, "__version__", "99.0")
    assert_same(run(2, 20), earlier)
    with pytest.warns(UserWarning, match="comes out differently. Another release"):
        pd.testing.assert_frame_equal(run(3, 21).fits[:2], earlier.fits)
    with pytest.raises(ValueError, match="replicate 2 with n=30 now comes out differently"):
        run(3, 22)


ENDLESS = f"{COMMAND} --sizes 40 --jobs 1 --replicates 10000"


def assert_resumes(path, run):
    command = f"{ENDLESS} --json --replicates {len(path.read_bytes().splitlines()) + 2}"
    assert run(f"{command} --checkpoint", path) == run(command)


def test_a_killed_command_resumes_and_never_imported_matplotlib(tmp_path, run):
    script = (
        "import runpy, sys, gdsurv.cli; assert 'matplotlib' not in sys.modules; "
        "runpy.run_module('gdsurv', run_name='__main__')"
    )
    path = tmp_path / "s.jsonl"
    command = [sys.executable, "-c", script, *ENDLESS.split(), "--checkpoint", path]
    with subprocess.Popen(command) as process:
        while not (path.exists() and path.read_text().count("\n") > 3):
            assert process.poll() is None
            time.sleep(0.02)
        process.kill()
    assert_resumes(path, run)


def test_ctrl_c_is_quiet_and_is_no_failed_fit(tmp_path, run, monkeypatch):
    path, out, fit = tmp_path / "s.jsonl", tmp_path / "out.csv", gd.ParametricSurvival.fit

    def interrupted(*arguments):
        if path.exists() and path.read_text().count("\n") > 3:
            raise KeyboardInterrupt
        return fit(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(gd.ParametricSurvival, "fit", interrupted)
        assert run(f"{ENDLESS} --checkpoint", path, "--out", out) == (130, "", "")
    assert not out.exists()
    assert_resumes(path, run)


def test_the_command_gives_what_the_function_does(whole, tmp_path, run):
    out, estimates = tmp_path / "out.csv", tmp_path / "estimates.csv"
    command = f"{COMMAND} --sizes 2,40 --replicates 3 --jobs 1"
    assert run(f"{command} --out", out, "--estimates", estimates) == (0, f"{whole[0]}\n", "")
    assert pd.read_csv(out)["bias"].tolist() == pytest.approx(
        whole[0].summary()["bias"], nan_ok=True
    )
    assert len(pd.read_csv(estimates)) == 12
    document = json.loads(run(f"{command} --json")[1])
    assert document["summary"][-1] == whole[0].summary().iloc[-1].to_dict()
    assert len(document["problems"]) == len(whole[0].problems)


@pytest.mark.parametrize(
    ("command", "truth", "n_rows"),
    [
        ("joint --visits 5 --visits 0,2,4 --entry 1 --noise-variance 1e-6 --b 0.01", 0.01, 18),
        ("latent --mu2 4 --fixed a0=0.04,a1=-0.1,mu0=0,mu2=1,m0=0.4 --profile b", 0.002, 3),
        ("first-exit --b 4 --step 1 --fixed c=13.35,ell=0.02", 4, 1),
    ],
)
def test_each_model(command, truth, n_rows, run):
    status, out, _ = run(f"study {command} --sizes 100 --replicates 1 --jobs 1 --json")
    rows = pd.DataFrame(json.loads(out)["summary"])
    assert (status, len(rows), rows["truth"].isna().sum()) == (0, n_rows, 0)
    assert rows.query("parameter == 'b'")["truth"].iloc[0] == pytest.approx(truth)


def test_people_are_drawn_from_a_file(tmp_path, run):
    pd.DataFrame({"=x": np.arange(9) % 2, "name": "a"}).to_csv(tmp_path / "p.csv", index=False)
    command = f"{COMMAND} --sizes 2000 --replicates 1 --jobs 1 --coef =x=0.7 --people"
    assert run(command, tmp_path / "p.csv", "--out", tmp_path / "out.csv")[0] == 0
    row = pd.read_csv(tmp_path / "out.csv").iloc[-1]
    assert (row["parameter"], row["truth"]) == ("'=x", 0.7)
    assert abs(row["bias"]) < 4 * row["model_se"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--sizes"),
        ("--sizes 10 --fixed gamma=1", "gamma"),
        ("--sizes 10 --out missing/out.csv", "folder does not exist"),
        ("--sizes 10 --checkpoint missing/s", "folder does not exist"),
        ("--sizes 10 --out s --checkpoint s", "different files"),
        ("--sizes 10 --estimates out.xlsx", "would hold CSV"),
        ("--sizes 10 --breaks 3", "piecewise"),
        ("--sizes 10 --coef x=1", "together"),
    ],
)
def test_the_command_refuses_in_one_line(options, message, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, out, error = run(f"{COMMAND} {options}")
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert message in error
