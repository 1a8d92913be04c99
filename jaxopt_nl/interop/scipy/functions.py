"""Functions in SciPy's conventions, as pytrees, so that equal calls share a compiled program."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxopt_nl.api import checks
from jaxopt_nl.api.columns import as_numbers, unmasked
from jaxopt_nl.api.replay import Compound
from jaxopt_nl.engine.layout import is_numeric
from jaxopt_nl.tracing.modes import moving_indices, replaced
from jaxopt_nl.tracing.programs import trace

_SCHEMES = ("2-point", "3-point", "cs")
_Map = Callable[[Array], Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function(Compound):
    """x -> fun(x, *args, **kwargs) as a vector, with the derivatives that the user gave.

    Attributes:
        jac: The Jacobian; True if `fun` returns it beside its value; None for autodiff.
        hess: The Hessian of a scalar function, or None.
        hessp: Its product with a vector, or None.
        row_hess: (x, v) -> the Hessian of v·fun, or None.
        transposed: Whether `jac` has a row for each unknown.
    """

    fun: Any
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = dataclasses.field(default_factory=dict)
    jac: Any = None
    hess: Any = None
    hessp: Any = None
    row_hess: Any = None
    transposed: bool = dataclasses.field(default=False, metadata={"static": True})

    def __call__(self, x: Array) -> Any:
        value, jacobian, hessian = self._parts()
        return _combine(value, jacobian, hessian, x)

    def recorded(self, record: Callable[[str, Any], Any]) -> Any:
        named = zip(("fun", "jac", "hess"), self._parts(), strict=True)
        return Partial(_combine, *(f and record(name, f) for name, f in named))

    def _parts(self) -> list[Any]:
        """The value, the Jacobian and the Hessian as functions of x; None for one not given."""
        curved = any(given is not None for given in (self.hess, self.hessp, self.row_hess))
        wanted = {
            Function._value: True,
            Function._jacobian: self.jac,
            Function._second: curved or None,
        }
        return [None if given is None else Partial(part, self) for part, given in wanted.items()]

    def _call(self, function: Callable[..., Any], *arguments: Array) -> Any:
        return function(*arguments, *self.args, **self.kwargs)

    def _pair(self, x: Array) -> Sequence[Any]:
        result = self._call(self.fun, x)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError("jac=True needs fun to return the pair (value, derivative).")
        return result

    def _value(self, x: Array) -> Any:
        result = self._pair(x)[0] if self.jac is True else self._call(self.fun, x)
        leaves = jax.tree.leaves(result)
        return ravel_pytree(result)[0] if leaves and all(map(is_numeric, leaves)) else result

    def _jacobian(self, x: Array) -> Array:
        matrix = dense(self._pair(x)[1] if self.jac is True else self._call(self.jac, x), x.dtype)
        return matrix.T if self.transposed else matrix

    def _second(self, x: Array) -> Array:
        if self.hess is not None:
            return dense(self._call(self.hess, x), x.dtype)
        given = self.row_hess if self.hessp is None else self.hessp
        size = jax.eval_shape(self._value, x).size if self.hessp is None else x.size
        basis = jnp.eye(size, dtype=x.dtype)
        return jax.lax.map(lambda v: dense(self._call(given, x, v), x.dtype), basis)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model(Compound):
    """(x, params) -> f(x, *params), with the Jacobian that the user gave, if any."""

    f: Any
    jac: Any = None
    transposed: bool = dataclasses.field(default=False, metadata={"static": True})

    def __call__(self, x: Any, params: Array) -> Array:
        values, slopes = self._parts()
        return _predict(values, slopes, x, params)

    def recorded(self, record: Callable[[str, Any], Any]) -> Any:
        named = zip(("f", "jac"), self._parts(), strict=True)
        return Partial(_predict, *(f and record(name, f) for name, f in named))

    def _parts(self) -> list[Any]:
        slopes = None if self.jac is None else Partial(Model._slopes, self)
        return [Partial(Model._values, self), slopes]

    def _values(self, x: Any, params: Array) -> Array:
        return dense(self.f(x, *params))

    def _slopes(self, x: Any, params: Array) -> Array:
        matrix = dense(self.jac(x, *params), params.dtype)
        return matrix.T if self.transposed else matrix


def _combine(value: _Map, jacobian: _Map | None, hessian: _Map | None, x: Array) -> Any:
    if hessian is not None:
        jacobian = differentiated(jacobian or jax.jacrev(value), hessian, "hess")
    return (value if jacobian is None else differentiated(value, jacobian, "jac"))(x)


def _predict(values: Any, slopes: Any, x: Any, params: Array) -> Array:
    return _combine(Partial(values, x), slopes and Partial(slopes, x), None, params)


def differentiated(function: _Map, jacobian: _Map, name: str) -> _Map:
    """`function`, whose derivative in x is `jacobian`. That in all it captures is autodiff's."""

    def pure(program: Any, x: Array, *captured: Array) -> Array:
        return jax.core.eval_jaxpr(program, captured, x)[0]

    def call(x: Array) -> Array:
        value, slopes = trace(function, x), trace(jacobian, x)
        count = 1 + len(value.captured)
        shape, found = (tuple(t.program.outvars[0].aval.shape) for t in (value, slopes))
        size = int(np.prod(shape))
        if np.prod(found) != size * x.size or (len(found) > 1 and found[-1] != x.size):
            wanted = tuple(k for k in shape if k != 1) + (x.size,)
            raise ValueError(f"{name} returned shape {found}, but must return {wanted}.")

        @jax.custom_jvp
        def wrapped(*arrays: Array) -> Array:
            return pure(value.program, *arrays[:count])

        def rule(arrays: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
            result, moving = wrapped(*arrays), moving_indices(tangents[:count])
            change, others = jnp.zeros_like(result), [i for i in moving if i]
            if 0 in moving:
                matrix = pure(slopes.program, arrays[0], *arrays[count:]).reshape(size, x.size)
                product = jnp.dot(matrix, tangents[0].ravel(), precision="highest")
                change += product.reshape(shape).astype(result.dtype)
            if others:
                change += jax.jvp(
                    lambda *at: pure(value.program, *replaced(arrays[:count], others, at)),
                    [arrays[i] for i in others],
                    [tangents[i] for i in others],
                )[1]
            return result, change

        wrapped.defjvp(rule, symbolic_zeros=True)
        return wrapped(x, *value.captured, *slopes.captured)

    return call


def dense(value: Any, dtype: Any = None) -> Array:
    """An array from nested lists, or from a sparse matrix of SciPy or JAX."""
    value = value.todense() if hasattr(value, "todense") else value
    with jax.numpy_dtype_promotion("standard"):
        return jnp.asarray(unmasked("An array", value), dtype)


def read_start(name: str, x0: Any, flat: bool = True) -> Any:
    """The start as an array, which has one axis if `flat`."""
    x0 = unmasked(name, x0)
    x0 = as_numbers(x0) if all(map(checks.is_concrete, jax.tree.leaves(x0))) else dense(x0)
    if not is_numeric(x0):
        raise TypeError(f"{name} must be an array of numbers: for pytrees use jaxopt_nl itself.")
    if flat and x0.ndim > 1:
        raise ValueError(f"{name} must have one dimension, not shape {x0.shape}.")
    return x0 if x0.ndim else x0.reshape(1)


def read_points(name: str, points: Any, *counts: int, finite: bool = True) -> Any:
    """A few numbers as a vector of floats."""
    points = unmasked(name, points)
    points = list(points) if np.iterable(points) else [points]
    if len(points) not in counts or any(np.size(p) != 1 for p in points):
        raise ValueError(f"{name} must be {' or '.join(map(str, counts))} numbers, not {points!r}.")
    if not all(map(checks.is_concrete, jax.tree.leaves(points))):
        return jnp.concatenate([dense(point).ravel() * 1.0 for point in points])
    vector = np.concatenate([np.ravel(point) * 1.0 for point in points])
    if finite and not np.isfinite(vector).all():
        raise ValueError(f"{name} must be finite, not {points!r}.")
    return vector


def read_args(args: Any, lists: bool = False) -> tuple[Any, ...]:
    """Anything but a tuple is one argument, unless it is a list and SciPy unpacks `lists` too."""
    return tuple(args) if isinstance(args, tuple) or (lists and isinstance(args, list)) else (args,)


def read_derivative(name: str, given: Any, joint: bool = False) -> Any:
    """A callable, True if `joint` allows it, or None where autodiff is to supply the derivative."""
    if given is None or given is False or (isinstance(given, str) and given in _SCHEMES):
        return None
    if callable(given) or (joint and given is True):
        return given
    raise ValueError(f"{name} must be a callable, None or one of {_SCHEMES}, not {given!r}.")
