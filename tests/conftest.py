import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import gdcore
import gdsurv as gd
from gdsurv.cli import main

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session", autouse=True)
def one_thread_for_each_worker():
    """Workers already fill the cores. Tests of threads ask for theirs by `n_threads`."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        os.environ["OMP_NUM_THREADS"] = "1"
        threadpool_limits(1)


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "reference").is_dir():
        reason = f"the reference values and real data are not at {SHARED}"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED


@pytest.fixture(scope="session")
def reference(shared):
    return json.loads((shared / "reference" / "diffusion.json").read_text())


@pytest.fixture(scope="session")
def read_cohort(shared):
    return lambda name: pd.read_csv(shared / "data" / "cohorts" / f"{name}.csv")


@pytest.fixture(params=gdcore.AVAILABLE)
def each_build(request):
    """Run the test once on every instruction set that this machine has."""
    before = gdcore.instruction_set
    gdcore.use(request.param)
    yield request.param
    gdcore.use(before)


@pytest.fixture
def builds():
    """Loop over the instruction sets within one test, so that a slow twin is computed once."""
    before = gdcore.instruction_set
    yield map(gdcore.use, gdcore.AVAILABLE)
    gdcore.use(before)


@pytest.fixture
def pbc():
    X = gd.datasets.load_pbcseq()
    X = X.assign(visit_time=X["day"] / 365.25, log_bili=np.log(X["bili"]))
    return X, gd.outcome(X["status"] == 2, X["futime"] / 365.25)


@pytest.fixture
def table1(read_cohort):
    time = read_cohort("rajulton_yashin_table1")["time"]
    return gd.outcome(np.ones(len(time)), time)


@pytest.fixture
def lung(read_cohort):
    table = read_cohort("lung")
    return table[["age", "sex"]], gd.outcome(table["status"] == 2, table["time"])


@pytest.fixture
def run(capsys):
    def run(command, *paths):
        status = main([*command.split(), *map(str, paths)])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def pbc_file(tmp_path):
    gd.datasets.load_pbcseq().to_csv(tmp_path / "pbc.csv", index=False)
    return tmp_path / "pbc.csv"
