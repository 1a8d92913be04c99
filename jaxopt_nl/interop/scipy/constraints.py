"""SciPy's bounds and constraints, translated to (lower, upper), eq = 0 and ineq >= 0."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.api.checks import function, is_concrete
from jaxopt_nl.api.columns import unmasked
from jaxopt_nl.interop.scipy.functions import Function, dense, read_derivative
from jaxopt_nl.interop.scipy.options import unsupported


@dataclasses.dataclass
class Bounds:
    """lb ≤ x ≤ ub. SciPy's own class works too, but only this one can hold traced values.

    Attributes:
        keep_feasible: Always the case: no function is evaluated outside the bounds.

    Examples:
        >>> print(nl.scipy.minimize(jnp.sum, [5.0, 5.0], bounds=nl.scipy.Bounds([1, 2], 9)).x)
        [1. 2.]
    """

    lb: Any = -np.inf
    ub: Any = np.inf
    keep_feasible: Any = False


@dataclasses.dataclass
class LinearConstraint:
    """lb ≤ Ax ≤ ub. SciPy's own class works too, but only this one can hold traced values.

    A row with lb = ub is an equality. If the sides are traced, pass one object as both to say so.

    Examples:
        >>> total = nl.scipy.LinearConstraint([[1, 1]], 2, 2)
        >>> print(nl.scipy.minimize(lambda x: x @ x, [0.0, 0.0], constraints=total).x.round(6))
        [1. 1.]
    """

    A: Any
    lb: Any = -np.inf
    ub: Any = np.inf
    keep_feasible: Any = False


@dataclasses.dataclass
class NonlinearConstraint:
    """lb ≤ fun(x) ≤ ub, with sides as in `LinearConstraint`. SciPy's own class works too.

    Attributes:
        jac: x -> the Jacobian. By default, and for the names of difference schemes, autodiff.
        hess: (x, v) -> the Hessian of v·fun. By default autodiff.

    Examples:
        >>> ring = nl.scipy.NonlinearConstraint(lambda x: x @ x, 1, 2)
        >>> print(nl.scipy.minimize(jnp.sum, [-1.0, 0.5], constraints=ring).x.round(6))
        [-1. -1.]
    """

    fun: Callable[..., Any]
    lb: Any
    ub: Any
    jac: Any = "2-point"
    hess: Any = None
    keep_feasible: Any = False
    finite_diff_rel_step: Any = None
    finite_diff_jac_sparsity: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Block:
    """lower ≤ function(x) ≤ upper, and which entries are equalities, lower sides or upper sides."""

    function: Any
    lower: Any
    upper: Any
    masks: tuple[tuple[bool, ...], ...] = dataclasses.field(metadata={"static": True})

    def rows(self, size: int) -> list[np.ndarray]:
        """The indices of each of the three kinds, among `size` entries."""
        if len(self.masks[0]) not in (1, size):
            raise ValueError(
                f"A constraint has {size} entries, but lb and ub {len(self.masks[0])}."
            )
        return [np.flatnonzero(np.broadcast_to(mask, size)) for mask in self.masks]

    def gaps(self, x: Array) -> list[Array]:
        """The equalities, the lower sides and the upper sides."""
        values = self.function(x)
        if not isinstance(values, jax.Array) or values.dtype == bool:
            raise TypeError(f"A constraint's fun must return numbers, not {values!r}.")
        equal, below, above = self.rows(values.size)
        values = values.astype(x.dtype)
        lower, upper = (jnp.asarray(side, x.dtype) for side in (self.lower, self.upper))
        # A traced side may turn out to be infinite: its row becomes 1 ≥ 0.
        over = jnp.where(lower == -jnp.inf, 1.0, values - lower)
        under = jnp.where(upper == jnp.inf, 1.0, upper - values)
        return [over[equal], over[below], under[above]]


def read_constraints(constraints: Any) -> tuple[Any, Any]:
    """The functions `eq` and `ineq`, each None or a `Partial` whose argument is every `Block`."""
    if not isinstance(constraints, list | tuple):
        constraints = [] if constraints is None else [constraints]
    blocks = [_read_block(constraint) for constraint in constraints]
    equalities = any(any(block.masks[0]) for block in blocks)
    inequalities = any(any(block.masks[1] + block.masks[2]) for block in blocks)
    return (
        jax.tree_util.Partial(_equalities, blocks) if equalities else None,
        jax.tree_util.Partial(_inequalities, blocks) if inequalities else None,
    )


def block_multipliers(blocks: list[Block], x: Array, eq: Any, ineq: Any) -> Iterator[Array]:
    """For each block, the v of the Lagrangian f + v·function(x)."""
    eq, ineq = (jnp.zeros(0, x.dtype) if y is None else y for y in (eq, ineq))
    for block in blocks:
        size = jax.eval_shape(block.function, x).size
        equal, below, above = block.rows(size)
        (own, eq), split = jnp.split(eq, [equal.size]), [below.size, below.size + above.size]
        lower, upper, ineq = jnp.split(ineq, split)
        v = jnp.zeros(size, x.dtype).at[equal].add(-own)
        yield v.at[below].add(-lower).at[above].add(upper)


def read_pairs(bounds: Any, n: int) -> Any:
    """(lower, upper) from `Bounds`, or from one (min, max) for each variable."""
    if bounds is None or hasattr(bounds, "lb"):
        return read_sides(bounds)
    pairs = list(bounds)
    if not pairs:
        return None
    if len(pairs) not in (1, n) or any(not np.iterable(p) or len(list(p)) != 2 for p in pairs):
        raise ValueError(f"bounds must be Bounds, or a (min, max) pair for each of {n} variables.")
    return read_sides(tuple(zip(*pairs, strict=True)))


def read_sides(bounds: Any) -> Any:
    """(lower, upper) from `Bounds` or from (lb, ub); None if nothing is bounded."""
    if bounds is None:
        return None
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else tuple(bounds)
    if len(sides) != 2:
        raise ValueError("bounds must be Bounds, or the pair (lb, ub).")
    lower, upper = _side(sides[0], -np.inf), _side(sides[1], np.inf)
    known = is_concrete(lower) and is_concrete(upper)
    absent = known and np.all(lower == -np.inf) and np.all(upper == np.inf)
    return None if absent else (lower, upper)


def active_mask(x: Array, lower: Array, upper: Array) -> Array:
    """-1 on a lower bound, 1 on an upper one, and 0 between."""
    return jnp.where(x <= lower, -1, (x >= upper).astype(jnp.int32))


def _side(side: Any, absent: float) -> Any:
    side = unmasked("A bound", side)
    side = side.tolist() if isinstance(side, np.ndarray) and side.dtype == object else side
    side = jax.tree.map(lambda v: absent if v is None else v, side, is_leaf=lambda v: v is None)
    concrete = all(map(is_concrete, jax.tree.leaves(side)))
    return (np.asarray(side, float) if concrete else dense(side)).reshape(-1)


def _read_block(constraint: Any) -> Block:
    if isinstance(constraint, dict):
        return _read_dict(constraint)
    if type(constraint).__name__ == "Bounds":
        return _block(Function(jnp.asarray), constraint.lb, constraint.ub)
    if not (hasattr(constraint, "lb") and (hasattr(constraint, "A") or hasattr(constraint, "fun"))):
        raise TypeError(
            "constraints must be dicts, LinearConstraint or NonlinearConstraint objects, not "
            f"{type(constraint).__name__}."
        )
    unsupported(
        keep_feasible=np.any(constraint.keep_feasible) or None,
        finite_diff_rel_step=getattr(constraint, "finite_diff_rel_step", None),
        finite_diff_jac_sparsity=getattr(constraint, "finite_diff_jac_sparsity", None),
    )
    if hasattr(constraint, "A"):
        matrix = jnp.atleast_2d(dense(constraint.A))
        return _block(Function(_product, (matrix,)), constraint.lb, constraint.ub)
    # SciPy fills in a BFGS object for a Hessian that was not given.
    hess = None if type(constraint.hess).__name__ == "BFGS" else constraint.hess
    rows = Function(
        function("a constraint's fun", constraint.fun, optional=False),
        jac=read_derivative("a constraint's jac", constraint.jac),
        row_hess=read_derivative("a constraint's hess", hess),
    )
    return _block(rows, constraint.lb, constraint.ub)


def _read_dict(constraint: dict[str, Any]) -> Block:
    unknown = sorted(set(constraint) - {"type", "fun", "jac", "args"})
    if unknown:
        raise ValueError(f"A constraint has the keys type, fun, jac and args, not {unknown[0]!r}.")
    kind = constraint.get("type")
    if str(kind).lower() not in ("eq", "ineq"):
        raise ValueError(f"A constraint's type must be 'eq' or 'ineq', not {kind!r}.")
    args = constraint.get("args", ())
    rows = Function(
        function("a constraint's fun", constraint.get("fun"), optional=False),
        tuple(args) if isinstance(args, list | tuple) else (args,),
        jac=read_derivative("a constraint's jac", constraint.get("jac")),
    )
    return _block(rows, 0.0, 0.0 if str(kind).lower() == "eq" else np.inf)


def _block(rows: Function, lb: Any, ub: Any) -> Block:
    lower, upper = _side(lb, -np.inf), _side(ub, np.inf)
    known = is_concrete(lower), is_concrete(upper)
    if 1 not in (lower.size, upper.size) and lower.size != upper.size:
        raise ValueError(f"A constraint's lb has {lower.size} entries, but its ub {upper.size}.")
    if all(known) and not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(f"A constraint's sides leave no room: lb is {lower} and ub is {upper}.")
    equal = np.asarray(lower == upper if all(known) else lb is ub)
    below = ~equal & (lower > -np.inf if known[0] else True)
    above = ~equal & (upper < np.inf if known[1] else True)
    size = max(lower.size, upper.size)
    masks = tuple(tuple(np.broadcast_to(mask, size).tolist()) for mask in (equal, below, above))
    return Block(rows, lower, upper, masks)


def _product(x: Array, matrix: Array) -> Array:
    if matrix.shape[1:] != x.shape:
        raise ValueError(
            f"LinearConstraint's A has shape {matrix.shape}, but x has {x.size} entries."
        )
    return jnp.dot(matrix.astype(x.dtype), x, precision="highest")


def _equalities(blocks: list[Block], x: Array) -> Array:
    return jnp.concatenate([block.gaps(x)[0] for block in blocks if any(block.masks[0])])


def _inequalities(blocks: list[Block], x: Array) -> Array:
    sided = [block for block in blocks if any(block.masks[1] + block.masks[2])]
    return jnp.concatenate([gap for block in sided for gap in block.gaps(x)[1:]])
