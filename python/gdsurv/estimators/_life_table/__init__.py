"""Curves fitted to life tables."""
