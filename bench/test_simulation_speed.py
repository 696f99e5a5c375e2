import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate

import gdsurv as gd

MODEL = gd.DiffusionModel(a0=0.02, a1=-0.1, b=0.001, mu2=1.0, m0=0.2, gamma0=0.001)
N = 2_000_000


@pytest.mark.parametrize(("scheme", "target"), [("euler", 4), ("exact", None)])
def test_event_times(speedup, baselines, scheme, target):
    rng = np.random.default_rng(0)

    def ours():
        return MODEL.simulate(N, 150, scheme, 1.0, n_threads=1).time

    def theirs():
        return baselines.simulate_numba(rng, N, 1.0, 150)

    expected = theirs()
    if scheme == "euler":
        assert ours().mean() == pytest.approx(
            expected.mean(), abs=4 * expected.std() * (2 / N) ** 0.5
        )
    speedup(f"{scheme} simulation of {N:,} lives, against Numba's Euler", ours, theirs, 11, target)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("scheme", ["euler", "exact"])
def test_memory_of_ten_million_times(report, scheme):
    code = f"""
import re
from pathlib import Path
from gdsurv import DiffusionModel
def kilobytes(name):
    return int(re.search(name + r":\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
before = kilobytes("VmRSS")
{MODEL!r}.simulate(10_000_000, 150, {scheme!r}, 1.0, n_threads=1)
print((kilobytes("VmHWM") - before) * 1024 / 1e6)
"""
    megabytes = float(subprocess.check_output([sys.executable, "-c", code]))
    report(f"{scheme} simulation of 10,000,000 lives: peak {megabytes:.0f} MB beyond the import")
    assert megabytes < 300


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_of_a_billion_lives(report):
    code = f"""
import re
from pathlib import Path
from gdsurv import DiffusionModel, simulate_chunks
print(sum(cohort.time.sum() for cohort in simulate_chunks({MODEL!r}, 1e9, horizon=150)) / 1e9)
print(int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6)
"""
    mean, megabytes = map(float, subprocess.check_output([sys.executable, "-c", code]).split())
    ages = np.linspace(0, 150, 3001)
    expected = integrate.simpson(MODEL.moments(ages).survival, x=ages)
    report(f"a billion lives: mean {mean:.4f}, exactly {expected:.4f}; peak {megabytes:.0f} MB")
    assert mean == pytest.approx(expected, abs=4 * expected / 1e9**0.5)
    assert megabytes < 500
