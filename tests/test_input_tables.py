"""Awkward and bad input to the curve of a life table, as test_input_outcomes.py has for records."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import gdsurv as gd

AGES = np.arange(40, 90)
TABLE = pd.DataFrame({"age": AGES, "deaths": np.round(np.exp(AGES / 11)), "exposure": 20_000})


@pytest.fixture(params=["least_squares", "poisson", "multinomial"])
def loss(request):
    return request.param


def fit(table, loss, curve="gompertz", **settings):
    return gd.LifeTableCurve(curve, loss, **settings).fit(table)


def test_no_deaths_are_refused(loss):
    with pytest.raises(ValueError, match="no deaths"):
        fit(TABLE.assign(deaths=0), loss)


@pytest.mark.parametrize("column", TABLE)
@pytest.mark.parametrize("value", [-1, np.nan, np.inf])
def test_bad_values_are_refused(column, value):
    table = TABLE.astype(float)
    table.loc[7, column] = value
    with pytest.raises(ValueError, match=f"(?i){column}|rate is missing at age 47"):
        fit(table, "poisson")


def test_more_parameters_than_intervals_are_refused(loss):
    with pytest.raises(ValueError, match="parameters"):
        fit(TABLE, loss, "makeham", ages=(50, 50))


def test_containers_and_row_order_agree():
    before, plain = TABLE.copy(), fit(TABLE, "poisson")
    tables = [TABLE.astype(np.float32), TABLE.convert_dtypes(), pl.from_pandas(TABLE)]
    tables += [TABLE.convert_dtypes(dtype_backend="pyarrow"), TABLE.sample(frac=1, random_state=0)]
    for table in tables:
        assert fit(table, "poisson").params_ == plain.params_
    pd.testing.assert_frame_equal(TABLE, before)


def test_the_unit_of_age_only_rescales_the_fit(loss):
    def survival(unit):
        table = gd.LifeTable(AGES * unit, deaths=TABLE["deaths"], exposure=TABLE["exposure"] * unit)
        return fit(table, loss).predict_survival(None, AGES * unit, age=40 * unit)

    years = survival(1.0)
    for unit in (12, 365, 365.25 * 86400):
        assert_allclose(survival(unit), years, atol=1e-6)


def test_a_falling_hazard_under_gompertz(loss):
    falling = fit(TABLE.assign(deaths=400 * np.exp(-0.1 * (AGES - 40))), loss)
    assert falling.params_["beta"] == pytest.approx(-0.1, rel=1e-3)
    assert falling.predict_survival(None, [1e300], age=40).item() == pytest.approx(0.81, abs=0.01)
    assert falling.model_.quantile(0.5, age=40) == np.inf
