"""What the first call costs: the size of each program, and the persistent cache."""

import os
import subprocess
import sys

import jax
import pytest

from benchmarks import workloads
from jaxopt_nl.kernels import host

MOST_LINES = {"valley": 7500, "peak": 11_000, "qp": 17_000, "hs71": 19_000}


@pytest.mark.parametrize("name", MOST_LINES)
def test_a_lowered_batch_stays_small(name, monkeypatch):
    texts, header, work = [], host.header, workloads.ALL[name](4)
    monkeypatch.setattr(
        host, "header", lambda text, *rest: texts.append(text) or header(text, *rest)
    )
    lowered = jax.jit(jax.vmap(work.answer)).lower(work.x0, work.p)
    assert lowered.as_text().count(" = stablehlo.") < 200
    assert 2000 < texts[0].count("\n") <= MOST_LINES[name]


SCRIPT = """
import jax, jaxopt_nl as nl
jax.monitoring.register_event_listener(lambda event, **_: print(event))
from jaxopt_nl.kernels import host
compiled = host._compiled
host._compiled = lambda text: print("cache_misses of LLVM") or compiled(text)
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
    assert "cache_misses of LLVM" in first
    assert "cache_hits" in second and "cache_misses" not in second
    assert float(second.split()[-1]) == pytest.approx(3.0)
