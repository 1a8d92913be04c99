"""Finding the sparsity of a problem, and choosing between dense and sparse matrices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import DENSE_LIMIT, Duals, Kind, Problem
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.engine.sparsity import Sparsity
from jaxopt_nl.engine.structure import Structure
from jaxopt_nl.linalg.saddle import analyse
from jaxopt_nl.linalg.sparse.ldl import FACTOR_LIMIT, Analysis
from jaxopt_nl.linalg.sparse.matrix import Sparse
from jaxopt_nl.linalg.sparse.pattern import Pattern
from jaxopt_nl.tracing.colouring import Colouring, colour, colour_symmetric
from jaxopt_nl.tracing.sparsity import Detection, Effort, detect

MOST_UNKNOWNS = 2**18
"""Past this many unknowns, or four times as many rows, a pattern is looked for only on request."""

FEW_UNKNOWNS = 32  # Fewer than this are not worth the time that looking takes.

# What a step costs on one core, in nanoseconds, for each of these.
_DENSE_ENTRY, _DENSE_PRODUCT = 10.0, 0.1
_SPARSE_ENTRY, _SPARSE_PRODUCT, _FACTOR_ENTRY, _SPARSE_STEP = 40.0, 2.0, 30.0, 1e5


class Survey(NamedTuple):
    """What was found, and what follows from it.

    Attributes:
        found: For each derivative that was looked at, its pattern and what filled that.
        analysis: That of the sparse factor, if it was worked out and is within the limit.
        structure: What the problem gets; None unless its matrices are to be sparse.
        reason: Why.
    """

    found: dict[str, Detection]
    analysis: Analysis | None
    structure: Structure | None
    reason: str


def survey(problem: Problem, solver: Solver | None, x: Array, reporting: bool = False) -> Survey:
    """Look at the derivatives that the solver needs, unless they are sure to stay dense.

    If `reporting`, all of them are looked at, and what the solver asks for in vain is no error.
    """
    wish, rows, n = _wish(problem, solver), _derivatives(problem, solver), problem.n
    m = sum(count for name, count in rows.items() if name != "hessian")
    dense = _DENSE_ENTRY * sum(rows.values()) * n + _DENSE_PRODUCT * n * n * (m + n / 3)
    dense = dense if max(m, n) * n <= DENSE_LIMIT and not wish else float("inf")
    veto = "the solver does not factor sparse matrices" if wish is False else None
    if wish is None and (dense < _SPARSE_STEP or (n < FEW_UNKNOWNS and dense < float("inf"))):
        veto = "the problem is small"
    if problem.kind is Kind.QP and not isinstance(_data(problem, "hessian"), Sparse):
        veto = "the matrices were given as arrays"
    elif (
        wish is None
        and problem.kind is not Kind.QP
        and (n > MOST_UNKNOWNS or m > 4 * MOST_UNKNOWNS)
    ):
        veto = "the analysis of so large a problem takes minutes, so it needs sparse=True"

    given, cost = _supplied(wish, rows, n), _SPARSE_STEP
    found: dict[str, Detection] = {}
    patterns: dict[str, Pattern] = {}
    for name, count in rows.items():
        if (veto or cost > dense) and not reporting:
            break
        pattern, cause = given.get(name) or _detect(
            problem, name, count, x, reporting or bool(wish)
        )
        if pattern is None:
            veto = veto or f"the pattern of {name} is filled by {cause}"
        else:
            pattern = patterns[name] = pattern.symmetric() if name == "hessian" else pattern
            cost += _SPARSE_ENTRY * pattern.size
        found[name] = Detection(pattern, cause)

    analysis = None
    if len(patterns) == len(rows) and (reporting or cost <= dense):
        analysis = _analyse(problem, patterns)
        if analysis is None:
            veto = veto or f"a sparse factor would exceed the limit of {FACTOR_LIMIT} entries"
        else:
            cost += _FACTOR_ENTRY * analysis.fill.entries
            cost += _SPARSE_PRODUCT * analysis.fill.operations
    if veto and wish and not reporting:
        raise ValueError(
            f"solver asks for sparse matrices, but {veto}: supply patterns with nl.Sparsity if "
            "indices are traced, or use solver=None, which can go matrix-free."
        )
    if veto or cost > dense:
        return Survey(found, analysis, None, veto or "dense matrices are cheaper")
    needed = {} if problem.kind is Kind.QP else patterns
    structure = Structure(
        {k: colouring(k, p) for k, p in needed.items()}, frozenset(given.keys() & needed)
    )
    reason = "the solver asks for it" if wish else "sparse matrices are cheaper"
    return Survey(found, analysis, structure, reason)


def colouring(name: str, pattern: Pattern) -> Colouring:
    """The passes that find one of the derivatives."""
    return colour_symmetric(pattern) if name == "hessian" else colour(pattern)


def _wish(problem: Problem, solver: Solver | None) -> bool | Sparsity | None:
    """The solver's `sparse` option; that of the default solver if there is none."""
    if solver is not None:
        return solver._sparse_option()
    factored = problem.constrained or problem.has_residual or problem.kind is Kind.QP
    return None if factored and problem.regularizer is None else False


def _derivatives(problem: Problem, solver: Solver | None) -> dict[str, int]:
    """The number of rows of each matrix that the solver, or the test of its answer, forms."""
    general = dict(eq=problem.m_eq, ineq=problem.m_ineq, hessian=problem.n)
    if problem.constrained or not problem.has_residual:
        return general
    needed = solver is not None and "eq" in solver.supports
    return dict(residual=problem.m_residual) | (general if needed else {})


def _analyse(problem: Problem, patterns: dict[str, Pattern]) -> Analysis | None:
    if "hessian" not in patterns:
        return analyse(Pattern.identity(problem.n), patterns["residual"], True)
    jacobian = Pattern.stack(patterns["eq"], patterns["ineq"])
    return analyse(patterns["hessian"], jacobian, problem.kind is not Kind.QP)


def _supplied(wish: Any, rows: dict[str, int], n: int) -> dict[str, Detection]:
    patterns = vars(wish) if isinstance(wish, Sparsity) else {}
    given = {name: pattern for name, pattern in patterns.items() if pattern is not None}
    for name, pattern in given.items():
        if name not in rows:
            raise ValueError(
                f"Sparsity: this solve takes patterns for {', '.join(rows)}, not {name}."
            )
        if pattern.shape != (rows[name], n):
            raise ValueError(
                f"Sparsity: {name} must have shape {(rows[name], n)}, not {pattern.shape}."
            )
    return {name: Detection(pattern, None) for name, pattern in given.items()}


def _data(problem: Problem, name: str) -> Any:
    return getattr(problem.given_quadratic, dict(eq="A", ineq="G", hessian="P")[name])


def _detect(problem: Problem, name: str, rows: int, x: Array, anyhow: bool) -> Detection:
    def gradient(at: Array) -> Array:
        # The square root hides the values of the multipliers, which will change.
        duals = Duals(*(jnp.sqrt(jnp.ones(m, x.dtype)) for m in (problem.m_eq, problem.m_ineq)))
        return jax.grad(problem.lagrangian)(at, duals)

    if problem.kind is Kind.QP:
        return Detection(getattr(_data(problem, name), "pattern", None), None)
    if not rows:
        return Detection(Pattern.empty(0, x.size), None)
    effort = Effort(entries=2**24, operations=10**5 + 300 * x.size)
    if not anyhow:  # A pattern that is a quarter full, beyond a few rows, is of no use.
        useful = max(rows * x.size // 4, 16 * (rows + x.size))
        effort = effort._replace(places=min(useful, effort.places))
    return detect(gradient if name == "hessian" else getattr(problem, name), x, effort)
