"""Functions traced once, with everything they close over made explicit."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A function as a pytree: its program is static, and the arrays it captured are the leaves.

    Calling it replays the program, so the Python function runs only once, and rules for batching
    and differentiation see captured values as ordinary arguments.
    """

    captured: list[Any]
    program: Any = dataclasses.field(metadata={"static": True})
    results: Any = dataclasses.field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        flat = jax.core.eval_jaxpr(self.program, self.captured, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.results, flat)

    @property
    def shapes(self) -> Any:
        """The shapes and dtypes of the results."""
        return jax.tree.unflatten(self.results, [out.aval for out in self.program.outvars])


def trace(function: Callable[..., Any], *examples: Any) -> Traced:
    """Trace `function` for arguments shaped like `examples`."""
    closed, shapes = jax.make_jaxpr(lambda *at: function(*at), return_shape=True)(*examples)
    return Traced(list(closed.consts), closed.jaxpr, jax.tree.structure(shapes))


def equations(program: Any) -> Any:
    """Every equation of a traced program, those of nested programs included."""
    for equation in program.eqns:
        yield equation
        for parameter in equation.params.values():
            for item in parameter if isinstance(parameter, tuple) else (parameter,):
                inner = getattr(item, "jaxpr", item)
                if hasattr(inner, "eqns"):
                    yield from equations(inner)
