"""Positive definite stand-ins H + E for a symmetric H, with E = 0 if H is safely so already."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxopt_nl.linalg.control import fori_loop, while_loop
from jaxopt_nl.linalg.dense import divide, max_abs
from jaxopt_nl.linalg.krylov import as_square


class LDL(NamedTuple):
    """Factors with (H + E)[order][:, order] = LDL'.

    Attributes:
        lower: L, unit lower triangular.
        blocks: D, positive definite, with 1 by 1 and 2 by 2 blocks on its diagonal.
        order: The pivot order.

    Examples:
        >>> factors = nl.linalg.modified_ldl(jnp.array([[2.0, 1.0], [1.0, 3.0]]))
        >>> print(factors.solve(jnp.array([3.0, 4.0])).round(6))
        [1. 1.]
    """

    lower: Array
    blocks: Array
    order: Array

    @property
    def matrix(self) -> Array:
        """H + E."""
        rows = jnp.zeros_like(self.lower).at[self.order].set(self.lower)
        return jnp.linalg.multi_dot([rows, self.blocks, rows.T], precision="highest")

    def solve(self, b: ArrayLike) -> Array:
        """(H + E)⁻¹b for a vector b."""
        b = jnp.asarray(b, self.lower.dtype)
        u = solve_triangular(self.lower, b[self.order], lower=True)
        u = solve_triangular(self.lower, jnp.linalg.solve(self.blocks, u), trans=1, lower=True)
        return jnp.zeros_like(b).at[self.order].set(u)


def spectral_solve(
    matrix: Array, rule: Literal["clip", "flip", "shift"], b: Array, floor: float | None = None
) -> Array:
    """(H + E)⁻¹b, where E raises each eigenvalue h of H to at least δ = `floor`.

    "clip" gives max(h, δ), "flip" max(|h|, δ), and "shift" h + max(0, δ - min h).
    """
    least = _default_floor(matrix) if floor is None else floor
    values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    if rule == "shift":
        values = jnp.where(values[0] < least, values - values[0] + least, values)
    return vectors @ (
        b @ vectors / jnp.maximum(jnp.abs(values) if rule == "flip" else values, least)
    )


def _default_floor(matrix: Array) -> Array:
    """√eps times the largest entry, or 1 for a zero matrix."""
    floor = float(jnp.finfo(matrix.dtype).eps) ** 0.5 * max_abs(matrix)
    return jnp.where(floor > 0, floor, 1.0)


def modified_ldl(
    matrix: Any,
    *,
    floor: ArrayLike | None = None,
    method: Literal["bunch_parlett", "gill_murray"] = "bunch_parlett",
) -> LDL:
    """Factor a positive definite H + E, for a symmetric H that may be indefinite.

    Args:
        matrix: H, dense or sparse. The factors fill in, and are dense.
        floor: δ > 0, the least eigenvalue that D may have; √eps·max|Hᵢⱼ| by default.
        method: "bunch_parlett" factors H with complete pivoting, so that D has the inertia of H,
            and then raises the eigenvalues of each block to δ. "gill_murray" does not pivot: it
            raises each pivot as it comes, enough to keep L√D bounded, so E is diagonal.

    Examples:
        >>> print(nl.linalg.modified_ldl(jnp.array([[0.0, 1.0], [1.0, 0.0]]), floor=0.2).matrix)
        [[0.6 0.4]
         [0.4 0.6]]
    """
    if method not in ("bunch_parlett", "gill_murray"):
        raise ValueError(f"method must be 'bunch_parlett' or 'gill_murray', not {method!r}.")
    matrix = as_square(matrix)
    floor = _default_floor(matrix) if floor is None else jnp.asarray(floor, matrix.dtype)
    with jax.default_matmul_precision("highest"):
        return (_bunch_parlett if method == "bunch_parlett" else _gill_murray)(matrix, floor)


def _bunch_parlett(matrix: Array, floor: Array) -> LDL:
    n, dtype = len(matrix), matrix.dtype
    index, identity = jnp.arange(n), jnp.eye(n, dtype=dtype)

    def eliminate(carry: tuple[Array, LDL, Array, Array]) -> tuple[Array, LDL, Array, Array]:
        rest, (lower, blocks, order), left, k = carry
        sizes = jnp.where(left[:, None] & left[None, :], jnp.abs(rest), -1.0)
        beside = jnp.where(identity == 1, -1.0, sizes)
        double = jnp.max(jnp.diagonal(sizes)) < (1 + 17**0.5) / 8 * jnp.max(beside)
        i, j = jnp.divmod(jnp.argmax(beside), n)
        i = jnp.where(double, i, jnp.argmax(jnp.diagonal(sizes)))

        # A single pivot is a block whose second row and column are zero.
        used = jnp.stack([jnp.ones_like(double), double])
        pair = jnp.stack([i, j])
        chosen = jnp.where(used[:, None], identity[pair], 0.0)
        columns = jnp.where(used[:, None] & left[None, :], rest[pair], 0.0)
        values, vectors = jnp.linalg.eigh(columns @ chosen.T)
        left &= jnp.all(chosen == 0, axis=0)
        below = (vectors * divide(1.0, values)[None, :]) @ vectors.T @ columns
        below = jnp.where(left[None, :], below, 0.0)
        block = (vectors * jnp.maximum(values, floor)[None, :]) @ vectors.T

        slots = jnp.where(used, k + jnp.arange(2), n)
        factors = LDL(
            lower.at[:, slots].set((chosen + below).T, mode="drop"),
            blocks.at[slots[:, None], slots[None, :]].set(block, mode="drop"),
            order.at[slots].set(pair, mode="drop"),
        )
        return rest - below.T @ columns, factors, left, k + jnp.sum(used)

    start = (matrix, LDL(identity, identity, index), index >= 0, jnp.zeros_like(index[0]))
    _, (lower, blocks, order), _, _ = while_loop(lambda carry: carry[3] < n, eliminate, start)
    return LDL(lower[order], blocks, order)


def _gill_murray(matrix: Array, floor: Array) -> LDL:
    n = len(matrix)
    index, diagonal = jnp.arange(n), jnp.diagonal(matrix)
    beside = max_abs(matrix - jnp.diag(diagonal)) / max(1, n * n - 1) ** 0.5
    bound = jnp.maximum(jnp.maximum(max_abs(diagonal), beside), floor)  # on the squares of L√D

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lower, pivots = carry
        column = matrix[j] - lower @ (pivots * lower[j])
        below = jnp.where(index > j, column, 0.0)
        largest = max_abs(below)
        pivot = jnp.maximum(jnp.maximum(jnp.abs(column[j]), largest * (largest / bound)), floor)
        return lower.at[:, j].set((below / pivot).at[j].set(1.0)), pivots.at[j].set(pivot)

    lower, pivots = fori_loop(0, n, eliminate, (jnp.zeros_like(matrix), jnp.zeros_like(diagonal)))
    return LDL(lower, jnp.diag(pivots), index)
