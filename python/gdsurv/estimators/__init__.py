"""scikit-learn estimators: data, a model's likelihood, and inference."""
