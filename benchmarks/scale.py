"""How time and peak memory grow. Each figure comes from a process of its own.

    python -m benchmarks.scale [PART...]

unknowns  five kinds of problem, solved and differentiated, at n = 10⁵ and 10⁶
batch     10⁴ and 10⁵ peak fits under vmap
devices   10⁵ peak fits by nl.batch on one CPU device and on two
stream    10⁵ and 10⁶ peak fits from a memory map, in chunks
"""

import functools
import json
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxopt_nl as nl
from benchmarks import common, large, workloads

PARTS = ("unknowns", "batch", "devices", "stream")
_CHUNK = 8192

Job = tuple[str, int, dict[str, str]]
"""What to run, its size, and its environment variables."""


def pairs(part: str, shrink: int) -> Iterator[tuple[Job, Job]]:
    """The jobs of a part, as pairs to compare."""
    size = 10**5 // shrink
    if part == "devices":
        one, two = ({"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": count} for count in "12")
        yield (part, size, one), (part, size, two)
        return
    size = size // 10 if part == "batch" else size
    for name in large.ALL if part == "unknowns" else [part]:
        yield (name, size, {}), (name, 10 * size, {})


def measure(name: str, size: int) -> dict[str, Any]:
    """Run a job in this process, which must have run nothing else."""
    with tempfile.TemporaryDirectory() as folder:
        timing = common.timed(_prepare(name, size, Path(folder)), budget=2.0)
    # Linux counts kibibytes, and macOS bytes.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (sys.platform == "darwin" or 1024)
    return {
        "job": name,
        "size": size,
        "devices": jax.device_count(),
        "first_call": timing.first,
        "seconds": timing.warm,
        "peak_bytes": peak,
        "device_peak_bytes": (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"),
        "solved": float(np.mean(timing.result[1]) * np.isfinite(timing.result[0]).all()),
    }


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = common.parser(__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--shrink", type=int, default=1, metavar="K", help="divide all sizes by K")
    parser.add_argument("--job", nargs=2, metavar=("NAME", "SIZE"), help="run one job, here")
    options = parser.parse_args(arguments)
    if options.job:
        print(json.dumps(measure(options.job[0], int(options.job[1]))))
        return
    if not {*options.parts} <= {*PARTS}:
        parser.error(f"PART is one of {', '.join(PARTS)}")
    results = []
    for part in options.parts or PARTS:
        for jobs in pairs(part, options.shrink):
            results += [small := _in_child(*jobs[0]), big := _in_child(*jobs[1])]
            time, memory = (big[key] / small[key] for key in ("seconds", "peak_bytes"))
            print(f"{'':14}time x {time:.2f} (speed x {1 / time:.2f}), memory x {memory:.2f}")
    # Only now may this process claim the accelerator.
    common.announce()
    common.save(options.json, results)


def _in_child(name: str, size: int, variables: dict[str, str]) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.scale", "--job", name, str(size)]
    root = Path(__file__).parents[1]
    result = json.loads(subprocess.check_output(command, env=os.environ | variables, cwd=root))
    print(
        f"{name:14}size {size:8}  devices {result['devices']}  {result['seconds']:8.3f} s",
        f" peak {result['peak_bytes'] / 2**20:6.0f} MiB  solved {result['solved']:.3f}",
        flush=True,
    )
    return result


def _prepare(name: str, size: int, folder: Path) -> Callable[[], tuple[Any, Any]]:
    """A call that returns the job's numbers and which solves succeeded."""
    if name in large.ALL:

        def mean(a: Any) -> tuple[Any, Any]:
            solution = large.ALL[name](size, a)
            return solution.x.mean(), solution.success

        return functools.partial(jax.jit(jax.grad(mean, has_aux=True)), 1.0)
    work = workloads.peak(min(size, _CHUNK))
    fit = functools.partial(work.answer, work.x0[0])
    if name != "stream":
        batched = nl.batch(fit) if name == "devices" else jax.jit(jax.vmap(fit))
        return functools.partial(batched, jax.device_put(np.resize(work.p, (size, 64))))
    with (folder / "curves").open("wb") as file:
        for start in range(0, size, _CHUNK):
            file.write(work.p[: size - start].tobytes())
    curves = np.memmap(folder / "curves", work.p.dtype, "r", shape=(size, 64))
    return functools.partial(nl.batch(fit, chunk_size=_CHUNK), curves)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
