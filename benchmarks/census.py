"""What a batch would ask of an A100: kernel launches, round trips to the host, and bytes moved.

    taskset -c 0 python -m benchmarks.census [WORKLOAD...]        needs: pip install "jax[cuda12]"

It needs no GPU. XLA's GPU compiler, given a description of the device, says which kernels each loop
has. The same program then runs on the CPU, which says how often each loop turns. These are counts,
not times. Keep to one core: the program hands LAPACK batches, which can deadlock a CPU with few.
"""

import collections
import functools
import math
import os
import re
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import topologies

import jaxopt_nl as nl
from benchmarks import common, peers, workloads
from jaxopt_nl.kernels import cuda
from jaxopt_nl.tracing.programs import CALLS, apply, interpret, scan_counts

FIELD = {
    "peak": (4096, "jaxopt"),
    "valley": (4096, "optimistix"),
    "qp": (4096, "qpax"),
    "logistic": (1024, "optimistix"),
    "hs71": (4096, ""),
    "steer": (512, ""),
}
"""The members of each workload, and the peer that it is set beside."""

_DEVICE = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "cuda_compute_capability": "{ major: 8 }",
}
_NO_KERNEL = {"bitcast", "constant", "get-tuple-element", "opt-barrier", "parameter", "tuple"}
_LINE = re.compile(r"^\s+(?:ROOT )?%(\S+) = (.+?) ([a-z][\w-]*)\((.*?)\)(.*)$", re.MULTILINE)


def cost(counts: collections.Counter) -> float:
    """A weighted sum to rank by: 2 µs a launch, 10 µs a round trip and 1.5 TB/s, in ms."""
    return 0.002 * counts["launches"] + 0.01 * counts["trips"] + counts["bytes"] / 1.5e9


class Replay:
    """Runs a program as a GPU would, with a name for each loop and branch, and counts them."""

    def __init__(self, closed: Any) -> None:
        self.closed = closed
        self.names: dict[tuple[int, ...], int] = {}
        self.turns: collections.Counter = collections.Counter()

    def __call__(self, counting: bool, *arrays: Any) -> list[Any]:
        return self._call(self.closed, (), counting)(*arrays)

    def _call(self, closed: Any, path: tuple[int, ...], counting: bool) -> Callable[..., list[Any]]:
        program, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", [])

        def run(*inputs: Any) -> list[Any]:
            places = iter(range(len(program.eqns)))

            def rule(equation: Any, values: list[Any]) -> list[Any]:
                return self._results(equation, values, (*path, next(places)), counting)

            return interpret(program, [*constants, *inputs], rule)

        return run

    def _counted(self, closed: Any, path: tuple[int, ...], counting: bool) -> Callable[..., Any]:
        name = self.names.setdefault(path, len(self.names))

        def run(*inputs: Any) -> list[Any]:
            if counting:
                jax.debug.callback(lambda: self.turns.update([name]))
            return self._call(closed, path, counting)(*inputs)

        return run

    def _results(self, equation: Any, inputs: list, path: tuple[int, ...], counting: bool) -> list:
        kind, params = equation.primitive.name, equation.params
        if kind in CALLS:
            return self._call(params[CALLS[kind]], path, counting)(*inputs)
        if platforms := params.get("branches_platforms"):
            k = next(k for k, names in enumerate(platforms) if not names or "cuda" in names)
            return self._call(params["branches"][k], path, counting)(*inputs[1:])
        if kind not in ("cond", "scan", "while"):
            return apply(equation, *inputs)
        programs = params.get("branches") or [params.get("body_jaxpr") or params["jaxpr"]]
        bodies = [self._counted(p, (*path, k), counting) for k, p in enumerate(programs)]
        with jax.named_scope(f"place{self.names[*path, 0]}_"):
            if kind == "cond":
                return lax.switch(inputs[0], bodies, *inputs[1:])
            if kind == "scan":
                return _scan(equation, bodies[0], inputs)
            return _while(
                params, self._call(params["cond_jaxpr"], (*path, 1), False), *bodies, inputs
            )


def _scan(equation: Any, body: Callable[..., Any], inputs: list[Any]) -> list[Any]:
    fixed, carried = scan_counts(equation)

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        found = body(*inputs[:fixed], *carry, *row)
        return found[:carried], found[carried:]

    how = (equation.params[key] for key in ("length", "reverse", "unroll"))
    carry, rows = lax.scan(step, inputs[fixed : fixed + carried], inputs[fixed + carried :], *how)
    return carry + rows


def _while(params: Any, test: Any, body: Any, inputs: list[Any]) -> list[Any]:
    split, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def step(carry: list[Any]) -> list[Any]:
        wanted, new = test(*inputs[:split], *carry)[0], body(*inputs[split:end], *carry)
        if not jnp.ndim(wanted):
            return new
        masks = (lax.broadcast_in_dim(wanted, jnp.shape(old), range(wanted.ndim)) for old in carry)
        return list(map(lax.select, masks, new, carry))

    return lax.while_loop(lambda c: jnp.any(test(*inputs[:split], *c)[0]), step, inputs[end:])


def tally(module: str, turns: collections.Counter) -> collections.Counter:
    """The counts of a compiled module whose named loops and branches ran `turns` times.

    A kernel moves its operands and results in full, so slices are overcounted.
    """
    found = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", module, re.MULTILINE | re.DOTALL)
    blocks, total = {name: text for _, name, text in found}, collections.Counter[str]()

    def visit(block: str, times: int) -> None:
        sizes = {}
        for name, shape, operation, operands, rest in _LINE.findall(blocks[block]):
            sizes[name], called = _bytes(shape), dict(re.findall(r"(\w+)=\{?%([\w.-]+)", rest))
            place = int([0, *re.findall(r"place(\d+)_", rest)][-1])
            if operation == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                visit(called["body"], times * int(known[1]) if known else turns[place])
                asked = 0 if known else turns[place] + times
                visit(called["condition"], asked)
                total["trips"] += asked
            elif operation == "conditional":
                branches = rest.partition("branch_computations={")[2].partition("}")[0]
                for k, branch in enumerate(re.findall(r"%([\w.-]+)", branches)):
                    visit(branch, turns[place + k])
                total["trips"] += times
            elif operation in ("async-start", "call"):
                visit(called.get("to_apply") or called["calls"], times)
            elif operation not in _NO_KERNEL and not operation.endswith("-done"):
                read = sum(sizes.get(operand, 0) for operand in re.findall(r"%([\w.-]+)", operands))
                total.update(launches=times, bytes=times * (sizes[name] + read))

    visit(next(name for entry, name, _ in found if entry), 1)
    return total


def _bytes(shape: str) -> int:
    arrays = re.findall(r"\b[a-z]+(\d*)\[([\d,]*)\]", shape)
    return sum(int(b or 8) // 8 * math.prod(map(int, re.findall(r"\d+", d))) for b, d in arrays)


def _compiled(function: Callable[..., Any], arrays: Sequence[Any]) -> str:
    fields = " ".join(f"{key}: {value}" for key, value in _DEVICE.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "A100"'
    topology = topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=there) for array in arrays]
    return jax.jit(function).lower(*shapes).compile({"xla_gpu_autotune_level": 0}).as_text() or ""


def _ours(work: workloads.Workload, x0: Any, p: Any) -> Any:
    return work.solve(x0, p, peers.TOL).x


def census(name: str, entrant: str, members: int, draws: int) -> dict[str, Any]:
    """The mean counts of plain `vmap` over some draws of a workload, and the share solved."""
    works = [workloads.ALL[name](members, seed) for seed in range(draws)]
    work = works[0]
    solve = getattr(peers, entrant)(work) if entrant != "ours" else functools.partial(_ours, work)
    # With a CPU as the default, the accelerator's program would be traced only when it is lowered.
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        replay = Replay(jax.make_jaxpr(jax.vmap(solve))(work.x0, work.p))
    module = _compiled(functools.partial(replay, False), jax.tree.leaves((work.x0, work.p)))
    run, total, solved = jax.jit(functools.partial(replay, True)), collections.Counter[str](), 0.0
    for work in works:
        replay.turns.clear()
        solved += work.share_solved(np.asarray(run(*jax.tree.leaves((work.x0, work.p)))[0])) / draws
        jax.effects_barrier()
        total += tally(module, replay.turns)
    mean = {key: total[key] / draws for key in ("launches", "trips", "bytes")}
    print(
        f"{name:9}{entrant:11}{mean['launches']:7.0f} launches {mean['trips']:5.0f} round trips",
        f"{mean['bytes'] / 1e9:6.1f} GB  cost {cost(total) / draws:5.1f}  solved {solved:.3f}",
        flush=True,
    )
    return {
        "workload": name,
        "entrant": entrant,
        "cost": cost(total) / draws,
        "solved": solved,
    } | mean


def kernel_census(name: str, members: int) -> dict[str, Any]:
    """The launches of a batch with a thread for each member, and what `ptxas` says of a thread."""
    work, result = workloads.ALL[name](members), {"workload": name, "entrant": "kernel"}
    solve = jax.vmap(functools.partial(_ours, work))
    flat = lambda *at: solve(*jax.tree.unflatten(jax.tree.structure((work.x0, work.p)), at))  # noqa: E731
    with nl.use_kernels(cuda=True), mock.patch.object(cuda, "module", wraps=cuda.module) as spy:
        (path,) = nl.explain(solve, work.x0, work.p, platform="cuda")
        if not path.kernel:
            print(f"{name:9}kernel     not used: {path.reason}", flush=True)
            return result | {"reason": path.reason}
        module = _compiled(flat, jax.tree.leaves((work.x0, work.p)))
    text, threads, scratch = cuda.module(*spy.call_args.args)
    assembler = Path(cuda.library()[0].parents[2], "bin", "ptxas")
    command = [assembler, "-v", "-arch=sm_80", "-o", os.devnull]
    with tempfile.NamedTemporaryFile("w", suffix=".ptx") as file:
        print(cuda.ptx(text), file=file, flush=True)
        said = subprocess.run(
            [*command, file.name], capture_output=True, text=True, check=True
        ).stderr
    words = {"registers": "registers", "spills": "bytes spill stores", "stack": "bytes stack frame"}
    result |= {
        key: max(map(int, re.findall(rf"(\d+) {text}", said))) for key, text in words.items()
    }
    result |= {
        "launches": tally(module, collections.Counter())["launches"],
        "scratch": scratch // threads,
    }
    line = "{workload:9}kernel     {launches:7} launches {registers:4} registers; for each thread, "
    print(
        (line + "{spills} bytes of spills, {stack} of stack, {scratch} of scratch").format(
            **result
        ),
        flush=True,
    )
    return result


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = common.parser(__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(FIELD))
    parser.add_argument(
        "--entrants", nargs="+", metavar="NAME", help="ours, kernel, or a peer in JAX"
    )
    parser.add_argument("--size", type=int, help="the number of members")
    parser.add_argument("--draws", type=int, default=8, help="how many batches to average over")
    options = parser.parse_args(arguments)
    if not {*options.workloads} <= {*FIELD}:
        parser.error(f"WORKLOAD is one of {', '.join(FIELD)}")
    common.announce()
    results = []
    for name in options.workloads or FIELD:
        members, peer = FIELD[name]
        for entrant in options.entrants or ["ours", "kernel", *peer.split()]:
            size = options.size or members
            own = entrant == "kernel"
            results.append(
                kernel_census(name, size) if own else census(name, entrant, size, options.draws)
            )
            common.save(options.json, results)


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    main()
