"""Minimization under general constraints: interior-point, SQP, penalty and active-set methods."""
