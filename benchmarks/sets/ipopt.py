"""Ipopt with default options and exact derivatives from JAX, through CasADi."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_nl as nl
from benchmarks.judge import Function
from benchmarks.sets.case import Case

kinds = frozenset({nl.Kind.MINIMIZE})
supports = frozenset({"bounds", "eq", "ineq"})


def solve(case: Case) -> tuple[np.ndarray, bool, dict[str, Any]]:
    """The answer, whether Ipopt claims success, and its status and counts."""
    import casadi as ca

    (fun,), x0 = case.data, np.asarray(case.x0)
    eq, ineq = (case.limits.get(name, lambda x: x[:0]) for name in ("eq", "ineq"))
    upper = np.concatenate([np.zeros(len(eq(x0))), np.full(len(ineq(x0)), np.inf)])
    n, m = len(x0), len(upper)

    def rows(x: Any) -> Any:
        return jnp.concatenate([eq(x), ineq(x)])

    def hessian(x: Any, weight: Any, duals: Any) -> Any:
        return jax.hessian(lambda x: weight[0] * fun(x) + duals @ rows(x))(x)

    x, p, weight, duals = (ca.MX.sym("v", size) for size in (n, 0, 1, m))
    kept = []  # CasADi does not keep callbacks alive.

    def call(function: Function, shape: tuple[int, int], *inputs: Any) -> Any:
        kept.append(_callback(ca, function, [v.numel() for v in inputs], shape))
        return kept[-1](*inputs)

    f, g = call(fun, (1, 1), x), call(rows, (m, 1), x)
    options: dict[str, Any] = {
        "grad_f": ca.Function("g", [x, p], [f, call(jax.grad(fun), (n, 1), x)]),
        "jac_g": ca.Function("J", [x, p], [g, call(jax.jacfwd(rows), (m, n), x)]),
        "hess_lag": ca.Function(
            "H", [x, p, weight, duals], [ca.triu(call(hessian, (n, n), x, weight, duals))]
        ),
        "ipopt": {"print_level": 0, "sb": "yes"},
        **dict.fromkeys(("print_time", "calc_lam_p", "show_eval_warnings"), False),
        "no_nlp_grad": True,
    }
    program: Any = {"x": x, "f": f, "g": g}
    solver = ca.nlpsol("ipopt", "ipopt", program, options)
    lbx, ubx = case.limits.get("bounds", (-np.inf, np.inf))
    found, stats = solver(x0=x0, lbx=lbx, ubx=ubx, lbg=0, ubg=upper), solver.stats()
    counts = {"steps": stats["iter_count"], "evals": stats["n_call_nlp_f"]}
    return found["x"].full().ravel(), stats["success"], {"status": stats["return_status"], **counts}


def _callback(ca: Any, function: Function, sizes: list[int], shape: tuple[int, int]) -> Any:
    """A JAX function from vectors to a dense matrix, as a CasADi function."""
    compiled = jax.jit(function)

    class Callback(ca.Callback):
        def get_n_in(self) -> int:
            return len(sizes)

        def get_sparsity_in(self, index: int) -> Any:
            return ca.Sparsity.dense(sizes[index])

        def get_sparsity_out(self, index: int) -> Any:
            return ca.Sparsity.dense(*shape)

        def eval(self, inputs: list[Any]) -> list[Any]:
            return [np.asarray(compiled(*(v.full().ravel() for v in inputs))).reshape(shape)]

    callback = Callback()
    callback.construct("jax", {})
    return callback
