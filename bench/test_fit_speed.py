import numpy as np
import pytest

import gdsurv as gd
from cohorts import cohort, numba_arrays


def test_joint_fit_of_pbcseq_repeated_100_times(speedup, baselines):
    X, y = cohort(100)
    arrays = numba_arrays(X, y)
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
