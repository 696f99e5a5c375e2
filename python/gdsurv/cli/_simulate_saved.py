"""``gdsurv simulate --model``: a cohort from a saved fit."""

import argparse
from typing import Any

import numpy as np
import pandas as pd

from gdsurv import JointDiffusionSurvival
from gdsurv.cli._files import read_people
from gdsurv.cli._tables import take_logarithms, text_columns
from gdsurv.data._columns import Columns
from gdsurv.data._covariates import Encoder
from gdsurv.data._messages import first_few
from gdsurv.estimators._rows import RowEstimator
from gdsurv.models._recruits import observation_window, read_count
from gdsurv.saving._file import read_model


def simulate_saved(options: argparse.Namespace) -> pd.DataFrame:
    """Return the cohort: its times in the model's unit, and its markers before any --log."""
    estimator, preparation = read_model(options.model)
    if isinstance(estimator, JointDiffusionSurvival):
        form = estimator._design.form
        if form.strata is not None or form.summaries:
            raise ValueError(
                "This model has strata, or covariates built from markers. Simulate it in Python, "
                "from gdsurv.load(...).model_."
            )
        encoder, draw = form.encoder, _visits
    elif isinstance(estimator, RowEstimator):
        encoder, draw = estimator._encoder, _lives
    else:
        raise ValueError("--model takes a joint, latent or first-exit fit, or a law of one cause.")
    people = _people(options, encoder)
    logged = people.copy()
    take_logarithms(logged, [name for name in preparation.log if name in people], list(people))
    table = draw(estimator, logged.set_axis([f.column for f in encoder.features], axis=1), options)
    for name in set(preparation.log).intersection(table):
        table[name] = np.exp(table[name])
    if clashing := [name for name in people if name in table]:
        raise ValueError(f"The cohort would have two columns named {first_few(clashing)}.")
    return table.join(people, on="id")


def _people(options: argparse.Namespace, encoder: Encoder) -> pd.DataFrame:
    labels = [feature.label for feature in encoder.features]
    if options.people is None:
        if labels:
            raise ValueError(f"Give each person's {first_few(labels)} in --people FILE.")
        return pd.DataFrame(index=range(read_count(options.n, 100, "Simulate fewer people.")))
    return read_people(options, labels, text_columns(encoder.features))


def _lives(estimator: Any, people: pd.DataFrame, options: argparse.Namespace) -> pd.DataFrame:
    if options.visits is not None or options.noise_variance is not None:
        raise ValueError("--visits and --noise-variance need a joint model.")
    window = observation_window(options.entry, options.horizon, None, len(people))
    start, end = (np.full(len(people), each) for each in window)
    estimator.set_params(n_threads=options.threads)
    X = people if len(people.columns) else None
    event, time = estimator._lives(X, start, end, np.random.default_rng(options.seed))
    entry = {} if options.entry is None else {"entry": start}
    return pd.DataFrame({"id": people.index, "time": time, "event": event, **entry})


def _visits(estimator: Any, people: pd.DataFrame, options: argparse.Namespace) -> pd.DataFrame:
    form, structure = estimator._design.form, estimator._structure
    effects: dict[str, Any] = {}
    for family, acting in structure.acting.items():
        if len(acting):
            values = estimator.coef_.T if family == "coef" else estimator.params_[family]
            values = np.reshape(values, (len(acting), -1))
            effects[family] = np.zeros((len(structure.covariates), values.shape[1]))
            effects[family][acting] = values
    if "coef" in effects and structure.causes:
        effects["coef"] = effects["coef"].T
    matrix = form.encoder.encode(Columns(people)) if effects else np.empty((0, 0))
    covariates = {f"covariate {j}": column for j, column in enumerate(matrix.T)}
    gauges = estimator._system.gauges()[0]
    noise = options.noise_variance
    frame: pd.DataFrame = estimator.model_.simulate(
        len(people),
        options.horizon,
        "exact" if form.step is None else "euler",
        form.step,
        options.visits,
        np.maximum(gauges[:, -1], 0.0) if noise is None else noise,
        options.seed,
        options.threads,
        covariates=covariates or None,
        entry=options.entry if options.entry is not None else form.origin or None,
        origin="entry" if form.origin is None else form.origin,
        markers=list(structure.markers),
        loading=gauges[:, :-2],
        offset=gauges[:, -2],
        **effects,
    ).to_frame()
    codes = np.array([0, *(estimator._design.causes or {"": 1}).values()])
    return frame.drop(columns=list(covariates)).assign(event=codes[frame["event"].astype(int)])
