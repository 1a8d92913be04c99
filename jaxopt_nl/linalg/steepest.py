"""Steepest descent on a quadratic, with its four step rules."""

from typing import Any, Literal, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxopt_nl.linalg.control import rarely, while_loop
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.linalg.krylov import LinearSolution, Operator, as_operator, solve_iteratively

Rule = Literal["cauchy", "constant", "chebyshev", "barzilai_borwein"]


class _State(NamedTuple):
    x: Array
    r: Array  # b - Ax
    cauchy: Array  # the last step that would have been exact
    steps: Array


def steepest_descent(
    operator: Any,
    b: ArrayLike,
    *,
    step: Rule = "cauchy",
    spectrum: tuple[ArrayLike, ArrayLike] | None = None,
    period: int | None = None,
    preconditioner: Any = None,
    x0: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> LinearSolution:
    """Solve Ax = b for a positive definite A by the steps x += αM⁻¹(b - Ax).

    Args:
        operator: A, as a callable, a dense or sparse matrix, or a diagonal.
        b: The right side, a vector. Work happens in its dtype.
        step: The rule for α. "cauchy" minimizes ½x'Ax - b'x along the direction, and "constant"
            is 2/(low + high): both cut the error in the A-norm by (κ-1)/(κ+1) a step. "chebyshev"
            cuts it by 2((√κ-1)/(√κ+1))ᴷ in each cycle of K steps. "barzilai_borwein" is s'Ms/s'As
            for the previous step s; it is fast but not monotone.
        spectrum: For "constant" and "chebyshev", bounds (low, high) on the eigenvalues of M⁻¹A.
            With low = high = 1/α, "constant" takes any α.
        period: For "chebyshev", K; 32 by default.
        preconditioner: A positive definite M⁻¹, in any form that `operator` takes.
        x0: The start; zero by default.
        tol: Stop at |b - Ax| ≤ tol·|b|. The default is eps^⅔.
        max_steps: The most iterations; 10,000 by default.

    Examples:
        >>> A = jnp.diag(jnp.array([1.0, 10.0]))
        >>> print(nl.linalg.steepest_descent(A, jnp.ones(2), step="barzilai_borwein").x.round(6))
        [1.  0.1]
    """
    if step not in get_args(Rule):
        raise ValueError(f"step must be one of {get_args(Rule)}, not {step!r}.")
    if (spectrum is None) == (step in ("constant", "chebyshev")):
        raise ValueError("spectrum is needed by 'constant' and 'chebyshev', and by no other step.")
    if period is not None and (step != "chebyshev" or period < 1):
        raise ValueError("period must be at least 1, and belongs to step='chebyshev' alone.")
    precondition = as_operator(preconditioner)
    nodes = chebyshev_nodes(period or 32) if step == "chebyshev" else np.zeros(1)

    def choose(state: _State, cauchy: Array) -> Array:
        if spectrum is not None:
            low, high = (jnp.asarray(side, cauchy.dtype) for side in spectrum)
            node = jnp.asarray(nodes, cauchy.dtype)[state.steps % nodes.size]
            return 2 / (high + low + (high - low) * node)
        # The previous step is a multiple of its direction, so s'Ms/s'As was its Cauchy step.
        return cauchy if step == "cauchy" else jnp.where(state.steps == 0, cauchy, state.cauchy)

    def iterate(product: Operator, b: Array, target: Array, limit: Any) -> tuple[Array, Array]:
        def going(state: _State) -> Array:
            return (state.cauchy > 0) & (state.steps < limit) & (state.r @ state.r > target**2)

        def descend(state: _State) -> _State:
            d = precondition(state.r)
            q = product(d)
            cauchy = divide(state.r @ d, d @ q)
            alpha = jnp.where(cauchy > 0, choose(state, cauchy), 0.0)
            x, steps = state.x + alpha * d, state.steps + 1
            r = rarely(steps % 50 == 0, lambda _: b - product(x), state.r - alpha * q)
            return _State(x, r, cauchy, steps)

        start = _State(jnp.zeros_like(b), b, jnp.ones((), b.dtype), jnp.int32(0))
        state = while_loop(going, descend, start)
        return state.x, state.steps

    limit = 10_000 if max_steps is None else max_steps
    return solve_iteratively(iterate, operator, b, x0, tol, limit)


def chebyshev_nodes(count: int) -> np.ndarray:
    """The roots of the Chebyshev polynomial in Leja order, which keeps partial products small."""
    nodes = np.cos((2 * np.arange(count) + 1) * np.pi / (2 * count))
    order, distance = [0], np.zeros(count)
    with np.errstate(divide="ignore"):
        while len(order) < count:
            distance += np.log(np.abs(nodes - nodes[order[-1]]))
            order.append(int(np.argmax(distance)))
    return nodes[order]
