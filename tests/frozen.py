"""The files that this gdsurv must open, and what they are asked. freeze_formats.py adds more."""

import contextlib
import functools
import io
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import gdsurv as gd
from gdsurv.cli import main

MODELS = Path(__file__).parent / "formats" / "models-1.jsonl"
CHECKPOINTS = Path(__file__).parent / "checkpoints"
LINE = gd.CustomLaw(
    lambda t, a, b: a + b * t,
    {"a": 0.01, "b": 0.001},
    cumulative_hazard=lambda t, a, b: a * t + b * t**2 / 2,
    non_negative=["a", "b"],
    name="line",
)


def samples():
    """Return each model's `file`, and the `answers` that the fit gave before it was saved."""
    return {each["name"]: each for each in map(json.loads, MODELS.read_text().splitlines())}


@functools.cache
def visits():
    """Return pbcseq in half years, which suits the Euler scheme and keeps the files small."""
    X = gd.datasets.load_pbcseq()
    X = X.assign(visit_time=X["day"] // 182 / 2, time=X["futime"] // 182 / 2 + 0.5)
    X = X.assign(log_bili=np.log(X["bili"])).drop_duplicates(["id", "visit_time"])
    names = "id visit_time time status age sex edema bili log_bili albumin"
    return X[names.split()].reset_index(drop=True)


def answers(fit):
    """Return what a user can learn from a fit, as lists of numbers and text."""
    times, table = np.quantile(fit.unique_times_, [0.2, 0.7], method="lower"), fit.summary()
    values = [*fit.params_.values(), *getattr(fit, "coef_", ())]
    known = {
        "names": [*table.index, *fit.params_, *fit.identifiability().undetermined],
        "summary": table.drop(columns="note"),
        "params": np.concatenate([np.ravel(each) for each in values]),
        "criteria": [fit.log_likelihood_, fit.aic_, fit.bic_],
        "errors' covariance": fit.covariance().abs().sum(),
    }
    if isinstance(fit, gd.LifeTableCurve):
        known["likelihood"] = fit.log_likelihood(gd.datasets.load_us_life_table("female"))
        known |= {"deaths": fit.predict(times), "fitted": fit.sum_of_squares_}
        known["errors' band"] = fit.interval(lambda each: each.predict(times))
    else:
        X = visits().query("id in (1, 3) and visit_time < 3").assign(entry=0.0)
        X.loc[0, "log_bili"] = np.nan  # A running maximum then takes its default.
        has_causes = isinstance(fit, gd.CompetingRisks) or bool(getattr(fit, "causes", None))
        event = X["status"] if has_causes else X["id"] == 1
        y = gd.outcome(event, X["time"], causes=has_causes)
        if not hasattr(fit, "subject"):
            X = X[["albumin", "sex"]] if fit.n_features_in_ else None
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            known |= {"likelihood": fit.log_likelihood(X, y), "risk": fit.predict(X)}
            known["survival"] = fit.predict_survival(X, times)
            known["errors' band"] = fit.cumulative_hazard_interval(X, times)
    return {name: np.ravel(each).tolist() for name, each in known.items()}


def predicted(path):
    """Return what the command makes of a file that it must first convert, as it did in the fit."""
    rows = "id,born,joined,visit_time,bili\n1,1950-01-01,1950-09-01,1952-03-04,2.5\n"
    path.with_suffix(".csv").write_text(rows)
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main(["predict", str(path), str(path.with_suffix(".csv")), "--times", "200"]) == 0
    return {"survival": pd.read_csv(io.StringIO(output.getvalue()))["survival_200"].tolist()}


_ONE = {"sizes": 30, "replicates": 1, "estimator": gd.ParametricSurvival("exponential")}
_NOISE = {"a0": [0, 0.1], "a1": -np.eye(2), "b": np.eye(2), "m0": [0, 0], "gamma0": np.eye(2)}
STUDIES = {
    "diffusion": _ONE
    | {
        "model": gd.DiffusionModel(a0=lambda t: 0.1, a1=-0.3, b=0.3, mu2=1, m0=0, gamma0=1),
        "estimator": gd.LatentDiffusionSurvival(
            fixed={"a0": 0, "a1": 0, "b": 0, "m0": 0, "mu0": 0}
        ),
        "simulate": {"horizon": 4, "entry": np.arange(120) / 128},
        "sizes": 120,
    },
    "causes": _ONE
    | {
        "model": gd.DiffusionModel(**_NOISE, causes={"a": {"mu0": 0.2}, "b": {"mu2": np.eye(2)}}),
        "estimator": gd.CompetingRisks({1: _ONE["estimator"], 2: _ONE["estimator"]}),
        "grid": {"horizon": [2], "visits": [[0, 1]]},
    },
    "first-exit": _ONE
    | {"model": gd.FirstExitModel(13.35, 0.02, 5), "profile": "rate", "level": 0.9},
    "monitored": _ONE
    | {
        "model": gd.MonitoredDiffusionModel(a1=-0.5, b1=0.6, A1=1, B=0.4, mu0=0.3),
        "simulate": {"horizon": 4, "step": 1},
    },
    "fokker-planck": _ONE
    | {
        "model": gd.FokkerPlanckModel(0, 0.3, lambda t, y: y**2, stats.norm(0, 1)),
        "simulate": lambda *_: {"horizon": 2, "step": 0.5},
    },
    "custom-law": _ONE
    | {"model": gd.ParametricModel(LINE, a=0.1, b=0.01), "estimator": gd.ParametricSurvival(LINE)},
    "function": _ONE
    | {"model": lambda n, random: (None, gd.outcome(np.ones(n), random.exponential(size=n)))},
}
