"""The general model on `pbcseq`: against stpm where R has it, and otherwise against Numba."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import gdsurv as gd
from cohorts import cohort, numba_arrays
from memory import linux_only, peak_bytes

TWO_MARKERS = ["log_bili", "albumin"]
FOUR_MARKERS = [*TWO_MARKERS, "log_protime", "log_ast"]
COPIES = 10

# Answers each line on standard input with one value of stpm's two-marker likelihood.
STPM_SERVER = """
suppressMessages(library(stpm))
spans <- as.matrix(read.csv(commandArgs(TRUE)[1]))
centre <- matrix(c(0.5, 3.5))
requests <- file("stdin", "r")
while (length(readLines(requests, 1))) {
  cat(.Call("complikMD", spans, nrow(spans), ncol(spans), diag(c(-0.05, -1)), centre,
            diag(0.01, 2), matrix(c(0.3, 0.2)), centre, 0.01, 0, 2, 1e-2, FALSE, FALSE,
            PACKAGE = "stpm"), "\\n")
  flush(stdout())
}
"""


def value_and_gradient(copies):
    """One evaluation as the optimiser makes it, at the two-marker optimum."""
    X, y = cohort(copies)
    fit = gd.JointDiffusionSurvival(markers=TWO_MARKERS, n_threads=1).fit(X, y)
    assert fit.log_likelihood_ == pytest.approx(copies * -2659.1193, abs=0.01)
    return lambda: fit._fit.problem.evaluate(fit._fit.x)


def test_two_markers_against_stpm(speedup, tmp_path):
    rscript = shutil.which("Rscript")
    if (
        not rscript
        or subprocess.run([rscript, "-e", "library(stpm)"], capture_output=True).returncode
    ):
        pytest.skip("R's stpm is not installed")
    # Enough visits that waking up after R's turn is a small part of ours.
    copies = 5 * COPIES
    X, y = cohort(copies)
    following = X.groupby("id")[["visit_time", *TWO_MARKERS]].shift(-1)
    is_last = following["visit_time"].isna().to_numpy()
    spans = {
        "event": (y["event"] & is_last).astype(int),
        "start": X["visit_time"].to_numpy(),
        "stop": np.where(is_last, y["time"], following["visit_time"]),
    }
    for name in TWO_MARKERS:
        spans |= {
            name: X[name].to_numpy(),
            f"next_{name}": np.where(is_last, X[name], following[name]),
        }
    pd.DataFrame(spans).to_csv(tmp_path / "spans.csv", index=False)
    (tmp_path / "server.R").write_text(STPM_SERVER)
    command = [rscript, tmp_path / "server.R", tmp_path / "spans.csv"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as r:

        def theirs():
            print(file=r.stdin, flush=True)
            assert np.isfinite(float(r.stdout.readline()))

        theirs()
        name = f"two markers, value and gradient of {len(X):,} visits, against stpm's value"
        speedup(name, value_and_gradient(copies), theirs, 7, target=44)


@pytest.fixture(scope="module")
def yardstick(baselines):
    """Numba's one-marker value and gradient, by differences: 28 ms on the reference machine."""
    arrays = numba_arrays(*cohort(COPIES))
    points = np.array([0.1, 0.05, 0.31, 0.25, 0.54, 1.0, 0.04, 0.2, 0.04]) + np.eye(10, 9) * 1e-6

    def run(times=1):
        for point in np.tile(points, (times, 1)):
            assert np.isfinite(baselines.joint_log_likelihood(point, *arrays))

    run()
    return run


def test_two_markers_within_a_microsecond_a_visit(speedup, yardstick):
    name = "two markers, value and gradient, against Numba's for one marker"
    speedup(name, value_and_gradient(COPIES), yardstick, 21, target=28 / 19.45)


def test_four_marker_fit_within_two_seconds(speedup, yardstick):
    X, y = cohort(1)

    def ours():
        fit = gd.JointDiffusionSurvival(markers=FOUR_MARKERS, n_threads=1).fit(X, y)
        assert fit.converged_

    name = "four-marker fit with errors, against 70 of those gradients"
    speedup(name, ours, lambda: yardstick(70), 5, target=1)


@linux_only
def test_memory_is_linear_in_visits(report, tmp_path):
    call = f"gd.JointDiffusionSurvival(markers={TWO_MARKERS!r}, n_threads=1).fit(X, y).smooth(X, y)"
    sizes = {}
    for copies in (40, 400):
        X, y = cohort(copies)
        used = X[["id", "visit_time", *TWO_MARKERS]]
        sizes[len(X)] = peak_bytes(call, used, y, tmp_path) / len(X)
    figures = ", ".join(f"{size:.0f} at {n:,}" for n, size in sizes.items())
    report(f"two-marker fit and smoothing, peak bytes a visit: {figures}")
    small, large = sizes.values()
    assert large < 1.1 * small
