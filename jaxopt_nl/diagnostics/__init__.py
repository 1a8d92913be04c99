"""Checks of derivatives and optimality, and plots."""
