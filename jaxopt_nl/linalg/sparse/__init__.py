"""Sparse matrices on fixed patterns, and their factors.

Whatever depends on the pattern alone is worked out in NumPy while tracing, and enters the program
as index arrays. So the program's length does not grow with the matrix.
"""
