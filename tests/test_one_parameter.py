"""The search along one coordinate, against a fine grid."""

import numpy as np
import pytest

import gdsurv as gd

TRUTH = {"a0": 0.02, "a1": -0.1, "b": 0.02, "mu0": 0.005, "mu2": 1.0, "m0": 0.2, "gamma0": 0.01}
RANGES = {"a0": (-0.1, 0.1), "a1": (-0.5, 0.2), "m0": (-0.6, 0.6), "mu2": (0.1, 4)}
RANGES |= {"b": (0, 0.2), "mu0": (0, 0.05), "gamma0": (0, 0.2)}


@pytest.mark.parametrize("free", TRUTH)
@pytest.mark.parametrize("seed", range(3))
def test_no_point_of_a_grid_is_higher(free, seed):
    cohort = gd.DiffusionModel(**TRUTH).simulate(60, 100, random_state=seed)

    def log_likelihood(value):
        curve = gd.DiffusionModel(**TRUTH | {free: value}).moments(cohort.time)
        return np.log(curve.hazard[cohort.event]).sum() - curve.cumulative_hazard.sum()

    fixed = {name: value for name, value in TRUTH.items() if name != free}
    fit = gd.LatentDiffusionSurvival(fixed=fixed).fit(None, cohort.y)
    assert fit.converged_
    assert fit.log_likelihood_ == pytest.approx(log_likelihood(fit.params_[free]), abs=1e-9)
    assert fit.log_likelihood_ >= max(map(log_likelihood, np.linspace(*RANGES[free], 60))) - 1e-8
