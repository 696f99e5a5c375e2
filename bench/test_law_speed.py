"""Weibull regression on a million rows, standard errors included, against lifelines and R."""

import numpy as np
import pytest

import gdsurv as gd
from cohorts import weibull_records
from memory import linux_only, peak_bytes
from r_peers import r_function


@pytest.fixture(scope="module")
def records():
    return weibull_records(1_000_000)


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
    speedup(name, ours, theirs, 3, target=15)
    assert fit.log_likelihood_ == pytest.approx(peer.log_likelihood_, abs=0.01)
    # lifelines' effects stretch time; the Weibull's shape turns them into effects on the hazard.
    stretches = peer.params_["lambda_"][X.columns].to_numpy()
    np.testing.assert_allclose(fit.coef_, -stretches * fit.params_["shape"], atol=1e-4)


def test_weibull_regression_against_survreg(speedup, records, tmp_path):
    X, y = records
    fit = gd.ParametricSurvival("weibull", n_threads=1).fit(X, y)
    frame, work = (
        X.assign(time=y["time"], event=y["event"]),
        "survreg(Surv(time, event) ~ ., d)$loglik",
    )
    with r_function("survival", frame, "", work, tmp_path) as theirs:
        assert fit.log_likelihood_ == pytest.approx(theirs()[1], abs=0.01)
        speedup("The same, against R's survreg", lambda: fit.fit(X, y), theirs, 3)


@linux_only
def test_weibull_regression_memory(report, records, tmp_path):
    X, y = records
    call = 'gd.ParametricSurvival("weibull", n_threads=1).fit(X, y).summary()'
    given = X.to_numpy().nbytes + y.nbytes
    ratio = peak_bytes(call, X, y, tmp_path) / given
    report(f"Weibull regression, peak memory beyond its {given / 1e6:.0f} MB input: {ratio:.2f}x")
    assert 1 + ratio <= 3
