"""Formulas written once in Python, then differentiated exactly and run by the kernels."""
