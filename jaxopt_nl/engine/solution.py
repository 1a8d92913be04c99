"""What a solve returns."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_nl.engine.layout import entry_names
from jaxopt_nl.engine.status import Criterion, Status

_EXAMINED = (Status.SUCCESS, Status.MAX_STEPS, Status.STALLED, Status.PLATEAU)
_NAMED = 8


class Multipliers(NamedTuple):
    """Multipliers of L = f - λ·eq - μ·ineq - lower·(x - lb) - upper·(ub - x).

    Attributes:
        eq: λ, shaped like the result of `eq`; None without equalities.
        ineq: μ >= 0, shaped like the result of `ineq`; None without inequalities.
        lower: Those of the lower bounds, >= 0 and shaped like x.
        upper: Those of the upper bounds, likewise.
    """

    eq: Any
    ineq: Any
    lower: Any
    upper: Any


class Iterate(NamedTuple):
    """One step of a solve, as a `callback` receives it.

    `Solution.history` has the same fields, with a leading axis of `max_steps + 1` rows: row 0 is
    the start, and rows past `Solution.steps` hold NaN (-1 in the counts).

    Attributes:
        step: The number of steps so far.
        evals: The number of evaluations so far.
        x: The point, shaped like `x0`.
        fun: The objective.
        optimality: The first-order error.
        violation: The largest violation of a constraint.
    """

    step: Array
    evals: Array
    x: Any
    fun: Array
    optimality: Array
    violation: Array


class Diagnosis(NamedTuple):
    """What the test for `SUCCESS` found at the last point that it examined.

    Attributes:
        criterion: The `Criterion` that failed, as an integer.
        unknowns: Booleans shaped like x. They mark the unknowns that are on a plateau or run off to
            infinity; otherwise those that a flat direction moves, which are not determined.

    Examples:
        >>> print(nl.minimize(lambda x: (x[0] - 1) ** 2, jnp.zeros(2)).diagnosis.unknowns)
        [False  True]
    """

    criterion: Array
    unknowns: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of a solve: a pytree, so under `vmap` every field gains a batch axis.

    Attributes:
        x: The solution, or the best finite point found, shaped like `x0`.
        fun: The objective at x. For least squares and roots, ½|residual|² under the loss.
        success: Whether `status` is `Status.SUCCESS`.
        status: A `Status`, as an integer.
        optimality: The largest entry of the Lagrangian's gradient, or product of a multiplier
            and its slack. For a root, the largest residual.
        violation: The largest violation of a constraint. For a root, the largest residual.
        steps: The number of accepted steps.
        evals: The number of points at which the solver evaluated the problem.
        multipliers: The `Multipliers` of the constraints and bounds.
        residual: The residual at x for least squares and roots, else None.
        aux: What the function returned beside its value at x, under `has_aux=True`.
        history: Every `Iterate`, under `history=True`.
        diagnosis: The `Diagnosis`; None if a version before 0.3 stored the solution.

    Examples:
        >>> solution = nl.minimize(lambda x: (x - 2) ** 2, 0.0)
        >>> nl.Status(solution.status).name, round(float(solution.x), 6)
        ('SUCCESS', 2.0)
    """

    x: Any
    fun: Array
    success: Array
    status: Array
    optimality: Array
    violation: Array
    steps: Array
    evals: Array
    multipliers: Multipliers
    residual: Any
    aux: Any
    history: Iterate | None
    diagnosis: Diagnosis | None = dataclasses.field(default=None, kw_only=True)

    def __repr__(self) -> str:
        name = type(self).__name__
        if not is_readable(self.status) or not is_readable(self.fun):
            return f"{name}(x={self.x!r}, status={self.status!r})"
        lines = _describe_one(self) if np.ndim(self.status) == 0 else _describe_batch(self)
        return f"{name}" + "\n  ".join(lines)


def is_readable(value: Any) -> bool:
    """Whether a value is an array whose numbers this process can read now."""
    if isinstance(value, jax.Array):
        return not isinstance(value, jax.core.Tracer) and value.is_fully_addressable
    return isinstance(value, np.ndarray | np.generic)


def _describe_one(solution: Solution) -> list[str]:
    status = Status(int(solution.status))
    x = " ".join(str(jax.tree.map(_Brief, solution.x)).split())
    return [
        f": {status.name} after {solution.steps} steps and {solution.evals} evaluations",
        f"x           {x if len(x) < 300 else x[:300] + ' ...'}",
        f"fun         {float(solution.fun):.9g}",
        f"optimality  {float(solution.optimality):.2e}",
        f"violation   {float(solution.violation):.2e}",
        *_diagnose(status, solution.diagnosis),
        *([] if status is Status.SUCCESS else [status.advice]),
    ]


def _diagnose(status: Status, diagnosis: Diagnosis | None) -> list[str]:
    if diagnosis is None or status not in _EXAMINED or not is_readable(diagnosis.criterion):
        return []
    criterion, lines = Criterion(int(diagnosis.criterion)), []
    if criterion is not Criterion.NONE:
        label = "note" if status is Status.SUCCESS else "failed"
        lines.append(f"{label:<12}{criterion.name}: {criterion.meaning}")
    if all(map(is_readable, jax.tree.leaves(diagnosis.unknowns))):
        names = list(itertools.islice(entry_names("x", diagnosis.unknowns), _NAMED + 1))
        listed = ", ".join(names[:_NAMED] + ["..."] * (len(names) > _NAMED))
        lines += [f"{'plateau' if status is Status.PLATEAU else 'flat':<12}{listed}"] * bool(names)
    return lines


def _describe_batch(solution: Solution) -> list[str]:
    lines = [f": a batch of shape {np.shape(solution.status)}"]
    for code, count in zip(*np.unique(solution.status, return_counts=True), strict=True):
        status = Status(int(code))
        advice = "" if status is Status.SUCCESS else f"  {status.advice}"
        if solution.diagnosis is not None and status in _EXAMINED[1:]:
            codes = np.asarray(solution.diagnosis.criterion)[np.asarray(solution.status) == code]
            advice = f"  ({', '.join(Criterion(int(c)).name for c in np.unique(codes))}){advice}"
        lines.append(f"{status.name:<11} {count}{advice}")
    if np.size(solution.steps):
        steps = np.asarray(solution.steps)
        lines.append(f"steps       median {np.median(steps):g}, most {steps.max()}")
    return lines


@dataclasses.dataclass(repr=False)
class _Brief:
    leaf: Any

    def __repr__(self) -> str:
        if not is_readable(self.leaf):
            return repr(self.leaf)
        return np.array2string(np.asarray(self.leaf), precision=6, threshold=12, separator=", ")
