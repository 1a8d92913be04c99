"""The objective on some rows of its data, for solvers that sample."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.api.call import Call
from jaxopt_nl.api.functions import flatten_function
from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.tracing.programs import trace


def with_minibatches(problem: Problem, call: Call, x0: Array, size: int) -> Problem:
    """The problem, able to evaluate its objective on `size` rows of the first of `args`."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(call.args[:1])]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] < (size,):
        raise ValueError(
            f"batch_size={size} needs the first of args to be the data: arrays that share a first "
            f"axis of {size} rows or more, not shapes {shapes}."
        )

    def objective(x: Array, rows: Array) -> Array:
        args = (jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], call.args[0]), *call.args[1:])
        flat = flatten_function(
            "fun", call.fun, args, problem.layout, x, scalar=True, has_aux=call.has_aux
        )
        return flat.function(x)[0]

    sampled = trace(objective, x0, jnp.zeros(size, jnp.int32))
    return dataclasses.replace(problem, m_samples=shapes[0][0], minibatch_objective=sampled)
