"""Each kernel against a part of its work that no tuning could remove.

A ratio of 1 would mean that all the rest is free.
"""

import numpy as np
import pytest

import gdcore
import gdsurv as gd
from cohorts import MODEL_1986, TWO_MARKERS, value_and_gradient, weibull_records

KEY = np.array([1, 2], dtype=np.uint64)
N = 1_000_000


def normals(count):
    return lambda: gdcore.elementary.sum_normals(KEY, int(count))


def logarithms_and_exponentials(count):
    """`count` of each, on arrays that fit the processor's cache."""
    x, log, exp = np.linspace(0.5, 2, 3 * 10_000).reshape(3, -1)
    return lambda: [gdcore.elementary.log_and_exp(x, log, exp) for _ in range(int(count) // len(x))]


def test_euler_steps(speedup):
    def ours():
        return MODEL_1986.simulate(N, 150, "euler", 1.0, n_threads=1).time

    speedup("Limit: Euler simulation, its normals", ours, normals(ours().sum() + 2 * N), 7)


def test_first_exit_steps(speedup):
    def ours():
        return gd.FirstExitModel().simulate(N // 10, step=0.1, n_threads=1).time

    speedup("Limit: first-exit simulation, its normals", ours, normals(ours().sum() / 0.1), 7)


def test_general_steps(speedup):
    model = gd.DiffusionModel(
        a0=[0.02, 0],
        a1=-0.1 * np.eye(2),
        b=0.01 * np.eye(2),
        mu2=np.eye(2),
        m0=[0.2, 0],
        gamma0=0.001 * np.eye(2),
    )

    def ours():
        return model.simulate(N // 10, 150, "euler", 1.0, n_threads=1).time

    speedup(
        "Limit: Euler simulation of two variables, its normals", ours, normals(2 * ours().sum()), 7
    )


def test_exact_simulation(speedup):
    def limit():
        gdcore.laws.draw_exponentials(KEY, np.empty(N))

    name = "Limit: exact simulation, its exponentials"
    speedup(name, lambda: MODEL_1986.simulate(N, n_threads=1), limit, 11)


@pytest.mark.parametrize("markers", [["log_bili"], TWO_MARKERS])
def test_joint_likelihood(speedup, markers):
    """A visit takes a logarithm for each marker and one for its span; a pair stands for two."""
    limit = logarithms_and_exponentials(194_500 * (len(markers) + 1) / 2)
    name = f"Limit: {len(markers)}-marker gradient, its logarithms"
    speedup(name, value_and_gradient(markers, 100), limit, 11)


def test_law_likelihood(speedup):
    X, y = weibull_records(N)
    fit = gd.ParametricSurvival("weibull", n_threads=1).fit(X, y)._fit
    columns, rng = X.to_numpy().T.copy(), np.random.default_rng(0)
    functions = logarithms_and_exponentials(N)

    def ours():
        # A problem remembers its last point.
        return fit.problem.evaluate(fit.x + 1e-6 * rng.random())

    name = "Limit: Weibull gradient, a pass over X, a logarithm and an exponential"
    speedup(name, ours, lambda: (fit.x[-5:] @ columns, functions()), 11)
