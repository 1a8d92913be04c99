"""Throughput by batch size and dtype on the device that JAX finds.

    python -m benchmarks.sweep [WORKLOAD...] [--out FOLDER]

It writes sweep.md, sweep.json and sweep.png. A curve ends once a batch takes longer than --patience
or does not fit in memory.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks import common, workloads

_DISTINCT = 4096  # Larger batches repeat these members.


def curve(name: str, dtype: str, sizes: Sequence[int], patience: float) -> Iterator[dict[str, Any]]:
    """The results of one workload in one dtype, with default options, at growing sizes."""
    with jax.enable_x64(dtype == "float64"):
        work = workloads.ALL[name](min(max(sizes), 1 if name == "denoise" else _DISTINCT))
        run = jax.jit(jax.vmap(work.answer))
        for size in sorted(sizes):
            try:
                data = jax.device_put(work.repeated(size, dtype))
                timing = common.timed(functools.partial(run, *data), budget=0.5)
            except (MemoryError, jax.errors.JaxRuntimeError) as error:
                print(f"{name} in {dtype} stops at {size}: {str(error)[:100]}")
                return
            yield {
                "workload": name,
                "dtype": dtype,
                "size": size,
                "first_call": timing.first,
                "rate": size / timing.warm,
                "success": float(np.mean(timing.result[1])),
            }
            if timing.warm > patience:
                return


def plot(results: list[dict[str, Any]], path: Path) -> None:
    """One panel for each workload, with one line for each dtype."""
    from matplotlib.figure import Figure

    names = list(dict.fromkeys(result["workload"] for result in results))
    figure = Figure(figsize=(max(3.4 * len(names), 5), 3.3), layout="constrained")
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for (name, panel), dtype in itertools.product(zip(names, panels, strict=True), common.DTYPES):
        line = [r for r in results if (r["workload"], r["dtype"]) == (name, dtype)]
        panel.loglog([r["size"] for r in line], [r["rate"] for r in line], "o-", label=dtype)
        panel.set(title=name, xlabel="batch size")
        panel.grid(True, alpha=0.3)
    panels[0].set_ylabel("solves a second")
    panels[0].legend()
    figure.suptitle("{device}, JAX {jax}".format(**common.machine()), fontsize="medium")
    figure.savefig(path, dpi=130)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = common.parser(__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help="peak and valley if none")
    parser.add_argument("--sizes", nargs="+", type=int, default=[1, 32, 1024, 2**15, 2**20])
    parser.add_argument("--patience", type=float, default=0.1, metavar="SECONDS")
    parser.add_argument("--out", type=Path, default=Path(), metavar="FOLDER")
    options = parser.parse_args(arguments)
    if not {*options.workloads} <= {*workloads.ALL}:
        parser.error(f"WORKLOAD is one of {', '.join(workloads.ALL)}")
    common.announce()
    table = ["| workload | dtype | batch | first call, s | solves a second | success |"]
    table.append("| --- | --- | ---: | ---: | ---: | ---: |")
    print(*table, sep="\n")
    row = "| {workload} | {dtype} | {size:,} | {first_call:.2f} | {rate:,.0f} | {success:.1%} |"
    results = []
    for name, dtype in itertools.product(options.workloads or ["peak", "valley"], common.DTYPES):
        for result in curve(name, dtype, options.sizes, options.patience):
            results.append(result)
            table.append(row.format(**result))
            print(table[-1], flush=True)
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "sweep.md").write_text("\n".join(table) + "\n")
    common.save(options.json or options.out / "sweep.json", results)
    plot(results, options.out / "sweep.png")


if __name__ == "__main__":
    main()
