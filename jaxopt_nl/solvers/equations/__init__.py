"""Roots and least squares."""
