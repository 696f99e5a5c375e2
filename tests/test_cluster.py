"""Fits, simulations and studies on a real Dask cluster, against the same on one machine."""

import copy
import gc
import itertools
import multiprocessing
import os
import pickle
import re
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from threadpoolctl import threadpool_info, threadpool_limits

import gdcore
import gdsurv as gd
from gdsurv._jobs import run_jobs
from gdsurv._threads import thread_count
from gdsurv.cluster._partitions import open_partitions
from gdsurv.cluster._spread import Spread

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

Y = ["event", "time"]
PROCESS = {"a0": 0.1, "a1": -0.2, "b": 0.3, "mu0": 0.02, "mu1": 0.02, "mu2": 0.1}
MODEL = gd.DiffusionModel(**PROCESS, m0=0.3, gamma0=0.2)
GOMPERTZ = gd.ParametricModel("gompertz", alpha=-4.0, beta=0.1)
# Each evaluation is a round trip, so most fits here free only a few parameters.
JOINT = gd.JointDiffusionSurvival(markers="y1", fixed=PROCESS | {"gamma0": 0.2})
# The general model's search stops, and measures the curvature, a little short of the maximum.
COARSE = 1e-3
LATENT = {"a0": 0.1, "a1": -0.2, "b": 0.1, "mu0": 0.01, "mu2": 0.1, "m0": 0.1, "gamma0": 0.01}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """Two processes of two threads, whose libraries would each take four more if let."""
    threads = {"OMP_NUM_THREADS": "4", "OPENBLAS_NUM_THREADS": "4"}
    # How long Dask may wait for a worker that it does not yet know to be dead.
    settings = {"distributed.comm.timeouts.connect": "4s"}
    # Dask's watch on itself takes a tenth of a core.
    settings |= {
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "1s",
    }
    if "forkserver" in multiprocessing.get_all_start_methods():
        # Workers, and those that replace them, then start without importing it all again.
        settings["distributed.worker.multiprocessing-method"] = "forkserver"
        with dask.config.set(settings):
            preload = ["gdsurv", "dask.dataframe", "distributed", "pyarrow.parquet"]
            distributed.utils.get_mp_context().set_forkserver_preload(preload)
    with (
        mock.patch.dict(os.environ, threads),
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path_factory.mktemp("dask"),
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def visits(n=300, seed=0):
    table = MODEL.simulate(n, 10, visits=2, noise_variance=0.05, random_state=seed).to_frame()
    random, who = np.random.default_rng(seed), table["id"].to_numpy()
    return table.assign(
        age=random.normal(60, 8, n)[who],
        region=np.array(["west", "north", "east"])[3 * who // n],
        weight=np.where(who < n // 2, 2.0, random.uniform(0.5, 2, n)[who]),
    )


def lives(n=600, seed=0):
    random = np.random.default_rng(seed)
    entry = random.uniform(0, 5, n)
    cohort = GOMPERTZ.simulate(n, 30, entry=entry, random_state=seed)
    columns = {"event": cohort.event, "time": cohort.time, "entry": entry}
    columns |= {"age": random.normal(2000, 8, n), "region": random.choice(list("cab"), n)}
    return pd.DataFrame(columns)


def in_pieces(table, *cuts):
    """Return a Dask frame with partitions that end at these rows."""
    ends = [0, *cuts, len(table)]
    return of_pieces([table.iloc[a:b] for a, b in itertools.pairwise(ends)])


def of_pieces(pieces):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(list(map(dask.delayed, pieces)), pieces[0][:0], verify_meta=False)


def outcome(table, **options):
    return gd.outcome(table["event"], table["time"], table.get("entry"), **options)


def assert_same_fit(ours, single, tolerance=1e-5):
    a, b = ours.summary(), single.summary()
    assert list(a.index) == list(b.index)
    assert list(a["note"]) == list(b["note"])
    assert (b["std_error"] > 0).any()
    room = tolerance * b["std_error"].fillna(b["estimate"].abs())
    assert (abs(a["estimate"] - b["estimate"]) <= room).all()
    assert_allclose(a["std_error"], b["std_error"], rtol=tolerance)
    assert_allclose([ours.log_likelihood_, ours.bic_], [single.log_likelihood_, single.bic_], 1e-10)
    assert list(ours.params_) == list(single.params_)
    assert ours.coef_.shape == single.coef_.shape
    assert ours.converged_
    assert_allclose(*(sums_of(fit._fingerprint) for fit in (ours, single)), 1e-10)


def sums_of(fingerprint):
    """Return all that tells `compare` whether two fits had the same data."""
    fields = vars(fingerprint) | {"covariates": list(fingerprint.covariates.values())}
    return np.concatenate(list(map(np.ravel, fields.values())))


def test_importing_gdsurv_leaves_dask_alone():
    code = "import sys, gdsurv; print({'dask', 'distributed'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_one_marker_with_every_awkward_partition(client, tmp_path):
    table = visits().sort_values(["event", "id"], kind="stable", ignore_index=True)
    # Empty, without events, of one row, and cut through subjects; weights are whole in some.
    frame = in_pieces(table, 0, 104, 105, 105, 700)
    assert not table["event"][:105].any()
    assert table["id"][103] == table["id"][105]
    estimator = clone(JOINT).set_params(covariates=["age", "region"])
    single = clone(estimator).fit(table, outcome(table), table["weight"])
    ours = estimator.fit(frame, Y, "weight")
    assert_same_fit(ours, single)
    assert_array_equal(ours.unique_times_, single.unique_times_)
    assert_array_equal(ours.feature_names_in_, single.feature_names_in_)
    assert_allclose(ours.log_likelihood(frame, frame[Y], frame["weight"]), ours.log_likelihood_)
    gd.save(ours, tmp_path / "fit.json")
    loaded = gd.load(tmp_path / "fit.json")
    assert_allclose(loaded.predict_survival(table, [3]), single.predict_survival(table, [3]), 1e-7)


def test_the_general_model_with_strata_causes_and_changing_covariates(client):
    table = visits(400)
    random, who = np.random.default_rng(1), table["id"].to_numpy()
    table = table.assign(
        z=(table["y1"] + random.normal(size=len(table))).where(who >= 100),
        site=who % 2 * (who >= 100) + 7,
        # The first partition has neither the second cause, nor a dose that changes.
        event=table["event"] * (1 + (who >= 100) * random.integers(2, size=400)[who]),
        dose=np.where(who >= 100, random.random(len(table)), 0.5),
    )
    estimator = gd.JointDiffusionSurvival(
        markers=["y1", "z"],
        covariates=["dose", "max(y1)"],
        start_covariates="region",
        strata="site",
        causes=["death", "transfer"],
        diagonal=True,
        fixed={"mu1": 0, "mu2": 0, "a1": -0.2 * np.eye(2), "b": 0.3 * np.eye(2)},
    )
    single = clone(estimator).fit(table, outcome(table))
    assert_same_fit(estimator.fit(in_pieces(table, (who < 100).sum(), 1000), Y), single, COARSE)


@pytest.mark.parametrize("options", [{}, {"age_factor": True}], ids=["plain", "general"])
def test_latent(client, options):
    table = lives().assign(age=lambda t: t["age"] - 2000, w=lambda t: 1 + (t.index > 400) / 3)
    X = table[["age", "region"]]
    estimator = gd.LatentDiffusionSurvival(fixed=LATENT, **options)
    single = clone(estimator).fit(X, outcome(table), table["w"])
    assert_same_fit(estimator.fit(in_pieces(table, 0, 250), [*Y, "entry"], "w"), single, COARSE)


@pytest.mark.parametrize(
    "estimator",
    [
        gd.ParametricSurvival("piecewise_constant"),
        gd.ParametricSurvival("makeham", alpha=0.5),
        gd.ParametricSurvival(solver="alternating", fixed={"beta": 0.1}),
        gd.ParametricSurvival(
            gd.CustomLaw(
                lambda t, a, b: a + b * t,
                {"a": 0.01, "b": 0.005},
                cumulative_hazard=lambda t, a, b: a * t + b * t**2 / 2,
                positive=["a", "b"],
            )
        ),
    ],
    ids=["default breaks", "penalised", "alternating", "custom"],
)
def test_laws(client, estimator):
    table = lives().assign(age=lambda t: t["age"] - 2000)
    table = table.sort_values(["event", "region"], ignore_index=True)
    frame, X = in_pieces(table, 20, 20, 300), table[["age", "region"]]
    single = clone(estimator).fit(X, outcome(table))
    ours = clone(estimator).fit(frame[list(X)], frame[Y], entry=frame["entry"])
    assert_same_fit(ours, single)
    assert ours._fitted.law.kinks == single._fitted.law.kinks


def test_events_in_intervals_without_covariates(client):
    table = lives()
    lower = np.where(table["event"] & (table.index > 300), np.floor(table["time"]), table["time"])
    table = table[Y].assign(lower=lower)
    y = gd.interval_outcome(lower, table["time"].where(table["event"], np.inf))
    ours = gd.ParametricSurvival("weibull").fit(None, in_pieces(table, 300), sample_weight=2)
    assert_same_fit(ours, gd.ParametricSurvival("weibull").fit(None, y, np.full(len(y), 2)))


def test_spells_of_one_person_are_brought_together(client):
    table = lives().assign(w=1.5, person=lambda t: "p" + t.index.astype(str))
    middle = (table["entry"] + table["time"]) / 2
    table = pd.concat([table.assign(time=middle, event=False), table.assign(entry=middle)])
    table = table.reset_index(drop=True)
    X = table[["age", "region"]]
    single = gd.ParametricSurvival().fit(X, outcome(table), table["w"], subject=table["person"])
    fit = gd.ParametricSurvival().fit
    assert_same_fit(fit(in_pieces(table, 600), Y, "w", entry="entry", subject="person"), single)
    table.loc[603, "entry"] = 0.0
    with pytest.raises(ValueError, match=r"overlap.* row 3 of partition 0 .* and others"):
        fit(in_pieces(table, 600), Y, "w", entry="entry", subject="person")


def rows_by_partition(table, frame):
    partitions = open_partitions(frame, Y, {}, ["id"]).by_subject("id")
    ids = partitions.summarise(lambda piece: piece.X["id"].tolist())
    assert sorted(map(str, itertools.chain(*ids))) == sorted(table["id"].map(str))
    assert sum(len(set(own)) for own in ids) == table["id"].nunique()
    return ids


def test_only_subjects_who_are_split_move(client):
    table = pd.DataFrame({"id": [1, 2, 2, 2, 2, 3, 4, 4], "event": True, "time": 1.0})
    ids = rows_by_partition(table, in_pieces(table, 2, 3, 3, 4, 7))
    assert ids == [[1, 2, 2, 2, 2], [3, 4, 4]]
    table["id"] = ["b", "z", "z", 7, "a", "y", "y", "a"]
    assert rows_by_partition(table, in_pieces(table, 4)) == [["b", "z", "z", 7], list("ayya")]
    table["id"] = ["b", "z", "z", 7, "a", "y", "b", 7]
    rows_by_partition(table, in_pieces(table, 2, 4))


def test_categories_keep_their_order_however_they_are_spread(client, tmp_path):
    table = lives().sort_values("region", ascending=False, ignore_index=True)[[*Y, "region"]]

    def effects(frame):
        return list(gd.ParametricSurvival("exponential").fit(frame, Y).summary().index[1:])

    each_its_own = in_pieces(table, 100, 350).astype({"region": "category"})
    assert effects(each_its_own) == ["region=b", "region=c"]
    table["region"] = pd.Categorical(table["region"], ["b", "unused", "c", "a"])
    in_pieces(table, 100, 350).to_parquet(tmp_path)
    assert effects(dd.read_parquet(tmp_path)) == ["region=c", "region=a"]


def test_profiles_and_predictions_also_of_copies(client):
    table = lives()[[*Y, "age"]]
    frame, X = in_pieces(table, 250), table[["age"]]
    single = gd.ParametricSurvival(fixed={"age": 0.0, "alpha": -4.0})
    ours = clone(single).fit(frame, Y)
    expected = single.fit(X, outcome(table)).profile("beta", values=[0.09])
    copied = pickle.loads(pickle.dumps(ours))
    with pytest.raises(RuntimeError, match=r"on a Dask cluster.*Give profile or contour X and y"):
        copied.profile("beta")
    for found in (
        ours.profile("beta", values=[0.09]),
        copied.profile("beta", frame, Y, values=[0.09]),
    ):
        assert_allclose(found.interval, expected.interval, rtol=1e-7)
        assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-10)
    curves = frame[["age"]].map_partitions(
        lambda part: pd.DataFrame(ours.predict_survival(part, [9])), meta={0: float}
    )
    assert_allclose(curves.compute(), single.predict_survival(X, [9]), rtol=1e-8)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("time", -1, r"'time' is negative in row 5 of partition 2 \(counting from 0\)"),
        ("event", 2, r"'event' holds 0, 1, 2, .* in row 5 of partition 2"),
        ("age", np.nan, r"'age' is missing in row 5 of partition 2"),
        ("id", np.nan, r"'id' is missing in row 5 of partition 2"),
        ("region", None, r"'region' is missing in row 5 of partition 2"),
        ("visit_time", 99, r"after the exit in 'time' for subject {id}"),
    ],
)
def test_bad_rows_are_named_where_the_user_has_them(client, column, value, message):
    table = visits(60).astype({"event": int})
    if column in ("time", "id"):
        # These rows are then regrouped by a shuffle, and the others across a boundary.
        table = table.sample(frac=1, random_state=0, ignore_index=True)
    message = message.format(id=table["id"][105])
    table.loc[105, column] = value
    with pytest.raises(ValueError, match=message):
        clone(JOINT).set_params(covariates=["age", "region"]).fit(in_pieces(table, 0, 100), Y)


def test_faults_that_only_the_whole_table_shows(client):
    table, fit = lives()[[*Y, "age", "region"]], gd.ParametricSurvival("weibull").fit
    for changes, message in [
        ({"event": False}, "has no events"),
        ({"region": "a"}, "'region' is constant"),
        ({"twice": 2 * table["age"]}, "'age', 'twice' are collinear"),
        ({"name": "n" + table.index.astype(str)}, "'name' has 600 categories"),
        (
            {"time": table["time"].mask(table.index == 302, 0), "event": True},
            "row 2 of partition 1",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(in_pieces(table.assign(**changes), 300), Y)
    with pytest.raises(ValueError, match="has no events"):
        fit(in_pieces(table[:0], 0)[Y], Y)
    table = table[[*Y, "region"]].assign(event=table["event"] & (table["region"] != "b"))
    with pytest.warns(UserWarning, match="'b' of 'region' has no events"):
        gd.ParametricSurvival("exponential").fit(in_pieces(table, 300), Y)


def test_warnings_come_back_from_the_workers(client):
    table = visits(60)
    table = pd.concat([table[:1], table, table[-1:]], ignore_index=True)
    estimator = clone(JOINT).set_params(fixed=JOINT.fixed | {"m0": 0, "noise_variance": 1})
    with pytest.warns(UserWarning, match="exact duplicates .* subject 0.* 1 of the other"):
        estimator.fit(in_pieces(table, 100), Y)


def test_arguments_that_do_not_match(client):
    table, fit = lives()[[*Y, "age"]], gd.ParametricSurvival().fit
    frame = in_pieces(table, 300)
    for arguments, message in [
        ((frame, outcome(table)), "y must be a Dask frame of event, time"),
        ((frame, frame), "columns 'event', 'time', 'age'"),
        ((table, frame[Y]), "X must be a Dask DataFrame"),
        ((frame, ["event", "exit"]), "no column named 'exit'"),
        ((frame, Y, np.ones(600)), "sample_weight must be a Dask Series"),
        ((frame[["age"]], in_pieces(table[Y], 1, 2)), "partitioned alike"),
        ((frame[["age"]], in_pieces(table[Y][::-1], 300)), "differ in their index"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(*arguments)


def test_all_else_refuses_without_computing(client):
    table = visits(60)
    X, y = table[["age"]], outcome(table)
    law, joint = gd.ParametricSurvival().fit(X, y), clone(JOINT).fit(table, y)
    frame = dd.from_map(lambda _: 1 / 0, [0, 1], meta=table[:0])
    calls = [
        lambda: gd.outcome(frame["event"], frame["time"]),
        lambda: gd.FirstExitSurvival().fit(frame[["age"]], frame[Y]),
        lambda: gd.FirstExitSurvival().fit(frame[["age"]], y),
        lambda: gd.CompetingRisks(law).fit(frame[["age"]], frame[Y]),
        lambda: gd.ParametricSurvival().fit(X, y, frame["weight"]),
        lambda: joint.smooth(frame),
    ]
    for fit, own in ((law, frame[["age"]]), (joint, frame)):
        calls += [
            lambda fit=fit, own=own: fit.predict(own),
            lambda fit=fit, own=own: fit.predict_survival(own, [1]),
            lambda fit=fit, own=own: fit.survival_interval(own, [1]),
            lambda fit=fit, own=own: fit.score(own, frame[Y]),
            lambda fit=fit, own=own: fit.sandwich(own, frame[Y]),
            lambda fit=fit, own=own: fit.bootstrap(own, y),
            lambda fit=fit, own=own: gd.residuals(fit, own, frame[Y]),
        ]
    for call in calls:
        with pytest.raises(ValueError, match="is a Dask collection"):
            call()


def test_a_dask_frame_needs_a_cluster(monkeypatch):
    monkeypatch.setattr(distributed, "get_client", mock.Mock(side_effect=ValueError))
    with pytest.raises(ValueError, match=r"start one by dask\.distributed\.Client"):
        gd.ParametricSurvival().fit(in_pieces(lives(), 300), Y)


def test_quantiles_come_from_sums_alone(client):
    table = lives(3000)[Y].assign(w=np.arange(3000) % 4)
    table.loc[:200, "time"] = 0.0
    parts = open_partitions(in_pieces(table, 100, 2000), Y, {}).read(lambda piece: piece)
    times, shares = table["time"].to_numpy(), np.array([0.01, 0.3, 0.6, 1.0])
    found = parts.reaching(lambda p: (p.y["time"], p.X["w"].to_numpy()), shares)
    assert_array_equal(found, np.quantile(times.repeat(table["w"]), shares, method="inverted_cdf"))
    assert_allclose(parts.quantile(lambda p: p.y["time"], 0.4), np.quantile(times, 0.4), 1e-14)
    grid, distinct = parts.distinct(lambda p: p.y["time"]), np.unique(times)
    assert len(grid) <= 1000 < len(distinct)
    assert_allclose(np.quantile(grid, shares), np.quantile(distinct, shares), atol=0.05)


@pytest.fixture
def received(monkeypatch):
    """All bytes that reach this process, which is the client's and also the scheduler's."""
    messages, read = [], distributed.comm.tcp.from_frames

    async def spy(frames, **options):
        messages.append(b"".join(map(bytes, frames)))
        return await read(frames, **options)

    monkeypatch.setattr(distributed.comm.tcp, "from_frames", spy)
    return messages


def test_large_fits_leave_the_data_on_the_workers(client, tmp_path, received):
    settings = {"horizon": 10, "visits": 2, "noise_variance": 0.05}
    gd.simulate_to_parquet(MODEL, 40_000, tmp_path / "people", 10_000, client=client, **settings)
    frame, table = (
        dd.read_parquet(tmp_path / "people"),
        MODEL.simulate(40_000, **settings).to_frame(),
    )
    firsts = table[table["visit_time"] == 0]
    rows = frame[frame["visit_time"] == 0][[*Y, "y1"]]
    latent = gd.LatentDiffusionSurvival(fixed=LATENT)
    secrets = np.append(table["y1"], table["time"])

    def leaked():
        stream = b"".join(received)
        received.clear()
        numbers = [np.frombuffer(stream, float, (len(stream) - at) // 8, at) for at in range(8)]
        return np.isin(secrets.view(int), np.concatenate(numbers).view(int))

    for estimator, X, own in [
        (JOINT, table, frame),
        (latent, firsts[["y1"]], rows),
        (gd.ParametricSurvival(), firsts[["y1"]], rows),
    ]:
        ours = clone(estimator).fit(own, Y)
        # A few extremes of each partition, and nothing that grows with its rows.
        assert len(np.unique(secrets[leaked()])) <= 4 * 10
        assert_same_fit(ours, clone(estimator).fit(X, outcome(table.loc[X.index])), COARSE)
    frame.partitions[0].compute()
    assert leaked().mean() > 0.2


def test_workers_let_go_with_the_estimator(client):
    def held():
        return {key for key in client.who_has() if "gdsurv-part" in str(key)} - before

    before = set(client.who_has())
    fit = gd.ParametricSurvival().fit(in_pieces(lives()[Y], 300), Y)
    assert held()
    del fit
    deadline = time.monotonic() + 20
    while held() and time.monotonic() < deadline:
        gc.collect()
        time.sleep(0.05)
    assert not held()


def test_packed_partitions_can_move_between_workers(client):
    """As they do when a cluster shrinks, or spills them to disk."""
    table = visits(60).assign(time=lambda t: np.ceil(t["time"]))
    given = JOINT.fixed | {"m0": 0, "noise_variance": 1}
    for options in ({}, {"scheme": "euler", "step": 1.0, "age_factor": True}):
        estimator = clone(JOINT).set_params(
            fixed=given | {"theta": 0.1} if options else given, **options
        )
        problem = estimator.fit(in_pieces(table, 100), Y)._fit.problem
        parts = problem.data._parts if options else problem.likelihood.parts
        before = problem.evaluate(np.empty(0))[0]
        for number, future in parts._futures.items():
            (holders,) = client.who_has([future]).values()
            others = set(client.nthreads()) - set(holders) or holders
            parts._futures[number] = client.submit(copy.copy, future, workers=list(others))
        parts._name = "not the key of any part"
        assert problem.evaluate(np.empty(0))[0] == before
        assert_allclose(before, clone(estimator).fit(table, outcome(table)).log_likelihood_, 1e-12)


def dying_once(folder):
    """Return a function that ends the process of the first worker to call it."""
    client_process, witness = os.getpid(), folder / "died"

    def die():
        if os.getpid() != client_process:
            try:
                witness.mkdir()
            except FileExistsError:
                return
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    return die


@pytest.fixture
def death(client, tmp_path):
    client.wait_for_workers(2)
    before = set(client.run(os.getpid).values())
    yield dying_once(tmp_path)
    client.wait_for_workers(2)
    assert len(before - set(client.run(os.getpid).values())) == 1


def test_shuffled_visits_with_ids_of_two_types_and_a_worker_that_dies(client, death, monkeypatch):
    table = visits().sample(frac=1, random_state=0, ignore_index=True)
    frame = of_pieces([table[:400], table[400:800].astype({"id": float}), table[800:]])
    undisturbed = clone(JOINT).fit(frame, Y)
    assert_same_fit(undisturbed, clone(JOINT).fit(table, outcome(table)))
    each, calls = Spread.each, []

    def fatal(self, function):
        calls.append(function.__qualname__.startswith("PooledLikelihood.__call__"))
        is_due = sum(calls) == 5
        return each(self, (lambda part: death() or function(part)) if is_due else function)

    monkeypatch.setattr(Spread, "each", fatal)
    ours = clone(JOINT).fit(frame, Y)
    pd.testing.assert_frame_equal(ours.summary(), undisturbed.summary(), check_exact=True)


def test_a_worker_dies_while_writing(client, death, tmp_path):
    class Fatal:
        """Stands for the model, and on a worker is one whose table is cut off once."""

        def simulate(self, n, **settings):
            if settings["random_state"].first == 600:
                death()
            return MODEL.simulate(n, **settings)

    settings = {"horizon": 10, "visits": 2, "entry": np.linspace(0, 3, 1050), "random_state": 3}
    gd.simulate_to_parquet(Fatal(), 1050, tmp_path / "people", 100, client=client, **settings)
    assert sorted(os.listdir(tmp_path)) == ["died", "people"]
    assert len(os.listdir(tmp_path / "people")) == 11
    expected = MODEL.simulate(1050, **settings).to_frame()
    for found in (
        pd.read_parquet(tmp_path / "people"),
        dd.read_parquet(tmp_path / "people").compute(),
    ):
        pd.testing.assert_frame_equal(found.reset_index(drop=True), expected, check_exact=True)


def test_a_folder_appears_whole_or_not_at_all(client, tmp_path):
    def write(n, name="people", **settings):
        gd.simulate_to_parquet(GOMPERTZ, n, tmp_path / name, 100, client=client, **settings)

    write(500)
    write(200)
    with pytest.raises(ValueError, match="People 300 to 399"):
        write(400, entry=np.append(np.zeros(399), -1))
    assert os.listdir(tmp_path) == ["people"]
    assert len(pd.read_parquet(tmp_path / "people")) == 200
    (tmp_path / "people" / "notes.txt").touch()
    with pytest.raises(ValueError, match="something other than an earlier simulation"):
        write(100)
    with pytest.raises(ValueError, match="its folder does not exist"):
        write(100, "absent/people")


def test_a_worker_dies_in_a_study(client, death, tmp_path, capsys):
    def source(n, random_state):
        death()
        cohort = GOMPERTZ.simulate(n, random_state=random_state)
        # Long enough for a thread beside this one to be caught recording it.
        warnings.warn(f"first {cohort.time[0]}", stacklevel=1)
        time.sleep(0.005)
        return None, gd.outcome(cohort.event, cohort.time)

    def study(replicates, **options):
        return gd.study(
            source, gd.ParametricSurvival(), 50, replicates, truth={"beta": 0.1}, **options
        )

    with joblib.parallel_config(backend="dask"):
        study(20, checkpoint=tmp_path / "study.jsonl")
        ours = study(30, checkpoint=tmp_path / "study.jsonl", progress=True)
    assert "30/30" in capsys.readouterr().err
    single = study(30)
    for table in ("estimates", "fits", "problems"):
        pd.testing.assert_frame_equal(
            getattr(ours, table), getattr(single, table), check_exact=True
        )


def test_the_manual(client, tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[1] / "docs" / "large-jobs.md").read_text()
    monkeypatch.setattr("dask.distributed.Client", lambda: client)
    code = re.findall(r"```py\n(.*?)```", page, re.DOTALL)[0]
    exec(code.replace('"people"', repr(str(tmp_path / "people"))), {"gd": gd})
    assert "noise_variance" in capsys.readouterr().out


@pytest.mark.parametrize("method", ["subject", "parametric"])
def test_bootstraps(client, method):
    table = lives(200)
    X, y = table[["age"]], outcome(table)
    fit = gd.ParametricSurvival().fit(in_pieces(table.drop(columns="region"), 100), [*Y, "entry"])
    with joblib.parallel_config(backend="dask"):
        ours = fit.bootstrap(X, y, 8, method)
    assert_array_equal(ours.estimates, fit.bootstrap(X, y, 8, method).estimates)


def threads_reporter():
    def report(_):
        blas = [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]
        return os.getpid(), thread_count(None), max(blas, default=1)

    return report


def test_jobs_share_the_cores(client):
    report, cores = threads_reporter(), joblib.cpu_count()
    # As in workers that were spawned, which is Dask's default.
    client.run(lambda: setattr(sys.modules["gdsurv._threads"], "_is_forked", False))
    assert client.submit(report, 0).result()[1] == (4 if gdcore.runtime.has_openmp() else 1)
    with joblib.parallel_config(backend="dask"):
        seen = list(run_jobs(report, range(6), None, False, ""))
        assert next(run_jobs(report, [0], 1, False, ""))[0] == os.getpid()
    assert os.getpid() not in {process for process, _, _ in seen}
    assert all(kernel <= min(2, max(cores // 2, 1)) and blas == 1 for _, kernel, blas in seen)
    with threadpool_limits(4, "openmp"), joblib.parallel_config(backend="threading"):
        share = max(thread_count(None) // 2, 1)
        assert {own[1] for own in run_jobs(report, range(4), 2, False, "")} == {share}


def test_each_partition_takes_one_thread(client):
    table, report = visits(5000), threads_reporter()
    estimator = clone(JOINT).set_params(fixed=JOINT.fixed | {"m0": 0, "noise_variance": 1})
    with threadpool_limits(4, "openmp"):
        parts = estimator.fit(in_pieces(table, 10_000), Y)._fit.problem.likelihood.parts
    seen = parts.each(lambda part: (part.work >= 8000, part._n_threads, report(0)[2]))
    assert seen == [(True, 1, 1)] * 2


def test_jobs_within_jobs_do_not_wait_for_each_other(client):
    def inner(n):
        return sum(run_jobs(abs, range(n), None, False, ""))

    with joblib.parallel_config(backend="dask"):
        assert joblib.Parallel()(joblib.delayed(inner)(4) for _ in range(8)) == [6] * 8


def test_an_error_in_a_job_is_raised(client):
    with joblib.parallel_config(backend="dask"), pytest.raises(ZeroDivisionError):
        list(run_jobs(lambda n: 1 / n, [2, 1, 0, 3], None, False, ""))
