"""Solutions in `flax.serialization`, which knows only the classes that are registered with it."""

import dataclasses
from typing import Any

from jaxopt_nl.api.curve_fit import FitSolution
from jaxopt_nl.api.multistart import MultistartSolution
from jaxopt_nl.engine.solution import Solution


def register_solutions() -> None:
    """Register every kind of solution, if Flax can be imported."""
    try:
        from flax import serialization
    except Exception:  # It is not installed, or does not suit this version of JAX.
        return

    def save(solution: Solution) -> dict[str, Any]:
        return serialization.to_state_dict(vars(solution))

    def restore(solution: Solution, state: dict[str, Any]) -> Solution:
        newer = vars(solution).keys() & {"diagnosis", "details"}  # They came with version 0.3.
        absent = dict.fromkeys(name for name in newer if state.get(name) is None)
        fields, state = vars(solution) | absent, state | absent
        return dataclasses.replace(solution, **serialization.from_state_dict(fields, state))

    for cls in (Solution, FitSolution, MultistartSolution):
        serialization.register_serialization_state(cls, save, restore, override=True)
