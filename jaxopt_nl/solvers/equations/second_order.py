"""A secant estimate of S = Σ rᵢ∇²rᵢ, the part of the Hessian that J'J leaves out.

Without it, convergence to a large residual is linear, and slow where S rivals J'J.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Point, Problem
from jaxopt_nl.parts.curvature.updates import sr1
from jaxopt_nl.solvers.equations.models import DenseModel

_SLOW = 0.9  # While a step leaves less than this share of f, J'J alone is the better model.
_FADING = 0.8  # The share of S that outlasts a step too short to measure it.


class SecondOrder(NamedTuple):
    """S and J'J at the iterate."""

    term: Array
    gram: Array


def no_term(problem: Problem) -> SecondOrder:
    """The estimate before any step."""
    return SecondOrder(*[jnp.zeros((problem.n, problem.n), problem.dtype)] * 2)


def update(
    problem: Problem, known: SecondOrder, before: Point, end: DenseModel, scale: Array, anew: Array
) -> SecondOrder:
    """The symmetric rank-one update to (Ḡ + S)s = y, with Ḡ the mean of J'J at both ends of s.

    S is forgotten while f falls quickly, and where the method begins `anew`.
    """
    after, gram = end.point, end.gram
    s = after.x - before.x
    term = sr1(known.term, s, after.gradient - before.gradient - 0.5 * (known.gram + gram) @ s)
    resolved = jnp.sum((scale * s) ** 2) > (1e3 * problem.eps) ** 2 * jnp.sum(
        (scale * after.x) ** 2
    )
    # A term that is far too large makes steps so short that they could never correct it.
    term = jnp.where(resolved, term, _FADING * known.term)
    return SecondOrder(jnp.where((after.value > _SLOW * before.value) & ~anew, term, 0.0), gram)
