"""The example scripts run, and the designs of the published studies are sound."""

import re
import runpy
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

from quick_pictures import skip_layout

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture
def script(monkeypatch):
    """Run one as Python does, and return its names."""
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")

    return run


@pytest.fixture
def example(script, monkeypatch, capsys):
    """Run one, and return what it prints."""
    skip_layout(monkeypatch)

    def run(*command):
        script(*command)
        return capsys.readouterr().out

    return run


def test_every_example_has_a_test():
    tests = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/test_*.py"))
    scripts = [script.name for script in ROOT.glob("examples/[!_]*.py")]
    assert scripts
    untested = [name for name in scripts if not re.search(rf'["/]{re.escape(name)}"', tests)]
    assert not untested, "a test must run each of these, naming it in a string"


def test_the_1986_study(example, shared, tmp_path):
    table = shared / "data" / "cohorts" / "rajulton_yashin_table1.csv"
    output = example("study_1986.py", "--table1", table, "--quick", "--out", tmp_path)
    for expected in (
        "-423.20463 (Euler)",
        "-419.14612 (exact)",
        "0.9869",
        "Case 2, exact",
        "Case 3, euler",
    ):
        assert expected in output
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "figure-1.png",
        "figures-2-to-5.png",
    ]


def test_the_first_exit_papers(example, shared, tmp_path):
    table = shared / "data" / "life-tables" / "greece_1992_2000_lifetables_derived.csv"
    options = ("--year", 2000, "--lives", 2000, "--out", tmp_path)
    output = example("first_exit_papers.py", table, *options)
    for expected in ("20.414", "83.522", "1.8717", "beats weibull_density in 2 of 2", "% of peak"):
        assert expected in output
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_selection_in_a_life_table(example, tmp_path):
    output = example("selection_in_a_life_table.py", "--out", tmp_path)
    assert re.search(r"99.5 +0.091 +0.131", output)
    assert (tmp_path / "selection.png").exists()


def test_the_readmes_picture_is_small_and_opaque(script, tmp_path):
    script("readme_picture.py", "--out", tmp_path)
    kept, pixels = ROOT / "docs" / "readme.png", imread(tmp_path / "readme.png")
    assert pixels.shape == imread(kept).shape
    assert (pixels[..., 3] == 1).all()
    assert (pixels[..., :3].std(axis=-1) > 0.1).mean() > 0.005  # the coloured curves
    assert kept.stat().st_size < 80_000


def test_every_design_runs_with_true_values_and_is_published(script, capsys):
    names, output = script("coverage_study.py", "--quick"), capsys.readouterr().out
    assert re.findall(r"== (\S+) ==", output) == list(names["DESIGNS"])
    assert output.count("0 of 1 fits failed") == len(names["DESIGNS"])
    assert "No true value" not in output
    page = (ROOT / "docs" / "coverage.md").read_text("utf-8")
    assert not [name for name in names["DESIGNS"] | names["FOLLOW_UPS"] if f"`{name}`" not in page]


def test_estimating_b(example):
    output = example("estimating_b.py", "--quick")
    assert output.count("RMSE") == 4
    assert "10% of b: 1.1e+10" in output
