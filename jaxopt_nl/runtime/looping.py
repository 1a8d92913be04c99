"""A traced program replayed with plain loops in place of what XLA would hand to a library."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.linalg import loops
from jaxopt_nl.linalg.control import vary, varying_axes
from jaxopt_nl.runtime.primitives import (
    FOLDS,
    LIBRARY_REDUCTION,
    NESTING,
    SCATTERS,
    product_axes,
    product_sizes,
)
from jaxopt_nl.runtime.tuning import folded
from jaxopt_nl.tracing.nesting import called, can_rebuild, loop_parts, rebuilt, run
from jaxopt_nl.tracing.parameters import is_understood
from jaxopt_nl.tracing.programs import apply, interpret, nested_programs

_LARGEST_PRODUCT = 2**18  # Multiplications in a matrix product, beyond which a library is faster.


def cpu_equations(*programs: Any) -> Iterator[Any]:
    """Every equation that a CPU may run, those of nested programs included."""
    for program in programs:
        for equation in program.eqns:
            yield equation
            yield from cpu_equations(*_cpu_programs(equation))


def _cpu_programs(equation: Any) -> list[Any]:
    """The programs that an equation runs; of a `platform_dependent`, only the CPU's."""
    if equation.primitive.name == "custom_linear_solve":
        return [equation.params["jaxprs"].solve.jaxpr]
    programs, platforms = nested_programs(equation), equation.params.get("branches_platforms")
    if platforms is None:
        return programs
    chosen = (
        p for p, names in zip(programs, platforms, strict=True) if not names or "cpu" in names
    )
    return [next(chosen)]


def handles(equation: Any) -> bool:
    """Whether this operation, which may need a library, needs none once replayed."""
    name = equation.primitive.name
    if name in NESTING:
        return is_understood(equation)
    if name in FOLDS:
        return is_understood(equation) and _slab(equation)[1] > 0
    if name in loops.PRIMITIVES:
        return loops.suits(name, equation.invars[0].aval)
    if name in SCATTERS:
        return not equation.params["dimension_numbers"].operand_batching_dims
    if name != "dot_general" or not is_understood(equation):
        return False
    dtypes = {variable.aval.dtype for variable in (*equation.invars, *equation.outvars)}
    sizes = product_sizes(equation)
    # XLA turns an inner product into a reduction, so a long one goes to the library too.
    small = sizes[2] < LIBRARY_REDUCTION and math.prod(sizes) <= _LARGEST_PRODUCT
    return small and len(dtypes) == 1 and dtypes.pop().itemsize >= 4


def replay(program: Any, values: Sequence[Any]) -> list[Any]:
    """The results of a program, given its constants and then its inputs."""
    return interpret(program, values, _typed_results)


def _typed_results(equation: Any, inputs: list[Any]) -> list[Any]:
    """Within `shard_map`, a stand-in must differ by device as the original's type says."""
    pairs = zip(_results(equation, inputs), equation.outvars, strict=True)
    return [vary(result, varying_axes(variable.aval)) for result, variable in pairs]


def _results(equation: Any, inputs: list[Any]) -> list[Any]:
    name = equation.primitive.name
    inner = _cpu_programs(equation) if name in NESTING else []
    if any(map(_needs_loop, cpu_equations(*inner))):
        return _nested(equation, inputs)
    if name in loops.PRIMITIVES:
        return jax.tree.leaves(loops.PRIMITIVES[name](*inputs, **equation.params))
    if _needs_loop(equation):
        by_parts = _scatter if name in SCATTERS else _fold if name in FOLDS else _product
        return [by_parts(equation, *inputs)]
    return apply(equation, *inputs)


def _needs_loop(equation: Any) -> bool:
    if equation.primitive.name in loops.PRIMITIVES:
        return True
    if equation.primitive.name in SCATTERS:
        return len(equation.invars[1].aval.shape) > 1
    if equation.primitive.name in FOLDS:
        return equation.invars[0].aval.size >= LIBRARY_REDUCTION
    if equation.primitive.name != "dot_general":
        return False
    ranks = sorted(len(variable.aval.shape) for variable in equation.invars)
    summed, paired = equation.params["dimension_numbers"]
    return ranks not in ([1, 1], [1, 2]) or len(summed[0]) != 1 or bool(paired[0])


def _nested(equation: Any, inputs: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params

    def function(closed: Any, *first: Any) -> Callable[..., list[Any]]:
        return lambda *rest: run(closed, [*first, *rest], _typed_results)

    if called(equation) is not None:
        return function(called(equation))(*inputs)
    if name == "custom_linear_solve":
        counts = params["const_lengths"]
        constants = inputs[counts.matvec + counts.vecmat :][: counts.solve]
        return function(params["jaxprs"].solve, *constants)(*inputs[sum(counts) :])
    if name == "cond" and params.get("branches_platforms"):
        return replay(_cpu_programs(equation)[0], inputs[1:])
    if can_rebuild(equation):
        return rebuilt(equation, inputs, _typed_results)
    loop = loop_parts(equation, inputs)  # vmap has given it one condition for each of its members.
    going = function(params["cond_jaxpr"], *loop.tested)
    body = function(params["body_jaxpr"], *loop.constants)

    def masked(carry: list[Any]) -> list[Any]:
        wanted, following = going(*carry)[0], body(*carry)
        masks = [lax.broadcast_in_dim(wanted, old.shape, range(wanted.ndim)) for old in carry]
        return list(map(lax.select, masks, following, carry))

    return lax.while_loop(lambda carry: jnp.any(going(*carry)[0]), masked, loop.carry)


def _product(equation: Any, left: Array, right: Array) -> Array:
    """Any matrix product as matrix-vector products, which XLA writes out and vectorizes."""
    batch, rows, inner, columns = product_sizes(equation)
    result = equation.outvars[0].aval
    if batch * rows * inner * columns == 0:
        return jnp.zeros(result.shape, result.dtype)
    left, right = (
        lax.transpose(array, sum(axes, [])).reshape(batch, own, inner)
        for array, axes, own in zip(
            (left, right), product_axes(equation), (rows, columns), strict=True
        )
    )
    if inner == 1:
        return (left * right.mT).reshape(result.shape)

    def matrices(pair: tuple[Array, Array]) -> Array:
        a, b = pair
        if rows <= columns:
            return _each(lambda row: lax.dot(b, row), a)
        return _each(lambda column: lax.dot(a, column), b).T

    return _each(matrices, (left, right)).reshape(result.shape)


def _each(function: Callable[[Any], Array], rows: Any) -> Array:
    if len(jax.tree.leaves(rows)[0]) == 1:
        return function(jax.tree.map(lambda array: array[0], rows))[None]
    return lax.map(function, rows)


def _slab(equation: Any) -> tuple[int, int]:
    """The longest axis that a reduction keeps, and how much of it needs no library, or 0."""
    array = equation.invars[0].aval
    kept = [axis for axis in range(array.ndim) if axis not in equation.params["axes"]]
    if not kept:
        return 0, 0
    axis = max(kept, key=array.shape.__getitem__)
    return axis, (LIBRARY_REDUCTION - 1) * array.shape[axis] // array.size


def _fold(equation: Any, array: Array) -> Array:
    """A large reduction, slab by slab."""
    axis, width = _slab(equation)
    slabs = jnp.split(array, [*range(width, array.shape[axis], width)], axis)
    name, axes = equation.primitive.name, equation.params["axes"]
    position = axis - sum(other < axis for other in axes)
    return jnp.concatenate([folded(name, axes, slab) for slab in slabs], position)


def _scatter(equation: Any, target: Array, indices: Array, updates: Array) -> Array:
    """A scatter to many places as a loop of scatters to one."""
    numbers, places = equation.params["dimension_numbers"], math.prod(indices.shape[:-1])
    if not places or not updates.size:
        return target
    window = list(numbers.update_window_dims)
    order = [axis for axis in range(updates.ndim) if axis not in window] + window
    rows = lax.transpose(updates, order).reshape(places, *(updates.shape[a] for a in window))
    single = numbers._replace(update_window_dims=tuple(range(len(window))))

    def place(target: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        return apply(equation, target, *row, dimension_numbers=single)[0], None

    return lax.scan(place, target, (indices.reshape(places, indices.shape[-1]), rows))[0]
