"""Measures of how well a fitted model predicts, as functions and for scikit-learn's `scoring`."""

from gdsurv.metrics._landmarks import landmark_auc, landmark_brier_score
from gdsurv.metrics._scorers import landmark_auc_scorer, landmark_brier_scorer, likelihood_scorer

__all__ = [
    "landmark_auc",
    "landmark_auc_scorer",
    "landmark_brier_score",
    "landmark_brier_scorer",
    "likelihood_scorer",
]
