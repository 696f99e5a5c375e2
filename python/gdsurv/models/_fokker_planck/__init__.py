"""One variable with any drift, diffusion and hazard."""
