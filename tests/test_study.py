"""The figures of a study, its seeds, its failures and its refusals."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import gdsurv as gd
from gdsurv._jobs import run_jobs
from gdsurv._threads import thread_count

RATE = 0.5
EXPONENTIAL = gd.ParametricModel("exponential", rate=RATE)
FIT = gd.ParametricSurvival("exponential")
DIFFUSION = gd.DiffusionModel(a0=0.02, a1=-0.1, b=0.001, mu2=1.0, m0=0.2, gamma0=0.001)


def totals(result, **simulate):
    """Return each replicate's deaths and time lived, drawn again from its seed."""
    cohorts = [
        EXPONENTIAL.simulate(fit.n, random_state=fit.seed, **simulate)
        for fit in result.fits.itertuples()
    ]
    return np.array([(cohort.event.sum(), cohort.time.sum()) for cohort in cohorts]).T


def test_every_figure_and_denominator_against_the_closed_form():
    result = gd.study(EXPONENTIAL, FIT, 6, 80, simulate={"horizon": 0.6}, level=0.8)
    deaths, lived = totals(result, horizon=0.6)
    rate = (deaths / lived)[deaths > 0]
    # A fit to a single death may give no error.
    has_error = (result.estimates["note"] == "").to_numpy()[deaths > 0]
    variance, n, m = (rate**2 / deaths[deaths > 0])[has_error], len(rate), has_error.sum()
    covered = np.sum(np.abs(rate - RATE)[has_error] <= stats.norm.ppf(0.9) * np.sqrt(variance))
    squares = (rate - RATE) ** 2
    assert 0 < covered < m < n < 80
    expected = {
        "truth": RATE,
        "replicates": 80,
        "failed": 80 - n,
        "n_estimates": n,
        "n_std_errors": m,
        "n_intervals": m,
        "mean": rate.mean(),
        "bias": rate.mean() - RATE,
        "bias_mcse": stats.sem(rate),
        "rmse": np.sqrt(squares.mean()),
        "rmse_mcse": stats.sem(squares) / (2 * np.sqrt(squares.mean())),
        "empirical_se": rate.std(ddof=1),
        "empirical_se_mcse": rate.std(ddof=1) / np.sqrt(2 * (n - 1)),
        "model_se": np.sqrt(variance.mean()),
        "model_se_mcse": np.sqrt(variance.var(ddof=1) / (4 * m * variance.mean())),
        "coverage": covered / m,
        "coverage_mcse": np.sqrt(covered * (m - covered) / m**3),
        "coverage_all": covered / 80,
        "coverage_all_mcse": np.sqrt(covered * (80 - covered) / 80**3),
    }
    assert result.summary().iloc[0, 3:].to_dict() == pytest.approx(expected, rel=1e-4)
    assert result.estimates["converged"].tolist() == (deaths > 0).tolist()
    (problem,) = result.problems.query("kind == 'failed'").to_dict("records")
    assert problem["count"] == 80 - n
    assert "no events" in problem["reason"]
    assert f"{80 - n} of 80 fits failed" in repr(result)


def test_profile_intervals_stand_beside_walds():
    result = gd.study(EXPONENTIAL, FIT, 10, 3, profile="rate", level=0.9)
    assert result.summary()["interval"].tolist() == ["wald", "profile"]
    uppers = result.estimates.query("interval == 'profile'")["upper"]
    for upper, deaths, lived in zip(uppers, *totals(result), strict=True):
        ratio = optimize.brentq(
            lambda x, d: 2 * d * (x - 1 - np.log(x)) - stats.chi2.ppf(0.9, 1), 1, 9, (deaths,)
        )
        assert upper == pytest.approx(ratio * deaths / lived, rel=1e-3)


def test_an_estimate_on_a_boundary_counts_in_the_bias_but_has_no_interval():
    model = gd.ParametricModel("makeham", alpha=-10, beta=0.1, epsilon=1e-5)
    estimator = gd.ParametricSurvival("makeham", fixed={"alpha": -10, "beta": 0.1})
    result = gd.study(model, estimator, 200, 8)
    (row,) = result.summary().to_dict("records")
    at_zero = (result.estimates["estimate"] == 0).sum()
    assert at_zero > 0
    assert (row["failed"], row["n_estimates"]) == (0, 8)
    assert row["mean"] == pytest.approx(result.estimates["estimate"].sum() / 8)
    reasons = result.problems.query("kind == 'no interval'").set_index("reason")["count"]
    assert reasons["on a boundary"] == at_zero
    assert reasons.sum() == 8 - row["n_intervals"] == result.estimates["covers"].isna().sum()


class Moody(gd.ParametricSurvival):
    """It warns of every cohort, and gives up on those whose first life is long."""

    def fit(self, X, y):
        super().fit(X, y)
        for _ in range(2):
            warnings.warn(f"<b>The first life</b> lasted {y['time'][0]:.3f}.", stacklevel=1)
        self.converged_ = y["time"][0] < 2
        return self


def test_warnings_are_counted_and_unconverged_fits_kept_apart():
    result = gd.study(EXPONENTIAL, Moody("exponential"), 20, 12, profile="rate")
    wald = result.estimates.query("interval == 'wald'")
    failed = (~wald["converged"]).sum()
    assert 0 < failed < 12
    assert wald["estimate"].notna().all()
    assert result.problems[["kind", "count"]].to_numpy().tolist() == [
        ["failed", failed],
        ["warning", 12],
    ]
    assert result.summary()["n_intervals"].tolist() == [12 - failed] * 2
    assert result.summary()["mean"][0] == pytest.approx(wald.query("converged")["estimate"].mean())
    assert "12 warned: <b>The first life</b>" in repr(result)


def test_a_size_at_which_every_fit_fails_is_a_result():
    result = gd.study(EXPONENTIAL, FIT, 1, 3, simulate={"horizon": 0.01})
    row = result.summary().iloc[0]
    assert (row["failed"], row["coverage_all"]) == (3, 0)
    assert math.isnan(row["bias"])
    assert "3 of 3 fits failed\n  - 3 failed: " in repr(result)


def test_odd_names_and_values_in_a_grid():
    def cohort(n, random, **_):
        return None, EXPONENTIAL.simulate(n, random_state=random.spawn(1)[0]).y

    result = gd.study(cohort, FIT, 9, 1, grid={"self": {"v1.0", "v1"}, "at": [0, -0.0]})
    assert result.fits[["self", "at"]].to_numpy().tolist() == [["v1", 0], ["v1.0", 0]]
    assert "n = 9, self = v1.0, at = 0: 0 of 1" in repr(result)


def test_a_function_with_a_grid_and_its_truth():
    def groups(n, random, label, rate):
        X = {label: np.arange(n) % 2}
        return X, gd.outcome(np.ones(n), random.exponential(1 / rate, n))

    result = gd.study(
        groups,
        FIT,
        400,
        4,
        simulate={"label": "<script>"},
        grid={"rate": [1e-200, 1e200]},
        truth=lambda rate: {"rate": rate},
    )
    rates = result.summary().query("parameter == 'rate'")
    assert rates["truth"].tolist() == [1e-200, 1e200]
    assert (rates["rmse"] / rates["truth"]).between(0.01, 0.2).all()
    assert "No true value is known for '<script>'" in repr(result)
    assert "<script>" not in result._repr_html_()
    assert "&lt;script&gt;" in result._repr_html_()


def test_a_function_that_fails_now_and_then_is_counted():
    calls = []

    def fragile(n, random):
        calls.append(n)
        return None, gd.outcome(np.ones(n), random.exponential(size=n) / (len(calls) != 4))

    result = gd.study(fragile, FIT, 10, 5)
    assert result.fits["failure"].str.startswith("While simulating: ValueError").sum() == 1


def test_seeds_depend_only_on_the_setting_and_the_number():
    def run(sizes, replicates, horizons, **more):
        return gd.study(EXPONENTIAL, FIT, sizes, replicates, grid={"horizon": horizons}, **more)

    small, large = run(20, 2, [3]), run([30, 20], 3, np.array([1.0, 3.0]))
    part = large.estimates.query("n == 20 and horizon == 3 and replicate < 2")
    assert part["estimate"].tolist() == small.estimates["estimate"].tolist()
    assert large.fits["seed"].is_unique
    assert not set(run(20, 2, [3], random_state=1).fits["seed"]) & set(small.fits["seed"])


def test_processes_change_nothing_and_share_the_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")

    def people(n, random):
        return {"covariates": {"x": random.normal(size=n)}, "coef": [0.3], "horizon": 0.5}

    alone, shared = (
        gd.study(EXPONENTIAL, FIT, [3, 50], 6, simulate=people, n_jobs=n_jobs) for n_jobs in (1, 2)
    )
    assert len(alone.problems)
    for table in ("estimates", "fits", "problems"):
        pd.testing.assert_frame_equal(
            getattr(alone, table), getattr(shared, table), check_exact=True
        )
    share = max(thread_count(None) // 2, 1)
    assert list(run_jobs(thread_count, [None] * 4, 2, False, "")) == [share] * 4


def test_the_progress_bar(capsys):
    gd.study(EXPONENTIAL, FIT, 10, 3)
    assert not capsys.readouterr().err
    gd.study(EXPONENTIAL, FIT, 10, 3, progress=True)
    assert "3/3" in capsys.readouterr().err


def drawn_effect(n, random):
    return {"covariates": {"x": random.normal(size=n)}, "coef": [random.normal()]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"simulate": {"horizn": 3}}, "takes n, horizon.*horizn"),
        ({"grid": {"visits": [1]}}, "visits"),
        ({"grid": {"horizon": [3, -1]}}, "horizon=-1: horizon is negative"),
        ({"grid": {"horizon": 3}}, "must be a list"),
        ({"grid": {"horizon": [abs]}}, "only finite numbers"),
        ({"grid": {"horizon": [1, True]}}, "holds 1 and True"),
        ({"grid": {"entry": [None, "None"]}}, "could not tell apart"),
        ({"grid": {"horizon": [2**60, 2**60 + 1]}}, "could not tell apart"),
        ({"grid": {name: range(100) for name in "abcdefgh"}}, "GB"),
        ({"simulate": lambda n: {}}, "simulate takes n, and cannot"),
        ({"truth": lambda rate: {}}, "truth takes rate, and cannot"),
        ({"model": lambda n, _: (None, EXPONENTIAL.simulate(n).y)}, "drew nothing"),
        ({"grid": {"truth": [1]}}, "the tables use that name"),
        ({"grid": {"horizon": [3]}, "simulate": {"horizon": 3}}, "both give 'horizon'"),
        ({"simulate": {"random_state": 1}}, "sets 'random_state' itself"),
        ({"simulate": {"entry": np.zeros(20)}, "sizes": [20, 30]}, "n=30: entry has 20"),
        ({"simulate": drawn_effect}, "new true value of 'x'"),
        ({"estimator": gd.ParametricSurvival(fixed={"gamma": 1})}, "trial fits failed.*gamma"),
        ({"estimator": gd.ParametricSurvival("exponential", {"rate": 1})}, "Every parameter"),
        ({"estimator": gd.ParametricSurvival}, "estimator must be"),
        ({"estimator": gd.LifeTableCurve()}, "returns a LifeTable"),
        ({"model": DIFFUSION, "estimator": gd.JointDiffusionSurvival()}, "needs measurements"),
        ({"model": "gompertz"}, "model must be"),
        ({"model": lambda n: None}, "The function takes n,"),
        ({"model": lambda n, random: np.ones(n)}, r"must return \(X, y\)"),
        ({"truth": {"rat": 1}}, "truth names 'rat'.*Choose from 'rate'"),
        ({"truth": {"rate": [1, 2]}}, "one finite number"),
        ({"profile": ["beta"]}, "profile names 'beta'"),
        ({"sizes": []}, "sizes is empty"),
        ({"sizes": [10.5]}, "whole number"),
        ({"sizes": 1e13}, "GB"),
        ({"replicates": 1e13}, "GB"),
        ({"level": 95}, "between 0 and 1"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"random_state": -1}, "random_state"),
        ({"random_state": None}, "cannot resume"),
    ],
)
def test_a_mistake_is_refused_before_the_study_starts(changes, message, tmp_path):
    call = {"model": EXPONENTIAL, "estimator": FIT, "sizes": 20, "replicates": 10_000} | changes
    with pytest.raises(ValueError, match=message):
        gd.study(**call, checkpoint=tmp_path / "study.jsonl")
    assert not list(tmp_path.iterdir())
