"""`check_derivatives`: JAX's derivatives against the complex step and central differences."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_nl.api import checks
from jaxopt_nl.diagnostics.names import entry_name, require_concrete
from jaxopt_nl.diagnostics.numerical import Flattened
from jaxopt_nl.diagnostics.reference import Reference, central_differences
from jaxopt_nl.engine.layout import Layout

_Function = Callable[[Array], Array]
_MOST_ENTRIES = 2**20  # of a matrix of probing directions
_MIXTURES = 4  # random directions, which cover the entries that a sample leaves out
_REFUSALS = (TypeError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError)


class Comparison(NamedTuple):
    """One of JAX's derivatives against its reference, at the entry where they agree least."""

    ok: bool
    entry: str
    value: float
    reference: float
    error: float  # relative to the larger of the two


@dataclasses.dataclass(frozen=True, repr=False)
class DerivativeCheck:
    """What `check_derivatives` found. It is true if `ok`, and prints as a report.

    Attributes:
        ok: Whether at least one derivative could be checked, and none is wrong.
        analytic: Whether the complex step agreed with central differences, and so was used.
        comparisons: For "forward mode", "reverse mode" and "Hessian-vector product", where JAX
            offers them, the worst entry: `ok`, `entry`, `value`, `reference`, relative `error`.
        notes: Sentences on what could not be checked, and why.

    Examples:
        >>> check = nl.check_derivatives(jnp.abs, 2.0)
        >>> check.ok, check.analytic
        (True, False)
    """

    ok: bool
    analytic: bool
    comparisons: dict[str, Comparison]
    notes: tuple[str, ...]

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        source = "the complex step and " * self.analytic + "central differences"
        head = f"The derivatives {'agree' if self.ok else 'DO NOT agree'} with {source}."
        lines = [head if self.comparisons else "No derivative could be checked."]
        for name, c in self.comparisons.items():
            wrong = f"WRONG at {c.entry}: {c.value:.9g} should be {c.reference:.9g}"
            lines.append(f"{name}: {'right' if c.ok else wrong}")
        return "\n  ".join([*lines, *self.notes])


def check_derivatives(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    has_aux: bool = False,
    tol: float | None = None,
) -> DerivativeCheck:
    """Compare JAX's gradient or Jacobian, in both modes, and a Hessian-vector product with numbers.

    The references are Im F(x + it)/t and (F(x + t) - F(x - t))/2t, the latter over a range of t
    that gives each entry its own error bound. If the two differ, the function is not analytic and
    only differences are used. Beyond 1024 inputs or outputs, a sample of the entries is checked,
    and random mixtures of all of them. This runs on the host, so not under `jit` or `vmap`.

    Args:
        fun: Called as `fun(x, *args)`. It returns a scalar, an array or a pytree.
        x: The point, a pytree. Prefer one with no special structure: errors can vanish at zero.
        args: Further arguments, as in `minimize`.
        has_aux: Whether `fun` returns a pair (value, aux).
        tol: The relative error to allow in each entry, beyond that of the reference. The default
            is eps^0.4: 5e-7 in float64 and 2e-3 in float32.

    Examples:
        >>> square = jax.custom_jvp(lambda x: x**2)
        >>> _ = square.defjvps(lambda dx, _, x: x * dx)  # lacks a factor of 2
        >>> check = nl.check_derivatives(lambda x: square(x[0]) + x[1], jnp.array([3.0, 1.0]))
        >>> worst = check.comparisons["reverse mode"]
        >>> check.ok, worst.entry, worst.value, round(worst.reference, 6)
        (False, 'd fun / d x[0]', 3.0, 6.0)
    """
    checks.function("fun", fun, optional=False)
    checks.positive("tol", tol)
    args = args if type(args) is tuple else (args,)
    require_concrete("check_derivatives", x, args)
    flat = Flattened(lambda at: fun(at, *args)[0] if has_aux else fun(at, *args), x)
    value, at, notes = jax.jit(flat.real)(flat.x), flat.x, []
    if not np.isfinite(value).all():
        return DerivativeCheck(False, False, {}, ("The function is not finite at x.",))
    tol = flat.eps**0.4 if tol is None else tol
    rng = np.random.default_rng(0)
    lengths = np.where(at == 0, 1, np.abs(at))
    right = _Probes.of("x", flat.inputs, lengths, value.size, rng)
    left = _Probes.of("fun", flat.outputs, np.ones_like(value), at.size, rng)
    weights = jnp.asarray(rng.uniform(0.5, 1.5, value.size) if value.size > 1 else [1], at.dtype)
    mixed = _Probes(rng.uniform(0.5, 1.0, (1, at.size)).astype(at.dtype) * lengths, ["v"])

    def reference(real: _Function, imaginary: _Function, probes: _Probes) -> Reference:
        found = central_differences(real, at, probes.rows, flat.eps)
        exact = _attempt(_complex_steps, imaginary, at, probes.rows, flat.eps)
        return found.confirmed_by(exact, tol)

    first, comparisons = reference(flat.real, flat.complex, right), {}
    forward = _attempt(_each, lambda v: jax.jvp(flat.real, (at,), (v,))[1], right.rows)
    reverse = _attempt(_each, lambda w: jax.vjp(flat.real, at)[1](w)[0], left.rows)
    for name, found in (("forward mode", forward), ("reverse mode", reverse)):
        if found is None:
            notes.append(f"JAX cannot differentiate this function in {name}.")
            continue
        seen = left.apply(found) if found is forward else right.apply(found).T
        comparisons[name] = _compare(
            seen,
            first.combined(left.apply, left.apply_abs),
            tol,
            lambda j, i: f"d {left.names[i]} / d {right.names[j]}",
        )

    def gradient(function: _Function) -> _Function:
        if reverse is None:
            return lambda z: weights.astype(z.dtype) @ jax.jacfwd(function)(z)
        return lambda z: jax.vjp(function, z)[1](weights.astype(z.dtype))[0]

    product = _hessian_product(gradient(flat.real), at, mixed.rows) if comparisons else None
    if product is None:
        notes.append("JAX cannot take second derivatives of this function.")
    elif not first.kinked.any():
        second = reference(gradient(flat.real), gradient(flat.complex), mixed)
        comparisons["Hessian-vector product"] = _compare(
            product, second, tol, lambda _, i: f"the row of {entry_name('x', flat.inputs, i)}"
        )

    notes += first.remarks(right.names)
    checked = bool(comparisons) and bool(np.isfinite(first.error).any())
    ok = checked and all(comparison.ok for comparison in comparisons.values())
    return DerivativeCheck(ok, first.analytic, comparisons if checked else {}, tuple(notes))


class _Probes(NamedTuple):
    """Directions in the inputs or weights on the outputs, one a row, with their names."""

    rows: np.ndarray
    names: list[str]

    @staticmethod
    def of(name: str, layout: Layout, lengths: np.ndarray, others: int, rng: Any) -> "_Probes":
        size = lengths.size
        count = min(size, max(8, _MOST_ENTRIES // max(size, min(others, 1024))))
        chosen = np.sort(rng.choice(size, count, replace=False))
        rows = (chosen[:, None] == np.arange(size)).astype(lengths.dtype)
        names = [entry_name(name, layout, index) for index in chosen]
        if count < size:
            mixtures = rng.uniform(-1, 1, (_MIXTURES, size)) * lengths
            rows = np.vstack([rows, mixtures.astype(rows.dtype)])
            names += [f"(a random mixture of {name})"] * _MIXTURES
        return _Probes(rows, names)

    def apply(self, matrix: np.ndarray) -> np.ndarray:
        """matrix·rows', in which a NaN spoils only the probes that touch it."""
        bad = ~np.isfinite(matrix)
        spoilt = bad.astype(float) @ (self.rows != 0).T > 0
        return np.where(spoilt, np.nan, np.where(bad, 0.0, matrix) @ self.rows.T)

    def apply_abs(self, errors: np.ndarray) -> np.ndarray:
        """The error of `apply`, for independent errors in the entries."""
        return np.sqrt(self._replace(rows=self.rows**2).apply(errors**2))


def _compare(
    found: np.ndarray, reference: Reference, tol: float, name: Callable[[int, int], str]
) -> Comparison:
    badness = reference.excess(found, tol)
    index = np.unravel_index(np.argmax(badness), badness.shape)
    value, expected = float(found[index]), float(reference.value[index])
    error = abs(value - expected) / (max(abs(value), abs(expected)) or 1.0)
    return Comparison(bool(badness[index] <= 1), name(*map(int, index)), value, expected, error)


def _hessian_product(gradient: _Function, x: Array, rows: np.ndarray) -> np.ndarray | None:
    forward = _attempt(_each, lambda v: jax.jvp(gradient, (x,), (v,))[1], rows)
    if forward is not None:
        return forward
    return _attempt(_each, lambda v: jax.vjp(gradient, x)[1](v)[0], rows)


def _complex_steps(function: _Function, x: Array, rows: np.ndarray, eps: float) -> np.ndarray:
    t = eps**1.25
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A cast to real warns; the comparison will expose it.
        return _each(lambda v: function(lax.complex(x, t * v)).imag / t, rows)


def _each(function: _Function, rows: np.ndarray) -> np.ndarray:
    compiled = jax.jit(function)
    return np.array([np.asarray(compiled(row)) for row in rows], float)


def _attempt(function: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray | None:
    try:
        return function(*arguments)
    except _REFUSALS:
        return None
