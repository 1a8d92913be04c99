"""Units of the unknowns that even out the rows of the Hessian, found from a few products with it.

A limited-memory method starts each step from a multiple of the identity, so unknowns of very
different sizes cost it as much as any other ill-conditioning. Its own steps hardly show those
sizes, since they avoid the weak unknowns. Products with generic vectors do.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.linalg.control import fori_loop, rarely, select, while_loop
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.parts.line_search.descent import Move

_FIRST = 128  # The products are taken at this step and each time the count doubles.
_PROBES = 8  # They give the length of a row to about a quarter.
_SWEEPS = 6  # Each at least halves the logarithm of the spread.
_UNEVEN = 2.0  # The mean length of the rows over their harmonic mean, which probing puts at 1.1.


class Equilibration(NamedTuple):
    """The units U, and as a function the preconditioner M⁻¹ = U².

    Attributes:
        exponents: Units are powers of two, which round nothing. A byte each is cheap to read.
        changed: Whether they have ever differed from the user's.
        steps: The steps so far.
    """

    exponents: Array
    changed: Array
    steps: Array

    @classmethod
    def none(cls, x: Array) -> "Equilibration":
        """The user's units."""
        return cls(jnp.zeros_like(x, jnp.int8), jnp.asarray(False), jnp.int32(0))

    def units(self, dtype: Any) -> Array:
        """The diagonal of U."""
        info = jnp.finfo(dtype)
        biased = self.exponents.astype(f"int{info.bits}") + (info.maxexp - 1)
        return (biased << info.nmant).view(dtype)

    def __call__(self, vector: Array) -> Array:
        return self.units(vector.dtype) ** 2 * vector

    def after(
        self, problem: Problem, move: Move, S: Array, Y: Array, basis: Array | float = 1.0
    ) -> "Equilibration":
        """After a move. New units must suit the pairs in the rows of S and Y, in units `basis`."""

        def renewed(old: Equilibration) -> Equilibration:
            units = old.units(problem.dtype)
            exponents = jnp.round(jnp.log2(_evened(problem, move.point.x, units))).astype(jnp.int8)
            new = Equilibration(exponents, jnp.asarray(True), old.steps)
            now, before = (
                _misalignment(S, Y, u / basis) for u in (new.units(problem.dtype), units)
            )
            return select(jnp.any(exponents != old.exponents) & (now < before), new, old)

        steps = self.steps + move.taken.astype(jnp.int32)
        due = move.taken & (steps >= _FIRST) & (steps & (steps - 1) == 0)
        return rarely(due, renewed, self._replace(steps=steps))


def _evened(problem: Problem, x: Array, units: Array) -> Array:
    """Ruiz's sweeps on UHU, unless its rows are about even. A row of zeros is left alone."""
    product = problem.hessian_operator(x)

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        units, count = carry

        def add(k: Array, total: Array) -> Array:
            return total + jnp.abs(units * product(units * generic_vector(x, count * _PROBES + k)))

        lengths = fori_loop(jnp.int32(0), jnp.int32(_PROBES), add, jnp.zeros_like(units))
        seen = (lengths > 0) & (lengths < jnp.inf)
        logs = jnp.log(jnp.where(seen, lengths, 1.0))
        lengths = jnp.where(seen, jnp.exp(logs - jnp.mean(logs, where=seen)), 1.0)
        going = (count > 0) | (jnp.mean(lengths) * jnp.mean(1 / lengths) > _UNEVEN)
        evened = jnp.clip(units * lax.rsqrt(lengths), problem.eps, 1 / problem.eps)
        return jnp.where(going, evened, units), jnp.where(going, count + 1, _SWEEPS)

    return while_loop(lambda carry: carry[1] < _SWEEPS, sweep, (units, jnp.int32(0)))[0]


def _misalignment(S: Array, Y: Array, units: Array) -> Array:
    """-Σ log cos² of the angles between s and y in these units: 0 if H is a multiple of I there."""
    products = jnp.sum(S * Y, axis=1)
    steps, changes = S**2 @ units**-2, Y**2 @ units**2
    return jnp.sum(jnp.log(divide(steps, products, 1.0) * divide(changes, products, 1.0)))
