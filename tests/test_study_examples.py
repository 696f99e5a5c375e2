"""The scripts behind the published studies run, and their designs are sound."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture
def quickly(monkeypatch, capsys):
    def quickly(name):
        monkeypatch.setattr(sys, "argv", [name, "--quick"])
        names = runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return names, capsys.readouterr().out

    return quickly


def test_every_design_runs_with_true_values_and_is_published(quickly):
    names, output = quickly("coverage_study.py")
    assert re.findall(r"== (\S+) ==", output) == list(names["DESIGNS"])
    assert output.count("0 of 1 fits failed") == len(names["DESIGNS"])
    assert "No true value" not in output
    page = (ROOT / "docs" / "coverage.md").read_text()
    assert [
        name for name in names["DESIGNS"] | names["FOLLOW_UPS"] if f"`{name}`" not in page
    ] == []


def test_estimating_b(quickly):
    _, output = quickly("estimating_b.py")
    assert output.count("RMSE") == 4
    assert "10% of b: 1.1e+10" in output
