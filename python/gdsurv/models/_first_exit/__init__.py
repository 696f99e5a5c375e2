"""Death as the first time that a noisy state of health reaches zero."""
