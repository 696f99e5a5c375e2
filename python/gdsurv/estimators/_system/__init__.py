"""Fitting the general diffusion model: any variables, causes, strata, trends and effects."""
