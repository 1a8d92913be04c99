"""`find_sparsity`: what a solve would learn about the zeros of its derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxopt_nl.api import defaults
from jaxopt_nl.api.cache import call_compiled
from jaxopt_nl.api.call import Call, readings
from jaxopt_nl.api.prepare import flat_problem
from jaxopt_nl.api.stepwise import read_call
from jaxopt_nl.api.survey import colouring, survey
from jaxopt_nl.engine.layout import Layout
from jaxopt_nl.engine.solution import Solution
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.engine.sparsity import Sparsity


@dataclasses.dataclass(frozen=True, eq=False)
class SparsityReport:
    """The patterns of a problem, and the path that its solve takes. It prints as a table.

    The dictionaries have the keys "residual", or "eq", "ineq" and "hessian".

    Attributes:
        sparse: Whether the solve uses sparse matrices.
        reason: Why, or why not.
        solver: The solver that runs.
        patterns: Each pattern as a SciPy matrix of booleans, or None if it is taken to be full.
        colours: The passes of differentiation that each takes as a sparse matrix; 0 for a QP.
        causes: For each pattern that is far from sparse, the operation that did most to fill it.
        factor_entries: The entries of the sparse factor, or None if it is past the limit.
        factor_operations: The multiplications of one factorization, likewise.
    """

    sparse: bool
    reason: str
    solver: Solver
    patterns: dict[str, Any]
    colours: dict[str, int]
    causes: dict[str, str]
    factor_entries: int | None
    factor_operations: int | None

    @property
    def sparsity(self) -> Sparsity:
        """The patterns, to supply to a solve in which the same indices are traced."""
        return Sparsity(**self.patterns)

    def __str__(self) -> str:
        kind = "sparse" if self.sparse else "not sparse"
        lines = [f"{type(self.solver).__name__}, {kind}: {self.reason}"]
        for name, mask in self.patterns.items():
            found = "full"
            if mask is not None:
                found = "{} by {}".format(*mask.shape)
                found += f", {mask.nnz} nonzeros, {self.colours[name]} colours"
            cause = f"; filled by {self.causes[name]}" if name in self.causes else ""
            lines.append(f"{name:9}{found}{cause}")
        if self.factor_entries is not None:
            work = f"{self.factor_operations} multiplications"
            lines.append(f"{'factor':9}{self.factor_entries} entries, {work}")
        return "\n".join(lines)


def find_sparsity(
    front: Callable[..., Solution], /, *arguments: Any, **keywords: Any
) -> SparsityReport:
    """Report on the sparsity of the call `front(*arguments, **keywords)`, without solving it.

    Args:
        front: `minimize`, `least_squares`, `root`, `solve_qp` or `solve_lp`.
        *arguments: Its arguments.
        **keywords: Its keywords.

    Examples:
        >>> print(nl.find_sparsity(nl.least_squares, lambda x: jnp.diff(x**2) - 1, jnp.ones(1000)))
        LevenbergMarquardt, sparse: sparse matrices are cheaper
        residual 999 by 1000, 1998 nonzeros, 2 colours
        factor   4996 entries, 3996 multiplications
    """
    return call_compiled(_report, readings(read_call("find_sparsity", front, arguments, keywords)))


def _report(call: Call) -> SparsityReport:
    layout = Layout.of(call.x0)
    x = layout.flatten(call.x0, layout.dtype)
    problem = flat_problem(call, layout, x)[0]
    found, analysis, structure, reason = survey(problem, call.solver, x, reporting=True)
    solver = call.solver or defaults.choose(dataclasses.replace(problem, structure=structure))
    patterns = {name: pattern for name, (pattern, _) in found.items() if pattern is not None}
    colours = {
        name: 0 if problem.quadratic else sum(colouring(name, pattern).passes)
        for name, pattern in patterns.items()
    }
    thin = {name for name, p in patterns.items() if 4 * p.size <= p.shape[0] * p.shape[1]}
    return SparsityReport(
        sparse=structure is not None,
        reason=reason,
        solver=solver,
        patterns={name: patterns[name].mask() if name in patterns else None for name in found},
        colours=colours,
        causes={name: cause for name, (_, cause) in found.items() if cause and name not in thin},
        factor_entries=analysis.fill.entries if analysis else None,
        factor_operations=analysis.fill.operations if analysis else None,
    )
