"""SciPy's result object, as a pytree."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.api.checks import is_concrete
from jaxopt_nl.engine.solution import Solution
from jaxopt_nl.engine.status import Status, is_any


class OptimizeResult(dict[str, Any]):
    """A dictionary with attribute access and SciPy's field names. It passes through `jit`.

    Attributes:
        x: The solution.
        success: Whether the optimality conditions hold there.
        message: What happened, in words; under `vmap`, an array of them. After a transformation
            it is made when it is read, and is not among the keys.
        solution: The `Solution` behind the other fields, with its `Status` and multipliers.

    Examples:
        >>> result = nl.scipy.minimize(lambda x: (x[0] - 2) ** 2, [0.0])
        >>> print(result.x.round(6), result["success"], result.message[:8])
        [2.] True SUCCESS:
    """

    def __missing__(self, name: str) -> Any:
        if name == "message" and "solution" in self:
            return message(self["solution"].status)
        if name == "flag" and "converged" in self and is_concrete(self["converged"]):
            flags = np.where(self["converged"], "converged", "convergence error")
            return flags if flags.ndim else str(flags)
        raise KeyError(name)

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"No field {name!r}; there are: {', '.join(self)}.") from None

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def __dir__(self) -> list[str]:
        return list({*self, "message"})

    def __repr__(self) -> str:
        shown = {name: value for name, value in self.items() if name != "solution"}
        if "solution" in self and isinstance(self["solution"].status, jax.Array):
            shown = {"message": self["message"], **shown}
        width = max(map(len, shown), default=0)
        indent = "\n" + " " * (width + 2)
        return "\n".join(f"{k:>{width}}: {v}".replace("\n", indent) for k, v in shown.items())


def _flatten(result: OptimizeResult) -> tuple[list[tuple[Any, Any]], Any]:
    names = tuple(name for name in result if name not in ("message", "flag", "method"))
    return [(jax.tree_util.DictKey(k), result[k]) for k in names], (names, result.get("method"))


def _unflatten(static: Any, values: Any) -> OptimizeResult:
    names, method = static
    return OptimizeResult(zip(names, values, strict=True), **({"method": method} if method else {}))


jax.tree_util.register_pytree_with_keys(OptimizeResult, _flatten, _unflatten)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class InverseHessian:
    """A matrix with the methods of the operator that SciPy's L-BFGS-B returns."""

    matrix: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the matrix."""
        return self.matrix.shape

    def todense(self) -> Array:
        """The matrix."""
        return self.matrix

    def dot(self, vectors: Any) -> Array:
        """The product with a vector or a matrix."""
        return jnp.matmul(self.matrix, jnp.asarray(vectors, self.matrix.dtype), precision="highest")

    matvec = matmat = __matmul__ = __mul__ = __call__ = dot


def message(status: Array) -> Any:
    """The name and advice of a status, or of each in a batch."""
    if not is_concrete(status):
        return "The status is traced: read the message outside jit and vmap."
    codes = np.asarray(status)
    texts = np.array([f"{code.name}: {code.advice}" for code in sorted(Status)])[codes]
    return texts if codes.ndim else str(texts)


def recoded(status: Array, success: int, limit: int, otherwise: int) -> Array:
    """A status in the numbering of one of SciPy's functions."""
    failure = jnp.where(is_any(status, Status.MAX_STEPS), np.int32(limit), np.int32(otherwise))
    return jnp.where(is_any(status, Status.SUCCESS), np.int32(success), failure)


def summarize(solution: Solution, status: Array, **fields: Any) -> OptimizeResult:
    """`fields` beside those that every result has. Each evaluation includes the derivatives."""
    result = OptimizeResult(success=solution.success, status=status, x=solution.x)
    result.update(fields, nit=solution.steps, nfev=solution.evals, njev=solution.evals)
    result = on_host(result)
    for name in ("success", "status", "nit", "nfev", "njev"):  # Scripts test `success is True`.
        if isinstance(result[name], np.generic):
            result[name] = result[name].item()
    text = {"message": message(solution.status)} if is_concrete(solution.status) else {}
    return OptimizeResult(**text, **result, solution=solution)


def checked(values: Any, success: Any, result: OptimizeResult) -> Any:
    """The values of a solve that succeeded. A failure raises, or under a trace gives NaN."""
    if not is_concrete(success):
        return jax.tree.map(lambda value: jnp.where(success, value, jnp.nan), values)
    if not success:
        solution = result.solution
        raise RuntimeError(
            f"Failed to converge after {solution.steps} iterations, value is {solution.x}. "
            f"{result.message}"
        )
    return values


class _HostArray(np.ndarray):
    """A NumPy array, as in SciPy's results, on which the idioms of JAX's arrays work too."""

    @property
    def at(self) -> Any:
        return jnp.asarray(self).at

    def block_until_ready(self) -> "_HostArray":
        return self

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()


def on_host(tree: Any) -> Any:
    """The tree with NumPy's arrays and numbers for those of JAX that are not traced."""

    def fetch(leaf: Any) -> Any:
        if not (isinstance(leaf, Array) and is_concrete(leaf) and leaf.is_fully_addressable):
            return leaf
        return np.array(leaf).view(_HostArray) if leaf.ndim else np.array(leaf)[()]

    return jax.tree.map(fetch, tree)


def announce(solution: Solution) -> None:
    """Print how a solve ended, once it has, also under `jit`."""
    jax.debug.callback(_print, solution.status, solution.fun, solution.steps, solution.evals)


def _print(status: Array, value: Array, steps: Array, evals: Array) -> None:
    print(f"{message(status)}\n  value {float(value):.9g}, {steps} steps, {evals} evaluations")
