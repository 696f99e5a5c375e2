import csv as quoting
import datetime
import json
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gdsurv as gd
from saved_tables import COHORT, FORMATS, cells, csv, saved, workbook, written

TABLE = pd.DataFrame(
    {
        "id": range(1, 13),
        "time": [306, 455, 1010, 210, 883, 1022, 310, 361, 218, 166, 170, 654],
        "event": [1, 1, 0, 1, 1, 0, 1, 1, 1, 0, 1, 1],
        "town": ["Umeå", "Sainte Foy", "None"] * 4,
        "x": [0.1, -2.25, np.nan, 1234.5, 0, 3, 1 / 8, 7, 8.5, 9, 1.25, np.nan],
    }
)
CLEAN = csv(TABLE)
EUROPEAN = csv(TABLE, sep=";", decimal=",", lineterminator="\r\n")
HEADER, BODY = CLEAN.split("\n", 1)
R_STYLE = {"index": True, "index_label": False, "quoting": quoting.QUOTE_NONNUMERIC, "na_rep": "NA"}
NAMED_ROWS = TABLE.set_axis([str(3 * n) for n in range(12)])


def grouped(text):
    return text.replace("1010", "1.010").replace("1022", "1.022").replace("1234", "1.234")


SAME = {name: write(TABLE) for name, write in FORMATS.items()} | {
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": csv(TABLE, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "decomposed accents": CLEAN.replace("å", "a\u030a"),
    "points between thousands": grouped(EUROPEAN),
    "spaces between thousands": grouped(EUROPEAN).replace(".", "\xa0"),
    "commas between thousands": CLEAN.replace("1010", '"1,010"').replace("1234.5", '"1,234.5"'),
    "decimal commas in quotes": csv(TABLE, decimal=","),
    "sep line": "sep=|\n" + csv(TABLE, sep="|"),
    "titles": "Lung cancer, by town,,,,\nExported,2024-01-31\n\n" + CLEAN,
    "two rows of header": "Who,Outcome,Outcome,Other,Other\n" + CLEAN,
    "footer": EUROPEAN + ";;;;\r\nSource: the register; table 4\r\n* provisional\r\n",
    "empty rows": HEADER + "\n\n" + BODY.replace("\n5,", '\n , ,"",,\n  \n5,') + ",,,,\n",
    "stray spaces": CLEAN.replace(",", " , "),
    "header case": HEADER.upper() + "\n" + BODY,
    "lines in quotes": "".join(f'"{line}"\n' for line in CLEAN.splitlines()),
    "lines in one column": saved(workbook(data=[[line] for line in EUROPEAN.splitlines()])),
    "last delimiter": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "R's write.table": csv(NAMED_ROWS, sep=" ", **R_STYLE),
    "R's row names, with commas": csv(NAMED_ROWS, **R_STYLE),
    "aligned": TABLE.to_string(index=False).replace("Sainte Foy", '"Sainte Foy"'),
    **{f"missing as {mark}": csv(TABLE, na_rep=mark) for mark in ("NA", ".", ".b", "NULL")},
    "a sheet among others": saved(
        workbook(
            notes=[["About the study"]],
            codes=[["code", "meaning"], [0, "alive"], [1, "dead"]],
            data=[["Title"], [], *([None, *row] for row in cells(TABLE)), [], ["Source: us"]],
        )
    ),
    "numbers as text in a sheet": saved(
        workbook(data=[line.split(";") for line in EUROPEAN.splitlines()])
    ),
}


@pytest.fixture
def write(tmp_path):
    def write(content):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "data"

    return write


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_table(write, form):
    table = gd.read_table(write(SAME[form]), list(TABLE))
    pd.testing.assert_frame_equal(table, TABLE, check_dtype=False, check_exact=True)


@pytest.mark.parametrize("form", ["titles", "two rows of header", "footer", "last delimiter"])
def test_the_table_is_found_without_its_names(write, form):
    pd.testing.assert_frame_equal(gd.read_table(write(SAME[form])), TABLE)


def test_the_command_line_fits_every_form_alike(run, write):
    command = "fit law --law exponential --covariates town --json"
    expected = run(command, write(CLEAN))
    assert json.loads(expected[1])["rows"] == 12
    for form in (*FORMATS, "header case", "R's write.table", "a sheet among others"):
        assert run(command, write(SAME[form])) == expected, form


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Total,5765,9,,1261.2\n", "headed 'Total' is left out"),
        (CLEAN + "Gesamtergebnis,5765,9,,1\n", "headed 'Gesamtergebnis' is left out"),
        (CLEAN + "Mean,480,0.75,,126\nSD,315,0.45,,389\n", "headed '(Mean|SD)' is left out"),
        (CLEAN.replace("\n7,", f"\n{HEADER}\n7,"), "header comes again"),
        (saved(workbook(a=cells(TABLE[:6]) + cells(TABLE[6:]))), "header comes again"),
        (CLEAN + ",5765,9,,\n", "holds the sums"),
        (f"{HEADER}\n,days,,,mg/l\n{BODY}", "left out, as units"),
        (csv(TABLE, na_rep="#DIV/0!"), "'#DIV/0!' is read as missing"),
        (csv(TABLE, na_rep="-"), "'-' is read as missing"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_what_is_left_out_is_named(write, content, message):
    with pytest.warns(UserWarning, match=message):
        table = gd.read_table(write(content))
    pd.testing.assert_frame_equal(table, TABLE, check_dtype=False)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x\n007\n7\n", ["007", "7"]),
        ("x,y\n9007199254740993,1\n,2\n", ["9007199254740993", None]),
        ("x,y\n" + "5,1\n" * 300 + "05,1\n", ["5"] * 300 + ["05"]),
        ("x\n1.234\n2.345\n", [1.234, 2.345]),
        ("x\n1.230\n864\n", [1230, 864]),
        ('x,y\n1,"2 3 4 5"\n6,7 8 9 10\n', [1, 6]),
        ("x\n1,5\n2,25\n", [1.5, 2.25]),
        ("x;y\n1,234;1\n1,5;2\n", [1.234, 1.5]),
        ("x\ty\n1,234\t0.5\n2,345\t2\n", [1234, 2345]),
        ("x;y\n1,234;0.5\n345;2\n", [1234, 345]),
        ("x,y\nPartial,1\nTotal,2\nTotal,3\n", ["Partial", "Total", "Total"]),
        ("x,y\nAnn,1\nJo,2\nMax,3\n", ["Ann", "Jo", "Max"]),
        ("id,x,y\nA,.a,.b\nB,1,2\nC,3,4\n", [None, 1, 3]),
        ("x,y\n\u200e1,1\n\u202a2\u202c,2\n", [1, 2]),
        ("x,y\nUmeå,1\n".encode() + "Umeå,2\n".encode("cp1252"), ["Umeå", "Umeå"]),
        ("x;y\n1.234;0,5\n2.345;2\n", [1234, 2345]),
        ("x;y\n" + "1.234;1\n" * 300 + "2.345;0,5\n", [1234] * 300 + [2345]),
        ("x,y\n1.234,1\n2.345,2\n", [1.234, 2.345]),
        ('x,y\n"1,234",1\n306,2\n', [1234, 306]),
        ("x;y\n1,5;1\n2,5;2\nlost;3\n4;4\n", ["1.5", "2.5", "lost", "4"]),
        ("x;y\nWAHR;1\nFALSCH;2\n", [True, False]),
        ("x,y,z\nP1,1,2\nP2,3,4\nP3,,\n", ["P1", "P2", "P3"]),
        ("x,y\nTotal,1\nPartial,2\nPartial,2\nTotal,3\n", ["Total", "Partial", "Partial", "Total"]),
        ("x,y\n1,2\nNA,NA\n", [1, None]),
        ('y,x\n1,a\n2,"b\nSource: c"\n', ["a", "b\nSource: c"]),
        ("x,y\nUmea,f\nLund,m\nSainte Foy la Grande,m\n", ["Umea", "Lund", "Sainte Foy la Grande"]),
        ("x,y\n60,f\n70,m\nabout 80,m\n", ["60", "70", "about 80"]),
        ("x,y\nf,a b\nm,c d\n", ["f", "m"]),
        ("x,y,z\n1,2,a;5\n3,4,b;6\n", [1, 3]),
        ("Exported,2024-01-31\nRows,2\n\nx,y\n1,2\n3,4\n", [1, 3]),
        ("x,1990,1992\n1,2,3\n4,5,6\n", [1, 4]),
    ],
)
def test_values_keep_their_meaning(write, content, expected):
    assert [row[0] for row in cells(gd.read_table(write(content))[["x"]])[1:]] == expected


@pytest.mark.parametrize(
    ("content", "message", "setting", "expected"),
    [
        ("x;y\n1,234;1\n", "may be 1.234 or 1234.*--decimal", {"decimal": ","}, 1.234),
        ("x;icd\n1,234;410.1\n", "may be 1.234 or 1234", {"decimal": ",", "columns": "x"}, 1.234),
        ("x\ty\n1.234\t1\n", "may be 1.234 or 1234", {"decimal": ","}, 1234),
        ('x,y\n"65,123",1\n', "may be 65.123 or 65123", {"decimal": ","}, 65.123),
        ("1990,1992\n5,6\n", "no header.*--header 1", {"header": 1}, 5),
        (
            saved(workbook(a=[["x"], [1], [1]], b=[["x"], [2], [2]])),
            "sheets 'a', 'b'.*--sheet",
            {"sheet": "B"},
            2,
        ),
    ],
)
def test_a_doubt_names_the_setting_that_ends_it(write, content, message, setting, expected):
    with pytest.raises(ValueError, match=message):
        gd.read_table(write(content))
    assert gd.read_table(write(content), **setting).iloc[0, 0] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "13,400", "data row 13 has 2"),
        (CLEAN.replace("-2.25", "-2,25"), "data row 2 has 6"),
        ("id,time,event\n1,1,5,1\n2,2,5,0\n", "data row 1 has 4"),
        (CLEAN.replace("\n4,", '\n"4,').replace("\n7,", '\n"7,'), "quote is not closed"),
        ("id,x\n1.23457E+17,1\n", "lost their last digits"),
        (HEADER, "no rows under its header"),
        ("<a><b/></a>", "It is XML"),
        (SAME["parquet"][:-20], "damaged Parquet"),
        (SAME["stata 10"][:-20], "damaged Stata"),
        (SAME["sas"][:-95], "damaged SAS"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_refusals_name_the_file_and_the_cause(write, content, message):
    with pytest.raises(ValueError, match=f"data: .*{message}"):
        gd.read_table(write(content), text="id")


def test_only_the_chosen_columns_must_be_clear(write):
    assert gd.read_table(write("x;y;z;z\n1;1,234;0;0\n"), "X")["X"].tolist() == [1]


def test_a_first_record_is_not_silently_taken_for_the_header(write):
    with pytest.warns(UserWarning, match="looks like the record below"):
        gd.read_table(write("1,f,2\n3,m,4\n"))


@pytest.mark.parametrize(
    ("town", "encoding"), [("Шия", "cp1251"), ("Umeå", "mac_roman"), ("Köln", "cp850")]
)
def test_other_encodings_must_be_named(write, town, encoding):
    path = write(f"town,x\n{town},1\n".encode(encoding))
    with pytest.warns(UserWarning, match="--encoding"):
        gd.read_table(path)
    assert gd.read_table(path, encoding=encoding)["town"][0] == town


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([65123, "65.12", 71], r"'65\.12' is text.*should be 65\.123"),
        (["5%", 6, 0], "only '5%' is read as a percentage"),
    ],
)
def test_numbers_written_in_two_ways_are_pointed_out(write, values, message):
    with pytest.warns(UserWarning, match=message):
        gd.read_table(write(saved(workbook(a=[["id", "x"], *enumerate(values)]))))


def test_what_only_looks_like_a_fault(write):
    assert gd.read_table(write('"Weight, kg"\n"70,5"\n"80,25"\n'))["Weight, kg"][1] == 80.25
    text = "id,x,y\nA,unknown,refused\nB,1,2\nC,3,4\n"
    assert len(gd.read_table(write(text), missing=["unknown", "refused"])) == 3


@pytest.mark.parametrize("suffix", [".xls", ".sas7bdat"])
def test_old_excel_and_sas_keep_dates_gaps_and_text(run, suffix):
    expected = pd.read_csv(COHORT, dtype={"id": str}, parse_dates=["born", "exit", "seen"])
    table = gd.read_table(COHORT.with_suffix(suffix), decimal=",")
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, check_exact=True)
    command = "fit law --law exponential --birth born --time exit --covariates share --json"
    fit = run(command, COHORT.with_suffix(suffix))
    assert (fit, json.loads(fit[1])["rows"]) == (run(command, COHORT), 12)


def test_codes_for_missing_and_near_duplicates(write):
    with pytest.warns(UserWarning, match="both 'Male', 'male'"):
        table = gd.read_table(write("x,s\n-99,Male\n?,male\n2,?\n"), missing=[-99, "?"])
    assert cells(table)[1:] == [[None, "Male"], [None, "male"], [2, None]]


def test_workbook_dates_and_formulas(write):
    born = datetime.datetime(1950, 3, 4)
    path = write(saved(workbook(a=[["id", "born", "x"], [7, born, "=1+1"], ["007", None, 2]])))
    with pytest.warns(UserWarning, match="formulas have no saved value"):
        assert cells(gd.read_table(path))[1:] == [["7", born, None], ["007", None, 2]]


def test_parquet_keeps_long_ids_and_the_digits_of_single_precision(write):
    table = pd.DataFrame({"id": [2**60 + 1, None], "x": np.float32([0.1, 0.7])}, dtype=object)
    table = gd.read_table(write(table.astype({"x": "float32"}).to_parquet()), text="id")
    assert cells(table)[1:] == [[str(2**60 + 1), 0.1], [None, 0.7]]


@pytest.fixture
def labelled(write):
    table = TABLE.assign(age=np.int8([99, 100, *range(60, 70)]), grade=[2, 1, 3] * 4)
    labels = {"event": {0: "alive", 1: "dead"}, "age": {99: "refused"}}
    labels["grade"] = {1: "low", 2: "mid", 3: "high"}
    data = written(lambda path: table.to_stata(path, write_index=False, value_labels=labels))
    # In a byte, 102 is Stata's missing value .a.
    row = np.float64(-2.25).tobytes()
    return write(data.replace(row + bytes([100]), row + bytes([102])))


def test_stata_labels_and_extended_missing_values(labelled):
    with pytest.warns(UserWarning, match="'age' is read as its codes.*99=refused"):
        table = gd.read_table(labelled)
    assert_array_equal(table["age"][:3], [99, np.nan, 60])
    assert table["grade"].cat.categories.tolist() == ["low", "mid", "high"]
    assert table["event"].tolist()[1:3] == ["dead", "alive"]
    assert gd.read_table(labelled, missing=99)["age"].count() == 10
    assert gd.read_table(labelled, labels=False)["event"].tolist() == TABLE["event"].tolist()


@pytest.mark.parametrize("event", ["event", "event=1", "event=Dead"])
def test_an_event_is_known_by_its_code_or_its_label(run, labelled, event):
    command = f"fit law --law exponential --covariates grade --json --event {event}"
    result = json.loads(run(command, labelled)[1])
    assert (result["events"], list(result["coef"])) == (9, ["grade=mid", "grade=high"])


def test_a_word_among_the_codes_of_events_is_pointed_out(run, write):
    errors = run("fit law --event event=1", write(CLEAN.replace("306,1", "306,1?")))[2]
    assert "holds '1?' among its codes" in errors


@pytest.mark.parametrize("form", FORMATS)
def test_life_tables_open_from_every_format(write, form):
    qx = np.array([0.0125, 0.003, 0.4, 1.0])
    table = pd.DataFrame({"age": [0, 1, 2, 3] * 2, "sex": ["male"] * 4 + ["female"] * 4})
    table["qx"] = [*qx, *qx**2]
    if form.startswith("stata"):
        table["sex"] = table["sex"].astype("category")
    assert_allclose(gd.read_life_table(write(FORMATS[form](table)), sex="male").qx, qx)


def test_a_missing_library_names_the_extra(run, write, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    status, _, errors = run("fit law", write(SAME["sas"]))
    assert (status, "needs pyreadstat" in errors) == (2, True)
