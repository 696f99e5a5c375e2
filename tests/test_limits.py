"""Requests past the limits of docs/limits.md are refused at once, and by name."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from every_estimator import ESTIMATORS
from gdsurv import _memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps on memory need Linux")

CAPPED = """
import resource, sys
import numpy as np, pandas as pd
import gdsurv as gd
from every_estimator import ESTIMATORS, Fitter, people
from test_invariance import SIMULATIONS

def fitted(kind):
    fit = Fitter(kind)
    X, y, _ = fit.rows(people())
    return fit.plain, X, y

def repeated(rows, n):
    return np.broadcast_to(rows[:1], (n, *rows.shape[1:]))

fits = {kind: fitted(kind) for kind in ESTIMATORS}
fits["table"] = gd.LifeTableCurve("gompertz").fit(gd.datasets.load_us_life_table("male")), None, 0
models = {name: build(np.random.default_rng(0)) for name, build in SIMULATIONS.items()}
law, joint, y = gd.ParametricSurvival(), gd.JointDiffusionSurvival, fits["law"][2]
wide = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 60))).add_prefix("x")
wide = wide.assign(id=range(200), visit_time=0, half=np.arange(200) // 50)
dead, times = gd.outcome(np.ones(200), y.exit), np.linspace(0, 5, 1_000_000)

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 400_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
for request in sys.argv[1:]:
    try:
        eval(request)
        print("accepted")
    except ValueError as error:
        print(error)
"""
CHUNKS, DASK = "memory here. Simulate in chunks", "docs/large-jobs.md"
FEWER = "memory here. Predict fewer rows"
SIMULATED = ["exact", "two, exact", "first exit", "any process", "monitored", "gompertz"]
REQUESTS = {
    "models['exact'][0].simulate(1_000_000)": "accepted",
    "fits['law'][0].predict_survival(fits['law'][1], times[:50_000])": "accepted",
    "gd.DiffusionModel(a0=0, a1=0, b=0, mu2=0, m0=[0] * 51, gamma0=0)": "limit is from 1 to 50",
    "joint(markers=list(wide)[:51]).fit(wide, dead)": "limit of 50",
    "joint(markers=list(wide)[:50]).fit(wide, dead)": "parameters would need",
    "joint(markers=list(wide)[:50], strata='half').fit(wide, dead)": "limit of 20,000 parameters",
    "gd.MonitoredDiffusionSurvival(signals=list(wide)[:16]).fit(wide, dead)": "at most 16",
    "law.fit(np.zeros((200, 5001)), y)": "limit of 5,000",
    "law.fit(np.zeros((200, 5000)), y)": "5,000 covariates would need",
    "law.fit(np.arange(501).astype(str)[:, None].astype(object) + 'a', repeated(y, 501))": (
        "limit of 500"
    ),
    "law.fit(repeated(np.ones((1, 50)), 400_000), repeated(y, 400_000))": DASK,
    "fits['joint'][0].predict(pd.DataFrame(index=range(10**9), columns=[]))": DASK,
    "models['exact'][0].moments([1], 'euler', 1e-12)": "limit of 2,000,000 steps",
    "models['exact'][0].simulate(9, scheme='euler', step=1e-12)": "limit of 2,000,000 steps",
    "models['exact'][0].simulate(9, visits=1e-12)": "limit of 2,000,000 points",
    "models['exact'][0].simulate(10**6, step=1, paths=True)": CHUNKS,
    "models['first exit'][0].simulate(9, step=1e-12)": "limit of 2,000,000 steps",
    "models['any process'][0].simulate(9, 9, step=1e-12)": "limit of 2,000,000 points",
    "models['monitored'][0].simulate(9, 9, step=1e-12)": CHUNKS,
    "fits['table'][0].predict_survival(None, times, age=np.arange(60))": FEWER,
    "fits['law'][0].predict_survival(fits['law'][1], times[:100_000], age=1)": FEWER,
    "fits['law'][0].survival_interval(fits['law'][1], times[:50_000])": FEWER,
}
for kind in ESTIMATORS:
    fit, X = f"fits[{kind!r}][0]", f"fits[{kind!r}][1]"
    REQUESTS[f"{fit}.predict_survival({X}, times)"] = FEWER
    REQUESTS[f"{fit}.fit({X}, repeated(y, 10**9))"] = DASK
for name in SIMULATED:
    for n in ("10**8", "10**12"):
        request = f"models[{name!r}][0].simulate({n}, horizon=80, **models[{name!r}][1])"
        REQUESTS[request] = CHUNKS


def test_requests_past_the_limits_are_refused_under_a_memory_cap():
    command = [sys.executable, "-c", CAPPED, *REQUESTS]
    result = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parent)
    assert result.returncode == 0, result.stderr
    for (request, expected), line in zip(REQUESTS.items(), result.stdout.splitlines(), strict=True):
        assert expected in line, request


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": 300_000_000}),
        ("0::/job/step", {"job/memory.max": 300_000_000, "job/step/memory.max": "max"}),
        ("5:cpu:/\n4:memory:/docker/1f\n0::/", {"memory/memory.limit_in_bytes": 300_000_000}),
    ],
)
def test_a_containers_limit_counts(groups, files, tmp_path, monkeypatch):
    pages = 100_000_000 // os.sysconf("SC_PAGE_SIZE")
    for name, value in (files | {"cgroup": groups, "statm": f"0 {pages} 0 0 0 0 0"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    monkeypatch.setattr(_memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(_memory, "_GROUPS", tmp_path)
    _memory.check_fits(1.9e8, "It", "")
    with pytest.raises(ValueError, match=r"0\.21 GB, more than the limit of 0\.2 GB"):
        _memory.check_fits(2.1e8, "It", "")
