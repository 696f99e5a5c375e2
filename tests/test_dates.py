import datetime
import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import gdsurv as gd
from saved_tables import FORMATS

DATES = pd.DataFrame(
    {
        "born": pd.to_datetime(["1950-03-14", "1944-02-29", "1931-12-01"]),
        "exit": pd.to_datetime(["1951-03-14", "2004-02-29", None]),
    }
)
DAYS = [365, 60 * 365 + 15, np.nan]


def written(pattern):
    return DATES.apply(lambda column: column.dt.strftime(pattern))


def counted(day_zero):
    return DATES.apply(lambda column: (column - pd.Timestamp(day_zero)).dt.days)


def days(*texts, **settings):
    table = gd.dates_to_times({"exit": texts}, "exit", "2020-01-01", unit="days", **settings)
    return table["exit"].tolist()


PATTERNS = "%Y-%m-%d|%Y-%m-%dT08:00Z|%Y/%m/%d|%Y%m%d|%d.%m.%Y|%m/%d/%Y 1:30 PM|%d%b%Y|%B %d, %Y"


@pytest.mark.parametrize(
    ("table", "form"),
    [
        (DATES, None),
        (pl.from_pandas(DATES).cast(pl.Date), None),
        (DATES.apply(lambda column: column.dt.date), None),
        (DATES.apply(lambda column: column.dt.tz_localize("UTC")), None),
        *((written(pattern), None) for pattern in PATTERNS.split("|")),
        (written("%Y%m%d").astype(float), None),
        (written("%j of %Y"), "%j of %Y"),
        (counted("1899-12-30"), "excel"),
        (counted("1960-01-01").assign(born=DATES["born"]), "stata"),
    ],
)
def test_dates_in_any_form_become_ages(table, form):
    ages = gd.dates_to_times(table, ["exit"], "born", format=form)["exit"]
    assert_allclose(ages * 365.25, DAYS, rtol=1e-12)


def test_known_days():
    assert days("01/02/2020", format="dmy") == days("02/01/2020", format="mdy") == [31]
    assert days("01/02/2020", "13/01/2020", "2020-01-02 12:00") == [31, 12, 1.5]
    assert days("1. März 2020", "02/02/2020", "2 juil. 2020") == [60, 32, 183]
    assert days(43831, 43832.5, format="excel") == [0, 1.5]
    assert days(datetime.date(2020, 1, 3), "1/4/20", format="%m/%d/%y") == [2, 3]
    assert days("1 maj 2020", "1 de outubro de 2020") == [121, 274]
    assert days(1022020, 11022020, format="%d%m%Y") == [31, 41]
    short = {"born": ["14-Mar-68"], "exit": ["14-Mar-08"]}
    assert gd.dates_to_times(short, "exit", "born", format="%d-%b-%y")["exit"][0] == 40
    with pytest.raises(ValueError, match=r"not a date \('0'\)"):
        days(0, format="excel")
    parish = {"born": ["1600-01-01"], "exit": ["1604-01-01"]}
    assert gd.dates_to_times(parish, "exit", "born", unit="months")["exit"][0] == 48


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/02/2020", "03/04/2020"], "whether the day or the month comes first.*--dates"),
        (["13/02/2020", "02/13/2020"], "day first in '13/02/2020' and the month first"),
        (["13/02/20"], "years of two digits"),
        (["2020-01-05", "2020-02-30"], r"not a date \('2020-02-30'\) in row 1"),
        (["2020-03"], "not a date"),
        ([43900], "whose count they are"),
        (["2019-12-31"], "earlier than '2020-01-01' in row 0"),
        (["9999-12-31"], "centuries from now"),
        ([datetime.datetime(2020, 4, 3), "25/03/2020"], "swapped day and month"),
    ],
)
def test_doubtful_dates_are_refused(texts, message):
    with pytest.raises(ValueError, match=message):
        days(*texts)


@pytest.fixture(scope="module")
def cohort():
    """The same visits in days of age, and as dates."""
    visits = gd.datasets.load_pbcseq().query("id <= 30")
    entry = (visits["age"] * 365.25).round()
    ages = visits[["id", "bili"]].assign(
        start=entry,
        visit_time=entry + visits["day"],
        time=entry + visits["futime"],
        event=(visits["status"] == 2).astype(int),
    )
    born = pd.Timestamp("1920-01-01") + pd.to_timedelta(visits["id"] * 97, "D")
    dates = {n: born + pd.to_timedelta(ages[n], "D") for n in ("start", "visit_time", "time")}
    return ages, ages.assign(born=born, **dates)


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet", "stata 14", "sas", "spss"])
def test_a_law_from_dates_in_each_format(run, tmp_path, monkeypatch, cohort, form):
    monkeypatch.chdir(tmp_path)
    ages, dates = (table.drop_duplicates("id") for table in cohort)
    ages.to_csv("ages", index=False)
    (tmp_path / "dates").write_bytes(FORMATS[form](dates))
    expected = run("fit law ages --entry start --time-divisor 365.25 --json --save a.json")
    assert json.loads(expected[1])["rows"] == 30
    assert run("fit law dates --entry start --birth born --json --save d.json") == expected
    forecast = run("predict a.json ages --age start --times 90")
    assert run("predict d.json dates --age start --times 90 --birth born") == forecast
    assert run("predict a.json dates --age start --times 90 --birth born") == forecast
    assert "holds dates. Add --birth" in run("fit law dates")[2]


def test_the_living_have_no_date_of_death(run, tmp_path):
    (tmp_path / "a").write_text(
        "born,died,seen\n2000-01-01,2000-01-11,2000-01-05\n2000-01-01,,2000-01-21\n"
    )
    fit = "fit law --law exponential --birth born --time died --unit days --json --censored-at"
    for end, exposure in (("seen", 30), ("2000-01-31", 40)):
        (rate,) = json.loads(run(f"{fit} {end}", tmp_path / "a")[1])["params"].values()
        assert rate == pytest.approx(1 / exposure)
    late = json.loads(run(f"{fit} seen --entry 2000-01-03", tmp_path / "a")[1])
    assert late["params"]["rate"] == pytest.approx(1 / 26)
    assert "later than --censored-at in data row 1" in run(f"{fit} 2000-01-09", tmp_path / "a")[2]


def test_dates_without_separators_are_not_silently_times(run, tmp_path):
    (tmp_path / "a").write_text("time,event\n20010314,1\n20020101,1\n19991231,0\n20050607,1\n")
    assert "seems to hold dates" in run("fit law --law exponential", tmp_path / "a")[2]


def test_a_joint_model_from_dates(run, tmp_path, monkeypatch, cohort):
    monkeypatch.chdir(tmp_path)
    ages, dates = cohort
    ages.to_csv("ages", index=False)
    dates.to_csv("dates", index=False, date_format="%d/%m/%Y")
    dates.head(1).assign(born="01/02/1920").to_csv("one", index=False)
    fit = "fit joint --markers bili --log bili --json"
    expected = run(f"{fit} ages --time-divisor 365.25 --save a.json")
    assert run(f"{fit} dates --birth born --save d.json") == expected
    durations = json.loads(run(f"{fit} dates --since start")[1])
    assert durations["log_likelihood"] == pytest.approx(json.loads(expected[1])["log_likelihood"])
    by_age, by_date = (
        pd.read_csv(io.StringIO(run(f"predict {files} --times 5")[1]))
        for files in ("a.json ages", "d.json dates")
    )
    assert by_date["survival_5"].equals(by_age["survival_5"])
    assert by_date["visit_time"].equals(dates["visit_time"].dt.strftime("%d/%m/%Y"))
    assert "day or the month" in run("predict d.json one --birth born --times 5")[2]
    assert run("predict d.json one --birth born --times 5 --dates dmy")[0] == 0
    assert "cannot go with dates" in run(f"{fit} dates --birth born --time-divisor 365.25")[2]
