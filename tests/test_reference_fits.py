"""Fits from default settings against values computed independently of the package."""

import numpy as np
import pytest
from sksurv.datasets import load_gbsg2
from sksurv.preprocessing import OneHotEncoder

import gdsurv as gd
from twins import PAPER, without

pytestmark = pytest.mark.usefixtures("each_build")


def test_pbcseq_log_bilirubin(pbc, reference):
    estimator = gd.JointDiffusionSurvival(markers=["log_bili"]).fit(*pbc)
    expected = reference["pbcseq_log_bili"]
    assert estimator.converged_
    assert estimator.log_likelihood_ == pytest.approx(expected["log_likelihood"], abs=1e-6)
    params = {name: np.ravel(value)[0] for name, value in expected["params"].items()}
    assert estimator.params_ == pytest.approx(params, abs=1e-5)
    errors = {
        "a0": 0.01004,
        "a1": 0.00910,
        "b": 0.01319,
        "noise_variance": 0.00450,
        "m0": 0.0576,
        "gamma0": 0.0829,
        "mu2": 0.00527,
    }
    assert estimator.summary()["std_error"][list(errors)].to_dict() == pytest.approx(
        errors, rel=2e-3
    )
    assert estimator.aic_ == pytest.approx(18 - 2 * expected["log_likelihood"])
    assert estimator.bic_ == pytest.approx(9 * np.log(312) - 2 * expected["log_likelihood"])


@pytest.mark.parametrize(("scheme", "expected"), [("euler", -423.20463), ("exact", -419.14612)])
def test_table1_at_the_true_parameters(table1, scheme, expected):
    estimator = gd.LatentDiffusionSurvival(scheme, 1.0, fixed=PAPER).fit(None, table1)
    assert estimator.log_likelihood_ == pytest.approx(expected, abs=1e-5)
    assert estimator.params_ == PAPER


@pytest.mark.parametrize(
    ("name", "expected", "last_digit"),
    [("mu2", 0.98690, 1e-5), ("a0", 0.019448, 1e-6), ("a1", -0.10279, 1e-5), ("b", 0.03963, 1e-5)],
)
def test_table1_with_one_parameter_free(table1, name, expected, last_digit):
    estimator = gd.LatentDiffusionSurvival("euler", 1.0, without(PAPER, name)).fit(None, table1)
    assert estimator.params_[name] == pytest.approx(expected, abs=last_digit)


def latent_maximum(X, y):
    estimator = gd.LatentDiffusionSurvival().fit(X, y)
    assert estimator.converged_
    return estimator.log_likelihood_


def test_latent_lung(lung):
    assert latent_maximum(*lung) == pytest.approx(-1145.006, abs=1e-3)


def test_latent_gbsg2():
    X, y = load_gbsg2()
    assert latent_maximum(OneHotEncoder().fit_transform(X), y) == pytest.approx(-2562.386, abs=1e-3)


def test_latent_first_marriage(read_cohort):
    table = read_cohort("nsfg2002_first_marriage")
    y = gd.outcome(table["married"], table["age_exit"])
    assert latent_maximum(table[["cmbirth"]], y) == pytest.approx(-15681.558, abs=1e-3)


def test_latent_oldmort(read_cohort):
    table = read_cohort("oldmort")
    y = gd.outcome(table["event"], table["exit"], table["enter"])
    assert -7282.46 <= latent_maximum(table[["sex"]], y) < -7282
