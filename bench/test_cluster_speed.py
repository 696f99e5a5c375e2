"""What a cluster adds to a fit, and the figures from which a larger one's time follows."""

import statistics
import time
from collections import Counter

import numpy as np
import pytest
from sklearn.base import clone

import gdsurv as gd
from gdsurv.cluster._spread import Spread
from gdsurv.cluster._workers import array_bytes

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

Y = ["event", "time"]
MODEL = gd.DiffusionModel(a0=0.1, a1=-0.2, b=0.3, mu0=0.02, mu1=0.02, mu2=0.1, m0=0.3, gamma0=0.2)
VISITS = {"horizon": 15, "visits": 1.5, "noise_variance": 0.05}
JOINT = gd.JointDiffusionSurvival(markers="y1")
PEOPLE, PARTITIONS = 1_000_000, 4


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(n_workers=2, threads_per_worker=1, **local) as client:
        yield client


@pytest.fixture(scope="module")
def people(client, tmp_path_factory):
    path = tmp_path_factory.mktemp("cluster") / "people"
    gd.simulate_to_parquet(MODEL, PEOPLE, path, PEOPLE // PARTITIONS, client=client, **VISITS)
    return dd.read_parquet(path)


def seconds(function, rounds):
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def test_the_cost_of_an_evaluation_apart_from_its_kernel(client, report):
    table = MODEL.simulate(1000, **VISITS).to_frame()
    given = JOINT.fit(table, gd.outcome(table["event"], table["time"])).params_

    def cost(n_partitions):
        frame = dd.from_pandas(table, n_partitions)
        problem = clone(JOINT).set_params(fixed=given).fit(frame, Y)._fit.problem
        return seconds(lambda: problem.evaluate(np.empty(0)), 100)

    few, many = cost(2), cost(130)
    report(
        f"Cluster, one evaluation: {1e3 * few:.1f} ms, and {1e3 * (many - few) / 64:.2f} ms for "
        "each more partition on a worker"
    )


@pytest.mark.parametrize(
    "estimator",
    [JOINT, gd.LatentDiffusionSurvival(), gd.ParametricSurvival("weibull")],
    ids=["joint", "latent", "weibull"],
)
def test_a_million_people(estimator, people, speedup, report, monkeypatch):
    is_joint, name = estimator is JOINT, type(estimator).__name__
    frame = people if is_joint else people[people["visit_time"] == 0][[*Y, "y1"]]
    table = frame.compute()
    X, y = table.drop(columns=Y), gd.outcome(table["event"], table["time"])
    calls, each, sample, samples = Counter(), Spread.each, Spread.sample, set()

    def counted(self, function):
        is_evaluation = getattr(function, "__qualname__", "").startswith("Pooled")
        calls["sample" if self._name in samples else "full" if is_evaluation else "summary"] += 1
        return each(self, function)

    def sampled(self, size):
        samples.add((drawn := sample(self, size))._name)
        return drawn

    def mapped(self, function, map=Spread.map, **options):
        made = map(self, function, **options)
        samples.update([made._name] * (self._name in samples))
        return made

    with monkeypatch.context() as patch:
        for method, spy in (("each", counted), ("sample", sampled), ("map", mapped)):
            patch.setattr(Spread, method, spy)
        ours = clone(estimator).fit(frame, Y)
    assert ours.log_likelihood_ == pytest.approx(
        clone(estimator).fit(X, y).log_likelihood_, abs=0.01
    )

    problem, x = ours._fit.problem, ours._fit.x
    parts = getattr(problem.likelihood, "parts", None) or problem.spells
    held = parts.total(lambda part: array_bytes(part, set()))
    moves = iter(np.arange(1, 6) * 1e-6)
    one = seconds(lambda: problem.evaluate(x + next(moves)), 5)
    report(
        f"Cluster, {name}: {calls['full']} evaluations of all {len(table):,} rows, at "
        f"{1e3 * one:.0f} ms each, {calls['summary']} summaries of them, and {calls['sample']} "
        f"calls to a sample; {held / len(table):.0f} bytes a row kept on the workers"
    )
    speedup(
        f"Cluster of two workers against one thread, {name}",
        lambda: clone(estimator).fit(frame, Y),
        lambda: clone(estimator).fit(X, y),
        rounds=1,
    )


def test_simulation_to_parquet(client, speedup, tmp_path):
    def write(name, **options):
        gd.simulate_to_parquet(MODEL, 2 * PEOPLE, tmp_path / name, 250_000, **options, **VISITS)

    speedup(
        "Cluster of two workers against one thread, two million people to Parquet",
        lambda: write("folder", client=client),
        lambda: write("file.parquet"),
        rounds=2,
    )
