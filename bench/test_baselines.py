"""Our copy of the baselines is no slower than the ones that the targets are stated against."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import baselines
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
