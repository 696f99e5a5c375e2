"""Simulation in chunks gives the people of one call."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gdsurv as gd

N = 203
RANDOM = np.random.default_rng(0)
ENTRY, DOSE = RANDOM.integers(0, 5, N) * 1.0, RANDOM.normal(size=N)
PLAIN = gd.DiffusionModel(a0=0.02, a1=-0.1, b=0.02, mu2=1.0, m0=0.2, gamma0=0.001)
PAIR = gd.DiffusionModel(
    a0=0, a1=-0.1 * np.eye(2), b=0.1 * np.eye(2), mu2=np.eye(2), m0=[0.2, 0.1], gamma0=0
)
CASES = {
    "exact": (PLAIN, {"visits": 5, "noise_variance": 0.01, "entry": pd.Series(ENTRY, DOSE)}),
    "euler": (PLAIN, {"scheme": "euler", "step": 1, "horizon": 20 + ENTRY, "visits": [0, 3, 9]}),
    "own visits": (PLAIN, {"visits": [[0.0] * (i % 3) for i in range(N)], "missing": DOSE**2 / 20}),
    "covariates": (PLAIN, {"covariates": pl.DataFrame({"dose": DOSE}), "coef": [0.5]}),
    "two markers": (PAIR, {"visits": 4, "missing": [0.1, 0.5], "noise_variance": [0.1, 0.2]}),
    "the past": (
        PLAIN,
        {
            "visits": 10,
            "horizon": 30,
            "covariates": {"own": lambda t, past: DOSE[past.person], "dose": DOSE, "one": 1},
            "coef": [0.5, 0.1, 0.1],
        },
    ),
    "law": (
        gd.ParametricModel("makeham", alpha=-5, beta=0.1, epsilon=0.01),
        {"entry": list(ENTRY), "covariates": DOSE[:, None], "coef": [1], "censoring": 30 + DOSE},
    ),
    "monitored": (
        gd.MonitoredDiffusionModel(B=1, mu0=lambda t, past: (DOSE[past.person] + past.max()) ** 2),
        {"horizon": 9, "step": 1, "x0": DOSE, "entry": ENTRY},
    ),
    "any process": (
        gd.FokkerPlanckModel(0.1, 0.2, lambda t, y: np.exp(y), lambda y: np.exp(-((y + 2) ** 2))),
        {"horizon": 9, "step": 0.1, "visits": 2, "noise_variance": 0.1},
    ),
    "first exit": (gd.FirstExitModel(13.35, 0.02, 5), {"horizon": 80 + DOSE, "step": 2}),
}


@pytest.mark.parametrize("case", CASES)
def test_chunks_and_parquet_hold_the_same_people(case, tmp_path):
    model, settings = CASES[case]
    whole = model.simulate(N, random_state=7, **settings)
    chunks = list(gd.simulate_chunks(model, N, 37, random_state=7, **settings))
    assert list(map(len, chunks)) == [37] * 5 + [18]
    np.testing.assert_array_equal(np.concatenate([chunk.y for chunk in chunks]), whole.y)
    gd.simulate_to_parquet(model, N, tmp_path / "lives.parquet", 101, random_state=7, **settings)
    written, expected = pd.read_parquet(tmp_path / "lives.parquet"), whole.to_frame()
    pd.testing.assert_frame_equal(written[list(expected)], expected, check_exact=True)


def test_a_generator_is_drawn_from_once():
    chunks = gd.simulate_chunks(PLAIN, 10, 3, random_state=np.random.default_rng(1))
    whole = PLAIN.simulate(10, random_state=np.random.default_rng(1))
    np.testing.assert_array_equal(np.concatenate([chunk.time for chunk in chunks]), whole.time)


def test_a_trillion_lives_start_at_once():
    assert len(next(gd.simulate_chunks(PLAIN, 1e12, 10))) == 10


def test_refusals_come_early_and_leave_no_file(tmp_path):
    for settings, message in [
        ({"chunk_size": 0}, "chunk_size must be"),
        ({"chunk_size": 10, "entry": np.zeros(10)}, "for 10 people, but n is 203"),
        ({"random_state": -1}, "random_state"),
    ]:
        with pytest.raises(ValueError, match=message):
            gd.simulate_chunks(PLAIN, N, **settings)
    with pytest.raises(TypeError, match="horizons"):
        gd.simulate_chunks(PLAIN, N, horizons=5)
    with pytest.raises(ValueError, match="model_"):
        gd.simulate_chunks(gd.ParametricSurvival(), N)
    with pytest.raises(ValueError, match="no paths"):
        gd.simulate_to_parquet(PLAIN, N, tmp_path / "a.parquet", paths=True, step=1)
    with pytest.raises(ValueError, match="People 200 to 202: entry is later"):
        gd.simulate_to_parquet(
            PLAIN, N, tmp_path / "a.parquet", 100, entry=np.arange(N) // 200 * 999
        )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("case", ["exact", "law", "first exit"])
def test_a_count_may_be_written_as_a_float(case):
    assert len(CASES[case][0].simulate(1e2)) == 100
