"""Every exported solver, from one table, under JAX's transformations.

Each solver gets the most constrained form of one small problem that it supports. The first entry
of the solution is a known multiple of p², and the start is a second argument.
"""

import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_nl as nl
from jaxopt_nl.engine.solver import DirectSearch
from jaxopt_nl.runtime import width
from tests import patching

monkeypatch = patching.monkeypatch

CLASSES = [
    cls
    for cls in map(vars(nl).get, nl.__all__)
    if inspect.isclass(cls) and issubclass(cls, nl.Solver) and not inspect.isabstract(cls)
]
DEFAULTS = (nl.BFGS, nl.LBFGS, nl.LevenbergMarquardt, nl.InteriorPoint, nl.InteriorPointQP)
every_solver = pytest.mark.parametrize(
    "cls",
    [pytest.param(cls, marks=[] if cls in DEFAULTS else pytest.mark.thorough) for cls in CLASSES],
    ids=lambda cls: cls.__name__,
)


def target(p):
    return jnp.stack([p**2, 0 * p, 2 + 0 * p, -1 + 0 * p])


def bowl(x, p):
    return 0.5 * jnp.sum((x - target(p)) ** 2)


def problem_for(cls, solver=None):
    """(solve(p, start), the multiple of p² that x[0] should be)."""
    solver = solver or (cls(optax.sgd(0.5)) if cls is nl.Optax else cls())
    # A search by values takes XLA minutes to compile with constraints; it has its own test of them.
    has = ({"bounds"} if isinstance(solver, DirectSearch) else solver.supports).__contains__

    def program(p, start):
        return nl.minimize(
            bowl,
            jnp.full(4, start),
            (p,),
            eq=(lambda x, p: x[0] - x[1]) if has("eq") else None,
            ineq=(lambda x, p: 1 - x[2]) if has("ineq") else None,
            bounds=(-0.5, None) if has("bounds") else None,
            solver=solver,
        )

    def sampled(p, start):
        def loss(x, sample):
            return jnp.mean(jax.vmap(bowl, (None, 0))(x, sample))

        return nl.minimize(loss, jnp.full(4, start), (jnp.full(8, p),), solver=solver)

    def equations(p, start):
        x0 = jnp.full(1 if cls in (nl.Secant, nl.Bracketing) else 4, start)
        cubic = lambda x: 0.5 * x + 0.02 * x**3
        return nl.root(lambda x: cubic(x) - cubic(target(p)[: x.size]), x0, solver=solver)

    def quadratic(p, start):
        one = jnp.eye(4, dtype=p.dtype)
        rows = dict(A=one[:1] - one[1:2], b=0 * one[0, :1]) if has("eq") else {}
        rows |= dict(G=one[2:3], h=one[0, :1]) if has("ineq") else {}
        lb = start - 1 if has("bounds") else None
        return nl.solve_qp(one, -target(p), lb=lb, **rows, solver=solver)

    if cls.__name__ == "StochasticGradient":
        return sampled, 1.0
    if nl.Kind.MINIMIZE in solver.kinds:
        return program, 0.5 if has("eq") else 1.0
    if nl.Kind.QP in solver.kinds:
        return quadratic, 0.5 if has("eq") else 1.0
    return equations, 1.0


def with_two_derivatives(solve):
    """(x[0], its status, its derivative by reverse mode, and the jvp of that)."""

    def first(p, start):
        solution = solve(p, start)
        return solution.x[0], solution.status

    def both(p, start):
        value_and_grad = lambda p: jax.value_and_grad(first, has_aux=True)(p, start)
        ((x, status), slope), ((forward, _), curvature) = jax.jvp(value_and_grad, (p,), (p / p,))
        return x, status, slope, forward, curvature

    return both


@pytest.mark.thorough
@every_solver
def test_float64_in_a_pool_under_scan_nested_vmap_and_two_derivatives(cls, monkeypatch):
    # 3 by 5 members through 4 lanes, each level of vmap mapping one argument alone.
    monkeypatch.setenv("JAXOPT_NL_NATIVE", "0")
    monkeypatch.setattr(width, "choose", lambda tick, data, shared, size: min(4, size))
    check_scan_nested_vmap_and_two_derivatives(cls)


@pytest.mark.parametrize("cls", DEFAULTS, ids=lambda cls: cls.__name__)
def test_float64_as_kernels_under_scan_nested_vmap_and_two_derivatives(cls):
    check_scan_nested_vmap_and_two_derivatives(cls)


def check_scan_nested_vmap_and_two_derivatives(cls):
    solve, factor = problem_for(cls)
    grid = jax.vmap(jax.vmap(with_two_derivatives(solve), (0, None)), (None, 0))
    p, starts = np.linspace(0.6, 1.4, 10).reshape(2, 5), np.array([0.1, 0.3, 0.4])
    scanned = jax.jit(lambda p, starts: jax.lax.map(lambda row: grid(row, starts), p))
    x, status, slope, forward, curvature = map(np.asarray, scanned(p, starts))
    p = np.broadcast_to(p[:, None, :], (2, 3, 5))
    assert (status == nl.Status.SUCCESS).all()
    np.testing.assert_allclose(x, factor * p**2, atol=1e-6)
    np.testing.assert_allclose([slope, forward], [2 * factor * p] * 2, atol=1e-6)
    np.testing.assert_allclose(curvature, 2 * factor, atol=1e-6)


@pytest.mark.thorough
@every_solver
def test_float32_without_x64_runs_and_lowers_for_accelerators(cls):
    solve, factor = problem_for(cls)
    p, start = np.linspace(0.6, 1.4, 5, dtype="float32"), np.full(5, 0.3, "float32")
    with jax.enable_x64(False):
        batch = jax.jit(jax.vmap(solve))
        solution = batch(p, start)
        assert solution.success.all()
        assert {leaf.dtype.name for leaf in jax.tree.leaves(solution)} == {
            "float32",
            "int32",
            "bool",
        }
        np.testing.assert_allclose(solution.x[:, 0], factor * p**2, atol=1e-3)

        slope = jax.jit(jax.vmap(jax.grad(lambda p, start: solve(p, start).x[0])))
        module = jax.export.export(slope, platforms=("cuda", "tpu"))(p, start).mlir_module()
    assert "stablehlo.while" in module
    assert "xla_cpu" not in module and "callback" not in module


@pytest.mark.parametrize("cls", [nl.BFGS, nl.LevenbergMarquardt, nl.InteriorPointQP])
def test_batches_of_none_and_one(cls):
    solve, factor = problem_for(cls)
    batch = jax.jit(jax.vmap(solve, (0, None)))
    assert batch(jnp.zeros(0), jnp.asarray(0.3)).x.shape == (0, 4)
    np.testing.assert_allclose(batch(jnp.ones(1), jnp.asarray(0.3)).x[0, 0], factor, atol=1e-6)


@pytest.mark.parametrize("solver", [nl.BFGS(), nl.TrustRegion(), nl.InteriorPoint()], ids=repr)
def test_the_function_is_traced_once_whatever_is_asked_of_it(solver):
    chex.clear_trace_counter()
    once = chex.assert_max_traces(lambda x, p: bowl(x, p), n=1)
    solve = lambda p: nl.minimize(once, jnp.zeros(4), (p,), solver=solver).x[0]
    assert jax.eval_shape(jax.vmap(jax.hessian(solve)), jnp.ones(3)).shape == (3,)


@pytest.mark.thorough
def test_a_solve_inside_a_solve_under_checkpoint():
    def inner(p):
        return nl.root(lambda x: x**3 - p, 1.0).x

    @jax.checkpoint
    def outer(goal):
        return nl.least_squares(lambda p: inner(p) - goal, 1.0).x

    goals = np.array([1.5, 2.0])
    p, slope = jax.jit(jax.vmap(jax.value_and_grad(outer)))(goals)
    np.testing.assert_allclose([p, slope], [goals**3, 3 * goals**2], rtol=1e-6)
