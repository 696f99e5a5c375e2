"""The mappings in docs/coming-from.md, against the other packages' own results."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sksurv.linear_model import CoxPHSurvivalAnalysis

import gdsurv as gd

ROOT = Path(__file__).resolve().parents[1]

ONE_MARKER = {"a": -0.1, "f1": 80, "Q": 2e-4, "f": 70, "b": 5, "mu0": 1e-4, "theta": 0.08}
TWO_MARKERS = ONE_MARKER | {
    "a": [[-0.3, 0.2], [-0.5, -0.1]],
    "f1": [80, 120],
    "Q": [[2e-4, 5e-5], [5e-5, 1e-4]],
    "f": [70, 110],
    "b": [5, 2],
}


@pytest.fixture(scope="module")
def stpm_model():
    page = (ROOT / "docs" / "coming-from.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    return names["stpm_model"]


def survivor(stpm_model, params, first, second):
    """Return the log-likelihood of living from 60 to 61.5, given the first measurement."""
    model = stpm_model(**params, m0=first, gamma0=np.eye(len(first)))
    markers = ["y1", "y2"][: len(first)]
    visits = pd.DataFrame([first, second], columns=markers).assign(id=1, visit_time=[60, 61.5])
    y = gd.outcome([False, False], [61.5, 61.5])
    states = model.filter(visits, y, markers=markers, noise_variance=0, origin="entry")
    return states.log_likelihood - len(first) * stats.norm.logpdf(0)


def test_stpm_with_one_marker(stpm_model):
    theirs = -2.09348650338  # mloglik of stpm 1.7.12, which is behind spm_con_1d
    ours = survivor(stpm_model, ONE_MARKER, [85], [80])
    assert ours + np.log(2 * np.pi) / 2 == pytest.approx(theirs, abs=1e-9)


def test_stpm_with_two_markers(stpm_model):
    alive, dead = -6.64146184899, -0.0409890275992  # complikMD, which is behind spm_continuous
    model = stpm_model(**TWO_MARKERS, m0=[85, 118], gamma0=0)
    curve = model.moments(np.linspace(60, 61.5, 51), origin=60)
    # Its Simpson's rule has 1, 4, 4, 2, ... for 1, 4, 2, 4, ...
    its_integral = curve.hazard @ [1, 4, *[4, 2] * 24, 1] * 0.03 / 3
    ours = survivor(stpm_model, TWO_MARKERS, [85, 118], [80, 113])
    assert ours + curve.cumulative_hazard[-1] - its_integral == pytest.approx(alive, abs=1e-5)
    # A death adds the hazard, and not its log.
    assert curve.hazard[-1] - its_integral == pytest.approx(dead, abs=1e-8)


@pytest.fixture(scope="module")
def people():
    first = gd.datasets.load_pbcseq().query("day == 0")
    return first[["albumin"]], gd.outcome(first["status"] == 2, first["futime"] / 365.25)


def between_deaths(y):
    return np.unique(y["time"][y["event"]])[:-1]


# Each is flexsurvreg(Surv(futime / 365.25, status == 2) ~ 1)$res in flexsurv 2.3.2, in its order.
@pytest.mark.parametrize(
    ("law", "mapping", "theirs"),
    [
        ("exponential", lambda rate: [rate], [0.06999118]),
        ("weibull", lambda scale, shape: [shape, scale], [1.076890, 13.66801]),
        ("weibull", lambda scale, shape: [shape, scale**-shape], [1.076890, 0.05983709]),
        ("gompertz", lambda alpha, beta: [beta, np.exp(alpha)], [0.02504593, 0.06282740]),
        ("log_logistic", lambda scale, shape: [shape, scale], [1.243184, 9.989194]),
        ("lognormal", lambda mu, sigma: [mu, sigma], [2.344259, 1.493284]),
        ("gamma", lambda rate, shape: [shape, rate], [1.099905, 0.08116305]),
        ("generalised_gamma", lambda mu, sigma, q: [mu, sigma, q], [2.614736, 0.929474, 0.998304]),
    ],
)
def test_flexsurv_parameters(people, law, mapping, theirs):
    fit = gd.ParametricSurvival(law).fit(None, people[1])
    assert mapping(**fit.params_) == pytest.approx(theirs, rel=1e-5)


def test_flexsurv_effects(people):
    weibull, gompertz = (gd.ParametricSurvival(law).fit(*people) for law in ("weibull", "gompertz"))
    assert gompertz.coef_ == pytest.approx(-1.669878)
    assert weibull.coef_ == pytest.approx(-1.650113)  # weibullPH
    assert -weibull.coef_ / weibull.params_["shape"] == pytest.approx(1.362657)  # and survreg


@pytest.mark.parametrize(
    ("law", "fitter", "mapping"),
    [
        ("exponential", "ExponentialFitter", lambda rate: [1 / rate]),
        ("weibull", "WeibullFitter", lambda scale, shape: [scale, shape]),
        ("log_logistic", "LogLogisticFitter", lambda scale, shape: [scale, shape]),
        ("lognormal", "LogNormalFitter", lambda mu, sigma: [mu, sigma]),
        (
            "generalised_gamma",
            "GeneralizedGammaFitter",
            lambda mu, sigma, q: [mu, np.log(sigma), q],
        ),
    ],
)
def test_lifelines_parameters(people, law, fitter, mapping):
    y = people[1]
    theirs = getattr(pytest.importorskip("lifelines"), fitter)().fit(y["time"], y["event"])
    fit = gd.ParametricSurvival(law).fit(None, y)
    assert mapping(**fit.params_) == pytest.approx(theirs.params_.tolist(), abs=1e-4)
    assert fit.log_likelihood_ == pytest.approx(theirs.log_likelihood_, abs=1e-6)


@pytest.mark.filterwarnings("ignore:Starting with pandas version")  # lifelines' own calls
def test_lifelines_penalty(people):
    X, y = people
    table = X.assign(t=y["time"], d=y["event"])
    theirs = pytest.importorskip("lifelines").CoxPHFitter(penalizer=0.1).fit(table, "t", "d")
    ours = gd.ParametricSurvival("piecewise_constant", breaks=between_deaths(y))
    ours.set_params(alpha=0.1 * len(X) * X.var()).fit(X, y)
    assert ours.coef_ == pytest.approx(theirs.params_.to_numpy(), rel=0.01)


def test_many_pieces_near_the_cox_model(people):
    cox = CoxPHSurvivalAnalysis(alpha=5).fit(*people).coef_
    few, many = (
        gd.ParametricSurvival("piecewise_constant", breaks=breaks, alpha=5).fit(*people).coef_
        for breaks in ([5], between_deaths(people[1]))
    )
    assert abs(many - cox) < min(abs(few - cox), 0.01 * abs(cox))
