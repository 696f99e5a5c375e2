"""Simulation studies: simulate, refit and repeat."""
