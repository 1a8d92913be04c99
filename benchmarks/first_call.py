"""Where the first call of a batch of 64 spends its time, and how many operations it compiles.

    taskset -c 0 python -m benchmarks.first_call [WORKLOAD...]

Leave JAX's persistent cache and XLA_FLAGS unset.
"""

import time
from collections.abc import Sequence
from typing import Any

import jax

from benchmarks import common, peers, workloads

WORKLOADS = ("valley", "peak", "logistic", "qp", "hs71", "steer")


def operations(lowered: Any) -> int:
    """The number of operations in a lowered program. A function called twice counts once."""
    return sum(lowered.as_text().count(f"= {start}stablehlo.") for start in ("", '"'))


def measure(name: str) -> dict[str, Any]:
    """The seconds of processor time for each stage, and the operations."""
    jax.clear_caches()
    work, clock = workloads.ALL[name](64), [time.process_time()]
    solve = jax.jit(jax.vmap(lambda x0, p: work.solve(x0, p, peers.TOL).x))
    lowered = solve.lower(work.x0, work.p)
    clock.append(time.process_time())
    lowered.compile()
    seconds = {"lower": clock[1] - clock[0], "compile": time.process_time() - clock[1]}
    return {"workload": name, "operations": operations(lowered)} | seconds


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = common.parser(__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    options = parser.parse_args(arguments)
    if not {*options.workloads} <= {*WORKLOADS}:
        parser.error(f"WORKLOAD is one of {', '.join(WORKLOADS)}")
    common.announce()
    results = []
    for name in options.workloads or WORKLOADS:
        results.append(measure(name))
        line = "{workload:9}{operations:6} operations; lower {lower:.1f} s, compile {compile:.1f} s"
        print(line.format(**results[-1]), flush=True)
    common.save(options.json, results)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
