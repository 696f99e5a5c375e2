"""LifeTable's arithmetic against closed forms and published columns, and its frames."""

import copy
import pickle
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad

import gdsurv as gd

COLUMNS = ["qx", "mx", "ax", "lx", "dx", "Lx", "Tx", "ex"]
ABRIDGED = np.array([0, 1, *range(5, 105, 5)], dtype=float)


def gompertz_survival(age):
    return np.exp(-5e-5 / 0.09 * np.expm1(0.09 * age))


@pytest.fixture(scope="module")
def published(shared):
    return pd.read_csv(shared / "data" / "life-tables" / "us2000_nchs_female.csv")


def test_three_rows_worked_on_paper():
    table = gd.LifeTable(["0", "1-4", "5+"], qx=[0.1, 0.2, 1], ax=[0.5, 2, 10], radix=1000)
    assert_array_equal(table.width, [1, 4, np.inf])
    assert_allclose(table.lx, [1000, 900, 720])
    assert_allclose(table.dx, [100, 180, 720])
    assert_allclose(table.Lx, [950, 3240, 7200])
    assert_allclose(table.Tx, [11390, 10440, 7200])
    assert_allclose(table.ex, [11.39, 11.6, 10])
    assert_allclose(table.mx, [100 / 950, 180 / 3240, 0.1])
    assert (len(table), table.deaths, table.exposure, table.year, table.sex) == (3, *[None] * 4)


@pytest.mark.parametrize("age", [np.arange(101.0), ABRIDGED], ids=["complete", "abridged"])
@pytest.mark.parametrize("source", ["qx", "mx", "lx", "dx", "deaths"])
def test_every_source_gives_the_exponential_law(age, source):
    rate = 0.03
    lx = 1e5 * np.exp(-rate * age)
    dx = -np.diff(lx, append=0)
    exact = {"qx": dx / lx, "mx": np.full(len(age), rate), "lx": lx, "dx": dx, "Lx": dx / rate}
    counts = {"deaths": 7 * dx, "exposure": 7 * dx / rate}
    table = gd.LifeTable(age, **(counts if source == "deaths" else {source: exact[source]}))
    for name, values in exact.items():
        assert_allclose(getattr(table, name), values, rtol=1e-9, err_msg=name)
    assert_allclose(table.ex, 1 / rate, rtol=1e-9)


@pytest.mark.parametrize("last_is_closed", [False, True])
def test_the_open_interval_continues_a_gompertz_trend(last_is_closed):
    age = np.arange(81.0)
    qx = 1 - gompertz_survival(age + 1) / gompertz_survival(age)
    table = gd.LifeTable(age, qx=qx if last_is_closed else [*qx[:-1], 1])
    remaining = quad(gompertz_survival, 80, 160)[0] / gompertz_survival(80)
    assert table.ex[-1] == pytest.approx(remaining, rel=1e-3)
    assert (table.qx[-1], table.dx[-1], table.Lx[-1]) == (1, table.lx[-1], table.Tx[-1])


@pytest.mark.parametrize("source", ["qx", "lx", "dx"])
def test_one_column_gives_the_published_others(published, source):
    table = gd.LifeTable(published["age"], **{source: published[source]})
    # The published counts are whole numbers, and ex has one decimal.
    assert_allclose(table.dx, published["dx"], atol=1.01)
    assert_allclose(table.ex[:90], published["ex"][:90], atol=0.1)


def test_given_columns_are_kept(published):
    table = gd.LifeTable(**published)
    for name in published:
        assert_array_equal(getattr(table, name), published[name])


@pytest.mark.parametrize(
    ("labels", "starts"),
    [
        (["0\u20131", "1\u20132", "2 and over"], [0, 1, 2]),
        (["<1", "1-4", "5-9", "10+"], [0, 1, 5, 10]),
        (["Under 1 year", "1 to 4 years", "5 years or more"], [0, 1, 5]),
        (["0-1", "1-5", "5-10", "10-15"], [0, 1, 5, 10]),
        (["Y_LT1", "Y1-4", "Y_GE5"], [0, 1, 5]),
        (["98 ans", "99 ans", "100 ans et plus"], [98, 99, 100]),
        ([109, "110+", 108], [108, 109, 110]),
        (pd.IntervalIndex.from_breaks([0, 5, 10, np.inf], closed="left"), [0, 5, 10]),
    ],
)
def test_age_labels(labels, starts):
    table = gd.LifeTable(labels, mx=np.full(len(starts), 0.1))
    assert_array_equal(table.age, starts)
    assert_array_equal(table.width, [*np.diff(starts), np.inf])


def test_rows_are_sorted_with_their_values():
    assert_array_equal(gd.LifeTable([2, 0, 1], lx=[50, 100, 80]).dx, [20, 30, 50])


def test_zero_deaths_and_zero_exposure():
    table = gd.LifeTable(range(5), deaths=[2, 0, 0, 5, 0], exposure=[100, 90, 0, 50, 0])
    assert_allclose(table.qx, [*-np.expm1([-0.02, 0, -0.02, -0.1]), 1])
    assert_array_equal(table.exposure, [100, 90, 0, 50, 0])
    assert np.isfinite(table.to_frame()[COLUMNS]).all(axis=None)


def test_time_lived_is_on_the_given_radix():
    table = gd.LifeTable([0, 1, 2], qx=[0.1, 0.5, 1], Lx=[950, 675, 900], radix=1000)
    assert_allclose(table.ex, [2.525, 1.75, 2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs qx, mx, lx, dx"),
        ({"deaths": [1, 2, 3]}, "go together"),
        ({"qx": [0.1, 1]}, "qx has 2 values, but there are 3 ages"),
        ({"qx": [2.7, 0.2, 1]}, "qx is above 1 at age 0"),
        ({"mx": [0.1, -0.1, 1]}, "mx is negative at age 1"),
        ({"qx": [0.1, None, 1]}, "missing at age 1"),
        ({"qx": [0.1, "a", 1]}, "qx is not a number"),
        ({"lx": [100, 101, 50]}, "lx rises"),
        ({"lx": [0, 0, 0]}, "No age has a death rate"),
        ({"qx": [0.1, 0.2, 1], "lx": [1000, 700, 560]}, "qx contradicts lx"),
        ({"qx": [0.1, 0.5, 1], "Lx": [950, 675, 900]}, "radix of 100,000: Lx contradicts lx"),
        ({"qx": [0.1, 0.5, 1], "Tx": [29, 2, 1]}, "Tx contradicts lx"),
        ({"qx": [0.1, 0.2, 1], "radix": 0}, "radix must be positive"),
        ({"qx": [0.1, 0.2, 1], "sex": "x"}, "sex must be"),
        ({"qx": [0.1, 0.2, 1], "year": "soon"}, "year must be"),
        ({"age": [0, 1, 1], "qx": [0.1, 0.2, 1]}, "more than one row at age 1"),
        ({"age": [0, -1, 2], "qx": [0.1, 0.2, 1]}, "age cannot be read"),
        ({"age": [0, "1+", 2], "qx": [0.1, 0.2, 1]}, "open interval has others after it"),
        ({"age": ["0-4", "10-14", "15+"], "qx": [0.1, 0.2, 1]}, "does not start at the end"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        gd.LifeTable(**{"age": [0, 1, 2], **arguments})


def test_it_cannot_be_changed_and_leaves_its_input_alone():
    qx = np.array([0.1, 0.2, 0.3])
    table = gd.LifeTable([0, 1, 2], qx=qx, year="2022\u201324", sex="Women")
    assert_array_equal(qx, [0.1, 0.2, 0.3])
    for twin in (table, copy.deepcopy(table), pickle.loads(pickle.dumps(table))):
        assert (twin.year, twin.sex) == ("2022-2024", "female")
        with pytest.raises(ValueError, match="read-only"):
            twin.qx[0] = 0
        with pytest.raises(AttributeError):
            twin.year = 2000


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        lambda frame: frame.set_index("age"),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype(str),
        lambda frame: frame.astype(np.float32),
        lambda frame: frame.sample(frac=1, random_state=0),
        lambda frame: frame.rename(columns=str.upper),
        lambda frame: pl.DataFrame(frame.to_dict("list")),
    ],
)
def test_from_frame(published, convert):
    table = gd.LifeTable.from_frame(convert(published), sex="female")
    assert table.sex == "female"
    for name in published:
        assert_array_equal(getattr(table, name), published[name])


@pytest.mark.parametrize("age", [ABRIDGED, np.array([0, 10, 11, 30, 31.5])])
def test_to_frame_and_back(age):
    table = gd.LifeTable(age, deaths=age + 1, exposure=np.full(len(age), 900))
    pd.testing.assert_frame_equal(
        gd.LifeTable.from_frame(table.to_frame()).to_frame(), table.to_frame()
    )


def test_from_frame_chooses_among_years_and_sexes(shared):
    frame = pd.read_csv(shared / "data" / "life-tables" / "greece_1992_2000_lifetables_derived.csv")
    expected = frame.query("year == 1995 and sex == 'female'")["qx"]
    wide = frame.pivot(index="age", columns=["sex", "year"], values=["qx", "lx"])
    for layout in (frame, frame.set_index(["year", "sex", "age"]), wide):
        assert_array_equal(gd.LifeTable.from_frame(layout, 1995, "f").qx, expected)
    with pytest.raises(ValueError, match=r"18 tables.*1992, 1993.*'female', 'male'"):
        gd.LifeTable.from_frame(frame)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        ([1, 2], "pandas or polars DataFrame, not list"),
        (pd.DataFrame(), "No life table"),
        (pd.DataFrame({"qx": [0.1, 0.2, 0.3, 0.4, 1]}), "No life table"),
        (pd.DataFrame({"age": [0, 1, 2], "qx": [0.1, "?", 1]}), "row 1, under 'qx'"),
        (pd.DataFrame({"age": [None, 1, 2], "qx": [0.1, 0.2, 1]}), "age in row 0"),
    ],
)
def test_from_frame_refusals(frame, message):
    with pytest.raises(ValueError, match=message):
        gd.LifeTable.from_frame(frame)


@pytest.mark.parametrize("sex", ["female", "male"])
def test_the_shipped_table_has_the_life_expectancy_of_its_middle_year(shared, sex):
    annual = pd.read_csv(shared / "data" / "life-tables" / f"us2000_nchs_{sex}.csv")
    table = gd.datasets.load_us_life_table(sex)
    assert (table.year, table.sex, len(table)) == ("1999-2001", sex, 110)
    assert table.ex[0] == pytest.approx(annual["ex"][0], abs=0.1)


def test_the_shipped_males_are_the_societys_table(shared):
    root = ElementTree.parse(shared / "data" / "publishers" / "soa_t2024.xml")
    qx = [float(value.text) for value in root.iter("Y")]
    assert_array_equal(gd.datasets.load_us_life_table("male").qx[:-1], qx[:-1])


def test_the_shipped_total_lies_between_the_sexes():
    female, total, male = map(gd.datasets.load_us_life_table, ["F", "both", "Males"])
    assert (np.diff([male.lx[1:100], total.lx[1:100], female.lx[1:100]], axis=0) > 0).all()
    with pytest.raises(ValueError, match="sex must be"):
        gd.datasets.load_us_life_table("other")
