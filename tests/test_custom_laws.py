"""Laws that users define: recorded and compiled, or called on arrays."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from sklearn.base import clone

import gdsurv as gd
from law_twins import cohort, in_intervals, model


def hazard(t, scale, shape):
    return shape / scale * (t / scale) ** (shape - 1)


def cumulative(t, scale, shape):
    return np.power(t / scale, shape)


def opaque(function):
    return lambda t, scale, shape: function(np.asarray(t), scale, shape)


WAYS = {
    "compiled": (hazard, cumulative),
    "called": (opaque(hazard), opaque(cumulative)),
    "integrated": (hazard, None),
}


def weibull(way, unit=1):
    return gd.CustomLaw(
        WAYS[way][0],
        {"scale": 20 * unit, "shape": 1},
        cumulative_hazard=WAYS[way][1],
        positive=["scale", "shape"],
    )


@pytest.mark.parametrize("censoring", [lambda y: y, in_intervals], ids=["exact", "intervals"])
@pytest.mark.parametrize("way", WAYS)
def test_a_copy_of_a_built_in_law_fits_the_same(way, censoring):
    X, y = cohort("weibull", 300)
    ours, theirs = (
        gd.ParametricSurvival(law).fit(X, censoring(y)) for law in ("weibull", weibull(way))
    )
    assert theirs.log_likelihood_ == pytest.approx(ours.log_likelihood_, abs=1e-8)
    pd.testing.assert_frame_equal(theirs.summary(), ours.summary(), rtol=1e-5)
    assert_allclose(theirs.life_expectancy(X[:3], 50), ours.life_expectancy(X[:3], 50), rtol=1e-6)


@pytest.mark.parametrize("shape", [0.3, 4])
@pytest.mark.parametrize("way", WAYS)
def test_curves_quantiles_and_samples(way, shape):
    ours, theirs = (
        model("weibull", shape=shape),
        gd.ParametricModel(weibull(way), scale=70, shape=shape),
    )
    times = [0, 1e-6, 1, 50, 200]
    assert_allclose(theirs.cumulative_hazard(times), ours.cumulative_hazard(times), rtol=1e-9)
    assert_allclose(theirs.hazard(times), ours.hazard(times), rtol=1e-12)
    assert_allclose(theirs.sample(300, age=10), ours.sample(300, age=10), rtol=1e-8)


def test_a_formula_of_numpy_functions_is_never_called_on_the_data():
    sizes = []

    def recorded(t, a, b):
        sizes.append(len(t) if isinstance(t, np.ndarray) else 0)
        return np.where(t > 30, a + b * np.sqrt(abs(t - 30)), a)

    law = gd.CustomLaw(
        recorded,
        {"a": 0.01, "b": 0.002},
        cumulative_hazard=lambda t, a, b: a * t + b * np.maximum(t - 30, 0) ** 1.5 / 1.5,
        non_negative=["a", "b"],
    )
    y = gd.ParametricModel(law, a=0.005, b=0.01).simulate(40_000).y
    summary = gd.ParametricSurvival(law).fit(None, y).summary()
    assert np.abs((summary["estimate"] - [0.005, 0.01]) / summary["std_error"]).max() < 3
    assert max(sizes) < 10_000


@pytest.mark.parametrize("unit", [1, 3e7])
def test_a_called_law_finds_a_boundary_and_any_scale(unit):
    def makeham(t, a, b, c):
        return c + np.exp(a) * special.exp10(b * t / np.log(10))

    _, y = cohort("gompertz", 1500, seed=3)
    y = gd.outcome(y["event"], y["time"] * unit, y["entry"] * unit)
    law = gd.CustomLaw(makeham, {"a": -5 - np.log(unit), "b": 0, "c": 0}, non_negative="c")
    ours, theirs = (gd.ParametricSurvival(each).fit(None, y) for each in ("makeham", law))
    assert theirs.params_["c"] == 0
    assert theirs.log_likelihood_ == pytest.approx(ours.log_likelihood_, abs=1e-7)
    assert_allclose(theirs.summary()["std_error"], ours.summary()["std_error"], rtol=1e-4)


def test_it_can_be_cloned_pickled_and_saved_without_its_code(tmp_path):
    X, y = cohort("weibull", 200)
    law = weibull("compiled")
    fit = clone(gd.ParametricSurvival(law)).fit(X, y)
    gd.save(fit, tmp_path / "model.json")
    for other in (pickle.loads(pickle.dumps(fit)), gd.load(tmp_path / "model.json", law=law)):
        assert (other.predict_survival(X, [50]) == fit.predict_survival(X, [50])).all()
    with pytest.raises(ValueError, match=r"CustomLaw named 'custom', of scale, shape.*law=\.\.\."):
        gd.load(tmp_path / "model.json")


def test_an_error_in_the_users_function_reaches_them():
    def fragile(t, a):
        if len(t) > 250:
            raise KeyError("too many")
        return np.full(len(t), a)

    law = gd.CustomLaw(fragile, {"a": 1}, cumulative_hazard=lambda t, a: a * t)
    with pytest.raises(KeyError, match="too many"):
        gd.ParametricModel(law).hazard(np.arange(300))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((lambda t, a: a - t, {"a": 1}), {}, r"hazard is -[\d.]+ at time [\d.]+ with a=1"),
        ((lambda t, a: np.log(t - a), {"a": 50}), {}, "hazard is nan at time"),
        (
            (lambda t, a: a * t, {"a": 1}),
            {"cumulative_hazard": lambda t, a: a * t * t},
            "not the integral",
        ),
        ((lambda t, a: np.ones(3), {"a": 1}), {}, "one real number for each time"),
        ((lambda t, b: b, {"a": 1}), {}, "must be a function of the times and then a"),
        ((lambda t, a: a, {"a": 0}), {"positive": "a"}, "a is positive"),
        ((lambda t, a: a, {"a": 1}), {"positive": "b"}, "names 'b'"),
        ((lambda t, law: law, {"law": 1}), {}, "cannot name a parameter"),
    ],
)
def test_faulty_laws_are_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        gd.ParametricSurvival(gd.CustomLaw(*arguments, **options)).fit(
            None, cohort("weibull", 50)[1]
        )


def test_waves_and_jumps_are_integrated():
    ages = np.arange(60, 110, 0.37)
    seasons = gd.CustomLaw(lambda t, a: a * (1 + 0.5 * np.cos(2 * np.pi * t)), {"a": 1.0})
    assert_allclose(gd.ParametricModel(seasons).cumulative_hazard(ages + 1, ages), 1, rtol=1e-9)
    steps = gd.CustomLaw(lambda t, a: np.where(t < 65.3, a, 3 * a), {"a": 0.1})
    expected = 0.1 * ages + 0.2 * np.maximum(ages - 65.3, 0)
    assert_allclose(gd.ParametricModel(steps).cumulative_hazard(ages), expected, rtol=1e-9)


def test_a_negative_condition_is_true_as_in_numpy():
    law = gd.CustomLaw(lambda t, a: np.where(t - 5, a, 2 * a), {"a": 1.0})
    assert_allclose(gd.ParametricModel(law).hazard([4, 5, 6]), [1, 2, 1])
