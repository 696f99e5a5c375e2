"""The data that the benchmarks share."""

import numpy as np
import pandas as pd

import gdsurv as gd

TRUE_1986 = {"a0": 0.02, "a1": -0.1, "b": 1e-3, "mu0": 0, "mu2": 1.0, "m0": 0.2, "gamma0": 1e-3}
MODEL_1986 = gd.DiffusionModel(**TRUE_1986)
TWO_MARKERS = ["log_bili", "albumin"]
FOUR_MARKERS = [*TWO_MARKERS, "log_protime", "log_ast"]
EFFECTS = np.array([0.5, -0.3, 0.2, 0.1, 0.0])


def cohort(copies):
    one = gd.datasets.load_pbcseq()
    y = gd.outcome(one["status"] == 2, one["futime"] / 365.25)
    logs = {f"log_{name}": np.log(one[name]) for name in ("bili", "protime", "ast")}
    one = one[["id", "albumin"]].assign(visit_time=one["day"] / 365.25, **logs)
    X = pd.DataFrame({name: np.tile(one[name], copies) for name in one})
    X["id"] += 1000 * np.repeat(np.arange(copies), len(one))
    return X, np.tile(y, copies)


def numba_arrays(X, y):
    first = np.flatnonzero(~X["id"].duplicated())
    visits = (X[name].to_numpy(copy=True) for name in ("visit_time", "log_bili"))
    return (np.append(first, len(X)), *visits, y["time"][first], y["event"][first])


def value_and_gradient(markers, copies):
    """One evaluation as the optimiser makes it, at the optimum."""
    fit = gd.JointDiffusionSurvival(markers=markers, n_threads=1).fit(*cohort(copies))
    reference = {1: -1834.6260, 2: -2659.1193}[len(markers)]
    assert abs(fit.log_likelihood_ / copies - reference) < 1e-4
    return lambda: fit._fit.problem.evaluate(fit._fit.x)


def weibull_records(rows):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((rows, len(EFFECTS)))).add_prefix("x")
    death = 10 * (rng.exponential(size=rows) * np.exp(-X.to_numpy() @ EFFECTS)) ** (1 / 1.5)
    censoring = rng.uniform(0, 30, rows)
    return X, gd.outcome(death <= censoring, np.minimum(death, censoring))
