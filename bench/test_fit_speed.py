import numpy as np
import pandas as pd
import pytest

import gdsurv as gd


def test_joint_fit_of_pbcseq_repeated_100_times(speedup, baselines):
    cohort = gd.datasets.load_pbcseq()
    X = pd.concat([cohort.assign(id=cohort["id"] + 1000 * copy) for copy in range(100)])
    X = X.assign(visit_time=X["day"] / 365.25, log_bili=np.log(X["bili"]))
    y = gd.outcome(X["status"] == 2, X["futime"] / 365.25)
    first = np.flatnonzero(~X["id"].duplicated())
    visits = (X[name].to_numpy(copy=True) for name in ("visit_time", "log_bili"))
    arrays = (np.append(first, len(X)), *visits, y["time"][first], y["event"][first])
    maxima = {}

    def ours():
        estimator = gd.JointDiffusionSurvival(markers="log_bili", n_threads=1).fit(X, y)
        assert estimator.summary()["std_error"].notna().all()
        maxima["ours"] = estimator.log_likelihood_

    def theirs():
        maxima["theirs"] = baselines.fit_joint_numba(*arrays)

    baselines.joint_log_likelihood(np.full(9, 0.1), *arrays)  # compiles it
    speedup("joint fit with errors of pbcseq x 100, against Numba's", ours, theirs, 3, target=30)
    assert maxima["ours"] == pytest.approx(maxima["theirs"], abs=0.01)
