"""Constraints, the optimiser, covariances, summaries and profiles, for any likelihood."""
