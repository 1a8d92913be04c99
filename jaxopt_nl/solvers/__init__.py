"""The methods, in a folder for each class of problem.

A folder's `default.py` says which of its methods `solver=None` chooses.
"""
