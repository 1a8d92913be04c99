"""From `regularizer`, as one term or as several by name, to their parts of the flat unknowns."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nl.api import names
from jaxopt_nl.api.bounds import Sides
from jaxopt_nl.api.checks import is_concrete
from jaxopt_nl.engine.composite import Composite, Part
from jaxopt_nl.engine.layout import Layout
from jaxopt_nl.engine.regularizer import Box, Regularizer


def read(regularizer: Any, x0: Any, sides: Sides | None, fixed: Any) -> Composite | None:
    """The terms in their places, as yet without the bounds; None if there is no term."""
    pairs = jax.tree.leaves_with_path(regularizer, lambda node: isinstance(node, Regularizer))
    layout, terms, parts = Layout.of(x0), [], []
    bounded, taken = _bounded(layout, sides, fixed), np.zeros(layout.size, bool)
    for path, term in pairs:
        _check_type(term)
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        whole = [names.Place(leaf, ()) for leaf in range(len(layout.numeric))]
        part = _part(layout, names.find("regularizer", name, x0) if path else whole)
        own = np.zeros(layout.size, bool)
        for start, stop in part.spans:
            own[start:stop] = True
        if np.any(own & taken):
            raise ValueError(
                f"regularizer has two terms for {name!r}, and the proximal operator of a sum is "
                "not known: use elastic_net, or move a smooth term into the function."
            )
        part, taken = part._replace(bounded=bool(np.any(own & bounded))), taken | own
        if part.bounded and (part.is_complex or not term._weighted):
            raise ValueError(
                f"regularizer: {type(term).__name__} has no proximal operator together with bounds "
                f"or fixed on its {'complex ' * part.is_complex}unknowns: bound only the others, "
                "by name, or write the set with eq and ineq."
            )
        if np.any(own):
            terms.append(term)
            parts.append(part)
    return Composite(tuple(terms), None, tuple(parts)) if terms else None


def placed(composite: Composite, x0: Array, box: Box) -> Composite:
    """The terms in the precision of the solve, checked against their parts, with the bounds."""

    def cast(leaf: Any) -> Any:
        return jnp.asarray(leaf, x0.dtype) if jnp.result_type(leaf).kind == "f" else leaf

    terms = jax.tree.map(cast, composite.terms)
    for term, part in zip(terms, composite.parts, strict=True):
        array = jax.eval_shape(part.read, x0)
        term._check(jax.ShapeDtypeStruct(array.shape, array.dtype))
    return Composite(terms, box, composite.parts)


def _check_type(term: Any) -> None:
    if isinstance(term, type) and issubclass(term, Regularizer):
        raise TypeError(f"regularizer must be an instance: write {term.__name__}(...).")
    if not isinstance(term, Regularizer):
        raise TypeError(
            "regularizer must be a term such as nl.prox.l1(0.1), or a dictionary of them by name, "
            f"not {term!r}. For a term of your own, subclass nl.prox.Regularizer or nl.prox.Set."
        )


class _Piece(NamedTuple):
    start: int
    shape: tuple[int, ...]
    imaginary: int | None  # How far on the imaginary parts lie.


def _part(layout: Layout, places: list[names.Place]) -> Part:
    """One leaf keeps its shape. Several count as one vector."""
    slots = layout.numeric
    sizes = [slot.size * (2 if slot.dtype.kind == "c" else 1) for slot in slots]
    starts, pieces = [0, *itertools.accumulate(sizes)], []
    for leaf, at in places:
        slot, offset = slots[leaf], 0
        for index, size in itertools.zip_longest(at, slot.shape, fillvalue=0):
            offset = offset * size + index % max(size, 1)
        imaginary = slot.size if slot.dtype.kind == "c" else None
        pieces.append(_Piece(starts[leaf] + offset, slot.shape[len(at) :], imaginary))
    if len({piece.imaginary is None for piece in pieces}) > 1:
        raise TypeError("regularizer: give real and complex unknowns a term each, by name.")
    firsts = [(p.start, p.shape) for p in pieces]
    firsts += [(p.start + p.imaginary, p.shape) for p in pieces if p.imaginary is not None]
    spans: list[tuple[int, int]] = []
    for start, shape in firsts:
        adjoins = spans and spans[-1][1] == start
        spans.append((spans.pop()[0] if adjoins else start, start + math.prod(shape)))
    shape = pieces[0].shape if len(pieces) == 1 else (sum(math.prod(p.shape) for p in pieces),)
    return Part(tuple(spans), shape, len(firsts) > len(pieces), bounded=False)


def _bounded(layout: Layout, sides: Sides | None, fixed: Any) -> np.ndarray:
    """Which entries may have a bound."""
    masks = [np.zeros(0, bool)]
    for position, slot in enumerate(layout.numeric):
        mask = np.zeros(slot.shape, bool)
        for bound in (side[position] for side in sides or ()):
            mask |= ~np.isinf(np.asarray(bound, float)) if is_concrete(bound) else True
        masks += [mask.ravel()] * (2 if slot.dtype.kind == "c" else 1)
    return np.concatenate(masks) | (False if fixed is None else fixed)
