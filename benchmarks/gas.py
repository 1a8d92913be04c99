"""A day in a generated gas network, beside Ipopt: `python -m benchmarks.gas`.

Pipes store gas, so the hours are coupled, and the day ends as it began. The default network has
about 58,000 unknowns. `--hours` shows how time and the factor grow with the number of stages.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxopt_nl as nl
from benchmarks import common

TOL = 1e-6


@dataclasses.dataclass(frozen=True)
class Network:
    """min Σ cost(x) with rows(x) = 0 and bounds. x holds pressures, flows, supplies and ratios.

    `parts(x, times)` gives the terms of the cost and the blocks of rows, for JAX or for CasADi.
    `times(M, v)` must multiply by a constant SciPy matrix.
    """

    parts: Callable[[Any, Any], tuple[list[Any], list[Any]]]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def network(nodes: int, hours: int, seed: int = 0) -> Network:
    """Pipelines that branch at random and close a few loops, with terminals and compressors."""
    rng, later = np.random.default_rng(seed), np.arange(1, nodes)
    branch = rng.random(nodes - 1) < 0.06
    tail = np.where(branch, np.maximum(later - rng.integers(1, 60, nodes - 1), 0), later - 1)
    ends = rng.choice(np.arange(30, nodes), nodes // 150, replace=False)
    tail, head = np.r_[tail, ends - 30], np.r_[later, ends]
    pipes, terminals = tail.size, np.arange(0, nodes, 80)
    pumps = np.arange(20, nodes - 1, 60)
    friction, tariff = rng.uniform(0.02, 0.08, pipes), rng.uniform(1.0, 1.6, terminals.size)
    swing = 1 + 0.4 * np.sin(
        2 * np.pi * (np.arange(hours)[:, None] / hours + rng.random(nodes) / 6)
    )
    demand = (rng.uniform(0, 0.06, nodes) * swing).ravel()

    def hourly(rows: np.ndarray, count: int) -> sp.csr_array:
        """Each hour, adds a vector into these of `count` rows."""
        ones = np.ones(rows.size), (rows, np.arange(rows.size))
        return sp.csr_array(sp.kron(sp.eye_array(hours), sp.coo_array(ones, (count, rows.size))))

    into, out_of, fed = hourly(head, nodes), hourly(tail, nodes), hourly(terminals, nodes)
    boosted, before = hourly(pumps, pipes), np.roll(np.arange(hours * nodes), nodes)
    sizes = hours * np.array([nodes, pipes, terminals.size, pumps.size])
    edges = np.r_[0, np.cumsum(sizes)].tolist()

    def parts(x: Any, times: Any) -> tuple[list[Any], list[Any]]:
        p, q, supply, ratio = (x[a:b] for a, b in zip(edges, edges[1:], strict=False))
        stored = 0.1 * hours / 24 * (p - p[before])
        balance = times(into - out_of, q) + times(fed, supply) - stored - demand
        inlet = times(out_of.T, p) * (1 + times(boosted, ratio - 1))
        loss = q * (q**2 + 1e-2) ** 0.5 * np.tile(friction, hours)
        fuel = 0.1 * (times(boosted.T, q) ** 2 + 1) ** 0.5 * (ratio**0.3 - 1)
        cost = supply * np.tile(tariff, hours) + 0.02 * supply**2
        return [cost, fuel], [balance, inlet**2 - times(into.T, p) ** 2 - loss]

    values = [4.0, 0.0, 2.4, 1.05], [3.0, -np.inf, 0.0, 1.0], [5.0, np.inf, np.inf, 1.4]
    return Network(parts, *(np.repeat(row, sizes) for row in values))


def _times(matrix: sp.sparray, vector: jax.Array) -> jax.Array:
    entries = sp.coo_array(matrix)
    return jax.ops.segment_sum(entries.data * vector[entries.col], entries.row, matrix.shape[0])


def arguments(net: Network) -> dict[str, Any]:
    """The keywords of `minimize`."""
    return dict(
        fun=lambda x: sum(jnp.sum(terms) for terms in net.parts(x, _times)[0]),
        x0=net.x0,
        eq=lambda x: jnp.concatenate(net.parts(x, _times)[1]),
        bounds=(net.lower, net.upper),
        tol=TOL,
    )


def ipopt(net: Network) -> Callable[[], np.ndarray]:
    """A solve by Ipopt with MUMPS, through CasADi."""
    import casadi as ca

    x = ca.SX.sym("x", net.x0.size)
    cost, rows = net.parts(x, lambda matrix, vector: ca.DM(sp.csc_matrix(matrix)) @ vector)
    program = dict(x=x, f=ca.sum1(ca.vertcat(*cost)), g=ca.vertcat(*rows))
    options = dict(print_time=False, ipopt=dict(print_level=0, sb="yes", tol=TOL))
    solve = ca.nlpsol("solve", "ipopt", program, options)
    return lambda: np.ravel(solve(x0=net.x0, lbx=net.lower, ubx=net.upper, lbg=0, ubg=0)["x"])


def main() -> None:
    """Solve, and print each entrant's times, cost and violation."""
    parser = common.parser(__doc__)
    parser.add_argument("--nodes", type=int, default=1190)
    parser.add_argument("--hours", type=int, default=24, help="the number of time steps in the day")
    parser.add_argument(
        "--entrants", nargs="+", choices=["ours", "ipopt"], default=["ours", "ipopt"]
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    common.announce()
    net, results = network(options.nodes, options.hours), []
    call = arguments(net)
    print(nl.find_sparsity(nl.minimize, **call), flush=True)
    for name in options.entrants:
        run = ipopt(net) if name == "ipopt" else functools.partial(nl.minimize, **call)
        first, warm, found = common.timed(run)
        x = getattr(found, "x", found)
        status = f"{nl.Status(found.status).name}, {found.steps} steps" if name == "ours" else ""
        cost, violation = float(call["fun"](x)), float(jnp.abs(call["eq"](x)).max())
        print(f"{name:6} first {first:.1f} s, warm {warm:.2f} s, cost {cost:.6f},", end=" ")
        print(f"violation {violation:.0e}", status, flush=True)
        results.append(dict(entrant=name, first=first, warm=warm, cost=cost, violation=violation))
    common.save(options.json, results)


if __name__ == "__main__":
    main()
