"""Copies of `pbcseq`, for gdsurv and for the baselines."""

import numpy as np
import pandas as pd

import gdsurv as gd


def cohort(copies):
    one = gd.datasets.load_pbcseq()
    X = pd.concat([one.assign(id=one["id"] + 1000 * copy) for copy in range(copies)])
    logs = {f"log_{name}": np.log(X[name]) for name in ("bili", "protime", "ast")}
    X = X.assign(visit_time=X["day"] / 365.25, **logs)
    return X, gd.outcome(X["status"] == 2, X["futime"] / 365.25)


def numba_arrays(X, y):
    first = np.flatnonzero(~X["id"].duplicated())
    visits = (X[name].to_numpy(copy=True) for name in ("visit_time", "log_bili"))
    return (np.append(first, len(X)), *visits, y["time"][first], y["event"][first])
