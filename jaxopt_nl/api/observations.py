"""The data of `curve_fit`: checked, with gaps closed, and turned into weighted residuals."""

import datetime
import decimal
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxopt_nl.api.checks import is_concrete
from jaxopt_nl.api.columns import as_numbers, as_table, column_names, is_column, refuse_dates
from jaxopt_nl.api.replay import arrays_of
from jaxopt_nl.engine.layout import is_numeric
from jaxopt_nl.tracing.lapack import call_guarded


class Observations(NamedTuple):
    """Data whose omitted samples have harmless values.

    Attributes:
        x: The inputs of the model.
        y: The measurements. All NaN if the data cannot be fitted.
        used: Which measurements count, or None if all do.
        weight: 1/σ, broadcastable to y, or None.
        factor: The Cholesky factor of the covariance matrix of y, or None.
    """

    x: Any
    y: Array
    used: Array | None
    weight: Array | None
    factor: Array | None


def check(
    x: Any, y: Any, sigma: Any, nan_policy: str, use: Callable[[Any], Any] | None = None
) -> tuple[Any, Any, Any]:
    """x, y and sigma with lists of numbers made arrays. Raises for faults that are known now.

    Of a data frame x, the columns that `use(x)` reads by name remain. Without `use` it is kept.
    """
    if nan_policy not in ("raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', not {nan_policy!r}.")
    x, y, sigma = _inputs(x, use), _as_array(y), None if sigma is None else _as_array(sigma)
    for name, value in (("x", x), ("y", y), ("sigma", sigma)):
        refuse_dates(name, value)
    for name, value in (("y", y), ("sigma", sigma)):
        if value is not None and not is_numeric(value):
            raise TypeError(f"{name} must be an array of numbers, not of {value.dtype}.")
    if y.size == 0:
        raise ValueError("y holds no measurements.")
    full = sigma is not None and _is_covariance(sigma, y)
    if sigma is not None and not full and not _broadcasts(sigma.shape, y.shape):
        raise ValueError(
            f"sigma has shape {sigma.shape}: give standard deviations that broadcast to y's "
            f"{y.shape}, or for a vector y its covariance matrix."
        )
    for name, tree in (("x", x), ("y", y), ("sigma", sigma)):
        for leaf in filter(is_concrete, filter(is_numeric, jax.tree.leaves(tree))):
            if nan_policy == "raise" and np.isnan(leaf).any():
                raise ValueError(
                    f"{name} holds NaN or masked entries: pass nan_policy='omit' to skip those."
                )
            if name != "x" and np.isinf(leaf).any():
                raise ValueError(f"{name} holds an infinite value: make it NaN and omit it.")
    known = sigma is not None and is_concrete(sigma)
    if known and (np.asarray(np.diagonal(sigma) if full else sigma) <= 0).any():
        raise ValueError("sigma must be positive.")
    if known and full:
        _check_covariance(np.asarray(sigma), y)
    return x, y, sigma


def check_counts(y: Any, sigma: Any) -> None:
    """Refuse data that are known not to be Poisson counts."""
    if sigma is not None:
        raise ValueError("loss='poisson' takes no sigma: the variance of a count is its mean.")
    if np.iscomplexobj(y) or (is_concrete(y) and (np.asarray(y) < 0).any()):
        raise ValueError(
            "loss='poisson' needs counts, but y has negative or complex values: put the background "
            "in the model instead of subtracting it."
        )


def gather(x: Any, y: Array, sigma: Array | None, nan_policy: str) -> Observations:
    """Close the gaps in checked data, or spoil the data if the policy allows none."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        y, sigma = y * 1.0, None if sigma is None else sigma * 1.0
        full = sigma is not None and _is_covariance(sigma, y)
        spread = jnp.ones(()) if sigma is None else jnp.diagonal(sigma) if full else sigma
        missing = jnp.isnan(y) | jnp.isnan(spread)
        spoilt, used = jnp.any(spread <= 0), None
        if nan_policy == "omit":
            for leaf in filter(_can_be_nan, jax.tree.leaves(x)):
                missing |= _missing_samples(leaf, y.shape)
            x = jax.tree.map(lambda leaf: _filled(leaf, y.shape) if _can_be_nan(leaf) else leaf, x)
            y, used = jnp.where(missing, 0, y), ~missing
            spread = jnp.where(jnp.isnan(spread), 1, spread)
            spoilt |= jnp.all(missing)
        else:
            for leaf in filter(_can_be_nan, jax.tree.leaves(x)):
                spoilt |= jnp.any(jnp.isnan(leaf))
        y = jnp.where(spoilt, jnp.nan, y)
        if sigma is None or not full:
            return Observations(x, y, used, None if sigma is None else 1 / spread, None)
        # The samples that remain have their own block of the covariance matrix.
        block = jnp.where(
            missing[:, None] | missing[None], jnp.eye(y.size, dtype=sigma.dtype), sigma
        )
        return Observations(x, y, used, None, call_guarded(jnp.linalg.cholesky, block))


def residual(params: Any, model: Callable[..., Any], data: Observations, *args: Any) -> Array:
    """(model(x, params) - y)/σ, which is zero at omitted samples."""
    predicted = _predicted(params, model, data, *args)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        r = predicted - data.y
        if data.factor is not None:
            return solve_triangular(data.factor.astype(r.dtype), r, lower=True)
        return r if data.weight is None else r * data.weight


def expected_counts(
    params: Any, model: Callable[..., Any], data: Observations, *args: Any
) -> Array:
    """model(x, params) in the shape of y, and zero at omitted samples."""
    predicted = _predicted(params, model, data, *args)
    if np.iscomplexobj(predicted):
        raise TypeError("With loss='poisson', model must return real expected counts.")
    return jnp.broadcast_to(predicted, data.y.shape)


def _predicted(params: Any, model: Callable[..., Any], data: Observations, *args: Any) -> Any:
    predicted = model(data.x, params, *args)
    if not is_numeric(predicted) or np.shape(predicted) not in ((), data.y.shape):
        found = np.shape(predicted) if is_numeric(predicted) else type(predicted).__name__
        raise ValueError(f"model must return an array shaped like y, {data.y.shape}, not {found}.")
    return predicted if data.used is None else jnp.where(data.used, predicted, 0)


def recorded(
    record: Any, params: Any, model: Any, data: tuple[Any, ...], *args: Any
) -> tuple[Any, ...]:
    """The `args` of a fit's call, with the model replaced by `record(name, model, *arguments)`."""
    x, *others = data
    model = record("model", model, x, params, *args)
    return model, (arrays_of(x), *others), *arrays_of(args)


def _inputs(x: Any, use: Callable[[Any], Any] | None) -> Any:
    if column_names(x) is not None:
        if use is None:
            return x
        if (table := as_table(x, use)) is not None:
            return table
    if _is_table(x):
        return _as_array(x)
    return jax.tree.map(lambda v: as_numbers(v) if is_column(v) else v, x)


def _as_array(value: Any) -> Any:
    if isinstance(value, jax.Array):
        return value
    if all(map(is_concrete, jax.tree.leaves(value))):
        return as_numbers(value)
    return jnp.asarray(jax.tree.map(lambda v: as_numbers(v) if is_column(v) else v, value))


def _check_covariance(sigma: np.ndarray, y: Any) -> None:
    """Refuse a matrix that, scaled to a unit diagonal, is not definite in the working precision."""
    kept = ~np.isnan(np.diagonal(sigma)) & (~np.isnan(y) if is_concrete(y) else True)
    block = sigma[np.ix_(kept, kept)]
    if np.isnan(block).any():  # Which of its samples count is known only later.
        return
    unit = np.sqrt(np.diagonal(block).astype(float))
    correlation = block / unit[:, None] / unit
    eps = np.finfo(jax.dtypes.canonicalize_dtype((block * 1.0).dtype)).eps
    try:  # Rounding the entries moves each eigenvalue by about this much.
        margin = eps * np.sqrt(len(block)) * np.eye(len(block))
        np.linalg.cholesky(0.5 * (correlation + correlation.T.conj()) - margin)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"sigma is a singular or indefinite covariance matrix in {eps.dtype}: estimate it from "
            "more repeats than y has values, add to its diagonal, or give standard deviations."
        ) from None


def _is_table(x: Any) -> bool:
    """Whether x stands for one array, as a list of numbers or a data frame's column does."""
    if type(x) in (list, tuple):
        return bool(x) and all(map(_is_number, jax.tree.leaves(x)))
    return isinstance(x, range) or hasattr(x, "__array__")


def _is_number(value: Any) -> bool:
    others = decimal.Decimal | datetime.date | datetime.timedelta | np.datetime64
    return np.ndim(value) == 0 if is_numeric(value) else isinstance(value, others)


def _is_covariance(sigma: Array, y: Array) -> bool:
    return y.ndim == 1 and sigma.shape == y.shape * 2


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(have in (1, want) for have, want in pairs)


def _can_be_nan(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and bool(jnp.issubdtype(leaf.dtype, jnp.inexact))


def _sample_axes(leaf: Array, shape: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
    """The axes of an input that match y's last axes, or else its first; and y's first such."""
    rank = min(leaf.ndim, len(shape))
    if rank and leaf.shape[-rank:] == shape[-rank:]:
        return tuple(range(leaf.ndim - rank, leaf.ndim)), len(shape) - rank
    return (tuple(range(rank)) if leaf.shape[:rank] == shape[:rank] else ()), 0


def _missing_samples(leaf: Array, shape: tuple[int, ...]) -> Array:
    axes, start = _sample_axes(leaf, shape)
    gaps = jnp.any(jnp.isnan(leaf), [axis for axis in range(leaf.ndim) if axis not in axes])
    return gaps.reshape((1,) * start + gaps.shape + (1,) * (len(shape) - start - gaps.ndim))


def _filled(leaf: Array, shape: tuple[int, ...]) -> Array:
    """An input whose NaN are replaced by its largest value, at which the model is defined."""
    largest = jnp.nanmax(jax.lax.stop_gradient(leaf), _sample_axes(leaf, shape)[0], keepdims=True)
    return jnp.where(jnp.isnan(leaf), largest, leaf)
