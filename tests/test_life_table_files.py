"""Life tables read from publishers' files, and from other layouts of one small table."""

import datetime
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gdsurv as gd
from saved_tables import COHORT, saved, workbook

AGES = list(range(12))
QX = {
    "male": [0.0125, 0.021, 0.034, 0.05, 0.075, 0.11, 0.16, 0.22, 0.3, 0.41, 0.55, 1.0],
    "female": [0.0105, 0.016, 0.027, 0.04, 0.061, 0.09, 0.13, 0.18, 0.25, 0.35, 0.47, 1.0],
}
LX = {sex: np.round(1e5 * np.cumprod([1, *1 - np.array(qx[:-1])])) for sex, qx in QX.items()}


def rows(template, ages=AGES):
    """Write a line for each age x, with the males' q and l and the females' qf and lf."""
    columns = {"q": QX["male"], "qf": QX["female"], "l": LX["male"].astype(int)}
    columns |= {"lf": LX["female"].astype(int), "mille": np.round(1e3 * np.array(QX["male"]), 6)}
    return "".join(
        template.format(x=x, **{name: column[x] for name, column in columns.items()}) + "\n"
        for x in ages
    )


def decimal_commas(text):
    return text.translate(str.maketrans(".,", ",."))


CLEAN = "age,qx\n" + rows("{x},{q}")


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture(scope="module")
def publishers(shared):
    return shared / "data" / "publishers"


@pytest.mark.parametrize(
    ("name", "chosen", "labels", "size", "last_age", "q0", "digits"),
    [
        ("hmd_USA.mltper_1x1.txt", [2000], (2000, "male"), 111, 110, 0.00786, 5),
        ("hmd_USA.fltper_5x1.txt", ["2000"], (2000, "female"), 24, 110, 0.00640, 5),
        ("cdc_2022_table02.xlsx", [], (2022, "male"), 101, 100, 0.006067, 6),
        ("cdc_2005_Table02.xls", [], (2005, "male"), 101, 100, 0.007567, 6),
        ("ssa_PerLifeTables_M_Hist_TR2020.csv", [2000], (2000, "male"), 120, 119, 0.007589, 6),
        ("istat_Italia_2014_Femmine.csv", [], (2014, "female"), 120, 119, 0.00268543, 8),
        ("soa_t2024.xml", [], ("1999-2001", "male"), 110, 109, 0.00761, 5),
        ("soa_t17.csv", [], (1980, "female"), 101, 100, 0.00245, 5),
    ],
)
def test_publishers(publishers, name, chosen, labels, size, last_age, q0, digits):
    table = gd.read_life_table(publishers / name, *chosen)
    assert (table.year, table.sex) == labels
    assert (len(table), table.age[0], table.age[-1]) == (size, 0, last_age)
    assert (table.width[-1], table.qx[-1]) == (np.inf, 1)
    assert round(table.qx[0], digits) == q0


def test_every_ons_period_and_sex(publishers):
    tables = gd.read_life_tables(publishers / "ons_national_life_tables_uk_recent.xlsx")
    periods = [f"{year}-{year + 2}" for year in range(2022, 1979, -1)]
    assert [(t.year, t.sex) for t in tables] == [(p, sex) for p in periods for sex in QX]
    assert [table.qx[0] for table in tables[:2]] == [0.004602, 0.003631]


def of_years(path, folder, *years):
    """Copy a file of the Human Mortality Database, without its other years."""
    lines = path.read_text().splitlines(keepends=True)
    kept = [line for line in lines[3:] if int(line.split()[0]) in years]
    (folder / path.name).write_text("".join(lines[:3] + kept))
    return folder / path.name


@pytest.mark.parametrize("name", ["hmd_USA.mltper_1x1.txt", "hmd_USA.fltper_5x1.txt"])
def test_hmd_values(publishers, tmp_path, name):
    path = of_years(publishers / name, tmp_path, *range(1933, 2030, 6))
    expected = pd.read_csv(path, sep=r"\s+", skiprows=2)
    found = pd.concat(t.to_frame().assign(Year=t.year) for t in gd.read_life_tables(path))
    columns = expected.columns.drop("Age")
    assert_allclose(found[columns], expected[columns], rtol=1e-12)


def test_ssa_commutation_columns_are_not_taken_for_the_table(publishers):
    path = publishers / "ssa_PerLifeTables_M_Hist_TR2020.csv"
    expected = pd.read_csv(path, skiprows=4).query("Year in (1900, 2017)")
    tables = gd.read_life_tables(path, [1900, "2017"])
    assert_array_equal(np.concatenate([t.dx for t in tables]), expected["d(x)"])
    assert all(t.deaths is None and t.ax[:100].max() < 1 for t in tables)


def test_the_plain_tables(shared):
    for path in sorted((shared / "data" / "life-tables").iterdir()):
        expected, tables = pd.read_csv(path), gd.read_life_tables(path)
        found = pd.concat(t.to_frame().assign(year=t.year) for t in tables)
        columns = expected.columns.drop("sex", errors="ignore")
        assert_allclose(found[columns].astype(float), expected[columns], rtol=1e-9)
    assert tables[0].sex == "male"


def test_hmd_deaths_with_exposures(shared, publishers, tmp_path):
    derived = pd.read_csv(shared / "data/life-tables/greece_1992_2000_lifetables_derived.csv")
    expected = derived.query("year == 2000 and sex == 'female' and age < 100")
    deaths, exposures = (
        of_years(publishers / f"hmd_GRC.{it}_1x1.txt", tmp_path, 1999, 2000)
        for it in ("Deaths", "Exposures")
    )
    (tmp_path / "alone").mkdir()
    alone = shutil.copy(deaths, tmp_path / "alone")
    for path, keyword in [
        (deaths, None),
        (exposures, None),
        (alone, exposures),
        ((alone, exposures), None),
        ([exposures, alone], None),
    ]:
        table = gd.read_life_table(path, 2000, "female", exposures=keyword)
        for name in ("deaths", "exposure", "qx", "lx"):
            assert_allclose(getattr(table, name)[:100], expected[name], rtol=1e-8)
    with pytest.raises(ValueError, match=r"deaths but no exposure.*exposures="):
        gd.read_life_table(alone, 2000, "female")
    with pytest.raises(ValueError, match="year 1981 to 2019; sex 'female', 'male', 'total'"):
        gd.read_life_table(publishers / deaths.name)
    assert len(gd.read_life_tables(deaths)) == 2 * 3


def counts(title, ages=AGES, year=2000):
    return f"{title}\n\nYear Age Female Male\n" + rows(f"{year} {{x}} {{lf}} {{l}}", ages)


@pytest.mark.parametrize(
    ("exposures", "message"),
    [
        (counts("Sweden, Exposure to risk (period 1x1)"), "different populations"),
        (counts("Greece, Exposure to risk (cohort 1x1)"), "different populations"),
        (counts("Exposures", AGES[1:]), "not of the same ages"),
        (counts("Exposures", year=2001), "no table of this year and sex"),
        (counts("Deaths"), "the other only exposure"),
        (CLEAN, "the other only exposure"),
    ],
)
def test_exposures_that_do_not_fit(write, exposures, message):
    deaths = write(counts("Greece, Deaths (period 1x1)"), "a.txt")
    with pytest.raises(ValueError, match=message):
        gd.read_life_table(deaths, sex="male", exposures=write(exposures, "b.txt"))


SAME_TABLE = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows-1252": CLEAN.replace("age", "\u00c2ge").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,\n\n"),
    "spaces and case": " AGE , QX \n" + rows(" {x} ,  {q} "),
    "quotes": '"","age","qx"\n' + rows('"{l}","{x}","{q}"'),
    "R's write.table": '"age" "qx"\n' + rows('"{l}" {x} {q}'),
    "R's print": "  age  qx\n" + "".join(f"{x + 1}  {x}  {q}\n" for x, q in enumerate(QX["male"])),
    "lines in quotes": '"age,qx"\n' + rows('"{x},{q}"'),
    "lines in one column": saved(workbook(a=[[line] for line in CLEAN.split()])),
    "tabs": "age\tqx\n" + decimal_commas(rows("{x}\t{q}")),
    "semicolons": "sep=;\nage;lx;qx\n" + decimal_commas(rows("{x};{l:,};{q}")),
    "aligned": "Exact age  Probability of dying\n" + decimal_commas(rows("{x:9}  {q}")),
    "markdown": "| x | q(x) |\n|---|---|\n" + rows("| {x} | {q} |"),
    "savetxt": "# age qx\n" + rows("{x:.18e} {q:.18e}"),
    "title and footer": 'Table 3, "final\n\n' + CLEAN + "Total,2.9\n1,Provisional\nNCHS, 2002\n",
    "descending": "qx,age\n" + rows("{q},{x}", AGES[::-1]),
    "page break": "x,qx\n" + rows("{x},{q}", AGES[:6]) + "\nx,qx\n" + rows("{x},{q}", AGES[6:]),
    "two halves": "x,qx,x,qx\n"
    + "".join(f"{x},{QX['male'][x]},{x + 6},{QX['male'][x + 6]}\n" for x in range(6)),
    "numbered columns": "x,qx,lx,note\n1,2,3,4\n" + rows("{x},{q},{l},a"),
    "per mille in heading": "Et\u00e0;Probabilit\u00e0 di morte (per mille)\n"
    + rows("{x};{mille}"),
    "per mille in symbol": "x,1000qx\n" + rows("{x},{mille}"),
    "per mille in title": "Probability of dying\n(per 1,000)\nage,value\n" + rows("{x},{mille}"),
    "per mille by lx": "age,qx,lx\n" + rows("{x},{mille},{l}"),
    "per cent signs": "age,qx (%)\n" + rows("{x},{q:.2%}"),
    "a finding in the title": "Infant mortality rate 12.5 per 1000\n" + CLEAN,
    "two languages": "\u00c2ge / Age,qx,m.e.(qx)\n" + rows("{x} years / {x} ans,{q},{qf}"),
    "widths": 'Age (x),Age interval (n),"q(x,n)"\n' + rows("{x},1,{q}"),
    "interest rate": "Death probabilities\nat 3% interest\n" + CLEAN,
    "french": "\u00c2ge x;Survie;Quotient de mortalit\u00e9 pour 1 000\n" + rows("{x};{l};{mille}"),
    "german": "Vollendetes Alter;Sterbewahrscheinlichkeit;\u00dcberlebende\n" + rows("{x};{q};{l}"),
    "spanish": "Edad;Riesgo de muerte;Supervivientes\n" + rows("{x} a\u00f1os;{mille};{l}"),
    "unknown language": "Ya\u015f,qx\n" + rows("{x},{q}").replace("11,", "11+,"),
    "wrapped headings": ",Probability,Number\n,of dying at,surviving to\nAge,age x,age x\n"
    + rows("{x},{q},{l}"),
    "interval beside it": "age,qx,qx lower,qx se\n" + rows("{x},{q},{qf},{qf}"),
    "px": "x,px\n" + "".join(f"{x},{1 - q:.4f}\n" for x, q in enumerate(QX["male"])),
    "measures in rows": "Age group,Element,VALUE\n"
    + rows("{x},Number of survivors (lx),{l}\n{x},Death probability (qx),{q}"),
}


@pytest.mark.parametrize("name", SAME_TABLE)
def test_other_ways_to_write_one_table(write, name):
    table = gd.read_life_table(write(SAME_TABLE[name]))
    assert_array_equal(table.age, AGES)
    assert_allclose(table.qx, QX["male"], rtol=1e-12)


@pytest.mark.parametrize("number", ["{l:,}", "{l:_}"])
@pytest.mark.parametrize("gap", [" ", "\u00a0", "'"])
def test_thousands(write, number, gap):
    text = "age,Lx\n" + rows(f'{{x}},"{number}"').replace("_", gap)
    assert_array_equal(gd.read_life_table(write(text)).lx, LX["male"])


def test_thousands_as_text_beside_smaller_numbers(write):
    book = workbook(a=[["age", "lx"], [0, "100,000"], [1, "9,875"], [2, 864]])
    assert_array_equal(gd.read_life_table(write(saved(book))).lx, [100_000, 9875, 864])


def across(values):
    return ",".join(map(str, values))


TWO_SEXES = {
    "long": "year,sex,age,qx\n" + rows("2001,M,{x},{q}\n2001,F,{x},{qf}"),
    "spanish letters": "a\u00f1o,sexo,edad,qx\n" + rows("2001,H,{x},{q}\n2001,M,{x},{qf}"),
    "labelled once": "year,sex,age,qx\n2001,Men,0,0.0125\n"
    + rows(",,{x},{q}", AGES[1:])
    + ",Women,0,0.0105\n"
    + rows(",,{x},{qf}", AGES[1:]),
    "suffixes": "2001\nage,qx_m,qx_f,lx_m,lx_f\n" + rows("{x},{q},{qf},{l},{lf}"),
    "actuarial": "Table of 2001\nx,q_x,q_y\n" + rows("{x},{q},{qf}"),
    "measure in title": "Isle of Man, qx, 2001\nAge,Male,Female\n" + rows("{x},{q},{qf}"),
    "sexes above": "2001\nAge,Males,,Females,\n,qx,lx,qx,lx\n" + rows("{x},{q},{l},{qf},{lf}"),
    "sexes centred": "2001\n,,Males,,Females\nAge,lx,qx,lx,qx\n,no.,rate,no.,rate\n"
    + rows("{x},{l},{q},{lf},{qf}"),
    "measures above": "2001\n,qx,,lx,\nAge,M,F,M,F\n" + rows("{x},{q},{qf},{l},{lf}"),
    "deep header": "Sterbetafel 2001\nAlter (am x-ten Geburtstag),M\u00e4nner,,Frauen,\n"
    ",,lebend,,lebend\n\n\nx,q(x),l(x),q(x),l(x)\n" + rows("{x},{q},{l},{qf},{lf}"),
    "side by side": "Life tables, 2001\nMales,,,Females\nage,qx,,age,qx\n"
    + rows("{x},{q},,{x},{qf}"),
    "stacked": f"Males, 2001\n{CLEAN}Source: 2019 yearbook\n\nFemales\nage,qx\n" + rows("{x},{qf}"),
    "sections": "2001\nage,qx\nMales\n" + rows("{x},{q}") + "Females\n" + rows("{x},{qf}"),
    "ages across": f"Probability of death\nYear,Sex,{across(AGES)}\n"
    + "".join(f"2001,{sex},{across(qx)}\n" for sex, qx in QX.items()),
    "codes": "indic_de,sex,age,geo,TIME_PERIOD,OBS_VALUE\n"
    + rows("PROBDEATH,M,Y{x},EL,2001,{q}\nPROBDEATH,F,Y{x},EL,2001,{qf}"),
    "indicators": "Indicator,Age Group,2001,2001\n,,Male,Female\n"
    + rows("nqx - probability of dying,{x},{q},{qf}\nlx - number left alive,{x},{l},{lf}"),
    "total population": f"France, Total Population, 2001, Males\n{CLEAN}"
    + "France, Total Population, 2001, Females\nage,qx\n"
    + rows("{x},{qf}"),
    "sheets": saved(
        workbook(
            Notes=[["Age", "is at the last birthday"]],
            **{sex: [["Life table 2001"], ["x", "qx"], *enumerate(qx)] for sex, qx in QX.items()},
        )
    ),
}


@pytest.mark.parametrize("name", TWO_SEXES)
def test_layouts_of_two_sexes(write, name):
    path = write(TWO_SEXES[name])
    tables = gd.read_life_tables(path)
    assert [(table.year, table.sex) for table in tables] == [(2001, "male"), (2001, "female")]
    assert_allclose([table.qx for table in tables], list(QX.values()), rtol=1e-12)
    with pytest.raises(ValueError, match=r"2 tables\. Choose from sex 'female', 'male'"):
        gd.read_life_table(path)


@pytest.mark.parametrize(
    "header",
    ["Age,Deaths,Population", "x,Dx,Ex", "x,nDx,nNx", "age,deaths,person-years", "x,Dx,Px"],
)
def test_names_for_counts(write, header):
    table = gd.read_life_table(write(f"{header}\n" + rows("{x},{mille},{l}")))
    assert_allclose(table.mx, 1e3 * np.array(QX["male"]) / LX["male"])
    assert_array_equal(table.exposure, LX["male"])


def test_choosing(write):
    path = write("qx\nage,1999,2000\u201302\n" + rows("{x},{q},{qf}"))
    assert gd.read_life_table(path, "1999").qx[0] == QX["male"][0]
    assert gd.read_life_table(path, "2000-2002").qx[0] == QX["female"][0]
    assert [t.sex for t in gd.read_life_tables(path, np.array([1999]), "total")] == ["total"]
    with pytest.raises(ValueError, match=r"no table for year=2001\. It has year 1999, '2000-2002'"):
        gd.read_life_tables(path, [1999, 2001])
    with pytest.raises(ValueError, match="year must be"):
        gd.read_life_table(path, [1999])
    with pytest.raises(ValueError, match="no table for sex='male'"):
        gd.read_life_table(write(CLEAN, "females.csv"), sex="male")


def test_a_date_of_publication_is_not_the_year(write):
    path = write("Life table\tLast modified: 15 Mar 2023\n2024-01-31\n" + CLEAN, "t2024.csv")
    assert gd.read_life_table(path).year is None


def test_a_row_of_totals_is_not_the_total_of_the_sexes(write):
    text = "sex,age,qx\nTotal,480,0.1\nTotal,540,0.2\nTotal,600,1\nTotal,1620,1.3\n"
    table = gd.read_life_table(write(text))
    assert (table.sex, table.age.tolist()) == ("total", [480, 540, 600])


def test_regions_are_not_mixed(write):
    path = write("region,age,qx\n" + rows("North,{x},{q}\nSouth,{x},{qf}"))
    with pytest.raises(ValueError, match=r"do not tell apart.*North.*South"):
        gd.read_life_table(path)
    with pytest.warns(UserWarning, match="North.*South"):
        assert_allclose([t.qx for t in gd.read_life_tables(path)], list(QX.values()))


def test_missing_rates_among_the_last_survivors(write):
    table = gd.read_life_table(write("age,mx\n0,0.9\n1,0.9\n2,0.9\n3,0.8\n4,.\n5,NA\n6+,.\n"))
    assert_allclose(table.mx[:-1], [0.9, 0.9, 0.9, 0.8, 0.8, 0.8])


@pytest.mark.parametrize("mark", ["#DIV/0!", "-"])
def test_a_doubtful_mark_is_named(write, mark):
    path = write(f"age,deaths,exposure\n0,40,10\n1,{mark},5\n2,1,1\n")
    with pytest.warns(UserWarning, match=f"Under 'deaths', '{mark}' is read as missing"):
        assert_allclose(gd.read_life_table(path).mx, [4, 4, 1])


def test_numbers_that_a_spreadsheet_half_converted(write):
    book = workbook(a=[["age", "deaths", "exposure"], [0, 1, "100.5"], [1, 2, 101125]])
    with pytest.warns(UserWarning, match=r"'exposure'.*should be 101\.125"):
        gd.read_life_table(write(saved(book)))


@pytest.mark.parametrize(
    ("content", "name", "value"),
    [
        ("age;lx\n0;100.000\n1;98.751\n", "decimal", ","),
        (
            "\u0412\u043e\u0437\u0440\u0430\u0441\u0442,lx\n0,100000\n1,9\n".encode("cp1251"),
            "encoding",
            "cp1251",
        ),
        (
            saved(
                workbook(North=[["x", "lx"], [0, 9], [1, 8]], South=[["x", "lx"], [0, 1e5], [1, 9]])
            ),
            "sheet",
            "south",
        ),
    ],
    ids=lambda value: value if len(value) < 9 else "",
)
def test_a_doubt_names_the_setting_that_ends_it(run, write, content, name, value):
    path = write(content)
    assert f"--{name}" in run("fit life-table --no-plot", path)[2]
    assert f"--{name}" not in run(f"fit life-table --no-plot --{name} {value}", path)[2]
    assert gd.read_life_table(path, **{name: value}).lx[0] == 100_000


REFUSED = {
    "is empty": "",
    "neither text nor": bytes(range(256)),
    "damaged, has a password": b"PK\x03\x04 broken",
    "web page": "<!DOCTYPE html><html></html>",
    "DOCTYPE": '<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><XTbML>&b;</XTbML>',
    "XML is damaged": "<XTbML><Table></XTbML>",
    "not XTbML": "<a><b/></a>",
    "No life table": rows("{x},{q}"),
    "No life table was": ",qx\n" + rows("{x},{q}"),
    "It has only ex": "age,ex\n" + rows("{x},{q}"),
    "qx is above 1": "age,qx\n" + rows("{x},{mille}"),
    "said to be per 1,000, but ends at 1": CLEAN.replace("qx", "qx per 1000"),
    "'deaths per 1000' may be": "age,deaths per 1000,population\n" + rows("{x},{q},{l}"),
    "mx is above 1": "age,mx\n" + rows("{x},{mille}"),
    "probability of dying or a central rate": "age,mortality rate\n" + rows("{x},{q}", AGES[:-1]),
    "deaths but no exposure": "age,deaths\n" + rows("{x},{l}"),
    "deaths but no exposure. Head": "age,nKx,nDx\n" + rows("{x},{l},{mille}"),
    "deaths but no exposure. Head a": "age,PY,dx\n" + rows("{x},{l},{mille}"),
    "both give qx": "age,qx smokers,qx others\n" + rows("{x},{q},{qf}"),
    "qx contradicts lx": "age,qx,lx\n" + rows("{x},{q},{lf}"),
    "may be 100 or 100000": "age;lx\n" + rows("{x};{l:,}"),
    "Row 2 has more values": CLEAN.replace(".", ","),
    "Row 4, .* does not split": "age qx lx\n" + rows("{x} {q} {l}").replace(" 0.034", ""),
    "missing after the one at age 4": CLEAN.replace("5,0.11\n", ""),
    "missing after the one at age 9": CLEAN.replace("10,0.55\n", ""),
    "rate is missing at age 0": CLEAN.replace("0.0125", ""),
    "row 7, under 'qx', 'n.d' is not a number": CLEAN.replace("0.11", "n.d"),
    r"age in row 2 cannot be read \(''": CLEAN.replace("\n0,", "\n,"),
    r"age in row 2 cannot be read \('#REF!'": CLEAN.replace("\n0,", "\n#REF!,"),
    r"age in row 13 cannot be read \('old'": CLEAN.replace("11,", "old,"),
    "age in row 4 cannot be read": "age,lx\n0,9000\n1,4000\nolder ones,2000\n",
    "age in row 3 .* formatted as text": saved(
        workbook(a=[["age", "qx"], [0, 0.1], [datetime.date(2024, 1, 4), 0.2], ["5+", 1]])
    ),
    "more than one row at age 3": CLEAN + "3,0.05\n",
    "holds '1', '2', which is not known as a sex": "sex,age,qx\n" + rows("1,{x},{q}\n2,{x},{qf}"),
    "different ages in row 3": "age,age group,qx\n0,0,0.1\n1,2,0.2\n5,3,1\n",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_file_and_the_cause(write, message):
    with pytest.raises(ValueError, match=rf"table\.csv: .*{message}"):
        gd.read_life_table(write(REFUSED[message]))


@pytest.mark.parametrize(
    ("form", "factor"), [("0.00%", 1), ("0.0%_);(0.0%)", 1), (r"0.00\%", 100), ('0.00"%"', 100)]
)
def test_percentage_cells_and_hidden_sheets(write, form, factor):
    cells = [["age", "qx (%)"], *enumerate(factor * q for q in QX["male"])]
    book = workbook(shown=cells, working=cells)
    book["working"].sheet_state = "hidden"
    for cell in book["shown"]["B"]:
        cell.number_format = form
    assert_allclose(gd.read_life_table(write(saved(book))).qx, QX["male"], rtol=1e-12)


def test_percentage_cells_in_the_old_format(write):
    # The cohort's ids and shares, under other headings of the same length.
    data = COHORT.with_suffix(".xls").read_bytes().replace(b"share", b"qx(%)")
    table = gd.read_life_table(write(data.replace(b"\2\0\0id", b"\2\0\0x ")))
    assert_array_equal(table.qx[:-1], pd.read_csv(COHORT)["share"][:-1])


def test_a_missing_library_names_the_extra(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"needs openpyxl.*'cli' extra"):
        gd.read_life_table(write(TWO_SEXES["sheets"]))


def xtbml(*tables, content="Population Mortality"):
    parts = [
        f"<Table><MetaData><ScalingFactor>{scaling}</ScalingFactor>"
        + "".join(f"<AxisDef><AxisName>{axis}</AxisName></AxisDef>" for axis in axes)
        + "</MetaData><Values><Axis>"
        + "".join(f'<Y t="{age}">{value}</Y>' for age, value in values.items())
        + "</Axis></Values></Table>"
        for axes, scaling, values in tables
    ]
    return f"<XTbML><ContentType>{content}</ContentType>{''.join(parts)}</XTbML>"


def test_xtbml_in_parts_and_scaled(write):
    text = xtbml((["Age"], 3, {0: 100, 1: 40}), (["Age"], 3, {5: 10, 10: 20, 15: 1000}))
    table = gd.read_life_table(write(text))
    assert_array_equal(table.age, [0, 1, 5, 10, 15])
    assert_allclose(table.qx, [0.1, 0.04, 0.01, 0.02, 1])


def test_xtbml_that_is_not_one_life_table(write):
    select, ultimate = (["Age", "Duration"], 0, {1: 0.01, 2: 0.02}), (["Age"], 0, {7: 0.1, 8: 1})
    with pytest.warns(UserWarning, match="Only the rates by age alone"):
        assert_array_equal(gd.read_life_table(write(xtbml(select, ultimate))).qx, [0.1, 1])
    with pytest.raises(ValueError, match="no rates by age alone"):
        gd.read_life_table(write(xtbml(select)))
    with pytest.raises(ValueError, match="'Projection Scale', not mortality"):
        gd.read_life_table(write(xtbml(ultimate, content="Projection Scale")))


def test_the_ultimate_rates_of_a_select_csv(write):
    axes = '"Row, Column (if applicable)->AxisName:",Age'
    text = (
        "Table Name:,2001 Select and Ultimate - Male\nContent Type:,CSO / CET\n\n"
        f"Table # ,1\n{axes},Duration\n\nRow\\Column,1,2\n" + rows("{x},{qf},{qf}") + "\n"
        f"Table # ,2\n{axes}\n\nRow\\Column,1\n" + rows("{x},{q}")
    )
    with pytest.warns(UserWarning, match="Only the rates by age alone"):
        table = gd.read_life_table(write(text), 2001, "male")
    assert_array_equal(table.qx, QX["male"])


def test_rates_that_stop_while_many_live_are_refused(write):
    text = (
        "Death rates\nAge,Female,Male\n"
        + rows("{x},{qf},{q}", AGES[:4])
        + rows("{x},.,.", AGES[4:])
    )
    with pytest.raises(ValueError, match="stop at age 3, when 91% are still alive"):
        gd.read_life_table(write(text), sex="female")


@pytest.mark.parametrize(
    ("labels", "last"),
    [
        (["97", "98", "99", ">99"], 100),
        (["97", "98", "99", "over 100"], 100),
        (["70-74", "75-79", "80-84", "Over 84"], 85),
        (["70-75", "75-80", "80-85", "Over 85"], 85),
        (["70-74", "75-79", "80-84", "85 years & above"], 85),
    ],
)
def test_ways_to_name_the_open_interval(labels, last):
    assert gd.LifeTable(labels, lx=[100, 80, 50, 20]).age[-1] == last


@pytest.mark.parametrize("scale", ["100 000", "100,000", "100.000", "100000", "1 000 000", "100"])
def test_a_scale_in_groups_of_digits(write, scale):
    factor = float("".join(filter(str.isdigit, scale)))
    lines = "".join(f"{age};{factor * q:.4f}\n" for age, q in zip(AGES, QX["male"], strict=True))
    table = gd.read_life_table(write(f"Age;Quotient de mortalite pour {scale}\n{lines}"))
    assert_allclose(table.qx, QX["male"])
