"""What the library's own terms share, and `rows`, which applies any term row by row."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxopt_nl.api.columns import as_numbers, unmasked
from jaxopt_nl.engine.regularizer import Box, Regularizer, Set
from jaxopt_nl.linalg.dense import max_abs, power_of_two


class Term(Regularizer):
    """A term that is written as `_proximal`, which the library differentiates as it stands.

    Attributes:
        _numbers: The fields that are weights or radii.
        _axes: The number of axes that x must have, if it matters.
    """

    _numbers: ClassVar[tuple[str, ...]] = ()
    _axes: ClassVar[int | None] = None
    _takes_complex: ClassVar[bool] = False

    def validate(self) -> None:
        for name in self._numbers:
            value = unmasked(name, getattr(self, name))
            if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
                value = value if isinstance(value, jax.Array) else jnp.asarray(value)
            else:
                value = as_numbers(value)
            real = jnp.issubdtype(value.dtype, jnp.floating) or value.dtype.kind in "biu"
            self.require(real, name, "a real number or an array of them")
            if not isinstance(value, jax.core.Tracer):
                known = np.asarray(value)
                self.require(np.all((known >= 0) & (known < np.inf)), name, "finite, and 0 or more")
            object.__setattr__(self, name, value)

    def prox(self, x: ArrayLike, step: ArrayLike = 1.0) -> Array:
        """The p that minimizes r(p) + |p - x|² / (2 step)."""
        return _prox(self, inexact(x), step)

    def _check(self, x: jax.ShapeDtypeStruct) -> None:
        name = type(self).__name__
        if x.dtype.kind == "c" and not self._takes_complex:
            raise TypeError(f"regularizer: {name} is for real unknowns, not {x.dtype} ones.")
        if self._axes not in (None, x.ndim):
            kind = "a vector" if self._axes == 1 else "a matrix"
            raise ValueError(
                f"regularizer: {name} acts on {kind}, not on shape {x.shape}: name its part of x, "
                f"as in {{'w': nl.prox.{name}(...)}}, or use nl.prox.rows for a stack."
            )
        wanted = self._number_shape(x.shape)
        for field in self._numbers:
            shape = np.shape(getattr(self, field))
            ends = zip(shape[::-1], wanted[::-1], strict=False)
            if len(shape) > len(wanted) or any(own not in (1, size) for own, size in ends):
                remedy = f"broadcast to {wanted}" if wanted else "be one number"
                raise ValueError(
                    f"regularizer: the {field} of {name} must {remedy}, but has shape {shape}: use "
                    "jax.vmap to solve for several, or nl.prox.rows to give each row its own."
                )

    def _number_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """What the weights and radii may broadcast to, for an x of this shape."""
        return ()

    def _read(self, field: str, x: Array) -> Array:
        """A weight or a radius, in the precision of x."""
        value = jnp.asarray(getattr(self, field), jnp.finfo(x.dtype).dtype)
        return jnp.broadcast_to(jnp.where(value < 0, jnp.nan, value), self._number_shape(x.shape))

    @abc.abstractmethod
    def _proximal(self, z: Array, steps: Array, box: Box) -> tuple[Array, Array]: ...


class Penalty(Term):
    """A term that is finite everywhere."""

    def _into_domain(self, z: Array, steps: Array, box: Box) -> Array:
        return z if box is None else jnp.clip(z, *box)


class Projection(Term, Set):
    """A set that is written as `_project`."""

    def project(self, x: ArrayLike) -> Array:
        """The nearest point of the set."""
        return self.prox(x)

    def _proximal(self, z: Array, steps: Array, box: Box) -> tuple[Array, Array]:
        return self._project(z, steps, box), jnp.zeros((), steps.dtype)

    @abc.abstractmethod
    def _project(self, z: Array, steps: Array, box: Box) -> Array:
        """The point of the set and the box that minimizes Σ (p - z)² / steps."""


@dataclasses.dataclass(frozen=True)
class rows(Term):
    """A term applied to each row of an array: to each x[i], which may be a matrix.

    Attributes:
        term: Any term. A field of it that is an array gives its first axis to the rows, unless
            that has length one.

    Examples:
        >>> print(nl.prox.rows(nl.prox.l2_ball(jnp.array([1.0, 10.0]))).prox([[3, 4], [3, 4]]))
        [[0.6 0.8]
         [3.  4. ]]
    """

    term: Regularizer

    def value(self, x: Array) -> Array:
        """The sum over the rows."""
        return jnp.sum(self._each(lambda term, row: term.value(row), inexact(x)))

    @property
    def _weighted(self) -> bool:
        return self.term._weighted

    @property
    def _is_manifold(self) -> bool:
        return self.term._is_manifold

    @property
    def _is_polyhedral(self) -> bool:
        return self.term._is_polyhedral

    def _check(self, x: jax.ShapeDtypeStruct) -> None:
        lengths = {np.shape(leaf)[0] for leaf in jax.tree.leaves(self.term) if np.ndim(leaf)}
        if x.ndim < 2 or lengths - {1, x.shape[0]}:
            raise ValueError(
                "regularizer: rows needs an array with two or more axes, and a weight or radius "
                f"for all rows or for each; x has shape {x.shape}."
            )
        one = jax.tree.map(lambda leaf: leaf[0] if np.ndim(leaf) else leaf, self.term)
        one._check(jax.ShapeDtypeStruct(x.shape[1:], x.dtype))

    def _largest(self, sizes: Array) -> Array:
        return self._each(lambda term, row: term._largest(row), sizes)

    def _proximal(self, z: Array, steps: Array, box: Box) -> tuple[Array, Array]:
        point, values = self._each(lambda term, *row: term._proximal(*row), z, steps, box)
        return point, jnp.sum(values)

    def _into_domain(self, z: Array, steps: Array, box: Box) -> Array:
        return self._each(lambda term, *row: term._into_domain(*row), z, steps, box)

    def _each(self, function: Callable[..., Any], *arrays: Any) -> Any:
        def spread(leaf: Any) -> Array:
            return jnp.broadcast_to(leaf, (len(arrays[0]), *np.shape(leaf)[1:]))

        return jax.vmap(function)(jax.tree.map(spread, self.term), *arrays)


def inexact(x: Any) -> Array:
    """An array of floats or complex numbers."""
    x = x if isinstance(x, jax.Array) else jnp.asarray(as_numbers(x))
    return x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float)


def modulus(x: Array) -> Array:
    """|x| for each entry, with finite derivatives at zero."""
    if not jnp.iscomplexobj(x):
        return jnp.abs(x)
    return jnp.where(x == 0, 0.0, jnp.abs(jnp.where(x == 0, 1.0, x)))


def length(x: Array) -> Array:
    """The 2-norm of all entries, which cannot overflow and has finite derivatives at zero."""
    parts = jnp.stack([jnp.real(x), jnp.imag(x)]) if jnp.iscomplexobj(x) else x
    unit = power_of_two(max_abs(parts))
    square = jnp.sum((parts / unit) ** 2)
    return jnp.where(square == 0, 0.0, unit * jnp.sqrt(jnp.where(square == 0, 1.0, square)))


def times(x: Array, factor: Array) -> Array:
    """x, which may be complex, times a real factor."""
    return x * factor.astype(x.dtype)


@jax.jit
def _prox(term: Term, x: Array, step: ArrayLike) -> Array:
    term._check(jax.ShapeDtypeStruct(x.shape, x.dtype))
    if np.ndim(step) and not term._weighted:
        raise ValueError(f"The step of {type(term).__name__} must be one number.")
    steps = jnp.broadcast_to(jnp.asarray(step, jnp.finfo(x.dtype).dtype), x.shape)
    with jax.default_matmul_precision("highest"):
        return term._proximal(x, steps, None)[0]
