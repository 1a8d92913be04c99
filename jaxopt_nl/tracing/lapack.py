"""Programs that never hand LAPACK a batch on a CPU, however they are transformed afterwards.

`linalg/unbatched.py` says why. Here its rule is put around every factorization of a traced
program, and of that program's derivatives.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.linalg.unbatched import matrix_by_matrix
from jaxopt_nl.tracing import tiny
from jaxopt_nl.tracing.modes import moving_indices, replaced
from jaxopt_nl.tracing.nesting import called, descended, rewritten, run
from jaxopt_nl.tracing.parameters import kind_of
from jaxopt_nl.tracing.programs import Traced, apply, nested_programs, trace

T = TypeVar("T")

ROUTINES = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal""".split()  # noqa: SIM905
)


def guarded(function: Traced, *examples: Any) -> Traced:
    """An equal function of arguments like `examples`; the same one if it calls no library."""
    if not _exposed(function.program):
        return function
    rule = functools.partial(_results, tiny.solves_in(function.program))
    return rewritten(function, rule, *examples)


def call_guarded(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, guarded."""
    return guarded(trace(lambda: function(*arguments)))()


def _exposed(program: Any) -> bool:
    return any(map(_calls_library, program.eqns))


def _calls_library(equation: Any) -> bool:
    if equation.primitive.name == "custom_vmap_call":
        return False
    return equation.primitive.name in ROUTINES or any(map(_exposed, nested_programs(equation)))


def _results(tiny_solves: set[int], equation: Any, inputs: list[Any]) -> list[Any]:
    name, original = kind_of(equation), functools.partial(apply, equation)
    rule = functools.partial(_results, tiny_solves)
    if not _calls_library(equation):
        return original(*inputs)
    if id(equation) in tiny_solves:
        return [tiny.solve(inputs[0], inputs[-1])]
    if name == "triangular_solve":
        return [_triangular_solve(*inputs, **equation.params)]
    if equation.primitive.name in ROUTINES:  # It runs with its own parameters, whatever they are.
        return _differentiated_as(original, functools.partial(matrix_by_matrix, original))(*inputs)
    if name == "custom_jvp_call":
        return _differentiated_as(original, lambda *at: run(called(equation), at, rule))(*inputs)
    return descended(equation, inputs, rule)


def _differentiated_as(original: Callable[..., Any], value: Callable[..., Any]) -> Any:
    """`value`, with the guarded derivative of the equal function `original`."""

    def rule(arrays: Sequence[Array], tangents: Sequence[Any]) -> Any:
        moving = moving_indices(tangents)
        at, along = ([group[i] for i in moving] for group in (arrays, tangents))
        return call_guarded(jax.jvp, lambda *at: original(*replaced(arrays, moving, at)), at, along)

    wrapped = jax.custom_jvp(lambda *arrays: value(*arrays))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _triangular_solve(matrix: Array, side: Array, **how: bool) -> Array:
    """The primitive as a linear solve, which JAX can transpose without looking inside."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=bool), matrix.shape)
    used = jnp.tril(matrix) if how["lower"] else jnp.triu(matrix)
    used = jnp.where(identity, 1, used) if how["unit_diagonal"] else used
    used = used.conj() if how["conjugate_a"] else used
    used, lower = (used.mT, not how["lower"]) if how["transpose_a"] else (used, how["lower"])

    def product(x: Array) -> Array:
        return jnp.matmul(*((used, x) if how["left_side"] else (x, used)), precision="highest")

    def solve(transposed: bool, _: Any, b: Array) -> Array:
        options = {"left_side": how["left_side"], "lower": lower, "transpose_a": transposed}
        substitute = functools.partial(lax.linalg.triangular_solve, **options)
        return matrix_by_matrix(lambda *pair: [substitute(*pair)], used, b)[0]

    solvers = (functools.partial(solve, transposed) for transposed in (False, True))
    return lax.custom_linear_solve(product, side, *solvers)
