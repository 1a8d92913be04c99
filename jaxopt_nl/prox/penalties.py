"""Penalties that make entries, or groups of them, exactly zero."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.engine.regularizer import Box, clip
from jaxopt_nl.linalg.dense import divide
from jaxopt_nl.prox.base import Penalty, inexact, length, modulus, times
from jaxopt_nl.prox.multiplier import multiplier


@dataclasses.dataclass(frozen=True)
class l1(Penalty):
    """The lasso's penalty, Σ weight·|x|. For complex entries, |x| is the modulus.

    Attributes:
        weight: One number, or an array that broadcasts to x. A zero leaves its entry free.

    Examples:
        >>> print(nl.prox.l1(1.0).prox([3.0, -0.5, -2.0]))
        [ 2.  0. -1.]
    """

    weight: Any = 1.0

    separable = _is_polyhedral = _takes_complex = True
    _numbers = ("weight",)

    def value(self, x: Array) -> Array:
        """Σ weight·|x|."""
        return jnp.sum(self._read("weight", x := inexact(x)) * modulus(x))

    def _number_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def _proximal(self, z: Array, steps: Array, box: Box) -> tuple[Array, Array]:
        weight = self._read("weight", z)
        point = clip(soft_threshold(z, steps * weight), box)
        return point, jnp.sum(weight * _size(point, z))


@dataclasses.dataclass(frozen=True)
class elastic_net(Penalty):
    """The elastic net, Σ l1·|x| + ½ l2·|x|². With `l1=0` it is the ridge penalty.

    Attributes:
        l1: One number, or an array that broadcasts to x.
        l2: Likewise.

    Examples:
        >>> print(nl.prox.elastic_net(1.0, 3.0).prox([3.0, -0.5]))
        [0.5 0. ]
    """

    l1: Any
    l2: Any

    separable = _takes_complex = True
    _numbers = ("l1", "l2")

    def value(self, x: Array) -> Array:
        """Σ l1·|x| + ½ l2·|x|²."""
        return self._sum(x := inexact(x), modulus(x))

    def _number_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def _proximal(self, z: Array, steps: Array, box: Box) -> tuple[Array, Array]:
        point = soft_threshold(z, steps * self._read("l1", z))
        point = clip(times(point, 1 / (1 + steps * self._read("l2", z))), box)
        return point, self._sum(point, _size(point, z))

    def _sum(self, x: Array, sizes: Array) -> Array:
        ridge = jnp.real(times(x, self._read("l2", x)) * jnp.conj(x)) / 2
        return jnp.sum(self._read("l1", x) * sizes + ridge)


@dataclasses.dataclass(frozen=True)
class group_l1(Penalty):
    """The group lasso's penalty, Σ weight·|x_g|₂ over disjoint groups g.

    Attributes:
        weight: One number, or one for each group, in the order of the sorted labels.
        groups: A label for each entry of x, known before tracing: integers or strings. Without
            labels a vector is one group, and an array has one along its last axis for each row.

    Examples:
        >>> print(nl.prox.group_l1(2.5, groups=[0, 0, 1]).prox([3.0, 4.0, 2.0]))
        [1.5 2.  0. ]
    """

    weight: Any = 1.0
    groups: Any = None

    _weighted = _takes_complex = True
    _numbers = ("weight",)

    def validate(self) -> None:
        super().validate()
        if self.groups is not None:
            known = not any(isinstance(v, jax.core.Tracer) for v in jax.tree.leaves(self.groups))
            self.require(known, "groups", "known before tracing, such as a list or a NumPy array")
            numbers = np.unique(np.asarray(self.groups), return_inverse=True)[1]
            object.__setattr__(self, "groups", tuple(numbers.ravel().tolist()))

    def value(self, x: Array) -> Array:
        """Σ weight·|x_g|₂."""
        return self._read("weight", x := inexact(x)).ravel() @ jax.vmap(length)(self._table(x, 0))

    def _check(self, x: jax.ShapeDtypeStruct) -> None:
        if self.groups is not None and len(self.groups) != x.size:
            raise ValueError(
                f"regularizer: group_l1 has {len(self.groups)} labels for {x.size} unknowns: give "
                "each entry the label of its group."
            )
        super()._check(x)

    def _number_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[:-1] if self.groups is None else (max(self.groups) + 1,)

    def _proximal(self, z: Array, steps: Array, box: Box) -> tuple[Array, Array]:
        weights = self._read("weight", z).ravel()
        bounds = box and (self._table(box[0], 0), self._table(box[1], 0))
        table = jax.vmap(_shrink)(self._table(z, 0), self._table(steps, 1), weights, bounds)
        point = table if self.groups is None else table.ravel()[self._places()[1]]
        return point.reshape(z.shape), weights @ jax.vmap(length)(table)

    def _table(self, x: Array, padding: int) -> Array:
        """A row for each group."""
        if self.groups is None:
            return x.reshape(-1, x.shape[-1] if x.ndim else 1)
        return jnp.append(x.ravel(), jnp.asarray(padding, x.dtype))[self._places()[0]]

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """The entry of x at each place of the table, and the place of each entry."""
        labels = np.asarray(self.groups)
        counts, order = np.bincount(labels), np.argsort(labels, kind="stable")
        places = np.empty(labels.size, np.int32)
        within = np.arange(labels.size) - np.repeat(np.cumsum(counts) - counts, counts)
        places[order] = labels[order] * counts.max() + within
        entries = np.full(counts.size * counts.max(), labels.size, np.int32)
        entries[places] = np.arange(labels.size)
        return entries.reshape(counts.size, -1), places


def soft_threshold(z: Array, amount: Array) -> Array:
    """z moved towards zero by `amount`, and no farther. At a tie it counts as free."""
    if jnp.iscomplexobj(z):
        size = modulus(z)
        return jnp.where(size < amount, 0, times(z, 1 - divide(amount, size)))
    return jnp.where(jnp.abs(z) < amount, 0.0, z - jnp.sign(z) * amount)


def _size(point: Array, z: Array) -> Array:
    """|point|. At zero it has the slope of the side that z is on, where the point would go."""
    return (
        modulus(point) if jnp.iscomplexobj(z) else point * jnp.sign(jnp.where(point == 0, z, point))
    )


def _shrink(z: Array, steps: Array, weight: Array, box: Box) -> Array:
    """One group. Its length s solves |z·s / (s + steps·weight)| = s, within the box."""
    amounts, eps = steps * weight, float(jnp.finfo(steps.dtype).eps)

    def point(s: Array) -> Array:
        return clip(times(z, s / (s + amounts)), box)

    def excess(s: Array) -> tuple[Array, Array]:
        # This form is linear if the steps are equal, and stays in range as s vanishes.
        share = times(z, 1 / (s + amounts))
        if box is not None:
            share = jnp.where(point(s) == z * (s / (s + amounts)), share, point(s) / s)
        return 1 - divide(1.0, length(share), 2.0), jnp.ones_like(s)

    high = length(jnp.maximum(modulus(z), modulus(clip(z, box))))
    high = jnp.where(high > 0, high, 1.0)
    low = jnp.maximum(jnp.max(modulus(clip(soft_threshold(z, amounts), box))), eps**2 * high)
    low = jax.lax.stop_gradient(low)
    vanishes = (excess(low)[0] < 0) & (low <= eps**2 * high) & (weight > 0)
    low = jnp.where(vanishes, high, low)  # Near zero the slopes would overflow.
    return jnp.where(vanishes, 0, point(multiplier(excess, low, high, low)))
