"""Fronts for optax and SciPy."""
