"""A package built on gdsurv, to test the wheel's type annotations."""

from typing import assert_type

import numpy as np
from numpy.typing import NDArray

import gdsurv as gd


def survival_by_age(years: float) -> NDArray[np.float64]:
    """Predict each patient's chance of living so long, from the age at enrolment."""
    patients = gd.datasets.load_pbcseq().drop_duplicates("id")
    y = gd.outcome(patients["status"] == 2, patients["futime"] / 365.25)
    fit = gd.ParametricSurvival("weibull").fit(patients[["age"]], y)
    assert_type(fit, gd.ParametricSurvival)
    return fit.predict_survival(patients[["age"]], [years])


def mistakes(fit: gd.ParametricSurvival, model: gd.DiffusionModel) -> None:
    """Make wrong calls, each of which a type checker has to catch."""
    gd.JointDiffusionSurvival(marker="log_bili")  # type: ignore[call-arg]
    gd.ParametricSurvival(n_threads="two")  # type: ignore[arg-type]
    fit.predict_survival(None, years=5)  # type: ignore[call-arg]
    print(model.simulate(10).times_of_death)  # type: ignore[attr-defined]
