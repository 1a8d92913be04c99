"""What the checks share: names for the entries of flat vectors, and the refusal to be traced."""

from typing import Any

import jax
import numpy as np

from jaxopt_nl.engine.layout import Layout


def entry_name(name: str, layout: Layout, index: int) -> str:
    """The expression, such as x['w'][0, 2], for one entry of a flattened pytree."""
    tree = jax.tree.unflatten(layout.structure, layout.slots)
    for path, slot in jax.tree.leaves_with_path(tree):
        parts = (".real", ".imag") if np.issubdtype(slot.dtype, np.complexfloating) else ("",)
        if index < len(parts) * slot.size:
            part, *place = map(int, np.unravel_index(index, (len(parts), *slot.shape)))
            return f"{name}{jax.tree_util.keystr(path)}{place or ''}{parts[part]}"
        index -= len(parts) * slot.size
    raise IndexError(f"{name} has too few entries.")


def require_concrete(caller: str, *trees: Any) -> None:
    """Refuse traced values: a check runs on the host."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)):
        raise TypeError(f"{caller} runs on the host: call it outside jit, vmap and grad.")
