"""Checks of derivatives and optimality, numerical derivatives, the iteration table, and plots."""
