"""One fit of each kind, for the tests of what all estimators share."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gdsurv as gd


class Case(NamedTuple):
    fit: Any
    X: Any
    y: Any
    times: list


@functools.cache
def pbc():
    X = gd.datasets.load_pbcseq()
    return X.assign(visit_time=X["day"] / 365.25, log_bili=np.log(X["bili"]))


def _visits(estimator, causes=False):
    X = pbc()
    y = gd.outcome(X["status"] if causes else X["status"] == 2, X["futime"] / 365.25)
    return Case(estimator.fit(X, y), X, y, [0, 1, 5])


def _people(estimator, causes=False):
    people = pbc().query("day == 0")
    X = people[["age", "log_bili"]]
    y = gd.outcome(people["status"] if causes else people["status"] == 2, people["futime"] / 365.25)
    return Case(estimator.fit(X, y), X, y, [0, 2, 10])


def _first_exit():
    cohort = gd.FirstExitModel(13.35, 0.02, 5).simulate(400, horizon=85)
    X = pd.DataFrame({"group": np.tile(["a", "b"], 200)})
    return Case(gd.FirstExitSurvival(effects="ell").fit(X, cohort.y), X, cohort.y, [0, 70, 85])


def _monitored():
    model = gd.MonitoredDiffusionModel(a1=-0.5, b1=0.6, A1=1, B=0.4, mu0=0.05, mu2=0.1, gamma0=0.5)
    cohort = model.simulate(200, 8, 0.5)
    X, fixed = cohort.to_frame(), {"b2": 0, "mu1": 0}
    y = cohort.y[X["id"]]
    return Case(gd.MonitoredDiffusionSurvival(fixed=fixed).fit(X, y), X, y, [0, 1, 5])


def _table():
    table = gd.datasets.load_us_life_table("female")
    fit = gd.LifeTableCurve("makeham", "poisson", ages=(40, 95), total=5000).fit(table)
    return Case(fit, None, table, [0, 60, 90])


_MAKERS = {
    "law": lambda: _people(gd.ParametricSurvival("weibull")),
    "latent": lambda: _people(
        gd.LatentDiffusionSurvival(fixed={"a0": 0, "b": 0, "gamma0": 0, "mu0": 0})
    ),
    "first exit": _first_exit,
    "joint": lambda: _visits(gd.JointDiffusionSurvival(markers="log_bili", covariates=["age"])),
    "general joint": lambda: _visits(
        gd.JointDiffusionSurvival(
            markers="log_bili", drift_covariates="sex", causes={"transplant": 1, "death": 2}
        ),
        causes=True,
    ),
    "causes": lambda: _people(
        gd.CompetingRisks({1: gd.ParametricSurvival("exponential"), 2: gd.ParametricSurvival()}),
        causes=True,
    ),
    "piped causes": lambda: _people(
        gd.CompetingRisks(make_pipeline(StandardScaler(), gd.ParametricSurvival("weibull"))),
        causes=True,
    ),
    "monitored": _monitored,
    "life table": _table,
}
KINDS = list(_MAKERS)
OF_RECORDS = [kind for kind in KINDS if kind != "life table"]


@functools.cache
def case(kind):
    return _MAKERS[kind]()
