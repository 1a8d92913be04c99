"""The base of solvers and their parts: frozen, checked options that are also pytrees."""

import dataclasses
import functools
import numbers
import typing
from typing import Any, Literal

import jax
import numpy as np


class Options:
    """Base class for frozen dataclasses of options.

    Arrays and nested options are pytree children, so they may be traced and do not trigger
    compilation. Every other field is static. `Literal`, `int`, `float` and `bool` fields, and
    fields that hold parts, are checked against their annotations; `validate` checks ranges.
    """

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        jax.tree_util.register_pytree_node(cls, _flatten, functools.partial(_unflatten, cls))

    def __post_init__(self) -> None:
        for name, annotation in _annotations(type(self)).items():  # type: ignore[arg-type]
            wanted = _unmet(getattr(self, name), annotation)
            self.require(wanted is None, name, f"{wanted}")
        self.validate()

    def validate(self) -> None:
        """Check ranges and combinations of options with `require`."""

    def require(self, condition: Any, name: str, wanted: str) -> None:
        """Raise unless `condition` holds, saying that option `name` must be `wanted`."""
        if not isinstance(condition, jax.core.Tracer) and not condition:
            value = getattr(self, name)
            raise ValueError(f"{type(self).__name__}: {name} must be {wanted}, not {value!r}.")

    @staticmethod
    def _is_traced(leaf: Any) -> bool:
        """Whether a leaf makes the field that holds it a child."""
        return isinstance(leaf, jax.Array | np.ndarray)


@functools.cache
def _annotations(cls: type) -> dict[str, Any]:
    try:
        hints = typing.get_type_hints(cls)
    except NameError:  # A class defined in a function may name types that only it can see.
        return {}
    return {field.name: hints[field.name] for field in dataclasses.fields(cls)}


def _unmet(value: Any, annotation: Any) -> str | None:
    """What the annotation asks for, in words, if `value` plainly is not that."""
    if typing.get_origin(annotation) is Literal:
        choices = typing.get_args(annotation)
        known = isinstance(value, str | int | None) and value in choices
        return None if known else "one of " + ", ".join(map(repr, choices))
    if annotation is bool:
        return None if isinstance(value, bool | np.bool_) else "True or False"
    if annotation is int:
        return None if isinstance(value, numbers.Integral) else "an integer"
    if annotation is float:
        return None if isinstance(value, numbers.Real | jax.Array | np.ndarray) else "a number"
    if isinstance(annotation, type) and issubclass(annotation, Options):
        return None if isinstance(value, annotation) else f"an instance of a {annotation.__name__}"
    return None


def _flatten(options: Any) -> tuple[list[Any], Any]:
    def is_child(value: Any) -> bool:
        return isinstance(value, Options) or any(map(options._is_traced, jax.tree.leaves(value)))

    fields = dict(vars(options))
    # A transformation may fill the children with placeholders; they stay children.
    names = fields.pop("_children", None) or tuple(k for k, v in fields.items() if is_child(v))
    return [fields.pop(name) for name in names], (names, tuple(fields.items()))


def _unflatten(cls: type, static: Any, children: Any) -> Any:
    names, fields = static
    options: Any = object.__new__(cls)
    vars(options).update(fields, _children=names, **dict(zip(names, children, strict=True)))
    return options
