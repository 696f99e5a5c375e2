"""The example script and the Python in the README and the docs all run."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, capsys):
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})
    assert capsys.readouterr().out


def test_the_1986_study(shared, tmp_path):
    table = shared / "data" / "cohorts" / "rajulton_yashin_table1.csv"
    command = [
        sys.executable,
        ROOT / "examples" / "study_1986.py",
        "--table1",
        table,
        "--out",
        tmp_path,
    ]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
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


def test_the_first_exit_papers(shared, tmp_path):
    table = shared / "data" / "life-tables" / "greece_1992_2000_lifetables_derived.csv"
    script = ROOT / "examples" / "first_exit_papers.py"
    command = [sys.executable, script, table, "--year", "2000", "--out", tmp_path]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for expected in ("20.414", "83.522", "1.8717", "beats weibull_density in 2 of 2", "% of peak"):
        assert expected in output
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_selection_in_a_life_table(tmp_path):
    command = [
        sys.executable,
        ROOT / "examples" / "selection_in_a_life_table.py",
        "--out",
        tmp_path,
    ]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert re.search(r"99.5 +0.091 +0.131", output)
    assert (tmp_path / "selection.png").exists()
