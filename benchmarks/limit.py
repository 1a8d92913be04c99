"""The time of the bare evaluations of functions and derivatives that a batch of solves needs."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from benchmarks.common import timed
from benchmarks.workloads import Workload
from jaxopt_nl.kernels.support import LARGEST_ARRAY, obstacle
from jaxopt_nl.runtime.functions import as_kernel
from jaxopt_nl.tracing.programs import trace


def seconds(work: Workload, evals: float) -> float:
    """The least time found for `evals` evaluations a member, over several ways to batch them."""
    count, data = max(round(evals), 1), jax.device_put((work.x0, work.p))

    def member(start: tuple[Array, Any]) -> Array:
        def step(_: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
            return carry[0] + 1e-9, evaluate(work, carry[0], start[1])

        shapes = jax.eval_shape(functools.partial(evaluate, work), *start)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        results = lax.fori_loop(0, count, step, (start[0], blank))[1]
        return jnp.sum(jnp.stack([jnp.sum(leaf) for leaf in jax.tree.leaves(results)]))

    widths = {None if width == 1 else width for width in (1, 32, 128) if width <= len(work.x0)}
    ways: list[Any] = [functools.partial(lax.map, member, batch_size=width) for width in widths]
    if jax.default_backend() != "cpu":
        ways.append(jax.vmap(member))
    if obstacle(trace(member, work.member(0)).program, "cpu") is None:
        ways.append(
            jax.vmap(lambda at: as_kernel("loop", LARGEST_ARRAY, trace(lambda: member(at))))
        )
    best = min(timed(functools.partial(jax.jit(way), data), budget=0.5).warm for way in ways)
    return best * evals / count


def evaluate(work: Workload, x: Array, p: Any) -> Any:
    """What the default solver asks for at one point."""
    if work.residual:
        return work.residual(x, p), jax.jacfwd(work.residual)(x, p)
    first = jax.value_and_grad(work.fun)(x, p)
    blocks = [block for block in (work.eq, work.ineq) if block]
    if not blocks:
        return first

    def rows(x: Array) -> Array:
        return jnp.concatenate([block(x, p) for block in blocks])

    if work.quadratic:  # Its Jacobian and Hessian are data.
        return first, rows(x)
    duals = rows(x)
    hessian = jax.hessian(lambda at: work.fun(at, p) - duals @ rows(at))(x)
    return first, duals, jax.jacfwd(rows)(x), hessian
