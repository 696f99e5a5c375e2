"""The laws' likelihood and its derivatives, against a plain one built on SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import gdsurv as gd
from gdsurv.data._outcomes import read_outcomes
from gdsurv.data._spells import read_spells
from gdsurv.models._laws._catalogue import find_law
from gdsurv.models._laws._likelihood import LawLikelihood
from law_twins import TYPICAL, cohort, in_intervals, row_terms, settings


def likelihood_of(law, X, y, weight=None, n_threads=1):
    definition = find_law(law, settings(law).get("breaks"))
    spells = read_spells(read_outcomes(y, None, weight, intervals=True), X)
    free, q = tuple(definition.parameters), X.shape[1]
    likelihood = LawLikelihood(definition, free, spells, np.zeros(q), np.ones(q), n_threads)
    return likelihood, np.array([domain.is_logged for domain in definition.parameters.values()])


def linked(values, is_logged):
    return np.where(is_logged, np.log(np.abs(values) + ~is_logged), values)


@pytest.mark.parametrize("censoring", [lambda y: y, in_intervals], ids=["exact", "intervals"])
@pytest.mark.parametrize("law", gd.LAWS)
def test_value_gradient_and_curvature(law, censoring, builds):
    X, y = cohort(law, 203)
    y, weight = censoring(y), np.random.default_rng(0).uniform(0.5, 2, len(y))
    likelihood, is_logged = likelihood_of(law, X, y, weight)
    values, effects = np.array(list(TYPICAL[law].values())), np.array([0.2, -0.4])
    point = np.append(linked(values, is_logged), effects)
    size = np.where(np.append(is_logged, [True, True]), 1.0, np.abs(point))
    size[:-2] /= np.where(np.isin(list(TYPICAL[law]), ["alpha", "beta", "b3"]), 10, 1)

    def plain(step):
        moved = point + step * size
        moved[:-2][is_logged] = np.exp(moved[:-2][is_logged])
        return row_terms(law, moved, X, y)

    zero = np.zeros(len(point))
    scores = approx_fprime(zero, plain, 2e-5, centered=True)
    hessian = approx_hess3(zero, lambda step: weight @ plain(step), 3e-4)
    for _ in builds:
        ours = likelihood(point[:-2], effects, 2)
        assert ours.value == pytest.approx(weight @ plain(zero), rel=1e-12)
        assert_allclose(ours.gradient * size, weight @ scores, rtol=1e-6, atol=1e-5)
        assert_allclose(ours.hessian * np.outer(size, size), hessian, rtol=1e-4, atol=1e-3)
        assert_allclose(likelihood.scores(point[:-2], effects).T * size, scores, atol=1e-6)
        assert_allclose(likelihood(point[:-2], effects, 1).gradient, ours.gradient, rtol=1e-11)


@pytest.mark.parametrize(
    ("law", "name", "value"),
    [
        *(("generalised_gamma", "q", q) for q in (-2, -0.1, 0, 0.05, 0.1, 1)),
        ("makeham_beard", "beta", 0),
        ("makeham_beard", "rho", 0),
        ("makeham_beard", "epsilon", 0),
        ("gamma_gompertz", "beta", 0),
        ("gamma_gompertz", "variance", 0),
        ("pareto", "decay", 0),
        ("siler", "a1", 0),
        ("siler", "b3", 0),
    ],
)
def test_derivatives_hold_where_a_formula_has_a_limit_or_changes_form(law, name, value):
    X, y = cohort(law, 100)
    likelihood, is_logged = likelihood_of(law, X, in_intervals(y))
    point = linked(np.array(list((TYPICAL[law] | {name: value}).values()), float), is_logged)
    j = list(TYPICAL[law]).index(name)
    step = 1e-6 if name in ("q", "rho", "variance") else 1e-9
    here, near, far = (
        likelihood(point + k * step * (np.arange(len(point)) == j), np.zeros(2), 2)
        for k in range(3)
    )

    def slope(part):
        return (4 * near[part] - 3 * here[part] - far[part]) / (2 * step)

    assert here.gradient[j] == pytest.approx(slope(0), rel=1e-4)
    assert_allclose(here.hessian[j], slope(1), rtol=1e-4, atol=1e-6 * np.abs(slope(1)).max())


@pytest.mark.parametrize("law", ["weibull", "generalised_gamma"])
def test_threads_change_no_bit(law):
    X, y = cohort(law, 50_001)
    one, two = (
        likelihood_of(law, X, y, n_threads=n)[0](
            np.array([4.0, 0.1, 0.5])[: len(TYPICAL[law])], X[0], 2
        )
        for n in (1, 2)
    )
    assert one.value == two.value
    assert (one.hessian == two.hessian).all()
