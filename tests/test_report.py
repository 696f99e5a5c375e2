"""The HTML page, from Python and from every ``gdsurv fit``."""

import base64
import json
import sys
import warnings
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import gdsurv as gd
from fitted import case
from gdsurv.reports import _gallery
from quick_pictures import skip_layout

HOSTILE = '<script>alert("$x$")</script>'


class Page(HTMLParser):
    """What a reader sees. It fails on anything that would run or be fetched."""

    def __init__(self, markup):
        super().__init__()
        self.texts, self.pictures = [], {}
        self.feed(markup)
        self.text = "|".join(self.texts)
        assert "url(" not in markup
        assert "@import" not in markup

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        assert tag not in ("script", "link", "iframe", "object", "a")
        if tag != "meta":
            assert attributes.keys() <= {"class", "style", "lang", "src", "alt"}
        if tag == "img":
            svg = base64.b64decode(attributes["src"].removeprefix("data:image/svg+xml;base64,"))
            words = (each.text for each in ElementTree.fromstring(svg).findall(".//{*}text"))
            self.pictures[attributes["alt"].split(". ")[0]] = [(w or "").strip() for w in words]

    def handle_data(self, data):
        self.texts += filter(None, [data.strip()])


@pytest.fixture
def roughly_drawn(monkeypatch):
    skip_layout(monkeypatch)


@pytest.fixture
def undrawn(monkeypatch):
    """Spare the time of drawing, where only the words matter."""
    monkeypatch.setattr(_gallery, "draw", lambda plan, *_: _gallery.Picture(*plan[:2], None, []))


def test_a_page_says_what_the_fit_does_and_keeps_names_as_text(tmp_path):
    _, X, y, _ = case("law")
    X = X.assign(**{HOSTILE: np.resize(["_a", "男\x01&"], 312)})
    fit = gd.ParametricSurvival("weibull").fit(X, y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.warn("<b>careful</b>", stacklevel=1)
    report = gd.report(fit, X, y, title=HOSTILE, warnings=caught, path=tmp_path / "fit.html")
    assert (tmp_path / "fit.html").read_text("utf-8") == report.html
    page = Page(report.html)
    for expected in (
        f"{HOSTILE}|Data|Rows|312|Events|140|Censored|172|Time at risk|{y['time'].sum():,.1f}",
        "Warnings|<b>careful</b>",
        f"{HOSTILE}=男\x01&|{fit.coef_[2]:.5g}",
        f"AIC {fit.aic_:.2f}",
        *fit.identifiability().sentences,
    ):
        assert expected in page.text
    assert len(page.pictures) == 5
    assert {f"Model, by {HOSTILE}", "_a", "男 &"} <= set(page.pictures["Survival by group"])
    assert Page(report._repr_html_()).pictures == page.pictures
    assert str(fit.summary()) in str(report)


def test_a_picture_that_fails_says_why_and_the_rest_stays(monkeypatch):
    y = gd.interval_outcome([1, 2, 0, 3], [3, np.inf, 4, 3])
    fit = gd.ParametricSurvival("exponential").fit(None, y)
    monkeypatch.setattr(gd.plots, "calibration", lambda *_, **__: 1 / 0)
    page = Page(gd.report(fit, None, y, [1, 2, 1, 3]).html)
    assert list(page.pictures) == ["Hazard"]
    for expected in (
        "Events within an interval|2",
        "Sum of counts|7|Weighted events|5",
        "Not drawn. Some events are known only to lie in an interval",
        "Not drawn. ZeroDivisionError",
    ):
        assert expected in page.text


@pytest.mark.usefixtures("roughly_drawn")
def test_a_life_table_and_a_model_without_data():
    fit, _, table, _ = case("life table")
    page = Page(gd.report(fit, table).html)
    assert list(page.pictures) == ["Deaths", "Deaths on a log scale", "Hazard", "Survival"]
    assert "Ages|40 to 95|Intervals|56|Deaths compared|5,000" in page.text
    page = Page(gd.report(case("joint").fit).html)
    assert list(page.pictures) == ["Hazard against log_bili"]
    assert "No outcomes were given" in page.text


@pytest.mark.usefixtures("roughly_drawn")
def test_a_monitored_fit_whose_subjects_enter_before_their_first_sample():
    fit, X, y, _ = case("monitored")
    X, y = X.assign(visit_time=X["visit_time"] + 1), gd.outcome(y["event"], y["time"] + 1)
    fit = clone(fit).set_params(fixed=fit.params_ | {"mu0": None}).fit(X, y, entry=np.zeros(len(y)))
    page = Page(gd.report(fit, X, y, entry=np.zeros(len(y))).html)
    assert f"Subjects|200|Visits|{len(X):,}" in page.text
    assert len(page.pictures) == 4
    assert "Give X a column" not in page.text


@pytest.mark.usefixtures("undrawn")
def test_without_its_table_a_curve_has_no_picture_of_survivors():
    assert "Survival" not in Page(gd.report(case("life table").fit).html).text


@pytest.mark.usefixtures("roughly_drawn")
def test_joint_with_json_and_save(run, pbc_file, tmp_path):
    pd.read_csv(pbc_file).query("id <= 100").assign(entry=0).to_csv(pbc_file, index=False)
    command = "fit joint --visit-time day --markers bili --log bili --time futime --event status=2"
    command += " --time-divisor 365.25 --json --save"
    status, out, err = run(
        command, tmp_path / "fit.json", "--report", tmp_path / "p.html", pbc_file
    )
    result, page = json.loads(out), Page((tmp_path / "p.html").read_text("utf-8"))
    assert (status, gd.load(tmp_path / "fit.json").params_) == (0, result["params"])
    assert f"Subjects|100|Visits|{result['visits']}|Events|{result['events']}" in page.text
    assert err.removeprefix("gdsurv: warning: ").strip() in page.texts
    assert (len(page.pictures), "Not drawn" in page.text) == (8, False)
    assert "True log(bili)" in page.pictures["Hazard against log(bili)"]


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("latent --event status=2 --fixed a0=0,b=0", "Rows|312|Events|140"),
        ("first-exit --event status=2 --fixed b=1", "First-exit model|Data|File|pbc.csv"),
        ("law --event status=2 --law exponential,pareto,weibull", "Laws by AIC"),
        ("law --event status --causes <i>=2,moved=1", "Events: <i>|140|Events: moved|29"),
    ],
)
def test_every_model_of_records(run, pbc_file, tmp_path, command, expected):
    pd.read_csv(pbc_file).query("day == 0").to_csv(pbc_file, index=False)
    status, out, _ = run(f"fit {command} --time futime --report", tmp_path / "p.html", pbc_file)
    page = Page((tmp_path / "p.html").read_text("utf-8"))
    assert (status, out.splitlines()[-1]) == (0, f"Report saved to {tmp_path / 'p.html'}")
    assert expected in page.text
    assert out.splitlines()[-3] in page.texts


@pytest.mark.usefixtures("roughly_drawn")
def test_many_life_tables(run, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = shared / "data" / "life-tables" / "greece_1992_2000_lifetables_derived.csv"
    command = "fit life-table --curve skiadas2007 --year 2000 --sex all --report p.html"
    assert run(f"{command} --fixed male:b=4,female:b=5", path)[0] == 0
    assert [each.name for each in tmp_path.iterdir()] == ["p.html"]
    page = Page((tmp_path / "p.html").read_text("utf-8"))
    assert "Tables|2|Fits|2" in page.text
    assert "83.522" in page.texts
    assert "skiadas2007 female 2000" in page.pictures["Mean health"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--report none/p.html", "folder does not exist"),
        ("--report .", "is a folder"),
        ("--report data.csv", "would overwrite FILE"),
        ("--report same --save same", "would overwrite --save"),
        ("--report p.html", "'plot' extra"),
    ],
)
def test_what_could_not_be_written_is_refused_before_the_file_is_read(
    run, tmp_path, monkeypatch, options, message
):
    monkeypatch.chdir(tmp_path)
    if "extra" in message:
        monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, out, err = run(f"fit law data.csv {options}")
    assert (status, out, err.count("\n"), list(tmp_path.iterdir())) == (2, "", 1, [])
    assert message in err
