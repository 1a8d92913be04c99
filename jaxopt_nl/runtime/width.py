"""How many lanes a pool gets, and how long they run between refills."""

import math
from typing import Any

import jax

from jaxopt_nl.tracing.programs import Traced, equations

CPU_BYTES = 2**19
"""What the lanes of a pool may touch in one tick on a CPU: about half a core's own cache."""

CPU_LANES = 128
ACCELERATOR_BYTES = 2**30
ACCELERATOR_LANES = 2**16

BURST = 4
"""The number of ticks between two refills."""


def choose(tick: Traced, data_bytes: int, size: int) -> int:
    """The number of lanes for `size` members that each bring `data_bytes` of their own."""
    state = sum(map(_bytes, jax.tree.leaves(tick.shapes)))
    lane = data_bytes + 2 * state + 2 * _largest_intermediate(tick)
    if not _on_cpu():
        return max(1, min(ACCELERATOR_BYTES // lane, ACCELERATOR_LANES, size))
    lanes = min(CPU_BYTES // lane, CPU_LANES)
    # A few lanes pay for masking without filling the vector units.
    return 1 if lanes < 16 else min(2 ** int(math.log2(lanes)), size)


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _largest_intermediate(tick: Traced) -> int:
    """The largest array that a tick computes, leaving out rearrangements of its shared data."""
    shared = {array.size for array in tick.captured}
    made = (out.aval for equation in equations(tick.program) for out in equation.outvars)
    sized = (value for value in made if hasattr(value, "size") and value.size not in shared)
    return max(map(_bytes, sized), default=0)


def _bytes(value: Any) -> int:
    return value.size * value.dtype.itemsize
