"""The first-exit model fitted to individual records."""
