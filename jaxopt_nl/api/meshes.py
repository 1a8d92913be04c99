"""Calls whose arrays have types that speak of a mesh."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from jaxopt_nl.api.cache import unwrap, wrap
from jaxopt_nl.api.call import Call
from jaxopt_nl.api.integers import call_on_numbers
from jaxopt_nl.engine.layout import Layout
from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solution import Solution
from jaxopt_nl.linalg.control import tracks_variation, vary, varying_axes
from jaxopt_nl.runtime.shards import mesh_of
from jaxopt_nl.tracing.programs import Traced, trace


def for_each_device(call: Call, problem: Problem, x0: Array) -> tuple[Call, Array] | None:
    """Inside `shard_map`, the call and its flat start marked as differing where the problem does.

    JAX sums over the devices any derivative in an x that they share, so x must not be shared
    unless the functions' values are. None if there is nothing to mark.
    """
    if not tracks_variation():
        return None
    values = jax.make_jaxpr(lambda x: (problem.objective(x), problem.eq(x), problem.ineq(x)))(x0)
    settings = dataclasses.replace(call, fun=None, eq=None, ineq=None, args=())
    axes = varying_axes((values.out_avals, settings))
    return (_map_arrays(lambda leaf: vary(leaf, axes), call), vary(x0, axes)) if axes else None


def is_sharded(tree: Any) -> bool:
    """Whether an array of one problem has a type that divides it over an explicit mesh."""
    return any(any(_spec(array)) for array in _leaves(tree))


def across_devices(solve: Callable[[Call], Solution], call: Call) -> Solution:
    """`solve(call)` for a problem whose unknowns or data are sharded on an explicit mesh.

    The user's functions see the types they were written for. The solver runs with the same axes
    automatic, so that it needs no sharding rules of its own.
    """
    leaves, layout = jax.tree.leaves(call.x0), Layout.of(call.x0)
    pairs = zip(leaves, layout.slots, strict=True)
    x0 = layout.structure.unflatten(a if s is None else jnp.asarray(a, s.dtype) for a, s in pairs)

    def traced(function: Any) -> Traced:
        return trace(lambda x: wrap(call_on_numbers(function, unwrap(x), *call.args)), wrap(x0))

    given = {name: getattr(call, name) for name in ("fun", "eq", "ineq")}
    functions = {name: traced(function) for name, function in given.items() if function is not None}
    explicit = mesh_of((call, functions))
    automatic = explicit.update_axis_types(dict.fromkeys(explicit.explicit_axes, AxisType.Auto))

    def untyped(tree: Any) -> Any:
        return _map_arrays(lambda leaf: _reshard(leaf, automatic, ()), tree)

    def adapted(function: Traced) -> Any:
        loose = untyped(function)

        def on_explicit_mesh(x: Any) -> Any:
            with jax.sharding.use_abstract_mesh(explicit):
                result = _like(loose, function, explicit)(wrap(_like(x, x0, explicit)))
            return unwrap(untyped(result))

        return on_explicit_mesh

    with jax.sharding.use_abstract_mesh(automatic):
        adaptations = {name: adapted(function) for name, function in functions.items()}
        solution = solve(untyped(dataclasses.replace(call, args=(), **adaptations)))

    # A result is sharded like the unknown, or else the function's value, that has its shape.
    kinds = jax.tree.leaves(
        ([f.shapes for f in functions.values()], [*map(jax.typeof, _leaves(x0))])
    )
    specs = {kind.shape: kind.sharding.spec for kind in kinds if any(kind.sharding.spec)}
    with jax.sharding.use_abstract_mesh(explicit):
        x = _like(solution.x, x0, explicit)
        solution = _map_arrays(lambda a: _reshard(a, explicit, specs.get(a.shape, ())), solution)
    return dataclasses.replace(solution, x=x)


def _like(tree: Any, example: Any, mesh: AbstractMesh) -> Any:
    """The tree, sharded leaf by leaf like `example`."""

    def reshard(leaf: Any, model: Any) -> Any:
        return _reshard(leaf, mesh, _spec(model)) if isinstance(leaf, Array) else leaf

    return jax.tree.map(reshard, tree, example)


def _reshard(array: Array, mesh: AbstractMesh, spec: Any) -> Array:
    return jax.reshard(array, NamedSharding(mesh, PartitionSpec(*spec)))


def _spec(leaf: Any) -> Any:
    return jax.typeof(leaf).sharding.spec if isinstance(leaf, Array) else ()


def _leaves(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]


def _map_arrays(function: Callable[[Array], Array], tree: Any) -> Any:
    return jax.tree.map(lambda leaf: function(leaf) if isinstance(leaf, Array) else leaf, tree)
