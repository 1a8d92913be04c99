"""The processor time until the first answer of a batch of 64, beside optimistix's BFGS on valley.

    taskset -c 0 python -m benchmarks.first_call [WORKLOAD...]

Leave JAX's persistent cache and XLA_FLAGS unset.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax

from benchmarks import common, peers, workloads

WORKLOADS = ("valley", "peak", "logistic", "qp", "hs71", "steer")


def stages(solve: Callable[..., Any], work: workloads.Workload) -> dict[str, float]:
    """The seconds to trace; to lower, which includes a kernel's compiling; and for XLA."""
    program, seconds = jax.jit(jax.vmap(solve)), {}
    for stage, arguments in {"trace": (work.x0, work.p), "lower": (), "compile": ()}.items():
        start = time.process_time()
        program = getattr(program, stage)(*arguments)
        seconds[stage] = time.process_time() - start
    return seconds


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = common.parser(__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    options = parser.parse_args(arguments)
    if not {*options.workloads} <= {*WORKLOADS}:
        parser.error(f"WORKLOAD is one of {', '.join(WORKLOADS)}")
    common.announce()
    valley, results = workloads.valley(64), []
    unit = sum(stages(peers.optimistix(valley), valley).values())
    print(f"optimistix {unit:.2f} s")
    for name in options.workloads or WORKLOADS:
        work = workloads.ALL[name](64)
        seconds = stages(lambda x0, p, work=work: work.solve(x0, p, peers.TOL).x, work)
        results.append({"workload": name, "ratio": sum(seconds.values()) / unit} | seconds)
        line = "{workload:9} trace {trace:.2f}, lower {lower:.2f}, XLA {compile:.2f} s; {ratio:.2f}"
        print(line.format(**results[-1]), "of optimistix", flush=True)
    common.save(options.json, results)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
