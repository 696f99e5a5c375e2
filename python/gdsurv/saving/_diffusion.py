"""A fitted diffusion model in a model file."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from gdcore.layout import PARAMETERS
from gdsurv.data._grid import euler_step
from gdsurv.data._summaries import Summary
from gdsurv.estimators._joint import JointDiffusionSurvival
from gdsurv.estimators._latent import LatentDiffusionSurvival
from gdsurv.estimators._system._design import Design
from gdsurv.estimators._system._fitted import FittedSystem
from gdsurv.estimators._system._latent import latent_structure
from gdsurv.estimators._system._structure import WORKING, Structure
from gdsurv.estimators._system._units import SystemUnits
from gdsurv.saving import _parts
from gdsurv.saving._values import from_array, plain_json, to_array

Estimator: TypeAlias = JointDiffusionSurvival | LatentDiffusionSurvival


def describe(estimator: Estimator) -> dict[str, Any]:
    """Return all that a fitted estimator needs, as JSON values."""
    system, estimates, units = estimator._system, estimator._estimates, estimator._system.units
    if isinstance(estimator, JointDiffusionSurvival):
        form = estimator._design.form
        settings, encoder = estimator._design.settings, form.encoder
        own = {
            "summaries": [{"name": s.label, "default": s.default} for s in form.summaries],
            "strata": None if form.strata is None else _parts.describe_feature(form.strata),
            "causes": list(units.structure.causes),
            "enters_before_visits": estimator._enters_before_visits,
            "unmeasured": from_array(estimator._unmeasured.astype(float)),
            "midlife": estimator._midlife,
        }
    else:
        settings, encoder, own = estimator._settings, estimator._encoder, {}
    return {
        "settings": plain_json(settings),
        "data": {
            **_parts.describe_data(estimator),
            "covariates": [_parts.describe_feature(feature) for feature in encoder.features],
            "span": list(units.structure.span),
            **own,
        },
        "estimates": _parts.describe_estimates(estimates),
        "units": {
            "time": [float(units.time_centre), float(units.time)],
            "y": from_array(np.array([units.y_centre, units.y_scale])),
            "marker": from_array(np.array([units.marker_centre, units.marker_scale])),
            "covariate": from_array(np.array([units.covariate_centre, units.covariate_scale])),
        },
        "working": {name: from_array(system.working[name]) for name in WORKING},
        "closed_form": None if estimator._working is None else from_array(estimator._working),
        "slopes": {name: from_array(system.slopes[name]) for name in WORKING},
        "covariance": from_array(system.covariance),
    }


def rebuild(document: dict[str, Any], _: Any) -> Estimator:
    """Undo `describe`. Every array is checked against the shape that the kernels will read."""
    data, settings = document["data"], document["settings"]
    encoder = _parts.read_encoder(data)
    first, last = to_array(data["span"], (2,), "span").tolist()
    estimator: Estimator
    if document["estimator"] == "JointDiffusionSurvival":
        estimator = JointDiffusionSurvival(**settings)
        if "causes" in data:
            estimator.causes = _parts.causes_in_order(estimator.causes, data["causes"])
        summaries = tuple(
            Summary.named(item["name"], settings["markers"], _parts.read_number(item, "default"))
            for item in data["summaries"]
        )
        strata = None if data["strata"] is None else _parts.read_feature(data["strata"])
        estimator._design = Design(estimator.get_params(), encoder, summaries, strata)
        form = estimator._design.form
        _parts.check_columns(form.subject, form.time, *form.markers)
        estimator._enters_before_visits = bool(data["enters_before_visits"])
        estimator._midlife = _parts.read_number(data, "midlife")
        structure = estimator._design.structure((first, last))
        shape = (structure.n_strata, len(structure.markers))
        estimator._unmeasured = to_array(data["unmeasured"], shape, "unmeasured") > 0
    else:
        estimator = LatentDiffusionSurvival(**settings)
        estimator._encoder, estimator._settings = encoder, estimator.get_params()
        structure = latent_structure(estimator._settings, encoder, last)

    is_latent = isinstance(estimator, LatentDiffusionSurvival)
    system = _read_system(
        document, structure, is_latent, euler_step(estimator.scheme, estimator.step)
    )
    plain = document["closed_form"]
    if plain is not None:
        plain = to_array(plain, (len(PARAMETERS) + len(structure.covariates),), "closed_form")
        if structure.k > 1 or len(structure.markers) > 1:
            raise ValueError("closed_form is for one variable")
    names, tested = np.array(structure.names), structure.tested
    estimates = _parts.read_estimates(
        document["estimates"], tuple(names[structure.reported].tolist()), tested[structure.reported]
    )
    estimator._adopt(estimates, system, plain, None)
    _parts.restore_data(estimator, data)
    return estimator


def _read_system(
    document: dict[str, Any], structure: Structure, is_latent: bool, step: float | None
) -> FittedSystem:
    lengths = (1, structure.k, len(structure.markers), len(structure.covariates))
    pairs = [
        to_array(document["units"][name], (2, n), f"the units of {name}")
        for name, n in zip(("time", "y", "marker", "covariate"), lengths, strict=True)
    ]
    if not all((scale > 0).all() for _, scale in pairs):
        raise ValueError("a unit is not positive")
    (centre,), (scale,) = pairs[0].tolist()
    (y_centre, y_scale), (z_centre, z_scale), (x_centre, x_scale) = pairs[1:]
    units = SystemUnits(
        structure, centre, scale, y_centre, y_scale, z_centre, z_scale, x_centre, x_scale, is_latent
    )
    covariance = _parts.read_covariance(document)
    working, slopes = (
        {
            name: to_array(
                document[part][name],
                (count, *structure.working_shape(name)),
                f"{part} {name}",
                finite=part == "working",
            )
            for name in WORKING
        }
        for part, count in (("working", 1), ("slopes", len(covariance)))
    )
    return FittedSystem(units, working, step, slopes, covariance)
