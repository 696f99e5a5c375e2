"""Parameters in; curves, likelihoods and samples out. Nothing here knows of fitting."""
