"""Scores and speeds. Each command runs from the checkout as `python -m benchmarks.NAME`."""
