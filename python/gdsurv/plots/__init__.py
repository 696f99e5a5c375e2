"""Pictures of fitted models. Drawing one needs matplotlib, from the ``plot`` extra.

Each function draws on the `ax` that it is given, or on a new figure, and returns the Axes.
"""

from gdsurv.plots._calibration import calibration
from gdsurv.plots._hazards import hazard, marker_hazard
from gdsurv.plots._life_tables import deaths
from gdsurv.plots._likelihood import contour, profile
from gdsurv.plots._paths import paths
from gdsurv.plots._residuals import cox_snell, measurement_residuals
from gdsurv.plots._subject import subject_markers, subject_survival
from gdsurv.plots._survival import incidence, survival

__all__ = [
    "calibration",
    "contour",
    "cox_snell",
    "deaths",
    "hazard",
    "incidence",
    "marker_hazard",
    "measurement_residuals",
    "paths",
    "profile",
    "subject_markers",
    "subject_survival",
    "survival",
]
