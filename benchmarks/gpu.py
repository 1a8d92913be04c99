"""Check and time the library on the device that JAX finds, in under eight minutes.

    pip install . optimistix && python -m benchmarks.gpu

It compares answers and derivatives with references, then times the workloads in both dtypes at
three batch sizes beside optimistix, and writes gpu.md and gpu.json. Small problems run both on
XLA's path and as the kernel that has a thread for each member. A failure, even a crash, costs
only its own row. Rows for which the time does not suffice are the last, and say so. The exit code
is 1 if a check did not pass, or if a solve of this library raised or crashed.
"""

import functools
import itertools
import json
import os
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

import jaxopt_nl as nl
from benchmarks import common, isolation, peers, references, workloads
from benchmarks.isolation import Result

SIZES = {
    "peak": (256, 4096, 65536),
    "valley": (256, 4096, 65536),
    "logistic": (64, 1024, 8192),
    "qp": (256, 4096, 32768),
    "denoise": (1, 4, 16),
    "steer": (32, 512, 4096),
    "hs71": (256, 4096, 65536),
}
_UNCONSTRAINED = ("peak", "valley", "logistic", "denoise")  # Those that optimistix can solve.
_SMALL = ("peak", "valley", "hs71", "fit", "constrained")  # Those that one thread can run.
_SLOW = ("qp", "constrained", "sparse", "steer", "hs71")  # A GPU may compile these for minutes.
_DISTINCT = 4096  # Larger batches repeat these members.

# The errors allowed in x and its derivative, the peer's tolerance, and the judge's.
_ERROR = {"float32": 1e-3, "float64": 1e-6}
_SLOPE_ERROR = {"float32": 1e-2, "float64": 1e-5}
_PEER_TOL = {"float32": 1e-5, "float64": 1e-7}
_SOLVED = {"float32": 1e-2, "float64": 1e-5}


def check(name: str, dtype: str, entrant: str) -> Callable[[], Result]:
    """The job of comparing one kind of problem with its reference."""
    _begin(dtype)
    with _path(entrant):
        compare = references.compiled(references.ALL[name]())

    def run() -> Result:
        found = compare()
        close = found.x_error <= _ERROR[dtype] and found.slope_error <= _SLOPE_ERROR[dtype]
        return {"passed": close and found.success == 1, **found._asdict()}

    return run


def timing(name: str, dtype: str, size: int, entrant: str) -> Callable[[], Result]:
    """The job of timing one batch under plain `jax.vmap`."""
    _begin(dtype)
    work = workloads.ALL[name](min(size, _DISTINCT))

    def ours(x0: Any, p: Any) -> Any:
        return work.solve(x0, p).x

    solve = peers.optimistix(work, _PEER_TOL[dtype]) if entrant == "optimistix" else ours
    data, start = work.repeated(size, dtype), time.perf_counter()
    with _path(entrant):
        program = jax.jit(jax.vmap(solve)).lower(*data).compile()
    compiling = time.perf_counter() - start

    def run() -> Result:
        timed = common.timed(functools.partial(program, *jax.device_put(data)), budget=0.5)
        solved = work.share_solved(timed.result[:_DISTINCT], _SOLVED[dtype])
        return {"compiling": compiling, "rate": size / timed.warm, "solved": solved}

    return run


def plan(small: bool) -> list[dict[str, Any]]:
    """The arguments of each job. Checks and middle sizes come first, the quick ones ahead."""
    kinds = ("fit", "fixed_point") if small else references.ALL
    sizes = {"peak": (8,)} if small else {k: (v[1], v[2], v[0]) for k, v in SIZES.items()}
    ranked = [
        (0, dict(name=name, dtype=dtype, entrant=entrant))
        for name, dtype in itertools.product(kinds, common.DTYPES)
        for entrant in _paths(name)
    ]
    for name, dtype in itertools.product(sizes, common.DTYPES):
        entrants = _paths(name) + ["optimistix"] * (name in _UNCONSTRAINED)
        for (rank, size), entrant in itertools.product(enumerate(sizes[name]), entrants):
            ranked.append((rank, dict(name=name, dtype=dtype, size=size, entrant=entrant)))
    return [row for _, row in sorted(ranked, key=lambda job: (job[0], job[1]["name"] in _SLOW))]


def report(machine: Result, rows: list[Result]) -> str:
    """The tables, in Markdown."""
    lines = [", ".join(f"{key}: {value}" for key, value in machine.items()), ""]
    lines += ["| check | dtype | path | successes | error of x | of its derivative | result |"]
    lines += ["| --- | --- | --- | ---: | ---: | ---: | --- |"]
    for row in (row for row in rows if "size" not in row):
        figures = " | | "
        if "error" not in row:
            figures = "{success:.0%} | {x_error:.1e} | {slope_error:.1e}".format(**row)
        result = row.get("error") or ("passed" if row["passed"] else "FAILED")
        lines.append(
            f"| {row['name']} | {row['dtype']} | {row['entrant']} | {figures} | {result} |"
        )

    lines += [
        "",
        "| workload | dtype | batch | path | solves a second | solved | compiling, s | ratio |",
    ]
    lines += ["| --- | --- | ---: | --- |" + " ---: |" * 4]
    timed = {(r["name"], r["dtype"], r["size"], r["entrant"]): r for r in rows if "size" in r}
    for (name, dtype, size, entrant), row in sorted(timed.items()):
        peer = timed.get((name, dtype, size, "optimistix"), {})
        ratio = f"{row['rate'] / peer['rate']:.2f}" if "rate" in row and "rate" in peer else ""
        lines.append(f"| {name} | {dtype} | {size:,} | {entrant} | {_cells(row)} | {ratio} |")
    return "\n".join(lines) + "\n"


def has_failed(row: Result) -> bool:
    """Whether a row shows a fault of this library, which a lack of time for timing is not."""
    if "size" not in row:
        return not row.get("passed")
    return row["entrant"] != "optimistix" and row.get("error", isolation.LATE) != isolation.LATE


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The result is its exit code."""
    parser = common.parser(__doc__)
    add = parser.add_argument
    add("--small", action="store_true", help="two checks and one tiny batch, as CI runs on a CPU")
    add("--minutes", type=float, default=7.5, help="when to stop")
    workers = min(max(common.cores() // 2, 2), 8)
    add("--workers", type=int, default=workers, help="processes; 1 if only one may use the device")
    add("--out", type=Path, default=Path(), metavar="FOLDER")
    options = parser.parse_args(arguments)
    if options.workers < 1 or options.minutes <= 0:
        parser.error("--workers and --minutes must be positive")
    options.out.mkdir(parents=True, exist_ok=True)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The workers share a GPU.

    rows = plan(options.small)
    jobs = [functools.partial(timing if "size" in row else check, **row) for row in rows]
    results = isolation.run([_machine, *jobs], options.workers, 60 * options.minutes)
    machine, done = next(results), list[Result]()
    print(machine, flush=True)
    for result, row in zip(results, rows, strict=True):
        done.append(row | result)
        print(f"{len(done)}/{len(rows)}", *row.values(), result.get("error", "done"), flush=True)
        (options.out / "gpu.md").write_text(report(machine, done))
        saved = json.dumps({"machine": machine, "results": done}, indent=1)
        (options.json or options.out / "gpu.json").write_text(saved + "\n")
    print("", report(machine, done), sep="\n")
    return int(any(map(has_failed, done)))


def _paths(name: str) -> list[str]:
    return ["xla"] + ["kernel"] * (name in _SMALL)


def _path(entrant: str) -> Any:
    return nl.use_kernels(cpu=entrant == "kernel", cuda=entrant == "kernel")


def _machine() -> Callable[[], Result]:
    """The job of naming the device, which the main process must leave to the workers."""
    return (common.machine() | {"platform": jax.default_backend()}).copy


def _begin(dtype: str) -> None:
    warnings.simplefilter("ignore")
    jax.clear_caches()
    jax.config.update("jax_enable_x64", dtype == "float64")


def _cells(row: Result) -> str:
    if "rate" not in row:
        return f"{row.get('error', '')} | |"
    return "{rate:,.1f} | {solved:.0%} | {compiling:.0f}".format(**row)


if __name__ == "__main__":
    raise SystemExit(main())
