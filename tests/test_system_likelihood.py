"""The general likelihood, filter and smoother against ODEs, differences and statsmodels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import gdcore
import gdsurv as gd
import system_twins as twins
import twins as scalar_twins
from gdcore.layout import Panel, System, Timetable
from system_twins import HAZARD, TWO

KNOTS = [51.0, 53.0, 56.0]


def messy_table(rng, n, n_markers, n_causes=1, step=None):
    """Visits at any ages, with gaps, late entries, and exits at and after the last visit."""
    frames = []
    for i in range(n):
        times = 50 + np.cumsum(rng.exponential(1.0, 3 + i % 4))
        times = times if step is None else 50 + np.cumsum(rng.integers(1, 5, len(times))) * step
        values = rng.normal(size=(len(times) - 2, n_markers))
        values[rng.random(values.shape) < 0.3] = np.nan
        frame = pd.DataFrame(values, columns=[f"y{j + 1}" for j in range(n_markers)])
        frames.append(
            frame.assign(
                id=i,
                visit_time=times[1:-1],
                entry=times[i % 2],
                time=times[-1 if i % 3 else -2] if len(frame) > 1 else times[-1],
                event=i % (n_causes + 1),
                smoking=rng.random(len(frame)),
                male=i % 5 / 2 - 0.5,
            )
        )
    X = pd.concat(frames, ignore_index=True)
    return X, gd.outcome(X["event"], X["time"], X["entry"])


def by_twin(X, markers, model_after, gauges_after, origin, **settings):
    total, states = 0.0, []
    for _, rows in X.groupby("id"):
        first = rows.iloc[0]
        value, own = twins.subject(
            lambda n, rows=rows: model_after(rows, n),
            lambda n, rows=rows: gauges_after(rows, n),
            first["entry"] if origin == "entry" else origin,
            first["entry"],
            rows["visit_time"],
            rows[markers].to_numpy(),
            first["time"],
            int(first["event"]),
            **settings,
        )
        total, states = total + value, states + own
    return total, *map(np.array, zip(*states, strict=True))


@pytest.mark.parametrize(("k", "origin"), [(2, "entry"), (3, 49.0), (4, 49.0), (10, "entry")])
def test_random_models_match_an_ode(k, origin, builds):
    rng = np.random.default_rng(k)
    p, noise = twins.random_model(rng, k), rng.uniform(0.1, 0.5, k)
    X, y = messy_table(rng, 9, k)
    markers = list(X.columns[:k])
    expected, mean, variance = by_twin(
        X, markers, lambda *_: (p, 1.0, 0.0), lambda *_: (np.eye(k), 0.0, noise), origin
    )
    for _ in builds:
        fit = gd.JointDiffusionSurvival(
            markers=markers, origin=origin, fixed=p | {"noise_variance": noise}
        ).fit(X, y)
        assert fit.log_likelihood_ == pytest.approx(expected, abs=1e-8)
        assert fit.log_likelihood(X, y) == pytest.approx(expected, abs=1e-8)
        assert_allclose(fit.filter(X).mean, mean, atol=1e-9)
        assert_allclose(fit.filter(X).variance, variance, atol=1e-9)


def everything(rng):
    """Settings with every option at once, their values, and the same model written out."""
    p, other = twins.random_model(rng, 2), twins.random_model(rng, 2)
    hazards = [[twins.random_hazard(rng, 2) for _ in KNOTS] for _ in range(2)]
    loading, offset, noise = rng.normal(size=(3, 2)), rng.normal(size=3), rng.uniform(0.2, 0.5, 3)
    fixed = {
        "a0": p["a0"] - 50 * 0.02,
        "a0_slope": [0.02, 0.02],
        "a1@0": p["a1"],
        "a1@52": other["a1"],
        "b": p["b"] + 50 * 0.01 * np.tri(2),
        "b_slope": -0.01 * np.tri(2),
        "m0": p["m0"],
        "gamma0": p["gamma0"],
        "loading": loading,
        "offset": offset,
        "noise_variance": noise,
        "a:theta": 0.02,
        "b:theta": -0.01,
        "gompertz_level": 1e-6,
        "gompertz_rate": 0.2,
        "a:smoking": 0.7,
        "b:smoking": -0.4,
        "male": 0.3,
        "drift_coef": [[0.2, -0.3]],
        "start_coef": [[0.5, 0.1]],
    }
    for cause, nodes in zip("ab", hazards, strict=True):
        for knot, hazard in zip(KNOTS, nodes, strict=True):
            fixed |= {f"{cause}:{name}@{knot:g}": hazard[name] for name in HAZARD}
    settings = {
        "markers": ["y1", "y2", "y3"],
        "loading": [[1, 0], [0, 1], [np.nan, np.nan]],
        "origin": 49.0,
        "causes": ["a", "b"],
        "covariates": ["smoking", "male"],
        "drift_covariates": ["smoking"],
        "start_covariates": ["male"],
        "trends": {"a0": "linear", "a1": ("constant", [52]), "b": "linear"}
        | dict.fromkeys(HAZARD, ("linear", KNOTS)),
        "baseline": "gompertz",
        "age_factor": True,
    }

    def hazard(nodes, name, theta):
        def at(t):
            value = sum(
                np.interp(t, KNOTS, w) * n[name] for w, n in zip(np.eye(3), nodes, strict=True)
            )
            return np.exp(theta * t) * (value + (name == "mu0") * 1e-6 * np.exp(0.2 * t))

        return at

    written = {
        "a0": lambda t: p["a0"] + 0.02 * (t - 50),
        "a1": lambda t: p["a1"] if t < 52 else other["a1"],
        "b": lambda t: p["b"] - 0.01 * (t - 50) * np.tri(2),
        "gamma0": p["gamma0"],
        "causes": {
            cause: {name: hazard(nodes, name, theta) for name in HAZARD}
            for cause, nodes, theta in zip("ab", hazards, (0.02, -0.01), strict=True)
        },
    }

    def model_after(rows, n):
        smoking, male = rows["smoking"].iloc[max(n - 1, 0)], rows["male"].iloc[0]
        risk = np.exp(np.array([0.7, -0.4]) * smoking + 0.3 * male)
        m0 = p["m0"] + male * np.array([0.5, 0.1])
        return written | {"m0": m0}, risk, smoking * np.array([0.2, -0.3])

    return settings, fixed, model_after, lambda *_: (loading, offset, noise)


@pytest.mark.parametrize("step", [None, 0.25])
def test_every_option_at_once(step, builds):
    rng = np.random.default_rng(5)
    settings, fixed, model_after, gauges = everything(rng)
    X, y = messy_table(rng, 10, 3, n_causes=2, step=step)
    scheme = {"scheme": "exact" if step is None else "euler", "step": step}
    expected = by_twin(
        X, settings["markers"], model_after, gauges, 49.0, step=step, breaks=[*KNOTS, 52]
    )
    for _ in builds:
        fit = gd.JointDiffusionSurvival(fixed=fixed, **settings, **scheme).fit(X, y)
        assert fit.log_likelihood_ == pytest.approx(expected[0], abs=1e-8)
        assert_allclose(fit.filter(X).mean, expected[1], atol=1e-9)

    # `model_` holds functions, which reach the kernels by another route.
    states = fit.model_.filter(
        X,
        y,
        markers=settings["markers"],
        origin=49.0,
        covariates=["smoking", "male"],
        coef=fit.coef_,
        drift_coef={"smoking": fixed["drift_coef"]},
        start_coef={"male": fixed["start_coef"]},
        smooth=True,
        **{name: fit.params_[name] for name in ("loading", "offset", "noise_variance")},
        **scheme,
    )
    assert states.log_likelihood == pytest.approx(expected[0], abs=1e-8)
    assert_allclose(states.mean, fit.smooth(X, y).mean, atol=1e-8)


@pytest.mark.filterwarnings("ignore:There are more free parameters")
@pytest.mark.parametrize("step", [None, 0.25])
@pytest.mark.parametrize("n_hidden", [0, 1, 2])
def test_the_gradient_matches_differences(step, n_hidden, each_build, monkeypatch):
    rng = np.random.default_rng(5)
    settings = everything(rng)[0] | {"hidden": n_hidden, "strata": "group"}
    X, y = messy_table(rng, 18, 3, n_causes=2, step=step)
    problems = []

    def intercept(problem, *_):
        problems.append(problem)
        raise InterruptedError

    monkeypatch.setattr("gdsurv.estimators._diffusion.fit", intercept)
    fixed = {"a0[0]": 0.1, "a:mu2@53[0,1]": 0.001, "gamma0[1,1]": 0.8}
    with pytest.raises(InterruptedError):
        gd.JointDiffusionSurvival(
            **settings, fixed=fixed, scheme="euler" if step else "exact", step=step
        ).fit(X.assign(group=X["id"] % 2), y)
    (problem,) = problems
    x = problem.starts()[-1] + 0.02 * rng.normal(size=len(problem.free))
    gradient = problem.evaluate(x)[1]
    for direction in rng.normal(size=(3, len(x))) * 1e-6:
        change = (problem.evaluate(x + direction)[0] - problem.evaluate(x - direction)[0]) / 2
        assert change == pytest.approx(gradient @ direction, rel=1e-6)


@pytest.mark.parametrize("step", [None, 0.25])
def test_coefficients_that_depend_on_past_measurements(step):
    rng = np.random.default_rng(2)
    X, y = messy_table(rng, 9, 2, step=step)
    if step is not None:
        # The Euler point at exit comes after a measurement there, and the twin's comes before.
        kept = (X.groupby("id")["visit_time"].transform("max") < X["time"]).to_numpy()
        X, y = X[kept], y[kept]
    model = gd.DiffusionModel(
        **TWO
        | {
            "a0": lambda t, past: -0.2 * past.last(0.3) + 0.1 * np.sin(t)[:, None],
            "mu0": lambda t, past: 0.05 + 0.1 * past.max()[:, 0] ** 2,
            "b": lambda t: np.array(TWO["b"]) * t / 50,
        }
    )
    states = model.filter(
        X.sample(frac=1, random_state=0).sort_values("id", kind="stable"),
        y,
        markers=["y1", "y2"],
        origin=49,
        loading=lambda t, past: np.eye(2) + 0.1 * past.mean()[:, None, :],
        noise_variance=lambda t, past: np.outer(t / 100 / (1 + past.times.shape[1]), [1, 2]),
        scheme="euler" if step else "exact",
        step=step,
    )

    def model_after(rows, n):
        past = rows[["y1", "y2"]].iloc[:n]
        last = past.ffill().iloc[-1].fillna(0.3).to_numpy() if n else np.full(2, 0.3)
        mu0 = 0.05 + 0.1 * np.nan_to_num(past["y1"].max()) ** 2
        return (
            TWO | {"a0": lambda t: -0.2 * last + 0.1 * np.sin(t), "mu0": mu0, "b": model.b},
            1.0,
            0.0,
        )

    def gauges_after(rows, n):
        mean = rows[["y1", "y2"]].iloc[:n].mean().fillna(0).to_numpy()
        noise = rows["visit_time"].iloc[n] / 100 / (1 + n) * np.array([1, 2])
        return np.eye(2) + 0.1 * mean, 0.0, noise

    expected = by_twin(X, ["y1", "y2"], model_after, gauges_after, 49.0, step=step)[0]
    assert states.log_likelihood == pytest.approx(expected, abs=1e-8)


def test_without_selection_it_is_statsmodels_kalman_filter_and_smoother(each_build):
    rng = np.random.default_rng(3)
    p = twins.random_model(rng, 3) | {"mu0": 0.1, "mu1": 0, "mu2": 0}
    loading, noise = rng.normal(size=(2, 3)), np.array([0.2, 0.4])
    times = np.cumsum(rng.exponential(0.7, 25))
    z = rng.normal(size=(25, 2))
    z[rng.random(z.shape) < 0.3] = np.nan
    X = pd.DataFrame({"id": 1, "visit_time": times, "u": z[:, 0], "v": z[:, 1]})
    y = gd.outcome(np.ones(25), np.full(25, times[-1] + 2))

    peer = KalmanSmoother(2, 3, design=loading, obs_cov=np.diag(noise), selection=np.eye(3))
    peer.bind(z)
    peer.initialize_known(p["m0"], p["gamma0"])
    steps = []
    for gap in np.append(np.diff(times), 1.0):
        mean = linalg.expm(gap * np.block([[p["a1"], p["a0"][:, None]], [np.zeros(4)]]))
        van_loan = linalg.expm(
            gap * np.block([[-p["a1"], p["b"] @ p["b"].T], [np.zeros((3, 3)), p["a1"].T]])
        )
        steps.append((mean[:3, :3], mean[:3, 3], mean[:3, :3] @ van_loan[:3, 3:]))
    for name, parts in zip(
        ("transition", "state_intercept", "state_cov"), zip(*steps, strict=True), strict=True
    ):
        peer[name] = np.stack(parts, axis=-1)
    theirs = peer.smooth()

    fit = gd.JointDiffusionSurvival(
        markers=["u", "v"], loading=loading, fixed=p | {"noise_variance": noise}
    ).fit(X, y)
    survival_part = np.log(0.1) - 0.1 * (y["time"][0] - times[0])
    assert fit.log_likelihood_ - survival_part == pytest.approx(theirs.llf, abs=1e-9)
    filtered, smoothed = fit.filter(X), fit.smooth(X, y)
    assert_allclose(filtered.mean, theirs.filtered_state.T, atol=1e-10)
    assert_allclose(filtered.variance, theirs.filtered_state_cov.T, atol=1e-10)
    assert_allclose(smoothed.mean, theirs.smoothed_state.T, atol=1e-10)
    assert_allclose(smoothed.variance, theirs.smoothed_state_cov.T, atol=1e-10)
    assert_allclose(smoothed.imputed, np.where(np.isnan(z), theirs.smoothed_state.T @ loading.T, z))


@pytest.mark.parametrize("died", [False, True])
def test_the_smoother_uses_survival_and_death(died):
    """By Bayes' rule on a grid of the first state, with the rest of the life from an ODE."""
    p = {
        "a0": 0.1,
        "a1": -0.2,
        "b": 0.3,
        "mu0": 0.05,
        "mu1": 0.2,
        "mu2": 0.6,
        "m0": 0.4,
        "gamma0": 0.5,
    }
    X = pd.DataFrame({"id": 0, "visit_time": [0.0, 1.0], "z": [np.nan, 0.9]})
    smoothed = gd.DiffusionModel(**p).filter(
        X, gd.outcome([died] * 2, [2.5] * 2), markers="z", noise_variance=0.3, smooth=True
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    grid = 0.4 + np.sqrt(0.5) * nodes
    for i, start in enumerate(grid):
        known = p | {"m0": start, "gamma0": 0.0, "noise_variance": 0.3}
        weights[i] *= np.exp(scalar_twins.subject(known, 1, 0, 0, [(1.0, 0.9)], 2.5, died)[0])
    mean = np.average(grid, weights=weights)
    assert smoothed.mean[0] == pytest.approx(mean, abs=1e-7)
    assert smoothed.variance[0] == pytest.approx(
        np.average((grid - mean) ** 2, weights=weights), abs=1e-7
    )


def test_threads_row_order_and_repeats_change_nothing(pbc):
    X, y = pbc
    settings = {"markers": ["log_bili", "albumin"], "covariates": ["edema"]}
    one = gd.JointDiffusionSurvival(**settings, n_threads=1).fit(X, y)
    order = np.random.default_rng(0).permutation(len(X))
    two = gd.JointDiffusionSurvival(**settings, n_threads=2).fit(X.iloc[order], y[order])
    pd.testing.assert_frame_equal(one.summary(), two.summary(), check_exact=True)
    assert_array_equal(
        two.predict_survival(X.iloc[order], [3]), one.predict_survival(X, [3])[order]
    )
    again = (X["id"] < 50).to_numpy()
    doubled = pd.concat([X, X[again].assign(id=-X["id"])]), np.append(y, y[again])
    assert one.log_likelihood(X, y, 1 + again) == pytest.approx(
        one.log_likelihood(*doubled), abs=1e-9
    )


def constant_case(rng, k, n_covariates, gompertz, spread):
    """The kernel's own arrays: two causes, late entry, and spans from none to many steps."""

    def square(size):
        root = rng.normal(size=(size, size)) / size
        return root @ root.T

    def hazard():
        matrix = spread * square(k + 1) + np.diag([0] * k + [0.1])
        return np.concatenate([matrix[-1, -1:], 2 * matrix[-1, :-1], matrix[:-1, :-1].ravel()])

    # Without spread, a1 is nilpotent and the series ends, although its derivatives go on.
    a1 = spread * (rng.normal(size=(k, k)) - 2 * np.eye(k)) + np.eye(k, k=1)
    process = np.concatenate([rng.normal(size=k), a1.ravel(), square(k).ravel()])
    table = Timetable(
        k,
        np.array([[np.inf, 0.0, 0.0]]),
        process[None, None],
        np.array([hazard(), hazard()])[None, :, None],
        gompertz * np.array([[0, 0.2, 0.7], [0, 0.1, -0.01]]),
        False,
        gompertz,
        0.0,
    )
    gauges = np.column_stack([np.eye(k), rng.normal(size=k), rng.uniform(0.1, 1, k)])
    start = np.append(rng.normal(size=k), square(k))
    system = System(table, start, gauges, 0.3 * rng.normal(size=(n_covariates, 2 + 2 * k)))
    spans = rng.exponential(size=(4, 2, 8)) ** 2 / 2 * (rng.random((4, 2, 8)) < 0.8)
    times, zeros = spans.cumsum(axis=0), np.zeros((2, 8))
    facts = [zeros, times[0], rng.integers(3, size=(2, 8)), zeros, rng.random((2, 8)), zeros]
    value = np.where(rng.random((6, k, 8)) < 0.2, np.nan, rng.normal(size=(6, k, 8)))
    covariates = rng.normal(size=(2, 1, n_covariates, 8)).repeat(2, axis=1)
    until = times[1:].transpose(1, 0, 2).reshape(6, 8)
    panel = Panel(np.array([0, 3, 6]), np.stack(facts, 1), until, value, covariates, None, None)
    return system, panel


@pytest.mark.parametrize("k", [1, 2, 5])
@pytest.mark.parametrize("n_covariates", [0, 2])
@pytest.mark.parametrize(("gompertz", "spread"), [(False, 1), (True, 3), (False, 0)])
def test_one_flow_for_all_spans_equals_a_series_for_each(
    k, n_covariates, gompertz, spread, each_build
):
    system, panel = constant_case(np.random.default_rng(k), k, n_covariates, gompertz, spread)
    bounds = np.cumsum([1, *(array.size for array in system.parameters)])

    def results(panel):
        each, states = np.empty((bounds[-1], 16)), np.empty((2, 6, k + k * k, 8))
        arguments = system, panel, 2000, 1, bounds[-1], True
        gdcore.system_likelihood.evaluate(*arguments, each, *states)
        terms = np.column_stack([each, gdcore.system_likelihood.evaluate(*arguments)])
        # Only symmetric changes of B and mu2 have a meaning, and theta is not in the model.
        for end in (bounds[1], bounds[2] - 1 - k - k * k, bounds[2]):
            matrix = terms[end - k * k : end].reshape(k, k, -1)
            matrix += matrix.transpose(1, 0, 2).copy()
        terms[bounds[2] : bounds[3] : 3] = 0
        return terms, states

    # Covariates that could change from row to row rule the flow out.
    by_row = panel._replace(row_covariates=panel.end_covariates[:, 0].repeat(3, axis=0))
    (terms, states), (expected_terms, expected_states) = results(panel), results(by_row)
    assert not np.array_equal(terms, expected_terms)
    assert_allclose(terms, expected_terms, rtol=1e-8, atol=1e-9, equal_nan=False)
    assert_allclose(states, expected_states, rtol=1e-8, atol=1e-9, equal_nan=False)
