"""Why a solve ended."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` holds these values as integers.

    Examples:
        >>> nl.Status(1)
        <Status.MAX_STEPS: 1>
        >>> print(nl.Status.UNBOUNDED.advice)
        The objective falls without limit: check its sign, or add bounds.
    """

    SUCCESS = 0
    MAX_STEPS = 1
    STALLED = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    NOT_FINITE = 5
    NO_ROOT = 6
    SINGULAR = 7
    NONCONVEX = 8
    RUNNING = 9
    PLATEAU = 10

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        # Some versions of Python do not look an array up among the members.
        if isinstance(value, Array | np.ndarray) and value.size == 1:
            return next((status for status in cls if status == value.item()), None)
        return None

    @property
    def advice(self) -> str:
        """What happened and what to try next."""
        return _ADVICE[self]


_ADVICE = {
    Status.SUCCESS: "The optimality conditions hold to tol, or as far as rounding allows.",
    Status.MAX_STEPS: (
        "The step limit was reached: raise max_steps, or continue with warm_start. If progress is "
        "slow, centre and rescale the data, or use float64."
    ),
    Status.STALLED: (
        "No step makes progress, yet this is no solution that the dtype can resolve: centre and "
        "rescale the data, or use float64; and check that the derivatives are right "
        "(check_derivatives). If the function has kinks, pass a term like abs or a norm of x as "
        "regularizer=nl.prox.l1(...) or group_l1(...), and write a max as inequalities."
    ),
    Status.INFEASIBLE: (
        "No nearby point satisfies the constraints and bounds: check them for conflicts, or, if "
        "they are nonlinear, start elsewhere."
    ),
    Status.UNBOUNDED: "The objective falls without limit: check its sign, or add bounds.",
    Status.NOT_FINITE: (
        "The function or its derivative is NaN or infinite: check the data, and start inside "
        "the function's domain or keep x there with bounds. If the value is finite, autodiff has "
        "met 0 times infinity, as in a power of zero, a norm at the origin or an overflow: guard "
        "that operation's argument with jnp.where."
    ),
    Status.NO_ROOT: (
        "The residual has a local minimum here that is not zero: start elsewhere, or use "
        "least_squares if the equations cannot all hold."
    ),
    Status.SINGULAR: "A matrix that this method must invert is singular: use the default solver.",
    Status.NONCONVEX: (
        "P is not positive semidefinite: fix P, or use ActiveSetQP or InteriorPoint to find a "
        "local minimum."
    ),
    Status.RUNNING: "The solve has not ended: keep calling step.",
    Status.PLATEAU: (
        "The solve is on a plateau, or runs off to infinity along one: some unknowns have lost "
        "their effect. Start nearer to the answer; or, if there is no finite one, add bounds or "
        "a penalty."
    ),
}


class Criterion(enum.IntEnum):
    """The criterion of `SUCCESS` that the last candidate failed. `Diagnosis` holds its integer.

    Examples:
        >>> print(nl.Criterion.STEP.meaning)
        the Newton step is neither negligible nor noise
    """

    NONE = 0
    TOLERANCE = 1
    BALANCE = 2
    MULTIPLIERS = 3
    STEP = 4
    CONTRACTION = 5
    CURVATURE = 6
    PLATEAU = 7
    RESOLUTION = 8
    DEGENERATE = 9
    SPREAD = 10
    DESCENT = 11
    KINK = 12

    @property
    def meaning(self) -> str:
        """What was found."""
        return _MEANINGS[self]


_MEANINGS = {
    Criterion.NONE: "no criterion has failed",
    Criterion.TOLERANCE: "an error is above tol",
    Criterion.BALANCE: "the errors are small only because their terms are",
    Criterion.MULTIPLIERS: "the multipliers are so large that their rounding hides the gradient",
    Criterion.STEP: "the Newton step is neither negligible nor noise",
    Criterion.CONTRACTION: "the Newton steps do not shrink, so x runs off to infinity",
    Criterion.CURVATURE: "f falls farther off, so this is a saddle or a maximum",
    Criterion.PLATEAU: "f does not feel some unknowns here, but does farther off",
    Criterion.RESOLUTION: "a direction is too weak for the dtype, or for products, to resolve",
    Criterion.DEGENERATE: "this solution is a kink or has no curvature, so its derivative is NaN",
    Criterion.SPREAD: "the search by values had not converged, or its test had not ended",
    Criterion.DESCENT: "f is lower nearby, or may be along a jump",
    Criterion.KINK: "the slope of f jumps here, as at a kink of abs, max or a norm",
}


def stop_if(*cases: tuple[ArrayLike, enum.IntEnum]) -> Array:
    """The status of the first case whose condition holds, or `RUNNING`.

    Examples:
        >>> nl.Status(nl.stop_if((False, nl.Status.SINGULAR), (True, nl.Status.STALLED))).name
        'STALLED'
    """
    code = jnp.asarray(np.int32(Status.RUNNING))
    for condition, status in reversed(cases):
        code = jnp.where(condition, np.int32(status), code)
    return code


def is_any(code: Array, *statuses: enum.IntEnum) -> Array:
    """Whether an integer status is one of `statuses`."""
    found = code == int(statuses[0])
    for status in statuses[1:]:
        found |= code == int(status)
    return found
