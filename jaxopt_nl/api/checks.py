"""Checks of the arguments that need no tracing. Each error names the argument and the remedy."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nl.engine.layout import is_numeric
from jaxopt_nl.engine.solution import Solution
from jaxopt_nl.engine.solver import Solver


def is_concrete(value: Any) -> bool:
    """Whether a value is known now, rather than traced."""
    return not isinstance(value, jax.core.Tracer)


def function(name: str, value: Any, *, optional: bool = True) -> Any:
    """A callable, or None if that is allowed."""
    if callable(value) or (optional and value is None):
        return value
    raise TypeError(
        f"{name} must be a function, not a {type(value).__name__}"
        + (": return several constraints from one function, as an array or a pytree."
           if name in ("eq", "ineq") else ".")
    )  # fmt: skip


def positive(name: str, value: Any, *, or_zero: bool = False) -> Any:
    """A real scalar above zero, traced or not, or None."""
    if value is None:
        return None
    if not is_numeric(value) or np.ndim(value) or np.iscomplexobj(value):
        raise TypeError(f"{name} must be one real number, not {value!r}.")
    if is_concrete(value) and not (0 < float(value) < np.inf or (or_zero and float(value) == 0)):
        wanted = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {wanted}, not {value}.")
    return value


def probability(name: str, value: Any) -> Any:
    """A real scalar between zero and one, traced or not."""
    if positive(name, value) is None or (is_concrete(value) and value >= 1):
        raise ValueError(f"{name} must be between 0 and 1, such as 0.95, not {value}.")
    return value


def step_limit(value: Any) -> Any:
    """A whole number of steps, traced or not, or None."""
    if positive("max_steps", value, or_zero=True) is None or not is_concrete(value):
        return value
    if not isinstance(value, numbers.Integral) and float(value) != int(value):
        raise ValueError(f"max_steps must be a whole number, not {value}.")
    return min(int(value), np.iinfo(np.int32).max)


def flag(name: str, value: Any) -> bool:
    """A Python bool."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def solver(value: Any) -> Solver | None:
    """A solver instance, or None."""
    if isinstance(value, type) and issubclass(value, Solver):
        raise TypeError(f"solver must be an instance: write solver={value.__name__}().")
    if value is not None and not isinstance(value, Solver):
        remedy = "nl.Optax(...)" if hasattr(value, "update") else "nl.LBFGS()"
        raise TypeError(f"solver must be a solver such as {remedy}, or None, not {value!r}.")
    return value


def warm_start(value: Any) -> Any:
    """The part of an earlier solution that a warm start uses, or None."""
    if value is not None and not isinstance(value, Solution):
        raise TypeError(
            f"warm_start must be an earlier Solution, not a {type(value).__name__}: "
            "pass a plain starting point as x0."
        )
    return None if value is None else (value.x, value.multipliers)


def precision(name: str, dtype: Any) -> None:
    """Refuse half precision, in which no verdict could be trusted."""
    if jnp.finfo(dtype).bits < 32:
        raise TypeError(f"{name} is {dtype}, too coarse to solve in: cast it to float32.")
