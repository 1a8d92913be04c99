"""Minimization without constraints."""
