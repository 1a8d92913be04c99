"""What the models share: names, sums, and the way from data to a guess."""

import abc
import collections
import dataclasses
import functools
import operator
import re
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.api import observations
from jaxopt_nl.api.guessing import Guessing
from jaxopt_nl.models import search
from jaxopt_nl.models.search import Axis

Params = Mapping[str, Any]

_LEAST_MEAN = 0.05  # The share of the mean count below which a guess for counts does not fall.


class Model(Guessing):
    """A shape or a sum of shapes, called as `model(x, params)`.

    The parameters of a shape are a dictionary. Those of a sum, or of a shape that was given a
    `name`, are a dictionary of those by name: by default "gaussian", or for several "gaussian1",
    "gaussian2". `curve_fit` applies the model's `bounds` and `fixed`, and without `p0` its `guess`.

    Examples:
        >>> model = nl.models.Gaussian() + nl.models.Constant()
        >>> x = jnp.linspace(400, 700, 61)
        >>> fit = nl.curve_fit(model, x, 5 + 2 * jnp.exp(-(((x - 630) / 9) ** 2) / 2))
        >>> print(jax.tree.map(lambda value: round(float(value), 6), fit.x["gaussian"]))
        {'centre': 630.0, 'height': 2.0, 'width': 9.0}
    """

    @property
    @abc.abstractmethod
    def _shapes(self) -> tuple["Shape", ...]: ...

    def __add__(self, other: "Model") -> "Model":
        return Sum(self._shapes + other._shapes) if isinstance(other, Model) else NotImplemented

    def __call__(self, x: Any, params: Params) -> Array:
        """The value at x."""
        return functools.reduce(operator.add, self.parts(x, params).values())

    def parts(self, x: Any, params: Params) -> dict[str, Array]:
        """The value of each shape of the sum, by its name."""
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return {
                name: shape.value(jnp.asarray(x), params[name] if self._is_nested else params)
                for name, shape in self._named.items()
            }

    def guess(self, x: Any, y: Any, *, counts: bool = False) -> dict[str, Any]:
        """Parameters with which the model roughly follows y. It works under `jit` and `vmap`.

        The samples may come in any order and spacing, and those with NaN are left out. Shapes of
        one kind come in the order of their centres, rates or frequencies.

        Args:
            x: The inputs.
            y: The measurements.
            counts: Whether to raise the baseline until the model is positive.
        """
        x, y, _ = observations.check(x, y, None, "omit", lambda _: None)
        return _guess(self, counts, x, y)

    def bounds(self, *, counts: bool = False) -> dict[str, Any]:
        """The bounds by name. For `counts`, a `Constant` is not negative."""
        return {
            self._path(name, key): pair
            for name, shape in self._named.items()
            for key, pair in shape.limits(counts).items()
        }

    @property
    def fixed(self) -> list[str]:
        """The names of the origins, which `guess` sets and a fit leaves alone."""
        return [self._path(name, key) for name, shape in self._named.items() for key in shape.held]

    @property
    def _is_nested(self) -> bool:
        return len(self._shapes) > 1 or self._shapes[0].name is not None

    @property
    def _named(self) -> dict[str, "Shape"]:
        kinds = [shape.name or shape.kind for shape in self._shapes]
        seen, named = collections.Counter[str](), {}
        for kind, shape in zip(kinds, self._shapes, strict=True):
            seen[kind] += 1
            named[kind if shape.name or kinds.count(kind) == 1 else f"{kind}{seen[kind]}"] = shape
        return named

    def _path(self, name: str, key: str) -> str:
        return f"{name}.{key}" if self._is_nested else key


@dataclasses.dataclass(frozen=True, repr=False)
class Sum(Model):
    """Several shapes."""

    terms: tuple["Shape", ...]

    def __post_init__(self) -> None:
        if len(self._named) < len(self.terms):
            raise ValueError(f"Two shapes of {self!r} have the same name: give each its own.")

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    @property
    def _shapes(self) -> tuple["Shape", ...]:
        return self.terms


@dataclasses.dataclass(frozen=True, kw_only=True)
class Shape(Model):
    """One term of a model. Beside these methods, it has those of `search.Searchable`."""

    name: str | None = None
    coordinates: ClassVar[int | None] = 1
    """How many inputs a sample has; None for any number."""

    def __post_init__(self) -> None:
        if self.name is not None and not (isinstance(self.name, str) and self.name.isidentifier()):
            raise ValueError(f"name must be one word, such as 'peak', not {self.name!r}.")

    @property
    def _shapes(self) -> tuple["Shape", ...]:
        return (self,)

    @property
    def kind(self) -> str:
        """Its name in a sum, unless it was given one."""
        return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower()

    @property
    def held(self) -> tuple[str, ...]:
        """The parameters that are not fitted."""
        return ()

    def limits(self, counts: bool) -> dict[str, Any]:
        """The bounds of its parameters."""
        return {}

    def axis(self, x: Array, used: Array) -> Axis:
        """The inputs in the units of the search."""
        return Axis.of(x, used)

    def lifted(self, params: Params, by: Array) -> Params | None:
        """The parameters of this shape plus a constant, if it has such."""
        return None

    @abc.abstractmethod
    def value(self, x: Array, params: Params) -> Array:
        """The shape at x."""

    @abc.abstractmethod
    def parameters(self, axis: Axis, theta: Array, amplitudes: Array) -> Params:
        """What the search has found, in the user's units."""


@functools.partial(jax.jit, static_argnums=(0, 1))
def _guess(model: Model, counts: bool, x: Any, y: Array) -> dict[str, Any]:
    shapes: Any = model._shapes
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        x, y = lax.stop_gradient(_samples(shapes, jnp.asarray(x), y))
        used = jnp.isfinite(y) & jnp.all(jnp.isfinite(x).reshape(-1, y.size), axis=0)
        axes = [shape.axis(x, used) for shape in shapes]
        found = zip(shapes, axes, search.best_fit(shapes, axes, y), strict=True)
        params = [shape.parameters(axis, *best) for shape, axis, best in found]
        if counts:
            mean = sum(shape.value(x, own) for shape, own in zip(shapes, params, strict=True))
            lack = _LEAST_MEAN * jnp.mean(y, where=used) - mean + jnp.zeros_like(y)
            lack = jnp.max(lack, where=used, initial=0.0)
            for k, shape in enumerate(shapes):
                if (lifted := shape.lifted(params[k], lack)) is not None:
                    params[k] = lifted
                    break
    params = jax.tree.map(lambda value: jnp.asarray(value, y.dtype), params)
    return dict(zip(model._named, params, strict=True)) if model._is_nested else params[0]


def _samples(shapes: tuple[Shape, ...], x: Array, y: Array) -> tuple[Array, Array]:
    """Floats, with the samples on one last axis."""
    if jnp.iscomplexobj(x) or jnp.iscomplexobj(y):
        raise TypeError("The shapes of nl.models are real: fit one part of complex data.")
    for shape in shapes:
        wanted = (*[shape.coordinates] * (shape.coordinates != 1), *y.shape)
        if shape.coordinates is not None and x.shape != wanted:
            raise ValueError(
                f"For y of shape {y.shape}, {type(shape).__name__} needs x of shape {wanted}, not "
                f"{x.shape}; for a batch of curves, use jax.vmap."
            )
    dtype = jnp.result_type(x, y, float)
    x = x if any(shape.coordinates for shape in shapes) else jnp.zeros_like(y)
    return x.astype(dtype).reshape(*x.shape[: x.ndim - y.ndim], -1), y.astype(dtype).ravel()
