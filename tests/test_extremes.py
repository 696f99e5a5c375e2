"""Extreme parameters give a number or a clear refusal, and survival is always a survival curve.

Each example is drawn from its own seed. `GDSURV_EXAMPLES=100 pytest` draws 100 times as many.
"""

import os
import traceback
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gdsurv as gd
from law_twins import TYPICAL, settings

MULTIPLE = int(os.environ.get("GDSURV_EXAMPLES", "1"))
SIZES = [0.0, 5e-324, 1e-300, 1e-150, 1e-30, 1e-8, 1e-2, 1.0, 30.0, 800.0, 1e8, 1e30, 1e150, 1e300]
TIMES = np.array([0, 1e-300, 1e-9, 0.5, 1, 7, 60, 150, 1e4, 1e12, 1e300])
DIFFUSION = {"a0": 0.02, "a1": -0.1, "b": 0.05, "mu0": 0.01, "mu2": 1.0, "m0": 0.2, "gamma0": 0.01}
WATCHED = {name: value for name, value in DIFFUSION.items() if name != "b"}
WATCHED |= {"b1": 0.3, "b2": 0.1, "A0": 0.1, "A1": 1.0, "B": 0.5}
HEALTH = {"c": 13.35, "ell": 0.02, "b": 5.0}
VISITS = pd.DataFrame({"id": [1, 1, 2, 3], "visit_time": [0, 1, 0, 0], "x": [0, 0, 1, -1]})
VISITS["y1"] = VISITS["x1"] = [0.1, 0.3, 0.2, 0.0]
SIGNED = {"a0", "m0", "A0", "A1", "b2", "alpha", "beta", "mu", "q", "coef"}
ROUNDING = 1e-13


def extreme(rng, typical):
    """Replace up to three values. One that cannot be negative seldom is."""
    values = dict(typical)
    for name in rng.choice(list(values), min(rng.integers(1, 4), len(values)), replace=False):
        is_negative = rng.random() < (0.5 if name in SIGNED or name == "a1" else 0.05)
        values[str(name)] = float(rng.choice(SIZES)) * (-1 if is_negative else 1)
    return values


def some_times(rng):
    return TIMES[: rng.integers(4, len(TIMES) + 1)]


def numbers(*arrays):
    for array in arrays:
        assert not np.isnan(array).any()


def hazards(values):
    assert (values >= 0).all()


def survival(values):
    assert ((values >= 0) & (values <= 1)).all()
    assert (np.diff(values) <= ROUNDING).all()


def curves(moments):
    numbers(moments.mean, moments.variance)
    hazards(moments.hazard)
    survival(moments.survival)


def lives(cohort, horizon):
    assert ((cohort.time >= 0) & (cohort.time <= horizon)).all()
    numbers(cohort.to_frame().to_numpy(float))


def diffusion(rng, k, scheme):
    values = extreme(rng, DIFFUSION)
    if k > 1:
        first = np.append(1.0, np.zeros(k - 1)) if rng.random() < 0.5 else np.ones(k)
        values = {name: np.where(first, v, DIFFUSION[name]) for name, v in values.items()}
        values |= {name: np.diag(values[name]) for name in ("a1", "b", "mu2", "gamma0")}
        values["mu0"], values["a1"][1, 0] = values["mu0"][0], 0.05
    else:
        least = np.sqrt(abs(values["mu0"])) * np.sqrt(abs(values["mu2"]))
        values["mu1"] = rng.choice([0, -2, 1]) * least
    model = gd.DiffusionModel(**values)
    how = {"scheme": scheme, "step": 0.5 if scheme == "euler" else None}
    times = np.array([0, 0.5, 1, 7, 60]) if scheme == "euler" else some_times(rng)
    markers, noise = [f"y{i + 1}" for i in range(k)], rng.choice([0.1, *SIZES])
    visits = VISITS.assign(y2=0.1)

    def filtered():
        y = gd.outcome([1, 1, 0, 1], [3, 3, 4, 5])
        states = model.filter(visits, y, markers=markers, noise_variance=noise, **how)
        numbers(states.mean, states.variance, states.log_likelihood)

    yield lambda: curves(model.moments(times, **how))
    yield lambda: lives(model.simulate(8, 10, **how), 10)
    yield lambda: lives(model.simulate(8, 10, visits=2, noise_variance=noise, **how), 10)
    yield filtered


def law(rng, name):
    model = gd.ParametricModel(name, **settings(name), **extreme(rng, TYPICAL[name]))
    times, age = some_times(rng), rng.choice(TIMES)
    yield lambda: survival(model.survival(times))
    yield lambda: survival(model.survival(times, age))
    yield lambda: hazards(model.hazard(times))
    yield lambda: hazards(model.density(times))
    yield lambda: hazards(model.quantile([0, 0.1, 0.5, 1]))
    yield lambda: lives(model.simulate(8, 100), 100)


def first_exit(rng):
    model = gd.FirstExitModel(**extreme(rng, HEALTH | {"sigma": 1.0}))
    times = some_times(rng)
    yield lambda: survival(model.survival(times))
    yield lambda: hazards(model.hazard(times))
    yield lambda: hazards(model.density(times, "tangent"))
    yield lambda: numbers(model.zero_health_age, model.health(times))
    yield lambda: lives(model.simulate(8, 100, step=1), 100)


def fokker_planck(rng):
    p = extreme(rng, DIFFUSION)
    model = gd.FokkerPlanckModel(
        drift=lambda t, y: p["a0"] + p["a1"] * y,
        diffusion=p["b"],
        hazard=lambda t, y: p["mu0"] + p["mu2"] * y**2,
        initial=p["m0"],
    )
    yield lambda: curves(model.moments([0, 0.5, 2], points=60, step=0.1))
    yield lambda: lives(model.simulate(8, 2, step=0.5), 2)
    if MULTIPLE > 1:
        yield lambda: curves(model.moments([0, 0.5, 2]))


def monitored(rng, scheme):
    model = gd.MonitoredDiffusionModel(**extreme(rng, WATCHED))

    def filtered():
        states = model.filter([0, 0.3, 0.1], gd.outcome([1], [3]), times=[0, 1, 2], scheme=scheme)
        numbers(states.mean, states.variance, states.log_likelihood)
        hazards(states.hazard)

    yield filtered
    yield lambda: lives(model.simulate(8, 4, 1), 4)


def frailty(rng):
    values = extreme(rng, {"rate": 0.05, "a0": 0.02, "a1": -0.1, "b": 0.05, "m0": 1, "gamma0": 1})
    rate = values.pop("rate")
    yield lambda: hazards(gd.individual_hazard([0, 1, 10], rate, **values))
    yield lambda: hazards(gd.observed_hazard([0, 1, 10], rate, **values))


def predictions(rng, build, typical, effect="x"):
    """With every parameter fixed, `fit` takes extreme ones as they are."""
    values = extreme(rng, typical | {"coef": 0.5})
    coef, times = values.pop("coef"), some_times(rng)
    estimator = build(fixed=values | ({effect: coef} if effect else {}))
    X = VISITS if hasattr(estimator, "subject") else VISITS[["x"]]
    fit = estimator.fit(X, gd.outcome([1, 1, 0, 1], [30, 30, 40, 50]))
    yield lambda: numbers(fit.log_likelihood_, fit.predict(X))
    yield lambda: survival(fit.predict_survival(X, times))
    yield lambda: survival(fit.predict_survival(X, times, age=1))
    yield lambda: hazards(fit.predict_hazard(X, times))
    yield lambda: hazards(fit.restricted_mean(X, 5))


JOINT = partial(gd.JointDiffusionSurvival, markers="y1", covariates="x")
MEASURED = DIFFUSION | {"mu1": 0.0, "noise_variance": 0.1}
# The examples, and how many of each CI draws.
EXAMPLES = {
    **{
        f"diffusion of {k}, {scheme}": (partial(diffusion, k=k, scheme=scheme), 25)
        for k in (1, 2)
        for scheme in ("exact", "euler")
    },
    **{name: (partial(law, name=name), 10) for name in TYPICAL},
    "first exit": (first_exit, 15),
    "fokker-planck": (fokker_planck, 6),
    "monitored, exact": (partial(monitored, scheme="exact"), 20),
    "monitored, euler": (partial(monitored, scheme="euler"), 20),
    "frailty": (frailty, 6),
    **{
        f"{name} fit": (partial(predictions, build=build, typical=typical, effect=effect), 12)
        for name, build, typical, effect in [
            ("joint", JOINT, MEASURED, "x"),
            ("general joint", partial(JOINT, age_factor=True), MEASURED | {"theta": 0.01}, "x"),
            ("latent", gd.LatentDiffusionSurvival, DIFFUSION, "x"),
            ("makeham", partial(gd.ParametricSurvival, "makeham"), TYPICAL["makeham"], "x"),
            ("weibull", partial(gd.ParametricSurvival, "weibull"), TYPICAL["weibull"], "x"),
            ("first exit", partial(gd.FirstExitSurvival, effects="ell"), HEALTH, "ell:x"),
            ("monitored", gd.MonitoredDiffusionSurvival, WATCHED | {"mu1": 0.0}, None),
        ]
    },
}


def is_ours(error):
    """Whether the package raised it on purpose, and not a library on being handed nonsense."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    return "gdsurv" in Path(last.filename).parts and last.line.startswith("raise")


def answers(call):
    """Return whether it gives an answer, as against a clear refusal."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        # The tests' own functions may overflow.
        warnings.filterwarnings("ignore", category=RuntimeWarning, module=__name__)
        try:
            call()
        except ValueError as error:
            if not is_ours(error):
                raise
            return False
    return True


@pytest.mark.parametrize("name", EXAMPLES)
def test_extreme_parameters_give_numbers_or_a_refusal(name):
    example, count = EXAMPLES[name]
    n_answers = 0
    for seed in range(count * MULTIPLE):
        print("seed", seed)
        calls = []
        answers(partial(calls.extend, example(np.random.default_rng([1, seed]))))
        n_answers += sum(map(answers, calls))
    assert n_answers >= count * MULTIPLE / 2
