import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate

import baselines
import gdcore
from cohorts import MODEL_1986 as MODEL
from memory import linux_only

N = 2_000_000
EULER_TARGETS = {"baseline": 1, "avx2": 3, "avx512": 6}


@pytest.fixture
def theirs():
    rng = np.random.default_rng(0)
    return lambda: baselines.simulate_numba(rng, N, 1.0, 150)


@pytest.fixture(params=gdcore.AVAILABLE[::-1])
def build(request):
    chosen = gdcore.instruction_set
    gdcore.use(request.param)
    yield request.param
    gdcore.use(chosen)


def mean_lifetime():
    ages = np.linspace(0, 150, 3001)
    return integrate.simpson(MODEL.moments(ages).survival, x=ages)


def test_euler(speedup, theirs, build):
    def ours():
        return MODEL.simulate(N, 150, "euler", 1.0, n_threads=1).time

    expected = theirs()
    assert ours().mean() == pytest.approx(expected.mean(), abs=4 * expected.std() * (2 / N) ** 0.5)
    name = f"Euler simulation, {N:,} lives, {build}, against Numba"
    speedup(name, ours, theirs, 7, EULER_TARGETS[build], on=[build])


@pytest.mark.parametrize("alike", [True, False])
def test_exact(speedup, theirs, alike):
    entry = None if alike else np.zeros(N)

    def ours():
        return MODEL.simulate(N, 150, entry=entry, n_threads=1).time

    assert ours().mean() == pytest.approx(mean_lifetime(), abs=4 * theirs().std() / N**0.5)
    name = (
        "Exact simulation, against that Euler loop"
        if alike
        else "The same, with an entry time for each person"
    )
    speedup(name, ours, theirs, 7, 10 if alike else None)


@linux_only
def test_memory_of_a_billion_lives(report):
    code = f"""
import re
from pathlib import Path
from gdsurv import DiffusionModel, simulate_chunks
print(sum(cohort.time.sum() for cohort in simulate_chunks({MODEL!r}, 1e9, horizon=150)) / 1e9)
print(int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6)
"""
    mean, megabytes = map(float, subprocess.check_output([sys.executable, "-c", code]).split())
    expected = mean_lifetime()
    report(f"A billion lives: mean {mean:.4f}, exactly {expected:.4f}; peak {megabytes:.0f} MB")
    assert mean == pytest.approx(expected, abs=4 * expected / 1e9**0.5)
    assert megabytes < 500
