"""What `curve_fit` asks of a model that knows its own parameters, as those of `nl.models` do."""

import abc
from collections.abc import Mapping
from typing import Any

from jaxopt_nl.api import names


class Guessing(abc.ABC):
    """A model that can guess a start."""

    @abc.abstractmethod
    def guess(self, x: Any, y: Any, *, counts: bool = False) -> Any:
        """Parameters with which the model roughly follows y."""

    @abc.abstractmethod
    def bounds(self, *, counts: bool = False) -> dict[str, Any]:
        """The bounds of those parameters that have any, by name."""

    @property
    @abc.abstractmethod
    def fixed(self) -> list[str]:
        """The names of the parameters that are not to be fitted."""


def completed(model: Guessing, bounds: Any, fixed: Any, counts: bool) -> dict[str, Any]:
    """The user's `bounds` and `fixed`, joined with the model's. Bounds as a tuple replace those."""
    if bounds is None or isinstance(bounds, Mapping):
        # The later of two entries counts. As tuples, these keys leave the user's their order.
        own = {(name,): pair for name, pair in model.bounds(counts=counts).items()}
        bounds = own | dict(bounds or {})
    return {"bounds": bounds, "fixed": [*model.fixed, *names.listed("fixed", fixed)]}
