"""The example scripts and the Python in the README and the docs all run."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def read(path):
    return path.read_text(encoding="utf-8")


@pytest.fixture
def example(monkeypatch, capsys, tmp_path):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments), "--out", str(tmp_path)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in read(page)], ids=lambda page: page.name
)
def test_pages(page, capsys):
    exec("\n".join(re.findall(r"```python\n(.*?)```", read(page), re.DOTALL)), {})
    assert capsys.readouterr().out


def test_links_between_pages_lead_somewhere():
    broken = [
        f"{page.name}: {target}"
        for page in PAGES
        for target in re.findall(r"\]\(([\w./-]+\.\w+)[#)]", read(page))
        if not (page.parent / target).exists()
    ]
    assert not broken


def test_every_example_has_a_test():
    tests = "".join(map(read, ROOT.glob("tests/test_*.py")))
    scripts = [script.name for script in ROOT.glob("examples/*.py")]
    assert scripts
    untested = [name for name in scripts if not re.search(rf'["/]{re.escape(name)}"', tests)]
    assert not untested, "a test must run each of these, naming it in a string"


def test_the_1986_study(example, shared, tmp_path):
    table = shared / "data" / "cohorts" / "rajulton_yashin_table1.csv"
    output = example("study_1986.py", "--table1", table, "--quick")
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
    output = example("first_exit_papers.py", table, "--year", "2000", "--lives", 2000)
    for expected in ("20.414", "83.522", "1.8717", "beats weibull_density in 2 of 2", "% of peak"):
        assert expected in output
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_selection_in_a_life_table(example, tmp_path):
    assert re.search(r"99.5 +0.091 +0.131", example("selection_in_a_life_table.py"))
    assert (tmp_path / "selection.png").exists()
