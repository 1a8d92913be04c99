"""Minimization within bounds."""
