"""The demo's picture: the hazard, the cohort's survival and one patient's outlook."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gdsurv import plots
from gdsurv.plots._canvas import legend, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def demo_figure(fit: Any, visits: pd.DataFrame, y: Any, patient: int) -> Figure:
    """Draw from a fit of log bilirubin, in years."""
    figure, (left, middle, right) = panels(3, 12, 3.8)
    levels = np.array([0.3, 1, 3, 10, 30])
    plots.marker_hazard(fit, visits, values=np.log(np.geomspace(0.3, 30, 200)), ax=left)
    left.set_xticks(np.log(levels), [f"{level:g}" for level in levels])
    left.set(title="Risk by true bilirubin", xlabel="Bilirubin (mg/dl)")
    left.set_ylabel("Deaths per patient-year, with 95% band")
    plots.survival(fit, visits, y, ax=middle).set_title("The cohort")
    plots.subject_survival(fit, visits, subject=patient, horizon=6, visits=3, ax=right)
    right.set_title("One patient, updated at each visit")
    tests = visits[visits["id"] == patient].set_index("visit_time")["bili"]
    for line in right.lines:
        line.set_label(f"{tests[np.ravel(line.get_xdata())[0]]:g} mg/dl")
    legend(right, "lower left", "Latest test")
    for ax in (middle, right):
        ax.set_xlabel("Years since enrolment")
    return figure
