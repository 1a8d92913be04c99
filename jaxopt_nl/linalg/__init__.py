"""Linear algebra: arrays and operators in, arrays out.

The names below are public: Krylov methods, modified and incomplete factorizations, and trust-region
steps. The rest is internal: one interface to dense and sparse matrices, saddle-point systems,
least-squares steps, the linear solve of the implicit derivative, and in `control` and `loops` the
loops that work under `vmap` and `shard_map`.
"""

from jaxopt_nl.linalg.cg import cg
from jaxopt_nl.linalg.gmres import gmres
from jaxopt_nl.linalg.incomplete import IncompleteCholesky, incomplete_cholesky
from jaxopt_nl.linalg.kaczmarz import kaczmarz
from jaxopt_nl.linalg.krylov import LinearSolution
from jaxopt_nl.linalg.lanczos import Tridiagonalization, lanczos
from jaxopt_nl.linalg.minres import minres
from jaxopt_nl.linalg.modified import LDL, modified_ldl
from jaxopt_nl.linalg.steepest import steepest_descent
from jaxopt_nl.linalg.subproblem import trust_region_step
from jaxopt_nl.linalg.trust_region import Step

__all__ = [
    "LDL",
    "IncompleteCholesky",
    "LinearSolution",
    "Step",
    "Tridiagonalization",
    "cg",
    "gmres",
    "incomplete_cholesky",
    "kaczmarz",
    "lanczos",
    "minres",
    "modified_ldl",
    "steepest_descent",
    "trust_region_step",
]
