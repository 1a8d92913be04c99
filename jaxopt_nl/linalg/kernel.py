"""Asking XLA's CPU compiler to make one native function of a call, loops included.

It does that unasked only for tiny loops. The attribute that requests it is not a documented part of
XLA. It is used only with the versions of jaxlib that have been tested, and never if the
environment variable JAXOPT_NL_NATIVE is 0.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jaxlib
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")

_TESTED_VERSIONS = ("0.10.", "0.11.", "0.12.")


def is_available() -> bool:
    """Whether the request may be made."""
    tested = jaxlib.__version__.startswith(_TESTED_VERSIONS)
    return tested and os.environ.get("JAXOPT_NL_NATIVE") != "0"


def call(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)` as one kernel. It must read every argument, and call no library."""
    # XLA aborts on an argument that is ignored, as one would be if it moved a constant inside.
    # One barrier for all would, within `shard_map`, make all differ by device.
    results = jax.jit(function)(*jax.tree.map(lax.optimization_barrier, arguments))
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
