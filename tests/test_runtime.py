"""The choice of instruction set and of threads."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import gdcore
import gdsurv as gd
from gdsurv._threads import thread_count
from twins import ALL_TERMS


def python(code, **environment):
    command = [sys.executable, "-c", f"import gdsurv as gd\n{code}"]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=120
    )


def test_the_environment_chooses_the_build_and_the_threads():
    output = python("gd.show_config()", GDSURV_SIMD="baseline", OMP_NUM_THREADS="1").stdout
    assert "instruction set: baseline" in output
    assert "threads:         1" in output
    assert "GDSURV_SIMD='sse9' is not available" in python("", GDSURV_SIMD="sse9").stderr


def test_threadpoolctl_limits_the_kernels():
    with threadpool_limits(1):
        assert thread_count(None) == 1


def test_a_fit_leaves_blas_as_it_was(pbc):
    before = threadpool_info()
    gd.JointDiffusionSurvival(markers="log_bili").fit(*pbc)
    assert threadpool_info() == before


@pytest.mark.parametrize("scheme", ["exact", "euler"])
def test_builds_agree_to_rounding(each_build, scheme):
    def draw():
        return gd.DiffusionModel(**ALL_TERMS).simulate(2000, 20, scheme, 0.5, paths=True)

    ours = draw()
    gdcore.use("baseline")
    baseline = draw()
    assert_allclose(ours.time, baseline.time, rtol=1e-10)
    assert_allclose(ours.paths, baseline.paths, atol=1e-10, rtol=0)
    assert np.array_equal(ours.event, baseline.event)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_does_not_hang():
    code = f"""
import multiprocessing
def total(_=None):
    return gd.DiffusionModel(**{ALL_TERMS}).simulate(100_000, n_threads=2).time.sum()
expected = total()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(total).get(60) == expected)
"""
    assert python(code).stdout.strip() == "True"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_workers_take_one_thread_each():
    code = """
import multiprocessing
from gdsurv._threads import thread_count
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(thread_count, [None]).get(60))
"""
    assert python(code, OMP_NUM_THREADS="2").stdout.strip() == "1"
