"""Files appear whole or not at all, and keep the permissions of those that they replace."""

import functools
import os
import stat
import sys
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest

import gdsurv as gd
from every_estimator import Fitter
from gdsurv.data._files import write_csv, write_whole

resource = pytest.importorskip("resource")
MODEL = gd.ParametricModel("gompertz", alpha=-3, beta=0.1)


@functools.cache
def page():
    return gd.report(Fitter("law").plain)


@pytest.fixture(params=["model", "report", "parquet"])
def write(request):
    if request.param == "model":
        return functools.partial(gd.save, Fitter("law").plain)
    if request.param == "report":
        return page().save
    return functools.partial(gd.simulate_to_parquet, MODEL, 300, chunk_size=100)


@contextmanager
def disk_full_at(size):
    """Make the system itself fail a write midway."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_failed_write_leaves_what_was_there(write, tmp_path):
    path = tmp_path / "out.html"
    with disk_full_at(300):
        write(path)
    assert list(tmp_path.iterdir()) == []
    path.write_text("old")
    with disk_full_at(300):
        write(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_permissions_and_links_are_kept(write, tmp_path):
    path, link, plain = (tmp_path / f"{name}.html" for name in ("out", "link", "plain"))
    write(path)
    plain.touch()
    assert path.stat().st_mode == plain.stat().st_mode
    path.write_text("old")
    path.chmod(0o640)
    link.symlink_to(path)
    write(link)
    assert link.is_symlink()
    assert path.stat().st_size > 300
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_a_read_only_file_is_not_replaced(write, tmp_path, monkeypatch):
    path = tmp_path / "out.html"
    path.write_text("old")
    path.chmod(0o444)
    if os.geteuid() == 0:
        # Root may write anything.
        monkeypatch.setattr(os, "access", lambda name, _: bool(os.stat(name).st_mode & 0o200))
    with pytest.raises(PermissionError, match=r"out\.html"):
        write(path)
    assert path.read_text() == "old"


def test_a_checkpoint_keeps_whole_lines_on_a_full_disk(tmp_path):
    path = tmp_path / "study.jsonl"
    study = functools.partial(gd.study, MODEL, gd.ParametricSurvival(), sizes=[40], checkpoint=path)
    study(replicates=2)
    path.chmod(0o600)
    before = path.read_bytes()
    with disk_full_at(len(before) + 20):
        study(replicates=3)
    assert path.read_bytes() == before
    study(replicates=3)
    assert path.read_bytes().count(b"\n") == 4
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_csv_too_appears_whole_and_keeps_permissions(run, tmp_path):
    (path := tmp_path / "out.csv").write_text("old")
    with disk_full_at(300):
        write_csv(pd.DataFrame({"x": range(300)}), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    path.chmod(0o600)
    assert run("simulate -n 3 --out", path)[0] == 0
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.parametrize(
    "command", ["predict model.json --times 1", "simulate --coef x=1 --people"]
)
def test_an_input_is_never_overwritten(run, tmp_path, command):
    path = tmp_path / "people.csv"
    path.write_text("x\n1\n")
    assert "--out would overwrite" in run(command, path, "--out", path)[2]


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/stdout")
def test_writing_to_redirected_output_keeps_what_else_is_printed(capfd):
    os.write(1, b"before\n")
    write_whole(Path("/dev/stdout"), lambda path: path.write_text("table\n"))
    os.write(1, b"after\n")
    assert capfd.readouterr().out == "before\ntable\nafter\n"
