"""Nonlinear optimization for JAX: batched, differentiable, constrained and honest about failure."""
