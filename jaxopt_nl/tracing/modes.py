"""Both modes of differentiation for functions that offer only one.

A `custom_vjp` has no forward mode and a `while_loop` no reverse mode. `with_jacobian` builds the
Jacobian in the mode that exists and applies it as a matrix, which works in either. That is done for
the function as a whole if one mode suits all of it, and else for each such operation in it.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxopt_nl.linalg.control import Flat
from jaxopt_nl.tracing.forward import push_sparsely, with_indices_inside
from jaxopt_nl.tracing.nesting import descended, is_transparent
from jaxopt_nl.tracing.programs import (
    Traced,
    apply,
    equations,
    interpret,
    is_inexact,
    nested_programs,
    trace,
)

_ONE_SIDED = {"custom_vjp_call", "while"}
_LARGEST_JACOBIAN = 2**22
_REFUSALS = (TypeError, ValueError, NotImplementedError, RuntimeError)


def in_both_modes(function: Traced, x: Array) -> Any:
    """`function` of x, or an equal function that can be differentiated in either mode."""
    if not _ONE_SIDED & _primitives(function):
        return function
    function = with_indices_inside(function, x)
    program, arrays = function.program, [*function.captured, x]

    def whole(*arrays: Array) -> list[Array]:
        return jax.core.eval_jaxpr(program, arrays[:-1], arrays[-1])

    def piecewise(*arrays: Array) -> list[Array]:
        return interpret(program, arrays, _two_sided)

    modes = [m for m in (jax.jacfwd, jax.jacrev) if _jacobian(m, whole, arrays, [len(arrays) - 1])]
    if len(modes) == 2 and not any(map(_is_one_sided, program.eqns)):
        return function
    flat = with_jacobian(whole, modes, piecewise) if len(modes) == 1 else piecewise
    return jax.tree_util.Partial(
        functools.partial(_call, flat, function.results), function.captured
    )


def with_jacobian(function: Flat, modes: Sequence[Any], otherwise: Flat | None = None) -> Flat:
    """`function`, differentiated to any order by the first of `modes` that works.

    Args:
        function: The function.
        modes: Transformations like `jax.jacfwd`.
        otherwise: An equal function, to differentiate in the inputs for which none works.
    """
    known: dict[Any, Flat | None] = {}

    @jax.custom_jvp
    def wrapped(*arrays: Array) -> list[Array]:
        return function(*arrays)

    def blocks_for(arrays: Sequence[Array], moving: list[int]) -> Flat | None:
        key = (*moving, *map(jax.typeof, arrays))
        if key not in known:
            found = next(
                filter(None, (_jacobian(m, function, arrays, moving) for m in modes)), None
            )
            known[key] = found and with_jacobian(found, _likely_modes(found, modes[0]))
        return known[key]

    def rule(arrays: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Any]]:
        moving, kinds = moving_indices(tangents), jax.eval_shape(function, *arrays)
        smooth = [k for k, kind in enumerate(kinds) if moving and is_inexact(kind)]
        at, directions = [arrays[i] for i in moving], [tangents[i] for i in moving]
        inputs, outputs = sum(t.size for t in directions), sum(kinds[k].size for k in smooth)

        results: Any = None
        changes: Any = None if smooth else []
        if modes[0] is jax.jacrev and outputs > 1 and inputs * outputs > _LARGEST_JACOBIAN:
            changes = _push_by_two_pulls(_restricted(function, arrays, moving), at, directions)
        if changes is None and modes[0] is jax.jacfwd:
            again = functools.partial(with_jacobian, modes=modes)
            changes = push_sparsely(function, arrays, {i: tangents[i] for i in moving}, again)
        if changes is None and (blocks := blocks_for(arrays, moving)):
            found = iter(blocks(*arrays))
            results = [next(found) for _ in kinds]
            changes = [_apply(found, directions, kinds[k]) for k in smooth]
        if changes is None:  # Without another way, JAX says what stands in this one.
            changes = jax.jvp(_restricted(otherwise or function, arrays, moving), at, directions)[1]
        results = results or wrapped(*arrays)
        by_index = dict(zip(smooth, changes, strict=True))
        return results, [
            by_index[k] if k in by_index else zero_from_primal(result)
            for k, result in enumerate(results)
        ]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def moving_indices(tangents: Sequence[Any]) -> list[int]:
    """Which inputs of a `custom_jvp` rule with symbolic zeros are being differentiated."""
    return [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and is_inexact(t)]


def replaced(items: Sequence[Any], indices: Sequence[int], values: Sequence[Any]) -> list[Any]:
    """`items` with `values` at `indices`."""
    changes = dict(zip(indices, values, strict=True))
    return [changes.get(i, item) for i, item in enumerate(items)]


def _apply(blocks: Any, directions: list[Array], kind: Any) -> Array:
    """The change in one result, from its blocks of the Jacobian in real and imaginary parts."""
    dtype, parts = jnp.finfo(kind.dtype).dtype, [_split(t) for t in directions]
    terms = [
        jnp.tensordot(next(blocks).astype(dtype), t.astype(dtype), t.ndim, precision="highest")
        for t in parts
    ]
    return _joined(sum(terms[1:], terms[0]), kind)


def _split(array: Array) -> Array:
    """A complex array as its real and imaginary parts, for a function need not be holomorphic."""
    return jnp.stack([array.real, array.imag]) if jnp.iscomplexobj(array) else array


def _joined(parts: Array, like: Any) -> Array:
    return jax.lax.complex(*parts) if jnp.issubdtype(like.dtype, jnp.complexfloating) else parts


def _restricted(function: Flat, arrays: Sequence[Array], moving: list[int]) -> Flat:
    """The results that have derivatives, as a function of the moving inputs."""
    return lambda *at: list(filter(is_inexact, function(*replaced(arrays, moving, at))))


def _jacobian(mode: Any, function: Flat, arrays: Sequence[Array], moving: list[int]) -> Any:
    """The traced function from the inputs to the results and the Jacobian's blocks, or None."""

    def blocks(*arrays: Array) -> list[Array]:
        def both(*at: Array) -> tuple[list[Array], list[Array]]:
            whole = [_joined(parts, arrays[i]) for parts, i in zip(at, moving, strict=True)]
            results = function(*replaced(arrays, moving, whole))
            return list(map(_split, filter(is_inexact, results))), results

        derivative = mode(both, argnums=tuple(range(len(moving))), has_aux=True)
        jacobian, results = derivative(*(_split(arrays[i]) for i in moving))
        return [*results, *jax.tree.leaves(jacobian)]

    try:
        traced = trace(blocks, *arrays)
    except _REFUSALS:
        return None
    return None if "custom_lin" in _primitives(traced) else traced


def _likely_modes(traced: Traced, first: Any) -> list[Any]:
    """The modes to try on a Jacobian: forward ones if it has a loop, else the last one first."""
    if "while" in _primitives(traced):
        return [_jacfwd_of_loops, jax.jacrev]
    return [jax.jacrev, jax.jacfwd] if first is jax.jacrev else [jax.jacfwd, jax.jacrev]


def _with_forward_mode(equation: Any, inputs: list[Any]) -> list[Any]:
    """The results of an equation, with both modes for each `custom_vjp` in it."""
    if is_transparent(equation) and _is_one_sided(equation):
        return descended(equation, inputs, _with_forward_mode)
    return _two_sided(equation, inputs)


def _jacfwd_of_loops(function: Flat, **options: Any) -> Any:
    """`jax.jacfwd` for loops that hold a `custom_vjp`, as an adjoint ODE solve does."""

    def replay(*at: Array) -> Any:
        traced = trace(function, *at)
        flat = interpret(traced.program, [*traced.captured, *at], _with_forward_mode)
        return jax.tree.unflatten(traced.results, flat)

    return jax.jacfwd(replay, **options)


def _push_by_two_pulls(function: Flat, at: list[Array], directions: list[Array]) -> Any:
    """J v as the transpose of w -> J'w, for Jacobians too large to form; None if that fails."""
    try:
        results, pull = jax.vjp(function, *at)
        return jax.vjp(pull, jax.tree.map(jnp.zeros_like, results))[1](tuple(directions))[0]
    except _REFUSALS:
        return None


def _two_sided(equation: Any, inputs: list[Any]) -> list[Any]:
    """The results of an equation, with both modes for each operation in it."""
    name = equation.primitive.name
    if not _is_one_sided(equation):
        return apply(equation, *inputs)
    if is_transparent(equation) and name != "while":
        return descended(equation, inputs, _two_sided)
    modes: list[Any] = [_jacfwd_of_loops] if name == "while" else [jax.jacrev, _jacfwd_of_loops]
    return with_jacobian(functools.partial(apply, equation), modes)(*map(jnp.asarray, inputs))


def _is_one_sided(equation: Any) -> bool:
    """Whether an equation may lack a mode. What has a `custom_jvp` around it does not."""
    name = equation.primitive.name
    if name in ("custom_jvp_call", "custom_vmap_call"):
        return False
    inner = (line for program in nested_programs(equation) for line in program.eqns)
    return name in _ONE_SIDED or any(map(_is_one_sided, inner))


def _call(flat: Flat, results: Any, captured: list[Any], x: Array) -> Any:
    return jax.tree.unflatten(results, flat(*captured, x))


def _primitives(traced: Traced) -> set[str]:
    return {equation.primitive.name for equation in equations(traced.program)}
