"""Throughput beside other libraries, in float64 to a tolerance of 1e-6.

    taskset -c 0 python -m benchmarks.race [WORKLOAD...] [--entrants NAME...]

This library always runs under plain `jax.vmap`. A JAX peer runs that way too, and as NAME/K in
`lax.map` over chunks of K. An entrant counts if it solves 99% of the members. The limit is the
rate of the bare evaluations of functions and derivatives that our solves needed. The entrant
`dual` is no peer, but our `DualActiveSetQP`.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxopt_nl as nl
from benchmarks import common, families, limit, peers, workloads
from benchmarks.workloads import Workload

FIELD = {
    "valley": "optimistix optimistix/1 optimistix/32 optax optax/1",
    "peak": "jaxopt jaxopt/1 jaxopt/32 optimistix optimistix/32 scipy",
    "logistic": "optimistix optimistix/1 optax/1 jaxopt jaxopt/1 scipy",
    "qp": "dual daqp piqp qpax qpax/1 qpax/32",
    "hs71": "ipopt fatrop scipy",
    "steer": "ipopt fatrop scipy",
    "denoise": "optax/1 jaxopt/1 optimistix/1 scipy",
    **dict.fromkeys(("decay", "dose", "ring"), "jaxopt/1 jaxopt/32 optimistix/32"),
    **dict.fromkeys(("median", "weibull", "counts"), "optimistix/1 optimistix/32 optax/1 jaxopt/1"),
}
_TITLES = {
    "valley": "small minimizations",
    "peak": "curve fits",
    "logistic": "logistic regressions",
    "qp": "dense QPs",
    "hs71": "tiny constrained programs",
    "steer": "control problems",
    "denoise": "one large image",
    **dict.fromkeys(("decay", "dose", "ring"), "small fits"),
    **dict.fromkeys(("median", "weibull", "counts"), "small minimizations"),
}
_WORKLOADS = workloads.ALL | families.ALL
_ENOUGH = 0.99


def race(name: str, entrant: str, work: Workload) -> dict[str, Any]:
    """One entrant's first call in seconds, its warm solves a second, and the share solved."""
    jax.clear_caches()
    timing = common.timed(_runner(name, entrant, work))
    x, evals = timing.result if entrant == "ours" else (timing.result, None)
    result = {"workload": name, "entrant": entrant, "first_call": timing.first}
    result |= {"rate": len(x) / timing.warm, "solved": work.share_solved(x)}
    print(
        f"{name:9}{entrant:14} first call {timing.first:6.2f} s {result['rate']:11.2f} /s",
        f" solved {result['solved']:.3f}",
        flush=True,
    )
    if evals is not None:
        mean = float(np.mean(evals))
        result |= {"evals": mean, "limit": len(x) / limit.seconds(work, mean)}
    return result


def compare(results: list[dict[str, Any]]) -> None:
    """Add to our result of one workload its ratio to the fastest peer, and print the summary."""
    rivals = [r for r in results if r["entrant"] not in ("ours", "dual") and r["solved"] >= _ENOUGH]
    for ours in (result for result in results if result["entrant"] == "ours"):
        parts = [
            f"{ours['evals']:.1f} evaluations a solve",
            f"{ours['limit'] / ours['rate']:.1f} times as long as the limit",
        ]
        if rivals and ours["solved"] >= _ENOUGH:
            fastest = max(rivals, key=lambda result: result["rate"])
            ours |= {"fastest_peer": fastest["entrant"], "ratio": ours["rate"] / fastest["rate"]}
            ours["peer_first_call"] = fastest["first_call"]
            parts.insert(0, f"{ours['ratio']:.2f} times as fast as {fastest['entrant']}")
        print(f"{ours['workload']}: {'; '.join(parts)}\n", flush=True)


def plot(results: list[dict[str, Any]], path: Path) -> None:
    """Two bars for each workload: our rate over that of its fastest peer, and our first call."""
    from matplotlib.figure import Figure

    raced = [result for result in reversed(results) if "ratio" in result]
    ratios, firsts = (
        np.array([result[key] for result in raced]) for key in ("ratio", "first_call")
    )
    figure = Figure(figsize=(9, 0.9 + 0.26 * len(raced)), layout="constrained")
    warm, cold = figure.subplots(1, 2, sharey=True, width_ratios=[3, 2])
    names = [f"{_TITLES[r['workload']]} ({r['workload']})" for r in raced]
    warm.barh(names, ratios - 1, left=1, height=0.65)
    cold.barh(names, firsts, height=0.65, color="tab:gray")
    for row, result in enumerate(raced):
        peer = result["fastest_peer"].partition("/")[0]
        warm.text(
            1.05 * max(result["ratio"], 1), row, f"{result['ratio']:.1f}× {peer}", va="center"
        )
        label = f" {result['first_call']:.1f} ({peer} {result['peer_first_call']:.1f})"
        cold.text(result["first_call"], row, label, va="center")
    warm.set(xscale="log", xlim=(ratios.min(initial=1), 12 * ratios.max(initial=1)))
    warm.set_xlabel("solves a second, over the fastest peer")
    warm.xaxis.set_major_formatter("{x:g}")
    cold.set(xlim=(0, 2 * firsts.max(initial=1)), xlabel="first call, seconds")
    for panel in (warm, cold):
        panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = common.parser(__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(FIELD))
    parser.add_argument("--entrants", nargs="+", metavar="NAME", help="ours, or a peer")
    parser.add_argument("--size", type=int, help="the number of members")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the ratios here")
    options = parser.parse_args(arguments)
    if not {*options.workloads} <= {*FIELD}:
        parser.error(f"WORKLOAD is one of {', '.join(FIELD)}")
    common.announce()
    results = []
    for name in options.workloads or FIELD:
        work, field = _WORKLOADS[name](*[options.size] if options.size else []), []
        for entrant in options.entrants or ["ours", *FIELD[name].split()]:
            try:
                field.append(race(name, entrant, work))
            except ImportError as error:
                print(f"{name:9}{entrant:14} not run: {error}")
        compare(field)
        results += field
        common.save(options.json, results)
    if options.plot:
        plot(results, options.plot)


def _runner(name: str, entrant: str, work: Workload) -> Callable[[], Any]:
    """A call that solves the batch, or for a peer outside JAX its first members."""
    peer, _, chunk = entrant.partition("/")
    if peer in ("ipopt", "fatrop"):
        return peers.casadi(work, name, peer, min(128, len(work.x0)))
    if peer == "daqp":
        return peers.daqp(work)
    if peer in ("scipy", "piqp"):
        solve = (peers.piqp if peer == "piqp" else peers.scipy_jitted)(work)
        count = 2048 if peer == "piqp" else 512 if work.residual else 128
        members = [work.member(i) for i in range(min(count, len(work.x0)))]
        return lambda: np.array([solve(*member) for member in members])

    def ours(x0: Any, p: Any) -> Any:
        solution = work.solve(x0, p, peers.TOL)
        return solution.x, solution.evals

    def dual(x0: Any, p: Any) -> Any:
        return nl.solve_qp(*p, tol=peers.TOL, solver=nl.DualActiveSetQP()).x

    solve: Any = {"ours": ours, "dual": dual}.get(entrant) or getattr(peers, peer)(work)

    def run(data: Any) -> Any:
        if not chunk:
            return jax.vmap(solve)(*data)
        width = int(chunk) if int(chunk) > 1 else None
        return jax.lax.map(lambda member: solve(*member), data, batch_size=width)

    return functools.partial(jax.jit(run), jax.device_put((work.x0, work.p)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    main()
