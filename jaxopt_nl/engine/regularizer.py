"""A term of the objective that is known by its proximal operator."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxopt_nl.engine.options import Options
from jaxopt_nl.tracing.lapack import guarded
from jaxopt_nl.tracing.modes import in_both_modes
from jaxopt_nl.tracing.programs import trace
from jaxopt_nl.tracing.singular import with_finite_slopes

Box = tuple[Array, Array] | None
"""The lower and the upper bounds of an array, if there are any."""


class Regularizer(Options, abc.ABC):
    """Base class of penalties: subclass it as a frozen dataclass, with `value` and `prox`.

    Both are written with `jax.numpy`, which differentiates them. Fields that hold floats or arrays
    are traced, so they can be batched and differentiated. All other fields are static.

    Attributes:
        separable: Whether the term is a sum over the entries. Then `prox` gets a step for each
            entry, so that their units do not matter, and the term combines with bounds.

    Examples:
        >>> import dataclasses
        >>> @dataclasses.dataclass(frozen=True)
        ... class Hinge(nl.prox.Regularizer):
        ...     weight: float
        ...     separable = True
        ...     def value(self, x):
        ...         return self.weight * jnp.sum(jnp.maximum(x, 0))
        ...     def prox(self, x, step):
        ...         return x - jnp.clip(x, 0, step * self.weight)
        >>> z = jnp.array([-1.0, 0.5, 3.0])
        >>> print(nl.least_squares(lambda x: x - z, z, regularizer=Hinge(1.0)).x.round(6))
        [-1.  0.  2.]
    """

    separable: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, x: Array) -> Array:
        """r(x), a scalar."""

    @abc.abstractmethod
    def prox(self, x: Array, step: ArrayLike) -> Array:
        """The p that minimizes r(p) + |p - x|² / (2 step)."""

    @staticmethod
    def _is_traced(leaf: Any) -> bool:
        return isinstance(leaf, float | np.floating | jax.Array | np.ndarray)

    # What follows is how the library reads a term. Its own terms override it.

    @property
    def _weighted(self) -> bool:
        """Whether the operator takes a step for each entry, and bounds."""
        return self.separable

    @property
    def _is_manifold(self) -> bool:
        """Whether the term is a set that is not convex, across which a long step would jump."""
        return False

    @property
    def _is_polyhedral(self) -> bool:
        """Whether the faces are flat, and r is linear on each, if x is real."""
        return False

    def _check(self, x: jax.ShapeDtypeStruct) -> None:
        """Refuse an array that the term cannot act on."""
        if not self.separable:
            step = jax.ShapeDtypeStruct((), jnp.finfo(x.dtype).dtype)
        else:
            step = jax.ShapeDtypeStruct(x.shape, jnp.finfo(x.dtype).dtype)
        point, value = jax.eval_shape(lambda x, step: (self.prox(x, step), self.value(x)), x, step)
        if getattr(point, "shape", None) != x.shape or getattr(value, "shape", None) != ():
            raise TypeError(
                f"regularizer: {type(self).__name__} must map x of shape {x.shape} to a point of "
                f"that shape and to one value, not to {point} and {value}."
            )

    def _largest(self, sizes: Array) -> Array:
        """For each entry, the largest of the `sizes` in the array, or the row, that it is in."""
        return jnp.broadcast_to(jnp.max(sizes), sizes.shape)

    def _proximal(self, z: Array, steps: Array, box: Box) -> tuple[Array, Array]:
        """The proximal point within the box, and r there.

        The `steps` are shaped like z. Unless the term is `_weighted`, they are their `_largest`.
        """

        def both(z: Array) -> tuple[Array, Array]:
            point = self.prox(z, steps if self.separable else steps.ravel()[0])
            point = clip(jnp.asarray(point, z.dtype), box)
            return point, jnp.asarray(self.value(point), steps.dtype)

        return _differentiable(both, z)(z)

    def _into_domain(self, z: Array, steps: Array, box: Box) -> Array:
        """A point near z where r is finite."""
        least = float(jnp.finfo(steps.dtype).tiny) ** 0.5
        return self._proximal(z, jnp.full_like(steps, least), box)[0]


class Set(Regularizer):
    """Base class of constraints with a cheap projection: subclass it with `project`.

    Attributes:
        convex: Set it to False for a manifold, so that steps stay short beside the size of x.

    Examples:
        >>> class Centred(nl.prox.Set):
        ...     def project(self, x):
        ...         return x - jnp.mean(x)
        >>> z = jnp.array([1.0, 2.0, 6.0])
        >>> print(nl.least_squares(lambda x: x - z, z, regularizer=Centred()).x.round(6))
        [-2. -1.  3.]
    """

    convex: ClassVar[bool] = True

    @abc.abstractmethod
    def project(self, x: Array) -> Array:
        """The nearest point of the set."""

    def value(self, x: Array) -> Array:
        """Zero: a solve asks only about points of the set."""
        return jnp.zeros((), jnp.finfo(jnp.result_type(x)).dtype)

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        """The projection, whatever the step."""
        return self.project(x)

    @property
    def _is_manifold(self) -> bool:
        return not self.convex

    def _into_domain(self, z: Array, steps: Array, box: Box) -> Array:
        return self._proximal(z, steps, box)[0]


def clip(x: Array, box: Box) -> Array:
    """x within the box. On a bound it counts as free, so the test for a saddle looks inside."""
    if box is None:
        return x
    return jnp.where(x < box[0], box[0], jnp.where(x > box[1], box[1], x))


def _differentiable(function: Callable[[Array], Any], z: Array) -> Callable[[Array], Any]:
    """The user's function with the rewrites that an objective gets."""
    return in_both_modes(guarded(with_finite_slopes(trace(function, z), z), z), z)
