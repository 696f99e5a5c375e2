"""The parts of a model file that every estimator has.

Keys are spelt out, never taken from the names of attributes, which may change.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gdsurv._threads import thread_count
from gdsurv._typing import Flags, Floats
from gdsurv.data._covariates import Encoder, Feature
from gdsurv.data._fingerprint import Fingerprint
from gdsurv.estimators._base import SurvivalEstimator
from gdsurv.inference._summary import Estimates
from gdsurv.saving._values import from_array, plain_json, to_array


def describe_data(estimator: SurvivalEstimator) -> dict[str, Any]:
    """Return what is kept of the columns and the times."""
    sums = estimator._fingerprint
    return {
        "n_columns": estimator.n_features_in_,
        "columns": plain_json(getattr(estimator, "feature_names_in_", None)),
        "unique_times": from_array(estimator.unique_times_),
        "sums": None
        if sums is None
        else {
            "events": from_array(sums.events),
            "exposure": from_array(sums.exposure),
            "markers": from_array(sums.markers),
            "covariates": {name: from_array(own) for name, own in sums.covariates.items()},
            "first_entry": sums.first_entry,
            "survey_weights": sums.has_survey_weights,
        },
    }


def restore_data(estimator: SurvivalEstimator, data: dict[str, Any]) -> None:
    """Undo `describe_data`."""
    estimator.unique_times_ = times = to_array(data["unique_times"], (-1,), "unique_times")
    if len(times) == 0 or times.min() < 0 or (times[1:] <= times[:-1]).any():
        raise ValueError("unique_times is empty, negative or out of order")
    thread_count(getattr(estimator, "n_threads", 1))
    estimator.n_features_in_ = int(data["n_columns"])
    if data["columns"] is not None:
        estimator.feature_names_in_ = np.array(list(map(str, data["columns"])), dtype=object)
        if len(estimator.feature_names_in_) != estimator.n_features_in_:
            raise ValueError("columns and n_columns disagree")
    if (sums := data.get("sums")) is not None:
        events, exposure, markers = (
            to_array(sums[name], shape, name, finite=False)
            for name, shape in (("events", (-1, 4)), ("exposure", (2,)), ("markers", (-1, 3)))
        )
        covariates = {
            name: to_array(own, (2,), f"the sums of {name}", finite=False)
            for name, own in sums["covariates"].items()
        }
        first, is_survey = read_number(sums, "first_entry"), bool(sums["survey_weights"])
        estimator._fingerprint = Fingerprint(
            events, exposure, markers, covariates, first, is_survey
        )


def read_number(part: dict[str, Any], name: str) -> float:
    """Read one finite number."""
    return float(to_array([part[name]], (), name))


def read_time_unit(document: dict[str, Any]) -> float:
    """Read the unit of time, where it has no centre."""
    if (unit := read_number(document["units"], "time")) <= 0:
        raise ValueError("the unit of time is not positive")
    return unit


def read_covariance(document: dict[str, Any]) -> Floats:
    """Read that of the fit's coordinates, which alone says how many they are."""
    n = math.isqrt(len(document["covariance"]))
    return to_array(document["covariance"], (n, n), "covariance", finite=False)


def causes_in_order(causes: Any, names: Sequence[str]) -> Any:
    """Put back in order a mapping of causes, since tools may sort the keys of JSON."""
    if not isinstance(causes, dict):
        return causes
    return dict(sorted(causes.items(), key=lambda item: names.index(item[0])))


def describe_feature(feature: Feature) -> dict[str, Any]:
    """Return a column and its categories."""
    return {
        "column": plain_json(feature.column),
        "label": feature.label,
        "levels": plain_json(feature.levels),
    }


def read_feature(part: dict[str, Any]) -> Feature:
    """Undo `describe_feature`."""
    levels = None if part["levels"] is None else tuple(part["levels"])
    check_columns(part["column"])
    if levels is not None and len(set(levels)) < max(len(levels), 1):
        raise ValueError("a column's categories are absent or repeated")
    return Feature(part["column"], str(part["label"]), levels)


def check_columns(*names: Any) -> None:
    """Refuse what can name no column."""
    if not all(isinstance(name, str | int | float) for name in names):
        raise ValueError("a column is described wrongly")


def read_encoder(data: dict[str, Any]) -> Encoder:
    """Read the covariates' columns."""
    return Encoder(tuple(map(read_feature, data["covariates"])))


def describe_estimates(estimates: Estimates) -> dict[str, Any]:
    """Return the summary's contents."""
    return {
        "names": list(estimates.names),
        "estimate": from_array(estimates.estimate),
        "std_error": from_array(estimates.std_error),
        "lower": from_array(estimates.lower),
        "upper": from_array(estimates.upper),
        "notes": list(estimates.notes),
        "log_likelihood": estimates.log_likelihood,
        "n_free": estimates.n_free,
        "n_subjects": estimates.n_subjects,
        "converged": bool(estimates.converged),
        "shrinkage": estimates.shrinkage,
    }


def read_estimates(part: dict[str, Any], names: tuple[str, ...], tested: Flags) -> Estimates:
    """Undo `describe_estimates`, given the names that the settings call for."""
    if tuple(part["names"]) != names or len(part["notes"]) != len(names):
        raise ValueError("its estimates do not match its settings")
    estimate, error, lower, upper = (
        to_array(part[name], (len(names),), name, finite=False)
        for name in ("estimate", "std_error", "lower", "upper")
    )
    return Estimates(
        names,
        estimate,
        error,
        lower,
        upper,
        tested,
        tuple(map(str, part["notes"])),
        read_number(part, "log_likelihood"),
        int(read_number(part, "n_free")),
        read_count(part),
        bool(part["converged"]),
        None if part.get("shrinkage") is None else read_number(part, "shrinkage"),
    )


def read_count(part: dict[str, Any]) -> float:
    """Read the number of subjects."""
    if (count := read_number(part, "n_subjects")) <= 0:
        raise ValueError("n_subjects is not positive")
    return count
