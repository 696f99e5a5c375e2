"""Ctrl-C stops kernels, and calls from several Python threads do not disturb each other."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gdsurv as gd
from twins import ALL_TERMS

SLOW = gd.DiffusionModel(a0=0.0, a1=-0.1, b=0.01, mu2=1e-3, m0=0.2, gamma0=0.001)
TWO = gd.DiffusionModel(
    a0=[0, 0], a1=-np.eye(2), b=np.eye(2), mu2=1e-6 * np.eye(2), m0=[0, 0], gamma0=np.eye(2)
)
SENSOR = gd.MonitoredDiffusionModel(a0=0, a1=-100, b1=1, A1=1, B=1, mu2=1e-6, m0=0, gamma0=1)
X = np.linspace(0, 1, 20_000)[:, None]
Y = gd.outcome(np.ones(len(X), dtype=bool), np.full(len(X), 150.0))
FIXED = {"a0": 0.0, "a1": -0.1, "b": 0.01, "mu0": 0.0, "mu2": 1.0, "m0": 0.2, "gamma0": 0.001}


def latent(threads, **settings):
    estimator = gd.LatentDiffusionSurvival("euler", 1e-3, FIXED | {"x0": 0.1}, n_threads=threads)
    return estimator.set_params(**settings)


# Each takes from ten seconds to hours.
LONG = {
    "euler": lambda threads: SLOW.simulate(10**6, 150, "euler", 1e-4, n_threads=threads),
    "exact": lambda threads: SLOW.simulate(10**6, 150, visits=1e-3, n_threads=threads),
    "system": lambda threads: TWO.simulate(10**4, 150, "euler", 1e-4, n_threads=threads),
    "first exit": lambda threads: gd.FirstExitModel().simulate(10**6, step=1e-4, n_threads=threads),
    "monitored": lambda threads: SENSOR.simulate(4000, 1000, 100, n_threads=threads),
    "likelihood": lambda threads: latent(threads).fit(X, Y),
    "moments": lambda threads: latent(threads).fit(X[:2], Y[:2]).predict_hazard(X, [1500]),
    "system moments": lambda threads: (
        latent(threads, age_factor=True, step=0.01, fixed=FIXED | {"x0": 0.1, "theta": 0.0})
        .fit(X[:2], Y[:2])
        .predict_hazard(X, [1500])
    ),
}


class Stop(Exception):
    """Stands in for KeyboardInterrupt, which would end the test run if it came late."""


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer's signal")
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("job", LONG)
def test_a_signal_stops_a_kernel(job, threads):
    """Signals that wait for a kernel's end merge into one, so only a watched one sees three."""
    seen = []

    def handle(_, frame):
        seen.append((frame, frame.f_lasti))
        if seen[-3:] == [seen[-1]] * 3:
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise Stop

    assert threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGALRM, handle)
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
    try:
        with pytest.raises(Stop):
            LONG[job](threads)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert len(SLOW.simulate(5, n_threads=threads).time) == 5


def test_python_threads_get_the_results_of_one(pbc):
    model = gd.DiffusionModel(**ALL_TERMS)
    y = model.simulate(300, 20).y
    law = gd.ParametricSurvival("makeham").fit(None, y)
    calls = [
        lambda: model.simulate(50_000, 20, "euler", 0.5, n_threads=2).time.sum(),
        lambda: model.simulate(50_000, 20, n_threads=2).time.sum(),
        lambda: TWO.simulate(500, 5, visits=1).to_frame()["y2"].sum(),
        lambda: gd.FirstExitModel().survival([50, 80]).sum(),
        lambda: gd.JointDiffusionSurvival(markers="log_bili").fit(*pbc).log_likelihood_,
        lambda: gd.ParametricSurvival("makeham").fit(None, y).log_likelihood_,
        lambda: law.predict_survival(None, np.linspace(0, 9, 50_000)).sum(),
    ]
    expected = [call() for call in calls]
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(lambda call: call(), calls * 4)) == expected * 4
