"""How many members XLA runs side by side, and for how many ticks at a time."""

import math
from collections.abc import Sequence
from typing import Any

import jax

from jaxopt_nl.tracing.programs import Traced, equations

CPU_BYTES = 2**19
"""What the lanes of a pool may touch in one tick on a CPU: about half a core's own cache."""

CPU_LANES = 128
_QUEUE_BYTES = 2**25
_PRODUCT_LANES, _PRODUCT_BYTES = 32, 2**26
_COMPUTING = ("add", "dot_general", "mul", "sub")
ACCELERATOR_BYTES = 2**30
ACCELERATOR_LANES = 2**16

BURST = 4
"""The number of ticks between two refills, or two round trips to the host."""

NARROW_BYTES = 2**24
"""What an accelerator moves in the time of a few launches. No pool is narrowed below that."""

_POOLS = 3  # Each narrower pool compiles the tick again.
_LONG_TICK = 2**27  # Bytes that take far longer to move than a round trip.


def choose(tick: Traced, data_bytes: int, shared: Sequence[Any], size: int) -> int:
    """The lanes on a CPU, for `size` members that each bring `data_bytes` of their own."""
    lane = lane_bytes(tick, data_bytes)
    lanes = min(CPU_BYTES // lane, CPU_LANES)
    if _weight_bytes(tick, shared) > lane:
        # Lanes read the weights once, in one matrix product. That is worth leaving the cache for.
        lanes = max(lanes, min(_PRODUCT_LANES, _PRODUCT_BYTES // lane))
    # A few lanes pay for masking without filling the vector units.
    return 1 if lanes < 16 else min(2 ** int(math.log2(lanes)), size)


def lane_bytes(tick: Traced, data_bytes: int) -> int:
    """About how much one lane touches in a tick."""
    return data_bytes + 2 * _state_bytes(tick) + 2 * _largest_intermediate(tick)


def queued(tick: Traced, data_bytes: int, lanes: int) -> int:
    """The most members whose states a CPU holds at once."""
    return max(lanes, _QUEUE_BYTES // (data_bytes + _state_bytes(tick)))


def widest(lane: int) -> int:
    """The most lanes of this many bytes on an accelerator."""
    return max(1, min(ACCELERATOR_BYTES // lane, ACCELERATOR_LANES))


def narrowed(count: int, lane: int) -> list[int]:
    """The numbers of lanes that an accelerator runs as a batch of `count` members drains."""
    counts = [count]
    while len(counts) < _POOLS and counts[-1] * lane > NARROW_BYTES and counts[-1] >= 16:
        # Where bytes are most of the cost, a narrower pool takes over sooner.
        counts.append(counts[-1] // (3 if counts[-1] * lane > 4 * NARROW_BYTES else 8))
    return counts


def burst(count: int, lane: int) -> int:
    """How many ticks an accelerator makes before it asks whether to go on."""
    return 1 if count * lane > _LONG_TICK else BURST


def _weight_bytes(tick: Traced, shared: Sequence[Any]) -> int:
    """The size of the largest shared matrix, unless a tick computes anything as large."""
    computed = (e for e in equations(tick.program) if e.primitive.name in _COMPUTING)
    made = max((_bytes(out.aval) for e in computed for out in e.outvars), default=0)
    largest = max((_bytes(a) for a in shared if a.ndim > 1 and a.dtype.kind == "f"), default=0)
    return largest if largest > made else 0


def _largest_intermediate(tick: Traced) -> int:
    """The largest array that a tick computes, leaving out rearrangements of its shared data."""
    shared = {array.size for array in tick.captured}
    made = (out.aval for equation in equations(tick.program) for out in equation.outvars)
    sized = (value for value in made if hasattr(value, "size") and value.size not in shared)
    return max(map(_bytes, sized), default=0)


def _state_bytes(tick: Traced) -> int:
    return sum(map(_bytes, jax.tree.leaves(tick.shapes)))


def _bytes(value: Any) -> int:
    return value.size * value.dtype.itemsize
