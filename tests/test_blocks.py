"""Large data are read, sorted and summarised in blocks. Here the blocks are made small."""

import pickle
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gdsurv as gd
from gdsurv.data import _blocks
from gdsurv.data._sorting import distinct_values, sorted_order


@pytest.fixture
def block_size(monkeypatch):
    return lambda size: monkeypatch.setattr(_blocks, "BLOCK", size)


@pytest.mark.parametrize(("n", "block"), [(0, 99), (10, 99), (9000, 10**6), (30_000, 700)])
@pytest.mark.parametrize("distinct", [1, 3, 7000, 10**12])
def test_the_sort_is_numpys(block_size, n, block, distinct):
    block_size(block)
    rng = np.random.default_rng(0)
    main = rng.integers(distinct, size=n) / 7
    gappy = np.where(rng.random(n) < 0.3, np.nan, rng.integers(-50, 50, size=n) * 0.5)
    huge = 2**62 + rng.integers(5, size=n)
    with _blocks.on_threads(2):
        for keys in ([huge, gappy, main], [main, gappy], [gappy, huge], [main]):
            assert_array_equal(sorted_order(keys), np.lexsort(keys))
        assert_array_equal(distinct_values(main), np.unique(main))


def visits(shuffled):
    X = gd.datasets.load_pbcseq().query("id < 150")
    X = X.sample(frac=1, random_state=0) if shuffled else X
    y = gd.outcome(X["status"] == 2, X["futime"], 0 if shuffled else None)
    marker = np.log(X["bili"]).where(X["day"] % 7 != 1)
    X = X.assign(visit_time=X["day"] + shuffled * X["id"] % 3, marker=marker)
    model = gd.JointDiffusionSurvival(markers="marker", covariates=["sex", "age"])
    return model, X, y, {"sample_weight": X["id"] % 4 / 2} if shuffled else {}


def general():
    model, X, _, beside = visits(shuffled=False)
    fixed = {"mu1": 0, "mu2": 0, "a1": 0}
    model.set_params(covariates="albumin", causes=[1, 2], fixed=fixed)
    return model, X, gd.outcome(X["status"], X["futime"]), beside


def records(model, tied):
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"x": rng.integers(3, size=900), "group": rng.choice(["a", "b"], 900)})
    time = 10 * rng.weibull(2, 900) * np.exp(-X["x"] / 4)
    time = np.minimum(np.ceil(time) if tied else time, 9)
    y = gd.outcome(time < 9, time, None if tied else time * rng.random(900) / 3)
    return model, X, y, {} if tied else {"sample_weight": rng.integers(3, size=900)}


def latent():
    return gd.LatentDiffusionSurvival(fixed={"a1": 0, "b": 0, "mu0": 0, "gamma0": 0, "m0": 0})


CASES = {
    "sorted visits": lambda: visits(shuffled=False),
    "shuffled visits": lambda: visits(shuffled=True),
    "causes and a changing covariate": general,
    "tied latent": lambda: records(latent(), tied=True),
    "weighted latent": lambda: records(latent(), tied=False),
    "tied law": lambda: records(gd.ParametricSurvival("piecewise"), tied=True),
    "weighted law": lambda: records(gd.ParametricSurvival("weibull"), tied=False),
}


@pytest.mark.parametrize("case", CASES)
def test_blocks_change_a_fit_by_rounding_and_threads_not_at_all(block_size, case):
    def found(n_threads):
        model, X, y, beside = CASES[case]()
        fit = model.set_params(n_threads=n_threads).fit(X, y, **beside)
        sums = fit._fingerprint
        parts = (sums.events, sums.exposure, sums.markers, *sums.covariates.values(), fit.bic_)
        table = pickle.loads(pickle.dumps(fit)).summary()[["estimate", "std_error"]]
        return table.to_numpy(), np.hstack([*map(np.ravel, parts), fit.unique_times_])

    whole = found(1)
    block_size(100)
    one, three = found(1), found(3)
    assert_allclose(one[0], whole[0], rtol=1e-5)
    assert_allclose(one[1], whole[1], rtol=1e-10)
    assert_array_equal(one[0], three[0])
    assert_array_equal(one[1], three[1])


def test_a_refusal_from_a_block_names_the_row_of_the_table(block_size):
    block_size(100)
    time = np.arange(-450.0, 450) ** 2
    with pytest.raises(ValueError, match=r"has an event then in row 450 \("):
        gd.ParametricSurvival("weibull", n_threads=2).fit(None, gd.outcome(time >= 0, time))


def test_an_error_on_any_thread_is_raised_and_leaves_no_thread():
    def work(item):
        return 1 / (item - 5)

    before = threading.active_count()
    with _blocks.on_threads(3), pytest.raises(ZeroDivisionError):
        _blocks.run_all(work, range(50))
    assert threading.active_count() == before
