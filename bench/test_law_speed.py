"""Weibull regression on a million rows, standard errors included, against lifelines."""

import numpy as np
import pandas as pd
import pytest

import gdsurv as gd
from memory import linux_only, peak_bytes

ROWS = 1_000_000
EFFECTS = np.array([0.5, -0.3, 0.2, 0.1, 0.0])


@pytest.fixture(scope="module")
def records():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((ROWS, len(EFFECTS)))).add_prefix("x")
    death = 10 * (rng.exponential(size=ROWS) * np.exp(-X.to_numpy() @ EFFECTS)) ** (1 / 1.5)
    censoring = rng.uniform(0, 30, ROWS)
    return X, gd.outcome(death <= censoring, np.minimum(death, censoring))


@pytest.mark.filterwarnings("ignore:::lifelines")
def test_weibull_regression_against_lifelines(speedup, records):
    lifelines = pytest.importorskip("lifelines")
    X, y = records
    frame = X.assign(time=y["time"], event=y["event"])
    fit, peer = gd.ParametricSurvival("weibull", n_threads=1), lifelines.WeibullAFTFitter()

    def ours():
        assert np.isfinite(fit.fit(X, y).summary()["std_error"]).all()

    def theirs():
        assert np.isfinite(peer.fit(frame, "time", "event").standard_errors_).all()

    name = "Weibull regression, a million rows, against lifelines"
    speedup(name, ours, theirs, 3, target=10, on=("avx2", "avx512"))
    assert fit.log_likelihood_ == pytest.approx(peer.log_likelihood_, abs=0.01)
    # lifelines' effects stretch time; the Weibull's shape turns them into effects on the hazard.
    stretches = peer.params_["lambda_"][X.columns].to_numpy()
    np.testing.assert_allclose(fit.coef_, -stretches * fit.params_["shape"], atol=1e-4)


@linux_only
def test_weibull_regression_memory(report, records, tmp_path):
    X, y = records
    call = 'gd.ParametricSurvival("weibull", n_threads=1).fit(X, y).summary()'
    given = X.to_numpy().nbytes + y.nbytes
    ratio = peak_bytes(call, X, y, tmp_path) / given
    report(f"Weibull regression, peak memory beyond its {given / 1e6:.0f} MB input: {ratio:.2f}x")
    assert 1 + ratio <= 3
