"""Factorizations and Krylov methods: arrays and operators in, arrays out."""

from jaxopt_nl.linalg.cg import cg
from jaxopt_nl.linalg.gmres import gmres
from jaxopt_nl.linalg.krylov import LinearSolution
from jaxopt_nl.linalg.minres import minres

__all__ = ["LinearSolution", "cg", "gmres", "minres"]
