"""Each layout of one cohort must come back as the long table that it was made from."""

import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gdsurv as gd
from saved_tables import cells, saved, workbook

PARAMS = {"a0": 0.1, "a1": -0.01, "b": 0.3, "mu0": 0.02, "mu1": 0.0, "mu2": 0.03, "m0": 0.5}
PARAMS |= {"gamma0": 1.0, "noise_variance": 0.1}
FIT = f"fit joint --markers bili --json --fixed {','.join(f'{k}={v}' for k, v in PARAMS.items())}"
LONG = (
    gd.datasets.load_pbcseq()
    .query("id <= 30")
    .assign(event=lambda table: (table["status"] == 2).astype(int))
    .rename(columns={"day": "visit_time", "futime": "time"})
)[["id", "visit_time", "bili", "time", "event"]]
SUBJECTS = LONG.groupby("id")
IS_LAST = ~LONG["id"].duplicated(keep="last")
VISITS, OUTCOMES = LONG.iloc[:, :3], LONG.loc[IS_LAST, ["id", "time", "event"]]
SPARSE = LONG.assign(time=LONG["time"].where(IS_LAST), event=LONG["event"].where(IS_LAST))
SPELLS = LONG.assign(
    time=SUBJECTS["visit_time"].shift(-1).fillna(LONG["time"]), event=LONG["event"] * IS_LAST
)
WIDE = VISITS.assign(wave=SUBJECTS.cumcount() + 1).pivot(index="id", columns="wave")
WIDE = OUTCOMES.join(WIDE.set_axis([f"{a}_{b}" for a, b in WIDE], axis=1), on="id")
STPM = SPELLS.iloc[:, [0, 4, 1, 3, 2]].set_axis(["id", "xi", "t1", "t2", "bili"], axis=1)
STPM["bili.next"] = SUBJECTS["bili"].shift(-1)
SHORT = pd.concat([VISITS.assign(event=0), OUTCOMES.rename(columns={"time": "visit_time"})])
SHORT = SHORT.iloc[:, [0, 3, 1, 2]].set_axis(["id", "xi", "t", "bili"], axis=1)
LAYOUTS = {
    "--constant time,event": (SPARSE, lambda table: gd.from_long(table, ["time", "event"])),
    "--outcomes outcomes.csv": (VISITS, lambda table: gd.from_tables(table, OUTCOMES)),
    "--layout wide": (WIDE, lambda table: gd.from_wide(table, ["bili", "visit_time"])),
    "--layout start-stop": (
        SPELLS,
        lambda table: gd.from_start_stop(table, start="visit_time", stop="time"),
    ),
    "--layout stpm": (STPM, gd.from_stpm),
    "--layout=stpm": (SHORT, gd.from_stpm),
}


def table(text):
    return pd.read_csv(io.StringIO(text.replace(" ", "\n")))


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LONG.to_csv("long.csv", index=False)
    OUTCOMES.rename(columns=str.upper).to_csv("outcomes.csv", sep=";", index=False)
    return tmp_path


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_helpers_return_the_long_table(layout, library):
    given, helper = LAYOUTS[layout]
    shuffled = library(given.sample(frac=1, random_state=0))
    before = pd.DataFrame(shuffled.to_numpy().copy())
    found = helper(shuffled).sort_values(["id", "visit_time"], ignore_index=True)
    pd.testing.assert_frame_equal(found[list(LONG)], LONG, check_dtype=False, check_exact=True)
    assert before.equals(pd.DataFrame(shuffled.to_numpy()))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_command_line_fits_and_predicts_alike(run, here, layout):
    LAYOUTS[layout][0].to_csv("data.csv", index="stpm" in layout)
    expected = run(f"{FIT} long.csv --time-divisor 365.25 --save model.json")
    assert json.loads(expected[1])["subjects"] == 30
    assert run(f"{FIT} data.csv --time-divisor 365.25 {layout}") == expected
    predict = "predict model.json --times 5"
    forecasts = (run(f"{predict} long.csv")[1], run(f"{predict} data.csv {layout}")[1])
    pd.testing.assert_frame_equal(*map(table, forecasts), check_dtype=False)


def test_a_subject_with_no_visit_is_kept(run, here):
    outcomes = pd.concat([OUTCOMES, table("id,time,event 99,100,1")])
    joined = gd.from_tables(VISITS, outcomes)
    assert cells(joined.tail(1))[1] == [99, None, None, 100, 1]
    (here / "book").write_bytes(saved(workbook(a=cells(VISITS), b=cells(outcomes))))
    assert "no visit for subject '99'" in run(f"{FIT} book --outcomes book")[2]
    result = json.loads(run(f"{FIT} book --outcomes book --entry 0 --save model.json")[1])
    y = gd.outcome(joined["event"], joined["time"], entry=0)
    expected = gd.JointDiffusionSurvival(markers="bili", fixed=PARAMS).fit(joined, y)
    assert result["log_likelihood"] == pytest.approx(expected.log_likelihood_, rel=1e-12)
    assert (result["subjects"], result["visits"]) == (31, len(LONG))


def test_both_tables_may_call_their_time_the_same(run, here):
    VISITS.rename(columns={"visit_time": "time"}).to_csv("visits.csv", index=False)
    joined = run(f"{FIT} visits.csv --outcomes outcomes.csv --visit-time time")
    assert joined == run(f"{FIT} long.csv")


def test_one_id_written_in_two_ways(run, here):
    VISITS.astype({"id": float}).to_csv("visits.csv", index=False)
    assert run(f"{FIT} visits.csv --outcomes outcomes.csv") == run(f"{FIT} long.csv")
    LONG[:2].assign(id=["p1", "P1"]).to_csv("data.csv", index=False)
    assert "'p1', 'P1' differ only in case" in run(f"{FIT} data.csv")[2]


def test_a_fault_in_a_reshaped_table_is_placed_by_its_subject(run, here):
    WIDE.assign(bili_2=WIDE["bili_2"].mask(WIDE["id"] == 7, 0)).to_csv("wide.csv", index=False)
    assert "logarithm, for subject '7'." in run(f"{FIT} wide.csv --layout wide --log bili")[2]
    OUTCOMES.assign(time=OUTCOMES["time"].mask(OUTCOMES["id"] == 3)).to_csv("exits.csv")
    VISITS.to_csv("visits.csv", index=False)
    assert "is missing for subject '3'." in run(f"{FIT} visits.csv --outcomes exits.csv")[2]


def test_waves_by_pattern_and_at_common_times():
    wide = table("id,r10bmi,r2bmi,s2,s10 a,21,20,x,y b,,,, c,23,,,z")
    long = gd.from_wide(wide, {"bmi": "r*bmi", "job": "s"}, times=[0, 16])
    assert cells(long) == [
        ["id", "wave", "visit_time", "bmi", "job"],
        ["a", 2, 0, 20, "x"],
        ["a", 10, 16, 21, "y"],
        ["b", None, None, None, None],
        ["c", 10, 16, 23, "z"],
    ]
    assert gd.from_wide(wide, {"bmi": ["r2bmi", "r10bmi"]})["bmi"].equals(long["bmi"])
    assert gd.from_wide(wide, {"bmi": ["r2bmi", "r10bmi"], "job": "s"}, times=[0, 16]).equals(long)
    with pytest.warns(UserWarning, match="'s_base' has no wave's number"):
        gd.from_wide(wide.assign(s_base=1), "s")


def test_carried_values_and_a_measurement_at_the_exit():
    rows = table("id,start,stop,event,y 1,2,3,2,5 1,0,2,1,5 2,0,1,1,5")
    assert cells(gd.from_start_stop(rows, carried="y"))[1:] == [
        [1, 2, 3, 2, None],
        [1, 0, 3, 2, 5],
        [2, 0, 1, 1, 5],
    ]
    long = gd.from_stpm(table("ID,case,t1,t2,y,y.next 1,0,30,31,5,6 1,0,31,33,,7"))
    assert cells(long)[1:] == [[1, 30, 5, 33, 0], [1, 31, 6, 33, 0], [1, 33, 7, 33, 0]]


def joined(visits):
    return gd.from_tables(visits, table("id,time 7,1 8,2"))


@pytest.mark.parametrize(
    ("helper", "text", "message"),
    [
        (joined, "id,y 7,1 9,1", "visits but no outcome for subject 9"),
        (lambda t: joined(t.assign(id="007")), "id,y 7,1", "no outcome for subject '007'"),
        (lambda t: gd.from_tables(t, t), "id,y 7,1 7,2", "more than one row for subject 7"),
        (joined, "id,y 7,1 ,1", "visits: Column 'id' is missing in row 1"),
        (lambda t: gd.from_long(t, "y"), "id,y 7,1 7, 7,2", "'y' differs .* subject 7"),
        (lambda t: gd.from_wide(t, "y"), "id,y1 7,1 7,2", "more than one row"),
        (lambda t: gd.from_wide(t, "y"), "id,y,y2 7,1,2", "two columns named 'y'"),
        (lambda t: gd.from_wide(t, "y"), "id,y1,y_01 7,1,2", "the same wave"),
        (lambda t: gd.from_wide(t, "y", times=[0]), "id,y1,y2 7,1,2", "one time for each"),
        (lambda t: gd.from_wide(t, "y"), "id,y_m6,y_y1 7,1,2", "different units"),
        (lambda t: gd.from_wide(t, "y", times=[0, 2]), "id,y98,y00 7,1,2", "all four digits"),
        (lambda t: gd.from_wide(t, {"y": "y", "z": ["a"]}), "id,y1,y2,a 7,1,2,3", "one for each"),
        (gd.from_start_stop, "id,start,stop,event 7,0,1,0 7,2,3,1", "gap .* subject 7"),
        (gd.from_start_stop, "id,start,stop,event 7,0,2,0 7,1,3,1", "overlap for subject 7"),
        (gd.from_start_stop, "id,start,stop,event 7,0,1,1 7,1,3,0", "before the last row"),
        (gd.from_start_stop, "id,start,stop,event 7,0,1,1 7,1,3,1", "before the last row"),
        (gd.from_stpm, "id,xi,t1,t2,y,y.next 7,0,0,1,5,6 7,0,1,2,9,9", "differs from 'y.next'"),
        (gd.from_stpm, "id,xi,t1,t2,y 7,0,0,1,5", "stpm's columns are"),
    ],
)
def test_refusals_name_the_subjects(helper, text, message):
    with pytest.raises(ValueError, match=message):
        helper(table(text))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1,0,1,5,1 1,6,1,5,1", "", "visit after the exit in 'time' for subject '1'"),
        ("1,0,1,5,1 1,1,1,6,1", "", "'time' differs between the rows for subject '1'"),
        ("1,0,1,5,0 2,0,1,6,0", "--fixed b=free", "no events"),
        ("1,0,1,inf,1", "", "'time' is infinite in data row 1"),
        ("1,0,0,5,1", "--log bili", "no logarithm, in data row 1"),
        ("1,0,1,5,1 1,0,2,5,1", "--fixed noise_variance=0", "two measurements"),
        ("1,0,1,5,1 1,1,high,5,1", "", "'bili' is not a number ('high') in data row 2"),
        ("1,0,1,5,1", "--wave-times 1,2", "only goes with --layout wide"),
    ],
)
def test_bad_visits_get_one_line(run, here, text, options, message):
    (here / "data.csv").write_text(f"{','.join(LONG)} {text}".replace(" ", "\n"))
    status, output, errors = run(f"{FIT} data.csv {options}")
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert message in errors


def test_simulating_from_a_saved_joint_fit(run, here):
    people = pd.DataFrame({"arm": ["a", "b"] * 500})
    people.to_csv("people.csv", index=False)
    LONG.assign(arm=np.where(LONG["id"] % 2, "a", "b")).to_csv("data.csv", index=False)
    run(f"{FIT},arm=b=0.7 data.csv --covariates arm --log bili --time-divisor 365.25 --save m.json")
    found = table(run("simulate --model m.json --people people.csv --visits 2 --horizon 9")[1])
    model = gd.DiffusionModel(**{k: v for k, v in PARAMS.items() if k != "noise_variance"})
    expected = model.simulate(
        1000, 9, visits=2, noise_variance=0.1, covariates={"b": people["arm"] == "b"}, coef=0.7
    ).to_frame()
    assert np.allclose(np.log(found["bili"]), expected["y1"])
    assert np.allclose(found[["time", "event"]], expected[["time", "event"]].astype(float))
    assert (found["arm"] == "b").equals(expected["b"] == 1)
    assert "'arm' in --people" in run("simulate --model m.json")[2]
    assert "cannot go with --model" in run("simulate --model m.json --b 1")[2]


def test_simulating_from_a_saved_law(run, here):
    run("fit law outcomes.csv --law exponential --save law.json")
    mean = OUTCOMES["time"].sum() / OUTCOMES["event"].sum()
    found = table(run("simulate --model law.json -n 4000 --entry 500 --horizon 1e9")[1])
    assert (found["time"] - found["entry"]).mean() == pytest.approx(mean, rel=3 / 4000**0.5)
