"""The program that accelerators get, run on a CPU: the same answers, from fewer round trips."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_nl as nl
from jaxopt_nl.api import cache
from jaxopt_nl.linalg.control import rarely
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.runtime import narrowing, pool, width
from jaxopt_nl.runtime.fusing import Fuser
from jaxopt_nl.tracing.programs import equations, trace
from tests import patching
from tests.kernels.programs import PROGRAMS as KERNEL_PROGRAMS

monkeypatch = patching.monkeypatch

RNG = np.random.default_rng(0)


def halvings(x):
    return lax.while_loop(lambda c: max_abs(c[0]) > 0.1, lambda c: (c[0] / 2, c[1] + 1), (x, 0))


def own_place(x):
    k = jnp.argmax(x[:3])
    grid = lax.dynamic_update_index_in_dim(x.reshape(3, 4), x[:4] ** 2, k, 0)
    return grid, lax.dynamic_update_slice(x, x[:2], (k,)), x[k], jnp.argmin(x.at[4].set(jnp.nan))


PROGRAMS = KERNEL_PROGRAMS | {
    "loop of its own length": halvings,
    "cheap rare work": lambda x: rarely(x[0] > 0, lambda v: v * x[1], x),
    "costly rare work": lambda x: rarely(x[0] > 0, lambda v: halvings(v * x)[0], x),
    "a place of its own": own_place,
    "rearranging": lambda x: jnp.pad(x.reshape(3, 4).T[::-1, ::2], 1, constant_values=x[0]),
    "shared loop": lambda x: lax.fori_loop(0, 3, lambda i, v: v.at[i].add(halvings(2.0)[0]), x),
    "bits": lambda x: (x.view(jnp.int64) >> 52, jnp.cumsum(x), jnp.sort(x), x.view(jnp.int32)),
    "complex": lambda x: jnp.abs(lax.complex(x, 1.0 + 0 * x) @ lax.complex(x[::-1], x)),
}


def fused(program, xs, tiny):
    traced, fuser = trace(program, xs[0]), Fuser(len(xs), tiny)
    results = fuser.run(traced.program, [*traced.captured, xs.T])
    whole = map(fuser.whole, results, jax.tree.leaves(traced.shapes))
    return [jnp.moveaxis(result, -1, 0) for result in whole]


@pytest.mark.parametrize("name", PROGRAMS)
def test_fused_lanes_compute_what_vmap_does(name):
    program, xs = PROGRAMS[name], RNG.normal(size=(5, 12)) * [[1], [-1], [9], [0.01], [3]]

    @jax.jit
    def every_way(xs):
        return jax.tree.leaves(jax.vmap(program)(xs)), fused(program, xs, 1), fused(program, xs, 36)

    expected, *found = every_way(xs)
    for results in found:
        for result, wanted in zip(results, expected, strict=True):
            np.testing.assert_allclose(result, wanted, rtol=1e-10, atol=1e-11, strict=True)


@pytest.mark.parametrize(("name", "loops"), [("cheap rare work", 0), ("costly rare work", 2)])
def test_only_costly_rare_work_asks_the_host(name, loops):
    program = jax.make_jaxpr(lambda xs: fused(PROGRAMS[name], xs, 36))(np.ones((5, 12))).jaxpr
    assert sum(equation.primitive.name == "while" for equation in equations(program)) == loops


def valley(x, p):
    return p * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.thorough
@pytest.mark.parametrize("fused", [True, False])
def test_a_grid_in_chunks_through_a_pool_that_narrows(fused, monkeypatch):
    def solve(p, start):
        solution = nl.minimize(lambda x: valley(x, p), jnp.stack([start, 1.0]), max_steps=15)
        return solution.status, solution.steps, solution.x

    def run():
        grid = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)))
        return grid(np.geomspace(0.1, 1000, 7), np.linspace(-2, 1, 5))

    status, steps, x = run()
    monkeypatch.setattr(pool, "_on_cpu", narrowing.solve)
    monkeypatch.setattr(narrowing, "is_small_and_whole", lambda _: fused)
    monkeypatch.setattr(width, "ACCELERATOR_LANES", 20)
    monkeypatch.setattr(width, "narrowed", lambda count, lane: [count, 5])
    cache.clear()
    found = run()
    assert set(np.ravel(status)) == {nl.Status.SUCCESS, nl.Status.MAX_STEPS}
    np.testing.assert_array_equal(found[:2], [status, steps])
    np.testing.assert_allclose(found[2], x, atol=1e-6)


def test_the_platform_of_lowering_picks_the_program(monkeypatch):
    def module(platform):
        solve = jax.vmap(lambda p: nl.minimize(lambda x: (x - p) ** 4, 0.0).x)
        exported = jax.export.export(jax.jit(solve), platforms=[platform])(np.ones(3))
        return re.findall(r"stablehlo\.(?:while|divide|select)|xla_cpu", exported.mlir_module())

    from_a_cpu = module("cuda")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    cache.clear()
    assert from_a_cpu == module("cuda") != module("cpu")
    assert "xla_cpu" not in from_a_cpu


def precisions(function, *arguments):
    """The precisions of the matrix products in a function's program."""
    lines = equations(jax.make_jaxpr(function)(*arguments).jaxpr)
    found = [line.params["precision"] for line in lines if line.primitive.name == "dot_general"]
    return {precision and precision[0] for precision in found}


def test_the_users_products_run_at_the_highest_precision_unless_one_is_set():
    def solve(W, precision=None):
        layer = lambda z: jnp.tanh(jnp.matmul(z, W, precision=precision) + 1)
        return nl.fixed_point(layer, jnp.zeros(3)).x

    W, highest, high = np.eye(3) / 2, lax.Precision.HIGHEST, lax.Precision.HIGH
    assert precisions(jax.grad(lambda W: solve(W).sum()), W) == {highest}
    assert precisions(lambda W: solve(W, high), W) - {highest} == {high}
    with jax.default_matmul_precision("high"):
        assert precisions(solve, W) - {highest} == {high}


@pytest.mark.thorough
def test_the_derivative_of_a_robust_covariance_runs_at_the_highest_precision():
    t = np.linspace(0, 1, 30)
    spread = lambda y: nl.scipy.curve_fit(lambda t, a: jnp.exp(a * t), t, y, loss="huber")[1].sum()
    assert precisions(jax.grad(spread), t) == {lax.Precision.HIGHEST}


def test_a_branch_without_results_is_fused():
    def program(x):
        lax.cond(x[0] > 0, lambda: None, lambda: None)
        return 2 * x

    xs = RNG.normal(size=(5, 12))
    np.testing.assert_array_equal(jax.jit(lambda xs: fused(program, xs, 36))(xs)[0], 2 * xs)


@pytest.mark.thorough
def test_a_fit_through_diffrax_in_the_pool_of_an_accelerator(monkeypatch):
    import diffrax

    def residual(rate, end):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        path = diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 0.25, 1.0, rate, max_steps=8)
        return path.ys - end

    monkeypatch.setattr(pool, "_on_cpu", narrowing.solve)
    rates = np.array([0.5, 2.0])
    with jax.numpy_dtype_promotion("standard"):
        fits = jax.vmap(lambda end: nl.least_squares(residual, 1.0, (end,)))((1 - rates / 4) ** 4)
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, rates, rtol=1e-7)
