"""A call of `minimize` or its relatives, with its arguments checked, as a pytree."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nl.api import checks, debugging, names, observations, regularizers, replay
from jaxopt_nl.api.bounds import Sides, check_fixed, is_number_list, read_bounds
from jaxopt_nl.api.cache import wrap
from jaxopt_nl.api.columns import as_numbers, as_parameters, is_column, refuse_dates, unmasked
from jaxopt_nl.api.fit_solution import Estimator
from jaxopt_nl.api.survey import FEW_UNKNOWNS
from jaxopt_nl.engine.composite import Composite
from jaxopt_nl.engine.layout import Layout
from jaxopt_nl.engine.losses import LOSSES, Named
from jaxopt_nl.engine.problem import Kind
from jaxopt_nl.engine.solver import Solver
from jaxopt_nl.linalg.control import tracks_variation
from jaxopt_nl.optimality.sensitivity import Implicit
from jaxopt_nl.runtime.shards import mesh_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Call:
    """Everything that the user passed.

    Attributes:
        estimator: For a fit, where its covariance comes from.
        negated: Whether `fun` is a log-likelihood, whose negated sum is the objective.
        fixed: Which entries of the flat `x0` are held there, or None.
        version: None until the functions have been recorded. Then it is what, beside the other
            fields, identifies the compiled call.
    """

    kind: Kind = dataclasses.field(metadata={"static": True})
    estimator: Estimator | None = dataclasses.field(default=None, metadata={"static": True})
    negated: bool = dataclasses.field(default=False, metadata={"static": True})
    has_aux: bool = dataclasses.field(metadata={"static": True})
    history: bool = dataclasses.field(metadata={"static": True})
    history_steps: int | None = dataclasses.field(metadata={"static": True})
    fun: Any
    x0: Any
    args: tuple[Any, ...]
    bounds: Sides | None
    fixed: Any
    eq: Any
    ineq: Any
    regularizer: Composite | None
    quadratic: Any
    loss: Any
    f_scale: Any
    solver: Solver | None
    tol: Any
    max_steps: Any
    warm_start: Any
    callback: Any
    derivative: Implicit | None
    version: Any = None


def describe(
    kind: Kind,
    fun: Any,
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    fixed: Any = None,
    eq: Any = None,
    ineq: Any = None,
    regularizer: Any = None,
    quadratic: Any = None,
    loss: Any = "linear",
    f_scale: Any = 1.0,
    solver: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    has_aux: bool = False,
    warm_start: Any = None,
    history: bool = False,
    callback: Any = None,
    derivative: Any = None,
) -> Call:
    """Check the arguments that those calls share."""
    if not callable(loss) and (not isinstance(loss, str) or loss not in LOSSES):
        raise ValueError(
            f"loss must be one of {', '.join(map(repr, LOSSES))}, a function, or in curve_fit "
            f"'poisson'; not {loss!r}."
        )
    if derivative is not None and not isinstance(derivative, Implicit):
        raise TypeError(f"derivative must be an nl.Implicit(...) or None, not {derivative!r}.")
    x0, args = as_parameters("x0", x0), unmasked("args", args)
    refuse_dates("x0", x0)
    sides = read_bounds(bounds, x0, ("lb", "ub") if kind is Kind.QP else None)
    held = None
    if fixed := names.listed("fixed", fixed):
        check_fixed(held := names.chosen("fixed", fixed, x0), sides, x0)
    terms = None if regularizer is None else regularizers.read(regularizer, x0, sides, held)
    if terms is not None and (eq is not None or ineq is not None):
        raise ValueError(
            f"regularizer does not combine with {'ineq' if eq is None else 'eq'}: write its set as "
            "constraints too, or add the constraints to the function as a penalty."
        )
    fun, eq, ineq = unmasked("The data of a function", (fun, eq, ineq))
    max_steps = checks.step_limit(max_steps)
    if checks.flag("history", history) and not checks.is_concrete(max_steps):
        raise TypeError("history=True needs max_steps as a Python integer, to size the history.")
    return Call(
        kind=kind,
        loss=loss if callable(loss) else Named(loss),
        has_aux=checks.flag("has_aux", has_aux),
        history=bool(history),
        history_steps=max_steps if history else None,
        fun=checks.function(function_name(kind), fun, optional=kind is Kind.QP),
        x0=x0,
        args=args if type(args) is tuple else (args,),
        bounds=sides,
        fixed=held,
        eq=checks.function("eq", eq),
        ineq=checks.function("ineq", ineq),
        regularizer=terms,
        quadratic=quadratic,
        f_scale=checks.positive("f_scale", f_scale),
        solver=checks.solver(solver),
        tol=checks.positive("tol", tol, or_zero=True),
        max_steps=max_steps,
        warm_start=checks.warm_start(warm_start),
        callback=checks.function("callback", callback),
        derivative=derivative,
    )


def function_name(kind: Kind) -> str:
    """What the public function calls its first argument."""
    return "residual" if kind is Kind.LEAST_SQUARES else "fun"


def readings(call: Call) -> Iterator[Call]:
    """The ways to read a call in which its functions can be traced, with those as they are now."""
    if call.version is not None or call.kind is Kind.QP:
        yield call
        return
    error: Exception | None = None
    found = False
    for variant in _variants(call):
        try:
            reading = _recorded(variant)
        except Exception as problem:
            error = problem
        else:
            found = True
            yield reading
    if found or error is None:
        return
    if not isinstance(error, replay.FailedBefore):
        raise error
    error.forget()
    yield _recorded(variant)


def _recorded(call: Call) -> Call:
    """The call with records in place of its functions, or else with the version of those.

    A record holds for one type of each argument, and minibatches and typed meshes call for several.
    """
    layout = Layout.of(call.x0)
    if debugging.wants_values() or not layout.size:
        return call
    sampled = call.solver is not None and call.solver.minibatch is not None
    if not sampled and not _is_typed(call):
        recorded = _with_records(call, layout, lambda _, slot: np.empty(slot.shape, slot.dtype))
        if not _is_typed(recorded):
            return recorded
    try:
        probe = _with_records(call, layout, lambda leaf, slot: jnp.asarray(leaf, slot.dtype))
        version: Any = replay.version(probe)
    except Exception:  # Whether such a function can be traced shows in the solve.
        version = replay.UNKNOWN
    return dataclasses.replace(call, version=version)


def _is_typed(call: Call) -> bool:
    """Whether the types of arrays say how they are sharded, or whether they differ by device."""
    mesh = mesh_of(call)
    return bool(mesh.explicit_axes or (mesh.manual_axes and tracks_variation()))


def _with_records(call: Call, layout: Layout, example: Callable[[Any, Any], Any]) -> Call:
    pairs = zip(jax.tree.leaves(call.x0), layout.slots, strict=True)
    x = layout.structure.unflatten(v if slot is None else example(v, slot) for v, slot in pairs)
    record = functools.partial(replay.record, sparse=layout.size >= FEW_UNKNOWNS)
    if callable(call.loss):
        square = example(0.0, jax.ShapeDtypeStruct((), layout.dtype))
        call = dataclasses.replace(call, loss=replay.record("loss", call.loss, square))
    if call.fun is observations.residual:
        return dataclasses.replace(
            call, args=observations.recorded(record, x, *call.args), version=()
        )
    main = "log_likelihood" if call.negated else function_name(call.kind)
    records = {
        field: record(name, getattr(call, field), x, *call.args)
        for field, name in {"fun": main, "eq": "eq", "ineq": "ineq"}.items()
        if getattr(call, field) is not None
    }
    return dataclasses.replace(call, args=(*replay.arrays_of(call.args),), version=(), **records)


def _variants(call: Call) -> Iterator[Call]:
    """The call, then other ways to read it in case the user's function cannot be traced.

    Python numbers in `args` are traced, so that new values do not compile again, unless the
    function needs them as shapes or in an `if`. A list of numbers as `x0` is a pytree, and a data
    frame's column in `args` is itself, unless the function needs an array.
    """
    yield from _with_fixed_numbers(call)
    if is_number_list(call.x0):
        bounds = call.bounds and ([_stack(call.bounds[0])], [_stack(call.bounds[1])])
        yield from _with_fixed_numbers(dataclasses.replace(call, x0=_stack(call.x0), bounds=bounds))


def _with_fixed_numbers(call: Call) -> Iterator[Call]:
    yield call
    parts = {name: getattr(call, name) for name in ("fun", "args", "eq", "ineq")}
    if any(map(is_column, jax.tree.leaves(parts))):
        arrays = jax.tree.map(lambda leaf: as_numbers(leaf) if is_column(leaf) else leaf, parts)
        yield dataclasses.replace(call, **arrays)
    if any(map(_is_weak_integer, jax.tree.leaves(parts))):
        # One that the caller traces cannot be fixed. With a dtype, it follows JAX's arithmetic.
        parts = jax.tree.map(lambda v: v.astype(v.dtype) if _is_weak_integer(v) else v, parts)
        yield dataclasses.replace(call, **parts)
    for kind in (int | np.integer, float | np.floating):
        if any(isinstance(leaf, kind) for leaf in jax.tree.leaves(parts)):
            parts = wrap(parts, lambda leaf, kind=kind: isinstance(leaf, kind))  # type: ignore[misc]
            yield dataclasses.replace(call, **parts)


def _is_weak_integer(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.weak_type and leaf.dtype.kind == "i"


def _stack(numbers: Any) -> Any:
    with jax.numpy_dtype_promotion("standard"):
        return jnp.asarray(jax.tree.leaves(numbers))
