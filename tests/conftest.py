"""Tests run in float64 with strict promotion on four CPU devices, and XLA's default flags.

With JAXOPT_NL_TEST_PLATFORM=cuda they run on a GPU instead, less those that are marked `cpu`.
"""

import gc
import os

import pytest

PLATFORM = os.environ.get("JAXOPT_NL_TEST_PLATFORM")
if PLATFORM:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The workers share the device.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402

# The first is the default. Callbacks need the CPU beside it.
jax.config.update("jax_platforms", ",".join(dict.fromkeys([PLATFORM or "cpu", "cpu"])))
jax.config.update("jax_num_cpu_devices", 1 if PLATFORM else 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# Tracing and lowering dominate the run. Source locations and frequent collections only slow them.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 20, 100)

# These test the CPU's own paths, or need four devices even to be imported.
CPU_ONLY = ["api/test_batch.py", "kernels", "runtime", "tracing/test_lapack.py"]
collect_ignore = CPU_ONLY if PLATFORM else []


def pytest_configure():
    if PLATFORM not in (None, "", "cpu") and jax.default_backend() == "cpu":
        raise pytest.UsageError(f"JAXOPT_NL_TEST_PLATFORM is {PLATFORM}, but JAX finds only a CPU.")


def pytest_runtest_setup(item):
    if PLATFORM and item.get_closest_marker("cpu"):
        pytest.skip("It needs four CPU devices.")
