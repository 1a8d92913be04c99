"""Other libraries, each set up to reach the tolerance of the race."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

from benchmarks.judge import Function
from benchmarks.workloads import Workload

TOL = 1e-6

Solve = Callable[[Any, Any], Any]
"""One member's (x0, p) -> x."""


def optimistix(work: Workload, tol: float = 1e-7) -> Solve:
    """Levenberg-Marquardt, BFGS, or L-BFGS when large."""
    import optimistix as optx

    if work.residual:
        residual = work.residual
        marquardt: Any = optx.LevenbergMarquardt(tol, tol)
        return lambda x, p: optx.least_squares(residual, marquardt, x, p, throw=False).value
    bfgs: Any = (optx.LBFGS if work.x0.shape[1] > 1000 else optx.BFGS)(tol, tol)
    return lambda x, p: optx.minimise(work.fun, bfgs, x, p, max_steps=3000, throw=False).value


def optax(work: Workload) -> Solve:
    """L-BFGS in a while loop."""
    import optax

    def solve(x: Any, p: Any) -> Any:
        lbfgs, fun = optax.lbfgs(), lambda x: work.fun(x, p)

        def step(carry: Any) -> Any:
            x, state = carry
            f, g = optax.value_and_grad_from_state(fun)(x, state=state)
            update, state = lbfgs.update(g, state, x, value=f, grad=g, value_fn=fun)
            return x + update, state

        def going(carry: Any) -> Any:
            count, g = carry[1][0].count, optax.tree.get(carry[1], "grad")
            return (count == 0) | ((count < 1000) & (abs(g).max() > TOL))

        return jax.lax.while_loop(going, step, (x, lbfgs.init(x)))[0]

    return solve


def jaxopt(work: Workload) -> Solve:
    """Levenberg-Marquardt or L-BFGS."""
    import jaxopt

    if work.residual:
        options = {"maxiter": 200, "solver": "cholesky", "materialize_jac": True}
        solver = jaxopt.LevenbergMarquardt(work.residual, tol=TOL, **options)
    else:
        solver = jaxopt.LBFGS(work.fun, tol=TOL, maxiter=1000, verbose=False)
    return lambda x, p: solver.run(x, p).params


def qpax(work: Workload) -> Solve:
    """An interior-point method for QPs."""
    import qpax

    options = {"solver_tol": TOL, "max_iter": 60, "backend": "e"}
    return lambda x, p: qpax.solve_qp(*p[:2], *p[4:], *p[2:4], **options)[0]


def piqp(work: Workload) -> Solve:
    """The dense solver."""
    import piqp

    def solve(x: Any, p: Any) -> Any:
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = TOL
        solver.setup(*p[:2], *p[4:], p[2], None, p[3])
        solver.solve()
        return solver.result.x.copy()

    return solve


def daqp(work: Workload) -> Callable[[], np.ndarray]:
    """A dual active-set method in C, on all members, with their rows stacked beforehand."""
    import daqp

    P, q, G, h, A, b = work.p
    rows, upper = np.concatenate([A, G], 1), np.concatenate([b, h], 1)
    lower = np.concatenate([b, np.full_like(h, -1e30)], 1)
    sense = np.repeat(np.int32([5, 0]), [b.shape[1], h.shape[1]])  # 5 marks an equality.
    members = list(zip(P, q, rows, upper, lower, strict=True))
    return lambda: np.array([daqp.solve(*member, sense)[0] for member in members])


def scipy_jitted(work: Workload) -> Solve:
    """MINPACK, L-BFGS-B or SLSQP, on functions and derivatives that JAX has compiled."""
    if work.residual:
        r, J = _on_host(work.residual), _on_host(jax.jacfwd(work.residual))
        return lambda x, p: scipy.optimize.leastsq(r, x, (p,), J, ftol=1e-14, xtol=1e-12)[0]
    both = _on_host(jax.value_and_grad(work.fun))
    blocks = [
        {"type": kind, "fun": _on_host(rows), "jac": _on_host(jax.jacfwd(rows))}
        for kind, rows in (("eq", work.eq), ("ineq", work.ineq))
        if rows
    ]
    settings = {
        "method": "SLSQP" if blocks else "L-BFGS-B",
        "options": {"ftol": 1e-12, "maxiter": 500} if blocks else {"gtol": TOL, "ftol": 0},
        "bounds": work.bounds and scipy.optimize.Bounds(*work.bounds),
    }

    def solve(x: Any, p: Any) -> Any:
        args = (jax.device_put(p),)
        rows = [block | {"args": args} for block in blocks]
        return scipy.optimize.minimize(both, x, args, jac=True, constraints=rows, **settings).x

    return solve


def casadi(work: Workload, name: str, plugin: str, count: int) -> Callable[[], np.ndarray]:
    """Ipopt or Fatrop on the first `count` members of hs71 or steer, with no Python in the loop."""
    import casadi as ca

    x, p = ca.SX.sym("x", work.x0.shape[1]), ca.SX.sym("p", work.p.shape[1])
    if name == "hs71":
        f = x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]
        eq, ineq = [ca.sumsqr(x) - p[1]], [x[0] * x[1] * x[2] * x[3] - p[0]]
    else:
        f, eq, ineq, pose = ca.SX(0), [], [], p
        for stage in ca.vertsplit(x, 5):
            f += ca.dot(stage**2, ca.DM([0.1, 0.1, 1, 1, 0.1]))
            rate = ca.vertcat(stage[0] * ca.cos(pose[2]), stage[0] * ca.sin(pose[2]), stage[1])
            eq += ca.vertsplit(stage[2:] - pose - 0.3 * rate)
            ineq.append((stage[2] + 1.2) ** 2 + stage[3] ** 2 - 0.25)
            pose = stage[2:]
    quiet = {"print_level": 0, "tol": TOL} | ({"sb": "yes"} if plugin == "ipopt" else {})
    program = {"x": x, "p": p, "f": f, "g": ca.vertcat(*eq, *ineq)}
    solve = ca.nlpsol("solve", plugin, program, {"print_time": False, plugin: quiet}).map(count)
    limits = dict(zip(("lbx", "ubx"), work.bounds or (), strict=True))
    limits |= {"lbg": np.zeros(1), "ubg": np.repeat([0, np.inf], [len(eq), len(ineq)])}
    return lambda: np.array(solve(x0=work.x0[:count].T, p=work.p[:count].T, **limits)["x"]).T


def _on_host(function: Function) -> Function:
    compiled = jax.jit(function)
    return lambda *at: jax.tree.map(np.asarray, compiled(*at))
