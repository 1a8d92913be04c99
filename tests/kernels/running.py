"""Any function as a kernel, beside plain JAX."""

from unittest import mock

import jax
import numpy as np

from jaxopt_nl.kernels import cpu, support
from jaxopt_nl.runtime import functions
from jaxopt_nl.tracing.programs import trace


def as_kernel(function):
    def run(*arguments):
        traced = trace(lambda: function(*arguments))
        assert (reason := support.obstacle(traced.program, "cpu")) is None, reason
        return functions.as_kernel("function", support.LARGEST_ARRAY, traced)

    return run


def at_both_widths(function, *arguments, in_axes=0):
    """The results for a batch, with a member in each lane and with one member at a time."""
    for cache in (2**40, 0):
        with mock.patch.object(cpu, "_CACHE", cache):
            yield jax.jit(jax.vmap(as_kernel(function), in_axes))(*arguments)


def assert_same(function, *arguments, in_axes=0, rtol=0.0, atol=0.0):
    expected = jax.tree.leaves(jax.jit(jax.vmap(function, in_axes))(*arguments))
    for found in at_both_widths(function, *arguments, in_axes=in_axes):
        for k, (a, b) in enumerate(zip(jax.tree.leaves(found), expected, strict=True)):
            assert (a.shape, a.dtype) == (b.shape, b.dtype)
            if a.dtype.kind in "fc":
                np.testing.assert_allclose(a, b, rtol=rtol, atol=atol, err_msg=f"result {k}")
            else:
                np.testing.assert_array_equal(a, b, err_msg=f"result {k}")
