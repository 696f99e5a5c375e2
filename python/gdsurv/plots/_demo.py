"""The demo's picture: the hazard, the cohort's survival and one patient's outlook."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import stats

from gdsurv.estimators._joint import JointDiffusionSurvival


def demo_figure(
    estimator: JointDiffusionSurvival, outcomes: NDArray[Any], patient: pd.DataFrame
) -> Figure:
    """Draw from a fit of log bilirubin, each patient's outcome, and one patient's visits."""
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    left, middle, right = (figure.add_subplot(1, 3, panel) for panel in (1, 2, 3))
    _hazard(left, estimator)
    _survival(middle, estimator, outcomes)
    _outlook(right, estimator, patient)
    for ax in (left, middle, right):
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def _hazard(ax: Axes, estimator: JointDiffusionSurvival) -> None:
    model, level = estimator.model_, np.geomspace(0.3, 30, 200)
    ax.semilogx(level, 100 * np.polyval([model.mu2, model.mu1, model.mu0], np.log(level)))
    ax.set_xticks([0.3, 1, 3, 10, 30], ["0.3", "1", "3", "10", "30"])
    ax.set(
        title="Risk by true bilirubin",
        xlabel="Bilirubin (mg/dl)",
        ylabel="Deaths per 100 patient-years",
        ylim=(0, None),
    )


def _survival(ax: Axes, estimator: JointDiffusionSurvival, outcomes: NDArray[Any]) -> None:
    censored = stats.CensoredData.right_censored(outcomes["time"], ~outcomes["event"])
    observed = stats.ecdf(censored).sf
    times = np.linspace(0, outcomes["time"].max(), 400)
    ax.step(times, observed.evaluate(times), where="post", color="0.45", label="Kaplan-Meier")
    ax.plot(times, estimator.model_.moments(times).survival, label="Model")
    ax.set(title="The cohort", xlabel="Years since enrolment", ylabel="Survival", ylim=(0, 1.02))
    ax.legend(frameon=False)


def _outlook(ax: Axes, estimator: JointDiffusionSurvival, patient: pd.DataFrame) -> None:
    ahead = np.linspace(0, 6, 100)
    curves = estimator.predict_survival(patient, ahead)
    for row in np.linspace(0, len(patient) - 1, 3).astype(int):
        time, level = patient["visit_time"].iloc[row], patient["bili"].iloc[row]
        ax.plot(time + ahead, curves[row], marker="o", markevery=[0], label=f"{level:g} mg/dl")
    ax.set(
        title="One patient, updated at each visit",
        xlabel="Years since enrolment",
        ylabel="Survival from the visit on",
        ylim=(0, 1.02),
    )
    ax.legend(title="Latest test", frameon=False, loc="lower left")
