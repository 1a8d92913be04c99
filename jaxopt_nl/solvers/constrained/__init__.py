"""Minimization under general constraints."""
