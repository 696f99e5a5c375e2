"""Joint and latent fits, against Numba and, where R has it, stpm.

stpm's likelihoods differ from the model's, so those rows compare cost alone.
"""

import numpy as np
import pandas as pd
import pytest

import baselines
import gdsurv as gd
from cohorts import FOUR_MARKERS, TRUE_1986, TWO_MARKERS, cohort, numba_arrays, value_and_gradient
from r_peers import r_function

STPM_ONE = """
last <- !duplicated(d$id, fromLast = TRUE)
p <- c(-0.05, 0.3, 0.01, 0.5, 0.5, 0.01, 1e-5)
a <- list(p, d$log_bili, 0 * d$id, d$stop[last], d$next_log_bili, d$event[last], d$stop,
          rle(d$id)$lengths, d$start, PACKAGE = "stpm")
"""
STPM_TWO = """.Call("complikMD", spans, nrow(spans), ncol(spans), diag(c(-0.05, -1)), centre,
  diag(0.01, 2), matrix(c(0.3, 0.2)), centre, 0.01, 0, 2, 1e-2, FALSE, FALSE, PACKAGE = "stpm")"""


def spans_of(X, y, markers):
    following = X.groupby("id")[["visit_time", *markers]].shift(-1)
    is_last = following["visit_time"].isna().to_numpy()
    spans = {"id": X["id"].to_numpy(), "event": y["event"] & is_last}
    spans["start"] = X["visit_time"].to_numpy()
    spans["stop"] = np.where(is_last, y["time"], following["visit_time"])
    for name in markers:
        spans[name] = X[name].to_numpy()
        spans[f"next_{name}"] = np.where(is_last, X[name], following[name])
    return pd.DataFrame(spans)


def test_one_marker_against_stpm(speedup, tmp_path):
    X, y = cohort(100)
    work = 'c(do.call(.Call, c("mloglik", a)), do.call(.Call, c("devlik", a)))'
    with r_function("stpm", spans_of(X, y, ["log_bili"]), STPM_ONE, work, tmp_path) as theirs:
        name = f"One marker, value and gradient, {len(X):,} visits, against stpm's"
        speedup(name, value_and_gradient(["log_bili"], 100), theirs, 21, target=15)


def test_two_markers_against_stpm(speedup, tmp_path):
    X, y = cohort(50)
    setup = "spans <- as.matrix(d[-1]); centre <- matrix(c(0.5, 3.5))"
    with r_function("stpm", spans_of(X, y, TWO_MARKERS), setup, STPM_TWO, tmp_path) as theirs:
        name = f"Two markers, value and gradient, {len(X):,} visits, against stpm's value"
        ours = value_and_gradient(TWO_MARKERS, 50)
        # An optimiser makes dozens of evaluations, one after another.
        speedup(name, ours, theirs, 5, target=100, in_a_row=20)
        speedup("The same, one evaluation just after R's turn", ours, theirs, 5)


@pytest.mark.parametrize(("copies", "rounds"), [(100, 3), (1, 31)])
def test_joint_fit(speedup, copies, rounds):
    X, y = cohort(copies)
    arrays, maxima = numba_arrays(X, y), []
    fit = gd.JointDiffusionSurvival(markers="log_bili", n_threads=1)

    def theirs():
        maxima.append(baselines.fit_joint_numba(*arrays))

    baselines.joint_log_likelihood(np.full(9, 0.1), *arrays)  # compiles it
    name = f"One marker, fit with errors, pbcseq x {copies}, against our Numba copy"
    seconds, _ = speedup(name, lambda: fit.fit(X, y), theirs, rounds)
    assert fit.summary()["std_error"].notna().all()
    assert fit.log_likelihood_ == pytest.approx(maxima[0], abs=0.01)
    assert copies > 1 or seconds < 0.02


@pytest.mark.parametrize("free", ["a0", "a1", "b", "mu2"])
def test_one_free_parameter(in_turn, report, free):
    y = gd.DiffusionModel(**TRUE_1986).simulate(100, 150, "euler", 1.0).y
    fixed = {name: value for name, value in TRUE_1986.items() if name != free}
    fit = gd.LatentDiffusionSurvival("euler", 1.0, fixed, n_threads=1)
    (seconds,) = in_turn(lambda: fit.fit(None, y), rounds=301)
    report(f"100 death times, {free} free: {1e3 * seconds:.2f} ms (target 2 ms)")
    at_truth = gd.LatentDiffusionSurvival("euler", 1.0, TRUE_1986).fit(None, y)
    assert 0 <= fit.log_likelihood_ - at_truth.log_likelihood_ < 4
    assert seconds < 0.002


def test_four_markers(speedup):
    X, y = cohort(1)
    arrays = numba_arrays(X, y)
    fit = gd.JointDiffusionSurvival(markers=FOUR_MARKERS, n_threads=1)
    baselines.joint_log_likelihood(np.full(9, 0.1), *arrays)
    name = "Four markers, fit with errors, pbcseq, against Numba's fit of one"
    seconds, _ = speedup(name, lambda: fit.fit(X, y), lambda: baselines.fit_joint_numba(*arrays), 5)
    assert fit.converged_
    assert seconds < 2
