"""Terms that act on the eigenvalues or the singular values of a matrix."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.regularizer import Box
from jaxopt_nl.linalg import spectral
from jaxopt_nl.prox.base import Penalty, Projection, inexact


@dataclasses.dataclass(frozen=True)
class nuclear(Penalty):
    """weight times the sum of a matrix's singular values, which favours a low rank.

    Attributes:
        weight: One number.

    Examples:
        >>> print(nl.prox.nuclear(2.0).prox([[3.0, 0.0], [0.0, 1.0]]))
        [[1. 0.]
         [0. 0.]]
    """

    weight: Any = 1.0

    _numbers = ("weight",)
    _axes = 2

    def value(self, x: Array) -> Array:
        """weight times the sum of the singular values."""
        x = inexact(x)
        return self._read("weight", x) * spectral.shrink(x, jnp.zeros((), x.dtype))[1]

    def _proximal(self, z: Array, steps: Array, box: Box) -> tuple[Array, Array]:
        weight = self._read("weight", z)
        point, total = spectral.shrink(z, steps[0, 0] * weight)
        return point, weight * total


@dataclasses.dataclass(frozen=True)
class semidefinite(Projection):
    """The symmetric matrices with no negative eigenvalue.

    Examples:
        >>> print(nl.prox.semidefinite().project([[0.0, 2.0], [2.0, 0.0]]).round(6))
        [[1. 1.]
         [1. 1.]]
    """

    _axes = 2

    def _check(self, x: jax.ShapeDtypeStruct) -> None:
        super()._check(x)
        _require_square("semidefinite", x)

    def _project(self, z: Array, steps: Array, box: Box) -> Array:
        return spectral.positive_part(z)


@dataclasses.dataclass(frozen=True)
class orthogonal(Projection):
    """The matrices with orthonormal columns, or rows if they are wide. Zero projects onto I.

    Attributes:
        rotation: Whether the determinant must be one, so that no reflection is allowed.

    Examples:
        >>> print(nl.prox.orthogonal(rotation=True).project([[2.0, 0.0], [0.0, -1.0]]) + 0)
        [[1. 0.]
         [0. 1.]]
    """

    rotation: bool = False

    convex = False
    _axes = 2

    def _check(self, x: jax.ShapeDtypeStruct) -> None:
        super()._check(x)
        if self.rotation:
            _require_square("a rotation", x)

    def _project(self, z: Array, steps: Array, box: Box) -> Array:
        return spectral.polar(z, self.rotation)


def _require_square(name: str, x: jax.ShapeDtypeStruct) -> None:
    if x.shape[0] != x.shape[1]:
        raise ValueError(f"regularizer: {name} needs a square matrix, not shape {x.shape}.")
