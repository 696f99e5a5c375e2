"""The Fokker-Planck solver against Crank-Nicolson steps on SciPy's banded solver."""

import time

import numpy as np
import pytest
from scipy import linalg

import gdcore
import gdsurv as gd

POINTS, TIMES = 1000, np.arange(101.0)
EXACT = gd.DiffusionModel(a0=0.02, a1=-0.05, b=0.1, mu0=0.002, mu2=0.1, m0=0.2, gamma0=0.01)
FUNCTIONS = (
    lambda t, y: 0.02 - 0.05 * y,
    lambda t, y: np.full_like(y, 0.1),
    lambda t, y: 0.002 + 0.1 * y**2,
    lambda y: np.exp(-((y - 0.2) ** 2) / 0.02),
)


def solve_banded(step=0.1):
    """Central differences on a fixed grid, with steps that are about as accurate."""
    drift, diffusion, hazard, initial = FUNCTIONS
    y, gap = np.linspace(-2.2, 2.8, POINTS, retstep=True)
    f = initial(y) / initial(y).sum()
    survival = [1.0]
    for t in np.arange(step / 2, TIMES[-1], step):
        a, d = drift(t, y) / (2 * gap), diffusion(t, y) ** 2 / (2 * gap**2)
        bands = step / 2 * np.array([a - d, 2 * d + hazard(t, y), -a - d])
        bands[1] += 1
        f = 2 * linalg.solve_banded((1, 1), bands, f, check_finite=False) - f
        survival.append(f.sum())
    return np.array(survival[:: round(1 / step)])


def solve(functions=FUNCTIONS):
    curve = gd.FokkerPlanckModel(*functions).moments(TIMES, points=POINTS)
    assert curve.density.shape == (len(TIMES), POINTS)
    return curve.survival


def test_a_century_on_a_thousand_points(report):
    inside = []

    def timed(function):
        def call(*arguments):
            start = time.perf_counter()
            result = function(*arguments)
            inside.append(time.perf_counter() - start)
            return result

        return call

    costs = []
    for _ in range(15):
        inside.clear()
        start = time.perf_counter()
        survival = solve(map(timed, FUNCTIONS))
        costs.append(time.perf_counter() - start - sum(inside))
    assert survival == pytest.approx(EXACT.moments(TIMES).survival, rel=1e-4)
    report(f"Fokker-Planck, 100 years on 1,000 points: {1e3 * np.median(costs):.1f} ms of our own")
    if gdcore.instruction_set != "baseline":
        assert np.median(costs) <= 0.05


def test_against_a_banded_solver(speedup):
    assert solve_banded() == pytest.approx(EXACT.moments(TIMES).survival, rel=1e-4)
    speedup("Fokker-Planck against SciPy on a grid chosen by hand", solve, solve_banded, rounds=9)
