"""Derivatives by finite differences or the complex step, in a form that JAX's transforms accept."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxopt_nl.api import checks
from jaxopt_nl.engine.layout import Layout, is_numeric
from jaxopt_nl.tracing.modes import moving_indices, replaced
from jaxopt_nl.tracing.programs import Traced, equations, trace

Method = Literal["central", "forward", "backward"]
_Flat = Callable[..., Array]  # from arrays to one array
_COLUMNS_AT_ONCE = 32


def finite_difference(
    fun: Callable[..., Any], *, method: Method = "central", step: float | None = None
) -> Callable[..., Any]:
    """`fun`, with every derivative taken from differences of its values.

    The result works in `jax.grad`, `jax.hessian` and any solver, even if JAX cannot differentiate
    `fun`, say because it is a `jax.pure_callback`. A Jacobian costs one or two evaluations for
    each entry of x. Those points may lie a step outside any bounds; where `fun` is not finite on
    one side, the central rule uses the other.

    Args:
        fun: Called as `fun(x, *args)`. It takes and returns pytrees of numbers.
        method: "central" is (F(x + t) - F(x - t))/2t, with an error near eps^⅔. "forward" and
            "backward" are (F(x + t) - F(x))/t for t > 0 and t < 0, with an error near √eps.
        step: |t|/max(1, |xⱼ|). The default is eps^⅓ for "central" and √eps otherwise.

    Examples:
        >>> def black_box(x):
        ...     return jax.pure_callback(lambda v: np.cosh(np.asarray(v) - 3), jax.typeof(x), x)
        >>> print(nl.minimize(nl.finite_difference(black_box), 0.0).x.round(6))
        3.0
    """
    if method not in get_args(Method):
        raise ValueError(f"method must be one of {get_args(Method)}, not {method!r}.")
    _check(fun, step)

    @functools.wraps(fun)
    def differenced(x: Any, *args: Any, **keywords: Any) -> Any:
        flat = Flattened(lambda at: fun(at, *args, **keywords), x)
        traced = trace(flat.real, flat.x)
        value = _with_rule(_explicit(traced), flat.eps, method, step)(flat.x, *traced.captured)
        return flat.outputs.unflatten(value)

    return differenced


def complex_step(fun: Callable[..., Any], *, step: float | None = None) -> Callable[..., Any]:
    """`fun`, with its derivative in x taken as Im F(x + it)/t, which is exact to rounding.

    `fun` must accept a complex x and be analytic in it: no abs, max, conjugate or cast to real.
    `check_derivatives` tells whether it is. Second derivatives, and those in `args`, are central
    differences. The result works in `jax.grad` and any solver.

    Args:
        fun: Called as `fun(x, *args)`. For a real x it returns a pytree of real numbers.
        step: t/max(1, |xⱼ|). The default is eps^1.25, about 1e-20 in float64.

    Examples:
        >>> f = lambda x: jnp.exp(x) / (jnp.cos(x) ** 3 + jnp.sin(x) ** 3)
        >>> print(jax.grad(nl.complex_step(f))(jnp.pi / 4).round(12))
        3.101766393836
    """
    _check(fun, step)

    @functools.wraps(fun)
    def stepped(x: Any, *args: Any, **keywords: Any) -> Any:
        flat = Flattened(lambda at: fun(at, *args, **keywords), x)
        # One trace for both, so that they share whatever they capture.
        both = trace(lambda at, v: (flat.real(at), flat.imaginary(at, v)), flat.x, flat.x)
        value, imaginary = _explicit(both, 0), _explicit(both, 1)

        def jacobian(at: Array, *captured: Array) -> Array:
            t = (flat.eps**1.25 if step is None else step) * jnp.maximum(1.0, jnp.abs(at))
            return _columns(lambda j: imaginary(at, _unit(t, j), *captured) / t[j], at)

        rule = _with_rule(lambda at, *rest: value(at, at, *rest), flat.eps, in_x=jacobian)
        return flat.outputs.unflatten(rule(flat.x, *both.captured))

    return stepped


class Flattened:
    """A function of a pytree, as one from a flat vector, real or complex, to another."""

    outputs: Layout  # known once `real` has been traced

    def __init__(self, function: Callable[[Any], Any], x: Any) -> None:
        self.function, self.inputs = function, Layout.of(x)
        if self.inputs.size == 0:
            raise ValueError(f"x holds no numbers to differentiate in: {x!r}.")
        self.x = self.inputs.flatten(x, self.inputs.dtype)

    @property
    def eps(self) -> float:
        """The rounding unit of the coarsest input or output."""
        return max(self.inputs.eps, self.outputs.eps)

    def real(self, x: Array) -> Array:
        """F(x)."""
        result = self.function(self.inputs.unflatten(x))
        self.outputs = Layout.of(result)
        if self.outputs.size == 0:
            raise TypeError(f"fun must return numbers, not {result!r}.")
        return self.outputs.flatten(result, x.dtype)

    def complex(self, z: Array) -> Array:
        """F(z), by running the same code on complex numbers."""
        slots = self.inputs.numeric + self.outputs.numeric
        if any(jnp.issubdtype(slot.dtype, jnp.complexfloating) for slot in slots):
            raise TypeError("The complex step needs a real function of a real x.")
        parts = (self.inputs.unflatten(part) for part in (z.real, z.imag))
        point = jax.tree.map(lambda a, b: lax.complex(a, b) if is_numeric(a) else a, *parts)
        with jax.numpy_dtype_promotion("standard"):
            leaves = filter(is_numeric, jax.tree.leaves(self.function(point)))
            return jnp.concatenate([jnp.asarray(leaf, z.dtype).ravel() for leaf in leaves])

    def imaginary(self, x: Array, v: Array) -> Array:
        """Im F(x + iv)."""
        return self.complex(lax.complex(x, v)).imag


def calls_host(traced: Traced) -> bool:
    """Whether a program holds a callback, which may not know how to be batched."""
    return any("callback" in equation.primitive.name for equation in equations(traced.program))


def _check(fun: Any, step: float | None) -> None:
    checks.function("fun", fun, optional=False)
    checks.positive("step", step)


def _explicit(traced: Traced, result: int = 0) -> _Flat:
    """One result of a traced function, from its arguments followed by what it captured."""

    def function(*arrays: Array) -> Array:
        count = len(arrays) - len(traced.captured)
        return jax.core.eval_jaxpr(traced.program, arrays[count:], *arrays[:count])[result]

    return sequential_vmap(function) if calls_host(traced) else function


def _with_rule(
    function: _Flat,
    eps: float,
    method: Method = "central",
    step: float | None = None,
    in_x: _Flat | None = None,
) -> _Flat:
    """`function`, differentiated by `method`, or by the Jacobian `in_x` in its first argument.

    Each Jacobian is in turn differentiated centrally, with a longer step to match its noise.
    """
    step = step or eps ** (1 / 3 if method == "central" else 1 / 2)

    @jax.custom_jvp
    def wrapped(*arrays: Array) -> Array:
        return function(*arrays)

    def rule(arrays: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        value = wrapped(*arrays)
        change = jnp.zeros_like(value)
        for i in moving_indices(tangents):
            jacobian, noise = functools.partial(_differences, function, i, method, step), eps / step
            if i == 0 and in_x is not None:
                jacobian, noise = in_x, eps  # type: ignore[assignment]
            matrix = _with_rule(jacobian, min(noise, 1e-3))(*arrays)
            direction = tangents[i].ravel().astype(value.dtype)
            change += jnp.tensordot(direction, matrix, 1, precision="highest")
        return value, change

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _differences(function: _Flat, i: int, method: Method, step: float, *arrays: Array) -> Array:
    """The derivative in each entry of argument i, stacked along the first axis."""
    x, value = jnp.ravel(arrays[i]), function(*arrays)
    t = step * jnp.maximum(1.0, jnp.abs(x))

    def quotient(j: Array, sign: int) -> Array:
        moved = x + sign * _unit(t, j)
        there = function(*replaced(arrays, [i], [moved.reshape(jnp.shape(arrays[i]))]))
        return (there - value) / (moved[j] - x[j]).astype(value.dtype)

    def column(j: Array) -> Array:
        if method != "central":
            return quotient(j, 1 if method == "forward" else -1)
        ahead, behind = quotient(j, 1), quotient(j, -1)
        central = jnp.where(jnp.isfinite(behind), 0.5 * (ahead + behind), ahead)
        return jnp.where(jnp.isfinite(ahead), central, behind)

    return _columns(column, x)


def _unit(t: Array, j: Array) -> Array:
    return jnp.where(jnp.arange(t.size) == j, t, 0.0)


def _columns(column: Callable[[Array], Array], x: Array) -> Array:
    return lax.map(column, jnp.arange(x.size), batch_size=_COLUMNS_AT_ONCE)
