"""The baselines that the targets are stated against. Our own copy must be no slower."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import baselines
import gdsurv as gd
from cohorts import cohort, numba_arrays

STATED = Path(__file__).resolve().parents[2] / "shared" / "bench" / "baselines.py"
# The same code timed twice differs by about this much.
NO_SLOWER = 0.95


@pytest.fixture(scope="module")
def stated():
    if not STATED.is_file():
        pytest.skip(f"the stated baselines are not at {STATED}")
    return runpy.run_path(str(STATED))


def test_the_simulation(speedup, stated):
    def ours():
        return baselines.simulate_numba(np.random.default_rng(0), 500_000, 1.0, 150)

    def theirs():
        return stated["simulate_numba"](np.random.default_rng(0), 500_000, 1.0, 150)

    assert (ours() == theirs()).all()
    speedup("Our Numba simulation, against the stated one", ours, theirs, 9, NO_SLOWER)


def test_the_fit(speedup, stated):
    arrays = numba_arrays(*cohort(2))

    def ours():
        return baselines.fit_joint_numba(*arrays)

    def theirs():
        return stated["fit_joint_numba"](*arrays)

    assert ours() == pytest.approx(theirs(), abs=1e-3)
    speedup("Our Numba fit, against the stated one", ours, theirs, 5, NO_SLOWER)


def test_the_joint_fit_against_the_stated_one(speedup, stated):
    """Rounding decides how long BFGS goes on, so at this size it differs from our copy."""
    X, y = cohort(100)
    arrays, maxima = numba_arrays(X, y), []
    fit = gd.JointDiffusionSurvival(markers="log_bili", n_threads=1)

    def theirs():
        maxima.append(stated["fit_joint_numba"](*arrays))

    stated["joint_log_likelihood"](np.full(9, 0.1), *arrays)  # compiles it
    name = "One marker, fit with errors, pbcseq x 100, against the stated Numba fit"
    speedup(name, lambda: fit.fit(X, y), theirs, 3, target=100)
    assert fit.log_likelihood_ == pytest.approx(maxima[0], abs=0.01)
