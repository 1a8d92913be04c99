"""What the first call costs: the size of each program, and the persistent cache."""

import os
import subprocess
import sys

import jax
import pytest

from benchmarks import first_call, workloads
from jaxopt_nl.runtime import native

MOST_OPERATIONS = {"valley": 3450, "peak": 4000, "qp": 5000, "hs71": 7100}


@pytest.mark.skipif(not native.suits(), reason="The counts are those of the native kernel.")
@pytest.mark.parametrize("name", MOST_OPERATIONS)
def test_a_lowered_batch_stays_small(name):
    work = workloads.ALL[name](4)
    lowered = jax.jit(jax.vmap(work.answer)).lower(work.x0, work.p)
    assert 500 < first_call.operations(lowered) <= MOST_OPERATIONS[name]


SCRIPT = """
import jax, jaxopt_nl as nl
jax.monitoring.register_event_listener(lambda event, **_: print(event))
print(nl.minimize(lambda x, p: (x - p) ** 2, 0.0, ({},)).x)
"""


@pytest.mark.thorough
def test_a_second_process_with_other_data_compiles_nothing(tmp_path):
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", SCRIPT.format(p)], env=os.environ | cache, text=True
        )
        for p in (2.0, 3.0)
    )
    assert "cache_misses" in first
    assert "cache_hits" in second and "cache_misses" not in second
    assert float(second.split()[-1]) == pytest.approx(3.0)
