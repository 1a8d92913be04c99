"""Functions in SciPy's conventions, as pytrees, so that equal calls share a compiled program."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxopt_nl.api import checks
from jaxopt_nl.api.columns import as_numbers
from jaxopt_nl.diagnostics.table import print_iterate
from jaxopt_nl.engine.layout import is_numeric
from jaxopt_nl.engine.solution import Iterate
from jaxopt_nl.interop.scipy.result import OptimizeResult
from jaxopt_nl.tracing.modes import moving_indices, replaced
from jaxopt_nl.tracing.programs import trace

_SCHEMES = ("2-point", "3-point", "cs")
_Map = Callable[[Array], Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """x -> fun(x, *args, **kwargs) as a vector, with the derivatives that the user gave.

    Attributes:
        jac: The Jacobian; True if `fun` returns it beside its value; None for autodiff.
        hess: The Hessian of a scalar function, or None.
        hessp: Its product with a vector, or None.
        row_hess: (x, v) -> the Hessian of v·fun, or None.
    """

    fun: Any
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = dataclasses.field(default_factory=dict)
    jac: Any = None
    hess: Any = None
    hessp: Any = None
    row_hess: Any = None

    def __call__(self, x: Array) -> Any:
        curved = any(given is not None for given in (self.hess, self.hessp, self.row_hess))
        if self.jac is None and not curved:
            return self._value(x)
        first = differentiated(self._jacobian, self._second, "hess") if curved else self._jacobian
        return differentiated(self._value, first, "jac")(x)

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
        if self.jac is None:
            return jax.jacrev(self._value)(x)
        return dense(self._pair(x)[1] if self.jac is True else self._call(self.jac, x), x.dtype)

    def _second(self, x: Array) -> Array:
        if self.hess is not None:
            return dense(self._call(self.hess, x), x.dtype)
        given = self.row_hess if self.hessp is None else self.hessp
        size = jax.eval_shape(self._value, x).size if self.hessp is None else x.size
        basis = jnp.eye(size, dtype=x.dtype)
        return jax.lax.map(lambda v: dense(self._call(given, x, v), x.dtype), basis)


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
        return jnp.asarray(value, dtype)


def read_start(name: str, x0: Any, flat: bool = True) -> Any:
    """The start as an array, which has one axis if `flat`."""
    x0 = as_numbers(x0) if all(map(checks.is_concrete, jax.tree.leaves(x0))) else dense(x0)
    if not is_numeric(x0):
        raise TypeError(f"{name} must be an array of numbers: for pytrees use jaxopt_nl itself.")
    if flat and x0.ndim > 1:
        raise ValueError(f"{name} must have one dimension, not shape {x0.shape}.")
    return x0 if x0.ndim else x0.reshape(1)


def read_args(args: Any) -> tuple[Any, ...]:
    """Anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def read_derivative(name: str, given: Any, joint: bool = False) -> Any:
    """A callable, True if `joint` allows it, or None where autodiff is to supply the derivative."""
    if given is None or given is False or (isinstance(given, str) and given in _SCHEMES):
        return None
    if callable(given) or (joint and given is True):
        return given
    raise ValueError(f"{name} must be a callable, None or one of {_SCHEMES}, not {given!r}.")


def read_callback(callback: Any, value_name: str, table: bool, with_state: bool = False) -> Any:
    """A callback of the engine that calls SciPy's kind, and prints a table if asked to."""
    if checks.function("callback", callback) is None:
        return print_iterate if table else None
    try:
        names = list(inspect.signature(callback).parameters)
    except ValueError:  # Some built-in functions have no signature.
        names = []
    style = "result" if names == ["intermediate_result"] else "both" if with_state else "x"
    return jax.tree_util.Partial(_deliver, callback, style, value_name, table)


def _deliver(callback: Any, style: str, value_name: str, table: bool, iterate: Iterate) -> None:
    if table:
        print_iterate(iterate)
    if int(iterate.step) == 0:
        return
    x = np.array(iterate.x)
    state = OptimizeResult(x=x, nit=int(iterate.step), nfev=int(iterate.evals))
    state.update({value_name: float(iterate.fun), "optimality": float(iterate.optimality)})
    try:
        if style == "result":
            callback(intermediate_result=state)
        elif style == "x":
            callback(x)
        elif callback(x, state):
            raise StopIteration
    except StopIteration:
        raise NotImplementedError(
            "callback cannot stop a compiled solve: use maxiter or tol, or jaxopt_nl.stepwise."
        ) from None
